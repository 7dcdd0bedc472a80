"""A fit recovers the model that made the quotes, and says when it does not."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import one_quick, run_python

import jaxqmc as jq
from jaxqmc._calibration import calibrate
from jaxqmc._calibration.unknowns import Unknowns

MATURITIES, STRIKES = np.array([0.1, 0.25, 0.5, 1, 2, 5])[:, None], np.linspace(75, 129, 10)
MARKET = {"spot": 100, "rate": 0.03, "dividend": 0.01}
HESTON = jq.Heston(v0=0.04, kappa=1.5, theta=0.06, xi=0.6, rho=-0.7, **MARKET)
POOR = {"v0": 0.2, "kappa": 0.2, "theta": 0.01, "xi": 0.1, "rho": 0.3}


def volatilities(model):
    prices, forwards = jq.vanilla_price(model, STRIKES, MATURITIES), 100 * np.exp(0.02 * MATURITIES)
    return np.array(jq.implied_volatility(prices, forwards, STRIKES, MATURITIES, np.exp(-0.03 * MATURITIES)))


def quotes(model):
    return jq.ImpliedSurface(MATURITIES[:, 0], STRIKES, volatilities(model))


def assert_recovers(fit, model, names, tolerance=1e-5):
    assert fit.converged
    for name in names:
        assert getattr(fit.model, name) == pytest.approx(getattr(model, name), rel=tolerance), name


CASES = {
    "Heston": (HESTON, POOR),
    "Heston from too little variance": (HESTON, {"v0": 1e-3, "kappa": 10, "theta": 1e-3, "xi": 3, "rho": -0.95}),
    "Merton": (
        jq.Merton(volatility=0.15, intensity=0.6, jump_mean=-0.2, jump_volatility=0.15, **MARKET),
        {"volatility": 0.4, "intensity": 2, "jump_mean": -0.01, "jump_volatility": 0.05},
    ),
    "Bates": (
        jq.Bates(100, 0.03, 0.03, 2, 0.04, 0.5, -0.7, 0.3, -0.15, 0.15, dividend=0.01),
        {"v0": 0.1, "kappa": 1, "theta": 0.1, "xi": 0.3, "rho": -0.3, "intensity": 0.1, "jump_mean": -0.1},
    ),
    "variance gamma": (jq.VarianceGamma(100, 0.03, 0.2, 0.3, -0.25, 0.01), {"sigma": 0.5, "nu": 0.02, "theta": 0.1}),
    "NIG": (jq.NormalInverseGaussian(100, 0.03, 10, -5, 0.3, 0.01), {"alpha": 30, "beta": 2, "delta": 2}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", one_quick(list(CASES)))
def test_it_recovers_every_parameter_from_a_poor_guess(name):
    model, guess = CASES[name]
    fit = jq.calibrate(dataclasses.replace(model, **guess), quotes(model))
    assert_recovers(fit, model, guess)
    assert fit.errors.shape == (6, 10) and abs(fit.errors).max() < 1e-7


def test_the_errors_are_the_fitted_volatilities_less_the_quoted_ones():
    quoted = volatilities(HESTON) + 0.005 * np.random.default_rng(0).standard_normal((6, 10))
    quoted[2, 3] = np.nan
    fit = jq.calibrate(HESTON, jq.ImpliedSurface(MATURITIES[:, 0], STRIKES, quoted))
    np.testing.assert_allclose(fit.errors, volatilities(fit.model) - quoted, atol=1e-8)
    assert np.nansum(fit.errors**2) < np.nansum((volatilities(HESTON) - quoted) ** 2)
    assert "Errors in volatility: root mean square 0.00" in repr(fit)


def test_a_fit_that_ends_on_a_bound_says_so():
    with pytest.warns(UserWarning, match="ended on a bound, with kappa = 1\\."):
        fit = jq.calibrate(dataclasses.replace(HESTON, **POOR), quotes(HESTON), bounds={"kappa": (0.1, 1)})
    assert not fit.converged and fit.model.kappa == pytest.approx(1)


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(calibrate, "_MOST_EVALUATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge in 2 steps"):
        assert not jq.calibrate(dataclasses.replace(HESTON, **POOR), quotes(HESTON)).converged


@pytest.mark.slow
def test_fixed_parameters_and_curves_are_kept():
    rate = jq.Curve([1, 2], [0.03, 0.03])
    guess = dataclasses.replace(HESTON, **POOR | {"kappa": 1.5, "rate": rate})
    fit = jq.calibrate(guess, quotes(HESTON), fixed="kappa")
    assert_recovers(fit, HESTON, POOR)
    assert fit.model.kappa == 1.5 and fit.model.rate is rate and fit.model.dividend == 0.01


@pytest.mark.slow
@pytest.mark.compatibility
def test_with_x64_off_it_is_as_accurate_and_leaves_that_off():
    run_python(f"""
        import jax, numpy as np, jaxqmc as jq
        quotes = jq.ImpliedSurface({MATURITIES[:, 0].tolist()}, {STRIKES.tolist()}, {volatilities(HESTON).tolist()})
        fit = jq.calibrate(jq.Heston(**{MARKET | POOR}), quotes)
        assert fit.converged and abs(fit.model.kappa - 1.5) < 1e-5 and jax.numpy.ones(1).dtype == np.float32
    """)


class Displaced(jq.Model):
    """The forward plus a shift is lognormal, by Euler's steps."""

    spot: float
    rate: float
    volatility: float
    shift: float

    def step(self, state, step):
        return jq.State(
            state.spot + self.volatility * (state.spot + self.shift) * jnp.sqrt(step.length) * step.normals[0]
        )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_model_with_no_formula_is_fitted_by_simulation():
    maturities, strikes = np.array([[0.5], [1]]), np.linspace(80, 120, 5)
    prices = jq.vanilla_price(jq.BlackScholes(150, 0, 0.15), strikes + 50, maturities)
    surface = jq.ImpliedSurface(maturities[:, 0], strikes, jq.implied_volatility(prices, 100, strikes, maturities))
    fit = jq.calibrate(Displaced(100, 0, 0.3, 0), surface)
    # An error of 1e-4 in the volatilities, whose skew is 0.015 over the strikes, is 1% of the skew and 2% of the shift.
    assert abs(fit.errors).max() < 1e-4
    assert_recovers(fit, Displaced(100, 0, 0.15, 50), ["volatility", "shift"], 0.02)


@pytest.mark.slow
def test_with_a_cash_dividend_the_quotes_are_on_the_forward_after_it():
    dividends = jq.Dividends([1e-4], [10])
    surface = jq.ImpliedSurface([0.5, 1], [80, 90, 100], np.full((2, 3), 0.25))
    fit = jq.calibrate(jq.BlackScholes(100, 0.03, 0.4, cash_dividends=dividends), surface)
    assert fit.converged and fit.model.volatility == pytest.approx(0.25, abs=1e-4)


def test_a_users_correlation_is_a_parameter_and_a_built_in_models_is_not():
    class Correlated(Displaced):
        correlation: float

    assert list(Unknowns.of(Correlated(100, 0, 0.3, 0, -0.5), "shift", {}).shapes) == ["volatility", "correlation"]
    assert list(Unknowns.of(jq.BlackScholes(100, 0, 0.3, correlation=0.5), (), {}).shapes) == ["volatility"]


SURFACE = jq.ImpliedSurface([1], [90, 100], [[0.2, 0.2]])
FLAT = jq.BlackScholes(100, 0.03, 0.3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jq.calibrate(SURFACE, FLAT), TypeError, "model must be a model"),
        (lambda: jq.calibrate(FLAT, [[0.2]]), TypeError, "surface must be a jaxqmc.ImpliedSurface"),
        (lambda: jq.calibrate(HESTON, SURFACE, ["kapa"]), ValueError, "fixed must be one of .* Did you mean 'kappa'"),
        (
            lambda: jq.calibrate(FLAT, SURFACE, "volatility"),
            ValueError,
            "model must have a parameter that is not fixed",
        ),
        (lambda: jq.calibrate(FLAT, SURFACE, bounds={"volatility": (1, 0)}), ValueError, "bounds must give volatility"),
        (lambda: jq.calibrate(jq.BlackScholes([1, 2], 0, 0.2), SURFACE), ValueError, "model must have one asset"),
        (lambda: jax.jit(lambda model: jq.calibrate(model, SURFACE))(FLAT), TypeError, "outside jit"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_each_error_counts_in_units_of_its_spread():
    """The best flat volatility is then the weighted mean. A spread of 0 counts as a tenth of the median one."""
    mids, guess = [0.26, 0.25, 0.21, np.nan], jq.BlackScholes(100, 0.03, 0.4)
    for spreads, counted in [
        ([0.01, 0.02, 0.04, None], [0.01, 0.02, 0.04]),
        ([0, 0.02, 0.04, None], [0.003, 0.02, 0.04]),
        ([0, 0, 0, 0], [1, 1, 1]),
    ]:
        fit = jq.calibrate(guess, jq.ImpliedSurface([1.0], [90, 100, 110, 120], [mids], [spreads]))
        expected = np.average(mids[:3], weights=np.power(counted, -2.0))
        assert fit.model.volatility == pytest.approx(expected, rel=1e-6)
        np.testing.assert_allclose(fit.errors[0], expected - np.array(mids), atol=1e-6)
