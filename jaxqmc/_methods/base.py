"""What every method gives: a fit, which turns a simulation and a pricer into an integrand."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.conditions import Condition, with_conditions
from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.pytree import Node, derived, nodes_in
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws, Integrand, with_transform
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._models.simulation import Simulation
from jaxqmc._paths.block import Paths
from jaxqmc._products.custom import CustomPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc.transforms import Transform

# A turn of the loop over time should step about this many spots.
_STEP_NUMBERS = 768


class DiscountedPayoff(Integrand):
    """The paper's f(U x). Its normals are the Brownian increments, the conditioning normals and those of the bridge."""

    simulation: Simulation
    pricer: PathPricer
    transform: Transform | None = None  # of the Brownian increments

    @property
    def dimension(self) -> int:
        return self.simulation.size + self.simulation.conditioning + self.pricer.bridge_normals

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

    def _groups(self, draws: Draws) -> tuple[Array, Array, Array]:
        size, both = self.simulation.size, self.simulation.size + self.simulation.conditioning
        increments = draws.normal(0, size)
        increments = increments if self.transform is None else self.transform._apply(increments)
        return increments, draws.normal(size, both), draws.normal(both, self.dimension)

    def paths(self, draws: Draws) -> Paths:
        increments, conditioning, bridge = self._groups(draws)
        return self.simulation.paths(increments, conditioning)._replace(bridge_normals=bridge)

    def _values(self, draws: Draws) -> Array:
        return self.pricer.value(self.paths(draws))

    def _normals(self, draws: Draws) -> Array:
        return jnp.concatenate(self._groups(draws))

    def _conditions(self, normals: Array) -> tuple[Array, list[Condition]]:
        forward = self._replace(transform=None)
        if self.simulation.smoothness == JUMP:
            return with_conditions(lambda normals: forward._values(Draws.of(normals)), normals)
        return with_conditions(self.pricer.value, forward.paths(Draws.of(normals)))

    @property
    def _is_linear(self) -> bool:
        """Whether the Brownian increments alone can cross every boundary, and move the log-spots linearly."""
        on_factors = any(pricer.reads_factors for pricer in nodes_in(self.pricer, CustomPricer))
        return isinstance(self.simulation, GaussianSimulation) and not on_factors

    @property
    def _line_dimension(self) -> int:
        return self.simulation.size if self._is_linear else self.dimension

    @property
    def _line_steps(self) -> int:
        return 0 if self._is_linear else self.dimension

    def _line(self, base: Array, direction: Array) -> Callable[[Array], tuple[Array, list[Condition]]]:
        simulation, forward = self.simulation, self._replace(transform=None)
        if simulation.smoothness == JUMP:
            return super()._line(base, direction)
        increments, conditioning, bridge = forward._groups(Draws.of(base))
        if not (isinstance(simulation, GaussianSimulation) and self._is_linear):
            slopes = forward._groups(Draws.of(direction))
            along = simulation.along(conditioning, slopes[1])
            return lambda x: with_conditions(
                self.pricer.value,
                along(increments + slopes[0] * x[None], x)._replace(bridge_normals=bridge + slopes[2] * x[None]),
            )
        moments = simulation.increments.moments(conditioning)
        paths = simulation.paths_given(moments, increments)._replace(bridge_normals=bridge)
        slope = running_sum(simulation.shocks(moments, direction[: simulation.size]))
        return lambda x: with_conditions(
            self.pricer.value, paths._replace(returns=paths.returns + slope * x[None, None])
        )


class Fit(Node):
    """What a method has learned before pricing. The price does not depend on it, so it is never differentiated."""

    def integrand(self, simulation: Simulation, pricer: PathPricer) -> Integrand:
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


# A method is a fit already, or a pytree that is called with the simulation, the pricer and a key to make one.
Method = Fit | Callable[[Simulation, PathPricer, AnyArray], Fit]


class Transformation(Fit):
    """The orthogonal U of the Brownian increments, or of all normals. None is the forward construction."""

    transform: Transform | None

    def integrand(self, simulation: Simulation, pricer: PathPricer) -> Integrand:
        forward = DiscountedPayoff(simulation, pricer)
        if self.transform is None or self.transform.dimension == simulation.size:
            return forward._replace(transform=self.transform)
        if self.transform.dimension != forward.dimension:
            sizes = " or ".join(map(str, sorted({simulation.size, forward.dimension})))
            raise ValueError(f"method must be a transform of dimension {sizes}, got {self.transform.dimension}")
        return with_transform(forward, self.transform)
