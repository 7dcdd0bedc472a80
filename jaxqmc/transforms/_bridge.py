"""The Brownian bridge construction as an orthogonal map.

Halving an interval of length d into lengths l and r turns its standardised increment z and a new
normal x into those of the halves, ``c z + s x`` and ``s z - c x``, with c^2 = l/d and s^2 = r/d. So
the construction is a tree of 2 x 2 orthogonal maps, and no path is formed and then differenced.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, as_times, known
from jaxqmc._core.numerics import power_of_two_below
from jaxqmc._core.types import AnyArray, Times
from jaxqmc.transforms._base import Transform, read_only


class BrownianBridge(Transform):
    """The U for which ``cumsum(sqrt(dt) * U x)`` is the Brownian bridge construction, in O(n).

    ``x[0]`` sets the end of the path. The next coordinates halve the runs of steps that remain, level by
    level and from left to right; an odd run has its shorter half first. On even steps, with n a power
    of two, U is the inverse Haar transform (Section 1 of the paper).

    Args:
        n: The number of steps.
        times: The n positive, increasing times of the path, by default evenly spaced. Other times do not recompile.

    >>> BrownianBridge(4)([2, 0, 0, 0]).round(6).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    _weights: AnyArray  # (n - 1, 2): c and s of each split, in the order of the coordinates

    def __init__(self, n: int, times: Times | None = None) -> None:
        n = as_count("n", n)
        steps = np.ones(n) if times is None else step_lengths(as_times("times", times), n)
        bounds = np.concatenate([[0.0], np.cumsum(steps) if times is None else np.ravel(times)])[_splits(n)]
        self._set(_weights=read_only(np.sqrt(np.diff(bounds) / (bounds[:, 2:] - bounds[:, :1]))))

    def __repr__(self) -> str:
        if not isinstance(self._weights, np.ndarray | Array):  # A placeholder, as from `jax.tree.map`.
            return "BrownianBridge(...)"
        n, weights = self.dimension, known(self._weights)
        even = weights is not None and np.allclose(weights, BrownianBridge(n)._weights)
        return f"BrownianBridge(n={n})" if even else f"BrownianBridge(n={n}, times=...)"

    @property
    def dimension(self) -> int:
        return self._weights.shape[-2] + 1

    def _apply(self, x: Array) -> Array:
        n = len(x)
        weights = jnp.asarray(self._weights, x.dtype)
        # In split i, the two halves take `old[i]` = (c, s) of the increment and `new[i]` = (s, -c) of x[i + 1].
        old, new = weights, weights[:, ::-1] * np.array([[1, -1]], x.dtype)
        increments = x[:1]
        while 2 * (count := len(increments)) <= n:
            level = slice(count - 1, 2 * count - 1)
            halves = old[level, :, None] * increments[:, None] + new[level, :, None] * x[1:][level, None]
            increments = halves.reshape(2 * count, -1)
        if count == n:
            return increments
        run, coordinate, half = _last_level(n)
        was_split = (coordinate > 0)[:, None]
        kept = jnp.where(was_split, old[coordinate - 1, half, None], 1) * increments[run]
        return kept + jnp.where(was_split, new[coordinate - 1, half, None], 0) * x[coordinate]


def step_lengths(times: tuple[float, ...], n: int) -> np.ndarray:
    """The lengths of the n steps from time 0 through `times`."""
    if len(times) != n:
        raise ValueError(f"times must have one entry for each of the {n} steps, got {len(times)}")
    if times[0] == 0:
        raise ValueError("times must be positive, got times[0] = 0.0")
    return np.diff(times, prepend=0.0)


@functools.lru_cache(maxsize=32)
def _splits(n: int) -> np.ndarray:
    """The start, middle and end of each run that is halved, as indices of shape ``(n - 1, 3)``."""
    bounds, levels = np.array([0, n]), [np.empty((0, 3), int)]
    while len(bounds) <= n:
        start, end = bounds[:-1], bounds[1:]
        levels.append(np.stack([start, (start + end) // 2, end], axis=1)[end - start > 1])
        bounds = np.union1d(bounds, levels[-1][:, 1])
    return read_only(np.concatenate(levels))


def _last_level(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices for the last level of a bridge whose n is not a power of two, each of shape ``(n,)``.

    Runs of one level differ by at most one step, so before the last level each has one step or two. For each
    step this gives the run that holds it, the coordinate that splits that run (0 if it has one step), and
    whether the step is the run's first half (0) or its second (1).
    """
    runs = power_of_two_below(n)
    middles = _splits(n)[runs - 1 :, 1]
    coordinate, half = np.zeros((2, n), np.int32)
    coordinate[middles - 1] = coordinate[middles] = np.arange(runs, n)
    half[middles] = 1
    return np.arange(n, dtype=np.int32) - half.cumsum(dtype=np.int32), coordinate, half
