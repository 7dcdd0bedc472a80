"""Correlation matrices: their size, their rules and their factor."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, is_traced, known
from jaxqmc._core.derivatives import infinite_derivative
from jaxqmc._core.numerics import float_type, safe_divide, safe_sqrt
from jaxqmc._core.types import AnyArray, RealLike


def asset_shape(shapes: dict[str, tuple[int, ...]], correlation: RealLike | None) -> tuple[int, ...]:
    """``(assets,)`` if the correlation or any argument, whose `shapes` these are, says how many there are."""
    if correlation is None and not any(shapes.values()):
        return ()
    sizes = {name: shape[0] for name, shape in shapes.items() if shape}
    matrix = () if correlation is None else as_array(correlation).shape
    if matrix:
        if matrix[0] != matrix[1]:
            raise ValueError(f"correlation must be square, got shape {matrix}")
        sizes["correlation"] = matrix[0]
    if len(set(sizes.values())) > 1 or 0 in sizes.values():
        listed = ", ".join(f"{size} for {name}" for name, size in sizes.items())
        raise ValueError(f"{' and '.join(sizes)} must have one entry for each asset, got {listed}")
    return tuple(set(sizes.values()))


def _slack(assets: int, dtype: np.dtype) -> float:
    """How far rounding alone can move an entry or an eigenvalue."""
    return max(4 * assets * float(np.finfo(dtype).eps), 1e-12)


def correlation_rules(correlation: RealLike, assets: int) -> list[Rule]:
    """The conditions on one number for all pairs, or on a matrix."""
    shown = known(correlation)
    xp, value = (jnp, jax.lax.stop_gradient(jnp.asarray(correlation))) if shown is None else (np, shown)
    # A matrix whose entries all fit in float32 may have been computed in it, whatever its type is now.
    single = xp.all(value.astype(np.float32).astype(value.dtype) == value)
    slack = xp.where(single, _slack(assets, np.dtype(np.float32)), _slack(assets, float_type()))
    rules = [Rule("correlation", value, lambda x: abs(x) <= 1 + slack, "between -1 and 1")]
    if value.ndim == 0:
        smallest = 1 + (assets - 1) * value
    else:
        on_diagonal = xp.where(xp.eye(assets, dtype=bool), value, 1)
        rules += [
            Rule("correlation", on_diagonal, lambda x: abs(x - 1) <= slack, "1 on its diagonal"),
            Rule("correlation", value, lambda x: abs(x - x.T) <= slack, "symmetric"),
        ]
        smallest = xp.linalg.eigvalsh(xp.nan_to_num(value))[0]
    name = "the smallest eigenvalue of correlation"
    return [*rules, Rule(name, smallest, lambda x: x >= -slack, "zero or positive")]


def correlation_matrix(correlation: RealLike, assets: int) -> AnyArray:
    """The symmetric matrix, on the host if the correlation is there."""
    xp = jnp if is_traced(correlation) else np
    matrix = xp.broadcast_to(xp.asarray(correlation, float_type()), (assets, assets))
    return xp.where(np.eye(assets, dtype=bool), 1, (matrix + matrix.T) / 2)


def correlation_factor(correlation: RealLike, assets: int) -> Array:
    """A matrix F with F F' equal to the correlation: Cholesky's, unless the matrix is singular.

    A singular matrix lies on the edge of the valid ones. It has no derivative there, and gets no finite one.
    """
    identity = jnp.eye(assets)
    matrix = jnp.asarray(correlation_matrix(correlation, assets))
    # The derivative of `eigh` is NaN at repeated eigenvalues, so none passes through it.
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    singular = values[0] <= (slack := _slack(assets, float_type()))
    root = vectors * safe_sqrt(jnp.where(values <= slack, 0, values))[None]
    # Eigenvalues that rounding took below 0 must not add variance.
    root /= jnp.linalg.norm(root, axis=1, keepdims=True)
    cholesky = jnp.linalg.cholesky(jnp.where(singular, identity, matrix))
    no_change = infinite_derivative(matrix, singular) - jax.lax.stop_gradient(matrix)
    return jnp.where(singular, root + no_change, cholesky)


def factor_led_by(row: int, matrix: Array) -> Array:
    """A factor of a correlation matrix in which this row's motion is its own normal alone."""
    others = np.delete(np.arange(len(matrix)), row)
    shared = matrix[others, row]
    left = safe_sqrt(1 - infinite_derivative(shared, abs(shared) >= 1) ** 2)
    partial = safe_divide(matrix[others][:, others] - jnp.outer(shared, shared), jnp.outer(left, left))
    own = left[:, None] * correlation_factor(partial, len(others))
    return jnp.eye(len(matrix)).at[others, row].set(shared).at[others[:, None], others[None]].set(own)
