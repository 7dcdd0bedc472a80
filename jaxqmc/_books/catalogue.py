"""The constructors that a file may name. They are the library's own, so a file cannot run a user's code."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, TypeVar

from jaxqmc._core.checks import show, suggestion
from jaxqmc._market.curve import Curve
from jaxqmc._market.dividends import Dividends
from jaxqmc._models import BUILT_IN as BUILT_IN_MODELS
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.local_surface import LocalSurface
from jaxqmc._products import BUILT_IN as BUILT_IN_PRODUCTS

T = TypeVar("T")

REQUIRED = inspect.Parameter.empty


@functools.lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    """A name without what people vary: letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", name).lower()


class Catalogue(Generic[T]):
    """The classes of one kind, such as "product", by name."""

    def __init__(self, kind: str, classes: Iterable[type[T]]) -> None:
        self.kind = kind
        self.classes = {normalise(cls.__name__): cls for cls in classes}

    def find(self, name: object) -> type[T]:
        """The class with this name, however it is spelt. The error lists the choices."""
        key = normalise(name) if isinstance(name, str) else None
        if key in self.classes:
            return self.classes[key]
        if key == "payoff":
            raise ValueError("a Payoff is code, which a file cannot hold. Price it from Python")
        names = sorted(cls.__name__ for cls in self.classes.values())
        raise ValueError(
            f"{show(name)} is not a known {self.kind}.{suggestion(name, names)} The choices are {', '.join(names)}"
        )


PRODUCTS = Catalogue("product", BUILT_IN_PRODUCTS)
MODELS = Catalogue("model", BUILT_IN_MODELS)
CURVES = Catalogue("curve", [Curve])
DIVIDENDS = Catalogue("kind of dividends", [Dividends])
SURFACES: Catalogue[object] = Catalogue("surface", [ImpliedSurface, LocalSurface])


def defaults(function: Callable[..., object]) -> Mapping[str, object]:
    """Each argument's default, or `REQUIRED`."""
    return _defaults(function)


@functools.cache
def _defaults(function: Callable[..., object]) -> Mapping[str, object]:
    return {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}
