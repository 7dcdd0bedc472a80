"""Weighted particles under Heston's variance, which branch at each step and merge again on a grid.

Far from the Feller condition a few paths carry most of the variance, so free particles are noisy. Here each particle
branches at the nodes of a Gauss rule for the step's normals. Its branches are shared among the nearest points of a grid
by Lagrange's weights, which keep their first moments. So the fit has no noise, and sees far tails.
"""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxqmc._core.numerics import contract, float_type, larger, safe_divide
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray
from jaxqmc._models.heston.scheme import next_law
from jaxqmc._models.leverage.drivers import HestonDriver
from jaxqmc._models.leverage.particles import Stretch
from jaxqmc._models.leverage.regression import Cloud
from jaxqmc._models.leverage.scheme import LeveredSlice
from jaxqmc._models.local.distribution import NODES, Axis, shared_out
from jaxqmc._paths.path import State

# The variances and the spots of the grid. The finer is for one asset or one date, where the noise is small.
GRID, FINE_GRID = (16, 97), (24, 193)
# The spots are even within this many widths of the forward, and reach this many.
_EVEN, _REACH = 0.4, 10.0
_NEAR = 6  # A branch is shared among so many spots and variances. With four, far options are off by 30 basis points.
_LEAST_SPREAD = 0.15  # of the variances, as a share of their mean
# The branches along the variance's normal, besides one for a variance of 0. Three more lie across each.
_BRANCHES = 4
_ACROSS = np.polynomial.hermite_e.hermegauss(3)
_CUTS = np.linspace(-9.0, 4.5, 1351)
# The regression trusts the weights as it would so many free particles.
_WORTH = 1e7


class MergedParticles(Node):
    """As `Particles`, for a known rate."""

    weights: Array  # (variances, spots); a few may be negative
    variances: Array

    smoothing: ClassVar[tuple[float, float]] = 1.0, 1.0  # Matching takes out the bias of that.

    @staticmethod
    def normals(steps: int, motions: int, count: int) -> tuple[AnyArray, None]:
        """It needs none, and no checks, since the steps of a price are matched."""
        return np.zeros((steps, 0), float_type()), None

    @classmethod
    def today(cls, driver: HestonDriver, grid: tuple[int, int] = GRID) -> Self:
        return cls(jnp.zeros(grid).at[0, grid[1] // 2].set(1), jnp.full(grid[0], driver.parameters.v0))

    def cloud(self, driver: HestonDriver, rate: None, stretch: Stretch) -> Cloud:
        step = stretch.step._replace(normals=self.variances[None])
        relative = driver.variance(State(factors={"variance": self.variances}), step, stretch.coefficients)
        sums = _WORTH * self.weights.sum(axis=0), _WORTH * contract("v,vs->s", relative, self.weights)
        weights, total = (larger(part, 0) for part in sums)
        width = stretch.widths[0]
        cloud = Cloud.of(jnp.exp(self._spots(width)), width, jnp.ones_like(total), weights, total)
        return cloud._replace(weights=cloud.sums[0], sums=cloud.sums[1:])

    def after(self, driver: HestonDriver, rate: None, stretch: Stretch, table: LeveredSlice) -> Self:
        (count, size), own = self.weights.shape, stretch.coefficients
        along, chances = _branches(-next_law(own.sub_step, own.xi, self.variances)[1].b)
        across, shares = (jnp.asarray(x, along.dtype) for x in _ACROSS)
        along, across = (x.ravel() for x in jnp.broadcast_arrays(along[:, :, None], across[None, None]))
        rho, rest = own.rho, jnp.sqrt(1 - own.rho**2)
        step = stretch.step._replace(normals=jnp.stack([rho * along + rest * across, rest * along - rho * across]))
        state = State(factors={"variance": jnp.repeat(self.variances, len(along) // count)})
        variance, driven = driver.variance(state, step, own), driver.advance(state, step, own)

        spots, width = self._spots(stretch.widths[0]), stretch.widths[2]
        columns = table.read(stretch.risky * jnp.exp(spots), spots.dtype)[:, None]
        # XLA would work an array out again in each kernel that reads it, but it never repeats a division.
        one = lax.stop_gradient(width / width)
        by_branch = ((x / one)[:, None] for x in (variance, driven.move, driven.gathered))
        moves, _ = table.log_growth(columns / one, *by_branch)
        chances = chances[:, :, None] * (shares / shares.sum())[None, None]
        branches = chances[..., None] * self.weights[:, None, None]
        rows = (-1, len(shares) * size)
        places = axis_of(width).place((spots[None] + moves) / one).reshape(rows)
        by_spot = shared_out(places, branches.reshape(rows), size, _NEAR)

        variances = _variances(driver, stretch.elapsed + step.length, count)
        by_variance = _shares(variances, driven.factors["variance"][:: len(shares)])
        return type(self)(contract("bv,bs->vs", by_variance, by_spot), variances)

    def _spots(self, width: Array) -> Array:
        """As logs of their ratios to the forward."""
        return axis_of(width).nodes(self.weights.shape[1])


def axis_of(width: Array) -> Axis:
    """That of the grid's spots, while a table has this width."""
    return Axis(_EVEN * width, jnp.full_like(width, np.arcsinh(_REACH / _EVEN) / (NODES // 2)))


def _variances(driver: HestonDriver, elapsed: Array, count: int) -> Array:
    """Points that span the variance's distribution. Its cube root is about normal (Wilson and Hilferty, 1931)."""
    mean, variance = driver.moments(elapsed)
    square = safe_divide(variance, mean**2) + _LEAST_SPREAD**2
    low = larger(1 - square / 9 - 1.5 * jnp.sqrt(square), 0)
    high = jnp.cbrt(1 + 5 * jnp.sqrt(square) + 8 * square)
    return mean * (low + (high - low) * np.linspace(0, 1, count, dtype=mean.dtype)) ** 3


def _shares(nodes: Array, points: Array) -> Array:
    """Lagrange's weights on the nodes around each point: ``(points, nodes)``."""
    points = jnp.clip(points, nodes[0], nodes[-1])
    first = jnp.sum(nodes[None, _NEAR // 2 : -_NEAR // 2] <= points[:, None], axis=1)
    near = first[:, None] + np.arange(_NEAR)[None]
    at, same = nodes[near], np.eye(_NEAR, dtype=bool)[None]
    gaps = jnp.where(same, 1, at[:, :, None] - at[:, None])
    weights = jnp.prod(jnp.where(same, 1, (points[:, None] - at)[:, None] / gaps), axis=2)
    return jnp.sum(jnp.where(near[:, :, None] == np.arange(len(nodes))[None, None], weights[:, :, None], 0), axis=1)


def _branches(cuts: Array) -> tuple[Array, Array]:
    """A rule for a normal whose values below each of the `cuts` all count alike: ``(cuts, 1 + _BRANCHES)``."""
    table = jnp.asarray(_rules(), cuts.dtype)
    place = jnp.clip((cuts - _CUTS[0].item()) / (_CUTS[1] - _CUTS[0]).item(), 0, len(_CUTS) - 1)
    row = jnp.minimum(lax.stop_gradient(place).astype(np.int32), len(_CUTS) - 2)
    share = (place - row.astype(place.dtype))[:, None, None]
    nodes, logs = (table[row] + share * (table[row + 1] - table[row])).swapaxes(0, 1)
    return nodes, jax.nn.softmax(logs, axis=1)


@functools.cache
def _rules() -> np.ndarray:
    """For each cut, Gauss's nodes above it and the logs of their weights, by Stieltjes's recurrence."""
    even, widths = np.polynomial.legendre.leggauss(96)
    x = _CUTS[:, None] + (11 - _CUTS[:, None]) * (even + 1) / 2
    weights = scipy.special.softmax(np.log(widths) - x**2 / 2, axis=1)
    jacobi, before, now, norm = np.zeros((len(x), _BRANCHES + 1, _BRANCHES + 1)), 0 * x, 1 + 0 * x, 0 * x[:, :1]
    for degree in range(_BRANCHES):
        centre = np.sum(weights * x * now**2, axis=1, keepdims=True)
        following = (x - centre) * now - norm * before
        norm = np.sqrt(np.sum(weights * following**2, axis=1, keepdims=True))
        jacobi[:, degree, degree], jacobi[:, degree + 1, degree] = centre[:, 0], norm[:, 0]
        before, now = now, following / norm
    nodes, vectors = np.linalg.eigh(jacobi[:, :-1, :-1])
    logs = np.log(vectors[:, 0] ** 2) + scipy.special.log_ndtr(-_CUTS)[:, None]
    below = scipy.special.log_ndtr(_CUTS)
    return np.stack([np.column_stack([_CUTS - 1, nodes]), np.column_stack([below, logs])], axis=1)
