"""The division of a product's grid into sub-steps, and sums over those of each step."""

import heapq
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._paths.grid import round_up


class SubSteps(NamedTuple):
    """Equal sub-steps within each step of a grid."""

    step: np.ndarray  # (sub-steps,): the step that each belongs to
    fraction: np.ndarray  # (sub-steps,): its share of that step
    elapsed: np.ndarray  # (sub-steps,): the share of that step that comes before it
    last: np.ndarray  # (steps,): the last sub-step of each step, or -1 if it has none

    @classmethod
    def of(cls, counts: np.ndarray) -> Self:
        step, ends = np.repeat(np.arange(len(counts), dtype=np.int32), counts), np.cumsum(counts)
        position = np.arange(len(step)) - (ends - counts)[step]
        return cls(step, 1 / counts[step], position / counts[step], np.where(counts > 0, ends - 1, -1).astype(np.int32))

    def times(self, grid: AnyArray) -> AnyArray:
        """The times ``(sub-steps + 1,)`` at which they start and end."""
        xp = np if isinstance(grid, np.ndarray) else jnp
        return xp.concatenate([grid[self.step] + xp.diff(grid)[self.step] * self.elapsed, grid[-1:]])


def summed_by_step(
    advance: Callable[[Array, PyTree, Array], tuple[Array, ...]],
    start: Array,
    rows: PyTree,
    normals: Array,
    first: Array,
    last: Array,
    count: int,
) -> tuple[Array, list[Array]]:
    """The state at the end of each step, and the sums over its sub-steps of `count` terms.

    ``advance(state, row, normal)`` gives the next state and the terms. `first` marks the first sub-step of each step,
    and `last` is as in `SubSteps`.
    """

    def body(carry: list[Array], inputs: tuple[PyTree, Array, Array]) -> tuple[list[Array], list[Array]]:
        row, is_first, normal = inputs
        state, *terms = advance(carry[0], row, normal)
        sums = [term + jnp.where(is_first, 0.0, before) for term, before in zip(terms, carry[1:], strict=True)]
        return [state, *sums], [state, *sums]

    states, *sums = lax.scan(body, [start, *[jnp.zeros_like(normals[0])] * count], (rows, first, normals))[1]
    return states[last], [jnp.where(last[:, None] < 0, 0.0, part[last]) for part in sums]


def sub_step_counts(grid: np.ndarray, per_year: int) -> np.ndarray:
    """For sub-steps of at most ``1 / per_year``, and ``per_year / 2`` of them at least. A step of length 0 has none."""
    lengths, ends = np.diff(grid), grid[1:] - grid[0]
    if not lengths.any():
        return np.ones(len(lengths), np.int32)
    needed = np.ceil(lengths * per_year * (1 - 1e-9))
    # The bias of a price fixed at time t goes as h**2 / sqrt(t), so early dates get shorter sub-steps.
    early = np.round(2 * lengths * per_year / np.where(ends > 0, ends, 1) ** 0.25)
    counts = np.maximum(needed, early).astype(np.int32)
    # The total is rounded up so that similar grids share a program. The longest sub-steps are divided further.
    longest = [(-lengths[step] / counts[step], step) for step in np.flatnonzero(counts)]
    heapq.heapify(longest)
    for _ in range(round_up(max(int(counts.sum()), per_year // 2)) - counts.sum()):
        step = longest[0][1]
        counts[step] += 1
        heapq.heapreplace(longest, (-lengths[step] / counts[step], step))
    return counts
