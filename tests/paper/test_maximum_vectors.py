"""The appendix's vectors, against simulation and the reflection principle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from jaxqmc._methods.paper.maximum_vectors import hit_vector, maximum_vector

STEPS = 8
EVEN = np.full(STEPS, 1 / STEPS)
UNEVEN = np.array([3, 1, 8, 2, 20, 5, 1, 10]) / 50


@jax.jit
def lookback_vector(scales, drifts, threshold):
    return maximum_vector(scales, drifts, jnp.exp, threshold)


def simulate(scales, drifts, g, paths=200_000):
    """E[X g(M)] and its error, with the maximum between two steps drawn from its exact law."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(paths, len(scales)))
    moves = drifts + scales * x
    overshoot = np.sqrt(moves**2 + 2 * scales**2 * generator.exponential(size=x.shape))
    values = g(np.max(moves.cumsum(axis=1) + (overshoot - moves) / 2, axis=1))
    products = x * (values - values.mean())[:, None]
    return products.mean(axis=0), products.std(axis=0) / np.sqrt(paths)


def hit_chance(level, drift):
    """For unit variance and time."""
    return norm.cdf(drift - level) + np.exp(2 * drift * level + norm.logcdf(-drift - level))


@pytest.mark.compatibility
def test_the_papers_digital():
    n = 2000
    a = np.asarray(hit_vector(np.full(n, 0.2 / n**0.5), np.full(n, 0.02 / n), np.log(1.1)))
    exact = references.hit_slopes((np.arange(n) + 0.5) / n, 0.02 / 0.2, np.log(1.1) / 0.2)
    tenths = exact.reshape(10, -1).mean(axis=1)
    assert_allclose(a @ a, exact @ exact / n, atol=5e-6)
    assert_allclose(a.reshape(10, -1).mean(axis=1) * n**0.5, tenths, atol=7e-4)


@pytest.mark.parametrize(
    ("steps", "volatility", "drift", "level"),
    [
        pytest.param(EVEN, 0.2, 0.02, np.log(1.1), id="paper"),
        pytest.param(3 * EVEN, 0.3, -0.1, 0.3, id="three years, negative drift"),
        pytest.param(0.25 * UNEVEN, 0.4, 0.5, 0.25, id="uneven quarter"),
        pytest.param(2 * EVEN, -0.25, -0.05, -np.log(0.8), id="lower barrier, negated"),
    ],
)
def test_vectors_match_simulation(steps, volatility, drift, level):
    scales, drifts = volatility * np.sqrt(steps), drift * steps
    for vector, g in (
        (hit_vector(scales, drifts, level), lambda m: 1.0 * (m >= level)),
        (lookback_vector(scales, drifts, level), lambda m: np.maximum(np.exp(m) - np.exp(level), 0)),
        (lookback_vector(scales, drifts, -1.0), np.exp),
    ):
        mean, error = simulate(scales, drifts, g)
        assert np.all(abs(vector - mean) < 4 * error)


@pytest.mark.parametrize(("level", "drift"), [(0.5, 0.1), (5.0, 0.0), (1.0, -3.0), (10.0, 9.0)])
def test_the_sum_is_the_derivative_in_the_drift(level, drift):
    """Shifting every normal alike changes the drift, whose effect the reflection principle gives."""
    scales = np.full(2000, 2000**-0.5)

    def slope(level):
        return (hit_chance(level, drift + 1e-5) - hit_chance(level, drift - 1e-5)) / 2e-5

    assert_allclose(scales @ hit_vector(scales, drift * scales**2, level), slope(level), rtol=2e-4)
    expected = quad(lambda u: np.exp(u) * slope(u), level, level + 12)[0]
    assert_allclose(scales @ lookback_vector(scales, drift * scales**2, level), expected, rtol=2e-4)


def test_padding_steps_change_nothing():
    live = np.arange(STEPS) < 4
    halves = np.asarray(hit_vector(np.full(STEPS, 0.1), np.full(STEPS, 0.01), 0.2))
    padded = hit_vector(0.1 * 2**0.5 * live, 0.02 * live, 0.2)
    assert_allclose(padded[:4], halves.reshape(4, 2).sum(axis=1) / 2**0.5, rtol=5e-3)
    assert not padded[4:].any()


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e-20, 0.1, 30.0])
def test_extremes_are_finite(scale):
    for level in (-np.inf, -1.0, 0.0, 1e-30, 0.1, 1e3, np.inf):
        for drift in (-0.1, 0.0, 0.1):
            arguments = np.full(STEPS, scale), np.full(STEPS, drift), np.float64(level)
            hit = np.asarray(hit_vector(*arguments))
            assert np.isfinite(hit).all()
            assert np.isfinite(lookback_vector(*arguments)).all()
            if level <= 0 or scale == 0:
                assert not hit.any()


def test_memory_is_linear_in_the_steps():
    steps = np.ones(20_000)
    compiled = jax.jit(hit_vector).lower(steps, steps, 1.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 30 * steps.nbytes
