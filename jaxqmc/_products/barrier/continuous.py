"""The cash flows of a barrier that is watched at all times, through the Brownian bridge between the nodes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import JUMP, KINK
from jaxqmc._core.numerics import larger, normal_cdf, previous, safe_divide, safe_log, safe_sqrt, smaller
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval
from jaxqmc._paths import bridge
from jaxqmc._paths.block import CashFlows, Corridor, Paths
from jaxqmc._paths.line import Line
from jaxqmc._products.barrier.discrete import BarrierPricer
from jaxqmc._products.cash import CashPricer
from jaxqmc._products.pricer import Weight, line_mean

# No spot gets this far in logs, so a level beyond it (a lower one of 0, say) may as well be there.
_OUT_OF_REACH = 50.0
_LEAST_CHANCE = 1e-12


class ContinuousBarrierPricer(BarrierPricer):
    """Each path counts with its chance of no hit, which is continuous in the path.

    If it is `nested` around another continuous barrier, the two chances are not independent. The inner one is then
    conditional on this one's survival, which it learns of through `Paths.corridor`.
    """

    nested: bool = static()
    abrupt: bool = static()  # whether a payment may fall on a node at which the chance of survival jumps
    extras: Array | None  # (steps, levels): what a hit during each step pays besides the rebate
    # Whether each step's hit is drawn, from its bridge normal. The last two normals are then for the time of the hit.
    sampled: bool = static(default=False)

    continuous = True
    exact = False

    @property
    def _watched_steps(self) -> AnyArray:
        """Whether each step lies in the window: ``(steps, 1)``."""
        return (self.watched[:-1] & self.watched[1:])[:, None]

    def _bound(self, paths: Paths, side: int, level: Real) -> Array:
        """One side of this barrier's own corridor."""
        log = larger(safe_log(level / paths.today[0]), side - _OUT_OF_REACH)
        return jnp.where(self._watched_steps, log, side * _OUT_OF_REACH)

    def _stays_inside(self, corridor: Corridor, paths: Paths) -> Array:
        """The chance of staying in a corridor during each step: ``(steps, paths)``."""
        assert paths.variances is not None
        return bridge.stays_inside(corridor, previous(paths.returns[:, 0]), paths.returns[:, 0], paths.variances[:, 0])

    def _corridor(self, paths: Paths) -> Corridor:
        """Where the path must stay in each step, for this barrier and for those around it."""
        outer = paths.corridor or Corridor(None, None)
        bounds = {-1: outer.lower, 1: outer.upper}
        for side, level in self.levels:
            own, other = self._bound(paths, side, level), bounds[side]
            bounds[side] = own if other is None else (smaller if side > 0 else larger)(own, other)
        return Corridor(bounds[-1], bounds[1])

    def _stays(self, paths: Paths) -> Array:
        """The chance of no hit during each step, given none of the barriers around: ``(steps, paths)``."""

        def inside(corridor: Corridor) -> Array:
            chance = self._stays_inside(corridor, paths)
            if not self.sampled:
                return chance
            assert paths.bridge_normals is not None
            normals = paths.bridge_normals[: len(chance)] * (-1 if corridor.upper is None else 1)
            return (chance >= jnp.maximum(normal_cdf(normals), _LEAST_CHANCE)).astype(chance.dtype)

        stays = inside(self._corridor(paths))
        if paths.corridor is not None:
            given = inside(paths.corridor)
            stays = safe_divide(stays, jnp.where(given > np.finfo(given.dtype).eps, given, 0))
        # Outside the window the chance is 1, even for a spot that has reached 0.
        return jnp.where(self._watched_steps, stays, 1)

    def survival(self, paths: Paths) -> Array:
        return jnp.prod(self._stays(paths), axis=0)

    def _alive(self, paths: Paths) -> Array:
        # A spot beyond the level when the window opens is a hit at that node, and not in the step after it.
        knocked = (~self.watched[:-1] & self.watched[1:])[:, None] & (self._overshoots(paths) >= 0)
        return self._from_today(jnp.cumprod(jnp.where(knocked, 0, self._stays(paths)), axis=0), paths)

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        if not self.nested:
            return super().cash_flows(paths)
        # A knock-in is the underlying less the knock-out.
        kept = self.underlying.cash_flows(paths._replace(corridor=self._corridor(paths)))
        kept = self._replace(knocks_in=False)._survivors(paths, kept)
        if self.knocks_in:
            kept = [*self.underlying.cash_flows(paths), *(flow._replace(amounts=-flow.amounts) for flow in kept)]
        return kept + self._rebates(paths)

    def _paid_at_hit(self, alive: Array, paths: Paths) -> list[CashFlows]:
        """Paying at the hit is paying at the end of its step, plus the interest in between."""
        assert self.rebate is not None
        hits, nodes, during = previous(alive, 1) - alive, np.arange(len(alive)), self._watched_steps
        gain = self._interest_before_node(alive, paths)
        amounts = self.rebate if self.extras is None else self.rebate + self.extras[:, :1]
        if self.extras is not None and len(self.levels) > 1:
            # Steps are short, so the nearer level is the one that is hit.
            upper, lower = (self.basket.gaps(paths, level) for _, level in self.levels)
            amounts = jnp.where(upper + lower < 0, amounts, self.rebate + self.extras[:, 1:])
        return [
            CashFlows(amounts * jnp.where(during, hits[1:] + gain, 0), nodes[1:], within_step=True),
            CashFlows(self.rebate * jnp.where(jnp.pad(during, ((1, 0), (0, 0))), 0, hits), nodes),
        ]

    def _interest_before_node(self, alive: Array, paths: Paths) -> Array:
        """What 1, paid at a hit during each step, earns up to the step's end: ``(steps, paths)``.

        That is the integral, over the step, of the chance of a hit so far. One random time, and the bridge's value
        then, estimate it without bias.
        """
        assert paths.variances is not None and paths.bridge_normals is not None
        ends, variance = paths.returns[:, 0], paths.variances[:, 0]
        normals = paths.bridge_normals[-2:] if self.sampled else paths.bridge_normals
        starts, share, rest = previous(ends), normal_cdf(normals[:1]), normal_cdf(-normals[:1])
        middles = rest * starts + share * ends + safe_sqrt(share * rest * variance) * normals[1:2]
        early = 1 - bridge.stays_inside(self._corridor(paths), starts, middles, share * variance)
        interest = jnp.log(paths.discounts[:-1] / paths.discounts[1:])
        return alive[:-1] * early * interest * jnp.exp(rest * interest)

    @property
    def smoothness(self) -> int:
        return JUMP if self.abrupt or self.sampled else min(KINK, self.underlying.smoothness)

    @property
    def bridge_normals(self) -> int:
        return max(self.underlying.bridge_normals, 0 if self.knocks_in else 2)  # for the time of the hit

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        unhit, base = self._unhit(line), line.base

        def surviving(paths: Paths) -> Array:
            return self.survival(paths._replace(corridor=base.corridor)) * (1 if weight is None else weight(paths))

        def hit(paths: Paths) -> Array:
            return (1 if weight is None else weight(paths)) - surviving(paths)

        inside = line._replace(base=base._replace(corridor=self._corridor(base))) if self.nested else line
        if not self.knocks_in:
            value = line_mean(self.underlying, inside, interval & unhit, surviving)
        elif self.nested:
            value = line_mean(self.underlying, line, interval, weight)
            value -= line_mean(self.underlying, inside, interval & unhit, surviving)
        else:  # The hit is at a node, or between two.
            value = self.underlying_mean(line, unhit, interval, weight)
            value += line_mean(self.underlying, line, interval & unhit, hit)
        if self.rebate is None:
            return value
        if self.knocks_in:
            return value + CashPricer(self.rebate, self.basket.assets).line_mean(line, interval & unhit, surviving)
        paths, mass = line.draw()
        return value + jnp.where(
            self.hit_today(base.today), self.rebate, mass * paths.present_value(self._rebates(paths))
        )
