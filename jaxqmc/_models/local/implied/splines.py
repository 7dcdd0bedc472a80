"""Natural cubic splines with a traced number of knots, so that any of a smile's quotes may be missing."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.types import PyTree


class Spline(NamedTuple):
    """It is straight beyond its ends. Only the first `size` knots count, but all must rise."""

    knots: Array
    size: Array  # a whole number, which may be a float
    values: Array
    bends: Array  # the second derivatives

    @classmethod
    def through(cls, knots: Array, size: Array, values: Array) -> Self:
        """The spline through the points. With one point it is flat if the next value is the same."""
        gaps = jnp.diff(knots)
        before, after, inner = gaps[:-1], gaps[1:], jnp.arange(2, len(knots), dtype=size.dtype) < size
        rows = (before, after, 6 * jnp.diff(jnp.diff(values) / gaps))
        bends = _solve_tridiagonal(*(jnp.where(inner, row / (2 * (before + after)), 0) for row in rows))
        return cls(knots, size, values, jnp.pad(bends, 1))

    def like(self, coefficients: Array) -> Self:
        """The spline on these knots with these coefficients of B-splines, each of which reaches two knots each way."""
        gaps, slopes = jnp.diff(self.knots), jnp.diff(coefficients) / jnp.diff(self.centres)
        before, after = gaps[:-1], gaps[1:]
        bends = 2 * jnp.diff(slopes) / (before + after)
        offsets = (before - after) / 3 * (slopes[:-1] + bends * before / 2) + before * after / 6 * bends
        bends, offsets = (jnp.pad(jnp.where(self._inner, x, 0), 1) for x in (bends, offsets))
        return self._replace(values=coefficients + offsets, bends=bends)

    @property
    def centres(self) -> Array:
        """Greville's points. A straight line's coefficients are its values there."""
        return self.knots + jnp.pad(jnp.where(self._inner, jnp.diff(self.knots, 2) / 3, 0), 1)

    @property
    def _inner(self) -> Array:
        return jnp.arange(2, len(self.knots), dtype=self.size.dtype) < self.size

    def cells(self, x: Array) -> Array:
        """The knot at which the piece that holds each point begins."""
        cell = jnp.searchsorted(self.knots[1:-1], x, side="right", method="scan")
        return jnp.minimum(cell, jnp.maximum(self.size - 2, 0).astype(cell.dtype))

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        """The value and its first two derivatives at the points `x`."""
        cell = self.cells(x)
        rows = jnp.stack([self.knots, self.values, self.bends], axis=1)
        (start, first, bend), (end, second, next_bend) = jnp.stack([rows[:-1], rows[1:]])[:, cell].swapaxes(1, 2)
        gap = end - start
        inside = jnp.where(x < start, 0, jnp.where(x > end, gap, x - start))
        slope, third = (second - first) / gap - gap * (2 * bend + next_bend) / 6, (next_bend - bend) / gap
        value = first + inside * (slope + inside * (bend / 2 + inside * third / 6))
        slope += inside * (bend + inside * third / 2)
        return value + slope * (x - start - inside), slope, bend + inside * third


def _solve_tridiagonal(lower: Array, upper: Array, right: Array) -> Array:
    """Thomas's algorithm, for a diagonal of ones. Two batched LAPACK solves at once can deadlock on few cores."""

    def eliminate(last: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], PyTree]:
        pivot = 1 - row[0] * last[0]
        result = row[1] / pivot, (row[2] - row[0] * last[1]) / pivot
        return result, result

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (result := row[1] - row[0] * later), result

    zero = jnp.zeros_like(right, shape=())
    return lax.scan(substitute, zero, lax.scan(eliminate, (zero, zero), (lower, upper, right))[1], reverse=True)[1]
