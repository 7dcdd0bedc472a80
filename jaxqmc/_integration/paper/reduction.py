"""Wang and Sloan's reduction of g(w1'X, ..., wm'X) to m dimensions (Section 3 of the paper)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_real
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.types import Real, RealLike
from jaxqmc._integration.integrand import Integrand, UserIntegrand
from jaxqmc.transforms import Householder


def reduce_dimension(g: Callable[[Array], Real], weights: RealLike) -> Integrand:
    """A function of min(m, n) normals that has the distribution of ``g(weights.T @ X)``, for `expect`.

    With ``U = Householder.from_columns(weights)``, ``g(weights.T @ U(x))`` depends only on the first m coordinates
    of x. This is Wang and Sloan's reduction, in Section 3 of the paper.

    Args:
        g: A JAX function from a vector of shape ``(m,)`` to a number.
        weights: The m linear forms, as the columns of an ``(n, m)`` matrix.

    Returns:
        The function of those first coordinates. It has a `dimension`, and its cost does not depend on n.

    >>> f = reduce_dimension(lambda y: y[0], [[3.0], [0.0], [4.0]])
    >>> f.dimension, float(f([2.0]).round(4))
    (1, 10.0)
    """
    columns = as_real("weights", weights, (2,))
    if columns.size == 0:
        raise ValueError(f"weights must have at least one row and one column, got shape {columns.shape}")
    outer = Function.of_array("g", g, columns.shape[1:])
    if outer.shape != ():
        raise ValueError(f"g must return one number, got shape {outer.shape}")
    size = min(columns.shape)
    rotated = Householder.from_columns(columns).inverse(jnp.asarray(columns.T, float_type()))[:, :size]
    return UserIntegrand(Function.of_array("g", lambda x: outer(contract("mk,k->m", rotated, x)), (size,)), size)
