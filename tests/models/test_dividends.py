"""Cash dividends against quadrature over the spot on the dividend's date, and against finite differences."""

import dataclasses

import euler_paths
import fourier_prices
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FIRST_ORDER, assert_agrees, assert_matches_sample, black_scholes, derivative, one_quick

import jaxqmc as jq
from jaxqmc._core.derivatives import KINK
from jaxqmc._models.gaussian import as_gaussian
from jaxqmc._pricing.problem import Problem

HESTON = jq.Heston(100, 0.03, v0=0.04, kappa=2, theta=0.05, xi=0.3, rho=-0.7)


def paying(amount, time=0.5, spot=100, volatility=0.3):
    return jq.BlackScholes(spot, 0.05, volatility, cash_dividends=jq.Dividends([time], [amount]))


def put(amount, time=0.5, spot=100, volatility=0.3, strike=100, rate=0.05, now=0):
    """A put that expires at time 1: the mean of its value just after the one dividend."""
    z, width = np.linspace(-9, 9, 20_001, retstep=True)
    wait = time - now
    after = np.maximum(spot * np.exp((rate - volatility**2 / 2) * wait + volatility * wait**0.5 * z) - amount, 1e-12)
    values = black_scholes(after, strike, rate, volatility, 1 - time, kind="put")
    return np.exp(-rate * wait) * width * np.exp(-z * z / 2) @ values / np.sqrt(2 * np.pi)


@settings(max_examples=8)
@pytest.mark.parametrize(("time", "method"), one_quick([(0.4, "pca"), (0.05, "auto"), (0.95, "auto")]))
@given(amount=st.floats(0, 120), volatility=st.floats(0.1, 0.5))
def test_a_put_matches_quadrature_even_where_the_spot_is_wiped_out(time, method, amount, volatility):
    model = paying(amount, time, volatility=volatility)
    estimate = jq.price(jq.European(100, 1, "put"), model, method=method, paths=1024)
    assert_agrees(estimate, put(amount, time, volatility=volatility), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("volatility", "rate", "times", "amounts", "option", "expected"),
    [  # From QuantLib 1.44's finite differences.
        (0.25, 0.06, np.arange(7) + 0.5, [6, 6.5, 7, 7.5, 8, 8, 8], jq.European(100, 7), 18.4824159),
        (0.3, 0.05, [0.25, 0.75], [2, 2], jq.European(110, 1, "put"), 16.9369539),
    ],
)
def test_several_dividends(volatility, rate, times, amounts, option, expected):
    model = jq.BlackScholes(100, rate, volatility, cash_dividends=jq.Dividends(times, amounts))
    assert_agrees(jq.price(option, model), expected, 4e-4, resolution=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("amount", [0.0, 4.0, 90.0])
def test_the_sensitivity_to_an_amount(amount):
    model = dataclasses.replace(paying(0), cash_dividends=jq.Dividends([0.5, 1.5], [amount, 3]))
    risk = jax.grad(lambda model: jq.price(jq.European(100, 1, "put"), model).value)(model).cash_dividends.amounts
    np.testing.assert_allclose(risk, [derivative(put, amount, 0.05), 0], rtol=2e-3)


@pytest.mark.slow
def test_greeks_hold_the_dividend_and_its_date():
    greeks = jq.greeks(jq.European(100, 1, "put"), paying(4))
    for name, argument, value, step, order in [
        ("delta", "spot", 100, 0.1, 1),
        ("gamma", "spot", 100, 0.1, 2),
        ("vega", "volatility", 0.3, 1e-3, 1),
        ("rho", "rate", 0.05, 1e-3, 1),
        ("theta", "now", 0, 1e-3, 1),
    ]:
        expected = derivative(lambda x, argument=argument: put(4, **{argument: x}), value, step, order)
        assert_agrees(getattr(greeks, name), expected, resolution=FIRST_ORDER)


@pytest.mark.slow
def test_each_asset_pays_its_own_and_a_fixing_sees_the_drop():
    dividends = [jq.Dividends([0, 0.3, 1], [1, 2, 4]), None, jq.Dividends([0.1 + 0.2, 0.6], [8, 200])]
    model = jq.BlackScholes(100, 0, 0, correlation=0.5, cash_dividends=dividends)
    weights = np.array([[1, 0, 0], [1e2, 1e4, 1e6], [1e-2, 0, 1]])
    estimate = jq.price(jq.Payoff(lambda spots: (spots * weights).sum(), [0, 0.3, 1]), model, paths=64)
    assert estimate.value == pytest.approx((weights * [[99, 100, 100], [97, 100, 92], [93, 100, 0]]).sum(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:All .* paths are worth 0")
def test_a_dividend_can_knock_a_continuous_barrier():
    barrier = jq.Barrier(jq.Cash(1, 1), "out", lower=99, continuous=True)
    prices = [jq.price(barrier, paying(amount, volatility=1e-4), paths=64).value for amount in (3, 4)]
    assert prices == pytest.approx([np.exp(-0.05), 0], abs=1e-3)  # the spot is 102.5 before the drop


@pytest.mark.slow
def test_under_heston():
    model = dataclasses.replace(HESTON, cash_dividends=jq.Dividends([0.5], [10]))
    spots = euler_paths.heston(model, [0.5, 1], 32, drop=lambda time: 10 * (time == 0.5))[0]
    assert_matches_sample(
        jq.price(jq.European(95, 1, "put"), model), np.exp(-0.03) * np.maximum(95 - spots[:, -1, 0], 0)
    )
    today = dataclasses.replace(HESTON, cash_dividends=jq.Dividends([0], [10]))
    assert_agrees(jq.price(jq.European(95, 1), today), fourier_prices.call(HESTON, 95, 1, spot=90), 2e-3)


def test_only_a_model_that_pays_is_stepped_and_its_step_does_not_jump():
    assert as_gaussian(jq.BlackScholes(100, 0.05, 0.3, cash_dividends=jq.Dividends([], [])))
    model = paying(4, volatility=jq.Curve([0.3, 1], [0.2, 0.3]))
    scheme = Problem.of(jq.European(100, 1), model, "forward", np.zeros(2, np.uint32)).scheme
    assert scheme.stepping
    assert jax.eval_shape(lambda: scheme.simulation()).smoothness == KINK


class WithDates(jq.BlackScholes):
    dates = (0.25,)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jq.Dividends([0.5], [-1]), "amounts must be zero or positive, got -1"),
        (lambda: jq.Dividends([0.5], [np.nan]), "amounts must be finite"),
        (lambda: jq.Dividends([0.5, 1], [1]), "amounts must have one entry for each of the 2 times, got 1"),
        (lambda: jq.Dividends([1, 0.5], [1, 1]), "times must be sorted"),
        (lambda: jq.Dividends([-0.1], [1]), "times must not be negative"),
        (lambda: jq.BlackScholes(100, 0, 0.2, cash_dividends=[(0.5, 1)]), "cash_dividends must be jaxqmc.Dividends"),
        (lambda: jq.BlackScholes([1, 2], 0, 0.2, cash_dividends=[jq.Dividends([1], [1])]), "1 for cash_dividends"),
        (lambda: jq.Merton(100, 0, 0.2, 1, 0, 0.1, cash_dividends=2 * [jq.Dividends([1], [1])]), "the 1 assets, got 2"),
        (lambda: WithDates(100, 0, 0.2, cash_dividends=jq.Dividends([1], [1])), "WithDates has dates of its own"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
