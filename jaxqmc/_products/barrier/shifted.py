"""A control for a barrier with many dates, under a lognormal model with constant parameters."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import previous, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.types import PyTree
from jaxqmc._integration.lines.exponentials import bounded
from jaxqmc._integration.lines.interval import FAR, Interval, beyond
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.barrier.discrete import BarrierPricer
from jaxqmc._products.control import Control
from jaxqmc._products.pricer import PathPricer, line_mean

# -zeta(1/2) / sqrt(2 pi), from Broadie, Glasserman and Kou (1997)
_BARRIER_SHIFT = 0.5826
# With fewer dates, the noise of the bridge costs the barrier's control more than it gains.
_FEWEST_DATES = 128
# The reflection formula multiplies a tiny chance by the exponential of at most this.
_LARGEST_EXPONENT = 15.0


class ShiftedBarrier(Control):
    """The same barrier, moved outwards and watched continuously by drawing each step's maximum.

    The mean of this is the reflection formula.
    """

    mean: Array
    distance: Array  # from today's log-spot to the shifted level
    usable: Array

    name: ClassVar[str] = "continuous-barrier control"
    uniforms: ClassVar[bool] = True

    @staticmethod
    def applies(pricer: PathPricer, times: np.ndarray) -> bool:
        if not (isinstance(pricer, BarrierPricer) and pricer.has_one_level) or pricer.continuous:
            return False
        lengths = np.diff(times)
        lengths, watched = lengths[lengths > 0], pricer.watched[1:][lengths > 0]
        dense = len(lengths) >= _FEWEST_DATES and watched.all() and lengths.max() < 4 * lengths.mean()
        return bool(dense and pricer.underlying.terminal and pricer.exact)

    @classmethod
    def of(
        cls, simulation: Simulation, pricer: BarrierPricer, fitted: PyTree = None, slope: Array | None = None
    ) -> Self:
        ((side, level),) = pricer.levels
        variance = jnp.sum(simulation.deviations() ** 2)
        drift, deviation = simulation.carry.sum() - 0.5 * variance, safe_sqrt(variance)
        dates = jnp.sum(pricer.watched[1:], dtype=variance.dtype)
        distance = side * safe_log(level / simulation.spot[0]) + _BARRIER_SHIFT * deviation / jnp.sqrt(dates)
        exponent = safe_divide(2 * side * drift * distance, variance)
        usable = (distance > 0) & (distance < 12 * deviation) & (exponent < _LARGEST_EXPONENT)
        usable &= ~pricer.hit_today(simulation.spot)
        distance, exponent, deviation = (jnp.where(usable, x, 1) for x in (distance, exponent, deviation))

        def final(centre: Array) -> tuple[Line, Interval]:
            """A normal final log-return, and the x for which it is short of the level."""
            end = ((side * distance - centre) / deviation)[None]
            return Line.bare(simulation, centre[None, None, None], deviation[None, None, None]), beyond(-side, end)

        # Paths that end short of the level after touching it mirror those that start at twice the distance.
        mirrored = jnp.exp(exponent) * line_mean(pricer.underlying, *final(drift + 2 * side * distance))
        mean = pricer.underlying_mean(*final(drift)) + (mirrored if pricer.knocks_in else -mirrored)
        return cls(jnp.where(usable, mean, 0), distance, usable)

    def line_mean(self, pricer: BarrierPricer, line: Line, uniforms: Array) -> Array:
        assert line.base.variances is not None
        ((side, _),) = pricer.levels
        # With y = side * x, the distances to the level at a step's two ends are a - c y and b - d y. The
        # bridge touches it once their product falls to `reach`: at the smaller root of a quadratic.
        b, d = self.distance - side * line.base.returns[:, 0], line.slope[:, 0]
        a, c = self.distance - side * previous(line.base.returns[:, 0]), previous(d)
        # Single precision is ample for the draw, and its logarithm is much faster.
        reach = -0.5 * line.base.variances[:, 0] * jnp.log(uniforms.astype(np.float32)).astype(b.dtype)
        middle = a * d + b * c
        root = safe_sqrt((a * d - b * c) ** 2 + 4 * c * d * reach)
        rising = middle > 0
        touches = safe_divide(
            jnp.where(rising, 2 * (a * b - reach), middle - root),
            jnp.where(rising, middle + root, 2 * c * d),
            FAR,
        )
        value = pricer.underlying_mean(line, beyond(-side, side * bounded(touches.min(axis=0))))
        return pricer.line_mean(line) - jnp.where(self.usable, value, 0)
