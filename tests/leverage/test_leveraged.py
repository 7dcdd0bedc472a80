"""The leverage of a user's model, and that under a random rate."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from leverage.quoted import (
    HESTON,
    USUAL,
    along_the_path,
    assert_inside,
    assert_same,
    option,
    stochastic_local,
    surface,
)
from oracles import black_scholes, derivative
from smile.skews import DIVIDEND, RATE, SPOT, ssvi

import jaxqmc as jq

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow

RATES, LONG = jq.HullWhite(RATE, 0.05, 0.01), [0.5, 1, 2, 5, 10]


class Bergomi(jq.Model):
    """One factor, which the log of the volatility follows."""

    spot: float
    rate: float
    dividend: float
    swing: float

    normals_per_step = 2

    def start(self):
        return jq.State(self.spot, {"level": 0.0})

    def step(self, state, step):
        level, (own, other) = state.factors["level"], step.normals
        variance = 0.04 * jnp.exp(2 * level) * step.length
        level = level * jnp.exp(-2 * step.length) + self.swing * jnp.sqrt(step.length) * (0.8 * other - 0.6 * own)
        spot = state.spot * jnp.exp(step.carry - variance / 2 + jnp.sqrt(variance) * own)
        return jq.State(spot, {"level": level}, variance)


OWN = Bergomi(SPOT, RATE, DIVIDEND, 0.6)


def local(quotes, **keywords):
    return jq.LocalVolatility(SPOT, RATE, quotes, DIVIDEND, **keywords)


@slow
@pytest.mark.parametrize("correlation", [0.3, -0.5])
def test_local_volatility_reprices_under_hull_white_to_ten_years(correlation):
    """Without the leverage, ten years are off by over a point."""
    model, errors = jq.Hybrid([local(surface(LONG)), RATES], correlation), []
    for maturity in (2, 10):
        for strike in (60, 100, 130):
            product, value, vega = option(maturity, strike)
            assert_inside(estimate := jq.price(product, model), value, 0.002 * vega)
            errors.append(abs(estimate.value - value) / vega)
    assert np.mean(errors) < 5e-4


@slow
def test_a_flat_smile_under_hull_white_is_black_scholes_with_the_volatility_that_is_left():
    times = np.arange(1, 21) / 4
    asset, ties = jq.BlackScholes(SPOT, RATE, 0.15), 0.5
    model, forwards = jq.Hybrid([asset, RATES], ties), SPOT * np.exp(RATE * times)
    # The forward's variance: the spot's, the bond's, and twice their covariance.
    lags = np.linspace(0, times, 2001)
    bonds = 0.01 * -np.expm1(-0.05 * lags) / 0.05
    quotes = np.sqrt(np.trapezoid(0.15**2 + bonds**2 + 2 * ties * 0.15 * bonds, lags, axis=0) / times)
    fitted = jq.LocalVolatility(SPOT, RATE, jq.ImpliedSurface(times, forwards[:, None], quotes[:, None]))
    asian = jq.Asian(110, jq.schedule(5, 5))
    assert_same(jq.price(asian, jq.Hybrid([fitted, RATES], ties)), jq.price(asian, model), 0.03)


@slow
def test_cash_dividends_under_a_random_rate():
    cash = jq.Dividends([0.7, 1.7, 2.7, 3.7], [3, 3, 3, 3])
    model = jq.Hybrid([local(surface(LONG), cash_dividends=cash), RATES], 0.5)
    product, value, vega = option(5, 100, cash)
    assert_inside(jq.price(product, model), value, 0.002 * vega)


@slow
def test_a_vanilla_ignores_the_rates_volatility():
    def value(model, key):
        return jq.price(option(2, 100)[0], model, key=key).value

    model = jq.Hybrid([local(surface([1, 2])), RATES], 0.5)
    slopes = [jax.grad(value)(model, key).models[1].volatility for key in range(6)]
    # With the local volatility held, it is about 25.
    assert abs(np.mean(slopes)) + 2 * np.std(slopes) < 1


@slow
def test_a_rate_that_is_too_volatile_for_the_quotes_shows_in_the_bias():
    quotes, wild = jq.ImpliedSurface([10], [130], [[0.1]]), jq.HullWhite(RATE, 0.02, 0.015)
    estimate = jq.price(jq.European(130, 10), jq.Hybrid([local(quotes), wild], 0.5))
    error = estimate.value - black_scholes(SPOT, 130, RATE, 0.1, 10, DIVIDEND)
    assert 4 * estimate.stderr < error < estimate.bias


@slow
def test_stochastic_local_volatility_reprices_under_hull_white():
    model = jq.Hybrid([stochastic_local(USUAL, surface([1, 2, 5])), RATES], 0.3)
    for strike in (70, 100, 130):
        product, value, vega = option(5, strike)
        assert_inside(jq.price(product, model), value, 0.005 * vega)


@slow
def test_a_users_model_reprices_and_keeps_its_forward_smile():
    model = jq.Leveraged(OWN, surface([0.25, 0.5, 1]))
    for strike in (80, 100, 120):
        product, value, vega = option(1, strike)
        assert_inside(jq.price(along_the_path(product), model), value, 0.003 * vega)
    # A constant volatility has nothing to add to the local one, and a random one has.
    cliquet = jq.Payoff(lambda s: 100 * jnp.clip(s[1:] / s[:-1] - 1, -0.02, 0.02).sum(), jq.schedule(1, 12))
    still = jq.price(cliquet, dataclasses.replace(model, model=dataclasses.replace(OWN, swing=0)), paths=2**15)
    assert_same(still, jq.price(cliquet, local(model.surface), key=1, paths=2**15), 0.06)
    assert jq.price(cliquet, model).interval()[0] > still.interval()[1]


@slow
def test_a_users_model_has_blacks_delta_and_vega():
    greeks, quote = jq.greeks(along_the_path(jq.European(100, 1)), jq.Leveraged(OWN, surface([0.5, 1]))), ssvi(1, 100)
    assert_inside(greeks.delta, derivative(lambda x: black_scholes(x, 100, RATE, quote, 1, DIVIDEND), SPOT, 0.1), 0.01)
    assert_inside(greeks.vega, derivative(lambda x: black_scholes(SPOT, 100, RATE, x, 1, DIVIDEND), quote, 1e-3), 1.5)


@slow
def test_a_users_model_with_dividends_and_a_random_rate():
    cash = jq.Dividends([0.7], [3])
    model = jq.Hybrid([jq.Leveraged(OWN, surface([1, 2]), cash), RATES], 0.5)
    product, value, vega = option(2, 100, cash)
    assert_inside(jq.price(product, model), value, 0.003 * vega)


@slow
def test_leveraged_heston_is_stochastic_local_volatility():
    quotes, asian = surface([0.5, 1]), jq.Asian(100, jq.schedule(1, 12))
    assert_same(jq.price(asian, jq.Leveraged(HESTON, quotes)), jq.price(asian, stochastic_local(USUAL, quotes)), 0.08)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jq.BlackScholes([100, 100], 0.03, 0.2), "have one spot"),
        (jq.BlackScholes(100, 0.03, 0.2, cash_dividends=jq.Dividends([0.5], [1])), "leave dates and cash dividends"),
        (jq.Hybrid([HESTON, RATES]), "hold no other model"),
        (jq.Quanto(HESTON, 0.02, 0.1, 0.3), "hold no other model"),
        (jq.RoughBergomi(100, 0.03, 0.04, 0.1, 1.5, -0.7), "step by its own parameters"),
        (jq.Merton(100, 0.03, 0.2, 0.5, -0.1, 0.1), "give a State.variance"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=f"model must {message}.* got a {type(model).__name__}"):
        jq.Leveraged(model, surface())
