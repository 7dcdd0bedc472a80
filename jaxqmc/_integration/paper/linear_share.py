"""The share of a function's variance that its linear part captures (Section 3 of the paper)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, known
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import Key, Real
from jaxqmc._integration.estimate import Estimate, rounding_error, summarise
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._integration.paper.diagnostics import as_scalar_integrand, check_variance, known_means
from jaxqmc._integration.paper.exponential_sum import ExponentialSum
from jaxqmc._integration.paper.regression import has_gradient, pilot_vectors
from jaxqmc._integration.sampling import PATHS, REPLICATES, SOBOL, Sampling
from jaxqmc._points.base import Points


def linear_share(
    f: Callable[[Array], Real],
    dimension: int,
    *,
    paths: int = PATHS,
    replicates: int = REPLICATES,
    key: Key = 0,
    points: Points = SOBOL,
) -> Estimate:
    """|a|^2 / V f(X) for a = E[X f(X)]: the share of the variance that the linear part of `f` captures.

    The reflection of the paper's Algorithm 3.1 moves at least this share to the first coordinate. It is exact for
    an `ExponentialSum` (Example 3.2). For any other function it is estimated on the host, and noise can then take
    it slightly outside [0, 1].

    Args:
        f: A JAX function from one normal vector to a number, or an `integrand`.
        dimension: The length of that vector.
        paths: Points in each replicate, a power of two.
        replicates: Independent randomisations, at least 3.
        key: An integer or a JAX key.
        points: The point set.

    Returns:
        The share, with its error.

    >>> round(float(linear_share(ExponentialSum([1.0], [[1.0]]), 1)), 4)  # 1 / (e - 1)
    0.582
    """
    integrand = as_scalar_integrand(f, dimension)
    sampling = Sampling.of(paths, as_count("replicates", replicates, 3), key, points)
    if not isinstance(integrand, ExponentialSum):
        return _estimated(integrand, sampling)
    share, rounding = _closed_form(integrand)
    if (value := known(share)) is not None and not np.isfinite(value):
        raise ValueError(f"f must have a positive, finite variance, got {known(integrand.variance())}")
    return Estimate(share, rounding, jnp.full(sampling.replicates, share), 0, "closed form", True)


@jax.jit
def _closed_form(f: ExponentialSum) -> tuple[Array, Array]:
    sizes, variance = abs(f._term_means()), f.variance()
    share = jnp.sum(f.regression_vector() ** 2) / variance
    # With weights of both signs the terms of the variance cancel, so its rounding error follows their absolute sizes.
    return share, rounding_error(contract("j,jk,k->", sizes, abs(f._relative_covariance()), sizes) / variance, 2)


def _estimated(integrand: Integrand, sampling: Sampling) -> Estimate:
    # A pilot run fits a linear function, which serves as a control variate: only the residual is sampled.
    n = integrand.dimension
    function = Function.of_array("f", integrand, (n,))
    slopes = pilot_vectors(
        lambda block: function.over_paths(block)[None], n, sampling.key, gradients=has_gradient(function, n)
    )[:, 0]
    first = _Residual(integrand, slopes, jnp.zeros(()))
    level = known_means(first, sampling._replace(paths=min(sampling.paths, 64)))[n].mean()
    means = known_means(first._replace(level=jnp.asarray(level, float_type())), sampling)

    def parts(means: np.ndarray) -> tuple[float, float]:
        """|a|^2 and the variance."""
        linear = _squared_length(means[:n] + np.asarray(slopes, np.float64)[:, None])
        return linear, linear + means[-1].mean() - _squared_length(means[:-1])

    linear, variance = parts(means)
    # A constant f still shows a variance as large as the squared rounding error of its mean, which must not count.
    check_variance(variance - (8 * np.finfo(float_type()).eps * level) ** 2, sampling)
    # The share is a ratio, not a mean over replicates, so its error comes from the jackknife's pseudo-values.
    count = sampling.replicates
    without = np.array([np.divide(*parts(np.delete(means, index, axis=1))) for index in range(count)])
    values = jnp.asarray(count * linear / variance - (count - 1) * without, float_type())
    share, stderr = jax.jit(summarise)(values, rounding_error(jnp.ones(()), 2))
    return Estimate(share, stderr, values, sampling.paths, "regression", True)


def _squared_length(estimates: np.ndarray) -> float:
    """|v|^2 from independent estimates of v, shaped ``(n, replicates)``, less the bias from their noise."""
    return np.sum(estimates.mean(axis=1) ** 2 - estimates.var(axis=1, ddof=1) / estimates.shape[1])


class _Residual(Integrand):
    """X r, r and r^2 in one vector, for r = f(X) - slopes @ X - level."""

    integrand: Integrand
    slopes: Array
    level: Array

    dimension = forwarded("integrand")

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.dimension + 2,)

    @property
    def _width(self) -> int:
        return self.integrand._width + self.dimension

    def _values(self, draws: Draws) -> Array:
        normals = draws.normal(0, self.dimension)
        rest = (self.integrand._values(draws) - contract("n,nb->b", self.slopes, normals) - self.level)[None]
        return jnp.concatenate([normals * rest, rest, rest**2])
