"""What the two public base classes share: the fields of a user's subclass, and the capabilities that it keeps."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar, cast

import jax
import numpy as np

from jaxqmc._core.checks import ANY_RANK, as_real, in_years, show
from jaxqmc._core.pytree import Node, Value, derived

Subclass = TypeVar("Subclass", bound=Node)
# The members of the two contracts that hold times, and so may be given as dates.
_TIMES = ("times", "fixings", "payments", "maturity", "dates", "bond_maturities")


def convert_fields(node: Node) -> None:
    """Make the static fields hashable and the others floats, so that `jit` and `grad` take the object."""
    for name in node._static_fields:
        value = getattr(node, name)
        if name in _TIMES:
            node._set(**{name: (value := in_years(name, value))})
        if isinstance(value, list | np.ndarray):
            node._set(**{name: _hashable(np.asarray(value).tolist())})
    for name in node._leaf_fields:
        node._set(**{name: _as_leaves(name, getattr(node, name))})


def _hashable(value: object) -> object:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _as_leaves(name: str, value: object) -> object:
    if value is None or isinstance(value, Node):
        return value
    if isinstance(value, str | bool) or callable(value):
        raise TypeError(f"{name} must hold numbers, got {show(value)}. Declare it as {name} = jaxqmc.static()")
    if isinstance(value, dict):
        return {key: _as_leaves(f"{name}[{key!r}]", item) for key, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, Node) for item in value):
        return tuple(_as_leaves(f"{name}[{index}]", item) for index, item in enumerate(value))
    return as_real(name, value, ANY_RANK)


def with_fields(node: Subclass, method: str, fields: object) -> Subclass:
    """The object with the `fields` that its `method` returned."""
    if not isinstance(fields, Mapping) or not set(fields) <= set(node._leaf_fields):
        raise TypeError(
            f"{type(node).__name__}.{method} must return a dict of new values for some of the fields "
            f"{', '.join(node._leaf_fields)}, got {show(jax.tree.map(np.shape, fields))}"
        )
    return node._replace(**fields)


def declared(about: Iterable[str], otherwise: bool | None) -> Callable[[Callable[..., Value]], derived[Value]]:
    """A property that states what the built-in code of some members can do.

    A user's class that brings its own code for any member that it is `about` has the value `otherwise`.
    """

    def is_built_in(cls: type, member: str) -> bool:
        owner = next((base for base in cls.__mro__ if member in vars(base)), None)
        return owner is None or vars(owner).get("_built_in", False)

    def declare(compute: Callable[..., Value]) -> derived[Value]:
        def value(node: Node) -> Value:
            holds = all(is_built_in(type(node), member) for member in about)
            return compute(node) if holds else cast(Value, otherwise)

        return derived(value)

    return declare
