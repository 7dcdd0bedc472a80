"""Swaptions, rights to cancel a swap, and the fit of a model to swaptions."""

import dataclasses

import gaussian_rates as exact
import jax
import numpy as np
import pytest
from oracles import FIRST_ORDER, assert_agrees, derivative, one_quick
from scipy import optimize, stats

import jaxqmc as jq

MODEL, SWAP = jq.HullWhite(0.035, 0.04, 0.012), jq.Swap(0.034, np.arange(2, 11), start=1)
BERMUDAN = jq.Swaption(SWAP, np.arange(1, 10))
LOW = jq.HullWhite(0.01, 0.03, 0.01)
CURVED = jq.HullWhite(jq.Curve([2, 6, 20], [0.02, 0.035, 0.04]), 0.03, jq.Curve([2, 6, 20], [0.012, 0.01, 0.008]))
FOURTEEN = jq.Swaption(jq.Swap(0.035, np.arange(2, 16), start=1), np.arange(1, 15))


def half_yearly(first):
    return jq.Swaption(jq.Swap(0.011, np.arange(first + 0.5, 5.1, 0.5), first, notional=100), np.arange(first, 5, 0.5))


# The first two agree with QuantLib 1.44.
KNOWN = [
    (jq.Swaption(SWAP, [1]), MODEL, 0.0364342),
    (BERMUDAN, MODEL, 0.060465),
    (half_yearly(1), LOW, 1.889299),
    (half_yearly(2), LOW, 1.661913),
]


@pytest.mark.parametrize(("product", "model", "value"), one_quick(KNOWN))
def test_known_prices(product, model, value):
    assert exact.swaption(model, product) == pytest.approx(value, rel=2e-5)
    estimate = jq.price(product, model)
    assert_agrees(estimate, value, estimate.bias + 2e-6 * value, resolution=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("model", [MODEL, CURVED], ids=["flat", "curved"])
def test_fourteen_dates_are_covered_within_half_a_basis_point(model):
    value = exact.swaption(model, FOURTEEN)
    low, high = np.transpose([jq.price(FOURTEEN, model, key=key).interval() for key in range(40)])
    assert np.max(high - low) / 2 < 5e-5
    assert np.sum((low < value) & (value < high)) >= stats.binom.ppf(0.01, 40, 0.95)


@pytest.mark.slow
def test_bounds_probabilities_and_a_kept_policy():
    value, found = exact.swaption(MODEL, BERMUDAN), jq.bounds(BERMUDAN, MODEL)
    assert found.lower.interval(0.999)[0] < value < found.upper.interval(0.999)[1]
    assert found.upper.value - found.lower.value < 5e-5
    chances = jq.exercise_probabilities(BERMUDAN, MODEL)
    assert chances.times == BERMUDAN.times and 0.6 < chances.exercise.value.sum() < 0.9
    kept = dataclasses.replace(BERMUDAN, policy=jq.exercise_policy(BERMUDAN, MODEL))
    assert jq.price(kept, MODEL).value == pytest.approx(float(jq.price(BERMUDAN, MODEL)), rel=1e-12)


@pytest.mark.slow
def test_a_users_basis_gets_the_rate_and_the_plot_shows_the_swap():
    pytest.importorskip("matplotlib")
    own = dataclasses.replace(BERMUDAN, basis=lambda state: jax.numpy.vander(100 * state, 6)[0, :-1])
    estimate = jq.price(own, MODEL)
    assert_agrees(estimate, 0.060465, estimate.bias, resolution=5e-3)
    assert jq.plot_boundary(BERMUDAN, MODEL).axes[0].get_ylabel() == "value of the swap that is left"


@pytest.mark.slow
def test_the_greeks_of_a_bermudan():
    def value(**changes):
        return exact.swaption(dataclasses.replace(MODEL, **changes), BERMUDAN)

    risk = jq.greeks(BERMUDAN, MODEL)
    for estimate, slope in [
        (risk.vega, derivative(lambda x: value(volatility=x), 0.012, 3e-4)),
        (risk.rho, derivative(lambda x: value(rate=x), 0.035, 5e-4)),
        (risk.theta, derivative(lambda now: exact.swaption(MODEL, BERMUDAN, now), 0, 0.05)),
    ]:
        assert_agrees(estimate, slope, estimate.bias, resolution=FIRST_ORDER)


@pytest.mark.slow
@pytest.mark.parametrize("notice", [0.0, 0.4])
def test_a_cancellable_swap_is_the_swap_and_a_swaption(notice):
    """A period that has begun is still paid."""
    times, receiver = np.arange(2, 10) - notice, dataclasses.replace(SWAP, pay="floating")
    value = exact.swap_values(MODEL, receiver, 0, np.zeros(1))[0] + exact.swaption(MODEL, jq.Swaption(SWAP, times))
    for underlying in (receiver, jq.Portfolio([receiver, jq.Cash(0, 0.5)])):
        estimate = jq.price(jq.Cancellable(underlying, times, 0, by="holder"), MODEL)
        assert_agrees(estimate, value, estimate.bias, resolution=5e-3)


@pytest.mark.slow
def test_other_assets_leave_a_swaption_alone():
    model = jq.Hybrid([jq.BlackScholes([100, 50], 0.035, 0.2), MODEL], 0.4)
    estimate = jq.price(jq.Portfolio([BERMUDAN, jq.Swaption(SWAP, [1])]), model)
    assert_agrees(estimate, 0.060465 + 0.0364342, estimate.bias)


def normal_volatility(model, swaption):
    swap, (expiry,) = swaption.swap, swaption.times
    annuity = sum(accrual * exact.discount(model.rate, end) for _, end, accrual in exact.periods(swap))
    moneyness, price = exact.swap_values(model, swap, 0, np.zeros(1))[0] / annuity, exact.swaption(model, swaption)

    def excess(deviation):
        d = moneyness / deviation
        return annuity * deviation * (d * stats.norm.cdf(d) + stats.norm.pdf(d)) - price

    return optimize.brentq(excess, 1e-4, 0.2, xtol=1e-14) / np.sqrt(expiry)


def test_the_volatility_curve_and_the_reversion_are_recovered():
    terms = [(2, 20, 0.03, "fixed"), (6, 20, 0.05, "floating"), (12, 20, -0.005, "floating"), (2, 4, 0.03, "fixed")]
    options = [jq.Swaption(jq.Swap(k, np.arange(a + 1, b + 1), a, pay), [a]) for a, b, k, pay in terms]
    quotes = jq.SwaptionQuotes(options, [normal_volatility(CURVED, item) for item in options])
    fit = jq.calibrate(jq.HullWhite(CURVED.rate, 0.3, jq.Curve([2, 6, 20], [0.003] * 3)), quotes)
    assert fit.converged and abs(fit.errors).max() < 1e-9 and fit.model.rate is CURVED.rate
    assert fit.model.volatility.values == pytest.approx(CURVED.volatility.values, rel=1e-3)
    assert fit.model.mean_reversion == pytest.approx(0.03, rel=2e-3)
    flat = jq.calibrate(jq.HullWhite(CURVED.rate, 0.03, 0.02), quotes, fixed="mean_reversion")
    assert flat.model.mean_reversion == 0.03 and 0.008 < flat.model.volatility < 0.012 and abs(flat.errors).max() > 1e-4


def test_quotes_that_no_curve_meets_end_on_a_bound():
    options = [jq.Swaption(jq.Swap(0.03, np.arange(a + 1, 11), a), [a]) for a in (2, 3)]
    with pytest.warns(UserWarning, match="ended on a bound, with volatility"):
        guess = jq.HullWhite(0.03, 0.03, jq.Curve([2, 3], [0.01, 0.01]))
        assert not jq.calibrate(guess, jq.SwaptionQuotes(options, [0.012, 0.005]), fixed="mean_reversion").converged


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jq.Swaption(jq.Cap(0.03, [2], 1), [1]), TypeError, "swap must be a jaxqmc.Swap"),
        (lambda: jq.Swaption(SWAP, [9.5]), ValueError, "times must start while a period"),
        (lambda: jq.Swaption(SWAP, [1, 11]), ValueError, "times must end by the swap's maturity, 10"),
        (lambda: jq.Swaption(jq.Swap(0.03, [2], 1, notional=-1), [1]), ValueError, "swap.notional must be zero or"),
        (lambda: jq.SwaptionQuotes([BERMUDAN], [0.01]), ValueError, r"swaptions\[0\] must have one time"),
        (lambda: jq.SwaptionQuotes([KNOWN[0][0]], [0.01, 0.01]), ValueError, "one entry for each of 1 swaptions"),
        (lambda: jq.calibrate(MODEL, jq.ImpliedSurface([1], [1], [[0.2]])), TypeError, "SwaptionQuotes"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
