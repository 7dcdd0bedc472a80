"""What every method gives: a fit, which turns the discounted payoff into the integrand that is sampled."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.conditions import Condition, with_conditions
from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.pytree import Node, derived
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.integrand import Draws, Integrand, Transformed
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.block import Paths
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.control import Control
from jaxqmc._products.custom import reads_factors
from jaxqmc._products.pricer import PathPricer
from jaxqmc.transforms import Transform

# A turn of the loop over time should step about this many spots.
_STEP_NUMBERS = 768


class DiscountedPayoff(Integrand):
    """The paper's f(x). Its normals are the Brownian increments, the conditioning normals and those of the bridge."""

    simulation: Simulation
    pricer: PathPricer
    control: Control = Control()

    def less(self, control: type[Control], fitted: PyTree = None, slope: Array | None = None) -> Self:
        """With a control variate of this kind. The other arguments are those of `Control.of`."""
        return self._replace(control=control.of(self.simulation, self.pricer, fitted, slope))

    @property
    def dimension(self) -> int:
        return self.simulation.dimension + self.pricer.bridge_normals

    @property
    def _width(self) -> int:
        return max(self.dimension, self.pricer.width)

    @property
    def _least_block(self) -> int:
        return (
            1
            if isinstance(self.simulation, GaussianSimulation)
            else min(_STEP_NUMBERS // len(self.simulation.spot), _STEP_NUMBERS // 2)
        )

    @property
    def _smoothness(self) -> int:
        return min(self.simulation.smoothness, self.pricer.smoothness)

    def value(self, paths: Paths, normals: Array | None = None) -> Array:
        return self.control.value(self.simulation, self.pricer, paths, normals)

    def _values(self, draws: Draws) -> Array:
        normals = self._normals(draws)
        return self.value(self.simulation.simulate(normals), normals)

    def _conditions(self, normals: Array) -> tuple[Array, list[Condition]]:
        if self.simulation.smoothness == JUMP:
            return with_conditions(lambda normals: self.value(self.simulation.simulate(normals)), normals)
        return with_conditions(self.value, self.simulation.simulate(normals))

    @property
    def _is_linear(self) -> bool:
        """Whether the Brownian increments alone can cross every boundary, and move the log-spots linearly."""
        return isinstance(self.simulation, GaussianSimulation) and not reads_factors(self.pricer)

    @property
    def _line_dimension(self) -> int:
        return self.simulation.size if self._is_linear else self.dimension

    @property
    def _line_steps(self) -> int:
        return 0 if self._is_linear else self.dimension

    def _line(self, base: Array, direction: Array) -> Callable[[Array], tuple[Array, list[Condition]]]:
        simulation, cuts = self.simulation, [self.simulation.size, self.simulation.dimension]
        if simulation.smoothness == JUMP:
            return super()._line(base, direction)
        increments, conditioning, bridge = jnp.split(base, cuts)
        if not (isinstance(simulation, GaussianSimulation) and self._is_linear):
            slopes = jnp.split(direction, cuts)
            along = simulation.along(conditioning, slopes[1])
            return lambda x: with_conditions(
                self.value,
                along(increments + slopes[0] * x[None], x)._replace(bridge_normals=bridge + slopes[2] * x[None]),
            )
        moments = simulation.increments.moments(conditioning)
        paths = simulation.paths_given(moments, increments)._replace(bridge_normals=bridge)
        slope = running_sum(simulation.shocks(moments, direction[: simulation.size]))
        return lambda x: with_conditions(self.value, paths._replace(returns=paths.returns + slope * x[None, None]))


class Fit(Node):
    """What a method has learned before pricing. The price does not depend on it, so it is never differentiated."""

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        raise NotImplementedError

    def describe(self, name: str, pricer: PathPricer) -> str:
        """What runs, for `Estimate.method`."""
        return name

    @derived
    def rare(self) -> Array | None:
        """Whether so few paths may pay that importance sampling is worth fitting. None if it never is."""
        return None

    @derived
    def has_direction(self) -> Array | None:
        """Whether preintegration found a direction, without which jumps stay in the integrand. None if it must."""
        return None


# A method is a fit already, or a pytree that is called with the payoff and a key to make one.
Method = Fit | Callable[[DiscountedPayoff, AnyArray], Fit]


class Transformation(Fit):
    """The orthogonal U of the Brownian increments, or of all normals. None is the forward construction."""

    transform: Transform | None

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        if self.transform is None:
            return payoff
        if self.transform.dimension not in (sizes := sorted({payoff.simulation.size, payoff.dimension})):
            listed = " or ".join(map(str, sizes))
            raise ValueError(f"method must be a transform of dimension {listed}, got {self.transform.dimension}")
        return Transformed(payoff, self.transform)
