"""Which time steps a model takes for a product. They come in fours, so that they can be merged in pairs twice."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxqmc._core.checks import as_times
from jaxqmc._core.numerics import power_of_two_below
from jaxqmc._core.types import Times
from jaxqmc._models.base import Model
from jaxqmc._paths.grid import Grid, latest, merged
from jaxqmc._paths.sub_steps import SubSteps, sub_step_counts
from jaxqmc._simulation.spans import Spans

# The most steps that merge into one.
GROUP = 4
# What stands for `steps_per_year` where the model is exact but a bridge is not: a basket's, or under random rates.
_BRIDGE_STEPS_PER_YEAR = 16
# A filled step spans one of these numbers of nodes, and costs about as much as this many more.
_WIDTHS, _STEP_COST = (2, 4, 8), 4
# Filling needs this many nodes for each step, on average. A step may be a little long, so that it can take one more.
_FEWEST_NODES, _SLACK = 1.3, 1.25
# Steps of length 0 round some counts up to a multiple of this, so that tomorrow's grid has the same shape.
_ROUNDING = 8
_FEW_STEPS = 16


class TimeSteps(NamedTuple):
    """A grid, and how many sub-steps each of its steps has if they leave a bias."""

    grid: Grid
    counts: np.ndarray | None = None
    order: float = 1  # the power of the step's length that the bias is expected to go as
    continuous: bool = False  # whether the nodes are there for a Brownian bridge
    basket: bool = False  # whether that bridge is a basket's, which errs even on exact paths
    anchor: float | None = None  # the first date that is no mere node of that bridge, or of an American's schedule
    # If steps span several nodes each, `counts` has a 1 for each, and this the model's date at its end, or -1.
    events: np.ndarray | None = None

    @classmethod
    def exact(cls, model: Model, dates: Times, maturity: float, continuous: bool) -> Self:
        """The grid through a product's dates and the model's own."""
        knots = model._knots(maturity, continuous)
        return cls(Grid.through([*dates, *knots], maturity, as_times("dates", model.dates)))

    @classmethod
    def few(cls, model: Model, dates: Times, life: float, refinement: int) -> Self:
        """For a model whose spots are right at these dates, however long its steps. More would only add noise."""
        grid = Grid.through(dates, life, as_times("dates", model.dates))
        fours = np.ceil(np.diff(grid.times) / life * _FEW_STEPS / GROUP * (1 - 1e-9)).astype(np.int32)
        return cls(grid, np.maximum(GROUP * refinement * fours, 1), model._step_order or 1)

    def divided(self, model: Model, refinement: int, whole: bool) -> Self:
        """With the model's sub-steps, times `refinement`. If steps must stay `whole`, no four of those span a date."""
        times, per_year = self.grid.times, model.steps_per_year
        if per_year is None or not times[-1]:
            return self
        order = model._step_order or 1
        needed, fours = sub_step_counts(times, per_year), GROUP * sub_step_counts(times, math.ceil(per_year / GROUP))
        # Four sub-steps between all dates of a daily product would cost too much. A first-order scheme gains more.
        affordable = whole or fours.sum() <= max((3 if order == 1 else 1.5) * needed.sum(), 2 * per_year)
        return self._replace(counts=np.maximum(refinement * (fours if affordable else needed), 1), order=order)

    def lasting(self, model: Model, dates: Times) -> Self:
        """With steps of length 0 after maturity, so that the shapes stay the same for a month as these `dates` pass."""
        grid, counts, life = self.grid, self.counts, self.grid.times[-1]
        gaps = np.diff([time for time in merged(dates) if time > latest(0)])
        passing = 1 / (12 * gaps.mean()) if len(gaps) else 0
        multiple = 1 if passing < 1.25 else 2 * power_of_two_below(np.clip(passing, 4, max(16, grid.steps / 8)))
        # The model's own nodes pass too, and may meet a date on one day alone.
        events = int(np.sum(np.diff(grid.times[: grid.last + 1]) == 0)) if life else 0
        own = len([time for time in merged(model._knots(life, False)) if 0 < time < life]) + 2 * events
        if self.continuous:
            steps, multiple = grid.steps, max(multiple, 2 * _ROUNDING)
        else:
            steps, multiple = (
                max(len(gaps) + 2 + own if own else 0, grid.steps),
                max(multiple, _ROUNDING if own else 1),
            )
        spare = steps + -steps % multiple - grid.steps
        if counts is not None:
            counts = np.pad(counts, (0, spare), constant_values=int(self.continuous))
            if events and not self.continuous:  # Each has a sub-step of length 0. The last gets any spare ones.
                counts[np.flatnonzero(np.diff(grid.times) == 0)[-1]] += -events % _ROUNDING
        return self._replace(grid=grid._replace(times=np.pad(grid.times, (0, spare), mode="edge")), counts=counts)

    @classmethod
    def filled(cls, model: Model, given: Times, life: float, refinement: int, dense_only: bool = False) -> Self | None:
        """Steps that may span several of the `given` dates. If `dense_only`, None unless many do."""
        if model.steps_per_year is None or not life:
            return None
        dates = [time for time in as_times("dates", model.dates) if time <= latest(life)]
        stops, usual = np.array([*model._stops(life), *dates]), _SLACK / (model.steps_per_year * refinement)
        # How the dates fall beside the stops changes from day to day, and the number of steps with it. That repeats
        # after a week if the dates are weekly or closer. Otherwise the shapes allow for each day of a month.
        days = [Spans.of(given, stops + day / 252, life, usual) for day in range(5 if len(given) > 40 * life else 21)]
        spans, nodes = days[0], days[0].nodes
        if dense_only and len(nodes) < _FEWEST_NODES * len(spans.ends(_WIDTHS[-1])):
            return None
        counts = {width: max(len(day.ends(width)) for day in days) - 1 for width in _WIDTHS}
        width = min(_WIDTHS, key=lambda width: counts[width] * (_STEP_COST + width))
        ends = spans.ends(width)
        if dates and dates[0] <= latest(0):  # An event of today gets a step of length 0.
            ends = np.append(0, ends)
        last, events = len(ends) - 1, np.full(len(ends) - 1, -1, np.int32)
        events[np.searchsorted(nodes[ends[1:]], latest(np.array(dates)), side="right") - 1] = np.arange(len(dates))
        # The number of steps changes faster in a short life.
        multiple = _ROUNDING * (1 if life > 1.5 else 3) * math.ceil(model.steps_per_year * refinement / 32)
        spare = multiple * math.ceil(max(last, counts[width]) / multiple) - last
        ends, events = np.pad(ends, (0, spare), mode="edge"), np.pad(events, (0, spare), constant_values=-1)
        spanned = nodes[np.minimum(ends[:-1, None] + np.arange(1, width + 1), ends[1:, None])]
        grid = Grid(np.append(0.0, spanned), last * width)
        return cls(grid, np.ones(len(events), int), model._step_order or 1, events=events)

    def watched(self, model: Model, given: Times, refinement: int, basket: bool) -> Self:
        """For continuous monitoring: with a node after each sub-step, and no fewer nodes than `given` dates."""
        times, per_year = self.grid.times, model.steps_per_year or _BRIDGE_STEPS_PER_YEAR
        if not times[-1]:
            return self
        # A Brownian bridge holds the parameters still, so its steps are short.
        count = max(2 * per_year * max(times[-1], 1), len(set(given)))
        clocks = _clock(times / times[-1])
        fours = GROUP * np.ceil(np.diff(clocks) * count / GROUP * (1 - 1e-9)).astype(int)
        sub_steps = SubSteps.of(np.maximum(refinement * fours, 1))
        # The ends of each stretch stay exactly where they are.
        ends, inside = _time(clocks), _time(np.asarray(sub_steps.times(clocks))[:-1])
        lengths = np.diff(ends)[sub_steps.step]
        elapsed = np.divide(inside - ends[sub_steps.step], lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        grid = Grid(np.asarray(sub_steps._replace(elapsed=elapsed).times(times)), len(elapsed))
        return type(self)(grid, np.ones(grid.steps, int), model._bridge_order, True, basket, times[times > 0][0])


def _time(clock: np.ndarray) -> np.ndarray:
    """The share of a product's life that has passed, on a clock that ticks evenly from 0 to 1.

    The first steps are short. On even ones, the bias for a spot beside its barrier goes as the root of their length.
    """
    return clock**2 * (2 - clock)


def _clock(time: np.ndarray) -> np.ndarray:
    """About the inverse of `_time`."""
    clocks = np.linspace(0, 1, 257)
    return np.interp(np.sqrt(time), np.sqrt(_time(clocks)), clocks)
