"""A product on some of a model's assets has the price that it has under a model of those alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from exercise import induction
from oracles import FIRST_ORDER, assert_agrees, black_scholes, one_quick

import jaxqmc as jq

MATRIX = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
SPOTS, VOLATILITIES = np.array([40.0, 100, 90]), np.array([0.4, 0.2, 0.3])
ALL = jq.BlackScholes(SPOTS, 0.04, VOLATILITIES, correlation=MATRIX)
TIMES, CALL, PUT = jq.schedule(1, 4), jq.European(100, 1), jq.European(100, 1, "put")
NOTE = jq.Autocallable(TIMES, [90, 100], coupon=0.02, knock_in=0.8, knock_in_times=[0, *TIMES])


def alone(assets):
    correlation = None if np.ndim(assets) == 0 else MATRIX[np.ix_(assets, assets)]
    return jq.BlackScholes(SPOTS[assets], 0.04, VOLATILITIES[assets], correlation=correlation)


CASES = [
    (jq.Asian(100, TIMES), 1),
    (jq.European(5, 1, weights=[1, -1]), [1, 2]),
    (jq.Barrier(CALL, "out", lower=90, continuous=True), 1),
    (jq.Barrier(jq.Digital(100, 1), "in", TIMES, lower=90), 1),
    (jq.Lookback(None, [0, *TIMES]), 2),
    (jq.Rainbow(100, 1, on="min"), [2, 1]),
    (NOTE, [2, 1]),
    (jq.Payoff(lambda s: jnp.where(s[0] > 95, jnp.maximum(s[-1] / s[0] - 1, 0), 0) + s[1], [0, 1]), 1),
    (jq.Bermudan(jq.Rainbow(100, 1, "put", "min"), TIMES), [2, 1]),
]


@pytest.mark.parametrize(("product", "assets"), one_quick(CASES))
def test_the_price_and_the_deltas(product, assets):
    own, other = jq.greeks(jq.OnAssets(product, assets), ALL), jq.greeks(product, alone(assets))
    assert_agrees(own.price, other.price.value, 4 * other.price.stderr + 2 * other.price.bias + 1e-9, resolution=0.02)
    slack, size = 4 * other.delta.stderr + 2 * other.delta.bias + 1e-9, abs(other.delta.value).max()
    assert_agrees(own.delta._entries(np.array(assets)), other.delta.value, slack, floor=4 * FIRST_ORDER * size)
    assert not np.delete(own.delta.value, assets).any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["forward", "pca", "lt", "regression"])
def test_every_method(method):
    product = jq.OnAssets(jq.Lookback(100, [1.0]), 1)
    assert_agrees(jq.price(product, ALL, method=method), black_scholes(100, 100, 0.04, 0.2, 1))


@pytest.mark.slow
def test_a_barrier_or_a_right_around_it_sees_the_same_assets():
    for wrap in (lambda x: jq.Barrier(x, "out", TIMES, upper=110), lambda x: jq.Bermudan(x, TIMES), jq.American):
        outside, inside = wrap(jq.OnAssets(jq.OnAssets(PUT, 0), [1, 2])), jq.OnAssets(wrap(PUT), 1)
        assert jq.price(outside, ALL).value == pytest.approx(float(jq.price(inside, ALL)), rel=1e-12)


@pytest.mark.slow
def test_rights_in_a_portfolio_keep_their_policies_and_bounds():
    value, right = induction.bermudan(100, 100, 0.04, 0.2, np.array(TIMES)), jq.Bermudan(PUT, TIMES)
    product = jq.OnAssets(jq.Portfolio([right, PUT], [2, -1]), 1)
    found, expected = jq.bounds(product, ALL), 2 * value - black_scholes(100, 100, 0.04, 0.2, 1, kind="put")
    assert_agrees(found.lower, expected, 2e-3)
    assert 0 < found.upper.value - found.lower.value < 0.01
    own, other = jq.exercise_probabilities(jq.OnAssets(right, 1), ALL), jq.exercise_probabilities(right, alone(1))
    assert own.exercise.value == pytest.approx(np.asarray(other.exercise.value), abs=0.01)


@pytest.mark.slow
def test_members_on_different_assets():
    both = jq.Portfolio([jq.OnAssets(CALL, 1), jq.OnAssets(CALL, 2), jq.OnAssets(jq.European(40, 0.5), 0)])
    values = black_scholes(SPOTS, np.array([40, 100, 100]), 0.04, VOLATILITIES, np.array([0.5, 1, 1]))
    assert_agrees(jq.price(both, ALL), values.sum(), resolution=1e-3)
    never = jq.price(jq.Cancellable(both, [0.25], 0.0, by="holder"), ALL)
    assert_agrees(never, values.sum(), never.bias)
    chances = jq.call_probabilities(jq.OnAssets(NOTE, [2, 1]), ALL)
    assert chances.call.value == pytest.approx(
        np.asarray(jq.call_probabilities(NOTE, alone([2, 1])).call.value), abs=1e-3
    )


def test_its_cash_flows_serve_a_product_around_it():
    path = jq.Path((1.0,), jnp.array([[30.0, 120, 150]]), jnp.asarray(SPOTS), jnp.ones(1), None, jnp.zeros(1))
    assert jq.Portfolio([jq.OnAssets(CALL, 1), jq.OnAssets(PUT, [0])]).cash_flows(path) == pytest.approx([90])
    assert jq.Barrier(jq.OnAssets(CALL, 2), "in", [1], upper=140).cash_flows(path) == pytest.approx(50)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jq.OnAssets(ALL, 0), TypeError, "product must be a product"),
        (lambda: jq.OnAssets(CALL, -1), ValueError, "assets must be at least 0, got -1"),
        (lambda: jq.OnAssets(CALL, 0.5), TypeError, "assets must be a whole number"),
        (lambda: jq.OnAssets(CALL, [1, 1]), ValueError, "none twice"),
        (lambda: jq.OnAssets(CALL, []), ValueError, "at least one index"),
        (lambda: jq.OnAssets(jq.OnAssets(CALL, 2), [0, 1]), ValueError, "number of assets, 2, got 2"),
        (lambda: jq.price(jq.OnAssets(CALL, 3), ALL), ValueError, "number of assets, 3, got 3"),
        (
            lambda: jq.Barrier(jq.Portfolio([jq.OnAssets(CALL, 0), CALL]), "out", TIMES, upper=120),
            ValueError,
            "underlying must have one basket to watch",
        ),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
