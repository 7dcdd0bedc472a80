"""Intervals of a standard normal variable x."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import larger, normal_cdf, normal_pdf, smaller

# Stands for an infinite x: no mass lies beyond it, and unlike infinity it has finite derivatives.
FAR = 1e3
_SMALLEST_MASS = 1e-30


class Interval(NamedTuple):
    """The x between `low` and `high`, for each path. None is no bound, and ``high < low`` is empty."""

    low: Array | None = None
    high: Array | None = None

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(_tighter(self.low, other.low, larger), _tighter(self.high, other.high, smaller))

    def outside(self) -> list["Interval"]:
        """Disjoint intervals that make up the rest of the line."""
        below = [] if self.low is None else [Interval(None, self.low)]
        return below + ([] if self.high is None else [Interval(_tighter(self.high, self.low, larger), None)])

    def mass(self, shift: Array | None = None) -> Array | float:
        """The probability of the interval under a normal of mean `shift`, which has one more leading axis."""
        low, high = (end if end is None or shift is None else end[None] - shift for end in self)
        if low is None:
            return 1.0 if high is None else normal_cdf(high)
        if high is None:
            return normal_cdf(-low)
        high = larger(high, low)
        # Mirroring a interval in the upper tail keeps its relative accuracy.
        mirror = low > 0
        return normal_cdf(jnp.where(mirror, -low, high)) - normal_cdf(jnp.where(mirror, -high, low))

    def sample(self, normal: Array) -> tuple[Array, Array | float]:
        """The point at the same quantile of the interval as `normal` is of the whole line, and the interval's mass."""
        if self.low is None and self.high is None:
            return normal, 1.0
        mass = self.mass()
        below = normal_cdf(normal) * mass + (0 if self.low is None else normal_cdf(self.low))
        above = normal_cdf(-normal) * mass + (0 if self.high is None else normal_cdf(-self.high))
        tail = jnp.where(below < above, below, above)
        x = quantile(jnp.where(tail > _SMALLEST_MASS, tail, 0.5))
        return jnp.where(below < above, x, -x), jnp.where(tail > _SMALLEST_MASS, mass, 0)


WHOLE_LINE = Interval()


def beyond(side: int, end: Array) -> Interval:
    """The x above `end` if `side` is 1, and below it if -1."""
    return Interval(end, None) if side > 0 else Interval(None, end)


def _tighter(first: Array | None, second: Array | None, choose: Callable[[Array, Array], Array]) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return choose(first, second)


@jax.custom_jvp
def quantile(probability: Array) -> Array:
    """The standard normal's, with a derivative that stays finite in the tails."""
    return jax.scipy.special.ndtri(probability)


@quantile.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = quantile(primals[0])
    return x, tangents[0] / normal_pdf(x)
