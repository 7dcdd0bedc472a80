"""Regression vectors for functions of a running maximum: the paper's appendix, in a stable form.

The path is taken for a Brownian motion with constant drift nu, in variance time scaled to end at 1. By
Stein's identity E[X_i g(M)] is the mean derivative of g(M) in X_i, and X_i moves the maximum M exactly if M
is reached after step i. So the vector is a tail integral, over the time t of the maximum, of

    p(u, t) = 2 h(u, t) k(1 - t),

the joint density of the maximum and its time (Shepp, 1979). Here h is the density of the first passage to u,
and k(s) = phi(nu sqrt s) / sqrt s - nu Phi(-nu sqrt s). All terms are positive, where the appendix takes
differences of nearly equal integrals.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, float_type, normal_cdf, normal_pdf, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import RealLike
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._products.pricer import Extremum

# Times are even in log(t / (1 - t)), which removes the singularities of p at both ends.
_REACH = 24.0
_CELLS = 2048
_LEVEL_NODES = 40
_STEP_NODES = 3
# Levels and drifts, in standard deviations, beyond which the outcome is certain. Squares stay finite.
_CERTAIN = 1e6


def extremum_influence(simulation: GaussianSimulation, extremum: Extremum) -> Array:
    """The mean gradient in each step's log-returns. A basket is taken for one asset with its variance and growth."""
    basket, side, spot = extremum.basket, extremum.side, simulation.spot
    # A spread may be near 0, so its moves are measured against its gross size.
    today, size = basket.today(spot), basket.size(spot)
    watched = jnp.cumsum(extremum.watched[::-1])[::-1] > 0
    shares = jnp.where(watched[:, None], safe_divide(basket.weights * spot, size)[None], 0)
    scales = safe_sqrt(jnp.sum(simulation.gradient(shares).reshape(shares.shape) ** 2, axis=1))
    drifts = contract("ka,ka->k", shares, simulation.carry) - 0.5 * safe_divide(today, size) * scales**2
    level = side * safe_log((extremum.level - today) / size + 1)
    if extremum.excess:
        vector = maximum_vector(scales, side * drifts, lambda x: jnp.exp(side * x), level)
    else:
        vector = hit_vector(scales, side * drifts, level)
    return safe_divide(vector, scales)[:, None] * shares


def hit_vector(scales: RealLike, drifts: RealLike, level: RealLike) -> Array:
    """E[X_i 1{M >= level}] for M = max_k sum_{j <= k} (drifts_j + scales_j X_j), monitored continuously.

    `scales`, `drifts` and the result have shape ``(n,)``. The result is zero where the hit is certain or
    impossible, and has no derivative.
    """
    return _hit_vector(*_constants(scales, drifts, level))


@jax.jit
def _hit_vector(scales: Array, drifts: Array, level: Array) -> Array:
    deviation, drift, level = _standardise(scales, drifts, level)
    t = _times()[0]
    passage = level / t**1.5 * normal_pdf((level - drift * t) / jnp.sqrt(t))
    return scales / deviation * _reached_later(scales / deviation, drift, passage)


def maximum_vector(
    scales: RealLike, drifts: RealLike, derivative: Callable[[Array], Array], threshold: RealLike
) -> Array:
    """E[X_i g(M)] for M as in `hit_vector`, where g is constant up to `threshold` and continuous: ``(n,)``.

    `derivative` gives g' at each of an array of levels above the threshold.
    """
    scales, drifts, threshold = _constants(scales, drifts, threshold)
    deviation, drift, threshold = _standardise(scales, drifts, threshold)
    t = _times()[0][:, None]
    # At each time, h is a normal density in the level. The range leaves room for an exponential's tilt.
    first = jnp.maximum((threshold - drift * t) / jnp.sqrt(t), -7)
    width = jnp.maximum(first, 0) + 7 + deviation * jnp.sqrt(t) - first
    nodes, weights = _gauss_legendre(_LEVEL_NODES)
    scores = first + width * nodes[None]
    levels = drift * t + jnp.sqrt(t) * scores
    masses = levels / t * normal_pdf(scores) * width * weights[None]
    # Where no mass is left, the derivative may have overflowed.
    terms = jnp.where(masses > 0, masses * derivative(deviation * levels), 0)
    return lax.stop_gradient(scales * _reached_later(scales / deviation, drift, terms.sum(axis=1)))


def _constants(*values: RealLike) -> tuple[Array, ...]:
    """E f(UX) does not depend on U, so a caller's derivative need not pass through its vectors."""
    return tuple(lax.stop_gradient(jnp.asarray(value).astype(float_type())) for value in values)


def _standardise(scales: Array, drifts: Array, level: Array) -> tuple[Array, Array, Array]:
    """The path's final standard deviation (1 if it has none), and its drift and the level in that unit."""
    deviation = jnp.linalg.norm(scales)
    deviation = jnp.where(deviation > 0, deviation, 1)
    drift = jnp.clip(drifts.sum() / deviation, -_CERTAIN, _CERTAIN)
    return deviation, drift, jnp.clip(level / deviation, 0, _CERTAIN)


def _times() -> tuple[Array, Array]:
    """The middles t of the cells, and 1 - t without cancellation."""
    logits = _REACH * ((2 * np.arange(_CELLS) + 1) / _CELLS - 1)
    t = jnp.asarray(1 / (1 + np.exp(-logits)), float_type())
    return t, t[::-1]


def _gauss_legendre(count: int) -> tuple[Array, Array]:
    """Nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return jnp.asarray((nodes + 1) / 2, float_type()), jnp.asarray(weights / 2, float_type())


def _reached_later(scales: Array, drift: Array, passage: Array) -> Array:
    """The integral of ``2 passage(t) k(1 - t)`` from each step on, averaged over the step: ``(n,)``."""
    t, left = _times()
    score = drift * jnp.sqrt(left)
    stays_below = jnp.maximum(normal_pdf(score) - score * normal_cdf(-score), 0) / jnp.sqrt(left)
    cells = passage * stays_below * t * left * (4 * _REACH / _CELLS)
    tails = jnp.pad(running_sum(cells[::-1])[::-1], (0, 1))

    variances = scales**2
    nodes, weights = _gauss_legendre(_STEP_NODES)
    before = running_sum(variances)[None] - (1 - nodes[:, None]) * variances[None]
    after = running_sum(variances[::-1])[None, ::-1] - nodes[:, None] * variances[None]
    place = jnp.clip((jnp.log(before / after) / _REACH + 1) * (_CELLS / 2), 0, _CELLS)
    cell = jnp.minimum(jnp.floor(place), _CELLS - 1)
    index = cell.astype(jnp.int32)
    values = tails[index + 1] + (cell + 1 - place) * cells[index]
    means = jnp.sum(weights[:, None] * values, axis=0)
    return jnp.where(jnp.isfinite(means), means, 0)
