"""The paths that the user gets."""

import jax
import numpy as np
import pytest
from future_values import MODEL, RATE, SPOT, spot_quantile
from oracles import assert_agrees, black_scholes, derivative, mean_of

import jaxqmc as jq

slow = pytest.mark.slow
TIMES = np.array([0.0, 0.5, 1.0])


def over_keys(function):
    return mean_of([function(key) for key in range(16)])


def test_the_spots_have_their_quantiles():
    path = jq.simulate(MODEL, TIMES)
    assert path.times == tuple(TIMES) and path.spots.shape == path.discounts.shape == (4096, 3)
    assert np.all(path.spots[:, 0] == SPOT) and path.at([1.0]).spots.shape == (4096, 1)
    np.testing.assert_allclose(path.discounts[7], np.exp(-RATE * TIMES))
    found = over_keys(lambda key: np.quantile(jq.simulate(MODEL, TIMES, key=key).spots[:, 1], 0.975))
    assert_agrees(found, spot_quantile(0.5), 0.03)


@slow
def test_a_mean_over_the_paths_has_its_vega():
    def call(volatility, key):
        path = jq.simulate(jq.BlackScholes(SPOT, RATE, volatility), TIMES, key=key)
        return (path.discounts[:, -1] * jax.nn.relu(path.spots[:, -1] - 100)).mean()

    vega = derivative(lambda x: black_scholes(SPOT, 100, RATE, x, 1), 0.2, 1e-3)
    assert_agrees(over_keys(lambda key: jax.grad(call)(0.2, key)), vega)
    assert np.isnan(jax.jit(call)(-0.2, 0))


@slow
def test_a_hybrid_gives_its_factors_and_its_discounts():
    heston = jq.Heston(100, RATE, 0.09, 1.5, 0.04, 0.6, -0.7)
    hybrid = jq.Hybrid([heston, jq.HullWhite(RATE, 0.05, 0.01)], 0.3)
    paths = [jq.simulate(hybrid, [1.0, 5.0], key=key) for key in range(16)]
    assert_agrees(over_keys(lambda k: paths[k].discounts[:, 1].mean()), np.exp(-5 * RATE))
    assert_agrees(over_keys(lambda k: (paths[k].discounts * paths[k].spots)[:, 1].mean()), 100)
    assert_agrees(
        over_keys(lambda k: paths[k].factors[0]["variance"][:, 0].mean()), 0.04 + 0.05 * np.exp(-1.5), resolution=0.02
    )
    assert jq.simulate(hybrid.models[1], [1.0], paths=64).spots.shape == (64, 1, 0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": 3}, TypeError, "model must be a model"),
        ({"times": []}, ValueError, "times must hold"),
        ({"paths": 1000}, ValueError, "paths must be a power of two"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        jq.simulate(**({"model": MODEL, "times": [1.0]} | arguments))
