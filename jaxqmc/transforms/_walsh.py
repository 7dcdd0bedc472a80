"""The Walsh transform."""

import math

import numpy as np
from jax import Array

from jaxqmc._core.checks import as_power_of_two
from jaxqmc._core.numerics import contract
from jaxqmc.transforms._base import Sized

# One product with a 16 x 16 Hadamard matrix does four levels of the fast transform. That makes fewer passes over
# memory, and less to compile.
_RADIX = 16


class Walsh(Sized):
    """The orthonormal Walsh transform of a vector whose length n is a power of two, in O(n log n).

    It is in sequency order: row k starts positive and changes sign k times. U is symmetric, and so its
    own inverse.

    Args:
        n: The dimension, a power of two.

    >>> Walsh(4)([0, 0, 2, 0]).tolist()
    [1.0, -1.0, -1.0, 1.0]
    """

    def __post_init__(self) -> None:
        self._set(n=as_power_of_two("n", self.n))

    def _apply(self, x: Array) -> Array:
        remaining = n = self.n
        while remaining > 1:
            # Read the row index as digits in this radix. Each pass transforms the leading digit and moves it last.
            radix = min(remaining, _RADIX)
            digit = np.arange(radix)
            hadamard = (-1.0) ** np.bitwise_count(digit[:, None] & digit) / math.sqrt(radix)
            x = contract("ij,jmb->mib", hadamard.astype(x.dtype), x.reshape(radix, n // radix, -1))
            remaining //= radix
        return x.reshape(n, -1)[_sequency_order(n)]

    def _apply_inverse(self, x: Array) -> Array:
        return self._apply(x)


def _sequency_order(n: int) -> np.ndarray:
    """The rows of Sylvester's Hadamard matrix by their number of sign changes: Gray codes, bits reversed."""
    order = np.zeros(1, np.int32)
    while len(order) < n:
        order = np.concatenate([2 * order, 2 * order[::-1] + 1])
    return order
