"""One time step under a local volatility: of weak order 2, positive, and exact in its forward.

The log-spot moves by ``slope * Z + curvature * Z**2`` and a constant. That is the simplified weak Taylor scheme of
order 2 (Kloeden and Platen, 1992), with the volatility read in the middle of the step. Its derivatives in the spot are
replaced by averages of ``1 / volatility**2`` over the range that the path visits. Those need no smoothness, and the
harmonic mean is the variance that a diffusion really gathers on a rough surface. Each asset's move depends on its
own Brownian motion alone, so the order holds for correlated assets too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.exp_log import exp
from jaxqmc._core.pytree import Node
from jaxqmc._paths.path import Step

# The spot has a finite variance only if the curvature is below 1/4.
_MOST_CURVATURE = 0.1
# A path that moves further than this in one step is on its way to 0, and the surface so far off does not matter.
_WIDEST_RANGE = 1.0
# A skew beyond this comes from a surface that is rough within one step, where Taylor's term in its square is wrong.
_LARGE_SKEW = 0.25
_LEAST_VARIANCE = 1e-12


def visited(deviation: Array) -> Array:
    """The standard deviation of where a path spends its time within a step, given that of the whole step."""
    return jnp.minimum(deviation, _WIDEST_RANGE) * math.sqrt(0.5)


class Move(NamedTuple):
    """The coefficients of one step. It acts on the part of the spot above `floor`."""

    slope: Array
    curvature: Array
    floor: Array | float = 0.0

    @classmethod
    def of(cls, volatility: Callable[[Array], Array], length: Array) -> Self:
        """The step from some points, given the `volatility` as a function of some rows of log-distances."""
        here = volatility(jnp.zeros_like(length)[None])[0]
        plain = here * jnp.sqrt(length)
        # Gauss's rule with three nodes.
        reach = math.sqrt(3) * visited(plain)
        down, up = (here[None] ** 2 + _LEAST_VARIANCE) / (volatility(jnp.stack([-reach, reach])) ** 2 + _LEAST_VARIANCE)
        mean = (down + 4 + up) / 6
        return cls.tilted(plain * lax.rsqrt(mean), (up - down) / mean * (math.sqrt(3) / 6))

    @classmethod
    def tilted(cls, deviation: Array, tilt: Array) -> Self:
        """The step with the `deviation` of the harmonic mean variance over the range that is `visited`.

        `tilt` is the relative rise of ``1 / volatility**2`` over one standard deviation of that range.
        """
        skew = tilt * -math.sqrt(0.125)
        curvature = deviation * skew
        curvature *= lax.rsqrt(1 + (curvature / _MOST_CURVATURE) ** 2)
        gain = 3 * skew**2 / (1 + (skew / _LARGE_SKEW) ** 4)
        return cls(deviation * (1 + gain - 1.5 * curvature), curvature)

    def apply(self, spot: Array, normal: Array, carry: Array) -> tuple[Array, "Move"]:
        """The spot after the step, and the move of the whole log-spot that matches this one to second order.

        The move has the precision of the `normal`. So rounding errs by a share of the move, and not of the spot.
        """
        slope, curvature, floor = self.slope.astype(normal.dtype), self.curvature.astype(normal.dtype), self.floor
        random = normal * (slope + curvature * normal) - 0.5 * slope**2 / (1 - 2 * curvature)
        growth = jnp.sqrt(1 - 2 * curvature.astype(spot.dtype)) * exp(carry + random.astype(spot.dtype))
        if isinstance(floor, float):
            return spot * growth, Move(slope, curvature)
        free = jnp.maximum(spot - floor, 0)
        share = free.astype(normal.dtype) / jnp.maximum(spot, float(np.finfo(spot.dtype).eps)).astype(normal.dtype)
        whole = Move(share * slope, share * (curvature + 0.5 * (1 - share) * slope**2))
        return free * growth + (spot - free) * jnp.exp(carry), whole

    def log_growth(self, normals: Array) -> Array:
        """The log of what `apply` multiplies the spot by, without the carry. The normals have one more axis."""
        slope, curvature = self.slope[None], self.curvature[None]
        return (
            normals * (slope + curvature * normals) + (jnp.log1p(-2 * curvature) - slope**2 / (1 - 2 * curvature)) / 2
        )

    def log_mean(self, share: Array) -> Array:
        """About the log of the mean of ``exp(slope * w + curvature * w**2)``, for a normal w of variance `share`."""
        curvature = share * self.curvature
        return curvature * (1 + curvature) + share * self.slope**2 * (0.5 + curvature)

    @property
    def variance(self) -> Array:
        """That of the log of the part that moves."""
        return self.slope**2 + 2 * self.curvature**2


class Slice(Node):
    """One asset's local volatility during one step. With one more axis, the first, it stands for all steps."""

    def move(self, spot: Array, step: Step) -> Move:
        """The step from these spots, ``(paths,)``."""
        raise NotImplementedError
