"""The cash flows of a worst-of autocallable note."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import KINK
from jaxqmc._core.numerics import normal_cdf, per_platform, previous, safe_log, smaller
from jaxqmc._core.pytree import forwarded, static
from jaxqmc._core.running import highest, running_maximum, running_sum
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.exponentials import bounded, linear_root
from jaxqmc._integration.lines.interval import FAR, WHOLE_LINE, Interval
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.pricer import LinePricer, Weight

_FEW_ASSETS = 8
# An asset whose mean is this far above the strike is never the worst below it, and its mean must not overflow.
_LARGEST_LOG = 80.0


class AutocallablePricer(LinePricer):
    """See `Autocallable`.

    Along a line on which all assets rise, the worst performance is below a level for x below one threshold.
    Such events are nested, so the chance of several together is the least of their chances. The same holds for
    the indicators on one path, and so one formula serves both.
    """

    nodes: AnyArray  # (dates,), as are the next three
    autocall: AnyArray
    coupon: AnyArray
    coupon_barrier: AnyArray
    initial: AnyArray  # (assets,)
    knock_in: Real | None
    put_strike: Real
    face: Real
    missed: Real
    watched: AnyArray | None  # (steps,): whether it can knock in at the end of each; None if at none
    memory: bool = static()
    knocked_in: bool = static()
    watched_today: bool = static()

    pays_early = True
    exact = True
    mirrors = True
    line_smoothness = KINK

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        flows = self._coupons_and_capital(lambda levels: _is_positive(self.shortfalls(paths, levels)))
        if self.knock_in is None:
            return flows
        return [*flows, self._loss(paths, _is_positive(self.at_risk(paths)))]

    def shortfalls(
        self, paths: Paths, levels: Real, nodes: AnyArray | None = None, slope: Array | None = None
    ) -> Array:
        """Numbers ``(nodes, paths)`` that are positive where W is below the levels, by default on the note's dates.

        Given the `slope` of a line through the paths, W is below them for the x below these numbers.
        """
        each = self._each_shortfall(paths, levels, self.nodes if nodes is None else nodes, slope).max(axis=1)
        return each if slope is None else bounded(each)

    def _each_shortfall(self, paths: Paths, levels: Real, nodes: AnyArray, slope: Array | None) -> Array:
        """The same for each asset: ``(nodes, assets, paths)``."""
        targets = safe_log(jnp.reshape(levels, (-1, 1)) * (self.initial / paths.today)[None])
        gaps = targets[:, :, None] - paths.returns[nodes - 1]
        return gaps if slope is None else linear_root(gaps, slope[nodes - 1])

    def _chance_below(self, line: Line, levels: Real) -> Array:
        """The chance ``(dates, paths)`` on each line that W is below the levels."""
        each = self._each_shortfall(line.base, levels, self.nodes, line.slope).swapaxes(0, 1)
        # XLA fuses these maxima with the distribution function. Alone, that would run in place, and not vectorise.
        return normal_cdf(functools.reduce(jnp.maximum, each) if len(each) <= _FEW_ASSETS else each.max(axis=0))

    def at_risk(self, paths: Paths, slope: Array | None = None) -> Array:
        """The same, ``(paths,)``, for the event that the note is never called and has knocked in."""
        uncalled = self.shortfalls(paths, self.autocall, slope=slope).min(axis=0)
        if self.knocked_in:
            return uncalled
        depth = jnp.full_like(uncalled, -FAR)
        if self.knock_in is not None and self.watched is not None:
            depth = highest(self.depths(paths, slope)).max(axis=0)
            depth = depth if slope is None else bounded(depth)
        return smaller(uncalled, jnp.where(self.knocks_in_today(paths.today), FAR, depth))

    def depths(self, paths: Paths, slope: Array | None = None) -> Array:
        """Each asset's shortfall from the knock-in level, ``(steps, assets, paths)``: negative where not watched."""
        assert self.knock_in is not None and self.watched is not None
        gaps = safe_log(self.knock_in * self.initial / paths.today)[None, :, None] - paths.returns
        return jnp.where(self.watched[:, None, None], gaps if slope is None else linear_root(gaps, slope), -FAR)

    def knocks_in_today(self, spot: Array) -> Array | bool:
        return self.watched_today and self.knock_in is not None and jnp.any(spot / self.initial < self.knock_in)

    def _coupons_and_capital(self, below: Callable[[AnyArray], Array]) -> list[CashFlows]:
        """All but the put, from the chance ``(dates, paths)`` that W is below each date's level."""
        unpaid = below(smaller(self.coupon_barrier, self.autocall))
        before, alive, missed = _still_alive(below(self.autocall), unpaid)
        if self.memory:
            # owed[k, j] is the chance that the coupon of date j is still owed after date k, for k >= j.
            due = np.tri(len(self.nodes), dtype=bool)[:, :, None]
            owed = -running_maximum(-jnp.minimum(before[None], jnp.where(due, unpaid[:, None], 1)))
            paid = jnp.concatenate([before[None], owed[:-1]]) - owed
            coupons = jnp.sum(jnp.asarray(self.coupon).at[0].mul(1 + self.missed)[None, :, None] * paid, axis=1)
        else:
            coupons = (before - missed) * self.coupon[:, None]
        return [CashFlows(self.face * (coupons + before - alive), self.nodes), CashFlows(self.face * alive[-1:])]

    def _loss(self, paths: Paths, chance: Array) -> CashFlows:
        """The loss on the put, given the chance that it is knocked in."""
        worst = jnp.min((paths.today / self.initial)[:, None] * paths.growth(slice(-1, None))[0], axis=0)
        return CashFlows((-self.face * chance * jnp.maximum(1 - worst / self.put_strike, 0))[None])

    @property
    def width(self) -> int:
        return max(len(self.nodes) ** 2 if self.memory else 0, len(self.initial) ** 2)

    @property
    def main_nodes(self) -> AnyArray:
        return self.nodes

    def notional(self, spot: Array) -> Array:
        return 4 * jnp.abs(self.face)

    def distance(self, spot: Array) -> Array:
        return safe_log(self.autocall.min() * (self.initial / spot).max())

    def influence(self, spot: Array, forwards: Array) -> Array:
        later = self.nodes[None] > jnp.arange(len(forwards), dtype=self.nodes.dtype)[:, None]
        return jnp.broadcast_to(jnp.sqrt(later.astype(spot.dtype).mean(axis=1))[:, None], forwards.shape)

    def regressors(self, spot: Array, forwards: Array) -> None:
        return None

    def signs(self) -> AnyArray:
        return np.ones(len(self.initial))

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        base, slope = line.base, line.slope
        flows = self._coupons_and_capital(functools.partial(self._chance_below, line))
        if self.knock_in is not None:
            in_the_money = self.shortfalls(base, self.put_strike, self.nodes[-1:], slope)[0]
            flows.append(self._mean_loss(line, bounded(smaller(self.at_risk(base, slope), in_the_money))))
        return base.present_value(flows)

    def _mean_loss(self, line: Line, end: Array) -> CashFlows:
        """The loss on the put, integrated over the x below `end`. Each asset is the worst on one interval."""
        logs = safe_log(line.base.today / (self.initial * self.put_strike))[:, None] + line.base.returns[-1]
        slopes = line.slope[-1]
        # W is continuous where the worst asset changes, so moving those points adds nothing to a first derivative.
        lows, highs = _where_lowest(*jax.lax.stop_gradient((logs, slopes)))
        highs = smaller(highs, end[None])
        chances = normal_cdf(jnp.stack([highs, smaller(lows, highs)]) - slopes[None])
        means = jnp.exp(smaller(logs + 0.5 * slopes**2, _LARGEST_LOG))
        # A plain sum would take the chances into its own kernel, where they do not vectorise.
        worst = running_sum(means * (chances[0] - chances[1]))[-1]
        return CashFlows((self.face * (worst - normal_cdf(end)))[None])


class OutcomePricer(LinePricer):
    """See `Outcome`. Its payments grow at the rate of interest, so that their value is a probability."""

    note: AutocallablePricer
    chosen: AnyArray
    rare: bool = static()

    pays_early = True
    influence = forwarded("note")
    exact = True
    line_smoothness = KINK
    signs = forwarded("note")

    def _flows(self, paths: Paths, chance: Callable[[Array], Array], slope: Array | None) -> list[CashFlows]:
        note = self.note
        alive = -running_maximum(-chance(note.shortfalls(paths, note.autocall, slope=slope)))
        ends = jnp.concatenate([previous(alive, 1) - alive, chance(note.at_risk(paths, slope))[None]])
        nodes = jnp.append(note.nodes, note.nodes[-1])
        return [CashFlows(self.chosen[:, None] * ends / paths.discounts[nodes], nodes)]

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return self._flows(paths, _is_positive, None)

    def notional(self, spot: Array) -> Array:
        return jnp.full((), 4, spot.dtype)

    def seldom_pays(self, simulation: Simulation, direction: Array | None = None) -> Array | None:
        return jnp.ones((), bool) if self.rare else None

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        return line.base.present_value(self._flows(line.base, normal_cdf, line.slope))


def _still_alive(uncalled: Array, unpaid: Array) -> tuple[Array, Array, Array]:
    """The chances that the note lives up to each date; past it; and up to it, but misses its coupon."""

    def at_once(uncalled: Array, unpaid: Array) -> tuple[Array, Array, Array]:
        alive = jax.lax.cummin(uncalled, axis=0)
        return previous(alive, 1), alive, jnp.minimum(previous(alive, 1), unpaid)

    def step(before: Array, date: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        alive, missed = (jnp.minimum(before, chance) for chance in date)
        return alive, (before, alive, missed)

    # The loop also keeps XLA from fusing the chances into the sum over dates, where they would not vectorise.
    return per_platform(
        uncalled, unpaid, cpu=lambda *dates: jax.lax.scan(step, jnp.ones_like(uncalled[0]), dates)[1], gpu=at_once
    )


def _where_lowest(heights: Array, slopes: Array) -> tuple[Array, Array]:
    """The ends of the interval on which each of the lines ``(assets, paths)`` is the lowest."""
    # Among assets that move as one, rounding must not decide, or two might both be the lowest. So the first wins.
    handicaps = np.finfo(heights.dtype).eps ** (2 / 3) * np.arange(len(heights))
    heights += handicaps.astype(heights.dtype)[:, None]
    gaps, steeper = heights[None] - heights[:, None], slopes[:, None] - slopes[None]
    # A line is below a flatter one until they cross, and below a steeper one from then on.
    crossings = jnp.where(steeper == 0, jnp.where(gaps > 0, FAR, -FAR), gaps / jnp.where(steeper == 0, 1, steeper))
    others = ~np.eye(len(heights), dtype=bool)[:, :, None]
    lows, highs = jnp.where(others & (steeper < 0), crossings, -FAR), jnp.where(others & (steeper >= 0), crossings, FAR)
    return bounded(lows.max(axis=1)), bounded(highs.min(axis=1))


def _is_positive(x: Array) -> Array:
    return (x > 0).astype(x.dtype)
