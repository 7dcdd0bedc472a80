"""A control variate for any payoff under a lognormal model: its tangent in the spots, with its sharpest bends.

The bends are read off one line of paths. Each is a hinge, a linear function g of the spots that counts beyond its
root. Switching it on at a fixed x has a mean in closed form, as in Curran's (1994) bound for an Asian option. What
each path's own root adds is integrated along its line, with g taken for straight there. The control is exact, to
the curvature of g, for a payoff that is piecewise linear in the spots with few kinks.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import KINK
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import contract, finite, normal_cdf, normal_pdf, safe_divide
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._paths.block import Paths
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.control import Control
from jaxqmc._products.pricer import PathPricer, on_line

_HINGES = 2
_REACH, _POINTS = 8, 65  # of the line that they are read off
_FARTHEST_ROOT = 3.0  # from the fixed x


class Hinges(Control):
    """``tangent @ growth`` plus each ``bends[k] @ growth + offsets[k]`` beyond ``places[k]``."""

    mean: Array
    tangent: Array  # (steps * assets,)
    bends: Array  # (hinges, steps * assets)
    offsets: Array  # (hinges,), as is the next
    places: Array
    slopes: Array  # (steps * assets,): those of the log-spots along the line

    widens: ClassVar[bool] = True

    @staticmethod
    def applies(pricer: PathPricer, times: np.ndarray) -> bool:
        shows_kinks = pricer.smoothness == KINK and all(function.is_transparent for function in functions_in(pricer))
        return shows_kinks and on_line(pricer) is None

    @classmethod
    def fit(cls, simulation: Simulation, pricer: PathPricer, direction: Array, key: AnyArray) -> tuple[Array, ...]:
        """The tangent, the bends, their offsets and their places, from the line through the median path."""
        x = jnp.linspace(-_REACH, _REACH, _POINTS)
        line = simulation.simulate(jnp.outer(jnp.pad(direction, (0, pricer.bridge_normals)), x))

        def total(growth: Array) -> tuple[Array, Array]:
            values = pricer.value(line._replace(returns=jnp.log(growth), ratios=growth))
            return values.sum(), values

        tangents, values = jax.tree.map(finite, jax.grad(total, has_aux=True)(line.growth()))
        tangents, growth = tangents.reshape(-1, len(x)), line.growth().reshape(-1, len(x))
        bends, offsets = jnp.diff(tangents), jnp.diff(values - jnp.sum(tangents * growth, axis=0))
        before, after = (jnp.sum(bends * part, axis=0) + offsets for part in (growth[:, :-1], growth[:, 1:]))
        places = x[:-1] + jnp.diff(x) * jnp.clip(safe_divide(before, before - after), 0, 1)
        sharpest = lax.top_k(abs(after - before) / jnp.diff(x) * normal_pdf(places), _HINGES)[1]
        return tangents[:, sharpest.min()], bends[:, sharpest].T, offsets[sharpest], places[sharpest]

    @classmethod
    def of(cls, simulation: Simulation, pricer: PathPricer, fitted: PyTree = None, slope: Array | None = None) -> Self:
        assert slope is not None
        (tangent, bends, offsets, places), slopes = fitted, slope.ravel()
        growth = jnp.exp(jnp.cumsum(simulation.carry, axis=0)).ravel()
        beyond = jnp.sum(bends * growth[None] * normal_cdf(slopes[None] - places[:, None]))
        mean = jnp.sum(tangent * growth) + beyond + jnp.sum(offsets * normal_cdf(-places))
        return cls(mean, tangent, bends, offsets, places, slopes)

    def on_line(self, paths: Paths, x: Array) -> tuple[Array, Array]:
        returns, growth = paths.returns.reshape(-1, len(x)), paths.growth().reshape(-1, len(x))
        linear = contract("kn,np->kp", jnp.concatenate([self.tangent[None], self.bends]), growth)
        places, offsets, slopes = self.places[:, None], self.offsets[:, None], self.slopes
        # Each hinge and its slope at its fixed x, on each path's line.
        there = self.bends * jnp.exp(places * slopes[None])
        both = contract(
            "kn,np->kp", jnp.concatenate([there, there * slopes[None]]), jnp.exp(returns - slopes[:, None] * x[None])
        )
        gaps, steepness = both[:_HINGES] + offsets, both[_HINGES:]
        roots = lax.stop_gradient(places - jnp.clip(safe_divide(gaps, steepness), -_FARTHEST_ROOT, _FARTHEST_ROOT))
        straight = gaps + steepness * (x[None] - places)
        hinges = jnp.where(x[None] > places, linear[1:] + offsets - straight, 0) + jnp.where(
            x[None] > roots, straight, 0
        )
        between = (gaps - steepness * places) * (normal_cdf(-roots) - normal_cdf(-places))
        return linear[0] + hinges.sum(axis=0), jnp.sum(
            between + steepness * (normal_pdf(roots) - normal_pdf(places)), axis=0
        )
