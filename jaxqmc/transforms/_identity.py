"""The transform that changes nothing."""

from jax import Array

from jaxqmc.transforms._base import Sized


class Identity(Sized):
    """U x = x on R^n: ``cumsum(U x)`` is the forward construction.

    Args:
        n: The dimension.
    """

    def _apply(self, x: Array) -> Array:
        return x
