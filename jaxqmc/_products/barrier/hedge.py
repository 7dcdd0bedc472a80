"""A control for a knock-out under time steps: a holding of the asset, which is sold when the barrier is hit.

Most of a knock-out's noise comes from paths that all but touch the barrier, since their fate hangs on every normal.
So does most of its bias. Take M, the spot over its forward, and b, the level over the forward. Then ``M - b`` is 0 at
a hit, and M is a martingale, so

    alive(T) (M(T) - b(T)) - (1 - b(0)) + integral of alive(t) db(t)

has mean 0. Its first term pays much as a down-and-out call does, or an up-and-out put, on those paths. The time steps
leave the mean a bias, which vanishes with them and is measured with the rest.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import KINK
from jaxqmc._core.numerics import safe_divide
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.lines.interval import FAR, Interval
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._points.pilot import Purpose
from jaxqmc._products.barrier.continuous import ContinuousBarrierPricer
from jaxqmc._products.control import Control
from jaxqmc._products.pricer import LinePricer, PathPricer, on_line

_PILOT_PATHS = 2048
# A path all but touches the barrier if it comes within this many standard deviations of the final log-spot.
_NEAR = 0.15
# The hedge is kept if so many pilot paths come near, and it explains this share of their payoffs' squares.
_ENOUGH_PATHS, _USEFUL = 20, 0.5


class BarrierHedge(Control):
    """For a knock-out call or put with one level that is always watched. The `holding` is 0 if it would not help."""

    holding: Array
    forwards: Array  # (steps + 1,), over today's spot

    @staticmethod
    def applies(pricer: PathPricer, times: np.ndarray) -> bool:
        if not (isinstance(pricer, ContinuousBarrierPricer) and pricer.has_one_level) or pricer.knocks_in:
            return False
        option = on_line(pricer.underlying)
        return bool(option and option.one_sum and option.smoothness == KINK and np.all(pricer.watched))

    @classmethod
    def fit(cls, simulation: Simulation, pricer: ContinuousBarrierPricer, direction: Array, key: AnyArray) -> Array:
        """The holding, by regression on the paths that come near the barrier."""
        dimension, ((side, level),) = simulation.dimension + pricer.bridge_normals, pricer.levels
        paths = simulation.simulate(Purpose.BARRIER_HEDGE.normals(key, dimension, _PILOT_PATHS))
        deviation = jnp.sqrt(jnp.sum(simulation.deviations() ** 2))
        farther = pricer._replace(**{"upper" if side > 0 else "lower": level * jnp.exp(side * _NEAR * deviation)})
        near = farther.survival(paths) - pricer.survival(paths)
        gap, value = cls.of(simulation, pricer)._final_gap(pricer, paths), pricer.underlying.value(paths)
        cross, squares, total = (jnp.sum(near * part) for part in (gap * value, gap**2, value**2))
        holding = safe_divide(cross, squares)
        return jnp.where((near.sum() >= _ENOUGH_PATHS) & (holding * cross > _USEFUL * total), holding, 0)

    @classmethod
    def of(cls, simulation: Simulation, pricer: PathPricer, fitted: PyTree = None, slope: Array | None = None) -> Self:
        return cls(fitted, jnp.exp(jnp.pad(jnp.cumsum(simulation.carry[:, 0]), (1, 0))))

    def _levels(self, pricer: ContinuousBarrierPricer, paths: Paths) -> Array:
        """The b of each node."""
        return jnp.divide(pricer.levels[0][1], paths.today[0] * self.forwards)

    def _final_gap(self, pricer: ContinuousBarrierPricer, paths: Paths) -> Array:
        return paths.growth(slice(-1, None))[0, 0] / self.forwards[-1] - self._levels(pricer, paths)[-1]

    def _at_maturity(self, pricer: ContinuousBarrierPricer, paths: Paths) -> Array:
        return pricer.survival(paths) * (pricer.underlying.value(paths) - self.holding * self._final_gap(pricer, paths))

    def _on_the_way(self, pricer: ContinuousBarrierPricer, paths: Paths, mass: Array | float) -> Array:
        """The rebate and the rest of the control, for paths of this weight. The integral is by trapezoids."""
        alive, levels = pricer._alive(paths), self._levels(pricer, paths)
        integral = jnp.sum((alive[:-1] + alive[1:]) / 2 * jnp.diff(levels)[:, None], axis=0)
        rebate = 0 if pricer.rebate is None else paths.present_value(pricer._rebates(paths))
        paid = self.holding * (1 - levels[0]) + mass * (rebate - self.holding * integral)
        return jnp.where(pricer.hit_today(paths.today), 0 if pricer.rebate is None else pricer.rebate, paid)

    def value(
        self, simulation: Simulation, pricer: ContinuousBarrierPricer, paths: Paths, normals: Array | None
    ) -> Array:
        return self._at_maturity(pricer, paths) + self._on_the_way(pricer, paths, 1.0)

    def line_mean(self, pricer: ContinuousBarrierPricer, line: Line, uniforms: Array) -> Array:
        assert isinstance(pricer.underlying, LinePricer)
        # The payoff and the hedge must share their draw. Without a hedge, that is only where the option pays.
        low, high = (
            None if end is None else jnp.where(self.holding == 0, end, side * FAR)
            for side, end in zip((-1, 1), pricer.underlying.support(line), strict=True)
        )
        paths, mass = line.draw(pricer._unhit(line) & Interval(low, high))
        return mass * self._at_maturity(pricer, paths) + self._on_the_way(pricer, *line.draw())
