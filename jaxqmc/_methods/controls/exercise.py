"""Controls for a call or a put: the same contract, exercised on an interval of the line that all paths share."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import finite, float_type, safe_divide, safe_sqrt
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._points.pilot import PILOT_KEY, Purpose
from jaxqmc._products.control import Control
from jaxqmc._products.pricer import LinePricer, PathPricer, on_line

# The forward's holding is fitted to this many pairs of paths, whose normals have this correlation.
_PAIRS, _CORRELATION = 512, 0.7
# On whole paths it is held if exercise is this likely.
_LIKELY = 0.85
# If the opposite option is this rare, the paths may miss it. Some of the forward's noise then stays as an error bar.
_RARE, _NEARLY_ALL = 0.01, 0.95


class _FixedExercise(Control):
    """What it pays is linear in the spots, so its mean is its value on the line of their means."""

    mean: Array
    holding: Real
    interval: Interval

    @property
    def guess(self) -> Real:
        return next((end for end in self.interval if end is not None), 0.0)

    def line_mean(self, pricer: LinePricer, line: Line, uniforms: Array) -> Array:
        return pricer.line_mean(line) - self.holding * pricer.exercised(line, self.interval)


class Curran(_FixedExercise):
    """Exercise where the sum's mean given x passes the strike. The mean of this is Curran's (1994) lower bound."""

    name: ClassVar[str] = "Curran control"
    widens: ClassVar[bool] = True

    @staticmethod
    def applies(pricer: PathPricer, times: np.ndarray) -> bool:
        return (capable := on_line(pricer)) is not None and capable.linear and not capable.terminal

    @classmethod
    def of(cls, simulation: Simulation, pricer: LinePricer, fitted: PyTree = None, slope: Array | None = None) -> Self:
        assert slope is not None
        line = Line.of_means(simulation, slope)
        interval = pricer.support(line)
        return cls(pricer.exercised(line, interval), jnp.ones(()), interval)


class Forward(_FixedExercise):
    """Exercise always, for a European option under a random variance.

    Given the conditioning normals, the option's mean moves with the forward's, above all deep in the money. Bursts of
    variance move both far, and no choice of coordinates smooths that.
    """

    name: ClassVar[str] = "forward control"

    @staticmethod
    def applies(pricer: PathPricer, times: np.ndarray) -> bool:
        return (capable := on_line(pricer)) is not None and capable.linear and capable.terminal

    @classmethod
    def fit(cls, simulation: Simulation, pricer: LinePricer, direction: Array, key: AnyArray) -> Array:
        """The holding. Even points leave only the noise between nearby paths, so it is the slope between those."""
        assert isinstance(simulation, GaussianSimulation)
        noise = Purpose.FORWARD_CONTROL.normals(PILOT_KEY, simulation.conditioning, 2 * _PAIRS)
        first, other = jnp.split(noise, 2, axis=1)
        normals = jnp.concatenate([first, _CORRELATION * first + (1 - _CORRELATION**2) ** 0.5 * other], axis=1)
        moments = simulation.increments.moments(normals)
        base = simulation.paths_given(moments, jnp.zeros((simulation.size, 2 * _PAIRS), float_type()))
        line = Line(base, safe_sqrt(jnp.cumsum(moments.deviation**2, axis=0)))
        option, forward = (
            jnp.subtract(*jnp.split(values, 2))
            for values in (pricer.line_mean(line), pricer.exercised(line, WHOLE_LINE))
        )
        return finite(safe_divide(jnp.sum(option * forward), jnp.sum(forward**2)))

    @classmethod
    def of(cls, simulation: Simulation, pricer: LinePricer, fitted: PyTree = None, slope: Array | None = None) -> Self:
        line = Line.of_means(simulation, jnp.zeros_like(simulation.carry)[:, :, None])
        return cls(fitted * pricer.exercised(line, WHOLE_LINE), fitted, WHOLE_LINE)


class Parity(Forward):
    """The same on whole paths, for a model that only steps. A call with a fat right tail is then priced as a put."""

    @classmethod
    def fit(cls, simulation: Simulation, pricer: LinePricer, direction: Array, key: AnyArray) -> Array:
        """A path's noise grows with its spot, so it counts the chance of exercise weighted by the spot's square."""
        deviation = safe_sqrt(jnp.sum(simulation.deviations() ** 2))
        line = Line.of_means(simulation, jnp.full((*simulation.carry.shape, 1), deviation))
        support = pricer.support(line)
        chance, weighted = (jnp.reshape(jnp.asarray(support.mass(power * line.slope[-1])), ()) for power in (0, 2))
        holding = jnp.where(chance > 1 - _RARE, _NEARLY_ALL, jnp.ones_like(chance))
        return jnp.where((weighted > _LIKELY) & (deviation > 0), holding, 0)

    def value(self, simulation: Simulation, pricer: LinePricer, paths: Paths, normals: Array | None) -> Array:
        forward = pricer.exercised(Line(paths, jnp.zeros_like(paths.returns[..., :1])), WHOLE_LINE)
        return pricer.value(paths) - (self.holding * forward - self.mean)
