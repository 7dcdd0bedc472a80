import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    FIRST_ORDER,
    SECOND_ORDER,
    assert_agrees,
    assert_matches_sample,
    black_scholes,
    derivative,
    discrete_knock_out,
    one_quick,
    simulate,
)
from scipy import integrate, stats

import jaxqmc as jq

MODEL = jq.BlackScholes(100, 0.05, 0.3)
TIMES = np.array([0.1, 0.25, 0.5, 0.6, 1.0])
CALL = jq.European(95, 1)
DOUBLE = jq.Barrier(CALL, "out", TIMES, upper=140, lower=85, rebate=2)


def double(spot=100, rate=0.05, volatility=0.3, elapsed=0, lower=85, upper=140, strike=95, rebate=2):
    def payoff(spots):
        return np.maximum(spots - strike, 0)

    return discrete_knock_out(payoff, spot, rate, volatility, TIMES - elapsed, lower, upper, rebate, strike)


def slope(name, x, order=1):
    return derivative(lambda x: double(**{name: x}), x, 2e-3 * max(abs(x), 0.1), order)


def test_a_discrete_double_barrier_and_its_greeks_match_quadrature():
    greeks = jq.greeks(DOUBLE, MODEL)
    assert_agrees(greeks.price, double())
    assert_agrees(greeks.delta, slope("spot", 100), resolution=FIRST_ORDER)
    assert_agrees(greeks.gamma, slope("spot", 100, 2), resolution=SECOND_ORDER)
    assert_agrees(greeks.vega, slope("volatility", 0.3), resolution=FIRST_ORDER)
    assert_agrees(greeks.rho, slope("rate", 0.05), resolution=FIRST_ORDER)
    assert_agrees(greeks.theta, slope("elapsed", 0), resolution=FIRST_ORDER)


@pytest.mark.slow
def test_a_discrete_double_barrier_by_regression():
    assert_agrees(jq.price(DOUBLE, MODEL, method="regression"), double())


@pytest.mark.slow
def test_gradients_in_the_contract():
    each = jax.jacfwd(lambda product: jq.price(product, MODEL).replicate_values)(DOUBLE)
    for values, expected in [
        (each.upper, slope("upper", 140)),
        (each.lower, slope("lower", 85)),
        (each.rebate, slope("rebate", 2)),
        (each.underlying.strike, slope("strike", 95)),
    ]:
        estimate = jq.Estimate(np.mean(values), np.std(values) / 4, values, 4096, "")
        assert_agrees(estimate, expected, resolution=FIRST_ORDER)


def test_an_option_that_pays_only_beyond_its_barrier_has_always_hit_it():
    model, option = jq.BlackScholes(100, 0.05, 0.2), jq.European(120, 1)
    inward, outward = (jq.price(jq.Barrier(option, knock, TIMES, upper=115), model) for knock in ("in", "out"))
    assert_agrees(inward, black_scholes(100, 120, 0.05, 0.2, 1), resolution=1e-9)
    assert outward.value == outward.stderr == 0
    assert jq.price(jq.Barrier(option, "out", TIMES[:-1], upper=115), model).value > 0.1


def test_a_knock_out_that_no_path_survives_has_an_error_bar_that_covers_its_value():
    """Its first date lies 6 or 20 standard deviations above the level."""
    for volatility, widest in ((0.18, 0.01), (0.055, 1e-60)):
        option = jq.Barrier(jq.European(100, 1, "put"), "out", TIMES, 71, 70)
        with pytest.warns(UserWarning, match="are worth 0"):
            estimate = jq.price(option, jq.BlackScholes(100, 0.05, volatility), method="bridge", paths=1024)
        expected = discrete_knock_out(lambda s: 100 - s, 100, 0.05, volatility, TIMES, 70, 71)
        assert estimate.value == 0 and 0 < expected < estimate.stderr < widest


@pytest.mark.slow
@given(st.floats(60, 160), st.floats(70, 130), st.floats(1, 60), st.floats(0.05, 0.8), st.booleans())
@settings(max_examples=20)
def test_in_plus_out_is_the_underlying(strike, lower, width, volatility, continuous):
    model, option = jq.BlackScholes(100, 0.05, volatility), jq.European(strike, 1, "put")
    inward, outward = (
        jq.price(jq.Barrier(option, knock, TIMES, lower + width, lower, continuous=continuous), model, paths=1024)
        for knock in ("in", "out")
    )
    expected = black_scholes(100, strike, 0.05, volatility, 1, kind="put")
    assert_agrees(inward, expected - float(outward), 4 * outward.stderr + 1e-12, floor=1e-11)
    assert min(inward.value, outward.value) > -1e-10


@pytest.mark.parametrize(
    ("times", "method"), one_quick([(TIMES, "bridge"), (None, "bridge"), (TIMES, "auto"), (None, "auto")])
)
def test_continuous_monitoring_has_no_grid_bias(times, method):
    option = jq.Barrier(jq.European(50, 1), "out", times, upper=65, continuous=True)
    level, law = math.log(65 / 50), stats.norm(0.01 - 0.045, 0.3)

    def paid(x):  # The last factor is the chance that a Brownian bridge stays below the level.
        return 50 * math.expm1(x) * law.pdf(x) * -math.expm1(-2 * level * (level - x) / 0.09)

    expected = math.exp(-0.01) * integrate.quad(paid, 0, level)[0]
    assert_agrees(jq.price(option, jq.BlackScholes(50, 0.01, 0.3), method=method), expected)


def first_passage(spot, level, rate=0.05, volatility=0.3):
    """The density of the time at which the spot reaches an upper level."""
    distance, drift = math.log(level / spot), rate - volatility**2 / 2
    return lambda t: distance / t * stats.norm.pdf(distance, drift * t, volatility * math.sqrt(t))


@pytest.mark.slow
def test_a_rebate_at_the_hit_and_gamma_beside_the_barrier():
    def expected(spot):
        density = first_passage(spot, 110)
        return integrate.quad(lambda u: math.exp(u - 0.05 * math.exp(u)) * density(math.exp(u)), -30, math.log(4))[0]

    option = jq.Barrier(jq.Cash(0, 4), "out", upper=110, rebate=1, continuous=True)
    for spot in (90, 109.5):
        greeks = jq.greeks(option, jq.BlackScholes(spot, 0.05, 0.3))
        assert_agrees(greeks.price, expected(spot), 1e-8)
        assert_agrees(greeks.delta, derivative(expected, spot, 0.2), 1e-7)
        # Gamma is nearly 0 here. A step across the barrier would add delta over the step, which is 0.003 or more.
        assert_agrees(greeks.gamma, derivative(expected, spot, 0.2, 2), 1e-6, floor=3e-4)


@pytest.mark.parametrize("width", [1.1, 1.4, 1.5, 3])
def test_a_double_no_touch_matches_its_sine_series(width):
    low, high, drift = 100 / width**0.3, 100 * width**0.7, (0.05 - 0.045) / 0.09
    x, length = math.log(100 / low), math.log(width)
    k = np.arange(1, 200) * math.pi / length
    integrals = k * (1 - np.cos(k * length) * math.exp(drift * length)) / (k**2 + drift**2)
    chance = 2 / length * np.sum(np.sin(k * x) * integrals * np.exp(-drift * x - 0.045 * (k**2 + drift**2)))
    estimate = jq.price(jq.Barrier(jq.Cash(1, 1), "out", None, high, low, continuous=True), MODEL)
    assert_agrees(estimate, math.exp(-0.05) * chance, 1e-9 * chance)


@pytest.mark.parametrize("watch", one_quick([{"times": [0, 0.5, 1]}, {"continuous": True}]))
@pytest.mark.parametrize("level", [100, 110])
def test_a_barrier_that_is_touched_today(watch, level):
    inward, outward = (jq.Barrier(CALL, knock, lower=level, rebate=2, **watch) for knock in ("in", "out"))
    assert_agrees(jq.price(inward, MODEL), black_scholes(100, 95, 0.05, 0.3, 1))
    assert_agrees(jq.price(outward, MODEL), 2)


@pytest.mark.slow
def test_vmap_over_spots_on_both_sides_equals_a_loop():
    option = jq.Barrier(CALL, "out", lower=100, rebate=2, continuous=True)

    def value(spot):
        return jq.price(option, jq.BlackScholes(spot, 0.05, 0.3), paths=256).value

    spots = [90.0, 100.0, 101.0, 130.0]
    np.testing.assert_allclose(jax.vmap(value)(jnp.array(spots)), [value(spot) for spot in spots], rtol=1e-12)


@pytest.mark.slow
def test_its_dates_may_differ_from_the_underlyings():
    spots = simulate([100, 80], 0.05, [0.3, 0.2], TIMES, 0.3) @ [1, -0.5]
    hit = spots[:, [0, 2]].min(axis=1) <= 55
    payoff = math.exp(-0.05) * np.where(hit, np.maximum(spots[:, [1, 3]].mean(axis=1) - 55, 0), 1)
    option = jq.Barrier(
        jq.Asian(55, TIMES[[1, 3]], maturity=1, weights=[1, -0.5]), "in", TIMES[[0, 2]], lower=55, rebate=1
    )
    model = jq.BlackScholes([100, 80], 0.05, [0.3, 0.2], correlation=0.3)
    for method in ("auto", "regression"):
        assert_matches_sample(jq.price(option, model, method=method), payoff)


@pytest.mark.parametrize(
    ("underlying", "payoff"),
    one_quick(
        [
            (jq.Lookback(100, TIMES), lambda s: np.maximum(s.max(axis=1) - 100, 0)),
            (jq.Payoff(lambda s: s[0] * s[-1] / 100, TIMES), lambda s: s[:, 0] * s[:, -1] / 100),
            (
                jq.Barrier(CALL, "in", TIMES, upper=120, rebate=3),
                lambda s: np.where(s.max(axis=1) >= 120, np.maximum(s[:, -1] - 95, 0), 3),
            ),
        ]
    ),
    ids=["lookback", "payoff", "barrier"],
)
def test_it_wraps_other_products(underlying, payoff):
    spots = simulate(100, 0.05, 0.3, TIMES)[:, :, 0]
    estimate = jq.price(jq.Barrier(underlying, "out", lower=85), MODEL)
    assert_matches_sample(estimate, math.exp(-0.05) * payoff(spots) * (spots.min(axis=1) > 85))


@pytest.mark.parametrize(
    ("spot", "volatility", "paths"), one_quick([(100, 0.3, 512), (89, 0.3, 2**15), (100, 0.04, 512)])
)
def test_the_control_for_many_dates_leaves_no_bias(spot, volatility, paths):
    times = jq.schedule(0.5, 128)
    estimate = jq.price(
        jq.Barrier(jq.European(100, 0.5), "out", times, lower=90),
        jq.BlackScholes(spot, 0.05, volatility),
        paths=paths,
    )
    assert "control" in estimate.method
    upper = 100 * math.exp(0.025 + 5.5 * volatility * 0.5**0.5)
    expected = discrete_knock_out(lambda s: np.maximum(s - 100, 0), spot, 0.05, volatility, times, 90, upper, kink=100)
    assert_agrees(estimate, expected, 2e-5)


def test_continuous_monitoring_on_curves():
    """With no drift in the log, a volatility curve only changes the clock of the reflection principle."""
    volatilities = np.array([0.4, 0.1])
    model = jq.BlackScholes(100, 0, jq.Curve([0.3, 1], volatilities), jq.Curve([0.3, 1], -(volatilities**2) / 2))
    estimate = jq.price(jq.Barrier(jq.Cash(1, 1), "in", upper=115, continuous=True), model)
    assert_agrees(estimate, 2 * stats.norm.sf(math.log(1.15) / (volatilities**2 @ [0.3, 0.7]) ** 0.5))
