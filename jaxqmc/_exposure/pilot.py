"""The fit of each trade's value on each date, by the regression of early exercise, on quasi-random paths of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.compiling import loop_jit
from jaxqmc._core.numerics import float_type, safe_divide
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._exercise.basis import Basis
from jaxqmc._exercise.regression import all_paths, hedged_fit, in_full_precision, in_single_precision
from jaxqmc._exposure.hedge import Clock
from jaxqmc._exposure.netting import NettingPricer, Scales
from jaxqmc._exposure.position import Fitted, NettedTrade, Observed, ValueFit, Values, fitted_on_date
from jaxqmc._exposure.quantile import Marks
from jaxqmc._exposure.scenarios import Scenarios
from jaxqmc._integration.sampling import SOBOL
from jaxqmc._paths.block import Paths
from jaxqmc._points.pilot import Purpose
from jaxqmc._products.rights.trackers import Tracker

_ITERATIONS = 5
_TINY = 1e-18  # a value that has a sign and no size


class Pilot(NamedTuple):
    """The netting set on the pilot's paths: ``(times, paths)``."""

    uncovered: Array  # the fitted value less the collateral
    surprises: Array  # the hedged later flows less the fitted value
    discounts: Array
    extremes: Array  # (2, times): the most that any path gains, and loses


class PilotPaths(NamedTuple):
    """The blocks are on the first axis of the paths and of the clock's motions."""

    paths: Paths
    motions: Array
    responses: Array


def _blocks(scenarios: Scenarios, clock: Clock, key: AnyArray, count: int) -> PilotPaths:
    def kept(paths: Paths, normals: Array) -> PilotPaths:
        motions = clock(normals)
        lean = paths._replace(ratios=None, variances=paths.variances if scenarios.bridge_normals else None)
        lean = in_single_precision(lean)._replace(today=paths.today)
        return PilotPaths(lean, in_single_precision(motions), clock.responses(paths, motions))

    blocks = scenarios.map(kept, SOBOL, Purpose.EXPOSURE_PILOT.key(key), count)
    return blocks._replace(responses=blocks.responses.mean(axis=0))


pilot_blocks = loop_jit(_blocks, (3,))


def observed_blocks(position: NettedTrade, blocks: Paths) -> Observed:
    """With the blocks on a first axis."""

    def observed(block: Paths) -> Observed:
        seen = position.observed(in_full_precision(block))
        return seen._replace(state=in_single_precision(seen.state))

    return lax.map(observed, blocks)


def on_date(seen: Observed, index: Array) -> Observed:
    """All paths of one date."""
    return jax.tree.map(lambda x: all_paths(x[:, index]), seen._replace(entries=None))


def _regress(
    tracker: Tracker, seen: Observed, target: Array, terms: tuple[Array, np.ndarray], ahead: Array, ending: Array
) -> tuple[ValueFit, Fitted]:
    """One date's fit to the later flows less their later hedge. The knots crowd at the paths `ending` soonest."""
    basis = Basis.of(tracker, seen.state, ahead, ending, target, sobol=True)
    functions = basis(tracker, seen.state)
    coefficients = hedged_fit(functions, *terms, target, seen.alive, _ITERATIONS)
    # A trade that pays on no path of the pilot is taken to be an option, whose payments are rare.
    gains, losses = (jnp.any(side * seen.alive * seen.later > 0) for side in (1, -1))
    bounds = jnp.stack([jnp.where(losses, -jnp.inf, _TINY), jnp.where(losses & ~gains, -_TINY, jnp.inf)])
    fit = ValueFit(basis, coefficients[0], coefficients[1:], bounds.astype(target.dtype))
    return fit, fitted_on_date(fit, functions, terms[0])


def _fit_position(position: NettedTrade, pilot: PilotPaths) -> tuple[PyTree, Values]:
    """The fields that it has learned, and its `values` on each block."""
    blocks = pilot.paths
    if position.watch is None:
        return {}, lax.map(lambda block: position.completed(in_full_precision(block), None, None), blocks)
    seen, tracker = observed_blocks(position, blocks), position.watch.tracker
    (count, dates, size), responses = seen.later.shape, pilot.responses[position.drivers]

    def back(after: tuple[Array, Array, Array], date: PyTree) -> tuple[tuple[Array, Array, Array], PyTree]:
        (alive, ending, hedge), (index, live, ahead, interval) = after, date

        def regress() -> PyTree:
            own = on_date(seen, index)
            ends = (own.alive > 0) & ~alive
            ends = jnp.where(ends.any(), ends, ending)
            start, stop = (all_paths(pilot.motions[:, end]) for end in interval.ends)
            terms = interval.terms(stop - start, tracker, own.state.spots, responses)
            fit, fitted = _regress(tracker, own, own.later - safe_divide(hedge, own.deflators), terms, ahead, ends)
            assert fitted.gains is not None
            return (own.alive > 0, ends, hedge + own.alive * own.deflators * fitted.gains), (fit, fitted)

        # One trace serves both branches.
        traced = jax.jit(regress)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced.eval_shape()[1])
        return lax.cond(live, traced, lambda: (after, nothing))

    start = jnp.ones(count * size, bool), jnp.zeros(count * size, bool), jnp.zeros(count * size)
    rows = jnp.arange(dates), position.live, position.ahead, position.intervals
    fit, fitted = lax.scan(back, start, rows, reverse=True)[1]
    fitted = jax.tree.map(lambda x: x.reshape(dates, count, size).swapaxes(0, 1), fitted)
    each = blocks, seen._replace(state=None), fitted  # type: ignore[arg-type]
    learned: dict[str, PyTree] = {"fit": fit, "responses": responses}
    if position.swap is not None and (grid := position.grid) is not None:
        learned["spread"] = lax.map(lambda block: position.last_level(grid(in_full_precision(block))), blocks).std()
    return learned, lax.map(lambda row: position.completed(in_full_precision(row[0]), *row[1:]), each)


@loop_jit
def fit_group(group: NettedTrade, pilot: PilotPaths, totals: Values) -> tuple[Values, PyTree]:
    """The `totals` with these trades' values added, and the fields that they have learned."""

    def add(totals: Values, position: NettedTrade) -> tuple[Values, PyTree]:
        fit, values = _fit_position(position, pilot)
        return jax.tree.map(jnp.add, totals, values), fit

    return lax.scan(add, totals, group)


def no_values(blocks: Paths, dates: int) -> Values:
    zeros = np.zeros((len(blocks.returns), dates, blocks.returns.shape[-1]), float_type())
    return Values(zeros, zeros, zeros)  # type: ignore[arg-type]


@loop_jit
def netted(pricer: NettingPricer, blocks: Paths, totals: Values, score: Array) -> tuple[Scales, Marks, Pilot]:
    """The scales of the summed fits, and the marks of the quantile with this normal `score`."""
    scales, now = Scales.of(values := Values(*map(all_paths, totals))), pricer.margining.now
    fitted, sampled = scales(values)

    def at_times(by_node: Array) -> Array:
        own = by_node[:, jnp.asarray(pricer.dates)[now]]
        return all_paths(jnp.broadcast_to(own, (*own.shape[:2], blocks.returns.shape[-1])))

    uncovered, follows = pricer.margining.uncovered(fitted)
    outcomes = uncovered + jnp.where(follows, 0, (values.later - fitted)[now])
    extremes = jnp.stack([jnp.maximum(side * outcomes, 0).max(axis=1) for side in (1, -1)])
    weights = jnp.ones((1, 1)) if blocks.log_weights is None else jnp.exp(at_times(blocks.log_weights))
    pilot = Pilot(uncovered, (sampled - fitted)[now], at_times(blocks.discounts) * weights, extremes)
    return scales, Marks.of(uncovered, weights, score), pilot
