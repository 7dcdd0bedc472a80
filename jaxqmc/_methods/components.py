"""Principal components of the Brownian increments: those in time, those across assets, and their products."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import contract, safe_sqrt
from jaxqmc._core.types import AnyArray
from jaxqmc._paths.simulation import Simulation

_MOST_KEPT_STEPS = 384


def time_spectrum(steps: int) -> np.ndarray:
    """The standard deviations of a Brownian path's principal components, on an even grid and up to a factor."""
    return 1 / np.sin((np.arange(steps) + 0.5) * np.pi / (2 * steps + 1))


def time_components(times: np.ndarray, count: int) -> np.ndarray:
    """The normals that make a Brownian path's first principal components: orthonormal columns ``(steps, count)``.

    They are exact on an even grid, and sample the same cosines on any other. A step of length 0 gets zeros.
    """
    moves = np.diff(times) > 0
    moves[0] |= not moves.any()
    nodes, steps = times[np.append(True, moves)], int(moves.sum())
    if steps <= _MOST_KEPT_STEPS and np.ptp(np.diff(nodes)) <= 1e-9 * nodes[-1] / steps:
        cosines = _even_cosines(steps, min(count, steps))
    else:
        cosines = _cosines(nodes.tobytes(), min(count, steps))
    columns = np.zeros((len(moves), min(count, len(moves))))
    columns[moves, : cosines.shape[1]] = cosines
    return columns


@functools.lru_cache(maxsize=_MOST_KEPT_STEPS)
def _even_cosines(steps: int, count: int) -> np.ndarray:
    """They do not depend on the maturity, so the trades of a book share them."""
    return _cosines(np.arange(steps + 1.0).tobytes(), count)


@functools.lru_cache(maxsize=32)
def _cosines(times_as_bytes: bytes, count: int) -> np.ndarray:
    times = np.frombuffer(times_as_bytes)
    if len(times) == 2:
        return np.ones((1, 1))
    lengths = np.diff(times)
    middles = (times[1:] - lengths / 2) / (times[-1] + lengths[-1] / 2)
    waves = np.sqrt(lengths)[:, None] * np.cos(np.pi * np.outer(middles, np.arange(count) + 0.5))
    columns, triangle = np.linalg.qr(waves)
    return columns * np.where(np.diag(triangle) < 0, -1, 1)


def weighted_components(lengths: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations, largest first, and the normals of the components of a path whose dates have weights.

    `later` is the weight of all dates from the end of each step on.
    """
    index, roots = np.arange(len(lengths)), np.sqrt(lengths)
    variances, vectors = np.linalg.eigh(np.outer(roots, roots) * later[np.maximum.outer(index, index)])
    return np.sqrt(abs(variances[::-1])), vectors[:, ::-1]


def asset_components(simulation: Simulation, importance: Array | None = None) -> tuple[Array, Array]:
    """The standard deviations ``(assets,)``, largest first, and the normals ``(assets, assets)`` that make them."""
    factor = safe_sqrt(jnp.sum(simulation.deviations() ** 2, axis=0))
    factor = factor if importance is None else factor * importance
    correlation = simulation.correlation_factor
    factor = factor[:, None] * (jnp.eye(len(factor)) if correlation is None else correlation)
    values, vectors = jnp.linalg.eigh(contract("ab,ac->bc", factor, factor))
    return safe_sqrt(values[::-1]), vectors[:, ::-1]


def by_importance(in_time: AnyArray, across: Array) -> Array:
    """The time-major indices of the products of the two standard deviations, largest first."""
    return jnp.argsort(-jnp.outer(jnp.asarray(in_time, across.dtype), across).ravel(), stable=True)


def reflected(columns: Array, first: Array, direction: Array) -> Array:
    """Columns that are orthogonal to `first`, after the reflection that swaps it with plus or minus the direction."""
    cosine = jnp.sum(first * direction, axis=0, keepdims=True)
    mirror = (direction + jnp.where(cosine < 0, -first, first)) / (1 + abs(cosine))
    return columns - mirror * jnp.sum(direction * columns, axis=0, keepdims=True)


def led_by(direction: Array, columns: Array) -> Array:
    """Orthonormal columns, reflected so that the first is this unit vector. A zero vector changes nothing."""
    first, unit = columns[:, :1], direction[:, None]
    return jnp.concatenate([jnp.where(unit.any(), unit, first), reflected(columns[:, 1:], first, unit)], axis=1)
