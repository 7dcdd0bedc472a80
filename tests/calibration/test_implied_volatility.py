"""Black's volatility, against prices from quadrature of vega, which lose no digits in the wings."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black
from scipy import integrate, stats

import jaxqmc as jq


def time_value(strike, deviation):
    def by_log(log):
        s = deviation * np.exp(log)
        return 100 * s * stats.norm.pdf(np.log(100 / strike) / s + s / 2)

    return integrate.quad(by_log, -40, 0, epsabs=0, epsrel=2e-14, limit=200, points=-np.geomspace(0.003, 30, 12))[0]


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@settings(max_examples=60)
@given(st.floats(-4, 0.6), st.floats(-20, 20))
def test_it_inverts_blacks_formula_to_rounding(exponent, score):
    deviation = 10**exponent
    strike = 100 * np.exp(score * min(deviation, 1))
    price, kind = 0.9 * time_value(strike, deviation), "call" if strike >= 100 else "put"
    # The log of the moneyness is itself rounded, which counts where the deviation is tiny.
    assert jq.implied_volatility(price, 100, strike, 4, 0.9, kind) == pytest.approx(deviation / 2, rel=1e-13, abs=1e-15)


def test_arrays_broadcast_and_an_option_may_be_in_the_money():
    strikes, kinds = np.array([80.0, 100, 125]), np.array([["call"], ["put"]])
    prices = [[black(100, strike, 0.3, kind) for strike in strikes] for kind in kinds[:, 0]]
    np.testing.assert_allclose(jq.implied_volatility(prices, 100, strikes, 1, kind=kinds), 0.3, rtol=1e-13)


def test_a_price_outside_its_bounds_gives_nan():
    volatilities = jq.implied_volatility([9.99, 100, 101, -1, np.nan, 10], 100, 90, 1)
    np.testing.assert_array_equal(volatilities, [*[np.nan] * 5, 0])
    assert np.isnan(jq.implied_volatility(90, 100, 90, 1, kind="put"))


@pytest.mark.parametrize(("strike", "deviation"), [(100.0, 0.2), (80.0, 0.2), (130.0, 1.5)])
def test_its_derivatives_are_those_of_the_inverse(strike, deviation):
    price, high = black(100, strike, deviation), np.log(100 / strike) / deviation + deviation / 2
    vega = 100 * stats.norm.pdf(high)
    slopes = jax.grad(jq.implied_volatility, (0, 1, 2, 3))(price, 100.0, strike, 1.0)
    expected = 1 / vega, -stats.norm.cdf(high) / vega, stats.norm.cdf(high - deviation) / vega, -deviation / 2
    np.testing.assert_allclose(slopes, expected, rtol=1e-10)
    bend = jax.hessian(jq.implied_volatility)(price, 100.0, strike, 1.0)
    assert bend == pytest.approx(-high * (high - deviation) / deviation / vega**2, rel=1e-9)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="maturity must be positive, got 0"):
        jq.implied_volatility(5, 100, 100, 0)
    with pytest.raises(TypeError, match="price must be a number"):
        jq.implied_volatility("5", 100, 100, 1)
