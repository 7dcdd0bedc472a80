"""Exposures beside closed forms and grids."""

import functools

import gaussian_rates as exact
import jax.numpy as jnp
import numpy as np
import pytest
from future_values import (
    CALL,
    FORWARD,
    MODEL,
    PUT,
    RATE,
    SPOT,
    SPOTS,
    VOLATILITY,
    assert_profile,
    assert_profiles,
    level,
    markov_profiles,
    profiles,
    spot_quantile,
    transition,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black, black_scholes, run_in_float32
from scipy import stats

import jaxqmc as jq

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow

TIMES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.95])
MONTHS = np.arange(1, 13) / 12
RATES = jq.HullWhite(0.03, 0.05, 0.01)
SWAP = jq.Swap(0.031, np.arange(1.0, 11))


def assert_close(estimate, expected, share):
    """At every time."""
    np.testing.assert_allclose(estimate.value, expected, rtol=share)
    assert_profile(estimate, expected, share, slack=0)


def check_call(strike=100.0, key=0):
    found = jq.exposure(jq.European(strike, 1), MODEL, TIMES, key=int(key))
    assert_close(found.positive, black_scholes(SPOT, strike, RATE, VOLATILITY, 1), 0.005)
    assert_close(found.potential, black_scholes(spot_quantile(TIMES), strike, RATE, VOLATILITY, 1 - TIMES), 0.02)
    assert not np.any(found.negative.interval())


@settings(max_examples=6)
@given(st.floats(80, 110), st.integers(0, 1000))
def test_a_long_calls_exposure_is_its_price(strike, key):
    check_call(strike, key)


@slow
def test_float32():
    run_in_float32(check_call)


@slow
def test_a_forwards_exposures_are_options():
    found, strikes = jq.exposure(FORWARD, MODEL, TIMES), 100 * np.exp(-RATE * (1 - TIMES))
    assert_close(found.positive, black_scholes(SPOT, strikes, RATE, VOLATILITY, TIMES), 0.005)
    assert_close(found.negative, black_scholes(SPOT, strikes, RATE, VOLATILITY, TIMES, kind="put"), 0.005)
    assert_close(found.potential, spot_quantile(TIMES) - strikes, 0.02)


def bond(time, maturity, excess):
    """Hull and White's, for `RATES`."""
    duration, variance = exact.duration(RATES, maturity - time), 0.01**2 * -np.expm1(-0.1 * time) / 0.1
    return np.exp(-0.03 * (maturity - time) - duration * excess - duration**2 * variance / 2)


def swaptions(swap, times):
    return np.array([exact.swaption(RATES, jq.Swaption(swap, [time])) for time in times])


def test_a_swaps_exposures_on_its_reset_dates_are_swaptions():
    found = jq.exposure(SWAP, RATES, times := np.arange(1.0, 10))
    assert_close(found.positive, swaptions(SWAP, times), 0.005)
    assert_close(found.negative, swaptions(jq.Swap(0.031, SWAP.times, pay="floating"), times), 0.005)
    deviations = 0.01 * np.sqrt(-np.expm1(-0.1 * times) / 0.1)
    excesses = (0.01 * exact.duration(RATES, times)) ** 2 / 2 + stats.norm.ppf(0.975) * deviations
    values = [
        1 - bond(t, 10, x) - 0.031 * bond(t, np.arange(t + 1, 11), x).sum()
        for t, x in zip(times, excesses, strict=True)
    ]
    assert_close(found.potential, values, 0.02)


@slow
def test_a_period_that_has_begun_keeps_its_rate():
    """Within the last period, the swap is worth a caplet less a floorlet that were fixed at its start."""
    found = jq.exposure(SWAP, RATES, [9.0, 9.4, 9.99, 10.0])
    caplet = exact.cap(RATES, jq.Cap(0.031, [10.0], start=9.0))
    assert_profile(found.positive, caplet * np.array([1, 1, 1, 0]), 0.005, slack=0)
    cap = jq.exposure(jq.Cap(0.031, [10.0], start=9.0), RATES, [9.0, 9.4, 9.99, 10.0])
    assert_profiles(cap, [found.positive.value, np.zeros(4), found.potential.value], slack=0.005)


@slow
def test_a_call_less_a_put_less_a_forward_nets_to_nothing():
    found = jq.exposure(jq.Portfolio([CALL, PUT, FORWARD], [1, -1, -1]), MODEL, [0, *TIMES, 1, 2])
    for profile in (found.positive, found.negative, found.potential):
        np.testing.assert_allclose(profile.interval(), 0, atol=1e-10)


def test_today_has_the_price_and_maturity_has_nothing():
    found = jq.exposure(jq.Portfolio([CALL], [-2]), MODEL, [0, 0.25, 0.5, 0.75, 1, 1.5])
    price = black_scholes(SPOT, 100, RATE, VOLATILITY, 1)
    assert_profiles(found, [np.zeros(6), 2 * price * (np.arange(6) < 4), np.zeros(6)], slack=0)
    found = jq.exposure(jq.Portfolio([CALL], [2]), MODEL, [0, 0.25, 0.5, 0.75, 1, 1.5])
    assert found.potential.value[0] == pytest.approx(2 * price, rel=0.002) and not found.potential.value[4:].any()


def test_payments_that_the_pilot_misses_still_count():
    found = jq.exposure(jq.European(225, 1), MODEL, TIMES, pilot_paths=1024, paths=2**15)
    assert_profile(found.positive, np.full(6, black_scholes(SPOT, 225, RATE, VOLATILITY, 1)), 0.5)


def cash(amount):
    return {"beside": lambda time: amount * np.exp(-RATE * (1 - time))}


@slow
@pytest.mark.parametrize("knock", ["out", "in"])
def test_a_barrier_knows_whether_it_was_hit(knock):
    upper = level(125)

    def event(date, hit):
        after = np.maximum(hit, upper < SPOTS).astype(int)
        return (date == 12) * (after == (knock == "in")) * np.maximum(SPOTS - 100, 0), after

    netting_set = jq.Portfolio([jq.Barrier(CALL, knock, MONTHS, upper=upper), jq.Cash(-3, 1)])
    assert_profiles(
        jq.exposure(netting_set, MODEL, MONTHS[:-1], paths=2**14), markov_profiles(12, 2, event, **cash(-3))
    )


@slow
def test_a_continuous_barrier_is_hit_between_the_dates():
    """A down-and-out call is a call less its mirror image, on the paths that a Brownian bridge keeps."""
    times, lower, power = np.array([0.25, 0.5, 0.75]), level(90), 2 * RATE / VOLATILITY**2 - 1
    values, masses = [], []
    for time in times:
        call = functools.partial(black_scholes, strike=100, rate=RATE, volatility=VOLATILITY, maturity=1 - time)
        kept = -np.expm1(-2 * np.log(SPOT / lower) * np.maximum(np.log(SPOTS / lower), 0) / (VOLATILITY**2 * time))
        alive, paid = call(SPOTS) - (lower / SPOTS) ** power * call(lower**2 / SPOTS), 5 * np.exp(-RATE * (1 - time))
        values.append([alive - paid, 0 * alive - paid])
        masses.append(transition(time)[len(SPOTS) // 2] * np.array([kept, 1 - kept]))
    out, in_ = (jq.Barrier(CALL, knock, lower=lower, continuous=True) for knock in ("out", "in"))
    assert_profiles(jq.exposure(jq.Portfolio([out, jq.Cash(-5, 1)]), MODEL, times), profiles(values, masses, times))
    nothing = jq.exposure(jq.Portfolio([out, in_, CALL], [1, 1, -1]), MODEL, times)
    np.testing.assert_allclose([nothing.positive.value, nothing.potential.value], 0, atol=1e-10)


@slow
def test_a_note_knows_its_call_its_knock_in_and_the_coupons_that_it_owes():
    autocall, paying, knock_in, called = level(105), level(92), level(82), 8

    def event(date, state):
        """A state is twice the coupons that are owed, plus 1 after a knock-in."""
        if state == called:
            return 0 * SPOTS, np.full(len(SPOTS), called)
        owed, hit = state // 2, np.maximum(state % 2, knock_in > SPOTS).astype(int)
        if date % 3:
            return 0 * SPOTS, 2 * owed + hit
        pays, calls = paying < SPOTS, autocall < SPOTS
        capital = np.where(calls, 1, (date == 12) * np.where(hit, np.minimum(SPOTS / SPOT, 1), 1))
        return 0.03 * (1 + owed) * pays + capital, np.where(calls, called, 2 * np.minimum(~pays * (1 + owed), 3) + hit)

    terms = {"coupon": 0.03, "coupon_barrier": paying / SPOT, "memory": True, "knock_in": knock_in / SPOT}
    note = jq.Autocallable(MONTHS[2::3], SPOT, autocall / SPOT, **terms, knock_in_times=MONTHS)
    found = jq.exposure(jq.Portfolio([note, jq.Cash(-0.95, 1)]), MODEL, MONTHS[:-1])
    assert_profiles(found, markov_profiles(12, 9, event, **cash(-0.95)), slack=0.002)


@functools.cache
def put_on_a_grid(count, rate=0.06):
    """The profiles at each quarter of a put at 105 with `count` dates of exercise."""
    step, reward = transition(1 / count, rate), np.maximum(105 - SPOTS, 0)
    holding = [np.exp(-rate / count) * step @ reward]
    for _ in range(count - 2):
        holding.insert(0, np.exp(-rate / count) * step @ np.maximum(holding[0], reward))
    mass, values, masses = 1.0 * (np.arange(len(SPOTS)) == len(SPOTS) // 2), [], []
    for date, value in enumerate(holding, 1):
        mass = mass @ step * (value >= reward)
        if date % (count // 4) == 0:
            values.append(np.append(value, 0))
            masses.append(np.append(mass, 1 - mass.sum()))
    return profiles(values, masses, [0.25, 0.5, 0.75], rate)


@slow
@pytest.mark.parametrize(("right", "count"), [(lambda put: jq.Bermudan(put, MONTHS), 12), (jq.American, 1000)])
def test_a_put_that_was_exercised_has_no_exposure(right, count):
    found = jq.exposure(right(jq.European(105, 1, "put")), jq.BlackScholes(SPOT, 0.06, VOLATILITY), [0.25, 0.5, 0.75])
    assert_profiles(found, put_on_a_grid(count), 0.03, 0.03, slack=0.005)


@slow
def test_a_swaption_that_was_exercised_is_a_swap():
    """With its opposite it is always entered, so the two make the swap."""
    payer, receiver = (jq.Swap(0.031, np.arange(3.0, 11), 2.0, pay) for pay in ("fixed", "floating"))
    both = jq.Portfolio([jq.Swaption(payer, [2.0]), jq.Swaption(receiver, [2.0])], [1, -1])
    found = jq.exposure(both, RATES, times := [1.0, 2.0, 3.0, 6.0, 9.0])
    assert_profile(found.positive, swaptions(payer, times), 0.005)
    assert_profile(found.negative, swaptions(receiver, times), 0.005)


@slow
def test_a_bermudan_swaption_keeps_its_price_until_something_is_paid():
    right = jq.Swaption(jq.Swap(0.031, [4.0, 6.0, 8.0], 2.0), [2.0, 4.0, 6.0])
    found, price = jq.exposure(right, RATES, [1.0, 2.0, 3.0, 3.9, 7.0]), exact.swaption(RATES, right)
    np.testing.assert_allclose((found.positive.value - found.negative.value)[:4], price, rtol=0.005)
    assert found.negative.value[0] == 0 and found.negative.value[4] > 10 * found.negative.stderr[4]


class Geometric(jq.Product):
    """A call on the geometric mean, which says nothing of its state."""

    times: tuple

    def cash_flows(self, path):
        return jnp.maximum(jnp.exp(jnp.log(path.spots).mean()) - 100, 0)


@slow
@pytest.mark.parametrize("product", [jq.Asian(100, MONTHS, average="geometric"), Geometric(MONTHS)])
def test_an_average_is_part_of_the_state(product):
    drift, normals = (RATE - VOLATILITY**2 / 2) / 12, stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    shares, values = np.arange(12, 0, -1) / 12, []
    for passed in (3, 6, 9):
        known, rest = (VOLATILITY * np.sqrt(np.sum(part**2) / 12) for part in np.split(shares, [passed]))
        forwards = SPOT * np.exp(drift * shares.sum() + known * normals + rest**2 / 2)
        values.append(np.exp(-RATE * (1 - passed / 12)) * (black(forwards, 100, rest) - 5))
    expected = profiles(values, np.full((3, 20_000), 1 / 20_000), times := [0.25, 0.5, 0.75])
    assert_profiles(jq.exposure(jq.Portfolio([product, jq.Cash(-5, 1)]), MODEL, times), expected)


class Forgetful(jq.Product):
    """It pays the spot of its first fixing at its second, and reports a state that hides that."""

    times: tuple

    def cash_flows(self, path):
        return path.spots[0] - 100

    def states(self, path):
        return jnp.zeros(2)


@slow
def test_a_state_that_the_fit_lacks_shows_in_the_bias():
    found = jq.exposure(Forgetful([0.5, 1.0]), MODEL, [0.7, 0.9])
    mean = np.exp(-RATE / 2) * black_scholes(SPOT, 100, RATE, VOLATILITY, 0.5)
    quantile = np.exp(-RATE * np.array([0.3, 0.1])) * (spot_quantile(0.5) - 100)
    for profile, expected in ((found.positive, mean), (found.potential, quantile)):
        miss = expected - profile.value
        assert np.all(10 * profile.stderr < miss) and np.all(miss < profile.bias) and np.all(profile.bias < 4 * miss)


@slow
@pytest.mark.parametrize("threshold", [0, 8])
def test_collateral_leaves_the_move_over_the_margin_period(threshold):
    times, period = np.array([0.02, 0.25, 0.5, 0.9]), 14 / 365
    values, masses, near = [], [], slice(200, -200)
    for time in times:
        then = max(time - period, 0)
        before, after = (SPOTS[near] - 100 * np.exp(-RATE * (1 - x)) for x in (then, time))
        start = transition(then)[len(SPOTS) // 2] if then else SPOTS == SPOT
        values.append(after[None] - (before - np.clip(before, -threshold, threshold))[:, None])
        masses.append(start[near, None] * transition(time - then)[near, near])
    found = jq.exposure(jq.Portfolio([CALL, PUT], [1, -1]), MODEL, times, collateral=jq.Collateral(threshold))
    assert_profiles(found, profiles(values, masses, times), 0.01, slack=0.002)


@slow
def test_a_collateralised_call_is_right_near_its_maturity_on_every_key():
    """The fit's own error counts in full there, and its kink is sharp."""
    before, after = (black_scholes(SPOTS, 100, RATE, VOLATILITY, life) for life in (0.05 + 14 / 365, 0.05))
    masses = transition(0.95 - 14 / 365)[len(SPOTS) // 2][:, None] * transition(14 / 365)
    expected = profiles([after[None] - before[:, None]], [masses], [0.95])
    for key in range(8):
        assert_profiles(jq.exposure(CALL, MODEL, [0.95], collateral=jq.Collateral(), key=key), expected, 0.01)


@slow
def test_trades_on_several_assets_and_a_rate_net_together():
    """Under the bond that pays at their maturity, two forwards make an option to exchange the assets."""
    hybrid = jq.Hybrid([MODEL, jq.BlackScholes(100, RATE, 0.3), RATES], [[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]])
    swap = jq.Swap(0.031, [0.5, 1.0], notional=1000)
    trades = [*(jq.OnAssets(option, asset) for asset in (0, 1) for option in (CALL, PUT)), swap, swap]
    found = jq.exposure(jq.Portfolio(trades, [1, -1, -1, 1, 1, -1]), hybrid, times := np.array([0.25, 0.5, 0.75]))
    assert_close(found.positive, black(100, 100, np.sqrt((0.04 + 0.09 - 0.06) * times)), 0.005)


SMILE = jq.ImpliedSurface([0.5, 1], [80, 100, 120], [[0.25, 0.2, 0.18], [0.24, 0.21, 0.19]])


@slow
@pytest.mark.parametrize(
    "model",
    [
        jq.Heston(100, RATE, 0.04, 1.5, 0.04, 0.6, -0.7),
        jq.Merton(100, RATE, 0.15, 0.5, -0.1, 0.15),
        jq.VarianceGamma(100, RATE, 0.2, 0.3, -0.14),
        jq.LocalVolatility(100, RATE, SMILE),
        jq.RoughBergomi(100, RATE, 0.04, 0.1, 1.5, -0.7),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_forwards_exposure_is_a_call_under_any_model(model):
    found = jq.exposure(jq.Portfolio([CALL, PUT], [1, -1]), model, times := [0.25, 0.5, 0.75])
    calls = [jq.price(jq.European(100 * np.exp(-RATE * (1 - time)), time), model).value for time in times]
    assert_profile(found.positive, np.array(calls), 0.01)


PAYING = jq.BlackScholes(100, RATE, 0.2, cash_dividends=jq.Dividends([0.3], [3.0]))
PAIR = jq.BlackScholes([100, 90], RATE, [0.2, 0.3], correlation=0.4)
LATE = jq.Payoff(lambda s: jnp.stack([s[0] - 100, s[1] - 100]), [0.5, 0.75], payments=[0.9, 1.0])


@slow
@pytest.mark.parametrize(
    ("product", "model"),
    [
        (jq.Lookback(None, [1.0], continuous=True), MODEL),
        (jq.Barrier(CALL, "in", upper=130, lower=70, rebate=2, continuous=True), PAYING),
        (jq.Rainbow(100, 1, on="min"), jq.Quanto(PAIR, 0.01, 0.1, -0.3)),
        (jq.OnAssets(jq.Digital(90, 1), 1), PAIR),
        (jq.American(CALL, start=0.25), PAYING),
        (jq.Cancellable(LATE, [0.6], 0.0), MODEL),
        (jq.Cancellable(jq.Swap(0.03, [1, 2, 3]), [1, 2], 0.0, "holder"), RATES),
        (jq.Bermudan(PUT, [0.5, 1]), jq.Bates(100, RATE, 0.04, 1.5, 0.04, 0.5, -0.7, 0.5, -0.1, 0.15)),
    ],
    ids=lambda item: type(item).__name__,
)
def test_a_trade_keeps_its_price_until_it_pays(product, model):
    found, price = jq.exposure(product, model, [0.1, 0.2, 0.55]), jq.price(product, model, key=1)
    error = abs(found.positive.value - found.negative.value - price.value)[:2]
    bar = 4 * (found.positive.stderr + found.negative.stderr + price.stderr)[:2] + found.positive.bias[:2] + price.bias
    assert np.all(error < bar) and np.all(bar < 0.04 * found.positive.value[:2] + 0.04 * found.negative.value[:2])
    assert np.all(found.potential.value[:2] > found.positive.value[:2])


class Lognormal(jq.Model):
    spot: float
    rate: float

    def step(self, state, step):
        move = VOLATILITY * jnp.sqrt(step.length) * step.normals[0] - VOLATILITY**2 * step.length / 2
        return jq.State(state.spot * jnp.exp(step.carry + move))


class AtTheMedian(jq.Product):
    """A call that takes its strike from a pilot."""

    times: tuple
    strike: float = 0.0

    def fit(self, paths):
        return {"strike": jnp.round(jnp.median(paths.spots[:, -1]), -1)}

    def cash_flows(self, path):
        return jnp.maximum(path.spots[-1] - self.strike, 0)


@slow
def test_a_users_model_and_a_fitted_product():
    found = jq.exposure(AtTheMedian([1.0]), Lognormal(SPOT, RATE), TIMES)
    assert_close(found.positive, black_scholes(SPOT, 100, RATE, VOLATILITY, 1), 0.005)
    assert_close(found.potential, black_scholes(spot_quantile(TIMES), 100, RATE, VOLATILITY, 1 - TIMES), 0.02)


@slow
def test_an_american_with_a_policy_is_refused():
    """Its dates would not suit the times, and the exposure would be off by a few percent."""
    held = jq.American(PUT, policy=jq.exercise_policy(jq.American(PUT), MODEL, paths=1024))
    with pytest.raises(ValueError, match="policy must be None for an American in an exposure"):
        jq.exposure(held, MODEL, [0.5])


@slow
def test_a_tolerance_doubles_the_paths():
    found = jq.exposure(CALL, MODEL, TIMES, tolerance=0.002)
    assert found.positive.paths > 4096 and np.all(np.diff(found.positive.interval(), axis=0) < 0.004)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"quantile": 97.5}, ValueError, "quantile must be between 0 and 1.*97.5"),
        ({"quantile": 0.9999}, ValueError, "paths must be at least 65536 to resolve quantile=0.9999.*4096"),
        ({"paths": 64}, ValueError, "paths must be at least 256"),
        ({"pilot_paths": 256}, ValueError, "pilot_paths must be at least 1024"),
        ({"collateral": 5}, TypeError, "collateral must be a jaxqmc.Collateral"),
        ({"times": []}, ValueError, "times must hold at least one"),
        ({"times": [0.5, 0.25]}, ValueError, "times must"),
        ({"product": MODEL, "model": CALL}, TypeError, "product comes before model"),
    ],
)
def test_refusals(keywords, error, message):
    with pytest.raises(error, match=message):
        jq.exposure(**({"product": CALL, "model": MODEL, "times": [0.5]} | keywords))


@pytest.mark.parametrize(("name", "value"), [("threshold", -1), ("margin_period", 14), ("margin_period", -0.1)])
def test_bad_collateral_is_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be .*{value}"):
        jq.Collateral(**{name: value})
