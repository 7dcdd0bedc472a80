"""The Haar wavelet transform."""

import math

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_power_of_two
from jaxqmc.transforms._base import Sized


class Haar(Sized):
    """The orthonormal Haar coefficients of a vector whose length n is a power of two, in O(n).

    The constant comes first, then the wavelets from coarse to fine and from left to right, each positive
    on its first half. The inverse is ``BrownianBridge(n)``, which is the one to build paths with.

    Args:
        n: The dimension, a power of two.

    >>> Haar(4)([3, 3, 1, 1]).round(4).tolist()
    [4.0, 2.0, 0.0, 0.0]
    """

    def __post_init__(self) -> None:
        self._set(n=as_power_of_two("n", self.n))

    def _apply(self, x: Array) -> Array:
        details = []
        while len(x) > 1:
            pairs = x.reshape(len(x) // 2, 2, -1) * math.sqrt(0.5)
            details.append(pairs[:, 0] - pairs[:, 1])
            x = pairs[:, 0] + pairs[:, 1]
        return jnp.concatenate([x, *reversed(details)])
