"""The rough Bergomi model beside published prices, closed forms and the hybrid scheme."""

import dataclasses

import hybrid_scheme
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_agrees, black_scholes, one_quick, run_in_float32

import jaxqmc as jq
from jaxqmc._models.rough.kernel import Memory

slow = pytest.mark.slow
# Bayer, Ben Hammouda and Tempone (2020) give calls at the money to within 3e-4.
MODEL = jq.RoughBergomi(1, 0, 0.235**2, 0.07, 1.9, -0.9)
PUBLISHED = [(MODEL, 0.0791), (jq.RoughBergomi(1, 0, 0.1, 0.02, 0.4, -0.7), 0.1246)]
MILD = jq.RoughBergomi(1, 0, 0.04, 0.2, 1.2, -0.7)
CALL = jq.European(1, 1)


def half_width(estimate):
    return np.diff(estimate.interval())[0] / 2


def assert_near_sample(estimate, sample, widest):
    allowance = 4 * np.hypot(estimate.stderr, sample.std() / np.sqrt(len(sample))) + estimate.bias
    assert abs(estimate.value - sample.mean()) < allowance < widest, f"{estimate} against {sample.mean()}"


def hybrid_spots(drift=0.0):
    return np.concatenate([hybrid_scheme.spots(MILD, 1, 240, 20_000, seed, drift)[:, 11::12] for seed in range(15)])


@pytest.mark.parametrize(("model", "value"), PUBLISHED)
def test_published_calls(model, value):
    estimate = jq.price(CALL, model)
    assert abs(estimate.value - value) < 3e-4 + half_width(estimate) and half_width(estimate) < 2e-4


def test_without_eta_it_is_black_scholes_on_the_variance_curve():
    model = jq.RoughBergomi(100, 0.03, jq.Curve([0.4, 1], [0.09, 0.04]), 0.1, 0, -0.6, 0.01)
    expected = black_scholes(100, 105, 0.03, np.sqrt(0.4 * 0.09 + 0.6 * 0.04), 1, 0.01)
    assert_agrees(jq.price(jq.European(105, 1), model), expected, resolution=0.002)


@given(st.floats(0.02, 0.9), st.floats(1e-3, 0.1), st.integers(1, 100))
def test_the_memory_is_the_power_kernel(hurst, length, lag):
    memory = jax.tree.map(lambda x: np.asarray(x)[0], Memory.of(jnp.asarray(hurst), jnp.array([length])))
    weight = np.sum(memory.weights * memory.gains * memory.decays ** (lag - 1))
    second_difference = np.diff((lag + np.array([-1.0, 0, 1])) ** (hurst + 1.5), 2)[0]
    exact = np.sqrt(2 * hurst) * length**hurst * second_difference / ((hurst + 0.5) * (hurst + 1.5))
    assert weight == pytest.approx(exact, rel=1e-3)


@slow
@pytest.mark.optimised
def test_the_log_contract_is_the_integrated_forward_variance():
    model = dataclasses.replace(MILD, variance=jq.Curve([0.3, 1], [0.02, 0.05]))
    estimate = jq.price(jq.Payoff(lambda s: -2 * jnp.log(s[-1]), [0.013, 0.21, 0.22, 1]), model)
    assert_agrees(estimate, 0.3 * 0.02 + 0.7 * 0.05, estimate.bias, resolution=0.02)


@slow
@pytest.mark.optimised
def test_the_smile_is_the_hybrid_schemes():
    strikes = [0.7, 0.9, 1.0, 1.2]
    for strike, value, error in zip(
        strikes, *hybrid_scheme.mixed_estimator(MILD, strikes, 1, 512, 100_000, 0), strict=True
    ):
        estimate = jq.price(jq.European(strike, 1, "put" if strike < 1 else "call"), MILD)
        assert abs(estimate.value - value) < 4 * np.hypot(error, estimate.stderr) + estimate.bias < 5e-4


@slow
@pytest.mark.optimised
def test_path_dependent_prices_are_the_hybrid_schemes():
    spots, times = hybrid_spots(), jq.schedule(1, 20)
    assert_near_sample(jq.price(jq.Asian(1, times), MILD), np.maximum(spots.mean(axis=1) - 1, 0), 6e-4)
    sample = np.maximum(spots[:, -1] - 1, 0) * (spots.max(axis=1) < 1.2)
    assert_near_sample(jq.price(jq.Barrier(CALL, "out", times, upper=1.2), MILD), sample, 8e-4)


@slow
@pytest.mark.optimised
def test_a_quanto_is_a_drift_of_the_spots_motion():
    sample = np.maximum(0.9 - hybrid_spots(-0.6 * 0.3)[:, -1], 0)
    assert_near_sample(jq.price(jq.European(0.9, 1, "put"), jq.Quanto(MILD, 0, 0.3, 0.6)), sample, 1.2e-3)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("level", [{"lower": 0.85}, {"upper": 1.2}])
def test_the_bias_of_a_continuous_barrier_reaches_far_finer_steps(level):
    barrier = jq.Barrier(CALL, "out", continuous=True, **level)
    usual, fine = (jq.price(barrier, dataclasses.replace(MODEL, steps_per_year=steps)) for steps in (32, 512))
    assert abs(usual.value - fine.value) < half_width(usual) < 0.004


@pytest.mark.optimised
@pytest.mark.parametrize("method", one_quick(["regression", "forward", "bridge", "pca", "lt"]))
def test_the_papers_methods(method):
    estimate = jq.price(CALL, MODEL, method=method)
    assert_agrees(estimate, 0.0791, 3e-4 + estimate.bias, resolution=0.04)


@slow
@pytest.mark.optimised
def test_the_gradient_is_that_of_the_price():
    model = dataclasses.replace(MODEL, variance=jq.Curve([0.5, 1], [0.05, 0.06]))
    leaves, structure = jax.tree.flatten(model)

    def value(leaves):
        return jq.price(jq.European(1.1, 1), jax.tree.unflatten(structure, leaves), paths=2**14).value

    for index, slope in enumerate(jax.grad(value)(leaves)):
        for unit in np.eye(np.size(slope)):
            step = 0.003 * unit.reshape(np.shape(slope))
            up, down = (value([*leaves[:index], leaves[index] + side * step, *leaves[index + 1 :]]) for side in (1, -1))
            assert np.sum(slope * step) == pytest.approx(float(up - down) / 2, rel=0.02)


@slow
@pytest.mark.optimised
def test_calibration_finds_the_parameters_and_the_curve():
    truth = jq.RoughBergomi(1, 0, jq.Curve([0.25, 1], [0.03, 0.05]), 0.1, 1.6, -0.8)
    maturities = np.array([0.1, 0.25, 1])
    strikes = np.exp(0.2 * np.outer(np.sqrt(maturities), [-1.5, -0.7, 0, 0.5, 1]))
    prices = [
        [jq.price(jq.European(k, t), truth).value for k in row] for t, row in zip(maturities, strikes, strict=True)
    ]
    quotes = jq.ImpliedSurface(
        maturities, strikes, jq.implied_volatility(np.array(prices), 1, strikes, maturities[:, None])
    )
    guess = jq.RoughBergomi(1, 0, jq.Curve([0.25, 1], [0.04, 0.04]), 0.25, 1.0, -0.5)
    fit = jq.calibrate(guess, quotes, curves="variance")
    assert fit.converged and np.abs(fit.errors).max() < 1e-3
    np.testing.assert_allclose(fit.model.variance.values, [0.03, 0.05], rtol=0.03)
    np.testing.assert_allclose([fit.model.hurst, fit.model.eta, fit.model.rho], [0.1, 1.6, -0.8], rtol=0.1)


def check_in_float32():
    assert_agrees(jq.price(CALL, MODEL), 0.0791, 3e-4)


@slow
def test_float32():
    run_in_float32(check_in_float32)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hurst": 0}, "hurst must be strictly between 0 and 1, got 0"),
        ({"eta": -1}, "eta must be .* got -1"),
        ({"rho": -1}, "rho must be strictly between -1 and 1"),
        ({"variance": jq.Curve([1, 2], [0.04, 0])}, "variance.* must be positive"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(MODEL, **changes)


def test_exercise_and_correlated_rough_models_are_refused():
    with pytest.raises(ValueError, match=r"no early exercise under RoughBergomi.* got American"):
        jq.price(jq.American(jq.European(1, 1, "put")), MODEL)
    with pytest.raises(ValueError, match=r"correlation.* must be 0 between two rough models"):
        jq.Hybrid([MODEL, MILD], 0.5)
