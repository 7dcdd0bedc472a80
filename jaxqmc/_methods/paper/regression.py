"""The regression method of Irrgeher and Leobacher (section 3), from top to bottom.

A price is E f(X) for a standard normal vector X, and equals E f(U X) for every orthogonal U. Quasi-Monte Carlo is
best in its first coordinates, so U should put there what matters most: the linear part of the payoff.
"""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.functions import functions_in
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws
from jaxqmc._integration.paper.regression import pilot_vectors
from jaxqmc._methods.base import DiscountedPayoff, Fit, Transformation
from jaxqmc._methods.paper.maximum_vectors import extremum_influence
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.pricer import Extremum, PathPricer
from jaxqmc.transforms import Householder


def fit_regression(f: DiscountedPayoff, key: AnyArray) -> Fit:
    """Algorithm 3.6, of which algorithms 3.1 and 3.3 are the case of one vector."""
    # 1. Write the payoff as g(h_1(X), ..., h_m(X)), and find the regression vectors a_k = E[X h_k(X)].
    vectors = closed_form_vectors(f.simulation, f.pricer)
    if vectors is None:
        vectors = pilot_vector(f, key)[:, None]
    # 2. Let U be the Householder reflections that take e_1, ..., e_m to those vectors, made orthonormal in order.
    #    A vector of length 0 is skipped. Applying U costs O(nm), where PCA costs O(n log n).
    transform = Householder.from_columns(vectors)
    # 3. Compute E f(U X) by quasi-Monte Carlo. The sampling loop does that.
    return Transformation(transform)


def closed_form_vectors(simulation: Simulation, pricer: PathPricer) -> Array | None:
    """The vectors ``(n, m)`` of averages (example 3.2) and of running maxima (the appendix), if the h_k are those."""
    if not isinstance(simulation, GaussianSimulation):
        return None
    regressors = pricer.regressors(simulation.spot, simulation.forwards())
    if regressors is None:
        return None
    # By Stein's identity E[X h(X)] is the mean gradient of h, which the chain rule takes through the log-returns.
    influences = [extremum_influence(simulation, h) if isinstance(h, Extremum) else h for h in regressors]
    return jnp.stack([simulation.gradient(influence) for influence in influences], axis=1)


def pilot_vector(f: DiscountedPayoff, key: AnyArray) -> Array:
    """The vector ``(n,)`` of the payoff itself (algorithm 3.1), estimated by a pilot run."""
    gradients = f._smoothness > JUMP and all(function.has_gradient for function in functions_in(f))
    vectors = pilot_vectors(lambda x: f._values(Draws.of(x))[None], f.dimension, key, gradients=gradients)
    return vectors[: f.simulation.size, 0]
