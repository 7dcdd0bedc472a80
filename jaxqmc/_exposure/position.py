"""One trade of a netting set on a block of paths: its state on each date, its later flows, and its value."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import JUMP, constant, declared_smooth
from jaxqmc._core.numerics import contract, safe_divide
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.running import remaining_sum
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._exercise.basis import Basis
from jaxqmc._exercise.policy import PolicyPricer, Regression
from jaxqmc._exposure.hedge import Intervals
from jaxqmc._exposure.swaps import SwapValue
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.rights.pricer import ExerciseState, Payments, RightPricer
from jaxqmc._products.rights.trackers import Tracker
from jaxqmc._products.selection import Selection

# On each side of a boundary, the blur covers this share of a policy's band, and of a swaption's `spread`.
_BLUR, _LAST_BLUR = 0.5, 0.15


class OwnGrid(Node):
    """The nodes and the assets that a trade reads."""

    nodes: AnyArray
    selection: Selection | None
    continuous: bool = static()  # if so, it has every node up to its maturity

    def __call__(self, paths: Paths) -> Paths:
        steps, assets, count = paths.returns.shape
        selected = paths if self.selection is None else self.selection.paths(paths)
        own = selected.through(self.nodes)
        if not self.continuous:
            return own
        assert selected.variances is not None and paths.bridge_normals is not None
        rows, asset = jnp.maximum(self.nodes[1:] - 1, 0), 0 if self.selection is None else self.selection.indices[0]
        # Trades on one asset share its normals, so a knock-in and a knock-out agree on a hit.
        normals = paths.bridge_normals[:-2].reshape(steps, assets, count)[rows, asset]
        return own._replace(
            variances=jnp.where((jnp.diff(self.nodes) > 0)[:, None, None], selected.variances[rows], 0),
            bridge_normals=jnp.concatenate([normals, paths.bridge_normals[-2:]]),
        )


class Watch(RightPricer):
    """A product as a policy would see it on the dates of exposure, after each of which all later payments count."""

    @classmethod
    def of(cls, pricer: PathPricer, tracker: Tracker, nodes: AnyArray, last: int, sees_spots: bool) -> Self:
        none = np.zeros(0, bool)  # It has no dates of exercise.
        return cls(pricer, tracker, nodes, none, none, last, None, None, none, sees_spots=sees_spots)

    def _dates_of(self, flows: list[CashFlows]) -> list[Array]:
        return super()._dates_of([flow._replace(begun=None) for flow in flows])


class ValueFit(NamedTuple):
    """A trade's value as a function of its state. Each array has a first axis for the dates."""

    basis: Basis
    coefficients: Array
    hedge: Array  # (increments, functions)
    bounds: Array  # (2,): they keep the sign of a value whose flows all have one


class Fitted(NamedTuple):
    """What the regressions give on a date, or on each."""

    values: Array
    gains: Array | None  # of the hedge up to the next date


class Values(NamedTuple):
    """Of a trade or of the netting set, on each date and as amounts then: ``(dates, paths)``."""

    fitted: Array
    later: Array  # Its conditional mean is the true value.
    hedge: Array  # Its conditional mean is 0.


class Observed(NamedTuple):
    """A trade on each date. The arrays are ``(dates, paths)``."""

    state: ExerciseState
    alive: Array  # 0 once it has ended or has been stopped
    later: Array  # the path's own later flows, discounted to the date
    known: Array  # those of them that are paid though it is no longer alive
    deflators: Array
    entries: Array | None  # as `SwapValue` takes them


class NettedTrade(Node):
    """A swap has a value by formula, a swaption has both parts, and any other trade has a `watch` alone."""

    quantity: Real
    swap: SwapValue | None = None
    grid: OwnGrid | None = None
    watch: Watch | None = None
    live: AnyArray | None = None  # (dates,): whether each is before the maturity
    ahead: AnyArray | None = None  # (dates,): as for `Basis.of`
    factors: AnyArray | None = None  # which of the model's matter to it
    intervals: Intervals | None = None
    drivers: AnyArray | None = None  # the rows of `Clock.responses` for its spots and its factors
    policy: PolicyPricer | None = None
    other_policy: Regression | None = None  # a second fit, if the policy is not the user's
    fit: ValueFit | None = None
    responses: Array | None = None  # those rows, once it is fitted
    spread: Array | None = None  # then too, for a swaption: the standard deviation of its `last_level`
    blurred: bool = static(default=False)  # whether a path near the exercise boundary is stopped in part

    @property
    def smoothness(self) -> int:
        if self.policy is not None and not self.blurred:
            return JUMP
        return min(part.smoothness for part in (self.watch, self.swap) if part is not None)

    def with_other_policy(self) -> Self:
        if self.policy is None or self.other_policy is None:
            return self
        return self._replace(policy=self.policy._replace(regressions=self.other_policy))

    def last_level(self, paths: Paths) -> Array:
        """On its own grid, ``(1, paths)``. A swaption that is still held enters its swap if this is positive."""
        assert self.policy is not None
        level = self.policy.right.tracker.level(paths, np.array([self.policy.right.last]))
        assert level is not None
        return level

    def observed(self, paths: Paths) -> Observed:
        assert self.grid is not None and self.watch is not None
        watch, paths = self.watch, self.grid(paths)
        nodes, count = jnp.asarray(watch.nodes), paths.returns.shape[-1]
        running, deflators = watch.tracker.alive(paths, nodes), paths.deflators[nodes]
        alive = running = jnp.broadcast_to(jnp.ones(()) if running is None else running, (len(nodes), count))
        flows = whole = watch.underlying.cash_flows(paths)
        owed, entries = jnp.zeros(()), None
        if self.policy is not None:
            flows, kept = _exercised(self.policy, paths, whole, self.blurred)
            if self.swap is not None:
                width = 2 * _LAST_BLUR * self.spread if self.blurred and self.spread is not None else jnp.zeros(())
                entries = jnp.concatenate([-jnp.diff(kept, axis=0), kept[-1:] * _step(self.last_level(paths), width)])
            passed = jnp.sum(self.policy.right.nodes[None] <= nodes[:, None], axis=1)
            alive = running * kept[passed]
            owed = _owed(watch, self.policy.right, paths, whole, kept, passed)
        later = safe_divide(remaining_sum(watch.by_date(paths, flows)[1:]), deflators)
        known = (1 - running) * later + running * safe_divide(owed, deflators)
        state = watch.state(paths)
        states = jnp.concatenate([state.states, *_running(whole, nodes, count)], axis=1)
        state = state._replace(factors=state.factors[:, self.factors], states=states)
        return Observed(state, alive, later, known, jnp.broadcast_to(deflators, alive.shape), entries)

    def values(self, paths: Paths, motions: Array | None, moves: bool) -> Values:
        """It is hedged if the clock's `motions` are given. Unless the fitted value `moves`, it has no derivative."""
        if self.watch is None:
            return self.completed(paths, None, None)
        seen, hedge = self.observed(paths), None if motions is None else (self.intervals, motions, self.responses)
        inputs = self.watch.tracker, self.fit, seen.state, self.live
        return self.completed(paths, seen, fitted_values(*(inputs if moves else constant(inputs)), constant(hedge)))

    def completed(self, paths: Paths, seen: Observed | None, fitted: Fitted | None) -> Values:
        """The same, from what the regressions give."""
        exact = jnp.zeros(()) if self.swap is None else self.swap(paths, seen and seen.entries)
        value, later, hedge = exact, exact, jnp.zeros(())
        if seen is not None and fitted is not None:
            value, later = exact + seen.alive * fitted.values + seen.known, exact + seen.later
            if fitted.gains is not None:
                hedge = constant(safe_divide(remaining_sum(seen.alive * seen.deflators * fitted.gains), seen.deflators))
        return Values(*(part * self.quantity for part in jnp.broadcast_arrays(value, later, hedge)))


def fitted_on_date(fit: ValueFit, functions: Array, terms: Array | None) -> Fitted:
    values = jnp.clip(contract("f,fp->p", fit.coefficients, functions), *fit.bounds)
    if terms is None:
        return Fitted(values, None)
    return Fitted(values, jnp.sum(contract("tf,fp->tp", fit.hedge, constant(functions)) * terms, axis=0))


@declared_smooth
def fitted_values(tracker: Tracker, fit: ValueFit, state: ExerciseState, live: Array, hedge: PyTree) -> Fitted:
    """On all dates. Any `hedge` holds the intervals, the motions and the responses."""
    intervals = hedge and hedge[0]

    def on_date(own: ValueFit, now: ExerciseState, interval: Intervals | None) -> Fitted:
        terms = None
        if interval is not None:
            _, motions, responses = hedge
            moves = motions[interval.ends[1]] - motions[interval.ends[0]]
            terms = interval.terms(moves, constant(tracker), constant(now.spots), responses)[0]
        return fitted_on_date(own, own.basis(tracker, now), terms)

    @jax.checkpoint
    def unless_over(date: PyTree) -> Fitted:
        zeros = jnp.zeros_like(date[1].level)
        return lax.cond(date[3], lambda: on_date(*date[:3]), lambda: Fitted(zeros, intervals and zeros))

    return lax.map(unless_over, (fit, state, intervals, live))


def _running(flows: list[CashFlows], nodes: Array, count: int) -> list[Array]:
    """The interest of the periods that have begun and are not yet paid, as one more state."""
    dates, amounts = nodes[:, None], []
    for flow in flows:
        if flow.begun is not None and flow.nodes is not None:
            runs = (flow.begun[None] < dates) & (dates < flow.nodes[None])
            amounts.append(contract("dn,np->dp", runs.astype(flow.amounts.dtype), flow.amounts))
    return [jnp.broadcast_to(sum(amounts[1:], amounts[0])[:, None], (len(nodes), 1, count))] if amounts else []


def _exercised(
    policy: PolicyPricer, paths: Paths, flows: list[CashFlows], blurred: bool
) -> tuple[list[CashFlows], Array]:
    """The flows under a policy, and whether the right is kept after 0, 1, ... decisions."""
    right = policy.right
    payments = right.payments(paths, flows)[1]
    stops = jnp.zeros_like(payments.rewards)
    if policy.regressions is not None:
        stops = _stops(policy, right.state(paths), payments, blurred)
    start = jnp.ones_like(stops[0])
    kept = jnp.concatenate([start[None], lax.scan(lambda left, own: (left * (1 - own),) * 2, start, stops)[1]])
    first = -jnp.diff(kept, axis=0)
    each = zip(flows, right._dates_of(flows), strict=True)
    paid = [flow._replace(amounts=flow.amounts * kept[dates + 1]) for flow, dates in each]
    rewards = first * payments.rewards * safe_divide(payments.units, paths.deflators[right.nodes])
    return [*paid, CashFlows(rewards, right.nodes)], kept


def _owed(watch: Watch, right: RightPricer, paths: Paths, flows: list[CashFlows], kept: Array, passed: Array) -> Array:
    """On each date, the present value of the flows that were fixed before a stop, and are not yet paid."""
    total, dates = jnp.zeros(()), jnp.arange(len(passed), dtype=np.int32)[:, None]
    for flow, unpaid, fixed in zip(flows, watch._dates_of(flows), right._dates_of(flows), strict=True):
        values = jnp.broadcast_to(paths.discounted(flow), (len(fixed), kept.shape[1]))
        waiting = ((dates <= unpaid[None]) & (fixed[None].astype(passed.dtype) < passed[:, None])).astype(kept.dtype)
        total += contract("dn,np->dp", waiting, values * kept[fixed + 1])
        total -= kept[passed] * contract("dn,np->dp", waiting, values)
    return total


@declared_smooth
def _stops(policy: PolicyPricer, now: ExerciseState, payments: Payments, blurred: Array | bool) -> Array:
    """The share of each path that the finest schedule stops, if it gets there.

    A derivative takes `blurred` decisions. The paths that cross the blur add up to the jump at the boundary, even in
    a function of the netted value, and at a small part of the cost of finding each jump.
    """
    margins = lax.map(
        jax.checkpoint(lambda date: policy.judge(*date)[1][0]), (policy.regressions, now, payments.rewards)
    )
    # Today's decision is the same on all paths.
    widths = jnp.where(blurred & (policy.right.nodes > 0), 2 * _BLUR * policy.regressions.band, 0)[:, None]
    return jnp.where(policy.right.allowed[0][:, None] & policy.right.is_open(payments), _step(margins, widths), 0)


@declared_smooth
def _step(margins: Array, widths: Array) -> Array:
    """It rises from 0 to 1 over this width, which may be 0."""
    ramp = jnp.clip(0.5 + safe_divide(margins, widths), 0, 1)
    return jnp.where(widths > 0, ramp, (margins > 0).astype(ramp.dtype))
