"""Prices and sensitivities under local volatility."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_agrees, black, black_scholes, derivative, one_quick, run_in_float32
from scipy import stats
from skews import DIVIDEND, MATURITIES, QUOTES, RATE, SPOT, STRIKES, changed, model_of, quoted_option

import jaxqmc as jq

# The tolerance on a quote, which is 0.02 volatility points.
POINTS = 2e-4
GRID = jq.LocalSurface(
    [0, 1, 3],
    [50, 80, 100, 120, 160],
    [[0.5, 0.32, 0.2, 0.15, 0.18], [0.42, 0.28, 0.21, 0.17, 0.18], [0.35, 0.26, 0.22, 0.19, 0.19]],
)
slow = pytest.mark.slow


def test_a_function_gives_the_price_of_constant_elasticity():
    """Schroder's (1989) formula, for the volatility ``scale / sqrt(spot)`` and no drift."""
    scale, strike = 3.0, 95.0
    x, y = 4 * SPOT / scale**2, 4 * strike / scale**2
    expected = SPOT * stats.ncx2.sf(y, 4, x) - strike * stats.ncx2.cdf(x, 2, y)
    model = jq.LocalVolatility(SPOT, 0.0, lambda time, spot: scale / jnp.sqrt(spot), steps_per_year=4)
    assert_agrees(
        jq.price(jq.European(strike, 1.0), model, method="bridge", paths=1024), expected, 0.002, resolution=0.004
    )


@slow
def test_a_negative_volatility_gives_no_price():
    model = jq.LocalVolatility(SPOT, 0.0, lambda time, spot: (120 - spot) / 100 - time, steps_per_year=4)
    assert np.isnan(jq.price(jq.Digital(100.0, 1.0), model, method="bridge", paths=64).value)


@slow
@pytest.mark.parametrize(
    ("product", "expected"),  # by Crank-Nicolson, to 3e-4
    [
        (jq.European(90, 2, "put"), 6.2300803),
        (jq.Barrier(jq.European(100, 1), "out", upper=130, continuous=True), 4.2704828),
    ],
    ids=["put", "barrier"],
)
def test_a_local_surface_agrees_with_finite_differences(product, expected):
    estimate = jq.price(product, jq.LocalVolatility(SPOT, RATE, GRID, DIVIDEND))
    assert_agrees(estimate, expected, float(estimate.bias) + 3e-4, resolution=0.02)


@slow
@pytest.mark.parametrize(("row", "column"), [(0, 7), (0, 9), (0, 10), (1, 7), (2, 8), (6, 7)])
def test_quotes_reprice(row, column):
    option, expected, vega = quoted_option(row, column)
    assert abs(jq.price(option, model_of()).value - expected) < POINTS * vega


@slow
def test_quotes_reprice_with_cash_dividends_even_on_the_day_of_one():
    cash = jq.Dividends([0.0, 0.15, 0.5, 1.7, 6.0], [0.5, 1.5, 2.0, 3.0, 3.0])
    for column in (7, 9):
        option, expected, vega = quoted_option(2, column, cash=cash)
        assert abs(jq.price(option, model_of(cash_dividends=cash)).value - expected) < POINTS * vega


@slow
def test_noisy_quotes_reprice_as_repaired():
    quotes = QUOTES + 0.002 * np.random.default_rng(0).standard_normal(QUOTES.shape)
    with pytest.warns(UserWarning, match="repaired"):
        model = model_of(quotes)
    for row, column in [(0, 7), (1, 7), (2, 9)]:
        option, expected, vega = quoted_option(row, column, quotes + np.asarray(model.repairs()))
        estimate = jq.price(option, model)
        assert_agrees(estimate, expected, float(estimate.bias), resolution=0, floor=0.001 * vega)


@slow
def test_a_vanillas_vega_lands_on_its_quote():
    quotes = changed((np.array([0, 1, 1]), np.array([3, 0, 13])), np.nan)
    option, _, vega = quoted_option(1, 9)

    def value(quotes):
        return jq.price(option, model_of(quotes)).value

    buckets = np.asarray(jax.grad(value)(quotes)) / vega
    assert buckets[1, 9] == pytest.approx(1, abs=0.03) and buckets.sum() == pytest.approx(1, abs=0.003)
    assert (
        np.sort(abs(buckets).ravel())[-2] < 0.05
        and abs(buckets[2:]).max() < 1e-6
        and not buckets[np.isnan(quotes)].any()
    )
    direction = np.random.default_rng(0).standard_normal(quotes.shape)
    expected = derivative(lambda x: value(quotes + x * direction), 0.0, 1e-5) / vega
    assert np.sum(buckets * direction) == pytest.approx(float(expected), abs=0.01)


@slow
def test_the_derivative_of_a_repair_agrees_with_differences():
    quotes, direction = changed((3, 9), 0.02), np.random.default_rng(0).standard_normal(QUOTES.shape)

    def moved(size):
        return model_of(quotes + size * direction).repairs()[3, 9]

    with pytest.warns(UserWarning, match="repaired"):
        slope, expected = jax.grad(moved)(0.0), derivative(moved, 0.0, 1e-6)
    assert abs(expected) > 0.05 and float(slope) == pytest.approx(float(expected), rel=0.01)


@slow
def test_greeks_hold_the_quotes_fixed_by_strike():
    """A quoted option's Greeks are then Black and Scholes's."""
    option, _, _ = quoted_option(1, 8)
    inputs = {"spot": SPOT, "rate": RATE, "volatility": QUOTES[1, 8], "maturity": MATURITIES[1]}

    def expected(name, order=1):
        def value(x):
            return black_scholes(**inputs | {name: x}, strike=STRIKES[1, 8], dividend=DIVIDEND, kind="put")

        return derivative(value, inputs[name], 1e-3 * inputs[name], order)

    greeks = jq.greeks(option, model_of(), paths=2**15)
    for estimate, truth in [
        (greeks.delta, expected("spot")),
        (greeks.gamma, expected("spot", 2)),
        (greeks.vega, expected("volatility")),
        (greeks.rho, expected("rate")),
        (greeks.theta, -expected("maturity")),
    ]:
        assert_agrees(estimate, truth, float(estimate.bias), resolution=0.05)


@slow
def test_each_asset_has_its_own_kind_of_surface():
    """With flat surfaces an exchange option has Margrabe's price. The third asset has no weight."""
    surfaces = [jq.ImpliedSurface([1], [100], [[0.2]]), lambda time, spot: 0.3, GRID]
    model = jq.LocalVolatility([100, 90, 80], RATE, surfaces, correlation=0.5, steps_per_year=4)
    estimate = jq.price(jq.European(0, 1.0, weights=[1, -1, 0]), model, method="pca", paths=1024)
    assert_agrees(estimate, black(100, 90, np.sqrt(0.2**2 + 0.3**2 - 0.2 * 0.3)))


@slow
def test_assets_that_share_quotes_have_their_own_forwards():
    option, expected, vega = quoted_option(1, 9)
    model = jq.LocalVolatility([103, SPOT], RATE, model_of().surface, [0.0, DIVIDEND], correlation=0.7)
    estimate = jq.price(jq.European(option.strike, option.maturity, option.kind, weights=[0, 1]), model)
    assert abs(estimate.value - expected) < 2 * POINTS * vega


def check_float32():
    cash = jq.Dividends([0.15, 1.7], [1.5, 3.0])
    quotes = changed((3, 9), 0.02)
    model = model_of(quotes, cash_dividends=cash)
    option, expected, vega = quoted_option(1, 9, cash=cash)
    value = jq.price(option, model).value
    assert value.dtype == np.float32 and abs(value - expected) < POINTS * vega
    assert 1e-4 < abs(model.repairs()).max() < 0.005

    gradient = jax.jit(jax.value_and_grad(lambda model: jq.price(option, model).value))
    text = jax.export.export(gradient, platforms=["cuda"])(model).mlir_module()
    assert "callback" not in text and "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@slow
def test_float32_and_lowering_for_cuda():
    run_in_float32(check_float32)


@pytest.mark.parametrize(
    ("extra", "variance"),
    one_quick(
        [
            (lambda t: jnp.where((t >= 0.21) & (t < 0.21 + 1 / 365), 1.4, 0), 1.4 / 365),
            (lambda t: 1.4 * jnp.exp(-0.5 * (730 * (t - 0.33)) ** 2), 1.4 * np.sqrt(2 * np.pi) / 730),
            (lambda t: jnp.where(t > 0.123, 0.05, 0), 0.05 * (0.5 - 0.123)),
        ]
    ),
)
def test_the_steps_see_a_day_of_high_volatility(extra, variance):
    model = jq.LocalVolatility(100, 0.03, lambda t, s: jnp.sqrt(0.04 + extra(t)))
    expected = np.exp(-0.015) * black(100 * np.exp(0.015), 100, np.sqrt(0.02 + variance))
    for estimate in (jq.price(jq.European(100, 0.5), model), jax.jit(jq.price)(jq.European(100, 0.5), model)):
        assert_agrees(estimate, expected, float(estimate.bias), resolution=2e-3)


@slow
@pytest.mark.parametrize(("time", "width"), [(0.33, 1 / 730), (0.2, 1 / 365)])
def test_the_steps_across_a_smooth_peak_leave_less_error_than_the_sampling(time, width):
    def volatility(t, s):
        return jnp.sqrt(0.04 + 1.4 * jnp.exp(-0.5 * ((t - time) / width) ** 2))

    expected = np.exp(-0.015) * black(100 * np.exp(0.015), 100, np.sqrt(0.02 + 1.4 * np.sqrt(2 * np.pi) * width))
    assert_agrees(jq.price(jq.European(100, 0.5), jq.LocalVolatility(100, 0.03, volatility)), expected, resolution=5e-5)
