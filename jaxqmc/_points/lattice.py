"""An extensible rank-1 lattice in base 2 (Hickernell, Hong, L'Ecuyer and Lemieux, 2000).

Point i is ``phi(i) z + shift`` modulo 1, where phi mirrors the binary digits of i about the point. In units of 2^-32
that is plain uint32 arithmetic. scripts/tools/construct_lattice.py makes the generating vector z.
"""

import functools
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._points.base import Points, Stream
from jaxqmc._points.digits import reverse
from jaxqmc._points.dither import dither
from jaxqmc._points.keys import random_bits
from jaxqmc._points.pseudo_random import pad

# The generating vector was chosen for up to 2^20 points, and has this many bits.
SEARCHED_BITS = 20


class Lattice(Points):
    """A randomly shifted rank-1 lattice, folded by the tent map u -> 1 - |2u - 1|. It takes no arguments.

    The first 2^m points form a lattice for every m, so doubling `paths` reuses them all. The generating vector is
    optimised for 2^6 to 2^20 points. Beyond that each replicate extends it at random: the estimate and its error bar
    stay right, but expect only the rate of plain Monte Carlo. Coordinates after the first 4,096 are pseudo-random.

    >>> Lattice().uniform(0, paths=8, dimension=2).mean(axis=0).round(4).tolist()
    [0.5, 0.5]
    """

    def _describe(self, dimension: int) -> str:
        covered = len(generating_vector())
        return "lattice points" + (f", pseudo-random after coordinate {covered}" if dimension > covered else "")

    def _stream(self, key: Array, dimension: int, block: int) -> Stream:
        searched = generating_vector()[:dimension, None]
        words = random_bits(key, jnp.arange(len(searched), dtype=np.uint32), jnp.arange(4, dtype=np.uint32))
        # The high bits of z do not move the first 2^20 points. If they were fixed, some Fourier terms of the
        # integrand would stay in the error however many points followed.
        vector, shift = searched | words[:, 1:2] << SEARCHED_BITS, words[:, :1]
        indices = jnp.arange(block, dtype=np.uint32)
        fractions = reverse(indices)

        def bits(start: Array, first: int, stop: int) -> Array:
            points = vector[first:stop] * (reverse(start) + fractions)[None] + shift[first:stop]
            return dither(_tent(points), start + indices, words[first:stop, 2:])

        return pad(bits, len(searched), key, block)


@functools.cache
def generating_vector() -> np.ndarray:
    """The odd components of z, each below 2^20, as uint32."""
    with (resources.files(__package__) / "data" / "lattice.npy").open("rb") as file:
        return np.load(file)


def _tent(bits: Array) -> Array:
    """The tent map, which spares a lattice the jump of an integrand between u = 1 and u = 0 (Hickernell, 2002).

    The lower half of the cells goes to the even cells and the upper half to the odd ones, so a uniform cell stays
    exactly uniform.
    """
    return bits << 1 ^ -(bits >> 31)
