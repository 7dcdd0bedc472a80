"""The adjustments for default, and their gradients."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from future_values import CALL, MODEL, PUT, RATE, SPOT, VOLATILITY
from oracles import assert_agrees, black_scholes, derivative, discrete_knock_out, mean_of
from scipy import integrate, optimize, signal, stats
from test_exposure import RATES, SMILE, SWAP, TIMES, swaptions

import jaxqmc as jq

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow

FORWARD = jq.Portfolio([CALL, PUT], [1, -1])
QUARTERS = np.array([0.25, 0.5, 0.75])


def weights(times, hazard=0.02):
    return 0.6 * -np.diff(np.exp(-hazard * np.append(0, times)))


def test_a_long_calls_cva_is_its_price_times_the_expected_loss():
    found, price = jq.exposure(CALL, MODEL, TIMES), black_scholes(SPOT, 100, RATE, VOLATILITY, 1)
    assert_agrees(found.cva(0.02), price * weights(TIMES).sum())
    curve = jq.Curve([0.5, 1], [0.01, 0.05])
    assert_agrees(found.cva(curve, recovery=0.25), price * 0.75 * -np.expm1(-0.005 - 0.05 * 0.45))
    assert found.dva(0.02).value == 0
    slopes = jax.grad(lambda curve: found.cva(curve).value)(curve).values
    np.testing.assert_allclose(slopes, price * 0.6 * np.exp(-0.0275) * np.array([0.5, 0.45]), rtol=0.002)
    assert len(repr(found).splitlines()) == 1 + len(TIMES)
    for arguments, message in (((-0.01,), "hazard must be .*-0.01"), ((0.01, 40), "recovery must be from 0 to 1.*40")):
        with pytest.raises(ValueError, match=message):
            found.cva(*arguments)
    assert np.isnan(jax.jit(lambda hazard: found.cva(hazard).value)(-0.01))


def gradients(product, model, times, keys=6, figure=lambda found: found.cva(0.02).value, **keywords):
    def value(model, key):
        return figure(jq.exposure(product, model, times, key=key, **keywords))

    return jax.tree.map(lambda *x: mean_of(x), *(jax.grad(value)(model, key) for key in range(keys)))


def assert_gradient(found, function, resolution):
    """`function` takes the spot, the rate and the volatility."""
    point = {"spot": SPOT, "rate": RATE, "volatility": VOLATILITY}
    for name, step in (("spot", 0.1), ("rate", 1e-3), ("volatility", 1e-3)):
        slope = derivative(lambda x, name=name: function(**point | {name: x}), point[name], step)
        assert_agrees(getattr(found, name), slope, 0.1 * resolution * abs(slope), resolution=resolution)


@slow
def test_the_gradient_of_a_forwards_cva():
    def cva(spot, rate, volatility):
        return weights(QUARTERS) @ black_scholes(spot, 100 * np.exp(-rate * (1 - QUARTERS)), rate, volatility, QUARTERS)

    assert_gradient(gradients(FORWARD, MODEL, QUARTERS), cva, 0.01)


@slow
def test_the_gradient_of_a_potential_exposure():
    def potential(spot, rate, volatility):
        then = spot * np.exp((rate - volatility**2 / 2) / 2 + volatility * 0.5**0.5 * stats.norm.ppf(0.975))
        return black_scholes(then, 100, rate, volatility, 0.5)

    found = gradients(CALL, MODEL, QUARTERS, figure=lambda found: found.potential.value[1])
    assert_gradient(found, potential, 0.06)


@slow
def test_the_gradient_of_a_barriers_cva_has_its_jumps():
    """Its discounted exposure is its price at all times."""
    times = jq.schedule(1, 4)

    def cva(spot, rate, volatility):
        price = discrete_knock_out(lambda s: np.maximum(s - 100, 0), spot, rate, volatility, times, 20, 125, kink=100)
        return weights(QUARTERS).sum() * price

    assert_gradient(gradients(jq.Barrier(CALL, "out", times, upper=125), MODEL, QUARTERS, paths=2**14), cva, 0.1)


@slow
def test_each_replicate_of_a_digitals_cva_has_its_own_delta():
    def replicates(spot):
        return jq.exposure(jq.Digital(100, 1), dataclasses.replace(MODEL, spot=spot), QUARTERS, paths=1024).cva(0.02)

    deltas = jax.jacrev(lambda spot: replicates(spot).replicate_values)(SPOT)
    delta = np.exp(-RATE) * stats.norm.pdf(RATE / VOLATILITY - VOLATILITY / 2) / (SPOT * VOLATILITY)
    assert_agrees(mean_of(deltas), weights(QUARTERS).sum() * delta, 1e-12, resolution=0.05)


@slow
def test_the_gradient_under_collateral_passes_through_the_fit():
    """With no threshold, what is left of a call is the positive part of its move."""
    normals = stats.norm.ppf((np.arange(800) + 0.5) / 800)

    def cva(spot, rate, volatility, period=0.1):
        def moved(spots, length):
            return np.multiply.outer(
                spots, np.exp((rate - volatility**2 / 2) * length + volatility * length**0.5 * normals)
            )

        means = []
        for time in QUARTERS:
            before = moved(spot, time - period)
            held = black_scholes(before, 100, rate, volatility, 1 - time + period)[:, None]
            values = black_scholes(moved(before, period), 100, rate, volatility, 1 - time)
            means.append(np.exp(-rate * time) * np.maximum(values - held, 0).mean())
        return weights(QUARTERS) @ means

    assert_gradient(gradients(CALL, MODEL, QUARTERS, 32, collateral=jq.Collateral(0, 0.1)), cva, 0.05)


@slow
def test_a_swaps_cva_has_the_risk_of_its_swaptions(monkeypatch):
    times = np.arange(1.0, 10)
    found = gradients(SWAP, RATES, times)
    for name in ("rate", "volatility", "mean_reversion"):

        def cva(x, name=name):
            monkeypatch.setattr("test_exposure.RATES", dataclasses.replace(RATES, **{name: x}))
            return weights(times) @ swaptions(SWAP, times)

        assert_agrees(getattr(found, name), derivative(cva, getattr(RATES, name), 1e-3), resolution=0.01)


@slow
def test_cva_has_a_vega_by_quote():
    """The exposure of a forward at its maturity less a day is the quoted call."""
    model, (time,) = jq.LocalVolatility(SPOT, 0.0, SMILE), (times := [0.999])
    found = gradients(FORWARD, model, times).surface.volatilities
    vega = weights(times)[0] * derivative(lambda x: black_scholes(SPOT, 100, 0.0, x, time), 0.21, 1e-3)
    np.testing.assert_allclose(found.value, [[0, 0, 0], [0, vega, 0]], atol=0.03 * vega)


@slow
def test_a_given_policy_is_held():
    put = jq.Bermudan(jq.European(105, 1, "put"), [0.5, 1.0])
    held = dataclasses.replace(put, policy=jq.exercise_policy(put, MODEL))

    def later(spot):
        return black_scholes(spot, 105, RATE, VOLATILITY, 0.5, kind="put")

    def cva(spot):
        """The paths that are above the boundary after half a year keep the put."""
        law = stats.lognorm(VOLATILITY * 0.5**0.5, scale=spot * np.exp((RATE - VOLATILITY**2 / 2) / 2))
        return (
            weights([0.75])[0] * np.exp(-RATE / 2) * integrate.quad(lambda x: later(x) * law.pdf(x), boundary, 300)[0]
        )

    boundary = optimize.brentq(lambda spot: later(spot) - (105 - spot), 60, 105)
    found, delta = gradients(held, dataclasses.replace(MODEL, spot=115), [0.75]).spot, derivative(cva, 115, 0.1)
    # The fitted boundary is not quite the best one.
    assert_agrees(found, delta, 0.03 * abs(delta), resolution=0.1)


def put_cva(spot, rate, volatility, count):
    """That of a put at 105 with `count` dates of exercise, on a grid whose cell at the boundary is kept in part."""
    gap, length = 4e-4, 1 / count
    logs, mean, deviation = gap * np.arange(-4000, 4001), (rate - volatility**2 / 2) * length, volatility * length**0.5
    reach, reward = int(1.5 * length**0.5 / gap), np.maximum(105 - 105 * np.exp(logs), 0)
    step, holding = gap * stats.norm.pdf(gap * np.arange(-reach, reach + 1), mean, deviation), [reward]
    for _ in range(count - 1):
        later = np.pad(np.maximum(holding[0], reward), reach, "edge")
        holding.insert(0, np.exp(-rate * length) * signal.fftconvolve(later, step[::-1], "valid"))
    mass, means = gap * stats.norm.pdf(logs, np.log(spot / 105) + mean, deviation), []
    for date, value in enumerate(holding[:-1], 1):
        slope = np.maximum(np.gradient(value - reward), 1e-12)
        mass *= np.where(logs < 0, np.clip(0.5 + (value - reward) / slope, 0, 1), 1)
        means += [np.exp(-rate * date * length) * mass @ value] * (date % (count // 4) == 0)
        mass = signal.fftconvolve(mass, step, "same")
    return weights(QUARTERS) @ means


@slow
@pytest.mark.parametrize(
    ("right", "count"), [(lambda put: jq.Bermudan(put, jq.schedule(1, 12)), 12), (jq.American, 1000)]
)
def test_the_gradient_follows_the_exercise_boundary(right, count):
    """With the boundary held, the vega would be about 0, and the rho a quarter as large."""
    point = {"spot": SPOT, "rate": 0.06, "volatility": VOLATILITY}
    found = gradients(right(jq.European(105, 1, "put")), jq.BlackScholes(**point), QUARTERS, 12)
    for name, step in (("spot", 0.3), ("rate", 1e-3), ("volatility", 2e-3)):
        slope = derivative(lambda x, name=name: put_cva(**point | {name: x}, count=count), point[name], step)
        # The delta is what is left of two far larger terms. A fitted boundary is not quite the best one.
        assert_agrees(getattr(found, name), slope, 0.02 * abs(slope), resolution=0.7 if name == "spot" else 0.08)


def entered_exposure(rate, swap):
    """Under `RATES`, the discounted positive exposure in year 3 to a swap that is entered in year 2 if it pays."""
    normals, decay = stats.norm.ppf((np.arange(2000) + 0.5) / 2000), np.exp(-0.05)

    def bonds(time, maturities, excess):
        duration, variance = -np.expm1(-0.05 * (maturities - time)) / 0.05, 0.01**2 * -np.expm1(-0.1 * time) / 0.1
        return np.exp(-rate * (maturities - time) - np.multiply.outer(excess, duration) - duration**2 * variance / 2)

    def value(time, excess):
        prices = bonds(time, np.array([end for end in swap.times if end > time]), excess)
        return 1 - prices[..., -1] - swap.fixed_rate * prices.sum(axis=-1)

    # Under the bond that pays at a time, the short rate's excess over its forward has the mean 0.
    first, step = (0.01**2 * -np.expm1(-0.1 * years) / 0.1 for years in (2, 1))
    excesses = optimize.brentq(lambda excess: value(2, excess), -0.1, 0.1) + (np.arange(400) + 0.5) * 2.5e-4
    masses = 2.5e-4 * stats.norm.pdf(excesses, 0, first**0.5) * bonds(2, np.array([3.0]), excesses)[:, 0]
    means = decay * (excesses - first * np.expm1(-0.05) / 0.05)
    return np.exp(-2 * rate) * masses @ np.maximum(value(3, means[:, None] + step**0.5 * normals[None]), 0).mean(axis=1)


@slow
def test_a_swaptions_cva_has_the_risk_of_its_exercise():
    swap = jq.Swap(0.031, np.arange(3.0, 8), 2.0)
    slope = weights([3.0])[0] * derivative(lambda rate: entered_exposure(rate, swap), 0.03, 1e-3)
    assert_agrees(gradients(jq.Swaption(swap, [2.0]), RATES, [3.0]).rate, slope, 0.002 * slope, resolution=0.02)


@slow
@pytest.mark.parametrize("collateral", [None, jq.Collateral(0, 0.1)], ids=["bare", "collateral"])
def test_the_gradient_of_a_callable_note_is_that_of_differences(collateral):
    """It has both an exercise boundary and jumps."""
    dates, times = jq.schedule(1, 4), [0.3, 0.6, 0.9]
    note = jq.Cancellable(jq.Autocallable(dates, SPOT, 1.3, 0.03, 0.85, knock_in=0.8, notional=100), dates[:-1], 100.0)
    found = gradients(note, MODEL, times, 24, collateral=collateral).volatility

    def difference(key):
        low, high = (
            jq.exposure(note, dataclasses.replace(MODEL, volatility=x), times, collateral=collateral, key=key).cva(0.02)
            for x in (0.19, 0.21)
        )
        return (high.value - low.value) / 0.02

    expected = mean_of(list(map(difference, range(100, 124))))
    assert_agrees(found, expected.value, 4 * expected.stderr, resolution=0.3)


@slow
def test_what_a_gradient_keeps_does_not_grow_with_the_paths():
    """A few numbers for each unit of work differ with the layout."""

    def kept(paths):
        def cva(model):
            return jq.exposure(FORWARD, model, QUARTERS, paths=paths, pilot_paths=2**12).cva(0.02).value

        return sum(x.size for x in jax.tree.leaves(jax.eval_shape(lambda model: jax.vjp(cva, model)[1], MODEL)))

    assert 0 < kept(2**24) < 2 * kept(2**12)


@slow
def test_jit_gives_the_same_cva_and_nan_for_a_bad_model():
    def cva(volatility):
        return jq.exposure(CALL, jq.BlackScholes(SPOT, RATE, volatility), TIMES).cva(0.02).value

    compiled = jax.jit(cva)
    assert float(compiled(VOLATILITY)) == pytest.approx(float(cva(VOLATILITY)), rel=1e-5)
    assert jnp.isnan(compiled(-0.2))
