"""Stochastic-local volatility beside its quotes, and beside the two models that it lies between."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from leverage.quoted import (
    FAR_FROM_FELLER,
    HESTON,
    MATURITIES,
    STRIKES,
    USUAL,
    along_the_path,
    assert_inside,
    assert_same,
    hestons_surface,
    option,
    stochastic_local,
    surface,
)
from oracles import black_scholes, derivative, run_in_float32
from smile.skews import DIVIDEND, RATE, SPOT, ssvi

import jaxqmc as jq
from jaxqmc._models.leverage import fit

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow

MONTHS, DAYS, QUARTERS = jq.schedule(1, 12), jq.schedule(1, 252), jq.schedule(1, 4)
CLIQUET = jq.Payoff(
    lambda s: 100 * jnp.maximum(jnp.clip(s / jnp.append(SPOT, s[:-1]) - 1, -0.03, 0.03).sum(), 0), MONTHS
)
NOTE = jq.Autocallable(QUARTERS, SPOT, 1.0, 0.02, 0.7, True, knock_in=0.75, knock_in_times=DAYS)


@slow
@pytest.mark.parametrize("parameters", [USUAL, FAR_FROM_FELLER])
def test_the_quotes_reprice(parameters):
    model, errors = stochastic_local(parameters), []
    for key, (maturity, strike) in enumerate(itertools.product([1 / 6, 1, 5], [60, 80, 100, 110, 130])):
        product, value, vega = option(maturity, strike)
        assert_inside(estimate := jq.price(along_the_path(product), model, paths=2**14, key=key), value, 0.004 * vega)
        errors.append(abs(estimate.value - value) / vega)
    assert np.mean(errors) < 5e-4


@pytest.mark.parametrize("parameters", [FAR_FROM_FELLER, pytest.param(USUAL, marks=slow)])
def test_half_a_year_reprices(parameters):
    model = stochastic_local(parameters)
    for strike in (80, 100, 110):
        product, value, vega = option(0.5, strike)
        assert_inside(jq.price(along_the_path(product), model, paths=2**14), value, 0.003 * vega)


@slow
def test_a_plain_vanilla_has_no_noise_from_the_variance():
    product, value, vega = option(0.5, 90)
    assert_inside(jq.price(product, stochastic_local(FAR_FROM_FELLER)), value, 2e-4 * vega)


@slow
def test_a_trade_may_outlive_the_quotes():
    quotes, product = surface([0.1, 0.2]), along_the_path(jq.European(100, 0.5))
    expected = jq.price(product, jq.LocalVolatility(SPOT, RATE, quotes, DIVIDEND))
    assert_same(jq.price(product, stochastic_local(quotes=quotes)), expected, 0.07)


@slow
def test_quotes_that_no_leverage_reaches_show_in_the_bias():
    product, value, _ = option(0.5, 110)
    estimate = jq.price(along_the_path(product), stochastic_local((0.04, 0.2, 0.01, 1.5, -0.9)))
    assert 4 * estimate.stderr < abs(estimate.value - value) < np.diff(estimate.interval())[0] / 2


@slow
def test_quantlibs_flat_case():
    """Its test allows a mean error of 7.5 basis points."""
    strikes, errors = [50, 75, 100, 150, 200], []
    quotes = jq.ImpliedSurface([0.5, 1], strikes, np.full((2, 5), 0.3))
    model = jq.StochasticLocalVolatility(100, 0.05, quotes, 0.09, 1, 0.06, 0.4, -0.75, 0.02)
    for strike in strikes:
        kind = "put" if strike < 103 else "call"
        value = jq.price(along_the_path(jq.European(strike, 1, kind)), model, paths=2**14).value
        errors.append(jq.implied_volatility(value, 100 * np.exp(0.03), strike, 1, np.exp(-0.05), kind) - 0.3)
    assert np.mean(np.abs(errors)) < 5e-4


@slow
@settings(max_examples=6)
@given(st.floats(0.01, 0.2), st.floats(0.2, 4), st.floats(0.02, 0.1), st.floats(0, 0.8), st.floats(-0.85, 0.3))
def test_a_vanilla_ignores_the_variance(v0, kappa, theta, xi, rho):
    product, value, vega = option(0.5, 90)
    estimate = jq.price(along_the_path(product), stochastic_local((v0, kappa, theta, xi, rho)), paths=2**14)
    assert_inside(estimate, value, 0.003 * vega)


@slow
@pytest.mark.parametrize(
    ("product", "widest"),
    [
        (CLIQUET, 0.05),
        (NOTE, 0.002),
        (jq.Barrier(jq.European(100, 1), "out", upper=120, continuous=True), 0.1),
        (jq.Bermudan(jq.European(100, 1, "put"), QUARTERS), 0.1),
    ],
)
def test_it_is_heston_on_hestons_surface_and_local_without_mixing(product, widest):
    model, keywords = stochastic_local(quotes=hestons_surface()), {"paths": 2**14}
    assert_same(jq.price(product, model, **keywords), jq.price(product, HESTON, key=1, **keywords), widest)
    local = jq.price(product, jq.LocalVolatility(SPOT, RATE, hestons_surface(), DIVIDEND), key=1, **keywords)
    assert_same(jq.price(product, dataclasses.replace(model, mixing=0), **keywords), local, widest)


@slow
def test_a_vanillas_greeks_are_blacks():
    def black(spot=SPOT, rate=RATE, volatility=ssvi(0.5, 100), maturity=0.5):  # noqa: B008
        return black_scholes(spot, 100, rate, volatility, maturity, DIVIDEND)

    greeks = jq.greeks(along_the_path(jq.European(100, 0.5)), stochastic_local())
    assert_inside(greeks.delta, derivative(black, SPOT, 0.1), 0.01)
    assert_inside(greeks.gamma, derivative(black, SPOT, 0.1, 2), 0.004)
    assert_inside(greeks.vega, derivative(lambda x: black(volatility=x), ssvi(0.5, 100), 1e-3), 1)
    assert_inside(greeks.rho, derivative(lambda x: black(rate=x), RATE, 1e-3), 0.5)
    assert_inside(greeks.theta, -derivative(lambda x: black(maturity=x), 0.5, 1e-3), 1)


def gradients(product, model, keys=8, paths=2**12, method="auto"):
    """The mean and its standard error."""
    gradient = jax.grad(lambda model, key: jq.price(product, model, key=key, paths=paths, method=method).value)
    each = jax.tree.map(lambda *x: np.stack(x), *(gradient(model, key) for key in range(keys)))
    return jax.tree.map(lambda x: x.mean(axis=0), each), jax.tree.map(lambda x: x.std(axis=0, ddof=1) / keys**0.5, each)


@slow
def test_a_vanillas_vega_lands_on_its_quote_and_xi_does_nothing():
    product, _, vega = option(0.5, 90)
    # "auto" would price it from the quotes alone.
    mean, error = gradients(product, stochastic_local(quotes=surface(MATURITIES[:3])), paths=2**14, method="bridge")
    expected = vega * np.outer(MATURITIES[:3] == 0.5, STRIKES == 90)
    assert np.all(abs(mean.surface.volatilities - expected) <= 5 * error.surface.volatilities + 1e-3 * vega)
    assert error.surface.volatilities.max() < 0.02 * vega
    # Under Heston alone this derivative is about 0.7.
    assert abs(mean.xi) < 5 * error.xi < 0.05


@slow
def test_the_vega_that_time_steps_move_to_other_quotes_vanishes_with_them():
    (product, _, vega), model = option(0.5, 90), stochastic_local(quotes=surface(MATURITIES[:3]))
    coarse, error = gradients(along_the_path(product), model)
    assert abs(coarse.xi) < 5 * error.xi < 0.05
    fine, error = gradients(along_the_path(product), dataclasses.replace(model, steps_per_year=128))
    expected = vega * np.outer(MATURITIES[:3] == 0.5, STRIKES == 90)
    misses = [abs(mean.surface.volatilities - expected) for mean in (coarse, fine)]
    # An error of the first order falls to a quarter.
    assert np.all(misses[1] <= misses[0].max() / 4 + 5 * error.surface.volatilities)
    assert error.surface.volatilities.max() < 0.02 * vega


@slow
def test_a_cliquets_gradient_is_that_of_its_price():
    model = stochastic_local(quotes=surface([0.25, 0.5, 1]), mixing=0.7)
    mean, error = gradients(CLIQUET, model, paths=2**14)

    def difference(moved, step):
        up, down = (jq.price(CLIQUET, moved(side * step), paths=2**15).replicate_values for side in (1, -1))
        return np.mean(up - down) / (2 * step), np.std(up - down, ddof=1) / (8 * step)

    slope, noise = difference(lambda x: dataclasses.replace(model, mixing=0.7 + x), 0.05)
    assert abs(mean.mixing - slope) < 5 * np.hypot(error.mixing, noise) < 0.15 * abs(slope)
    quotes, last = model.surface, np.array([[0], [0], [1]])
    slope, noise = difference(
        lambda x: dataclasses.replace(
            model, surface=dataclasses.replace(quotes, volatilities=quotes.volatilities + x * last)
        ),
        0.004,
    )
    allowance = 5 * np.hypot(np.linalg.norm(error.surface.volatilities[-1]), noise)
    assert abs(mean.surface.volatilities[-1].sum() - slope) < allowance < 0.3 * abs(slope)


@slow
def test_a_notes_greeks_are_the_differences_of_its_prices():
    model = stochastic_local(quotes=surface([0.25, 0.5, 1]))
    up, down = (
        jq.price(NOTE, dataclasses.replace(model, spot=SPOT + x), paths=2**16).replicate_values for x in (1, -1)
    )
    delta = jq.greeks(NOTE, model).delta
    other = delta._replace(value=np.mean(up - down) / 2, stderr=np.std(up - down, ddof=1) / 8, bias=0)
    assert_same(delta, other, 0.15 * abs(other.value))


@slow
def test_several_assets_with_cash_dividends_keep_their_own_quotes():
    cash = jq.Dividends([0.3, 0.8], [1.5, 2])
    model = stochastic_local(zip(USUAL, FAR_FROM_FELLER, strict=True), correlation=0.6, cash_dividends=[cash, None])
    for asset, paid in enumerate([cash, None]):
        product, value, vega = option(1, 90, paid)
        for form in (product, along_the_path(product)):
            assert_inside(jq.price(jq.OnAssets(form, asset), model, paths=2**14), value, 0.004 * vega)


@slow
def test_a_quanto_in_a_hybrid_is_hestons_on_hestons_surface():
    def mixed(model, other):
        return jq.Hybrid([jq.Quanto(model, 0.02, 0.15, 0.5), other], 0.6)

    note = dataclasses.replace(NOTE, initial=[SPOT, SPOT])
    other = jq.LocalVolatility(SPOT, 0.02, jq.ImpliedSurface([1], [100], [[0.2]]))
    estimate = jq.price(note, mixed(stochastic_local(quotes=hestons_surface()), other), paths=2**14)
    expected = jq.price(note, mixed(HESTON, jq.BlackScholes(SPOT, 0.02, 0.2)), paths=2**13, key=1)
    assert_same(estimate, expected, 0.002)


@slow
@pytest.mark.filterwarnings("ignore:surface has a small butterfly")
def test_rough_quotes_reprice():
    strikes, maturities = np.arange(80, 116, 5), np.array([0.25, 0.5, 1, 1.5, 2])
    quotes = 0.30 - 0.001 * (strikes - 100) + 0.006 * np.outer(maturities, strikes >= 100)
    model = jq.StochasticLocalVolatility(100, 0, jq.ImpliedSurface(maturities, strikes, quotes), *USUAL)
    repaired = quotes + model.repairs()
    for column in (3, 4):
        estimate = jq.price(along_the_path(jq.European(strikes[column], 2, "put")), model, paths=2**14)
        assert_inside(estimate, black_scholes(100, strikes[column], 0, repaired[-1, column], 2, kind="put"), 0.15)


@slow
def test_trades_on_one_model_fit_it_once(monkeypatch):
    calls, fitted = [], fit._fitted
    monkeypatch.setattr(fit, "_fitted", lambda *arguments: calls.append(1) or fitted(*arguments))
    for product in (CLIQUET, NOTE, along_the_path(jq.European(100, 0.5))):
        jq.price(product, stochastic_local(mixing=0.987), paths=256)
    assert len(calls) == 1


@slow
def test_jit_gives_the_same_price_and_nan_for_a_bad_mixing():
    product, model = along_the_path(option(0.5, 100)[0]), stochastic_local()
    price = jax.jit(lambda model: jq.price(product, model, paths=256).value)
    assert float(price(model)) == pytest.approx(float(jq.price(product, model, paths=256)), rel=1e-7)
    assert np.isnan(price(model._replace(mixing=-0.5)))


def check_in_float32():
    product, value, vega = option(0.5, 90)
    for form in (product, along_the_path(product)):
        assert_inside(jq.price(form, stochastic_local()), value, 0.003 * vega)


@slow
def test_float32():
    run_in_float32(check_in_float32)


class Restepped(jq.StochasticLocalVolatility):
    def step(self, state, step):
        return state


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"mixing": 1.5}, ValueError, "mixing must be between 0 and 1, got 1.5"),
        ({"xi": -0.3, "mixing": 0}, ValueError, "xi must be .* got -0.3"),
        ({"rho": -1}, ValueError, "rho must be strictly between -1 and 1"),
        ({"v0": 0, "kappa": 0}, ValueError, r"v0 \+ kappa \* theta must be positive"),
        ({"particles": 5000}, ValueError, "particles must be a power of two, .*5000"),
        ({"surface": lambda time, spot: 0.2}, TypeError, "surface must be an ImpliedSurface.* got a function"),
        ({"spot": [100, 100], "xi": [0.1, 0.2, 0.3]}, ValueError, "xi"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        dataclasses.replace(stochastic_local(), **changes)


def test_it_is_neither_calibrated_nor_given_other_steps():
    with pytest.raises(TypeError, match="reprices its quotes whatever its parameters"):
        jq.calibrate(stochastic_local(), surface())
    with pytest.raises(TypeError, match="Restepped must not redefine its steps"):
        Restepped(SPOT, RATE, surface(), *USUAL)
