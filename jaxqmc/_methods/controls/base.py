"""Control variates: functions of a line that resemble the pricer's mean along it, and whose own mean is known."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.pytree import Node
from jaxqmc._core.types import Real
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme


def mean_line(simulation: GaussianSimulation, slope: Array) -> Line:
    """The one line on which each spot is its mean given x."""
    return bare_line(simulation, jnp.cumsum(simulation.carry, axis=0)[:, :, None] - 0.5 * slope**2, slope)


def bare_line(simulation: GaussianSimulation, returns: Array, slope: Array) -> Line:
    """A line of paths that have nothing but these returns."""
    return Line(Paths(simulation.spot, returns, simulation.discounts[:, None]), slope)


class Control(Node):
    """Base of the controls."""

    mean: Array

    name: ClassVar[str]
    widens: ClassVar[bool] = False  # whether what it leaves is small, and grows in the components' tails
    uniforms: ClassVar[bool] = False  # whether it takes one uniform for each step

    @staticmethod
    def applies(scheme: Scheme, pricer: PathPricer) -> bool:
        """Whether its mean is right for this pricer, and it is likely to help."""
        raise NotImplementedError

    @staticmethod
    def fit(simulation: GaussianSimulation, pricer: PathPricer) -> Array | None:
        """What it learns before pricing, if anything."""
        return None

    @classmethod
    def of(cls, simulation: GaussianSimulation, pricer: PathPricer, slope: Array, fitted: Array | None = None) -> Self:
        """The control with its mean. Only a lognormal model has a `slope` that holds for all paths."""
        raise NotImplementedError

    @property
    def guess(self) -> Real:
        """About where the pricer's root lies."""
        return 0.0

    def value(self, pricer: PathPricer, line: Line, uniforms: Array) -> Array:
        """The control on a block: ``(paths,)``."""
        raise NotImplementedError
