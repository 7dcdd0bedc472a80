"""Consecutive periods of interest, each with a simple rate that is set at its beginning and paid at its end."""

from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, as_optional, as_past_time, as_real, as_times, positive, show
from jaxqmc._core.derivatives import KINK, SMOOTH
from jaxqmc._core.numerics import larger
from jaxqmc._core.pytree import Node, derived, static
from jaxqmc._core.types import AnyArray, Real, RealLike, Times
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.bonds import Bonds
from jaxqmc._paths.grid import latest
from jaxqmc._products.base import BuiltIn, Context, require_times
from jaxqmc._products.pricer import PathPricer


class OnPeriods(BuiltIn, built_in=True):
    """A product that pays on each period the simple rate less a fixed one, or its positive part."""

    _reads_spots: ClassVar[bool] = False

    if TYPE_CHECKING:  # Each subclass declares these.

        @property
        def start(self) -> float: ...
        @property
        def notional(self) -> Real: ...
        @property
        def running_rate(self) -> Real | None: ...
        @property
        def accruals(self) -> RealLike | None: ...

    def _accept(self, rate: str) -> None:
        """Convert and check the arguments, of which the fixed rate has this name."""
        times, start = as_times("times", self.times), as_past_time("start", self.start)
        require_times(times)
        self._set(times=times, start=start, notional=as_real("notional", self.notional))
        self._set(running_rate=as_optional("running_rate", self.running_rate))
        self._set(accruals=as_optional("accruals", self.accruals, (1,)), **{rate: as_real(rate, getattr(self, rate))})
        if times[0] <= latest(start):
            raise ValueError(f"times must all be after start, {start}, got {times[0]}")
        if start < 0 and self.running_rate is None:
            raise ValueError(f"running_rate must be given, since the first period began at {start:g}, got None")
        if start > 0 and self.running_rate is not None:
            raise ValueError(f"running_rate must be None until the start, {start:g}, got {show(self.running_rate)}")
        if self.accruals is not None and len(as_array(self.accruals)) != len(times):
            raise ValueError(f"accruals must have one entry for each of {len(times)} times, got {show(self.accruals)}")
        self._check()

    def _rules(self) -> list[Rule]:
        return [] if self.accruals is None else [positive("accruals", self.accruals)]

    @derived
    def fixings(self) -> Times:
        return (self.start, *self.times[:-1])[self.running_rate is not None :]

    @derived
    def payments(self) -> Times | None:
        return self.times

    def _terms(self, fixed_rate: Real, sign: int) -> "Periods":
        dates = np.array([self.start, *self.times])
        accruals = np.diff(dates) if self.accruals is None else as_array(self.accruals)
        return Periods(np.maximum(dates, 0), accruals, fixed_rate, self.running_rate, self.notional, sign)


class Periods(Node):
    """The floating rate is received if `sign` is 1, and paid if it is -1."""

    dates: AnyArray  # (periods + 1,)
    accruals: AnyArray  # (periods,)
    fixed_rate: Real
    running_rate: Real | None  # that of the first period, if it has been set
    face: Real
    sign: int = static()

    def to_come(self, times: AnyArray) -> np.ndarray:
        """Whether each period begins at or after each of the times: ``(times, periods)``."""
        flags = latest(np.asarray(self.dates)[None, :-1]) >= np.asarray(times)[:, None]
        flags[:, 0] &= self.running_rate is None
        return flags

    def holdings(self, chosen: AnyArray) -> Array:
        """How many bonds of each of the `dates` are worth the `chosen` periods, ``(rows, periods)``, per unit."""
        starts = jnp.where(chosen, jnp.ones(()), 0)
        ends = starts * (1 + self.fixed_rate * jnp.asarray(self.accruals))[None]
        return self.sign * (jnp.pad(starts, ((0, 0), (0, 1))) - jnp.pad(ends, ((0, 0), (1, 0))))

    def pricer(self, context: Context, optional: bool) -> "PeriodPricer":
        grid = context.grid
        return PeriodPricer(self, context.bond_prices(), grid.nodes(np.asarray(self.dates)), optional)

    def remainder(self, context: Context) -> "Remainder":
        return Remainder(self, context.bond_prices(), context.grid.times, self.to_come(context.grid.times))


class PeriodPricer(PathPricer):
    """Each period's payment. If it is `optional`, a negative one is not made."""

    periods: Periods
    bonds: Bonds
    nodes: AnyArray  # (periods + 1,)
    optional: bool = static()

    pays_early = True

    def _excess(self, paths: Paths) -> Array:
        """The floating interest less the fixed, ``(periods, paths or 1)``, for a face of 1."""
        periods, factors = self.periods, jax.tree.map(lambda x: x[self.nodes[:-1]], paths.factors)
        floating = 1 / self.bonds(factors, periods.dates[:-1], periods.dates[1:, None])[:, 0] - 1
        if periods.running_rate is not None:
            floating = floating.at[0].set(periods.running_rate * periods.accruals[0])
        return periods.sign * (floating - periods.fixed_rate * periods.accruals[:, None])

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        amounts = larger(self._excess(paths), 0) if self.optional else self._excess(paths)
        # A running period began before any date on which it could be cancelled.
        begun = jnp.asarray(self.nodes[:-1]).at[0].add(0 if self.periods.running_rate is None else -1)
        return [CashFlows(self.periods.face * amounts, self.nodes[1:], begun=begun)]

    @property
    def smoothness(self) -> int:
        return min(KINK if self.optional else SMOOTH, self.bonds.smoothness)

    def notional(self, spot: Array) -> Array:
        return jnp.abs(self.periods.face) * len(self.nodes) ** 0.5

    def inner_function(self, paths: Paths) -> Array:
        return jnp.broadcast_to(self._excess(paths).sum(axis=0), paths.returns.shape[-1:])


class Remainder(Node):
    """At each node of a grid, the swap of the periods that begin then or later."""

    periods: Periods
    bonds: Bonds
    times: AnyArray  # (steps + 1,)
    to_come: AnyArray  # (steps + 1, periods)

    def values(self, paths: Paths, nodes: AnyArray) -> Array:
        """For a face of 1: ``(nodes, paths or 1)``."""
        factors, dates = jax.tree.map(lambda x: x[nodes], paths.factors), self.periods.dates
        prices = self.bonds(factors, jnp.asarray(self.times)[nodes], jnp.broadcast_to(dates, (len(nodes), len(dates))))
        return jnp.sum(self.periods.holdings(jnp.asarray(self.to_come)[nodes])[:, :, None] * prices, axis=1)


class EntryPricer(PathPricer):
    """At maturity, the value of entering the periods that are left, if that pays."""

    remainder: Remainder

    def inner_function(self, paths: Paths) -> Array:
        values = self.remainder.values(paths, np.array([len(self.remainder.times) - 1]))[0]
        return jnp.broadcast_to(values, paths.returns.shape[-1:])

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return [CashFlows(larger(self.remainder.periods.face * self.inner_function(paths), 0)[None])]

    @property
    def smoothness(self) -> int:
        return min(KINK, self.remainder.bonds.smoothness)

    @property
    def width(self) -> int:
        return self.remainder.periods.dates.shape[-1]

    def notional(self, spot: Array) -> Array:
        return jnp.abs(self.remainder.periods.face)
