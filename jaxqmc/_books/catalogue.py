"""The constructors that a file may name: the library's own, and any that the caller gives. A file runs no code."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, TypeVar

from jaxqmc._core.checks import show, suggestion
from jaxqmc._market.curve import Curve
from jaxqmc._market.dividends import Dividends
from jaxqmc._models.base import Model
from jaxqmc._models.black_scholes import BlackScholes
from jaxqmc._models.heston.model import Heston
from jaxqmc._models.hybrid.hybrid import Hybrid
from jaxqmc._models.hybrid.quanto import Quanto
from jaxqmc._models.jumps.bates import Bates
from jaxqmc._models.jumps.merton import Merton
from jaxqmc._models.leverage.leveraged import Leveraged
from jaxqmc._models.leverage.stochastic_local import StochasticLocalVolatility
from jaxqmc._models.levy.normal_inverse_gaussian import NormalInverseGaussian
from jaxqmc._models.levy.variance_gamma import VarianceGamma
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.local_surface import LocalSurface
from jaxqmc._models.local.model import LocalVolatility
from jaxqmc._models.rates.hull_white import HullWhite
from jaxqmc._models.rough.model import RoughBergomi
from jaxqmc._products.asian import Asian
from jaxqmc._products.autocallable.contract import Autocallable
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Product
from jaxqmc._products.cash import Cash
from jaxqmc._products.digital import Digital
from jaxqmc._products.european import European
from jaxqmc._products.lookback import Lookback
from jaxqmc._products.on_assets import OnAssets
from jaxqmc._products.portfolio import Portfolio
from jaxqmc._products.rainbow import Rainbow
from jaxqmc._products.rates.swap import Cap, Swap
from jaxqmc._products.rates.swaption import Swaption
from jaxqmc._products.rights.american import American
from jaxqmc._products.rights.bermudan import Bermudan
from jaxqmc._products.rights.cancellable import Cancellable

T = TypeVar("T")

REQUIRED = inspect.Parameter.empty


@functools.lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    """A name without what people vary: letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", name).lower()


class Catalogue(Generic[T]):
    """The classes of one kind, such as "product", by name."""

    def __init__(self, kind: str, classes: Iterable[type[T]], base: type | None = None) -> None:
        self.kind, self.base = kind, base
        self.classes = {normalise(cls.__name__): cls for cls in classes}

    def plus(self, types: Iterable[type]) -> "Catalogue[T]":
        """With those of a user's classes that are of its `base`."""
        own: list[type] = [cls for cls in types if self.base and issubclass(cls, self.base)]
        return Catalogue(self.kind, [*self.classes.values(), *own], self.base) if own else self

    def find(self, name: object) -> type[T]:
        """The class with this name, however it is spelt. The error lists the choices."""
        key = normalise(name) if isinstance(name, str) else None
        if key in self.classes:
            return self.classes[key]
        if key == "payoff":
            raise ValueError("a Payoff is code, which a file cannot hold. Price it from Python")
        names = sorted(cls.__name__ for cls in self.classes.values())
        hint = suggestion(name, names)
        own = ". One of your own needs --module, or types=" if self.base and not hint else ""
        raise ValueError(f"{show(name)} is not a known {self.kind}.{hint} The choices are {', '.join(names)}{own}")


_OPTIONS = Asian, Autocallable, Barrier, Cash, Digital, European, Lookback, Portfolio, Rainbow
PRODUCTS: Catalogue[Product] = Catalogue(
    "product", [*_OPTIONS, American, Bermudan, Cancellable, OnAssets, Cap, Swap, Swaption], Product
)
_JUMPING = Bates, Merton, NormalInverseGaussian, VarianceGamma
_SMILING = Heston, LocalVolatility, *_JUMPING, RoughBergomi, StochasticLocalVolatility
ASSET_MODELS: tuple[type[Model], ...] = BlackScholes, *_SMILING
MODELS: Catalogue[Model] = Catalogue("model", [*ASSET_MODELS, HullWhite, Hybrid, Leveraged, Quanto], Model)
FITTED_MODELS: Catalogue[Model] = Catalogue("model", ASSET_MODELS)
CURVES = Catalogue("curve", [Curve])
DIVIDENDS = Catalogue("kind of dividends", [Dividends])
SURFACES: Catalogue[object] = Catalogue("surface", [ImpliedSurface, LocalSurface])


def defaults(function: Callable[..., object]) -> Mapping[str, object]:
    """Each argument's default, or `REQUIRED`."""
    return _defaults(function)


@functools.cache
def _defaults(function: Callable[..., object]) -> Mapping[str, object]:
    return {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}
