"""Pilot estimates of E[X h(X)], against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxqmc._core.derivatives import refuse_derivative
from jaxqmc._core.functions import Function
from jaxqmc._integration.paper.regression import has_gradient, pilot_vectors, regression_transform
from jaxqmc._methods.paper.maximum_vectors import hit_vector
from jaxqmc._points.keys import as_key
from jaxqmc.transforms import PCA


@pytest.mark.slow
def test_noise_does_not_swamp_2000_dimensions():
    n, level = 2000, np.log(1.1)
    scales, drifts = np.full(n, 0.2 / n**0.5), np.full(n, 0.02 / n)

    def h(x):
        path = jnp.cumsum(scales[:, None] * x + drifts[:, None], axis=0)
        features = [
            path.max(axis=0) >= level,
            jnp.exp(path).mean(axis=0),
            x[1500] > 0,
            x[0] ** 2,
            0 * x[0] + 0.1,
        ]
        return jnp.stack([feature.astype(float) for feature in features])

    hit, average, late, even, constant = np.asarray(pilot_vectors(h, n, as_key(0), gradients=False)).T
    forwards = np.exp(0.04 * np.arange(1, n + 1) / n)
    # Plain means would have squared errors of 0.95, 0.5 and 0.77 times the squared length.
    for estimate, exact, bound in (
        (hit, np.asarray(hit_vector(scales, drifts, level)), 0.02),
        (average, scales * np.cumsum(forwards[::-1])[::-1] / n, 0.002),
        (late, norm.pdf(0) * (np.arange(n) == 1500), 0.02),
    ):
        assert np.sum((estimate - exact) ** 2) < bound * exact @ exact
    assert even @ even < 0.02
    assert not constant.any()


@pytest.mark.compatibility
def test_features_are_taken_in_order_and_empty_ones_skipped():
    """The second has no linear part, the third no new one, and the fourth no gradient: values take over."""
    v, w = np.array([[1.0, 2, 0, 2], [2, -1, 2, 0]]) / 3

    def h(x):
        return jnp.stack([jnp.exp(v @ x), 0 * x[0], (v @ x) ** 3, jnp.heaviside(w @ x, 0.0)])

    matrix = np.asarray(regression_transform(h, 4, paths=2**16, gradients=True, basis=PCA(4)).matrix())
    assert_allclose(matrix[:, 0], v, atol=1e-14)
    # The residual of the step has deviation 0.3, and its vector has length 0.4.
    assert_allclose(matrix[:, 1], w, atol=4 * 0.3 / 0.4 / (0.75 * 2**16) ** 0.5)


def test_mean_gradients_trace_and_have_no_derivative():
    def vector(strike):
        def h(x):
            return jnp.maximum(0.6 * x[:1] + 0.8 * x[1:] - strike, 0)

        return pilot_vectors(h, 2, as_key(1), paths=2**16, gradients=True, basis=PCA(2))[:, 0]

    strikes = np.array([-1.0, 1.0, 50.0])
    vectors, tangents = jax.jit(jax.vmap(lambda k: jax.jvp(vector, (k,), (k,))))(strikes)
    assert_allclose(vectors, np.outer(norm.sf(strikes), [0.6, 0.8]), atol=4 * 0.3 / 2**7)
    assert not tangents.any()


@pytest.mark.parametrize(
    ("h", "expected"),
    [
        (lambda x: jnp.maximum(jnp.exp(x).mean() - 1, 0), True),
        (lambda x: jnp.abs(x).max(), True),
        (lambda x: jnp.where(x.max() > 1, x.sum(), 0), False),
        (lambda x: x[0] + jnp.floor(x[1]), False),
        (lambda x: x[0] + x[1].astype(int).astype(float), False),
        (lambda x: x[0] * jnp.sign(x[1]), False),
        (lambda x: refuse_derivative(1, "it jumps", x[0], x), False),
    ],
)
def test_gradients_are_used_only_without_jumps(h, expected):
    assert has_gradient(Function.of_array("h", h, (3,)), 3) is expected


def test_warns_if_it_finds_nothing():
    with pytest.warns(UserWarning, match="no linear part"):
        assert regression_transform(lambda x: x[0] > 20, 1, paths=64)([2.0]) == 2.0


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"h": jnp.diag}, ValueError, r"h must return a number or a vector.*\(3, 3\)"),
        ({"h": lambda x: np.exp(x)}, TypeError, "h must be a JAX function"),
        ({"paths": 1000}, ValueError, "paths must be a power of two"),
        ({"paths": 2}, ValueError, "paths must be at least 64, got 2"),
        ({"gradients": "no"}, TypeError, "gradients must be True or False"),
        ({"basis": PCA(4)}, ValueError, "basis must have dimension 3, got 4"),
        ({"basis": "pca"}, TypeError, "basis must be a transform"),
    ],
)
def test_refusals(keywords, error, message):
    with pytest.raises(error, match=message):
        regression_transform(**{"h": jnp.sum, "dimension": 3} | keywords)
