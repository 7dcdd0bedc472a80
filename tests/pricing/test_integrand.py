import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees

import jaxqmc as jq
from jaxqmc._integration.integrand import Draws
from jaxqmc._points.inverse_normal import to_normal

MODEL = jq.BlackScholes(100, 0.04, 0.2)
OPTION = jq.Asian(100, jq.schedule(1, 7))


def test_forward_is_the_discounted_payoff():
    x = np.random.default_rng(0).standard_normal((5, 7))
    spots = 100 * np.exp(np.cumsum(0.02 / 7 + 0.2 * x / 7**0.5, axis=1))
    f = jq.integrand(OPTION, MODEL)
    assert f.dimension == 7
    np.testing.assert_allclose(f(x), np.exp(-0.04) * np.maximum(spots.mean(axis=1) - 100, 0), atol=1e-12)
    np.testing.assert_allclose(jax.vmap(f)(x), f(x), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "regression"])
def test_its_mean_is_the_price(method):
    f = jq.integrand(OPTION, MODEL, method)
    expected = float(jq.price(OPTION, MODEL, method=method))
    assert jq.expect(f, f.dimension).value == pytest.approx(expected, rel=1e-12)
    assert jq.expect(lambda x: f(x), f.dimension).value == pytest.approx(expected, rel=1e-12)


def test_a_given_transform_is_used_as_it_is():
    given, named = (jq.price(OPTION, MODEL, method=method) for method in (jq.transforms.PCA(7), "pca"))
    assert given.value == named.value
    with pytest.raises(ValueError, match=r"method.*dimension 7, got 8"):
        jq.price(OPTION, MODEL, method=jq.transforms.Haar(8))


@pytest.mark.parametrize(
    "times", [*(jq.schedule(1, n) for n in (1, 2, 3, 7, 250, 252)), np.array([0.01, 0.3, 0.31, 2])], ids=len
)
def test_every_construction_has_the_brownian_covariance(times):
    """The log-spots are linear in the normals, so unit vectors give their factor."""
    for method in ("forward", "bridge", "pca", "lt", "regression") if len(times) in (4, 250) else ("bridge", "pca"):
        forward = jq.integrand(jq.Asian(100, times), MODEL, method).inner
        returns = jax.jit(lambda f, x: f._plain.simulation.simulate(f._normals(Draws.of(x))).returns[:, 0])(
            forward, np.eye(len(times))
        )
        factor = (np.asarray(returns) - 0.02 * times[:, None]) / 0.2
        np.testing.assert_allclose(factor @ factor.T, np.minimum.outer(times, times), atol=1e-11)


@pytest.mark.parametrize("method", ["forward", "auto"])
def test_the_outermost_cells_give_a_finite_price_and_gradient(method):
    option = jq.Asian(100, jq.schedule(1, 7))
    for bits in (0, 2**32 - 1):
        x = to_normal(jnp.full(7, bits, np.uint32))
        results = jax.value_and_grad(lambda model, x=x: jq.integrand(option, model, method)(x))(MODEL)
        assert np.isfinite(jax.tree.leaves(results)).all()


@pytest.mark.slow
@given(
    st.floats(80, 120),
    st.floats(0.05, 0.8),
    st.floats(-0.02, 0.1),
    st.sampled_from(["forward", "pca", "regression"]),
)
@settings(max_examples=15)
def test_the_methods_agree(strike, volatility, rate, method):
    option, model = jq.Asian(strike, jq.schedule(1, 7)), jq.BlackScholes(100, rate, volatility)
    auto = jq.price(option, model)
    # A rare exercise may be missed by all 65,536 paths.
    assert_agrees(jq.price(option, model, method=method), auto.value, 4 * auto.stderr + 1e-4, floor=1e-3)


def test_convergence_gives_the_prefixes_of_one_run():
    estimates = jq.convergence(OPTION, MODEL, method="pca", paths=64)
    assert [estimate.paths for estimate in estimates] == [2, 4, 8, 16, 32, 64]
    np.testing.assert_allclose(estimates[2].value, jq.price(OPTION, MODEL, method="pca", paths=8).value, rtol=1e-13)
