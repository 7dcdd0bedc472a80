"""A model on one time grid: the map from normals to paths."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.numerics import contract
from jaxqmc._core.pytree import Node, derived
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
    def dimension(self) -> int:
        return self.size + self.conditioning

    @property
    def lognormal(self) -> bool:
        """Whether the log-spots are Gaussian, with exactly the `deviations`."""
        return False

    @property
    def smoothness(self) -> int:
        """How smooth a path is in the normals and the parameters."""
        return SMOOTH

    @derived
    def correlation_factor(self) -> Array | None:
        """A factor ``(assets, assets)`` of the correlation of the spots' Brownian motions, or None."""
        return None

    def correlation(self) -> Array | None:
        """That correlation, if there are several spots and it is known."""
        factor, assets = self.correlation_factor, len(self.spot)
        if assets == 1:
            return None
        return jnp.eye(assets) if factor is None else contract("ab,cb->ac", factor, factor)

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        """The paths for normals of shapes ``(size, paths)`` and ``(conditioning, paths)``."""
        raise NotImplementedError

    def simulate(self, normals: Array) -> Paths:
        """The same from all the normals in one array. Any that are left over are those of the bridge."""
        paths = self.paths(normals[: self.size], normals[self.size : self.dimension])
        return paths._replace(bridge_normals=normals[self.dimension :])

    def along(self, conditioning: Array, slope: Array) -> Callable[[Array, Array], Paths]:
        """The paths for some normals and an x ``(paths,)``, with the others at ``conditioning + slope * x``."""
        return lambda normals, x: self.paths(normals, conditioning + slope * x[None])

    def deviations(self) -> Array:
        """About the standard deviation of each step's log-returns, ``(steps, assets)``. It only guides choices."""
        raise NotImplementedError

    def forwards(self) -> Array:
        """The mean spots after each step: ``(steps, assets)``."""
        return self.spot[None] * jnp.exp(jnp.cumsum(self.carry, axis=0))

    def cumulant(self, powers: Array) -> Array:
        """As `Increments.cumulant`, under a model that `_has_cumulant`."""
        raise NotImplementedError
