"""Steps that some products add to pricing, where they need more of the model than a `Market` shows."""

from typing import TYPE_CHECKING, NamedTuple

from jaxqmc._core.types import AnyArray, Real, Times
from jaxqmc._integration.sampling import Sampling
from jaxqmc._methods.base import Method
from jaxqmc._methods.choice import MethodLike
from jaxqmc._paths.grid import Grid
from jaxqmc._products.base import Product
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme

if TYPE_CHECKING:
    from jaxqmc._pricing.problem import Problem


class OwnBias(NamedTuple):
    """The size of an error in the price that neither more paths nor shorter time steps would remove."""

    size: Real
    reach: Real  # how far the spots must move to change it, over their deviation up to maturity


class Extension:
    """It runs once for a product with a part of its types. Each step sees the whole, and by default does nothing."""

    def adapt(self, product: Product, dates: Times) -> Product:
        """The product to price under a model that has an event, or whose curves change, at these `dates`."""
        return product

    def fit(self, product: Product, grid: Grid, scheme: Scheme, pricer: PathPricer, key: AnyArray) -> PathPricer:
        """The pricer with what it has to learn from the model, frozen. It comes before the method's own fit."""
        return pricer

    def method(self, method: MethodLike, scheme: Scheme, pricer: PathPricer) -> Method | None:
        """What runs in place of the user's `method`, if anything."""
        return None

    def biases(self, problem: "Problem", sampling: Sampling) -> list[OwnBias]:
        return []


_EXTENSIONS: list[tuple[Extension, tuple[type[Product], ...]]] = []


def register(extension: Extension, *types: type[Product]) -> None:
    _EXTENSIONS.append((extension, types))


def extensions_of(product: Product) -> list[Extension]:
    parts = product._parts()
    return [extension for extension, types in _EXTENSIONS if any(isinstance(part, types) for part in parts)]
