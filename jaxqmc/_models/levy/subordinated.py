"""Brownian motion with drift, run on a random clock: the log-returns of the Levy models."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import safe_sqrt
from jaxqmc._core.types import Real
from jaxqmc._models.gaussian import Increments, Moments
from jaxqmc._models.levy.quantile_table import QuantileTable

# A clock stops at exp(-36) of its mean, so that a step's scale and its reciprocal stay in range in float32.
_LOG_FLOOR = -36.0


class SubordinatedIncrements(Increments):
    """With a step's clock G scaled to mean 1, the log-spot moves by ``offset + tilt G + width sqrt(G) z``."""

    clocks: QuantileTable  # of log G
    offset: Array  # (steps,), as are the next two
    tilt: Array
    width: Array

    @property
    def conditioning(self) -> int:
        return len(self.width)

    def moments(self, normals: Array) -> Moments:
        root = jnp.exp(0.5 * jnp.maximum(self.clocks(normals), _LOG_FLOOR))
        drift = self.offset[:, None] + self.tilt[:, None] * root**2
        scale = self.width[:, None] * root
        return Moments(drift[:, None], scale[:, None], None)

    def typical_deviation(self) -> Array:
        return self.width[:, None]


def subordinated_increments(
    times: Array,
    table: Callable[[Array], QuantileTable],
    shape: Real,
    offset: Real,
    tilt: Real,
    variance: Real,
) -> SubordinatedIncrements:
    """The log-returns on a grid, from the clock's family and four quantities per year."""
    lengths = jnp.diff(times)
    clocks = table(jnp.where(lengths > 0, shape * lengths, 1.0))
    return SubordinatedIncrements(clocks, lengths * offset, lengths * tilt, safe_sqrt(variance * lengths))
