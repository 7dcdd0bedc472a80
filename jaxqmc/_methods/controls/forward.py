"""The forward as a control for a European option, under a model with a random variance or clock.

Given the conditioning normals, the option's mean moves with the forward's, above all deep in the money. Bursts of
variance move both far, and no choice of coordinates smooths that. The forward's own mean is known.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import float_type, safe_divide, safe_sqrt
from jaxqmc._integration.lines.interval import WHOLE_LINE
from jaxqmc._methods.controls.base import Control, mean_line
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.line import Line
from jaxqmc._points.pilot import PILOT_KEY, Purpose
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.quantities import FinalValue
from jaxqmc._simulation.scheme import Scheme, as_gaussian

# The holding is fitted to this many pairs of paths, whose normals have this correlation.
_PAIRS, _CORRELATION = 512, 0.7


class Forward(Control):
    """A `holding` of the contract that is always exercised."""

    holding: Array

    name: ClassVar[str] = "forward control"

    @staticmethod
    def applies(scheme: Scheme, pricer: PathPricer) -> bool:
        if as_gaussian(scheme.model) is None or scheme.model.steps_per_year is None or type(pricer) is not OptionPricer:
            return False
        return isinstance(pricer.quantity, FinalValue) and pricer.cash is None

    @staticmethod
    def fit(simulation: GaussianSimulation, pricer: PathPricer) -> Array:
        """The holding. Even points leave only the noise between nearby paths, so it is the slope between those."""
        assert isinstance(pricer, OptionPricer)
        first, other = jnp.split(
            Purpose.FORWARD_CONTROL.normals(PILOT_KEY, simulation.conditioning, 2 * _PAIRS), 2, axis=1
        )
        normals = jnp.concatenate([first, _CORRELATION * first + (1 - _CORRELATION**2) ** 0.5 * other], axis=1)
        moments = simulation.increments.moments(normals)
        base = simulation.paths_given(moments, jnp.zeros((simulation.size, 2 * _PAIRS), float_type()))
        line = Line(base, safe_sqrt(jnp.cumsum(moments.deviation**2, axis=0)))
        option, forward = (
            jnp.subtract(*jnp.split(values, 2))
            for values in (pricer.line_mean(line), pricer.exercised(line, WHOLE_LINE))
        )
        return jnp.nan_to_num(safe_divide(jnp.sum(option * forward), jnp.sum(forward**2)), posinf=0, neginf=0)

    @classmethod
    def of(cls, simulation: GaussianSimulation, pricer: PathPricer, slope: Array, fitted: Array | None = None) -> Self:
        assert isinstance(pricer, OptionPricer) and fitted is not None
        line = mean_line(simulation, jnp.zeros_like(simulation.carry)[:, :, None])
        return cls(fitted * pricer.exercised(line, WHOLE_LINE), fitted)

    def value(self, pricer: PathPricer, line: Line, uniforms: Array) -> Array:
        assert isinstance(pricer, OptionPricer)
        return self.holding * pricer.exercised(line, WHOLE_LINE)
