"""The smoothest smiles that are free of arbitrage and stay inside bid and ask.

Each wish is a spring. A quote pulls gently to its mid, and hard once the smile nears its bid or its ask. Its force has
a limit, so a wild quote does not drag its neighbours out. The conditions of arbitrage never yield.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.types import Real
from jaxqmc._models.local.implied.arbitrage import LEAST_DENSITY, least_rise
from jaxqmc._models.local.implied.fit.quadratic_program import QuadraticProgram
from jaxqmc._models.local.implied.fit.terms import Inequality, Square, linearised
from jaxqmc._models.local.implied.quotes import Quotes
from jaxqmc._models.local.implied.smiles import Smile, Variance, squashed, unsquashed
from jaxqmc._models.local.implied.splines import Spline

# The hard spring takes over at this share of the way from the mid to the bid or the ask. At the next share it has its
# greatest force, which is so many times the gentle one's.
_COMFORT, _EDGE, _STRENGTH = 0.8, 0.97, 60.0
# Typical spreads, in the log of the variance. Narrower ones make the springs no stronger. Wider ones hardly make them
# weaker, or the fit would use all that room to iron out the smile itself.
_NARROW, _WIDE = 0.0005, 0.015
# The costs of the first three derivatives of a smile, beside a cost of 1 for a quote at its bid or ask...
_SLOPE, _BEND, _THIRD = 1e-3, 0.05, 0.6
# ...more for the first two beyond the quotes...
_WING_SLOPE, _WING_BEND = 0.3, 3.0
# ...and of the first two of the forward variance, over the implied one.
_FORWARD_SLOPE, _FORWARD_BEND = 3.0, 3.0
# Springs of this stiffness hold the forward variance above a share of the implied one, and the density above a share
# of the lognormal one.
_LOW_FORWARD, _LOW_DENSITY, _STIFFNESS = 0.25, 0.2, 300.0
_OUTER_PARTS = 8  # into which the outermost gaps between knots are cut, as they are very long
_UNIT = 0.7  # of the stretched scale, in standard deviations


class SmoothingRound(NamedTuple):
    """One round meets the conditions on the density to first order."""

    share: Real  # of the margins
    lenient: Real  # whether it overlooks the density, as it must while the smiles are still flat
    mending: Real  # whether it only moves the smiles as little as the margins need, if at all
    gap: Real  # as in `QuadraticProgram`: early rounds need not be exact


ROUNDS = (
    SmoothingRound(1.1, 1.0, 0.0, 1e-3),
    SmoothingRound(1.1, 0.0, 0.0, 1e-3),
    SmoothingRound(1.1, 0.0, 0.0, 1e-6),
    *(SmoothingRound(share, 0.0, 1.0, 1e-6) for share in (0.85, 0.7, 0.55)),
)


def program(quotes: Quotes, smiles: Smile, round_: SmoothingRound, firmness: Real) -> QuadraticProgram:
    """For the next move of the smiles. `firmness` scales the quotes' springs."""
    low, high = quotes.bands()
    widths = (high - low) / 2
    typical = jnp.maximum(jnp.exp(jnp.mean(jnp.log(widths), where=quotes.real)), _NARROW)
    # A quote with a narrow spread is no stronger than a typical one, since it may well be stale.
    votes = firmness * (1 + typical / _WIDE) / jnp.hypot(widths, typical)
    fitting, strict = jnp.equal(round_.mending, 0), jnp.equal(round_.lenient, 0)

    def terms(
        earlier: Smile, smile: Smile, move: Spline, data: tuple[Array, ...]
    ) -> tuple[list[Square], list[Inequality]]:
        moneyness, mids, low, high, votes, real = data
        errors = jnp.log(smile(moneyness).value) - mids
        moved = move(squashed(moneyness, smile.scale))[0]
        damping = Square(moneyness, moved, jnp.where(real, votes**2, 0) * jnp.where(fitting, 1e-4, 1))
        springs = [
            Inequality(
                moneyness, votes * sign * (start * edge - errors), real & fitting, votes * sign * edge * give, most
            )
            for sign, edge in ((-1, low), (1, high))
            for start, give, most in ((0, 1, 1), (_COMFORT, (_EDGE - _COMFORT) / _STRENGTH, _STRENGTH))
        ]
        squares = [damping, *_roughness(smile), *_forward_roughness(earlier, smile)]
        return squares, [*springs, *_arbitrage(earlier, smile, round_.share, strict, fitting)]

    data = quotes.moneyness, 2 * jnp.log(quotes.deviations), low, high, votes, quotes.real
    found = linearised(terms, smiles, quotes.live, data, round_.gap)
    squares = found.squares._replace(values=jnp.where(fitting, found.squares.values, 0))
    return found._replace(squares=squares)


def _grid(smile: Smile, fine: bool) -> tuple[Array, Array]:
    """The log-moneyness of the knots, or of more points if `fine`, and the length that each stands for."""
    knots, size, *_ = smile.spline
    index = jnp.arange(2 * (len(knots) - 3 + _OUTER_PARTS) + 1 if fine else len(knots), dtype=knots.dtype)
    if fine:  # with a point halfway between neighbours
        corners = jnp.stack([0, _OUTER_PARTS, _OUTER_PARTS + 2 * (size - 3), 2 * (_OUTER_PARTS + size - 3)])
        index = jnp.interp(index, corners, jnp.stack([0, 1, size - 2, size - 1]))
    ends = _stretched(smile, unsquashed(knots, smile.scale))
    places = jnp.interp(jnp.minimum(index, size - 1), np.arange(len(knots), dtype=knots.dtype), ends)
    gaps = jnp.where(index[:-1] < size - 1, jnp.diff(places), 0)
    return _UNIT * smile.deviation * jnp.sinh(places), (jnp.pad(gaps, (0, 1)) + jnp.pad(gaps, (1, 0))) / 2


def _stretched(smile: Smile, moneyness: Array) -> Array:
    """The scale on which smiles should be smooth. On it, a wing of linear variance is straight."""
    return jnp.arcsinh(moneyness / (_UNIT * smile.deviation))


def _derivatives(variance: Variance, moneyness: Array, smile: Smile) -> tuple[Array, Array]:
    """The first two of the log of the variance, on that smile's stretched scale."""
    slope, rate = variance.slope / variance.value, jnp.hypot(moneyness, _UNIT * smile.deviation)
    return slope * rate, (variance.bend / variance.value - slope**2) * rate**2 + slope * moneyness


def _fading(smile: Smile, moneyness: Array) -> Array:
    """Far out every smile has to level off, so its shape there counts for ever less."""
    return (1 - squashed(moneyness, smile.scale) ** 2) ** 2


def _roughness(smile: Smile) -> list[Square]:
    points, lengths = _grid(smile, False)
    slopes, bends = _derivatives(smile(points), points, smile)
    beyond = jnp.tanh(smile.outside(points)) ** 2
    middles, gaps = (points[1:] + points[:-1]) / 2, jnp.diff(_stretched(smile, points))
    real = (lengths[1:] > 0) & (gaps > 0)
    return [
        Square(points, slopes, lengths * (_SLOPE + _WING_SLOPE * beyond)),
        Square(points, bends, lengths * (_BEND + _WING_BEND * beyond)),
        Square(
            middles, jnp.diff(bends), jnp.where(real, _THIRD * _fading(smile, middles), 0) / jnp.where(real, gaps, 1)
        ),
    ]


def _between(earlier: Smile, smile: Smile, fine: bool) -> tuple[Array, Array, Array]:
    """Both smiles' grids, and the rise in the log of the variance if the implied volatility stayed the same."""
    points, lengths = map(jnp.concatenate, zip(_grid(earlier, fine), _grid(smile, fine), strict=True))
    return points, lengths / 2, jnp.log(smile.maturity / earlier.maturity)


def _forward_roughness(earlier: Smile, smile: Smile) -> list[Square]:
    """This is also what shapes a smile that has few quotes, and a wing that has none."""
    points, lengths, rise = _between(earlier, smile, False)
    before, after = (_derivatives(each(points), points, smile) for each in (earlier, smile))
    weights = jnp.where(rise > 0, lengths * _fading(earlier, points), 0) / jnp.where(rise > 0, rise, 1)
    costs = _FORWARD_SLOPE, _FORWARD_BEND
    return [Square(points, b - a, cost * weights) for a, b, cost in zip(before, after, costs, strict=True)]


def _arbitrage(earlier: Smile, smile: Smile, share: Real, strict: Array, fitting: Array) -> list[Inequality]:
    def spring(points: Array, values: Array, counts: Array, weights: Array) -> Inequality:
        return Inequality(points, values, counts & (weights > 0), 1 / jnp.where(weights > 0, _STIFFNESS * weights, 1))

    points, lengths, usual = _between(earlier, smile, True)
    before, after, counts = earlier(points), smile(points), (lengths > 0) & (usual > 0)
    rise, halfway = jnp.log(after.value / before.value), before.toward(after, 0.5).density(points)
    forward = (rise - jnp.log1p(_LOW_FORWARD * jnp.expm1(usual))) / jnp.where(usual > 0, _LOW_FORWARD * usual, 1)
    # The second half of the points is the smile's own grid.
    own, own_lengths, variance = jax.tree.map(lambda x: x[len(x) // 2 :], (points, lengths, after))
    density, real = variance.density(own), own_lengths > 0
    return [
        Inequality(points, rise - share * least_rise(earlier, smile), counts),
        spring(points, forward, counts & fitting, lengths),
        Inequality(points, halfway - share * LEAST_DENSITY, counts & strict),
        Inequality(own, density - share * LEAST_DENSITY, real & strict),
        spring(own, density / _LOW_DENSITY - 1, strict & fitting, own_lengths),
        Inequality(own, variance.headroom(own) - share * LEAST_DENSITY, real),
    ]
