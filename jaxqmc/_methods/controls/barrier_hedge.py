"""A control for a knock-out under time steps: a holding of the asset, which is sold when the barrier is hit.

Most of a knock-out's noise comes from paths that all but touch the barrier, since their fate hangs on every normal.
So does most of its bias. Take M, the spot over its forward, and b, the level over the forward. Then ``M - b`` is 0 at
a hit, and M is a martingale, so

    alive(T) (M(T) - b(T)) - (1 - b(0)) + integral of alive(t) db(t)

has mean 0. Its first term pays much as a down-and-out call does, or an up-and-out put, on those paths. The time steps
leave the mean a bias, which vanishes with them and is measured with the rest.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import KINK, constant
from jaxqmc._core.numerics import float_type, safe_divide
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws
from jaxqmc._integration.lines.interval import FAR, WHOLE_LINE, Interval
from jaxqmc._methods.base import DiscountedPayoff
from jaxqmc._models.simulation import rates
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._points.pilot import Purpose
from jaxqmc._products.barrier.continuous import ContinuousBarrierPricer
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import PathPricer, Weight
from jaxqmc._simulation.scheme import Scheme

_PILOT_PATHS = 2048
# A path all but touches the barrier if it comes within this many standard deviations of the final log-spot.
_NEAR = 0.15
# The hedge is kept if so many pilot paths come near, and it explains this share of their payoffs' squares.
_ENOUGH_PATHS, _USEFUL = 20, 0.5


class HedgedBarrier(ContinuousBarrierPricer):
    """A knock-out with one level, less `holding` times the control. That is 0 where it would not help."""

    holding: Array
    forwards: Array  # (steps + 1,), over today's spot

    def under(self, scheme: Scheme) -> "HedgedBarrier":
        """With the forwards of this model, as its derivatives need them."""
        return self._replace(forwards=_forwards(scheme))

    def _relative_levels(self, paths: Paths) -> Array:
        return jnp.divide(self.levels[0][1], paths.today[0] * self.forwards)

    def _final_gap(self, paths: Paths) -> Array:
        return paths.growth(slice(-1, None))[0, 0] / self.forwards[-1] - self._relative_levels(paths)[-1]

    def _at_maturity(self, paths: Paths) -> Array:
        return self.survival(paths) * (self.underlying.value(paths) - self.holding * self._final_gap(paths))

    def _on_the_way(self, paths: Paths, mass: Array | float) -> Array:
        """The rebate and the rest of the control, for paths of this weight. The integral is by trapezoids."""
        alive, levels = self._alive(paths), self._relative_levels(paths)
        integral = jnp.sum((alive[:-1] + alive[1:]) / 2 * jnp.diff(levels)[:, None], axis=0)
        rebate = 0 if self.rebate is None else paths.present_value(self._rebates(paths))
        paid = self.holding * (1 - levels[0]) + mass * (rebate - self.holding * integral)
        return jnp.where(self.hit_today(paths.today), 0 if self.rebate is None else self.rebate, paid)

    def value(self, paths: Paths) -> Array:
        return self._at_maturity(paths) + self._on_the_way(paths, 1.0)

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        assert isinstance(self.underlying, OptionPricer) and interval is WHOLE_LINE and weight is None
        # The payoff and the hedge must share their draw. Without a hedge, that is only where the option pays.
        low, high = (
            None if end is None else jnp.where(self.holding == 0, end, side * FAR)
            for side, end in zip((-1, 1), self.underlying.support(line), strict=True)
        )
        paths, mass = line.draw(self._unhit(line) & Interval(low, high))
        return mass * self._at_maturity(paths) + self._on_the_way(*line.draw())


def hedged(pricer: PathPricer, scheme: Scheme, key: AnyArray) -> PathPricer:
    """The pricer with the control, if it is a knock-out call or put that is always watched. Else it is unchanged."""
    if type(pricer) is not ContinuousBarrierPricer or pricer.knocks_in or len(pricer.levels) > 1:
        return pricer
    option, model = pricer.underlying, scheme.model
    plain = isinstance(option, OptionPricer) and option.preintegrates and option.smoothness == KINK
    if not (plain and model._is_martingale and np.all(pricer.watched)):
        return pricer
    holding, forwards = _fit(*constant((pricer, scheme)), key)
    return HedgedBarrier(**vars(pricer), holding=holding, forwards=forwards)


def _forwards(scheme: Scheme) -> Array:
    carry = rates(scheme.model, jnp.asarray(scheme.times, float_type()))[1]
    return jnp.exp(jnp.pad(jnp.cumsum(carry[:, 0]), (1, 0)))


@set_up_jit
def _fit(pricer: ContinuousBarrierPricer, scheme: Scheme, key: AnyArray) -> tuple[Array, Array]:
    """The holding, by regression on the paths that come near the barrier; and the forwards."""
    payoff, ((side, level),) = DiscountedPayoff(scheme.simulation(), pricer), pricer.levels
    paths = payoff.paths(Draws.of(Purpose.BARRIER_HEDGE.normals(key, payoff.dimension, _PILOT_PATHS)))
    deviation = jnp.sqrt(jnp.sum(payoff.simulation.deviations() ** 2))
    farther = pricer._replace(**{"upper" if side > 0 else "lower": level * jnp.exp(side * _NEAR * deviation)})
    near, forwards = farther.survival(paths) - pricer.survival(paths), _forwards(scheme)
    gap = HedgedBarrier(**vars(pricer), holding=jnp.zeros(()), forwards=forwards)._final_gap(paths)
    value = pricer.underlying.value(paths)
    cross, squares, total = (jnp.sum(near * part) for part in (gap * value, gap**2, value**2))
    holding = safe_divide(cross, squares)
    return jnp.where((near.sum() >= _ENOUGH_PATHS) & (holding * cross > _USEFUL * total), holding, 0), forwards
