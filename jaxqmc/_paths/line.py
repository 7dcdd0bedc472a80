"""Lines of paths: what is left of a Gaussian model when all its normals but one are held still."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import widened
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.exponentials import Exponentials
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval
from jaxqmc._paths.block import Paths, at_nodes
from jaxqmc._paths.simulation import Simulation

# How much wider than a standard normal x is drawn, where it cannot be integrated exactly.
WIDENING = 1.4


class Line(NamedTuple):
    """For each path of a block, the paths with returns ``base.returns + slope * x``, for a standard normal x."""

    base: Paths
    slope: Array  # (steps, assets, paths or 1)
    normal: Array | None = None  # (paths,): a draw of x
    guess: Real = 0.0  # where a search for a root starts
    sums: Exponentials | None = None  # the product's own `sums`, if they are at hand already

    @classmethod
    def bare(cls, simulation: Simulation, returns: Array, slope: Array) -> Self:
        """A line of paths that have nothing but these returns."""
        return cls(Paths(simulation.spot, returns, simulation.discounts[:, None]), slope)

    @classmethod
    def of_means(cls, simulation: Simulation, slope: Array) -> Self:
        """The one line on which each spot is its mean given x."""
        return cls.bare(simulation, jnp.cumsum(simulation.carry, axis=0)[:, :, None] - 0.5 * slope**2, slope)

    def averaged(self) -> Paths:
        """The paths whose spots are the means over x."""
        return self.base._replace(returns=self.base.returns + 0.5 * self.slope**2)

    def until(self, node: int) -> "Line":
        """The lines up to a node."""
        return Line(self.base.until(node), self.slope[:node] if node else jnp.zeros_like(self.slope[:1]), self.normal)

    def through(self, nodes: AnyArray) -> "Line":
        """The lines on a grid of these nodes alone, of which the first is 0."""
        return Line(self.base.through(nodes), at_nodes(self.slope, nodes[1:], 0), self.normal)

    def draw(self, interval: Interval = WHOLE_LINE) -> tuple[Paths, Array]:
        """Paths at an x inside the interval, and the weights with which they estimate an integral over it."""
        assert self.normal is not None
        # A flat line keeps the weight 1, so that a certain value stays exact.
        factor = jnp.where(jnp.any(self.slope[-1] != 0, axis=0), WIDENING, 1).astype(self.slope.dtype)
        normal, log_weight = widened(self.normal, factor)
        x, mass = interval.sample(normal)
        return self.base._replace(returns=self.base.returns + self.slope * x[None, None]), mass * jnp.exp(log_weight)
