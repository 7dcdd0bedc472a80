"""Orthogonal maps that are given as dense matrices."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_real, as_times, known
from jaxqmc._core.numerics import contract
from jaxqmc._core.types import AnyArray, RealLike, Times
from jaxqmc.transforms._base import Transform, precision_of
from jaxqmc.transforms._bridge import step_lengths


class Orthogonal(Transform):
    """U as a dense matrix, applied in O(n^2).

    Args:
        matrix: U, of shape ``(n, n)``. It is refused unless it is orthogonal to half the digits of its float
            type. Under `jit` or `vmap` only its shape is checked.
    """

    _entries: AnyArray

    def __init__(self, matrix: RealLike) -> None:
        entries = _as_square("matrix", matrix)
        values = known(entries)
        if values is not None and (entry := _worst_entry(values, precision_of(matrix))):
            row, column = entry
            raise ValueError(
                f"matrix must be orthogonal, got rows {row} and {column} with inner product "
                f"{values[row] @ values[column]:.10g} in place of {int(row == column)}"
            )
        self._set(_entries=entries)

    def __repr__(self) -> str:
        return f"Orthogonal(matrix={self._entries!r})"

    @property
    def dimension(self) -> int:
        return self._entries.shape[-1]

    def _apply(self, x: Array) -> Array:
        return contract("ij,jb->ib", jnp.asarray(self._entries, x.dtype), x)


def from_factor(factor: RealLike, times: Times | None = None) -> Orthogonal:
    """The U for which ``cumsum(sqrt(dt) * U x)`` is the path ``factor @ x``.

    Every linear construction of a Brownian path has such a U: Papageorgiou's observation in Section 1 of the paper.

    Args:
        factor: Any ``(n, n)`` matrix A with ``(A @ A.T)[i, j] = min(times[i], times[j])``. Any other matrix is
            refused, unless it is traced by `jit` or `vmap`.
        times: The n positive, increasing times of the path. By default the grid is even, and its horizon is
            read from A.

    Returns:
        U, as a dense transform.

    >>> from_factor([[0, 3], [3, 3]]).matrix().tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    paths = _as_square("factor", factor)
    n = len(paths)
    arrays: ModuleType = np if isinstance(paths, np.ndarray) else jnp
    increments = arrays.diff(paths, axis=0, prepend=0.0)
    if times is None:
        steps = arrays.full(n, arrays.sum(paths[-1] ** 2) / n)
    else:
        steps = step_lengths(as_times("times", times), n)
    if (known_steps := known(steps)) is not None and known_steps[0] == 0:
        raise ValueError("factor must give a path with positive variance, got a last row of zeros")
    entries = increments / arrays.sqrt(steps)[:, None]

    values = known(entries)
    if values is not None and known_steps is not None and (entry := _worst_entry(values, precision_of(factor))):
        row, column = entry
        covariance = values[row] @ values[column] * np.sqrt(known_steps[row] * known_steps[column])
        grid = "an even grid (pass times for another)" if times is None else "these times"
        raise ValueError(
            f"factor must satisfy factor @ factor.T = min(s, t) on {grid}, got covariance {covariance:.10g} "
            f"of steps {row} and {column} in place of {known_steps[row] * (row == column):.10g}"
        )
    transform = object.__new__(Orthogonal)
    transform._set(_entries=as_real("factor", entries, (2,)))
    return transform


def _as_square(name: str, value: RealLike) -> AnyArray:
    matrix = as_real(name, value, (2,))
    if matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"{name} must be square and not empty, got shape {matrix.shape}")
    return matrix


def _worst_entry(matrix: np.ndarray, precision: np.dtype) -> tuple[int, int] | None:
    """The two rows that are furthest from orthonormal, or None if rounding explains them."""
    error = np.abs(matrix @ matrix.T - np.eye(len(matrix)))
    if error.max() <= np.sqrt(np.finfo(precision).eps):
        return None
    return divmod(int(error.argmax()), len(matrix))
