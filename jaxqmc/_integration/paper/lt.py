"""Imai and Tan's linear transformation (LT; Section 1 of the paper), by automatic differentiation."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.checks import as_count, known
from jaxqmc._core.derivatives import DerivativeError, constant
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import Real
from jaxqmc.transforms import Householder

_ADVICE = (
    "Expand a smooth inner function in its place, such as the average inside an option's payoff, or use "
    "regression_transform, which needs no gradient"
)


class LT(Node):
    """The `method` of `price` that finds the first columns by LT and completes them by reflections.

    Args:
        columns: How many columns LT optimises.

    >>> LT(columns=10)
    LT(columns=10)
    """

    columns: int = static(default=25)

    def __post_init__(self) -> None:
        self._set(columns=as_count("columns", self.columns))


def lt_transform(f: Callable[[Array], Real], dimension: int, columns: int = 25) -> Householder:
    """Imai and Tan's LT for a scalar function `f` of one normal vector (Section 1 of the paper).

    Each column is the gradient of `f` at the sum of the earlier columns, made orthogonal to them. The search
    ends early at a gradient that adds no direction. Reflections complete the transform, which costs
    O(dimension * columns) to apply.

    LT does not apply to a function that is flat at the origin, such as a digital or an out-of-the-money
    payoff. That raises `ValueError`, or gives the identity where `jit` or `vmap` hides the gradient.

    Args:
        f: A differentiable JAX function from one normal vector to a number.
        dimension: The length of that vector.
        columns: The most columns to optimise.

    Returns:
        The product of reflections that starts with those columns (Section 2 of the paper).

    >>> lt_transform(lambda x: jnp.exp(3 * x[0] + 4 * x[1]), 2)([5, 0]).round(4).tolist()
    [3.0, 4.0]
    """
    dimension, columns = as_count("dimension", dimension), as_count("columns", columns)
    try:
        found = lt_columns(f, dimension, columns)
    except DerivativeError as error:
        raise ValueError(f"LT does not apply to f, which has no gradient. {_ADVICE}") from error
    values = known(found)
    if values is not None and not values.any():
        raise ValueError(
            "LT does not apply to f, whose gradient at the origin is zero or not finite, as for a "
            f"discontinuous or out-of-the-money payoff. {_ADVICE}"
        )
    return Householder.from_columns(found)


def lt_columns(f: Callable[[Array], Real], dimension: int, columns: int) -> Array:
    """LT's first columns for a scalar `f`: ``(dimension, min(columns, dimension))``, with no derivative.

    They are orthonormal. Once a gradient is zero, not finite or in their span, the remaining columns are zero.
    """
    function = Function.of_array("f", f, (dimension,))
    if function.shape != ():
        raise ValueError(f"f must return one number, got shape {function.shape}")
    # E f(UX) does not depend on U, so a caller's derivative need not pass through the search.
    return _search(constant(function), dimension, min(columns, dimension))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _search(function: Function, dimension: int, count: int) -> Array:
    # Far enough above rounding that a dependent gradient is not taken for a new direction.
    tolerance = float(jnp.finfo(float_type()).eps) ** (2 / 3)

    def add_column(rows: Array, index: Array) -> tuple[Array, None]:
        gradient = jax.grad(function)(rows.sum(axis=0))
        rest = gradient = gradient / jnp.abs(gradient).max()
        # Successive gradients are nearly parallel, so one projection leaves too much rounding behind.
        for _ in range(2):
            rest -= contract("kn,k->n", rows, contract("kn,n->k", rows, rest))
        length = jnp.linalg.norm(rest)
        # A gradient that is zero or not finite has become NaN, and fails this test too.
        new = length > tolerance * jnp.linalg.norm(gradient)
        return rows.at[index].set(jnp.where(new, rest / length, 0)), None

    return lax.scan(add_column, jnp.zeros((count, dimension)), jnp.arange(count))[0].T
