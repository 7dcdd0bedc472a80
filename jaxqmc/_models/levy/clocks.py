"""The laws of the random clocks. Each table gives ``log(clock / mean)``, which never underflows."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._models.levy.quantile_table import DEPTH, PANELS, QuantileTable, tabulate

# A clock of a smaller shape moves on fewer paths than can be drawn.
_SMALLEST_SHAPE = 1e-9


def gamma_table(shape: Array) -> QuantileTable:
    """Gamma laws whose squared mean over variance is `shape`, of shape ``(laws,)``."""
    shape = jnp.maximum(shape, _SMALLEST_SHAPE)[:, None]
    # Bounds on the two roots of exp(x) - 1 - x = depth.
    depth = DEPTH / shape
    low, high = -depth - jnp.sqrt(2 * depth), jnp.log1p(depth + jnp.sqrt(2 * depth))
    # A small shape has a cliff on the right and a very long left tail, so panels widen away from the cliff.
    cliff, width = jnp.log1p(1 / shape), 1 / jnp.sqrt(1 + shape)
    spread = _between(jnp.arcsinh((low - cliff) / width), jnp.arcsinh((high - cliff) / width))
    return tabulate(lambda x: -shape * _exp_remainder(x), cliff + width * jnp.sinh(spread))


def inverse_gaussian_table(shape: Array) -> QuantileTable:
    """Inverse Gaussian laws whose squared mean over variance is `shape`, of shape ``(laws,)``."""
    shape = jnp.maximum(shape, _SMALLEST_SHAPE)[:, None]
    high = 2 * jnp.arcsinh(jnp.sqrt(0.5 * DEPTH / shape))
    return tabulate(lambda x: -0.5 * x - 2 * shape * jnp.sinh(0.5 * x) ** 2, _between(-high, high))


def _between(low: Array, high: Array) -> Array:
    return low + (high - low) * jnp.asarray(np.linspace(0, 1, PANELS + 1), low.dtype)[None]


def _exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x, without the cancellation near 0 that a large shape would magnify."""
    near = jnp.abs(x) < 0.1
    small = jnp.where(near, x, 0.0)
    series = jnp.zeros_like(x)
    for power in range(8, 1, -1):
        series = series * small + 1 / math.factorial(power)
    return jnp.where(near, series * small * small, jnp.exp(x) - 1 - x)
