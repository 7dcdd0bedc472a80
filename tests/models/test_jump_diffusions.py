"""Merton's and Bates's models against their characteristic functions, Poisson's law and plain simulation."""

import dataclasses

import euler_paths
import fourier_prices
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FIRST_ORDER, SECOND_ORDER, assert_agrees, assert_matches_sample, derivative
from scipy import stats

import jaxqmc as jq
from jaxqmc._models.jumps.poisson import TIMED_JUMPS, CountTable, running_counts

RARE = jq.Merton(100, 0.05, 0.15, intensity=0.1, jump_mean=-0.9, jump_volatility=0.45)
OFTEN = jq.Merton(100, 0.03, 0.2, intensity=3, jump_mean=-0.05, jump_volatility=0.1, dividend=0.01)
BATES = jq.Bates(100, 0.03, 0.04, 2, 0.04, 0.5, -0.7, intensity=0.3, jump_mean=-0.15, jump_volatility=0.15)
NOTHING = jq.Dividends([0.1], [0])  # which makes a model take its public `step`


def gradient(product, model, keys=8, **keywords):
    """The mean gradient over some keys, and its standard error."""
    samples = [
        jax.grad(lambda model, key=key: jq.price(product, model, key=key, replicates=2, **keywords).value)(model)
        for key in range(keys)
    ]
    return [jax.tree.map(lambda *values, f=f: f(values), *samples) for f in (np.mean, stats.sem)]


def assert_gradient(product, model, expected, resolution, floor=1e-5, **keywords):
    mean, error = gradient(product, model, **keywords)
    for name, value in expected.items():
        allowance = 5 * getattr(error, name) + 1e-6
        assert abs(getattr(mean, name) - value) < allowance < resolution * abs(value) + floor, name


@settings(max_examples=10)
@given(
    intensity=st.floats(0, 30),
    jump_mean=st.floats(-0.2, 0.05),
    jump_volatility=st.floats(0, 0.1),
    maturity=st.floats(0.1, 2),
)
def test_calls_match_the_characteristic_function(maturity, **jumps):
    model = dataclasses.replace(OFTEN, **jumps)
    assert_agrees(jq.price(jq.European(100, maturity), model), fourier_prices.call(model, 100, maturity), 1e-3)


@pytest.mark.parametrize(
    ("model", "option", "expected", "resolution"),
    [  # From Merton's series.
        (RARE, jq.European(100, 0.25), 7.900064, 2e-3),
        (dataclasses.replace(RARE, intensity=0), jq.European(100, 0.25), 7.20876, 2e-3),
        pytest.param(OFTEN, jq.European(85, 2, "put"), 0.930513, 2e-2, marks=pytest.mark.slow),
    ],
)
def test_the_sensitivity_to_the_intensity(model, option, expected, resolution):
    assert_gradient(option, model, {"intensity": expected}, resolution)


@pytest.mark.slow
def test_bates_against_quantlib():
    assert_agrees(jq.price(jq.European(90, 1, "put"), BATES), 3.9960408, 5e-4, resolution=2e-3)  # its Fourier engine


@pytest.mark.slow
@pytest.mark.parametrize("model", [OFTEN, BATES, dataclasses.replace(BATES, intensity=0)])
def test_every_derivative_on_a_grid_of_several_steps(model):
    expected = fourier_prices.call_gradient(model, 100, 0.3)
    del expected["time"]
    option = jq.Asian(100, [0.1, 0.2, 0.3], average="geometric", fixing_weights=[0, 0, 1])
    assert_gradient(option, model, expected, 0.25, floor=0.01, paths=2048)  # for that in rho, which is near 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "product"),
    [
        ({}, jq.European(100, 0.5)),
        ({"intensity": 0}, jq.European(100, 0.5)),
        ({}, jq.Asian(100, [0.1, 0.5], average="geometric", fixing_weights=[0, 1])),
        ({"cash_dividends": NOTHING}, jq.European(100, 0.5)),
    ],
)
def test_greeks(changes, product):
    model = dataclasses.replace(OFTEN, **changes)
    greeks, plain = jq.greeks(product, model), dataclasses.replace(model, cash_dividends=None)
    expected = fourier_prices.call_gradient(plain, 100, 0.5)
    for name, parameter in {"delta": "spot", "vega": "volatility", "rho": "rate"}.items():
        assert_agrees(getattr(greeks, name), expected[parameter], 1e-4, resolution=FIRST_ORDER)
    assert_agrees(greeks.theta, expected["time"], 1e-4, resolution=2 * FIRST_ORDER)
    gamma = derivative(lambda spot: fourier_prices.call(plain, 100, 0.5, spot=spot), 100, 0.1, 2)
    assert_agrees(greeks.gamma, gamma, resolution=SECOND_ORDER)


@pytest.mark.slow
def test_the_public_step_gives_the_price_and_the_sensitivity_to_the_intensity():
    model = dataclasses.replace(RARE, intensity=0)
    expected = {"intensity": fourier_prices.call_gradient(model, 100, 1)["intensity"]}
    assert_gradient(jq.European(100, 1), dataclasses.replace(model, cash_dividends=NOTHING), expected, FIRST_ORDER)
    estimate = jq.price(jq.European(100, 0.25), dataclasses.replace(BATES, cash_dividends=NOTHING))
    assert_agrees(estimate, fourier_prices.call(BATES, 100, 0.25), resolution=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("product", "dividends", "resolution"),
    [
        (jq.Digital(100, 1), None, 0.01),
        (jq.Digital(100, 1), NOTHING, 0.2),
        (jq.Payoff(lambda spots: jnp.where(spots[-1] > 100, 1.0, 0), [0.4, 1]), None, 0.1),
    ],
    ids=["built in", "stepped", "payoff"],
)
def test_a_digital_has_its_derivatives_in_the_intensity_and_the_spot(product, dividends, resolution):
    def digital(strike=100, **changes):
        return -derivative(lambda strike: fourier_prices.call(RARE, strike, 1, **changes), strike, 0.05)

    expected = {
        name: derivative(lambda x, name=name: digital(**{name: x}), getattr(RARE, name), 0.01)
        for name in ("spot", "intensity")
    }
    assert_gradient(product, dataclasses.replace(RARE, cash_dividends=dividends), expected, resolution)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"intensity": 0.05}, {"intensity": 25}, {"volatility": 0}])
def test_path_dependence_against_plain_simulation(changes):
    model, times = dataclasses.replace(OFTEN, **changes), np.array([0.05, 0.3, 0.4, 1])
    spots, discounts = euler_paths.merton(model, times), np.exp(-0.03 * times)
    asian, hits = discounts[-1] * np.maximum(spots.mean(axis=1) - 100, 0), spots <= 85
    assert_matches_sample(jq.price(jq.Asian(100, times), model), asian)
    barrier = jq.Barrier(jq.Asian(100, times), "out", lower=85, rebate=5)
    assert_matches_sample(jq.price(barrier, model), np.where(hits.any(axis=1), 5 * discounts[hits.argmax(1)], asian))


@pytest.mark.slow
@pytest.mark.parametrize(
    "product",
    [
        jq.Autocallable([0.5, 1], 100, autocall=1.05, coupon=0.05, knock_in=0.8, knock_in_times=[0.25, 0.5, 1]),
        jq.Barrier(jq.European(100, 1, "put"), "in", [0.5, 1], lower=85, rebate=2),
        jq.Lookback(None, [0.5, 1], "put"),
        jq.Bermudan(jq.European(100, 1, "put"), [0.5, 1]),
    ],
    ids=lambda product: type(product).__name__,
)
def test_every_kind_of_pricer_takes_the_weights_of_the_counts(product):
    # At an intensity of 0 one path in twelve still jumps, and only its weight keeps it out of the price.
    estimate = jq.price(product, dataclasses.replace(RARE, intensity=0), paths=1024)
    plain = jq.price(product, jq.BlackScholes(100, 0.05, 0.15), paths=1024)
    assert_agrees(estimate, plain.value, 4 * plain.stderr + plain.bias + estimate.bias, resolution=0.03)


@pytest.mark.parametrize("mean", [0.01, 3, 1000])
def test_counts_are_the_poisson_quantiles_in_single_precision(mean):
    normals = np.linspace(-4, 6.3, 2001, dtype=np.float32)
    counts = np.asarray(jax.jit(lambda mean: CountTable.of(mean).draw(normals))(np.float32(mean)))
    assert np.mean(counts == stats.poisson(mean).isf(stats.norm.sf(normals.astype(float)))) > 0.995


def test_jumps_beyond_the_timed_ones_fall_independently_too():
    normals, ends = np.random.default_rng(0).standard_normal((TIMED_JUMPS, 20_000)), np.array([0.3, 1, 1])
    counts = np.asarray(jax.jit(running_counts)(np.full(20_000, 30.0), normals, ends))
    assert (counts[1:] == 30).all()
    np.testing.assert_allclose([counts[0].mean(), counts[0].var()], stats.binom(30, 0.3).stats(), atol=0.25)


@pytest.mark.slow
def test_too_many_jumps_under_a_trace_give_nan():
    def value(intensity):
        return jq.price(jq.European(100, 2), dataclasses.replace(OFTEN, intensity=intensity), paths=64).value

    assert np.isnan(jax.vmap(value)(np.array([1, 600, -1, np.inf]))).tolist() == [False, True, True, True]


@pytest.mark.parametrize("model", [OFTEN, BATES], ids=["Merton", "Bates"])
def test_refusals(model):
    for changes, message in [
        ({"intensity": -1}, "intensity must be zero or positive, got -1"),
        ({"intensity": 2000}, "intensity must be at most 1000 jumps, got 2000"),
        ({"jump_volatility": -0.1}, "jump_volatility must be zero or positive, got -0.1"),
        ({"jump_mean": np.nan}, "jump_mean must be finite"),
        ({"spot": [100, 90]}, "spot must be a number"),
    ]:
        with pytest.raises(ValueError, match=message):
            dataclasses.replace(model, **changes)
    with pytest.raises(ValueError, match=r"intensity \* maturity must be at most 1000 jumps, got 1200"):
        jq.price(jq.European(100, 2), dataclasses.replace(model, intensity=600))
    with pytest.raises(ValueError, match=f"continuous must be False under {type(model).__name__}"):
        jq.price(jq.Barrier(jq.European(100, 1), "out", upper=120, continuous=True), model)
    with pytest.warns(UserWarning, match="jump_mean = -10 is the log of a jump"):
        dataclasses.replace(model, jump_mean=-10)
