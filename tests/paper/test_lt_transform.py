"""LT, against Imai and Tan's recursion with a gradient written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqmc._integration.paper.lt import LT, lt_columns, lt_transform

N = 12
LOADINGS = 0.6 * np.tri(N) / N**0.5


def average(x):
    return jnp.exp(LOADINGS @ x).mean()


@pytest.mark.compatibility
def test_follows_the_recursion():
    columns = np.zeros((N, 0))
    for _ in range(6):
        gradient = LOADINGS.T @ np.exp(LOADINGS @ columns.sum(axis=1))
        q, r = np.linalg.qr(np.column_stack([columns, gradient]))
        columns = q * np.sign(np.diag(r))
    matrix = np.asarray(lt_transform(average, N, columns=6).matrix())
    assert_allclose(matrix[:, :6], columns, atol=1e-9)
    assert_allclose(matrix.T @ matrix, np.eye(N), atol=1e-13)


def test_a_gradient_in_the_span_ends_the_search():
    w = np.array([1.0, 2.0, 2.0]) / 3
    assert_allclose(lt_columns(lambda x: jnp.exp(w @ x), 3, 25), np.outer(w, [1, 0, 0]), atol=1e-15)


@pytest.mark.parametrize(
    "f",
    [lambda x: jnp.maximum(x.sum() - 1, 0), lambda x: x.sum() > -1, jnp.linalg.norm],
    ids=["out of the money", "digital", "no gradient at the origin"],
)
def test_says_where_it_does_not_apply(f):
    with pytest.raises(ValueError, match=r"LT does not apply.*average"):
        lt_transform(f, 3)


def test_traces_and_has_no_derivative():
    def first_column(w):
        return lt_transform(lambda x: jnp.sin(w @ x), 2)(np.array([1.0, 0.0]))

    weights = np.array([[3.0, -4.0], [0.0, 0.0]])
    columns, tangents = jax.jit(jax.vmap(lambda w: jax.jvp(first_column, (w,), (w[::-1],))))(weights)
    assert_allclose(columns, [[0.6, -0.8], [1, 0]], atol=1e-15)
    assert not tangents.any()


def test_the_program_does_not_grow_with_the_columns():
    def lines(columns):
        return jax.jit(lambda: lt_columns(average, N, columns)).lower().as_text().count("\n")

    assert lines(3) == lines(12)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda: LT(columns=0), ValueError, "columns must be at least 1, got 0"),
        (lambda: lt_transform(average, N, columns=2.5), TypeError, "columns must be a whole number"),
        (lambda: lt_transform(average, 0), ValueError, "dimension must be at least 1"),
        (lambda: lt_transform(jnp.exp, 3), ValueError, r"f must return one number, got shape \(3,\)"),
        (lambda: lt_transform(3, 3), TypeError, "f must be a function"),
    ],
)
def test_refusals(action, error, message):
    with pytest.raises(error, match=message):
        action()
