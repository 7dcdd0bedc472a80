"""Poisson counts from normals, and the likelihood ratio that carries their derivatives.

A count has no pathwise derivative. So counts are drawn at a reference mean, which holds still as the parameters
move, and each path is weighted by the ratio of its chances under the true mean and under that one.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import spoil_derivative
from jaxqmc._core.numerics import normal_cdf, safe_divide, while_loop
from jaxqmc._points.keys import threefry

LARGEST_MEAN = 1000
_TABLE = 512  # counts within 8 standard deviations of the largest mean
# One path in twelve jumps at least, so that the derivative is right at a mean of 0 too. In binary 1/12 alternates,
# so the number of a net's points that jump varies between replicates of any size, and the error bar sees it.
_LEAST_MEAN = math.log(12 / 11)
_SPACING = 1 / 8  # of the reference means' square roots, which keeps the weights' variance below 2%
TIMED_JUMPS = 8  # how many jumps have a normal of their own for their time


def reference_mean(mean: Array) -> Array:
    """The mean at which to draw. It is piecewise constant, so that nearby parameters share their paths."""
    least = math.sqrt(_LEAST_MEAN)
    rungs = jnp.round((jnp.sqrt(jnp.clip(lax.stop_gradient(mean), _LEAST_MEAN, LARGEST_MEAN)) - least) / _SPACING)
    return (least + _SPACING * rungs) ** 2


class CountTable(NamedTuple):
    """The upper tail of one Poisson law."""

    least: Array
    tail: Array  # the chance of exceeding `least`, ``least + 1``, and so on

    @classmethod
    def of(cls, mean: Array) -> Self:
        least = jnp.floor(jnp.maximum(mean - 8 * jnp.sqrt(mean), 0))
        # Ratios of neighbours stay accurate in float32, where factorials would not.
        logs = jnp.pad(jnp.cumsum(jnp.log(mean / (least + jnp.arange(1, _TABLE, dtype=mean.dtype)))), (1, 0))
        at_least = lax.cumsum(jnp.exp(logs - logs.max()), reverse=True)
        return cls(least, at_least[1:] / at_least[0])

    def draw(self, normals: Array) -> Array:
        """The counts, as floats, by inversion."""
        chances = normal_cdf(-lax.stop_gradient(normals))
        return self.least + jnp.searchsorted(-self.tail, -chances, method="scan_unrolled").astype(normals.dtype)


class LikelihoodRatio(NamedTuple):
    """The log of the weight of a count is ``count * per_jump + offset``."""

    per_jump: Array
    offset: Array

    @classmethod
    def of(cls, mean: Array, reference: Array) -> Self:
        """For counts that are drawn at the `reference` mean. Both means may be 0."""
        eps, ratio = float(np.finfo(mean.dtype).eps), safe_divide(mean, reference, 1)
        # The log of a weight of 0 has no derivative. That of a tiny weight has, but its second one cancels badly.
        ratio = spoil_derivative(2, ratio, ratio < 1e3 * eps) + eps
        # Counts beyond the table must not pass for right, where a trace has hidden them from the model's rules.
        return cls(jnp.log(ratio), jnp.where(mean.sum() < LARGEST_MEAN + 1, reference - mean, jnp.nan))


def running_counts(totals: Array, normals: Array, ends: Array) -> Array:
    """How many of each path's jumps have happened by each of the `ends`, which rise to 1: ``(ends, paths)``.

    Given their number, jumps fall at independent uniform times. The first take theirs from `normals`, of shape
    ``(TIMED_JUMPS, paths)``. Further ones are pseudo-random, and the digits of the first seed them.
    """
    uniforms = normal_cdf(lax.stop_gradient(normals))

    def counted(first: Array | int, times: Array) -> Array:
        rows = [jnp.where(totals > first + rank, time, 2)[None] for rank, time in enumerate(times)]
        return sum(((time <= ends[:, None]).astype(ends.dtype) for time in rows), jnp.zeros((), ends.dtype))

    def add_more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, counts = state
        places = np.uint32(256) ** np.arange(4, dtype=np.uint32)
        digits = (255 * uniforms).astype(np.uint32).reshape(2, 4, -1)
        key = jnp.sum(digits * places[None, :, None], axis=1, dtype=np.uint32)[:, None]
        ranks = first.astype(np.uint32) + jnp.arange(TIMED_JUMPS, dtype=np.uint32)[:, None]
        times = (threefry(key, ranks, np.uint32(0))[0].astype(ends.dtype) + 0.5) / 2.0**32
        return first + TIMED_JUMPS, counts + counted(first, times)

    start = jnp.asarray(TIMED_JUMPS, ends.dtype), counted(0, uniforms)
    return while_loop(lambda state: state[0] < totals.max(), add_more, start)[1]
