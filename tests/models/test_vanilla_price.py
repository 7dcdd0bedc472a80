"""Prices by formula, against mixtures of Black's formula and against adaptive quadrature."""

import dataclasses
import itertools

import fourier_prices
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_scholes, one_quick
from scipy import integrate, special, stats

import jaxqmc as jq

STRIKES = np.array([5.0, 50, 90, 99.9, 100, 101, 120, 300, 2000])
MATURITIES = np.array([1 / 365, 0.1, 1, 30])
HESTON = jq.Heston(100, 0.03, 0.04, 1.5, 0.06, 0.6, -0.7, dividend=0.01)
BATES = jq.Bates(100, 0.03, 0.04, 2, 0.04, 0.5, -0.7, 0.3, -0.15, 0.15)


def black_put(log_forward, strike, deviation):
    deviation = np.maximum(deviation, 1e-150)
    low = (np.log(strike) - log_forward) / deviation - deviation / 2
    return strike * special.ndtr(low + deviation) - np.exp(log_forward + special.log_ndtr(low))


def merton_put(model, strike, maturity):
    counts, size = np.arange(600), model.jump_mean + model.jump_volatility**2 / 2
    logs = np.log(100) - model.intensity * maturity * np.expm1(size) + counts * size
    deviations = np.sqrt(model.volatility**2 * maturity + counts * model.jump_volatility**2)
    return stats.poisson.pmf(counts, model.intensity * maturity) @ black_put(logs, strike, deviations)


def mixed_put(log_density, logs, drift, tilt, variance, strike):
    """Over the log of a clock, by trapezoids. The chance that is not on the grid is that of a clock at 0."""
    weights, clocks = np.exp(log_density(np.exp(logs)) + logs) * (logs[1] - logs[0]), np.exp(logs)
    puts = black_put(np.log(100) + drift + (tilt + variance / 2) * clocks, strike, np.sqrt(variance * clocks))
    still = max(strike - 100 * np.exp(drift), 0)
    return still + weights @ (puts - still)


def variance_gamma_put(model, strike, maturity):
    drift = maturity / model.nu * np.log1p(-model.nu * (model.theta + model.sigma**2 / 2))
    law = stats.gamma(maturity / model.nu, scale=model.nu)
    return mixed_put(law.logpdf, np.linspace(-60, 7, 8000), drift, model.theta, model.sigma**2, strike)


def normal_inverse_gaussian_put(model, strike, maturity):
    gamma, scale = np.sqrt(model.alpha**2 - model.beta**2), model.delta * maturity
    drift = scale * (np.sqrt(model.alpha**2 - (model.beta + 1) ** 2) - gamma)
    law = stats.invgauss(1 / (gamma * scale), scale=scale**2)
    return mixed_put(law.logpdf, np.linspace(-30, 7, 8000), drift, model.beta, 1, strike)


def heston_put(model, strike, maturity):
    """QUADPACK's rule for oscillating integrands, on ranges that double."""
    k, edges = np.log(100 / strike), np.append(0, 2.0 ** np.arange(24))

    def spectrum(u):
        parameters = model.v0, model.kappa, model.theta, model.xi, model.rho
        return np.exp(fourier_prices.heston_cumulant(0.5 + 1j * u, maturity, *parameters)) / (u * u + 0.25)

    total = sum(
        sign
        * integrate.quad(
            lambda u, part=part: part(spectrum(u)), low, high, weight=wave, wvar=k, epsabs=1e-12, limit=400
        )[0]
        for low, high in itertools.pairwise(edges)
        if abs(spectrum(low)) * high > 1e-14
        for part, wave, sign in ((np.real, "cos", 1), (np.imag, "sin", -1))
    )
    return strike - np.sqrt(100 * strike) / np.pi * total


CASES = {
    "far from Feller": (jq.Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9), heston_put),
    "hardly any variance": (jq.Heston(100, 0, 1e-4, 0.1, 0.01, 2, -0.99), heston_put),
    "a rising variance": (jq.Heston(100, 0, 0.01, 4, 0.3, 0.3, 0.8), heston_put),
    "Merton": (jq.Merton(100, 0, 0.2, 0.5, -0.2, 0.15), merton_put),
    "many small jumps": (jq.Merton(100, 0, 0.05, 10, -0.02, 0.01), merton_put),
    "jumps of one size": (jq.Merton(100, 0, 0.15, 0.5, -0.2, 0), merton_put),
    "jumps alone": (jq.Merton(100, 0, 0, 1, -0.1, 0.1), merton_put),
    "variance gamma": (jq.VarianceGamma(100, 0, 0.2, 0.3, -0.25), variance_gamma_put),
    "a wild clock": (jq.VarianceGamma(100, 0, 0.12, 2, -0.1), variance_gamma_put),
    "a calm clock": (jq.VarianceGamma(100, 0, 0.3, 0.01, 0.1), variance_gamma_put),
    "normal inverse Gaussian": (jq.NormalInverseGaussian(100, 0, 15, -5, 0.5), normal_inverse_gaussian_put),
    "its heavy tails": (jq.NormalInverseGaussian(100, 0, 3, -2, 0.05), normal_inverse_gaussian_put),
}


@pytest.mark.filterwarnings("ignore:.*infinite variance")
@pytest.mark.parametrize("name", one_quick(list(CASES)))
def test_from_a_day_to_thirty_years_it_is_good_to_a_billionth_of_the_spot(name):
    model, put = CASES[name]
    expected = [[put(model, strike, maturity) for strike in STRIKES] for maturity in MATURITIES]
    np.testing.assert_allclose(jq.vanilla_price(model, STRIKES, MATURITIES[:, None], "put"), expected, 0, 1e-7)


@pytest.mark.parametrize("model", one_quick([BATES, HESTON, jq.VarianceGamma(100, 0.03, 0.2, 0.1, -0.25)]))
def test_the_price_and_its_derivatives_in_everything(model):
    price, (slopes, by_time) = jax.value_and_grad(jq.vanilla_price, (0, 2))(model, 105.0, 0.75)
    assert price == pytest.approx(fourier_prices.call(model, 105, 0.75), abs=1e-7)
    expected = fourier_prices.call_gradient(model, 105, 0.75)
    assert -by_time == pytest.approx(expected.pop("time"), rel=1e-6)
    for name, slope in expected.items():
        assert getattr(slopes, name) == pytest.approx(slope, rel=1e-6, abs=1e-7), name


@pytest.mark.slow
def test_a_second_derivative_in_the_strike_is_the_density_even_beside_its_peak():
    model, strike, step = CASES["variance gamma"][0], 98.0, 0.01
    puts = [variance_gamma_put(model, strike + step * side, 7 / 365) for side in (-1, 0, 1)]
    density = jax.hessian(jq.vanilla_price, 1)(model, strike, 7 / 365)
    assert density == pytest.approx(np.diff(puts, 2)[0] / step**2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "xi"), [(0, 0), (1e-7, 0), (0, 1e-9), (2, 0)])
def test_heston_with_a_certain_variance_is_black_scholes(kappa, xi):
    price = jq.vanilla_price(jq.Heston(100, 0.03, 0.04, kappa, 0.04, xi, -0.5), 110, 5)
    assert price == pytest.approx(black_scholes(100, 110, 0.03, 0.2, 5), abs=1e-7)


@settings(max_examples=25)
@given(st.floats(0.01, 3), st.floats(20, 500), st.floats(0.003, 30), st.sampled_from(["call", "put"]))
def test_black_scholes(volatility, strike, maturity, kind):
    price = jq.vanilla_price(jq.BlackScholes(100, 0.03, volatility, 0.01), strike, maturity, kind)
    assert price == pytest.approx(
        black_scholes(100, strike, 0.03, volatility, maturity, 0.01, kind), rel=1e-7, abs=1e-12
    )


def test_curves_count_by_their_integrals_and_arrays_broadcast():
    model = jq.BlackScholes(100, jq.Curve([1, 2], [0.01, 0.05]), jq.Curve([1, 2], [0.1, 0.7]))
    prices = jq.vanilla_price(model, [[90], [110]], [0, 1, 2], [["call"], ["put"]])
    expected = [
        [10, black_scholes(100, strike, 0.01, 0.1, 1, kind=kind), black_scholes(100, strike, 0.03, 0.5, 2, kind=kind)]
        for strike, kind in ((90, "call"), (110, "put"))
    ]
    np.testing.assert_allclose(prices, expected, rtol=1e-12)


@pytest.mark.slow
def test_it_agrees_with_the_simulation_and_in_single_precision():
    double = jq.vanilla_price(BATES, STRIKES, MATURITIES[:, None])
    low, high = jq.price(jq.European(100, 1), BATES).interval(0.9999)
    assert low < double[2, 4] < high < low + 0.05
    jax.config.update("jax_enable_x64", False)
    try:
        single = np.asarray(jq.vanilla_price(BATES, STRIKES, MATURITIES[:, None]))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(single, double, 0, 1e-3)


@pytest.mark.slow
def test_a_law_on_a_lattice_gives_nan_and_a_warning():
    with pytest.warns(UserWarning, match="1 of the prices are NaN"):
        assert np.isnan(jq.vanilla_price(jq.Merton(100, 0, 0, 1, -0.1, 0), 100, 1))


class Stepped(jq.Heston):
    def step(self, state, step):
        return super().step(state, step)


@pytest.mark.parametrize(
    "model",
    [
        jq.BlackScholes([100, 100], 0.03, 0.2),
        dataclasses.replace(HESTON, cash_dividends=jq.Dividends([0.5], [1])),
        jq.LocalVolatility(100, 0.03, lambda time, spot: 0.2),
        Stepped(100, 0.03, 0.04, 1.5, 0.06, 0.6, -0.7),
        0.2,
    ],
    ids=["assets", "dividends", "local", "subclass", "number"],
)
def test_a_model_with_no_formula_is_refused(model):
    with pytest.raises(TypeError, match="model must be BlackScholes"):
        jq.vanilla_price(model, 100, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1), "strike must be positive, got 0"),
        ((100, [1, -1]), r"maturity must be zero or positive, got -1.0 at maturity\[1\]"),
        ((100, 1, "cal"), "kind must be one of"),
        (([90, 100], [1, 2, 3]), "strike and maturity must broadcast together"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jq.vanilla_price(jq.BlackScholes(100, 0.03, 0.2), *arguments)


def test_under_a_trace_a_bad_model_gives_nan():
    prices = jax.vmap(lambda x: jq.vanilla_price(jq.BlackScholes(100, 0.03, x), 100, 1))(jnp.array([-0.2, 0.2]))
    assert np.isnan(prices[0]) and prices[1] == pytest.approx(black_scholes(100, 100, 0.03, 0.2, 1))
