"""A model on one time grid: the map from normals to paths."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import Node
from jaxqmc._market.curve import integrate_term
from jaxqmc._models.base import Model
from jaxqmc._paths.block import Paths


class Simulation(Node):
    """The forward construction. Its first `size` normals are Brownian increments, on which the transforms act."""

    spot: Array  # (assets,)
    carry: Array  # (steps, assets): the rate less the dividend, over each step
    discounts: Array  # (steps + 1,)

    # Whether the normals may be in single precision. That is faster, and serves where the sampling error is large.
    single_precision: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """How many Brownian increments a path takes. They are ordered by time first."""
        raise NotImplementedError

    @property
    def conditioning(self) -> int:
        """How many other normals it takes: those of a variance path, of a clock, or of the dates inside a step."""
        return 0

    @property
    def smoothness(self) -> int:
        """How smooth a path is in the normals and the parameters."""
        return SMOOTH

    @property
    def correlation_factor(self) -> Array | None:
        """A factor ``(assets, assets)`` of the correlation of several spots' Brownian motions, if it is known."""
        return None

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        """The paths for normals of shapes ``(size, paths)`` and ``(conditioning, paths)``."""
        raise NotImplementedError

    def along(self, conditioning: Array, slope: Array) -> Callable[[Array, Array], Paths]:
        """The paths for some normals and an x ``(paths,)``, with the others at ``conditioning + slope * x``."""
        return lambda normals, x: self.paths(normals, conditioning + slope * x[None])

    def deviations(self) -> Array:
        """About the standard deviation of each step's log-returns, ``(steps, assets)``. It only guides choices."""
        raise NotImplementedError


def rates(model: Model, times: Array) -> tuple[Array, Array, Array]:
    """The fields of a `Simulation` on the grid `times`, whose first entry is now."""
    interest = integrate_term(model.rate, times)
    carry = interest - integrate_term(model.dividend, times)
    return (
        jnp.broadcast_to(jnp.asarray(model.spot, float_type()), (model._assets,)),
        jnp.broadcast_to(carry, (len(carry), model._assets)),
        jnp.exp(-jnp.pad(jnp.cumsum(interest[:, 0]), (1, 0))),
    )
