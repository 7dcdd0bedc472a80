"""The LT method of Imai and Tan (the paper's sections 1 and 2), with gradients from `jax.grad`."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import known
from jaxqmc._core.functions import functions_in
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.paper.lt import LT, lt_columns
from jaxqmc._methods.base import DiscountedPayoff, Fit, Transformation
from jaxqmc._products.pricer import PathPricer
from jaxqmc.transforms import Householder


def fit_lt(lt: LT, payoff: DiscountedPayoff, key: AnyArray) -> Fit:
    """Expand the payoff's inner function, with all normals but the Brownian increments at 0."""

    def inner_function(x: Array) -> Array:
        values = payoff.pricer.inner_function(
            payoff.simulation.simulate(jnp.pad(x, (0, payoff.dimension - len(x)))[:, None])
        )
        if values is None:
            raise ValueError(
                "method must not be LT for this product, got 'lt': the gradient of a payoff says nothing "
                "about its barriers. Use 'regression' or 'auto'"
            )
        return values[0]

    columns = lt_columns(inner_function, payoff.simulation.size, lt.columns)
    return LTFit(Householder.from_columns(columns), jnp.any(columns != 0))


class LTFit(Transformation):
    """LT's transform, and whether it `found` any gradient to follow."""

    found: Array

    def describe(self, name: str, pricer: PathPricer) -> str:
        found = known(self.found)
        if found is None or found:
            return name
        if functions_in(pricer):
            raise ValueError(
                "method must not be LT for a payoff whose gradient is 0 on the median path, got 'lt'. Use "
                "'regression' or 'auto', or pass lt_transform of the payoff's inner average as method"
            )
        return "forward (LT found no gradient)"
