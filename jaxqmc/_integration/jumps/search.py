"""The search for one jump on each line of a block.

Each point of a line may be a whole simulation, which is slow to compile. So one loop evaluates all that the search
needs, in four stages:

1. A survey of each line, from which one condition is chosen.
2. Cuts of a bracket, until its root is located on every line.
3. The points just below and above that root.
4. If lines take several directions, the margin's slope at the root along each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import normal_pdf, safe_divide, while_loop
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.jumps.boundaries import Boundaries, Directions, Table, pick, varying_with
from jaxqmc._integration.jumps.crossings import NARROWEST, REACH, Bracket, Point
from jaxqmc._integration.jumps.preferences import Choice, Preferences

# After so many of Newton's cuts every second one halves the bracket, and after so many the search gives up.
_NEWTON_CUTS, _MOST_CUTS = 12, 120


class Lines(NamedTuple):
    """The lines ``base + direction * x`` of a block."""

    base: Array
    direction: Array
    weight: Array | float
    uniform: Array  # for the choices along each


class Samples(NamedTuple):
    """The function and its conditions at some points of each line: ``(points, rows, paths)``.

    Margins and slopes only guide the search, so single precision serves.
    """

    values: Array
    value_slopes: Array
    margins: Array
    slopes: Array
    outcomes: Array


class Jump(NamedTuple):
    """One jump on each line. The arrays have the paths on the last axis."""

    sides: Array  # (2, values, paths): the function just below and just above the root
    size: Array  # (values, paths): upwards along the line, or 0 if there is none
    weight: Array  # the density at the root, over the margin's slope and the chance of finding it
    x: Array  # just beside the root, where its margin is not flat; or 0
    choice: Choice
    uniform: Array  # independent of all the above


class _State(NamedTuple):
    points: Array  # how many of each line have been evaluated
    sides_done: Array  # 0, 1 or 2
    turn: Array  # 0 on the line itself, and then 1 more than the number of a direction
    trust: Array  # a step of Newton's method that is shorter than this is taken to reach the root
    samples: Samples  # the survey's, and then the two sides
    choice: Choice
    bracket: Bracket
    below: Point
    above: Point
    squares: Array  # of the slopes along all directions, weighted by their chances


def find_jump(
    plain: Integrand,
    boundaries: Boundaries,
    preferences: Preferences,
    lines: Lines,
    directions: Directions | None,
    probes: Array | None = None,
) -> tuple[Jump, Samples]:
    """One jump on each line, and the survey: of any `probes` ``(count, paths)``, and of ``-REACH``, ``REACH`` and 0.

    The weight shares the boundary among the `directions`, if they are given.
    """
    zero = jnp.zeros_like(lines.uniform)
    survey = jnp.array([-REACH, REACH, 0], zero.dtype)[:, None] + zero[None]
    survey = survey if probes is None else jnp.concatenate([probes, survey])

    def run(state: _State, line: Callable[[Array], Table], share: Array | float) -> _State:
        def step(now: _State) -> _State:
            return _step(now, line, share, survey, boundaries.groups, preferences)

        return while_loop(lambda now: now.turn == state.turn, step, state)

    def turn(state: _State) -> _State:
        assert directions is not None
        own, index = state.turn == 0, jnp.maximum(state.turn - 1, 0)
        base = lines.base + lines.direction * jnp.where(own, 0, _unflat_side(state).x)[None]
        direction = jnp.where(own, lines.direction, directions.vectors[:, index, None])
        return run(state, boundaries.along(plain, base, direction), directions.chances[index])

    state = varying_with((plain, lines), _first_state(boundaries, lines.uniform, len(survey)))
    if directions is None:
        state = run(state, boundaries.along(plain, lines.base, lines.direction), 0.0)
    else:
        turns = jnp.where(directions.chances[0] < 1, len(directions.chances), 0).astype(np.int32)
        state = while_loop(lambda state: state.turn <= turns, turn, state)
    return _jump(state), jax.tree.map(lambda part: part[:-2], state.samples)


def _first_state(boundaries: Boundaries, uniform: Array, surveyed: int) -> _State:
    zero, whole = jnp.zeros_like(uniform), jnp.zeros_like(uniform, np.int32)
    values, rows = ((surveyed + 2, size, len(zero)) for size in (math.prod(boundaries.shape), sum(boundaries.groups)))
    samples = Samples(
        *(jnp.zeros(values, zero.dtype) for _ in range(2)),
        *(jnp.zeros(rows, dtype) for dtype in (np.float32, np.float32, boundaries.outcome_type)),
    )
    point, none = Point(zero, zero, zero, zero.astype(boundaries.outcome_type), zero), jnp.zeros((), np.int32)
    # Newton's method squares the error.
    trust = jnp.full((), math.sqrt(NARROWEST[zero.dtype]) / 4, zero.dtype)
    choice, bracket = Choice(whole, whole, zero, zero), Bracket(point, point, zero > 0, zero, uniform)
    return _State(none, none, none, trust, samples, choice, bracket, point, point, zero)


def _step(
    state: _State,
    line: Callable[[Array], Table],
    share: Array | float,
    survey: Array,
    groups: tuple[int, ...],
    preferences: Preferences,
) -> _State:
    """Evaluate the next point of each line."""
    count, sides_done, turn, trust, samples, choice, bracket, below, above, squares = state
    cuts = count - len(survey)
    unsettled = jnp.any(bracket.is_open & ~bracket.has_converged(trust))
    cutting = (cuts >= 0) & (cuts < _MOST_CUTS) & (sides_done == 0) & unsettled
    beside = (cuts >= 0) & ~cutting & (turn == 0)

    cut = bracket.next_cut((cuts < _NEWTON_CUTS) | (cuts % 2 == 0))
    cut = jnp.where((cuts == 0) & bracket.monotone, choice.guess, cut)
    side = bracket.root + NARROWEST[cut.dtype] * (2 * sides_done - 1).astype(cut.dtype)
    if below.outcome.dtype != bool:  # The next roots of a rounded number may be closer than that.
        side = jnp.where(bracket.is_open, side, jnp.where(sides_done == 0, bracket.low.x, bracket.high.x))
    surveyed = lax.dynamic_index_in_dim(survey, count, keepdims=False)
    x = jnp.where(cuts < 0, surveyed, jnp.where(cutting, cut, jnp.where(beside, side, 0)))
    (values, margins, outcomes), (value_slopes, slopes, _) = jax.jvp(line, (x,), (jnp.ones_like(x),))

    slot = jnp.where(cuts < 0, count, jnp.where(turn == 0, len(survey) + sides_done, 0))
    samples = jax.tree.map(
        lambda kept, new: lax.dynamic_update_index_in_dim(kept, new.astype(kept.dtype), slot, 0),
        samples,
        Samples(values, value_slopes, margins, slopes, outcomes),
    )
    choice, bracket = lax.cond(
        cuts == -1, lambda: _begin(samples, groups, preferences, bracket.uniform), lambda: (choice, bracket)
    )
    margin, slope, outcome = (pick(part, choice.row) for part in (margins, slopes, outcomes))
    point = Point(x, margin, slope, outcome, values.sum(axis=0))
    # The survey's last point is the first cut.
    bracket = bracket.cut(point, cutting | (cuts == -1))
    below, above = point.where(beside & (sides_done == 0), below), point.where(beside & (sides_done == 1), above)
    sides_done += beside.astype(np.int32)
    # If the sides do not enclose a root that was taken on trust, the cuts go on until every bracket is closed.
    again = (sides_done == 2) & (trust > 0) & jnp.any(bracket.is_open & (below.outcome == above.outcome))
    return _State(
        count + 1,
        jnp.where(again, 0, sides_done),
        turn + ((sides_done == 2) & ~again).astype(np.int32),
        jnp.where(again, 0, trust),
        samples,
        choice,
        bracket,
        below,
        above,
        squares + jnp.where(turn > 0, share * point.slope**2, 0),
    )


def _begin(
    samples: Samples, groups: tuple[int, ...], preferences: Preferences, uniform: Array
) -> tuple[Choice, Bracket]:
    """Choose a condition from the survey, and bracket the whole line."""
    values, _, margins, _, outcomes = ([part[index] for index in (-5, -3, -4)] for part in samples)
    choice, uniform = preferences.choose(groups, margins, outcomes, uniform)
    zero = jnp.zeros_like(uniform)
    low, high = (
        Point(
            zero + x,
            pick(margins[i], choice.row).astype(zero.dtype),
            zero + jnp.nan,
            pick(outcomes[i], choice.row),
            values[i].sum(axis=0),
        )
        for i, x in ((0, -REACH), (2, REACH))
    )
    monotone = preferences.monotone[choice.row] & (low.outcome != high.outcome)
    return choice, Bracket(low, high, monotone, (choice.chance > 0).astype(zero.dtype), uniform)


def _is_near(margin: Array, slope: Array, narrowest: float) -> Array:
    """Whether a margin has a root close by. One that is flat there, or that leaps across 0, has none."""
    return (abs(margin) <= 100 * narrowest * abs(slope)) & (slope != 0)


def _unflat_side(state: _State) -> Point:
    """Where a margin is flat, as that of ``x >= max(x, y)`` is on one side, rounding may leave it a tiny slope."""
    above, below = (
        jnp.where(_is_near(side.margin, side.slope, NARROWEST[side.x.dtype]), abs(side.slope), 0)
        for side in (state.above, state.below)
    )
    return state.above.where(above > below / 2, state.below)


def _jump(state: _State) -> Jump:
    """The jump between the two sides."""
    values, value_slopes, margins, slopes, outcomes = (part[-2:] for part in state.samples)
    choice, bracket, side = state.choice, state.bracket, _unflat_side(state)
    narrowest = NARROWEST[side.x.dtype]
    half = (state.above.x - state.below.x) / 2
    sides = values + jnp.stack([half, -half])[:, None] * jnp.nan_to_num(value_slopes)
    size, found = sides[1] - sides[0], bracket.chance > 0
    # Conditions with one root, such as one that is written twice, share its jump.
    near = _is_near(margins, slopes, narrowest)
    causes = (outcomes[0] != outcomes[1]) & (near[0] | near[1])
    chance = choice.chance * bracket.chance * causes.sum(axis=0, dtype=size.dtype)
    inverse = jnp.where(state.turn > 1, safe_divide(side.slope, state.squares), safe_divide(1, side.slope))
    # A search that did not end spoils the derivative. So does a jump without a slope on either side.
    unfinished = bracket.is_open & (state.below.outcome == state.above.outcome)
    unknown = found & jnp.isnan(state.below.slope) & jnp.isnan(state.above.slope) & jnp.any(abs(size) > 0, axis=0)
    # A function that is not finite where no point is drawn has a finite mean, and so a finite derivative.
    size = jnp.where((pick(causes, choice.row) & found)[None] & jnp.isfinite(size), size, 0)
    jumps = size.any(axis=0)
    weight = jnp.where(jumps, normal_pdf(bracket.root) * safe_divide(inverse, chance), 0)
    weight = jnp.where(unfinished | unknown, jnp.nan, weight)
    return Jump(sides, size, weight, jnp.where(jumps, side.x, 0), choice, bracket.uniform)
