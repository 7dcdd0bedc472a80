"""Foreign assets that are paid one for one."""

import gaussian_rates as exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts.manual import SABR
from hypothesis import given, settings
from hypothesis import strategies as st
from models import fourier_prices
from oracles import assert_agrees, assert_matches_sample, black, derivative, one_quick
from scipy import interpolate, linalg

import jaxqmc as jq

ASSET = jq.BlackScholes(100, 0.05, 0.2, 0.04)
CALL, PUT = jq.European(105, 0.5), jq.European(70, 3, "put")
SKEW = jq.LocalSurface([0], [20, 60, 100, 160, 300], [[0.6, 0.4, 0.25, 0.18, 0.16]])


def value(spot=100, volatility=0.2, rate=0.08, foreign=0.05, fx=0.1, correlation=0.3, now=0.0):
    """That of `CALL` on `ASSET`."""
    drift = exact.integral(lambda _, own, fx: foreign - 0.04 - correlation * own * fx, now, 0.5, volatility, fx)
    deviation = np.sqrt(exact.integral(lambda _, own: own**2, now, 0.5, volatility))
    return np.exp(-rate * (0.5 - now)) * black(spot * np.exp(drift), 105, deviation)


def test_haugs_call_and_its_greeks():
    model = jq.Quanto(ASSET, 0.08, 0.1, 0.3)
    risk = jq.greeks(CALL, model)
    assert 1.5 * risk.price.value == pytest.approx(5.328034, abs=1e-6) and "preintegration" in risk.price.method
    slopes = {"delta": ("spot", 100), "vega": ("volatility", 0.2), "rho": ("rate", 0.08), "theta": ("now", 0)}
    for greek, (name, x) in slopes.items():
        expected = derivative(lambda x, name=name: value(**{name: x}), x, 1e-3)
        assert getattr(risk, greek).value == pytest.approx(expected, rel=1e-7)
    gradient = jax.grad(lambda model: jq.price(CALL, model).value)(model)
    found = gradient.correlation, gradient.fx_volatility, gradient.model.rate
    for slope, (name, x) in zip(found, [("correlation", 0.3), ("fx", 0.1), ("foreign", 0.05)], strict=True):
        assert slope == pytest.approx(derivative(lambda x, name=name: value(**{name: x}), x, 1e-3), rel=1e-7)


@settings(max_examples=15)
@given(st.floats(-1, 1), st.lists(st.floats(0.01, 0.6), min_size=4, max_size=4))
def test_curves_of_both_volatilities(correlation, levels):
    own, fx = jq.Curve([0.1, 1], levels[:2]), jq.Curve([0.3, 1], levels[2:])
    estimate = jq.price(CALL, jq.Quanto(jq.BlackScholes(100, 0.05, own, 0.04), 0.08, fx, correlation), paths=64)
    assert estimate.value == pytest.approx(value(volatility=own, fx=fx, correlation=correlation), rel=1e-7, abs=1e-12)


@pytest.mark.slow
def test_each_asset_of_a_basket_takes_its_own_correlation():
    terms = {"spot": [100, 90], "volatility": [0.2, 0.3], "correlation": 0.5}
    quanto = jq.Quanto(jq.BlackScholes(rate=0.05, **terms), 0.02, 0.1, [0.3, -0.4])
    twin = jq.BlackScholes(rate=0.02, dividend=[-0.03 + 0.006, -0.03 - 0.012], **terms)
    for product in (jq.Asian(95, jq.schedule(1, 12)), jq.Autocallable(jq.schedule(1, 4), [100, 90], knock_in=0.8)):
        assert jq.price(product, quanto).value == pytest.approx(float(jq.price(product, twin)), rel=1e-9)


def skewed_put(correlation):
    """`PUT` from its pricing equation, by implicit steps of two lengths and extrapolation."""
    logs = np.log(70) + np.linspace(-6, 3, 1801)
    gap, volatility = logs[1] - logs[0], np.interp(np.exp(logs), SKEW.spots, SKEW.volatilities[0])
    spread, drift = (
        volatility**2 / (2 * gap**2),
        (0.05 - correlation * 0.15 * volatility - volatility**2 / 2) / (2 * gap),
    )
    spread[[0, -1]] = drift[[0, -1]] = 0

    def solved(steps):
        bands = 3 / steps * np.stack([np.roll(-spread - drift, 1), 2 * spread, np.roll(drift - spread, -1)])
        values = np.maximum(70 - np.exp(logs), 0)
        for _ in range(steps):
            values = linalg.solve_banded((1, 1), bands + np.array([[0], [1], [0]]), values)
        return interpolate.CubicSpline(logs, values)(np.log(100))

    return np.exp(-0.06) * (2 * solved(1000) - solved(500))


@pytest.mark.optimised
@pytest.mark.slow
def test_under_a_smile_the_drift_follows_the_local_volatility():
    def price(correlation):
        return jq.price(PUT, jq.Quanto(jq.LocalVolatility(100, 0.05, SKEW), 0.02, 0.15, correlation), paths=2**14)

    estimate = price(0.6)
    assert_agrees(estimate, skewed_put(0.6), estimate.bias + 1e-3, resolution=3e-3)
    assert jax.grad(lambda x: price(x).value)(0.6) == pytest.approx(derivative(skewed_put, 0.6, 0.05), rel=0.01)
    # A yield that is raised by the volatility at the money misses much of the adjustment.
    shortcut = jq.price(PUT, jq.LocalVolatility(100, 0.02, SKEW, -0.03 + 0.6 * 0.15 * 0.25))
    assert skewed_put(0.6) - shortcut.value > 0.1 * (skewed_put(0.6) - skewed_put(0))


@pytest.mark.optimised
@pytest.mark.slow
def test_filled_dates_have_the_drift_too():
    """A drift that is large beside the volatility would show a fault between the steps' ends."""
    days, flat = jq.schedule(1, 252), jq.LocalSurface([0], [100], [[0.2]])
    product = jq.Barrier(jq.European(100, 1), "out", days, lower=95)
    risk = jq.greeks(product, jq.Quanto(jq.LocalVolatility(100, 0.03, flat), 0.03, 2.5, -0.9))
    twin = jq.greeks(product, jq.BlackScholes(100, 0.03, 0.2, -0.45))
    assert "shift" in risk.price.method
    for own, other, resolution in ((risk.price, twin.price, 0.015), (risk.delta, twin.delta, 0.1)):
        assert_agrees(own, other.value, own.bias + 4 * other.stderr, resolution=resolution)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_heston_variance_gets_the_shift_of_its_spot():
    generator, length, logs, variance = np.random.default_rng(0), 1 / 200, 0.0, np.full(400_000, 0.09)
    for _ in range(200):
        own, other = np.sqrt(length) * generator.standard_normal((2, len(variance)))
        own, root = own - 0.8 * 0.5 * length, np.sqrt(np.maximum(variance, 0))
        logs += (0.03 - root**2 / 2) * length + root * own
        variance = variance + 1.5 * (0.09 - root**2) * length + 0.5 * root * (-0.8 * own + 0.6 * other)
    estimate = jq.price(
        jq.European(90, 1, "put"), jq.Quanto(jq.Heston(100, 0.03, 0.09, 1.5, 0.09, 0.5, -0.8), 0, 0.5, 0.8)
    )
    assert_matches_sample(estimate, np.maximum(90 - 100 * np.exp(logs), 0))


class Twisted(jq.Model):
    """Black-Scholes, whose Brownian motion is a mixture of its second and third normals."""

    spot: float
    rate: float
    volatility: float
    dividend: float

    normals_per_step, steps_per_year = 3, None

    def step(self, state, step):
        deviation = self.volatility * jnp.sqrt(step.length)
        normal = 0.6 * step.normals[1] - 0.8 * step.normals[2]
        return jq.State(state.spot * jnp.exp(step.carry + deviation * (normal - deviation / 2)))


@pytest.mark.parametrize("model", one_quick([Twisted(100, 0.05, 0.2, 0.04), SABR(100, 0.01, 0.2, 1.0, 0.0, -0.5)]))
def test_a_users_model_is_shifted_along_its_own_brownian_motion(model):
    assert_agrees(jq.price(CALL, jq.Quanto(model, 0.08, 0.1, 0.3)), value(), resolution=2e-3)


@pytest.mark.slow
def test_jumps_are_left_alone_and_two_quantos_add_up():
    jumps = {"intensity": 0.5, "jump_mean": -0.1, "jump_volatility": 0.15}
    estimate = jq.price(CALL, jq.Quanto(jq.Merton(100, 0.05, 0.2, **jumps), 0.05, 0.3, 0.5))
    assert_agrees(estimate, np.exp(-0.015) * fourier_prices.call(jq.Merton(100, 0.02, 0.2, **jumps), 105, 0.5))
    twice = jq.Quanto(jq.Quanto(ASSET, 0.5 / 100, 0.2, 0.4), 0.08, 0.1, -0.5)
    assert jq.price(CALL, twice).value == pytest.approx(value(), rel=1e-9)


class Turning(Twisted):
    def step(self, state, step):
        angle = jnp.log(state.spot) * 5
        normal = jnp.cos(angle) * step.normals[0] + jnp.sin(angle) * step.normals[1]
        return jq.State(state.spot * jnp.exp(0.2 * jnp.sqrt(step.length) * normal))


class Tilted(Twisted):
    def start(self):
        return jq.State(self.spot, log_weight=0.0)

    def step(self, state, step):
        weight = state.log_weight + jnp.sqrt(step.length) * step.normals[1] - step.length / 2
        return jq.State(super().step(state, step).spot, log_weight=weight)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0.2, 0.03, 0.1, 0.3), TypeError, "model must be a model"),
        ((ASSET, 0.03, -0.1, 0.3), ValueError, "fx_volatility must be zero or positive, got -0.1"),
        ((ASSET, 0.03, 0.1, 1.2), ValueError, "correlation must be between -1 and 1, got 1.2"),
        ((ASSET, 0.03, 0.1, [0.1, 0.2]), ValueError, "one for each of the 1 assets"),
        (
            (jq.BlackScholes([1, 1], 0, 0.2, 0, -0.5), 0, 0.1, 0.9),
            ValueError,
            "eigenvalue of the correlation of a Quanto",
        ),
        ((jq.HullWhite(0.03, 0.1, 0.01), 0.03, 0.1, 0), ValueError, "must not have a random rate.* HullWhite"),
        ((jq.VarianceGamma(100, 0, 0.2, 0.2, 0), 0, 0.1, 0.3), ValueError, "0 for VarianceGamma, which no Brownian"),
        ((Turning(100, 0, 0.2, 0), 0, 0.1, 0.3), ValueError, "0 for Turning, whose spots take other shares"),
        ((Tilted(100, 0, 0.2, 0), 0, 0.1, 0.3), ValueError, "0 for Tilted, whose log_weight"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        jq.Quanto(*arguments)


def test_independent_assets_cannot_all_follow_the_exchange_rate_until_a_hybrid_ties_them():
    model = jq.Quanto(jq.BlackScholes([100, 100], 0.05, 0.2, 0.04), 0.08, 0.1, 0.8)
    with pytest.raises(ValueError, match="smallest eigenvalue"):
        jq.price(CALL, model)
    assert jq.price(jq.OnAssets(CALL, 1), jq.Hybrid([model], 0.7)).value == pytest.approx(value(correlation=0.8))


@pytest.mark.slow
def test_a_bad_traced_number_gives_nan():
    prices = jax.vmap(lambda x: jq.price(CALL, jq.Quanto(ASSET, 0.08, 0.1, x), paths=64).value)(np.array([0.3, 1.2]))
    assert prices[0] == pytest.approx(value()) and np.isnan(prices[1])
