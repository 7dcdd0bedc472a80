"""A control variate for any payoff under a lognormal model: its tangent in the spots, with its sharpest bends.

The bends are read off one line of paths. Each is a hinge, a linear function g of the spots that counts beyond its
root. Switching it on at a fixed x has a mean in closed form, as in Curran's (1994) bound for an Asian option. What
each path's own root adds is integrated along its line, with g taken for straight there. The control is exact, to
the curvature of g, for a payoff that is piecewise linear in the spots with few kinks.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.numerics import contract, normal_cdf, normal_pdf, safe_divide
from jaxqmc._paths.block import Paths
from jaxqmc._products.pricer import PathPricer

_HINGES = 2
_FARTHEST_ROOT = 3.0  # from the fixed x


class Hinges(NamedTuple):
    """``tangent @ growth`` plus each ``bends[k] @ growth + offsets[k]`` beyond ``places[k]``."""

    tangent: Array  # (steps * assets,)
    bends: Array  # (hinges, steps * assets)
    offsets: Array  # (hinges,), as is the next
    places: Array

    @classmethod
    def fit(cls, pricer: PathPricer, line: Paths, x: Array) -> Self:
        """From the paths at the increasing points `x` of one line."""

        def total(growth: Array) -> tuple[Array, Array]:
            values = pricer.value(line._replace(returns=jnp.log(growth), ratios=growth))
            return values.sum(), values

        tangents, values = jax.tree.map(finite, jax.grad(total, has_aux=True)(line.growth()))
        tangents, growth = tangents.reshape(-1, len(x)), line.growth().reshape(-1, len(x))
        bends, offsets = jnp.diff(tangents), jnp.diff(values - jnp.sum(tangents * growth, axis=0))
        before, after = (jnp.sum(bends * part, axis=0) + offsets for part in (growth[:, :-1], growth[:, 1:]))
        places = x[:-1] + jnp.diff(x) * jnp.clip(safe_divide(before, before - after), 0, 1)
        sharpest = lax.top_k(abs(after - before) / jnp.diff(x) * normal_pdf(places), _HINGES)[1]
        return cls(tangents[:, sharpest.min()], bends[:, sharpest].T, offsets[sharpest], places[sharpest])

    def mean(self, forwards: Array, slopes: Array) -> Array:
        """Given each spot's mean growth and its log's slope along the line, ``(steps * assets,)``."""
        beyond = jnp.sum(self.bends * forwards[None] * normal_cdf(slopes[None] - self.places[:, None]))
        return jnp.sum(self.tangent * forwards) + beyond + jnp.sum(self.offsets * normal_cdf(-self.places))

    def values(self, paths: Paths, slopes: Array, x: Array) -> tuple[Array, Array]:
        """The control on paths at x, and the mean along their lines of what `mean` leaves out."""
        returns, growth = paths.returns.reshape(-1, len(x)), paths.growth().reshape(-1, len(x))
        linear = contract("kn,np->kp", jnp.concatenate([self.tangent[None], self.bends]), growth)
        places, offsets = self.places[:, None], self.offsets[:, None]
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


def finite(x: Array) -> Array:
    return jnp.nan_to_num(x, posinf=0, neginf=0)
