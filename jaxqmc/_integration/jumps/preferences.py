"""Which of many conditions a line should try: those whose roots are likely, and whose jumps are large.

The rows of a group are usually dates. A root is a record if it lies below, or above, those of all earlier rows. A
contract that ends at a first hit jumps only at records, and by more the longer a record stands. So each condition on a
line is of some kind, and a pilot run measures the typical jump of each kind.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import previous, safe_divide, safe_sqrt
from jaxqmc._core.running import running_maximum, running_sum
from jaxqmc._integration.jumps.boundaries import pick
from jaxqmc._integration.jumps.crossings import REACH, below_one

# The kinds in a group are: no record; its first row; and for low and then for high roots, the records that stand for at
# least these numbers of rows, and the last record.
_STANDING = (1, 4, 16, 64)
_PER_SIDE = len(_STANDING) + 1
_KINDS = 2 + 2 * _PER_SIDE
# A kind at which the pilot run saw no jump keeps this share of the paths, and more if it was seldom tried.
_LEAST_SHARE, _UNTRIED_SHARE = np.array([0.024] + [0.003] * (_KINDS - 1)), 0.3
# The same for a margin that is not monotone, and so may have roots that three points do not show.
_UNSEEN_ROOT = 0.1
# A boundary that the line crosses at a slant adds more, up to this factor.
_MOST_SLANT = 10.0
# About this share of the lines ignores the pilot run, so that no jump that it has missed becomes a rare event.
_UNINFORMED = 0.05


class Trials(NamedTuple):
    """For each kind of condition, how often the pilot run tried it, and the sum of its squared jumps."""

    counts: Array
    squares: Array

    @classmethod
    def none(cls, groups: tuple[int, ...]) -> Self:
        return cls(*jnp.zeros((2, len(groups) * _KINDS)))

    def add(self, kinds: Array, squares: Array) -> "Trials":
        """With one more for each path. A square of NaN is no trial."""
        marks = (kinds[None] == jnp.arange(len(self.counts), dtype=kinds.dtype)[:, None]) & jnp.isfinite(squares)[None]
        return Trials(
            self.counts + marks.sum(axis=1, dtype=self.counts.dtype),
            self.squares + jnp.where(marks, squares[None], 0).sum(axis=1),
        )

    def sizes(self, groups: tuple[int, ...]) -> Array:
        """The typical jump of each kind over the largest, and never 0."""
        means = safe_divide(self.squares, self.counts)
        least = jnp.maximum(np.tile(_LEAST_SHARE, len(groups)).astype(means.dtype), _UNTRIED_SHARE / (1 + self.counts))
        members = np.concatenate([_members(rows) for rows in groups]).astype(means.dtype)
        return safe_sqrt(safe_divide(means, means.max())) + least / members


def _members(rows: int) -> np.ndarray:
    """About how many conditions of each kind a group has on one line."""
    side = [max(rows**0.5 / 2 / standing**0.5, 1) for standing in _STANDING] + [1]
    return np.array([max(rows - 2, 1), 1, *side, *side])


class Choice(NamedTuple):
    """One condition on each line."""

    row: Array
    kind: Array
    chance: Array
    guess: Array  # of its root


class Preferences(NamedTuple):
    """They set the variance, and never the mean."""

    sizes: Array  # (kinds,)
    monotone: Array  # (conditions,)
    cosines: Array  # (conditions,)

    def choose(
        self, groups: tuple[int, ...], margins: list[Array], outcomes: list[Array], uniform: Array
    ) -> tuple[Choice, Array]:
        """From the conditions at ``-REACH``, 0 and ``REACH``. Also gives what is left of the uniform."""
        roots, flips = _estimated_roots(margins, outcomes)
        kinds = _kinds(groups, roots, flips)
        unseen = jnp.where(self.monotone, 0, _UNSEEN_ROOT).astype(roots.dtype)
        density = jnp.where(flips, jnp.exp(-0.5 * roots**2), 0) + unseen[:, None]
        slant = 1 / jnp.maximum(self.cosines, 1 / _MOST_SLANT)
        group = np.repeat(np.arange(len(groups), dtype=np.int32), groups)
        table = (self.sizes.reshape(-1, _KINDS)[group] * slant[:, None]).T.astype(roots.dtype)
        # Unlike a gather, this vectorises.
        sizes = sum(jnp.where(kinds == kind, table[kind, :, None], 0) for kind in range(_KINDS))
        weights = density * (
            sizes + _UNINFORMED * safe_divide(jnp.sum(density * sizes, axis=0), density.sum(axis=0))[None]
        )
        row, chance, uniform = draw_row(weights.astype(uniform.dtype), uniform)
        kind = _KINDS * jnp.take(group, row, mode="clip") + pick(kinds, row)
        return Choice(row, kind, chance, pick(roots, row).astype(chance.dtype)), uniform


def draw_row(weights: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """A row for each column, in proportion to the weights; its chance; and what is left of the uniform."""
    weights = jnp.broadcast_to(weights, (len(weights), len(uniform)))
    totals = running_sum(weights)
    target = below_one(uniform) * totals[-1]
    row = jnp.sum(totals <= target[None], axis=0, dtype=np.int32)
    weight = pick(weights, row)
    rest = jnp.where(weight > 0, 1 - safe_divide(pick(totals, row) - target, weight), uniform)
    return row, safe_divide(weight, totals[-1]), below_one(rest)


def _kinds(groups: tuple[int, ...], roots: Array, flips: Array) -> Array:
    """The kind ``(conditions, paths)`` of each condition in its group."""
    group = np.repeat(np.arange(len(groups), dtype=np.int32), groups)[:, None]
    rows, ends = np.arange(len(group), dtype=np.int32)[:, None], np.cumsum(groups, dtype=np.int32)[group]
    # Each group lies above those before it, so one running maximum serves all.
    offsets = (3 * REACH * group[:, None]).astype(roots.dtype)
    heights = jnp.where(flips[:, None], jnp.stack([-roots, roots], axis=1), -REACH) + offsets
    records = flips[:, None] & (heights >= running_maximum(heights))
    marked = jnp.where(records, -rows[:, None], -len(rows))[::-1]
    following = -previous(running_maximum(marked), -len(rows))[::-1]
    ranks = sum((following - rows[:, None] >= standing).astype(np.int32) for standing in _STANDING)
    low, high = jnp.where(records, jnp.where(following >= ends[:, None], _PER_SIDE, ranks), 0).swapaxes(0, 1)
    kinds = jnp.where(high > low, 1 + _PER_SIDE + high, jnp.where(low > 0, 1 + low, 0))
    first = rows == ends - np.array(groups)[group]
    return jnp.where(first & (jnp.maximum(low, high) < _PER_SIDE), 1, kinds)


def _estimated_roots(margins: list[Array], outcomes: list[Array]) -> tuple[Array, Array]:
    """From three even points, about where each condition changes, and whether it does.

    Ridders' (1979) fit of ``a + b exp(c x)`` is exact for a lognormal spot and a level.
    """
    left, right = outcomes[0] != outcomes[1], outcomes[1] != outcomes[2]
    low, middle, high = margins
    ratio = (high - middle) / (middle - low)
    straight = -middle / jnp.where(right, high - middle, middle - low)
    bent = jnp.log((high - ratio * middle) / (high - middle)) / jnp.log(ratio)
    roots = jnp.nan_to_num(jnp.where(jnp.isfinite(bent) & (abs(ratio - 1) > 1e-3), bent, straight))
    if outcomes[0].dtype != bool:  # A rounded number has roots all along the line.
        roots = jnp.where(abs(outcomes[2] - outcomes[0]) > 1, 0, roots)
    return REACH * jnp.clip(jnp.where(right, abs(roots), -abs(roots)), -0.99, 0.99), left | right
