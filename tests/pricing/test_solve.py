"""Solving for a term, beside closed forms and root finding on quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import count_compilations
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_agrees, black_scholes, derivative, discrete_knock_out, run_in_float32
from scipy import optimize, stats

import jaxqmc as jq

slow = pytest.mark.slow
MODEL = jq.BlackScholes(100.0, 0.04, 0.2)


def noisy(function, noise=1e-4, key=0, bias=0.0):
    """An estimate whose replicates have common errors at every x. `calls` holds each x."""
    errors = noise * np.random.default_rng(key).standard_normal(16)

    def estimate(x):
        estimate.calls.append(x)
        values = function(x) + errors
        return jq.Estimate(values.mean(), np.asarray(errors.std(ddof=1) / 4), values, 1, "made up", bias=bias)

    estimate.calls = []
    return estimate


def strike_for(price, spot=100.0):
    return optimize.brentq(lambda strike: black_scholes(spot, strike, 0.04, 0.2, 1) - price, 1, 1000, xtol=1e-13)


@given(st.floats(0.05, 40), st.floats(50, 250))
def test_a_convex_price_is_solved_from_afar(target, start):
    function = noisy(lambda strike: black_scholes(100, strike, 0.04, 0.2, 1) if strike > 0 else np.nan)
    assert_agrees(jq.solve(function, target, start), strike_for(target), resolution=1e-3)
    assert len(function.calls) <= 20


def test_a_linear_price_takes_three_and_passes_its_errors_on():
    function = noisy(lambda x: 5 - 40 * x, bias=0.002)
    found = jq.solve(function, 1.0, 0.0)
    assert len(function.calls) == 3
    np.testing.assert_allclose([found.stderr, found.bias], [function(0.1).stderr / 40, 0.002 / 40], rtol=1e-9)
    np.testing.assert_allclose(found.replicate_values, (function(0.0).replicate_values - 1) / 40, rtol=1e-9)


def test_the_intervals_cover():
    ends = np.array([jq.solve(noisy(np.exp, 0.1, key), 3.0, 0.5).interval() for key in range(400)])
    covered = np.sum((ends[:, 0] < np.log(3)) & (np.log(3) < ends[:, 1]))
    assert stats.binom.ppf(0.001, 400, 0.95) <= covered <= stats.binom.ppf(0.999, 400, 0.95)


def test_a_huge_value_on_the_way_is_no_solution():
    assert_agrees(jq.solve(noisy(lambda x: np.exp(min(x**3, 600))), 1e4, 0.5), np.log(1e4) ** (1 / 3), resolution=1e-3)


def test_a_flat_start_and_a_refused_trial_are_overcome():
    def capped(x):
        if x <= 0:
            raise ValueError("x must be positive")
        return min(np.log(x), 4.0)

    assert_agrees(jq.solve(noisy(capped), -2.0, 70.0), np.exp(-2), resolution=1e-3)


@pytest.mark.parametrize(
    ("function", "target", "error", "message"),
    [
        (noisy(lambda x: x**2), -1, ValueError, "target must be a value that the function passes through, got -1"),
        (noisy(lambda x: 1.0), 1, ValueError, "target must be a value"),
        (noisy(lambda x: min(x**9, 1.5)), 1.5, ValueError, "target must be a value"),
        (noisy(np.sign), 0.5, ValueError, "target must be a value"),
        (noisy(lambda x: np.nan), 1, ValueError, "start must give a finite value"),
        (lambda x: x, 1, TypeError, "function must return the jaxqmc.Estimate"),
        (3, 1, TypeError, "function must take a number"),
        (noisy(np.exp), "par", TypeError, "target must be a number"),
    ],
)
def test_refusals(function, target, error, message):
    with pytest.raises(error, match=message):
        jq.solve(function, target, 1.0)


def test_a_strike_is_found_without_compiling():
    def call(strike):
        return jq.price(jq.European(strike, 1), MODEL)

    call(100.0)
    found = []
    assert count_compilations(lambda: found.append(jq.solve(call, 5.0, 100))) == 0
    assert float(found[0]) == pytest.approx(strike_for(5.0), rel=1e-10)


def check_collar():
    def collar(strike):
        return jq.price(jq.Portfolio([jq.European(90, 1, "put"), jq.European(strike, 1)], [1, -1]), MODEL)

    assert_agrees(
        jq.solve(collar, 0, 100), strike_for(black_scholes(100, 90, 0.04, 0.2, 1, kind="put")), resolution=1e-3
    )


@slow
def test_a_zero_cost_collar_in_both_precisions():
    check_collar()
    run_in_float32(check_collar)


@slow
def test_a_barrier_level():
    months, calls = jq.schedule(1, 12), []

    def exact(level):
        return discrete_knock_out(lambda s: np.maximum(s - 100, 0), 100, 0.04, 0.2, months, 20, level, kink=100)

    def knock_out(level):
        calls.append(level)
        return jq.price(jq.Barrier(jq.European(100, 1), "out", months, upper=level), MODEL)

    assert_agrees(jq.solve(knock_out, 5.0, 120), optimize.brentq(lambda x: exact(x) - 5, 110, 200), resolution=1e-3)
    assert len(calls) <= 7


@slow
def test_a_par_coupon():
    """With one date, the note is cash and a digital."""
    found = jq.solve(lambda x: jq.price(jq.Autocallable([1.0], 100, coupon=x), MODEL), 1.0, 0.0)
    assert_agrees(found, np.expm1(0.04) / stats.norm.cdf(0.1), 1e-10)


@slow
def test_jit_and_grad():
    def strike(spot, target):
        return jq.solve(lambda x: jq.price(jq.European(x, 1), jq.BlackScholes(spot, 0.04, 0.2)), target, 100.0).value

    delta = derivative(lambda spot: strike_for(5.0, spot), 100.0, 0.01)
    for function in (jax.grad(strike), jax.jit(jax.grad(strike))):
        assert function(100.0, 5.0) == pytest.approx(delta, rel=1e-3)
    assert jax.jit(strike)(100.0, 5.0) == pytest.approx(strike_for(5.0), rel=1e-9)
    assert jnp.isnan(jax.jit(strike)(100.0, -1.0))
