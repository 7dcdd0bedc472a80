"""Importance sampling behind the default method, for a product that seldom pays."""

import jax.numpy as jnp
from jax import lax

from jaxqmc._core.checks import known
from jaxqmc._core.numerics import contract, unit_vector
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.importance import Mixture, Shifted, as_normals, fit_mixture, no_shift
from jaxqmc._integration.integrand import Integrand
from jaxqmc._methods.auto.fit import AutoFit
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._products.pricer import PathPricer


def fit_importance(fit: Fit, payoff: DiscountedPayoff, key: AnyArray) -> Fit:
    """The fit with shifts in front of it, which change nothing unless it is `rare`."""
    integrand = fit.integrand(payoff)
    mixture = lax.cond(fit.rare, lambda: fit_mixture(integrand, key), lambda: no_shift(integrand))
    if not isinstance(fit, AutoFit) or fit.strata is None:
        return ImportanceFit(fit, mixture)
    # The first pilot run saw too little to find a direction. The main axis of the shifts is a better one.
    shifts = as_normals(integrand, mixture.shifts)
    weighted = shifts[: payoff.simulation.size] * jnp.sqrt(mixture.chances)[None]
    axis = contract("nm,m->n", weighted, jnp.linalg.eigh(contract("nm,nk->mk", weighted, weighted))[1][:, -1])
    fit = fit._replace(direction=jnp.where(axis.any(), unit_vector(axis), fit.direction))
    coordinates = as_normals(fit.integrand(payoff), jnp.eye(len(mixture.shifts)))
    return ImportanceFit(fit, mixture._replace(shifts=contract("nk,nm->km", coordinates, shifts)))


class ImportanceFit(Fit):
    """Another fit, whose first coordinates are drawn from a mixture."""

    inner: Fit
    mixture: Mixture

    has_direction = forwarded("inner")

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        return Shifted(self.inner.integrand(payoff), self.mixture)

    def describe(self, name: str, pricer: PathPricer) -> str:
        shifts = known(self.mixture.shifts)
        return self.inner.describe(name, pricer) + (
            " + importance sampling" if shifts is not None and shifts.any() else ""
        )
