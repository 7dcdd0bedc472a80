"""Heston's model against published prices and its characteristic function."""

import dataclasses
import warnings

import fourier_prices
import heston_recursion
import jax
import numpy as np
import pytest
from oracles import assert_agrees, one_quick
from scipy import stats
from step_probe import GRID, mean_and_error, probe

import jaxqmc as jq
from jaxqmc._core.exp_log import vector_log
from jaxqmc._models.heston.censored_square import censored_square

# From Lewis's reference prices, as given in QuantLib's tests.
LEWIS = jq.Heston(100, 0.01, v0=0.04, kappa=4, theta=0.25, xi=1, rho=-0.5, dividend=0.02)
# From Broadie and Kaya (2006), table 1, and Andersen (2008), cases I and II, as given in PyFENG.
BROADIE_KAYA = jq.Heston(100, 0.0319, v0=0.010201, kappa=6.21, theta=0.019, xi=0.61, rho=-0.7)
ANDERSEN_I = jq.Heston(100, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)
ANDERSEN_II = jq.Heston(100, 0, v0=0.04, kappa=0.3, theta=0.04, xi=0.9, rho=-0.5)


def changed(**changes):
    return dataclasses.replace(ANDERSEN_I, **changes)


@pytest.mark.parametrize(
    ("model", "strike", "expected"),
    one_quick([(LEWIS, 80, 26.774758744), (LEWIS, 120, 9.024913483), (BROADIE_KAYA, 100, 6.80611331)]),
)
def test_published_prices(model, strike, expected):
    estimate = jq.price(jq.European(strike, 1), model, paths=1024)
    assert abs(estimate.value - expected) < 4 * estimate.stderr + 0.002 < 0.02


@pytest.mark.parametrize(
    ("model", "maturity", "published"),
    [(BROADIE_KAYA, 1, 6.80611331), (ANDERSEN_I, 10, 13.08467014), (ANDERSEN_II, 15, 16.649)],
)
def test_the_time_step_costs_under_half_a_basis_point(model, maturity, published):
    assert fourier_prices.call(model, 100, maturity) == pytest.approx(published, abs=5e-4)
    assert abs(heston_recursion.bias(model, [60, 100, 120], maturity)).max() < 0.005


def test_more_steps_leave_less_bias():
    coarse, fine = (
        heston_recursion.bias(dataclasses.replace(LEWIS, steps_per_year=steps), [100], 1)[0] for steps in (16, 32)
    )
    assert coarse > 2 * fine > 0


@pytest.mark.slow
def test_greeks_where_the_feller_condition_fails():
    def value(model, key):
        return jq.price(jq.European(100, 0.15), model, paths=1024, replicates=1, key=key).value

    samples = [jax.grad(value)(ANDERSEN_I, key) for key in range(10)]
    expected = fourier_prices.call_gradient(ANDERSEN_I, 100, 0.15)
    for name in fourier_prices.parameters(ANDERSEN_I):
        values = [getattr(sample, name) for sample in samples]
        assert abs(np.mean(values) - expected[name]) < 4 * stats.sem(values) < abs(expected[name]), name


def test_the_integrated_variance_has_the_exact_mean():
    model = changed(v0=0.09)
    mean, error = mean_and_error(probe(model)[0].variance.sum(axis=0))
    assert abs(mean - 0.04 * GRID[-1] - 0.05 * -np.expm1(-0.5 * GRID[-1]) / 0.5) < 4 * error < 4e-3


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [0, 3])
def test_no_volatility_of_variance_is_black_scholes(kappa):
    estimate = jq.price(jq.European(105, 1), jq.Heston(100, 0.05, 0.04, kappa, 0.04, 0, -0.5), paths=1024)
    assert abs(estimate.value - 8.02135) < 4 * estimate.stderr + 1e-5 < 0.01


@pytest.mark.parametrize("changes", [{"v0": 0}, {"xi": 0}, {"rho": -0.999999}, {"kappa": 1e-9}, {"xi": 3, "v0": 1e-10}])
def test_derivatives_are_finite_at_the_edges(changes):
    assert np.isfinite(jax.tree.leaves(probe(changed(**changes), "all"))).all()


@pytest.mark.parametrize("name", ["kappa", "theta"])
def test_a_variance_that_sticks_at_zero_has_no_derivative_in_its_inflow(name):
    steps, slopes = probe(changed(**{name: 0}), name)
    assert np.isfinite(jax.tree.leaves(steps)).all()
    assert np.isnan(slopes.drift[0]).all()


@pytest.mark.compatibility
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({name: -0.1}, f"{name} must be zero or positive, got -0.1") for name in ("v0", "kappa", "xi")),
        ({"rho": -1}, "rho must be strictly between -1 and 1, got -1"),
        ({"rho": 1}, "rho must be strictly between -1 and 1, got 1"),
        ({"v0": 0, "theta": 0}, "no variance at all"),
        ({"xi": 60}, "xi must be at most steps_per_year / 4 = 8, got 60"),
        ({"xi": 5, "rho": 0.8}, r"rho \* xi must be at most steps_per_year / 10"),
        ({"steps_per_year": 0}, "steps_per_year must be at least 1"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        changed(**changes)


def test_a_variance_in_percent_warns():
    with pytest.warns(UserWarning, match="v0 = 4 means a volatility of 200%"):
        changed(v0=4)


@pytest.mark.slow
def test_coarse_steps_warn_until_the_advice_is_taken():
    with pytest.warns(UserWarning, match="Use steps_per_year=334"):
        jq.price(jq.European(100, 1), changed(kappa=100, xi=3), paths=1024)
    with warnings.catch_warnings(action="error"):
        model = changed(kappa=100, xi=3, theta=0.09, steps_per_year=334)
        assert abs(heston_recursion.bias(model, [100], 1)[0]) < 0.01


@pytest.mark.parametrize(("kappa", "xi", "rho"), [(0.5, 1, 0.3), (0.1, 2, 0.95)])
def test_exploding_moments_warn(kappa, xi, rho):
    # The moment is infinite once the solution of its Riccati equation is.
    level, time = 0.0, 0.0
    while level < 1e4:
        level += 1e-4 * (1.75 * 0.75 / 2 + (1.75 * rho * xi - kappa) * level + (xi * level) ** 2 / 2)
        time += 1e-4
    model = changed(kappa=kappa, xi=xi, rho=rho)
    with warnings.catch_warnings(action="error"):
        jq.integrand(jq.European(100, 0.98 * time), model)
    with pytest.warns(UserWarning, match="infinite variance"):
        jq.integrand(jq.European(100, 1.02 * time), model)


@pytest.mark.slow
def test_a_week_is_right_within_its_error_bar():
    model = jq.Heston(100, 0.05, 0.04, 1.5, 0.04, 0.3, -0.7)
    estimate = jq.price(jq.European(100, 0.02), model, paths=2**14)
    assert_agrees(estimate, fourier_prices.call(model, 100, 0.02), resolution=4e-5)


def test_a_draw_of_the_variance_has_the_deviation_that_is_asked_for():
    ratios = np.geomspace(1e-3, 100, 40)
    law, z = jax.jit(censored_square)(ratios), np.linspace(-12, 12, 40_001)[:, None]
    draws = (np.asarray(law.level) + ratios * np.asarray(law.slope) * np.maximum(z, -np.asarray(law.b))) ** 2
    np.testing.assert_allclose(np.sqrt(np.average((draws - 1) ** 2, 0, stats.norm.pdf(z[:, 0]))), ratios, rtol=2e-6)


def test_the_vectorised_logarithm_is_numpys():
    x = np.concatenate(
        [np.geomspace(1e-300, 1e300, 999), 1 + np.linspace(-0.5, 0.5, 999) ** 9, [0, -1, np.inf, np.nan]]
    )
    logs, slopes = jax.jit(lambda x: jax.jvp(vector_log, (x,), (x,)))(x)
    np.testing.assert_allclose(logs[:-4], np.log(x[:-4]), rtol=1e-15)
    np.testing.assert_allclose(slopes[:-4], 1)
    assert not np.isfinite(logs[-4:]).any()
