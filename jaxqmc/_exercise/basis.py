"""The functions of one date's state on which the value of holding on is regressed.

The default is a spline in the product's level, with knots that crowd at the strike and at the exercise boundary,
plus a coarser spline times powers of the other variables. All are of size 1, and flat or straight beyond the paths
that the fit saw, so the regression is well conditioned in float32 and tame in the tails.
"""

import sys
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import contract, safe_divide, safe_sqrt
from jaxqmc._products.rights.pricer import ExerciseState
from jaxqmc._products.rights.trackers import Tracker

# A policy that an earlier release pickled looks for its classes under this name.
sys.modules["jaxqmc._methods.exercise_basis"] = sys.modules[__name__]

_SPLINES_ALONE, _SPLINES, _COARSE_SPLINES = 24, 16, 5
_RANKS = 5  # how many of the leading assets are told apart
_MAJOR, _MINOR = 6, 24  # how many variables meet the coarse spline, and how many more enter linearly
_FACTOR_DIRECTIONS = 2
_RANGE_SAMPLE = 512  # the knots span this many paths, which leaves enough of them in the outermost cells
_FEWEST_CROSSINGS = 16
_FARTHEST = 4.0  # in standard deviations


class Scale(NamedTuple):
    """Standardises the rows of an array. A row that is constant becomes 0."""

    mean: Array
    inverse: Array

    @classmethod
    def of(cls, rows: Array) -> Self:
        mean = rows.mean(axis=-1, keepdims=True)
        deviation = safe_sqrt(jnp.mean((rows - mean) ** 2, axis=-1, keepdims=True))
        # The paths of a fit are kept in float32.
        varies = deviation > 10 * float(np.finfo(np.float32).eps) * abs(mean)
        return cls(mean, safe_divide(1.0, jnp.where(varies, deviation, 0)))

    def __call__(self, rows: Array) -> Array:
        return (rows - self.mean) * self.inverse


class _Ranking(NamedTuple):
    """The leading assets of a product on the best or the worst."""

    members: list[Array]  # for each rank, 1 for the asset that has it: (assets, paths)
    gaps: list[Array]  # how far each later rank is behind the first, relatively

    @classmethod
    def of(cls, tracker: Tracker, spots: Array) -> Self:
        if not tracker.ranked or tracker.weights is None or len(spots) == 1:
            return cls([], [])
        scores, assets = tracker.weights[:, None] * spots, jnp.arange(len(spots), dtype=spots.dtype)[:, None]
        left, members, values = scores, [], []
        for _ in range(min(len(spots), _RANKS)):
            chosen = assets == jnp.where(left == left.max(axis=0, keepdims=True), assets, jnp.inf).min(0, keepdims=True)
            members.append(chosen.astype(spots.dtype))
            values.append(jnp.sum(members[-1] * scores, axis=0))
            left = jnp.where(chosen, -jnp.inf, left)
        return cls(members, [safe_divide(values[0] - value, abs(values[0]) + abs(value)) for value in values[1:]])


def directions(tracker: Tracker, spots: Array, responses: Array) -> list[Array]:
    """Those in which the motions move the value most, each ``(motions, paths or 1)``."""
    assets = len(spots)
    influences = _Ranking.of(tracker, spots).members
    if assets and not influences:
        influences = [jnp.ones((assets, 1)) if tracker.weights is None else tracker.weights[:, None] * spots]
    factors = [row[:, None] for row in responses[assets : assets + _FACTOR_DIRECTIONS]]
    own = [contract("am,ap->mp", responses[:assets], influence) for influence in influences]
    return own + factors or [jnp.ones((responses.shape[1], 1))]


class Basis(NamedTuple):
    """The default basis at one date."""

    centres: Array  # (2,): where the knots crowd: at the strike, and at the boundary
    widths: Array  # (2,)
    ends: Array  # (2,): those of the splines
    gap: Array  # the gap between the leading assets that matters
    level: Scale
    others: Scale
    # (factors,): 1 for the one that takes the level's place, if any. A pickle of an earlier release has None.
    leader: Array | None = None

    @classmethod
    def of(
        cls, tracker: Tracker, now: ExerciseState, ahead: Array, crossing: Array, values: Array, sobol: bool = False
    ) -> Self:
        """Fit it to many paths. Those that are `crossing` lie near the boundary.

        `ahead` is the deviation that is still to come, over that so far. `values` are those of holding on.
        """
        leader = _leader(now, values) if tracker.weights is None else jnp.zeros(len(now.factors))
        now = _led_by(leader, now)
        level = Scale.of(now.level)
        x, weights = level(now.level), crossing.astype(now.level.dtype)
        strike = jnp.zeros(()) if tracker.weights is None else jnp.clip(level(jnp.zeros(1))[0], -_FARTHEST, _FARTHEST)
        width = jnp.clip(0.7 * ahead, 0.01, 2)
        count = weights.sum()
        mean = safe_divide(jnp.sum(weights * x), count)
        deviation = safe_sqrt(safe_divide(jnp.sum(weights * (x - mean) ** 2), count))
        found = count >= _FEWEST_CROSSINGS
        centres = jnp.stack([strike, jnp.where(found, mean, strike)])
        widths = jnp.stack([width, jnp.where(found, jnp.maximum(deviation, 0.02), width)])
        # Sobol points at an even stride all lie in one small cell.
        sample = x[:_RANGE_SAMPLE] if sobol else x[:: max(len(x) // _RANGE_SAMPLE, 1)]
        ranking = _Ranking.of(tracker, now.spots)
        gap = ranking.gaps[0].mean() * 2.5 * jnp.clip(ahead, 0.1, 1.5) if ranking.gaps else jnp.ones(())
        others = Scale.of(_variables(ranking, now, gap)[0])
        return cls(centres, widths, jnp.stack([sample.min(), sample.max()]), gap, level, others, leader)

    def __call__(self, tracker: Tracker, now: ExerciseState) -> Array:
        """The functions on a block: ``(functions, paths)``."""
        now = _led_by(self.leader, now) if tracker.weights is None and self.leader is not None else now
        ranking = _Ranking.of(tracker, now.spots)
        variables, major = _variables(ranking, now, self.gap)
        variables = jnp.clip(self.others(variables), -_FARTHEST, _FARTHEST)
        level = self.level(now.level)
        x = jnp.clip(level, *self.ends)
        lines = jnp.stack([jnp.ones_like(x), x, jnp.sqrt((x - self.centres[0]) ** 2 + self.widths[0] ** 2)])
        low, high = _warp(self.ends, self.centres, self.widths)
        place = jnp.clip(safe_divide(_warp(x, self.centres, self.widths) - low, high - low), 0, 1)
        tails = jnp.stack([jnp.maximum(level - x, 0), jnp.maximum(x - level, 0)])
        parts = [lines, tails, _splines(place, _SPLINES if major else _SPLINES_ALONE)]
        if major:
            coarse = jnp.concatenate([_splines(place, _COARSE_SPLINES), x[None]])
            parts.append((_powers(variables[:major])[:, None] * coarse[None]).reshape(-1, len(x)))
        # Which asset leads matters where they differ, as in their dividends.
        parts += [(leader[1:, None] * lines[None]).reshape(-1, len(x)) for leader in ranking.members[:1]]
        return jnp.concatenate([*parts, variables[major:]])


def _leader(now: ExerciseState, values: Array) -> Array:
    """The level is a mere guess for a user's product. A factor, such as a rate, may explain far more of its value."""
    rows = jnp.concatenate([now.level[None], now.factors])
    x = jnp.clip(Scale.of(rows)(rows), -_FARTHEST, _FARTHEST)
    square = Scale.of(x**2)(x**2)
    scores = sum(jnp.mean(term * (values - values.mean())[None], axis=1) ** 2 for term in (x, square))
    return jax.nn.one_hot(jnp.argmax(jnp.asarray(scores).at[0].mul(2)), len(rows), dtype=values.dtype)[1:]


def _led_by(leader: Array, now: ExerciseState) -> ExerciseState:
    """The level and the `leader` change places."""
    chosen = leader[:, None] > 0
    level = jnp.where(chosen.any(), jnp.sum(jnp.where(chosen, now.factors, 0), axis=0), now.level)
    return now._replace(level=level, factors=jnp.where(chosen, now.level[None], now.factors))


def _variables(ranking: _Ranking, now: ExerciseState, gap: Array) -> tuple[Array, int]:
    """The rest of the state as rows, the most important first, and how many of them are major."""
    nearness = [jnp.exp(-safe_divide(own, gap))[None] for own in ranking.gaps]
    spots = now.spots if len(now.spots) > 1 else now.spots[:0]
    rows = jnp.concatenate([*nearness[:2], now.states, now.factors, *nearness[2:], spots])
    major = min(len(rows) - (len(spots) if nearness else 0), _MAJOR)
    return rows[: major + _MINOR], major


def _powers(variables: Array) -> Array:
    """Monomials, of a high degree in the first variable. They are scaled to be of size 1."""
    first = variables[0]
    terms = [first, first**2 / 2, first**3 / 6, first**4 / 24]
    for index, own in enumerate(variables[1:]):
        terms += [own, own * first]
        terms += [own**2 / 2, own * first**2 / 2] if index == 0 else []
        terms += [own**2 / 2, own * variables[1]] if index == 1 else []
    return jnp.stack(terms)


def _warp(x: Array, centres: Array, widths: Array) -> Array:
    """The sum of ``asinh((x - centre) / width)``, with one logarithm."""
    product = jnp.ones_like(x)
    for centre, width in zip(centres, widths, strict=True):
        y = (x - centre) / width
        larger = jnp.where(y > 0, y, -y) + jnp.sqrt(1 + y * y)
        product *= jnp.where(y > 0, larger, 1 / larger)
    return jnp.log(product)


def _splines(place: Array, count: int) -> Array:
    """The cubic B-splines with even knots from 0 to 1, scaled to peak at 1."""
    distance = abs((count - 3) * place[None] - jnp.arange(-1, count - 1, dtype=place.dtype)[:, None])
    return jnp.maximum(2 - distance, 0) ** 3 / 4 - jnp.maximum(1 - distance, 0) ** 3


def state_vector(now: ExerciseState) -> Array:
    """What a user's basis receives: ``(variables, paths)``."""
    return jnp.concatenate([now.spots, now.factors, now.states])
