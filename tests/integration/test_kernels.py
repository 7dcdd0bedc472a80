"""The loop's own exponential, running sums and scrambles, against NumPy and the plain forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc._core.exp_log import exp
from jaxqmc._core.running import remaining_sum, running_sum


def test_the_exponential():
    x = np.concatenate([np.linspace(-2, 2, 10_001), np.linspace(-700, 700, 10_001)])
    assert np.all(abs(exp(x) / np.exp(x) - 1) < 2e-15 + 2e-16 * abs(x))
    np.testing.assert_array_equal(
        exp(np.array([0, -1e6, -np.inf, 710, np.inf, np.nan])), [1, 0, 0, np.inf, np.inf, np.nan]
    )
    assert jax.grad(jax.grad(exp))(jnp.array(0.7)) == pytest.approx(np.exp(0.7), rel=1e-14)


@pytest.mark.parametrize("rows", [2, 33, 63, 250, 251, 2003])
def test_running_sums(rows):
    x = np.random.default_rng(0).standard_normal((rows, 2, 4))
    forwards, backwards = jax.jit(lambda x: (running_sum(x), remaining_sum(x)))(x)
    np.testing.assert_allclose(forwards, x.cumsum(axis=0), atol=1e-12)
    np.testing.assert_allclose(backwards, x[::-1].cumsum(axis=0)[::-1], atol=1e-12)


@pytest.mark.parametrize("points", [jq.Sobol(), jq.Sobol("shift")], ids=repr)
def test_a_known_and_a_traced_key_give_the_points_themselves(points):
    def first_replicate(key):
        return jq.expect(jnp.cos, 5, key=key, paths=2**9, block_size=8, points=points).replicate_values[:, 0]

    expected = np.cos(points.normal(2**40 + 3, 2**9, 5)).mean(axis=0)
    np.testing.assert_allclose(first_replicate(2**40 + 3), expected, rtol=1e-13)
    np.testing.assert_allclose(jax.jit(first_replicate)(2**40 + 3), expected, rtol=1e-13)
