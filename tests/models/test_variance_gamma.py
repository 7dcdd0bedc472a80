"""The variance gamma model against published prices and SciPy's gamma law."""

import contextlib
import dataclasses
import warnings

import gamma_mixture
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import SECOND_ORDER, assert_agrees
from scipy import stats
from step_probe import GRID, PATHS, REPLICATES, probe

import jaxqmc as jq
from jaxqmc._core.derivatives import JUMP, KINK
from jaxqmc._pricing.problem import Problem
from jaxqmc._pricing.sensitivities.bumps import choose_bumps
from jaxqmc._pricing.sensitivities.peak import checked_gamma

# From Fang and Oosterlee (2008), table 7, as given in PyFENG.
MODEL = jq.VarianceGamma(100, 0.1, sigma=0.12, nu=0.2, theta=-0.14)


@pytest.mark.parametrize(("maturity", "expected"), [(0.1, 10.993703187), (1, 19.099354724)])
def test_published_prices(maturity, expected):
    estimate = jq.price(jq.European(90, maturity), MODEL, paths=1024)
    assert abs(estimate.value - expected) < 4 * estimate.stderr < 2e-3


@pytest.mark.parametrize("nu", [1e-5, 0.2, 5])
def test_the_clock_is_the_gamma_quantile(nu):
    normals = np.linspace(-6, 6, PATHS * REPLICATES)
    clocks = probe(dataclasses.replace(MODEL, nu=nu), normals=normals)[0].deviation ** 2 / MODEL.sigma**2
    for clock, length in zip(clocks[:-1], np.diff(GRID)[:-1], strict=True):
        law = stats.gamma(length / nu, scale=nu)
        expected = np.where(normals < 0, law.ppf(stats.norm.cdf(normals)), law.isf(stats.norm.sf(normals)))
        np.testing.assert_allclose(clock, expected, rtol=1e-5, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(("maturity", "strike"), [(1 / 252, 99.5), (1 / 52, 101), (1, 100)])
def test_a_digital_has_the_right_greeks_however_short(maturity, strike):
    greeks = jq.greeks(jq.Digital(strike, maturity), MODEL, paths=1024)
    price, delta, gamma = gamma_mixture.digital(MODEL, strike, maturity)

    def slope(price_at):
        return (price_at(1e-6) - price_at(-1e-6)) / 2e-6

    theta = slope(lambda h: gamma_mixture.digital(MODEL, strike, maturity - h)[0])
    vega = slope(lambda h: gamma_mixture.digital(dataclasses.replace(MODEL, sigma=0.12 + h), strike, maturity)[0])
    for name, expected in {
        "price": price,
        "delta": delta,
        "gamma": gamma,
        "vega": vega,
        "theta": theta,
    }.items():
        estimate = getattr(greeks, name)
        assert abs(estimate.value - expected) < 4 * estimate.stderr < 0.1 * abs(expected), name


@pytest.mark.slow
@pytest.mark.parametrize("distance", [-0.15, -0.06, 0.06, 0.15])
def test_gamma_beside_the_peak_has_an_honest_error_bar(distance):
    maturity = 1 / 52
    strike = gamma_mixture.peak(MODEL, maturity) * np.exp(distance * 0.12 * maturity**0.5)
    gamma = jq.greeks(jq.Digital(strike, maturity), MODEL, paths=1024).gamma
    assert abs(gamma.value - gamma_mixture.digital(MODEL, strike, maturity)[2]) < 4 * gamma.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("product", "maturity", "distance", "refused"),
    [
        *((jq.Digital, 1 / 52, distance, True) for distance in (-0.029, 0, 0.01)),
        (jq.Digital, 0.3, 0.001, True),
        (jq.Digital, 0.5, 0.01, False),
        (jq.European, 1 / 52, 0.015, True),
        (jq.European, 1 / 52, 0.1, False),
        (jq.European, 0.3, 0.001, False),
    ],
)
def test_gamma_on_a_sharp_peak_is_refused(product, maturity, distance, refused):
    strike = gamma_mixture.peak(MODEL, maturity) * np.exp(distance * 0.12 * maturity**0.5)
    with pytest.warns(UserWarning, match="gamma is NaN.* peak") if refused else contextlib.nullcontext():
        greeks = jq.greeks(product(strike, maturity), MODEL, paths=1024)
    assert np.isfinite(greeks.delta.value)
    if refused:
        assert np.isnan(greeks.gamma.value)
    else:  # A call's gamma is a digital's delta, times the strike over the spot.
        _, delta, gamma = gamma_mixture.digital(MODEL, strike, maturity)
        assert_agrees(greeks.gamma, gamma if product is jq.Digital else delta * strike / 100, resolution=SECOND_ORDER)


def is_refused(product, model=MODEL):
    """Whether `greeks` would refuse gamma, with no paths drawn."""
    problem, horizon = Problem.of(product, model, "forward", np.zeros(2, np.uint32)), product.maturity
    smoothness = JUMP if isinstance(product, jq.Payoff) else KINK
    bumps = jax.jit(choose_bumps, static_argnums=4)(problem.scheme, horizon, [], np.full((2, 1), np.inf), smoothness)
    with warnings.catch_warnings(record=True, action="always") as caught:
        refused = bool(np.isnan(checked_gamma(np.ones(()), problem, bumps, horizon)))
    assert refused == any("gamma is NaN" in str(warning.message) for warning in caught)
    return refused


WEEK, MONTHS = gamma_mixture.peak(MODEL, 1 / 52), jq.schedule(1, 12)


@pytest.mark.parametrize(("shift", "refused"), [(1, True), (1.004, True), (1.01, False)])
def test_a_peak_at_an_early_date_of_a_long_contract_is_found(shift, refused):
    level = shift * gamma_mixture.peak(MODEL, 2 / 12)
    assert is_refused(jq.Barrier(jq.European(95, 1), "out", MONTHS, upper=level)) == refused


@pytest.mark.slow
@pytest.mark.parametrize(
    ("product", "refused"),
    [
        (jq.Portfolio([jq.European(WEEK, 1 / 52), jq.European(100, 1)]), True),
        (jq.Portfolio([jq.European(103, 1 / 52), jq.European(100, 1)]), False),
        (jq.Payoff(lambda s: jnp.where(s[0] > WEEK, s[1], 0), [1 / 52, 1]), True),
        (jq.Payoff(lambda s: jnp.where(s[1] > s[0], 1.0, 0), [1 / 52, 1]), False),
        (jq.Payoff(lambda s: jnp.where(s[1] > 102, s[0], 0), [1 / 52, 1]), False),
        (jq.Autocallable(MONTHS, 100, autocall=gamma_mixture.peak(MODEL, 1 / 12) / 100, coupon=0.05), True),
        (jq.Barrier(jq.European(100, 1), "out", MONTHS, upper=120, lower=95), False),
        (jq.Asian((WEEK + gamma_mixture.peak(MODEL, 2 / 52)) / 2, [1 / 52, 2 / 52]), True),
        (jq.Asian(100, [1 / 52, 2 / 52]), False),
    ],
)
def test_the_peak_is_found_in_any_product(product, refused):
    assert is_refused(product) == refused


@pytest.mark.slow
def test_a_long_asian_keeps_its_gamma_at_every_strike():
    assert not any(is_refused(jq.Asian(strike, MONTHS)) for strike in np.arange(90, 115, 0.25))


@pytest.mark.slow
def test_merton_without_volatility_has_such_a_peak():
    model = jq.Merton(100, 0, 0, intensity=1, jump_mean=-0.005, jump_volatility=0.1)  # which has no drift
    assert [is_refused(jq.European(strike, 1), model) for strike in (100.1, 101)] == [True, False]
    assert not is_refused(jq.European(100.1, 1), dataclasses.replace(model, volatility=0.01))


@pytest.mark.slow
def test_under_a_trace_only_the_gamma_on_the_peak_is_nan():
    def gamma(nu):
        return jq.greeks(jq.European(WEEK, 1 / 52), dataclasses.replace(MODEL, nu=nu), paths=64).gamma.value

    assert np.isnan(jax.vmap(gamma)(np.array([0.2, 0.01]))).tolist() == [True, False]


@pytest.mark.slow
def test_an_asian_has_a_hundred_times_less_variance_than_by_plain_monte_carlo():
    # The plain paths come from NumPy's own gamma sampler.
    generator, shape = np.random.default_rng(0), (2**15, 64)
    clock = generator.gamma(1 / 64 / 0.2, 0.2, shape)
    drift = np.log(gamma_mixture.peak(MODEL, 1 / 64) / 100)
    moves = drift - 0.14 * clock + 0.12 * np.sqrt(clock) * generator.standard_normal(shape)
    payoffs = np.exp(-0.1) * np.maximum(100 * np.exp(moves.cumsum(axis=1)).mean(axis=1) - 100, 0)

    estimate = jq.price(jq.Asian(100, jq.schedule(1, 64)), MODEL, paths=2**12, replicates=6)
    assert abs(estimate.value - payoffs.mean()) < 4 * stats.sem(payoffs)
    assert 100 * np.var(estimate.replicate_values, ddof=1) < payoffs.var() / 2**12


@pytest.mark.compatibility
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma": 0}, "sigma must be positive, got 0"),
        ({"nu": -0.2}, "nu must be positive, got -0.2"),
        ({"nu": 2, "theta": 0.5}, "no finite forward"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(MODEL, **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"nu": 2, "theta": 0.3}, "infinite variance"), ({"sigma": 12, "nu": 0.001}, "Is it a percentage")],
)
def test_warnings(changes, message):
    with pytest.warns(UserWarning, match=message):
        dataclasses.replace(MODEL, **changes)
