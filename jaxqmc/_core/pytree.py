"""Immutable dataclasses that are JAX pytrees."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

import jax

from jaxqmc._core.types import PyTree

Value = TypeVar("Value")


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Mark a field of your own `Model` or `Product` as part of its structure, such as a word or a flag.

    Python can branch on such a field, and JAX does not differentiate it. Its value must be hashable.

    Args:
        default: The field's default, if it has one.

    Returns:
        The mark, to assign to the field: ``kind: str = static(default="call")``.
    """
    return dataclasses.field(default=default, metadata={"static": True})


class derived(Generic[Value]):
    """A property that a subclass may replace by a field, which `property` does not allow."""

    def __init__(self, compute: Callable[..., Value]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        return self if instance is None else self.compute(instance)  # type: ignore[return-value]


class _Forwarded:
    def __init__(self, part: str) -> None:
        self.part = part

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> object:
        return self if instance is None else getattr(getattr(instance, self.part), self.name)


def forwarded(part: str) -> Any:
    """A member that is the member of the same name of this `part`, for a class that wraps another."""
    return _Forwarded(part)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Base whose subclasses are frozen dataclasses, registered as pytrees.

    JAX rebuilds pytrees around tracers, placeholders and gradients (a negative "volatility"). Rebuilding
    therefore bypasses ``__init__``, so ``__post_init__`` is free to convert and validate.
    """

    _always_static: ClassVar[tuple[str, ...]] = ()
    _built_in: ClassVar[bool] = False  # whether this very class is one of the library's models or products
    _leaf_fields: ClassVar[tuple[str, ...]]
    _static_fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, built_in: bool = False) -> None:
        super().__init_subclass__()
        cls._built_in = built_in
        inherited = getattr(cls, "__dataclass_fields__", {})
        for name in inspect.get_annotations(cls):
            # Otherwise the dataclass would take a base's attribute of this name for the field's default.
            if name not in vars(cls) and name not in inherited and hasattr(cls, name):
                setattr(cls, name, dataclasses.field())
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(item.name for item in fields if item.metadata.get("static") or item.name in cls._always_static)
        moving = tuple(item.name for item in fields if item.name not in fixed)
        cls._leaf_fields, cls._static_fields = moving, fixed

        def flatten(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            return [getattr(node, name) for name in moving], tuple(getattr(node, name) for name in fixed)

        def flatten_with_keys(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, structure = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + moving, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: object) -> None:
        """Store converted arguments. For ``__post_init__`` only."""
        vars(self).update(fields)

    def _replace(self, **fields: object) -> Self:
        """A copy with other field values, which are neither converted nor validated."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **fields)
        return node

    @classmethod
    def _unchecked(cls, **fields: object) -> Self:
        """A node with these field values, which are neither converted nor validated."""
        return object.__new__(cls)._replace(**fields)


def nodes_in(tree: PyTree, kind: type[Value]) -> list[Value]:
    """The outermost nodes of this kind in a pytree."""
    return [x for x in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, kind)) if isinstance(x, kind)]


def with_leaves(tree: Value, chosen: dict[int, PyTree]) -> Value:
    """The pytree with the leaves at these positions replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [chosen.get(index, leaf) for index, leaf in enumerate(leaves)])
