"""The cash flows of a barrier that is watched at nodes of the grid."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import JUMP, KINK
from jaxqmc._core.numerics import normal_cdf, previous, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.pytree import forwarded, static
from jaxqmc._core.running import remaining_sum, running_maximum
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.exponentials import Exponentials, bounded
from jaxqmc._integration.lines.interval import FAR, WHOLE_LINE, Interval
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.basket import Basket, ExtremeSpot
from jaxqmc._products.cash import CashPricer
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import (
    Extremum,
    LinePricer,
    PathPricer,
    Regressor,
    Weight,
    is_exact,
    line_mean,
    line_smoothness,
    on_line,
)
from jaxqmc._products.quantities import FinalValue
from jaxqmc._products.rarity import extreme_is_far, needs_far_level

# How much the barrier's dates count in the direction of the line, beside the underlying.
_BARRIER_SHARE = 0.1


class BarrierPricer(LinePricer):
    """The underlying's cash flows after a hit (`knocks_in`), or before one. `rebate` is None for none."""

    underlying: PathPricer
    basket: Basket
    upper: Real | None
    lower: Real | None
    rebate: Real | None
    watched: AnyArray  # (steps + 1,)
    knocks_in: bool = static()

    continuous: ClassVar[bool] = False

    bridge_normals = forwarded("underlying")
    width = forwarded("underlying")

    @property
    def levels(self) -> list[tuple[int, Real]]:
        """Each level with its side: 1 for the upper, and -1 for the lower."""
        return [(side, level) for side, level in ((1, self.upper), (-1, self.lower)) if level is not None]

    @property
    def has_one_level(self) -> bool:
        """Whether it watches one level on one asset."""
        return self.basket.single and len(self.levels) == 1

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        flows = self._survivors(paths, self.underlying.cash_flows(paths))
        return flows + self._rebates(paths)

    def _survivors(self, paths: Paths, flows: list[CashFlows]) -> list[CashFlows]:
        """What is left of the underlying's cash flows."""
        chances = (self._survival_until(paths, flow) for flow in flows)
        return [
            flow._replace(amounts=flow.amounts * (1 - chance if self.knocks_in else chance))
            for flow, chance in zip(flows, chances, strict=True)
        ]

    def _survival_until(self, paths: Paths, flow: CashFlows) -> Array:
        """The chance of no hit up to each payment, given the path."""
        if flow.nodes is None:
            return self.survival(paths)[None]
        return self._alive(paths)[flow.nodes - 1 if flow.within_step else flow.nodes]

    def _rebates(self, paths: Paths) -> list[CashFlows]:
        if self.rebate is None:
            return []
        if self.knocks_in:
            return [CashFlows(self.rebate * self.survival(paths)[None])]
        return self._paid_at_hit(self._alive(paths), paths)

    def _paid_at_hit(self, alive: Array, paths: Paths) -> list[CashFlows]:
        """The rebate, from the chance ``(steps + 1, paths)`` of no hit up to each node."""
        assert self.rebate is not None
        return [CashFlows(self.rebate * (previous(alive, 1) - alive), np.arange(len(alive)))]

    def hit_today(self, spot: Array) -> Array:
        today = self.basket.today(spot)
        return self.watched[0] & jnp.any(jnp.stack([side * (today - level) >= 0 for side, level in self.levels]))

    def _overshoots(self, paths: Paths) -> Array:
        """Numbers ``(steps, paths)`` that are not negative where a level is touched."""
        beyond = [-side * self.basket.gaps(paths, level) for side, level in self.levels]
        return jnp.where(self.watched[1:, None], beyond[0] if len(beyond) == 1 else jnp.maximum(*beyond), -1e30)

    def survival(self, paths: Paths) -> Array:
        """The chance of no hit up to maturity, given the path: ``(paths,)``."""
        return ((self._overshoots(paths).max(axis=0) < 0) & ~self.hit_today(paths.today)).astype(paths.today.dtype)

    def _alive(self, paths: Paths) -> Array:
        """The same up to each node: ``(steps + 1, paths)``."""
        return self._from_today((running_maximum(self._overshoots(paths)) < 0).astype(paths.today.dtype), paths)

    def _from_today(self, alive: Array, paths: Paths) -> Array:
        return jnp.where(self.hit_today(paths.today), 0, jnp.pad(alive, ((1, 0), (0, 0)), constant_values=1))

    @property
    def pays_early(self) -> bool:
        return self.underlying.pays_early or (self.rebate is not None and not self.knocks_in)

    def notional(self, spot: Array) -> Array:
        inner, size = self.underlying.notional(spot), self.basket.size(spot)
        rebate = 0 if self.rebate is None else jnp.abs(self.rebate)
        size = (size if inner is None else jnp.where(inner == 0, size, inner)) + rebate
        return size if self.knocks_in else jnp.where(self.hit_today(spot), 0, size)

    def most_paid(self) -> Real | None:
        option = self.underlying
        if self.knocks_in or not (isinstance(option, OptionPricer) and isinstance(option.quantity, FinalValue)):
            return None
        level = self.upper if option.sign > 0 else self.lower
        if level is None or self.rebate is not None or isinstance(self.basket, ExtremeSpot):
            return None
        return jnp.where(self.watched[-1], abs(option.payoff(jnp.asarray(level - option.strike))), jnp.inf)

    def most_chance(self, simulation: Simulation) -> Real:
        """A knock-out must survive each of its dates, even the worst."""
        pays_after_hit = self.knocks_in or self.rebate is not None or self.pays_early
        if pays_after_hit or self.continuous or not (simulation.lognormal and self.basket.single):
            return 1.0
        variances = jnp.cumsum(simulation.deviations()[:, 0] ** 2)
        medians = jnp.cumsum(simulation.carry[:, 0]) - variances / 2
        room = jnp.stack([side * (safe_log(level / simulation.spot[0]) - medians) for side, level in self.levels])
        chances = normal_cdf(safe_divide(room.min(axis=0), safe_sqrt(variances), jnp.inf))
        return jnp.where(self.watched[1:], chances, 1).min()

    def seldom_pays(self, simulation: Simulation, direction: Array | None = None) -> Array | None:
        reasons = [self.underlying.seldom_pays(simulation)]
        if self.knocks_in and isinstance(self.basket, ExtremeSpot):
            reasons.append(jnp.stack([extreme_is_far(simulation, self.basket, *level) for level in self.levels]).all())
        elif self.knocks_in:
            reasons.append(needs_far_level(simulation, self))
        flags = [reason for reason in reasons if reason is not None]
        return jnp.stack(flags).any() & (self.rebate is None or self.rebate == 0) if flags else None

    def regressors(self, spot: Array, forwards: Array) -> list[Regressor] | None:
        """The hit comes first, as for the paper's Asian barrier option (section 4)."""
        inner = self.underlying.regressors(spot, forwards)
        hits = [Extremum(self.basket, side, level, self.watched[1:]) for side, level in self.levels]
        return None if inner is None or isinstance(self.basket, ExtremeSpot) else [*hits, *inner]

    def influence(self, spot: Array, forwards: Array) -> Array:
        # Every watched date needs a slope, or its jump would not be integrated.
        own = remaining_sum(self.watched[1:, None].astype(spot.dtype) * abs(self.basket.weights * spot)[None])
        influence = _BARRIER_SHARE * safe_divide(own, own.max())
        inner = self.underlying.influence(spot, forwards)
        if inner is not None:
            influence += safe_divide(abs(inner), abs(inner).max())
        return influence * self.signs()[None]

    @property
    def preintegrates(self) -> bool:
        return self.line_smoothness > JUMP and not self.underlying.pays_early

    @property
    def exact(self) -> bool:
        return is_exact(self.underlying)

    @property
    def line_smoothness(self) -> int:
        return min(KINK, line_smoothness(self.underlying))

    @property
    def mirrors(self) -> bool:
        plain = self.basket.single or (isinstance(self.basket, ExtremeSpot) and self.basket.given is None)
        return plain and self.underlying.terminal and not self.continuous

    def distance(self, spot: Array) -> Array:
        return jnp.stack([side * safe_log(level / self.basket.today(spot)) for side, level in self.levels]).min()

    def signs(self) -> AnyArray:
        return self.basket.signs()

    def sums(self, line: Line) -> Exponentials | None:
        inner = on_line(self.underlying)
        return inner.sums(line) if inner else None

    def _unhit(self, line: Line, running: bool = False) -> Interval:
        """The x for which no watched node is hit: up to each step if `running`, else up to maturity."""
        ends = {}
        for side, level in self.levels:
            nearness = jnp.where(self.watched[1:, None], -side * self.basket.crossings(line, level, -side), -FAR)
            nearest = bounded(running_maximum(nearness) if running else nearness.max(axis=0))
            ends[side] = -side * jnp.where(self.hit_today(line.base.today), FAR, nearest)
        return Interval(ends.get(-1), ends.get(1))

    def underlying_mean(
        self, line: Line, unhit: Interval, interval: Interval = WHOLE_LINE, weight: Weight = None
    ) -> Array:
        """The underlying's mean where it is paid, if the barrier is hit outside `unhit` alone."""
        means = [
            line_mean(self.underlying, line, interval & part, weight)
            for part in (unhit.outside() if self.knocks_in else [unhit])
        ]
        return sum(means[1:], means[0])

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        unhit = self._unhit(line)
        value = self.underlying_mean(line, unhit, interval, weight)
        if self.rebate is None:
            return value
        if self.knocks_in:
            return value + CashPricer(self.rebate, self.basket.assets).line_mean(line, interval & unhit, weight)
        alive = self._from_today(jnp.asarray(self._unhit(line, running=True).mass()), line.base)
        return value + line.base.present_value(self._paid_at_hit(alive, line.base))
