"""A smooth surface of total implied variance through the quotes, and Dupire's formula on it.

Each smile is a cubic spline of the log of the total variance w. Its argument is the log-moneyness k, squashed into
(-1, 1), so that the wings level off. Between maturities w is linear in time at fixed k.
"""

from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.types import Real
from jaxqmc._models.local.implied.splines import Spline

FEW_QUOTES = 2  # So many say nothing of how a smile bends.
# Spare knots let a smile bend around an arbitrage without moving a quote: these in each wing and between few quotes,
# and else one between neighbouring quotes, unless there are so many that they leave no room to.
_WING_KNOTS = 8
_MANY_STRIKES = 24
_MOST_SMOOTH_GAPS = 48  # between the knots among the quotes, where a smile need not pass through each
_SQUASH = 3.0  # standard deviations, beyond which the wings begin to level off


def squashed(moneyness: Array, scale: Array) -> Array:
    return moneyness * lax.rsqrt(moneyness**2 + scale**2)


def unsquashed(x: Array, scale: Array) -> Array:
    """The inverse, with the ends of the range taken a little inwards."""
    x = jnp.clip(x, -0.999, 0.999)
    return scale * x * lax.rsqrt(1 - x**2)


class Variance(NamedTuple):
    """The total implied variance, and its first two derivatives in the log-moneyness."""

    value: Array
    slope: Array
    bend: Array

    def toward(self, later: Self, share: Real) -> "Variance":
        return Variance(*(a + share * (b - a) for a, b in zip(self, later, strict=True)))

    def headroom(self, moneyness: Array) -> Array:
        """It is positive without arbitrage (Fukasawa, 2012). The density has its square, and so misses its sign."""
        return 1 - moneyness * self.slope / (2 * self.value)

    def density(self, moneyness: Array) -> Array:
        """The spot's density over a lognormal's of this variance: the denominator of Dupire's formula.

        This is Gatheral's (2006) form. It is negative where there is a butterfly arbitrage.
        """
        w, slope, bend = self
        return self.headroom(moneyness) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2


class Smile(NamedTuple):
    """One maturity's smile. With a first axis on every array, it is those of all maturities."""

    maturity: Array
    deviation: Array  # about the standard deviation of the log-spot
    scale: Array  # of the squashing
    spline: Spline

    @classmethod
    def through(cls, maturity: Array, moneyness: Array, variances: Array, count: Array) -> Self:
        """The smile through the first `count` quotes. The other entries repeat the last of those."""
        typical, scale, points = _squashing(moneyness, variances, count)
        plain = Spline.through(points, count, jnp.log(jnp.append(variances, variances[-1])))
        spacing = 2 if len(moneyness) <= _MANY_STRIKES else 1
        gaps = jnp.where(count == FEW_QUOTES, _WING_KNOTS, spacing * (count - 1))
        knots, size = _knots(points, count, gaps, knot_count(len(moneyness), False))
        values, _, bends = plain(jnp.minimum(knots, 1))
        return cls(maturity, jnp.sqrt(typical), scale, Spline(knots, size, values, bends))

    @classmethod
    def flat(cls, maturity: Array, moneyness: Array, variances: Array, count: Array) -> Self:
        """A first guess, with knots that suit those quotes. They keep to the strikes as the forward moves."""
        typical, scale, points = _squashing(moneyness, variances, count)
        gaps = jnp.where(count > 1, _smooth_gaps(count, jnp), 0)
        knots, size = _knots(points, count, gaps, knot_count(len(moneyness), True))
        zeros = jnp.zeros_like(knots)
        return cls(maturity, jnp.sqrt(typical), scale, Spline(knots, size, zeros + jnp.log(typical), zeros))

    def __call__(self, moneyness: Array) -> Variance:
        inverse = lax.rsqrt(moneyness**2 + self.scale**2)
        log, slope, bend = self.spline(moneyness * inverse)
        stretch = self.scale**2 * inverse**3
        slope, bend = slope * stretch, (bend * stretch - 3 * slope * moneyness * inverse**2) * stretch
        return Variance(w := jnp.exp(log), w * slope, w * (bend + slope**2))

    def outside(self, moneyness: Array) -> Array:
        """How many standard deviations these points lie beyond the quotes, or 0."""
        knots, size, *_ = self.spline
        low, high = unsquashed(jnp.stack([knots[_WING_KNOTS], knots[size.astype(int) - 1 - _WING_KNOTS]]), self.scale)
        return abs(moneyness - jnp.clip(moneyness, low, high)) / self.deviation

    def moved(self, coefficients: Array) -> Self:
        """The smile with the spline of these coefficients added to the log of the variance."""
        return self.plus(self.spline.like(coefficients))

    def plus(self, move: Spline) -> Self:
        knots, size, values, bends = self.spline
        return self._replace(spline=Spline(knots, size, values + move.values, bends + move.bends))

    def earlier(self) -> Self:
        """For all maturities: the smile before each. The first stands before itself."""
        return jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), self)


def knot_count(strikes: int, smooth: bool) -> int:
    """The length of the arrays of a smile with up to so many quotes, which is `Smile.flat` if `smooth`."""
    gaps = int(_smooth_gaps(strikes, np)) if smooth else (2 if strikes <= _MANY_STRIKES else 1) * (strikes - 1)
    return max(gaps, _WING_KNOTS) + 2 * _WING_KNOTS + 1


def _smooth_gaps(count: Array | int, xp: ModuleType) -> Array:
    return xp.clip(xp.maximum(count - 1, xp.minimum(2 * (count - 1), _MANY_STRIKES)), _WING_KNOTS, _MOST_SMOOTH_GAPS)


def _squashing(moneyness: Array, variances: Array, count: Array) -> tuple[Array, Array, Array]:
    """The variance near the money, the scale, and the squashed quotes followed by 1, 2, ..."""
    quoted = jnp.arange(len(moneyness), dtype=count.dtype) < count
    near = jnp.where(quoted, 1 / (1 + moneyness**2 / variances) ** 2, 0)
    typical = jnp.sum(near * variances) / near.sum()
    scale = jnp.sqrt(_SQUASH**2 * typical + jnp.mean(moneyness**2, where=quoted))
    # One more point, so that even a single quote has a neighbour.
    beyond = (jnp.arange(len(moneyness) + 1, dtype=count.dtype) - count + 1).astype(scale.dtype)
    return typical, scale, jnp.where(beyond > 0, beyond, jnp.append(squashed(moneyness, scale), 0))


def _knots(points: Array, count: Array, gaps: Array, total: int) -> tuple[Array, Array]:
    """Those of the wings, with so many `gaps` from the first quote to the last, and how many of the `total` count."""
    place, gaps = jnp.arange(total, dtype=points.dtype) - _WING_KNOTS, gaps.astype(points.dtype)
    among = jnp.clip(place, 0, gaps)
    place = among * (count - 1).astype(points.dtype) / jnp.maximum(gaps, 1) + (place - among) / _WING_KNOTS
    knots = jnp.interp(place, jnp.arange(-1.0, len(points), dtype=points.dtype), jnp.append(-1, points))
    # The padding must rise too.
    return knots + jnp.maximum(place - (len(points) - 1), 0), gaps + (2 * _WING_KNOTS + 1)
