"""The bias of time steps: its measurement, its extrapolation, and what a tolerance does about it."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.coverage import ANDERSEN, HESTON, LOCAL, calls, finite_differences, measure, option_case, solved
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, black_scholes, run_python
from scipy import stats

import jaxqmc as jq
from jaxqmc._integration.levels import Levels
from jaxqmc._paths.sub_steps import SubSteps
from jaxqmc._simulation.coarsening import CoarseLevel
from jaxqmc._simulation.time_steps import TimeSteps

CALL = jq.European(100, 1)
DATES = st.lists(st.integers(1, 1500), min_size=1, max_size=30, unique=True).map(lambda days: np.sort(days) / 365)


class Leaky(jq.Model):
    """Black-Scholes, but that steps of length h raise the log-spot by ``leak * h**order`` a year."""

    spot: float = 100.0
    rate: float = 0.03
    volatility: float = 0.2
    leak: float = 0.3
    order: float = 1.0
    steps_per_year: int = 8

    def step(self, state, step):
        variance = self.volatility**2 * step.length
        drift = step.carry - variance / 2 + self.leak * step.length ** (1 + self.order)
        return jq.State(state.spot * jnp.exp(drift + jnp.sqrt(variance) * step.normals[0]), variance=variance)


TRUE_CALL = black_scholes(100, 100, 0.03, 0.2, 1)


def half_width(estimate):
    low, high = estimate.interval()
    return (high - low) / 2


def assert_covers(estimate, expected, widest):
    """Within the bias and 4 standard errors, by an interval that is narrow enough to mean something."""
    assert np.all(abs(estimate.value - expected) <= estimate.bias + 4 * estimate.stderr), f"{estimate}: {expected}"
    assert np.all(half_width(estimate) <= widest), estimate


def level_means(bias, noise=0.0, seed=0):
    """Replicates at the steps 1, 2 and 4, whose `bias` is a function of the step."""
    return np.array([[bias(1)], [bias(2)], [bias(4)]]) + noise * np.random.default_rng(seed).standard_normal((3, 16))


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2])
def test_the_levels_find_a_bias_of_any_order(order):
    means = level_means(lambda step: 5 - 0.1 * step**order)
    assert 0.1 <= Levels((), 1, False, False).bias(means, 0.0) <= 0.17
    left = abs(2 * means[0, 0] - means[1, 0] - 5)
    assert left - 1e-12 <= Levels((), 1, True, False).bias(means, 0.0) <= 1.3 * left + 1e-12


def test_terms_that_cancel_between_two_levels_are_still_found():
    assert Levels((), 1, False, False).bias(level_means(lambda step: 3 * step - step**2), 0.0) >= 2


def test_noise_alone_makes_little_bias():
    sizes = [Levels((), 1, False, False).bias(level_means(lambda step: 5, 4, seed), 0.0) for seed in range(40)]
    assert min(sizes) > 0 and np.median(sizes) < 0.6  # the standard error is 1


def test_noise_alone_seldom_passes_for_another_order():
    """With a standard error of 1 in each level, that of the bias at the expected order is under 0.3."""
    sizes = [Levels((), 1.5, False, True).bias(level_means(lambda step: 5, 4, seed), 0.0) for seed in range(200)]
    assert np.mean(sizes) < 0.3


def test_a_level_that_breaks_down_hides_no_bias():
    levels = Levels((), 1, False, False)
    assert 1 <= levels.bias(level_means({1: 1, 2: 2, 4: np.nan}.get), 0.0) < 1.3
    assert levels.bias(level_means({1: 1, 2: np.nan, 4: np.nan}.get), 0.0) == np.inf


@settings(max_examples=25)
@given(DATES, st.sampled_from([1, 2, 32]), st.booleans())
def test_the_steps_of_a_bridge_keep_every_date_and_are_short(dates, refinement, basket):
    steps = TimeSteps.exact(HESTON, dates, dates[-1], True).watched(HESTON, (), refinement, basket)
    times = steps.grid.times
    assert set(dates) <= set(times[:: 4 * refinement]) and steps.anchor == dates[0]
    assert np.diff(times).min() > 0 and np.diff(times).max() < 1 / (HESTON.steps_per_year * refinement)
    assert np.diff(times.astype(np.float32)).min() > 0


@settings(max_examples=25)
@given(DATES, st.integers(0, 2**16))
def test_a_coarse_level_has_the_same_brownian_motion(dates, seed):
    steps = TimeSteps.exact(HESTON, dates, dates[-1], False).divided(HESTON, 1, whole=True)
    fine = SubSteps.of(steps.counts)
    lengths = np.diff(fine.times(steps.grid.times))
    moves = np.sqrt(lengths) * np.random.default_rng(seed).standard_normal(len(lengths))
    for size, level in zip((1, 2, 4), CoarseLevel.all_of(steps, fine)[1], strict=True):
        groups, coarse = level.sub_steps, np.diff(level.layout.times(steps.grid.times))
        normals = np.bincount(groups.first, np.sqrt(groups.share.ravel() / lengths) * moves, len(moves))
        assert level.steps is None and np.sum(coarse > 1e-12) * size == len(lengths)
        np.testing.assert_allclose(
            np.cumsum(np.sqrt(abs(coarse)) * normals)[fine.last], moves.cumsum()[fine.last], 1e-6
        )


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_a_known_bias_is_found(order):
    estimate = jq.price(CALL, Leaky(leak=0.01 * 16**order, order=order), method="bridge")
    error = estimate.value - TRUE_CALL
    assert 10 * estimate.stderr < error < half_width(estimate) < 1.6 * error
    assert "bias" in str(estimate)


def test_exact_steps_have_no_bias_and_no_levels(monkeypatch):
    monkeypatch.delattr(CoarseLevel, "all_of")
    estimate = jq.price(CALL, Leaky(leak=0.0, steps_per_year=None), method="bridge")
    assert estimate.bias == 0 and "bias" not in str(estimate)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("product", "model"),
    [
        (jq.Barrier(CALL, "out", lower=90, continuous=True), jq.BlackScholes(100, 0.03, 0.2)),
        (CALL, jq.BlackScholes(100, 0.03, 0.2, cash_dividends=jq.Dividends([0.5], [3]))),
        (CALL, jq.Merton(100, 0.03, 0.2, intensity=1, jump_mean=-0.1, jump_volatility=0.1)),
        (CALL, jq.VarianceGamma(100, 0.03, sigma=0.12, nu=0.2, theta=-0.14)),
    ],
)
def test_exact_models_have_no_levels(product, model, monkeypatch):
    monkeypatch.delattr(CoarseLevel, "all_of")
    assert jq.price(product, model, paths=64).bias == 0


@pytest.mark.slow
def test_extrapolation_removes_a_bias_of_the_first_order():
    estimate = jq.price(CALL, Leaky(leak=0.05))  # which is 0.19 without it
    assert_covers(estimate, TRUE_CALL, 0.02)
    assert "extrapolation" in estimate.method
    runs = jq.convergence(CALL, Leaky(leak=0.05))
    np.testing.assert_allclose([runs[-1].value, runs[-1].bias], [estimate.value, estimate.bias], 1e-7)


@pytest.mark.slow
def test_the_integrand_has_the_extrapolated_mean():
    function = jq.integrand(CALL, Leaky(leak=0.05), "auto")
    extrapolated = jq.price(CALL, Leaky(leak=0.05))
    assert_agrees(
        jq.expect(function, function.dimension), float(extrapolated), 4 * extrapolated.stderr, resolution=1e-3
    )


@pytest.mark.slow
def test_a_payoff_that_jumps_and_its_derivative():
    def digital(spot):
        estimate = jq.price(jq.Payoff(lambda spots: jnp.where(spots[-1] > 100, 1.0, 0.0), [1.0]), Leaky(spot, leak=0.1))
        return estimate.value, estimate

    delta, estimate = jax.grad(digital, has_aux=True)(100.0)
    assert_covers(estimate, math.exp(-0.03) * stats.norm.cdf(0.05), 0.004)  # the steps alone add 0.012
    assert delta == pytest.approx(math.exp(-0.03) * stats.norm.pdf(0.05) / 20, rel=0.02)


@pytest.mark.slow
def test_jit_vmap_and_grad_see_the_extrapolated_price():
    def value(spot):
        estimate = jq.price(CALL, Leaky(spot, leak=0.05))
        return estimate.value, estimate

    spots = np.array([90.0, 100.0])
    deltas, estimates = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(spots)
    assert_covers(estimates, black_scholes(spots, 100, 0.03, 0.2, 1), 0.02)
    np.testing.assert_allclose(estimates.bias[1], value(100.0)[1].bias, 1e-6)
    # The steps alone add 0.008.
    np.testing.assert_allclose(deltas, stats.norm.cdf(np.log(spots / 100) / 0.2 + 0.25), atol=0.002)


@pytest.mark.slow
def test_dates_closer_than_four_steps():
    fixings = jq.schedule(1, 100)
    estimate = jq.price(jq.Payoff(lambda spots: spots.mean(), fixings), Leaky(leak=1.0), method="bridge", paths=1024)
    error = estimate.value - 100 * np.mean(np.exp(0.03 * (np.array(fixings) - 1)))
    assert 0.3 < error < half_width(estimate) < 2 * error


@pytest.mark.slow
def test_a_tolerance_refines_the_steps_as_well_as_the_paths():
    model = Leaky(leak=1.0, order=2.0)
    assert jq.price(CALL, model, method="bridge", paths=256).bias > 0.2
    estimate = jq.price(CALL, model, method="bridge", paths=256, tolerance=0.04)
    assert_covers(estimate, TRUE_CALL, 0.04)
    assert estimate.converged and estimate.paths > 256 and "4 times the time steps" in estimate.method


@pytest.mark.slow
def test_a_bias_that_cannot_be_refined_misses_the_tolerance():
    with pytest.warns(UserWarning, match="The bias alone is .*raise steps_per_year"):
        estimate = jq.price(CALL, Leaky(), method=jq.transforms.BrownianBridge(16), tolerance=0.1)
    assert not estimate.converged and estimate.paths == 4096


@pytest.mark.slow
def test_greeks_have_a_bias_each():
    greeks = jq.greeks(CALL, Leaky(), method="bridge")
    density, exercised = stats.norm.pdf(0.25), 100 * math.exp(-0.03) * stats.norm.cdf(0.05)
    truths = {"delta": stats.norm.cdf(0.25), "rho": exercised, "theta": -10 * density - 0.03 * exercised}
    for name, truth in truths.items():
        estimate = getattr(greeks, name)
        assert (
            5 * estimate.stderr < abs(estimate.value - truth) < half_width(estimate) < 2 * abs(estimate.value - truth)
        )


def test_the_finite_differences_agree_with_a_closed_form():
    flat = finite_differences.local(
        Leaky(), lambda time, spots: 0.2, lambda spots: np.maximum(spots - 100, 0), 1, lower=90, size=20
    )
    assert flat[0] == pytest.approx(TRUE_CALL - 0.9**0.5 * black_scholes(81, 100, 0.03, 0.2, 1), abs=2e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_hedged_knock_out_under_heston():
    option = jq.Barrier(CALL, "out", lower=90, continuous=True)
    # The figure is from QuantLib 1.44's finite differences, and good to 0.001.
    assert solved(HESTON, CALL, lower=90)[0] == pytest.approx(7.0249, abs=1e-3)
    assert_covers(jq.price(option, HESTON), 7.0249, 0.01)
    assert jq.price(option, dataclasses.replace(HESTON, spot=89), paths=256).value == 0


@pytest.mark.slow
@pytest.mark.optimised
def test_the_hedge_leaves_a_rebate_curves_and_greeks_right():
    """With no volatility of variance the truth is that of Black-Scholes, which takes no steps and has no hedge."""
    option = jq.Barrier(jq.European(100, 1, "put"), "out", upper=110, rebate=2, continuous=True)
    market = {"spot": 100, "rate": jq.Curve([0.4, 1], [0.1, 0.02]), "dividend": 0.03}
    hedged = jq.greeks(option, jq.Heston(v0=0.04, kappa=0, theta=0.04, xi=0, rho=-0.5, **market))
    exact = jq.greeks(option, jq.BlackScholes(volatility=0.2, **market))
    for name in ("price", "delta", "vega", "rho", "theta"):
        ours, theirs = getattr(hedged, name), getattr(exact, name)
        assert abs(ours.value - theirs.value) < 4 * np.hypot(ours.stderr, theirs.stderr) < 0.1 * abs(theirs.value), name


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("case", "paths"),
    [
        # With so few steps the bias is the larger part of the error.
        (functools.partial(calls, "", dataclasses.replace(ANDERSEN["III"][0], steps_per_year=4), 5), 2048),
        (functools.partial(option_case, HESTON, CALL, upper=130), 512),
        (functools.partial(option_case, LOCAL, jq.European(90, 2, "put")), 1024),
    ],
    ids=["calls", "barrier", "local"],
)
@pytest.mark.filterwarnings("ignore:With kappa")
def test_intervals_cover_and_are_tight(case, paths):
    coverage = measure(case(), 20, paths)
    # If 95% cover, fewer than 16 of 20 do once in 400. The RMS error of 20 is itself uncertain by a sixth.
    assert coverage.share.min() >= 0.8 and np.median(coverage.half_width / coverage.error) < 4, coverage


@pytest.mark.slow
def test_float32_and_cuda():
    output = run_python("""
        import jax, jaxqmc as jq
        option = jq.Barrier(jq.European(100, 1), "out", lower=90, continuous=True)
        model = jq.Heston(100, 0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
        program = jax.jit(lambda model: jq.price(option, model).interval())
        assert "callback" not in jax.export.export(program, platforms=["cuda"])(model).mlir_module()
        estimate = jq.price(option, model)
        print(estimate.value, estimate.stderr, estimate.bias, estimate.bias.dtype)
    """)
    *numbers, dtype = output.split()
    value, stderr, bias = map(float, numbers)
    assert dtype == "float32" and abs(value - 7.0249) < 4 * stderr + bias < 0.02
