"""The least change that frees interpolated quotes of arbitrage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import safe_divide
from jaxqmc._core.types import Real
from jaxqmc._models.local.implied.arbitrage import CLEAN_SHARE, check_points, margins
from jaxqmc._models.local.implied.fit.quadratic_program import QuadraticProgram
from jaxqmc._models.local.implied.fit.terms import Inequality, Square, linearised
from jaxqmc._models.local.implied.quotes import Quotes
from jaxqmc._models.local.implied.smiles import FEW_QUOTES, Smile, squashed, unsquashed
from jaxqmc._models.local.implied.splines import Spline


class RepairRound(NamedTuple):
    """One round meets its conditions to first order. If it finds them met, it does nothing."""

    share: Real  # of the margins
    quote_cost: Real  # how much more a quote costs to move than the curve beside it to bend
    aim: Real  # which conditions it keeps

    @property
    def covers_the_rest(self) -> bool:
        """Whether smiles that meet its conditions meet those of all later rounds."""
        return bool(self.aim == _FINE)


_NOISE, _CROSSING, _ALL, _FINE = range(4)
# The density is far from linear where dense quotes zigzag, so the worst of that goes first, by linear conditions that
# any sound smile keeps. Smiles that cross are then moved apart whole, or they would wriggle to save each quote a little
# of its move. After that a quote moves only if it must. The margins shrink, so that a round which nearly met its own is
# the last. The last rounds also look between the points at which smiles count as clean.
ROUNDS = (
    RepairRound(CLEAN_SHARE, 1e6, _NOISE),
    RepairRound(CLEAN_SHARE, 30.0, _CROSSING),
    RepairRound(1.0, 1e6, _ALL),
    *(RepairRound(share, 1e6, _FINE) for share in (0.85, 0.7, 0.55)),
)
HOPELESS_MOVE = 0.1  # of a quote. Rounds hardly move one back, and the repair is refused at a twentieth of this.
_MOST_CONCAVE = 20.0  # the total variance's second derivative
# A zigzag's bend grows without bound as its knots close up, and would outweigh the quotes. It levels off at this gap.
_FINEST_GAP = 0.02


def program(quotes: Quotes, smiles: Smile, round_: RepairRound) -> QuadraticProgram:
    """For the next move of the smiles."""

    def terms(
        earlier: Smile, smile: Smile, move: Spline, data: tuple[Array, ...]
    ) -> tuple[list[Square], list[Inequality]]:
        moneyness, costs, shaped = data
        at_quotes = Square(moneyness, move(squashed(moneyness, smile.scale))[0], round_.quote_cost * costs)
        points = check_points(earlier, smile, 6)
        when = np.resize(np.array([0.5, 0.25, 0.5, 0.75], points.dtype), len(points))
        rise, *butterflies = margins(earlier, smile, points, when, round_.share)
        looks, first = jnp.equal(round_.aim, _FINE) | (when == 0.5), jnp.equal(round_.aim, _NOISE)
        quoted = shaped & (earlier.outside(points) + smile.outside(points) < 1e-3)
        conditions = [Inequality(points, rise, looks & ((round_.aim >= _ALL) | (round_.aim == _CROSSING) & quoted))]
        variance = smile(points)
        linear = (variance.bend + _MOST_CONCAVE) / variance.value, variance.headroom(points)
        counts = looks & ((round_.aim >= _ALL) | first & (jnp.stack(butterflies) < 0).any())
        for rough, exact in zip(linear, butterflies, strict=True):
            conditions.append(Inequality(points, jnp.where(first, rough, exact), counts))
        finest = jnp.where(jnp.equal(round_.aim, _CROSSING), 0, _FINEST_GAP)
        return [at_quotes, *_costs(move, smile.scale, finest)], conditions

    # A quote's cost is the square of its move in volatility points.
    costs = jnp.where(quotes.real, quotes.volatilities**2, 0) / jnp.mean(quotes.volatilities**2, where=quotes.real)
    # Between one or two quotes a smile's shape is only a guess, so that is no reason to move them.
    shaped = quotes.counts > FEW_QUOTES
    return linearised(terms, smiles, quotes.live, (quotes.moneyness, costs, shaped & jnp.append(True, shaped[:-1])))


def _costs(move: Spline, scale: Array, finest: Array) -> list[Square]:
    """The size, the slope and the bend of a move."""
    knots, size, values, bends = move
    real = jnp.arange(1, len(knots), dtype=size.dtype) < size
    gaps, points = jnp.where(real, jnp.diff(knots), 0), unsquashed(knots, scale)
    spans = (jnp.pad(gaps, (0, 1)) + jnp.pad(gaps, (1, 0))) / 2
    return [
        Square(points, values, spans),
        Square(unsquashed((knots[1:] + knots[:-1]) / 2, scale), jnp.diff(values) / jnp.diff(knots), gaps / 4),
        Square(points, bends, spans / 64 * safe_divide(spans**3, spans**3 + finest**3)),
    ]


def borrowed_shapes(quotes: Quotes, smiles: Smile) -> Array:
    """The moves that give each smile with only one or two quotes the shape of the nearest with more, in time.

    They leave the quotes where they are.
    """
    index, counts = np.arange(len(quotes.counts), dtype=np.int32), jnp.where(quotes.live, quotes.counts, 0)
    lends = counts >= jnp.minimum(counts.max(), FEW_QUOTES + 1)
    before = jax.lax.cummax(jnp.where(lends, index, -1))
    after = jax.lax.cummin(jnp.where(lends, index, len(index)), reverse=True)
    sides = jnp.stack([jnp.where(before < 0, after, before), jnp.where(after == len(index), before, after)], axis=1)

    def moves(smile: Smile, lenders: Smile, ends: Array) -> Array:
        centres, (start, end) = smile.spline.centres, lenders.maturity
        # A smile widens with the root of time. Between two, their mixture sees to that.
        points = unsquashed(centres, smile.scale) * jnp.where(end > start, 1, jnp.sqrt(end / smile.maturity))
        first, last = jax.vmap(Smile.__call__, (0, None))(lenders, points).value
        shape = jnp.log(first + (last - first) * (smile.maturity - start) / jnp.where(end > start, end - start, 1))
        # The smile is a straight line through its quotes, so the shape's own line through them comes off.
        low, high = ends = squashed(ends, smile.scale)
        at_low, at_high = smile.spline.like(shape)(ends)[0]
        return shape - at_low - (at_high - at_low) * (centres - low) / jnp.where(high > low, high - low, 1)

    found = jax.vmap(moves)(smiles, jax.tree.map(lambda x: x[sides], smiles), quotes.moneyness[:, np.array([0, -1])])
    return jnp.where(lends[:, None], 0, found)
