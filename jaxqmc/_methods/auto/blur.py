"""The derivative of a barrier or a note under a local volatility, from a short line through each path.

The normal x along a direction that moves all spots is split as ``sqrt(1 - c**2) x + c y``, for a small c. The paths
at y = -1 and 1 are simulated, and the log-spots are taken to be linear in y between and beyond them. The pricer then
integrates y, as it does in preintegration, which leaves no jump to differentiate.

A plain blur would add variance to the paths, and so have a bias of order c**2. This one has the right mean and
covariance to that order. Its bias is of order c**4, and 0 where the volatility does not depend on the spot.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import contract, float_type, larger
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._products.pricer import LinePricer

WIDTH = 0.3
# A spot that has reached 0 counts as this log-return, so that the line through it stays in range.
_LOWEST = -30.0


class Blur(Node):
    """The line: a unit `direction` of the Brownian increments, which is NaN if there is none, and c."""

    direction: Array
    width: AnyArray

    def mean(self, payoff: DiscountedPayoff, normals: Array, conditioning: Array, draw: Array) -> Array:
        """The payoff's mean over y. `draw` is a standard normal, for a pricer that samples it."""
        pricer, width = payoff.pricer, jnp.asarray(self.width)
        assert isinstance(pricer, LinePricer)
        shrinkage = (jnp.sqrt(1 - width**2) - 1) * contract("n,np->p", self.direction, normals)

        moved = [normals + self.direction[:, None] * (shrinkage + width * y)[None] for y in (-1, 1)]
        paths = payoff.simulation.paths(jnp.concatenate(moved, axis=1), conditioning)
        low, high = jnp.split(larger(paths.returns, _LOWEST), 2, axis=-1)
        # Far in the tails a step can turn back. The pricer needs each spot to move one way.
        slope = (high - low) / 2
        slope = jnp.where(slope * jnp.asarray(pricer.signs())[None, :, None] < 0, 0, slope)
        base = Paths(payoff.simulation.spot, (low + high) / 2, jnp.add(*jnp.split(paths.discounts, 2, axis=-1)) / 2)
        return pricer.line_mean(Line(base, slope, draw))


def for_steps(fit: Fit, length: float) -> Fit:
    """The fit for time steps `length` times as long. Any blur's bias then grows as theirs, and is measured with it."""

    def is_blur(part: object) -> bool:
        return isinstance(part, Blur)

    width = np.asarray(WIDTH * length**0.5, float_type())
    return jax.tree.map(lambda part: part._replace(width=width) if is_blur(part) else part, fit, is_leaf=is_blur)
