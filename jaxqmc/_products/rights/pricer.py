"""An exercise right on a grid: the problem of optimal stopping that a policy has to solve."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import KINK
from jaxqmc._core.numerics import safe_log
from jaxqmc._core.pytree import Node, forwarded, static
from jaxqmc._core.types import AnyArray
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.splice import held
from jaxqmc._products.lookahead import differ, halves, reads_after
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.quantities import Average
from jaxqmc._products.rights.trackers import Tracker, spots_at
from jaxqmc._products.selection import Selection

# Where the spots go after a date, as for `held`: they stay, they double from today's, or they end a little below.
# What a product then pays shows its state: an average so far, coupons that are owed, or a knock-in.
_SCENARIOS = np.array([[1.0, 0.0], [0.0, 0.7], [0.0, -0.15]])
_LEAST_LOG_RETURN = -10.0


class Policy(Node):
    """What a product sees of a fitted exercise policy."""

    basis: Callable[[Array], Array] | None = static()


class Payments(NamedTuple):
    """The arrays are ``(dates, paths)``."""

    flows: Array  # the present value of the flows that become fixed after each date, up to and including the next
    rewards: Array  # the amount that is paid on stopping
    units: Array  # the present value of 1 that is paid then, unless the underlying has ended


class ExerciseState(NamedTuple):
    """All that a policy may look at. The arrays have the dates on their first axis, and the paths on their last."""

    open: Array  # whether stopping is possible, and may be worth it
    level: Array
    spots: Array
    factors: Array
    states: Array


class RightPricer(PathPricer):
    """Its dates are today and those before maturity at which it may be stopped. It has no value without a policy.

    Each row of `allowed` is a schedule of its own. The value is the sum of their values times `mixture`.
    """

    underlying: PathPricer
    tracker: Tracker
    nodes: AnyArray  # (dates,)
    allowed: AnyArray  # (schedules, dates)
    places: AnyArray  # for each of the product's exercise times, its date, or their number for maturity
    last: int = static()  # the node of maturity
    policy: Policy | None  # the user's, if any
    basis: Callable[[Array], Array] | None = static()
    amounts: AnyArray | None = None  # (dates,): the rewards, or None for the underlying's exercise values
    side: int = static(default=1)  # 1 if the holder decides, and -1 if the issuer does
    mixture: AnyArray | None = None  # (schedules,), if there are several
    error_ratio: float = 0.0  # the error that the mixture leaves, over the difference between its schedules
    lags: bool = static(default=False)  # whether a flow may be fixed before it is paid
    fixed: list[Array] | None = None  # then, for each flow, the last date after which it can still change, or -1
    selection: Selection | None = None  # the assets that the `tracker` follows, if not all
    sees_spots: bool = static(default=True)  # whether the policy looks at those, and not only at the model's factors

    pays_early = True
    bridge_normals = forwarded("underlying")
    width = forwarded("underlying")
    inner_function = forwarded("underlying")
    influence = forwarded("underlying")

    @property
    def smoothness(self) -> int:
        return min(KINK, self.underlying.smoothness)

    def notional(self, spot: Array) -> Array | None:
        size = self.underlying.notional(spot)
        return size if size is None or self.amounts is None else size + abs(jnp.asarray(self.amounts)).max()

    def tracked(self, paths: Paths) -> Paths:
        """The paths as the `tracker` takes them."""
        return paths if self.selection is None else self.selection.paths(paths)

    def spots(self, paths: Paths, nodes: AnyArray) -> Array:
        """Those that the policy looks at: ``(nodes, assets, paths)``."""
        return spots_at(self.tracked(paths), nodes)[:, : None if self.sees_spots else 0]

    def _dates_of(self, flows: list[CashFlows]) -> list[Array]:
        """For each flow, the last date at which stopping cancels it, or -1."""
        if self.fixed is not None:
            return self.fixed
        nodes = [jnp.full(1, self.last, np.int32) if flow.nodes is None else jnp.asarray(flow.nodes) for flow in flows]
        nodes = [
            paid if flow.begun is None else jnp.add(flow.begun, 1) for flow, paid in zip(flows, nodes, strict=True)
        ]
        return [
            jnp.sum(self.nodes[None] < paid[:, None].astype(np.int32), axis=1, dtype=np.int32) - 1 for paid in nodes
        ]

    def by_date(self, paths: Paths, flows: list[CashFlows]) -> Array:
        """The present value of the flows that no stop cancels, and then of those that each date is the last to."""
        totals = jnp.zeros((len(self.nodes) + 1, paths.returns.shape[-1]))
        for flow, dates in zip(flows, self._dates_of(flows), strict=True):
            totals = totals.at[dates + 1].add(jnp.broadcast_to(paths.discounted(flow), (len(dates), totals.shape[1])))
        return totals

    def payments(self, paths: Paths, flows: list[CashFlows] | None = None) -> tuple[Array, Payments]:
        """The present value ``(paths,)`` of what is paid in any case, and the rest. `flows` are the underlying's."""
        totals = self.by_date(paths, self.underlying.cash_flows(paths) if flows is None else flows)
        factors = paths.deflators
        alive = self.tracker.alive(paths := self.tracked(paths), self.nodes)
        units = factors[self.nodes] * (1 if alive is None else alive)
        rewards = self.tracker.exercise_values(paths, self.nodes) if self.amounts is None else self.amounts[:, None]
        return totals[0], Payments(*jnp.broadcast_arrays(totals[1:], rewards, units))

    def exercise_state(self, paths: Paths, payments: Payments) -> ExerciseState:
        return self.state(paths)._replace(open=self.is_open(payments))

    def is_open(self, payments: Payments) -> Array:
        possible = payments.units > 0
        if self.amounts is None:
            begun = self.tracker.has_begun(self.nodes)
            possible &= True if begun is None else begun[:, None]
            possible &= (payments.rewards > 0) | jnp.logical_not(self.tracker.never_negative)
        return possible

    def state(self, paths: Paths) -> ExerciseState:
        """As if it could be stopped on every date and path."""
        tracker, nodes, shape = self.tracker, self.nodes, (len(self.nodes), paths.returns.shape[-1])

        def stacked(rows: list[Array]) -> Array:
            rows = [row.reshape(shape[0], -1, row.shape[-1]) for row in rows] or [jnp.zeros((shape[0], 0, 1))]
            return jnp.concatenate([jnp.broadcast_to(row, (*row.shape[:2], shape[1])) for row in rows], axis=1)

        spots, own = self.spots(paths, nodes), self.tracked(paths)
        level, factors = tracker.level(own, nodes), stacked([x[nodes] for x in jax.tree.leaves(paths.factors)])
        if level is None and spots.shape[1] <= 1:
            level = jnp.concatenate([spots[:, :1], factors[:, :1], jnp.zeros((shape[0], 1, shape[1]))], axis=1)[:, 0]
        elif level is None:  # The geometric mean does not depend on the units of the assets.
            level = jnp.exp(jnp.maximum(safe_log(spots), _LEAST_LOG_RETURN).mean(axis=1))
        states = tracker.states(own, nodes) + ([] if tracker.complete else [self._scenarios(paths)])
        return ExerciseState(jnp.ones(shape, bool), jnp.broadcast_to(level, shape), spots, factors, stacked(states))

    def _scenarios(self, paths: Paths) -> Array:
        """The sum of the flows that stopping would cancel, in each scenario: ``(dates, scenarios, paths)``."""

        @jax.checkpoint
        def remainder(case: tuple[Array, Array]) -> Array:
            date, (memory, shift) = case
            flows = self.underlying.cash_flows(held(paths, jnp.asarray(self.nodes)[date], memory, shift))
            total = jnp.zeros(paths.returns.shape[-1])
            for flow, dates in zip(flows, self._dates_of(flows), strict=True):
                total += jnp.sum(jnp.where((dates >= date)[:, None], flow.amounts, 0), axis=0)
            # A scenario can be a path on which the user's payoff is not defined.
            return jnp.where(jnp.isfinite(total), total, 0)

        dates, count = len(self.nodes), len(_SCENARIOS)
        cases = np.repeat(np.arange(dates, dtype=np.int32), count), jnp.asarray(np.tile(_SCENARIOS, (dates, 1)))
        return lax.map(remainder, cases).reshape(dates, count, -1)

    def probed(self, probes: Paths) -> Self:
        """With the dates at which its flows are fixed, which show when the future of some paths is exchanged.

        A flow that reads no fixing at all, such as a bond's principal, is fixed only when it is paid.
        """
        first, second = halves(probes)
        flows, later = self.underlying.cash_flows(first), reads_after(self.underlying, first, second, self.nodes)
        other_past = jax.tree.map(
            lambda x: x._replace(known=2 * x.known) if isinstance(x, Average) else x,
            self.underlying,
            is_leaf=lambda x: isinstance(x, Average),
        )
        reads = differ(flows, other_past.cash_flows(second._replace(today=1.1 * second.today)))
        dates = jnp.arange(len(self.nodes), dtype=np.int32)[:, None]
        fixed = [
            jnp.where(any_fixing | changed.any(axis=0), jnp.minimum(jnp.where(changed, dates, -1).max(0), paid), paid)
            for changed, any_fixing, paid in zip(later, reads, self._dates_of(flows), strict=True)
        ]
        each = zip(flows, fixed, self._dates_of(flows), strict=True)
        return self._replace(fixed=[found if flow.begun is None else stated for flow, found, stated in each])
