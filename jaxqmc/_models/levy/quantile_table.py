"""Quantile functions of smooth densities, tabulated against the standard normal.

A table costs one quadrature for each law. A draw then costs one look-up and one quintic, and plain automatic
differentiation through the quadrature gives the implicit derivative of the quantile, to any order.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxqmc._core.pytree import Node

REACH = 6.6  # normals are tabulated up to here; the last of 2**32 cells has its middle at 6.34
DEPTH = 38.0  # a quadrature must go on until the log-density has fallen by this much
PANELS = 192  # of the quadrature
_CELLS = 96  # of the table
_GAUSS_POINTS = 6


class QuantileTable(Node):
    """For each of several laws, the increasing map that takes a standard normal to that law."""

    coefficients: Array  # (laws, cells, 6): a quintic on each cell, lowest power first

    def __call__(self, normals: Array) -> Array:
        """One draw for each entry of `normals`, of shape ``(laws, paths)``."""
        position = (jnp.clip(normals, -REACH, REACH) + REACH) * (_CELLS / (2 * REACH))
        cell = jnp.minimum(position.astype(jnp.int32), _CELLS - 1)
        quintics = jax.vmap(lambda rows, index: rows.at[index].get(mode="clip"))(self.coefficients, cell)
        return _evaluate(quintics, position - cell.astype(position.dtype))


def tabulate(log_density: Callable[[Array], Array], edges: Array) -> QuantileTable:
    """The table of the laws whose densities are proportional to ``exp(log_density(x))``.

    `log_density` acts entry by entry on arrays ``(laws, points)``. Each row of `edges`, of shape
    ``(laws, PANELS + 1)``, increases from one far tail of its law to the other, in panels on which the
    density is smooth.
    """
    edges = lax.stop_gradient(edges)  # the quantiles do not depend on where the quadrature looks
    scores, log_total = _normal_scores(log_density, edges)

    def quintics(z: Array, x: Array, width: Array | float) -> Array:
        """The quantile between the two ends on the last axis, from the equation f(x) dx = phi(z) dz."""
        flat = x.reshape(len(x), -1)
        height, tilt = (part.reshape(x.shape) for part in jax.jvp(log_density, (flat,), (jnp.ones_like(flat),)))
        slope = width * jnp.exp(log_total[:, None, None] - height - 0.5 * (z * z + math.log(2 * math.pi)))
        return _hermite(x, slope, -slope * (z * width + tilt * slope))

    # The quadrature knows the quantiles at uneven scores. A draw wants them at even ones, to need no search.
    even = jnp.asarray(np.linspace(-REACH, REACH, _CELLS + 1), edges.dtype)[None]
    panel = jnp.sum(scores[:, None, 1:-1] <= even[:, :, None], axis=-1, dtype=jnp.int32)
    ends = jnp.stack([panel, panel + 1], axis=-1)
    z, x = (jax.vmap(lambda row, index: row.at[index].get(mode="clip"))(a, ends) for a in (scores, edges))
    width = z[..., 1] - z[..., 0]
    quantiles = _evaluate(quintics(z, x, width[..., None]), (even - z[..., 0]) / width)
    return QuantileTable(quintics(_pairs(even), _pairs(quantiles), 2 * REACH / _CELLS))


def _normal_scores(log_density: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """The normals that have the same ranks as `edges`, and the log of each density's integral."""
    points, weights = (jnp.asarray(a, edges.dtype)[None, None] for a in np.polynomial.legendre.leggauss(_GAUSS_POINTS))
    half = 0.5 * jnp.diff(edges, axis=1)[..., None]
    x = edges[:, :-1, None] + half * (1 + points)
    density = jnp.exp(log_density(x.reshape(len(x), -1))).reshape(x.shape)
    masses = jnp.sum(half * weights * density, axis=-1)
    total = jnp.sum(masses, axis=1)
    masses = masses / total[:, None]
    # Each tail is summed from its own end, so that both keep their relative accuracy.
    below = jnp.pad(lax.cumsum(masses, axis=1), ((0, 0), (1, 0)))
    above = jnp.pad(lax.cumsum(masses, axis=1, reverse=True), ((0, 0), (0, 1)))
    score = ndtri(jnp.maximum(jnp.where(below < above, below, above), 1e-18))
    return jnp.where(below < above, score, -score), jnp.log(total)


def _pairs(x: Array) -> Array:
    return jnp.stack([x[:, :-1], x[:, 1:]], axis=-1)


def _hermite(value: Array, slope: Array, curvature: Array) -> Array:
    """The quintic on [0, 1] with these derivatives at its ends, which lie along the last axis."""
    c0, c1, c2 = value[..., 0], slope[..., 0], 0.5 * curvature[..., 0]
    # What the quadratic from the left end misses at the right end.
    a, b, c = value[..., 1] - c0 - c1 - c2, slope[..., 1] - c1 - 2 * c2, 0.5 * curvature[..., 1] - c2
    return jnp.stack([c0, c1, c2, 10 * a - 4 * b + c, 7 * b - 15 * a - 2 * c, 6 * a - 3 * b + c], axis=-1)


def _evaluate(quintics: Array, x: Array) -> Array:
    value = quintics[..., 5]
    for power in range(4, -1, -1):
        value = value * x + quintics[..., power]
    return value
