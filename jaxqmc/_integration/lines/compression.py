"""A long sum over slopes, as a short one.

A function of the slope that is as smooth as an exponential or a normal distribution equals, to rounding, its
interpolant at a few Chebyshev nodes. So ``sum(means * f(slopes))`` is ``sum((basis @ means) * f(nodes))``, and the
search for a root and the normal distribution then run on a few terms in place of one for each date and asset.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract

# With fewer terms it gains too little to be worth compiling.
FEWEST_TERMS = 96
# Up to this half-range of the slopes, these nodes interpolate the normal distribution to 1e-14 and to 4e-9.
_WIDEST = 0.75
_NODES = {np.dtype(np.float64): 16, np.dtype(np.float32): 10}
# Below this half-range, differentiating the interpolant would magnify rounding errors.
_NARROWEST = {np.dtype(np.float64): 1e-3, np.dtype(np.float32): 2e-2}


class Compression(NamedTuple):
    """The interpolation of slopes that are the same on all paths. It must not be applied unless `usable`."""

    nodes: Array  # (nodes, 1)
    basis: Array  # (nodes, terms): each Lagrange polynomial at each slope
    usable: Array | None  # None where it is known to be

    @classmethod
    def of(cls, slopes: Array) -> "Compression":
        slopes, count = slopes.ravel(), _NODES[slopes.dtype]
        low, high = lax.stop_gradient((slopes.min(), slopes.max()))
        middle, half = (high + low) / 2, (high - low) / 2
        usable = (half > _NARROWEST[slopes.dtype]) & (half < _WIDEST)
        middle, half = jnp.where(usable, middle, 0), jnp.where(usable, half, _WIDEST)
        x = jnp.where(usable, slopes - middle, 0) / half

        def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

        chebyshev = lax.scan(recur, (jnp.ones_like(x), x), length=count)[1]
        degrees = np.arange(count)
        angles = np.pi * (degrees + 0.5) / count
        to_lagrange = np.cos(np.outer(angles, degrees)) * np.where(degrees, 2, 1) / count
        nodes = middle + half * jnp.asarray(np.cos(angles), x.dtype)
        return cls(nodes[:, None], contract("md,dt->mt", jnp.asarray(to_lagrange, x.dtype), chebyshev), usable)

    def __call__(self, means: Array) -> Array:
        """The weights ``(nodes, paths)`` that stand for `means` of shape ``(terms, paths)``."""
        return _product(self.basis, means)


@jax.custom_jvp
def _product(basis: Array, means: Array) -> Array:
    return contract("mt,tp->mp", basis, means)


@_product.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The layouts are those in which a gradient transposes no large array, which is slow on a CPU."""
    (basis, means), (d_basis, d_means), fixed = primals, tangents, lax.optimization_barrier
    by_basis = fixed(contract("tp,tm->pm", means, fixed(d_basis.T))).T
    return _product(basis, means), by_basis + contract("tm,tp->mp", fixed(basis.T), d_means)
