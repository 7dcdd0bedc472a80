"""A quantile of the value from means alone, so that it has replicates, a derivative and a memory of fixed size.

The pilot gives the quantile of the fitted value. One step of Newton's method on the chance of lying above it removes
the pilot's noise. The mean of the true value less the fitted one, on the paths near it, then removes the error of the
fit to first order (Hong, 2009).
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import normal_cdf, normal_pdf, safe_divide

QUANTILE_ROWS = 4
_REACH = 0.4  # The paths near the quantile are those within so many standard deviations, on the scale of ranks.
_HALVINGS = 22
# Values this close are one atom of the distribution, such as today's value. The pilot's paths are in float32.
_SAME_SHARE, _SAME = 1e-5, 1e-20


class Marks(NamedTuple):
    """The pilot's quantile at each time, and those on its two sides."""

    low: Array
    middle: Array
    high: Array
    score: Array  # the normal quantile of the level

    @classmethod
    def of(cls, values: Array, weights: Array, score: Array) -> Self:
        """From ``(times, paths)``. Bisection is several times faster than a sort."""
        levels = normal_cdf(score + _REACH * jnp.asarray(np.array([-1, 0, 1]), values.dtype))

        def marks(row: tuple[Array, Array]) -> Array:
            own, chances = row[0][None], (row[1] / row[1].sum())[None]

            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (ends[0] + ends[1]) / 2
                enough = jnp.sum(jnp.where(own <= middle[:, None], chances, 0), axis=1) >= levels
                return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

            upper = lax.fori_loop(0, _HALVINGS, halve, (jnp.full(3, own.min()), jnp.full(3, own.max())))[1]
            return jnp.where(own <= upper[:, None], own, own.min()).max(axis=1)

        low, middle, high = lax.map(marks, (values, jnp.broadcast_to(weights, values.shape))).T
        return cls(low, middle, high, score)

    def _gaps(self, values: Array) -> Array:
        gaps = values - self.middle[:, None]
        return jnp.where(abs(gaps) > (_SAME_SHARE * abs(self.middle) + _SAME)[:, None], gaps, 0)

    def kernel(self, values: Array) -> Array:
        """How near each is. The tilt makes up for the slope of the density."""
        gaps = self._gaps(values)
        reach = jnp.where(gaps > 0, (self.high - self.middle)[:, None], (self.middle - self.low)[:, None])
        place = jnp.clip(safe_divide(gaps, reach, jnp.sign(gaps)), -1, 1)
        return (1 - abs(place)) * jnp.exp(_REACH * self.score * place)

    def rows(self, fitted: Array, sampled: Array) -> list[Array]:
        """The terms whose means `quantiles` takes."""
        gaps, kernel = self._gaps(fitted), self.kernel(fitted)
        return [(gaps > 0).astype(gaps.dtype), (gaps >= 0).astype(gaps.dtype), kernel, kernel * (sampled - fitted)]

    @property
    def spread(self) -> Array:
        """How far the value rises for one standard deviation of its rank."""
        return (self.high - self.low) / (2 * _REACH)

    def quantiles(self, replicates: Array, biases: Array) -> tuple[Array, Array]:
        """The replicates and the bias, from those of the `rows`."""
        above, reached, mass, excess = replicates
        tail, slope = normal_cdf(-self.score), self.spread / normal_pdf(self.score)
        more, fewer = (constant(part.mean(axis=1, keepdims=True)) for part in (above, reached))
        # Within an atom, the chance jumps past the level and the quantile stays where it is.
        step = slope[:, None] * jnp.where(more > tail, above - tail, jnp.where(fewer < tail, reached - tail, 0))
        total = constant(mass.mean(axis=1, keepdims=True))
        mean = safe_divide(constant(excess.mean(axis=1, keepdims=True)), total)
        values = self.middle[:, None] + step + mean + safe_divide(excess - mean * mass, total)
        bend = safe_divide(abs(self.high + self.low - 2 * self.middle), self.high - self.low)
        bias = bend * abs(step.mean(axis=1)) + slope * biases[0] + safe_divide(biases[3], total[:, 0])
        return values, constant(bias)
