"""How accurate the default method is for a payoff of the user's own, and for rare events."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, black_scholes, derivative, discrete_knock_out, one_quick
from scipy import integrate, stats

import jaxqmc as jq

MODEL = jq.BlackScholes(100, 0.04, 0.2)
TIMES = jq.schedule(1, 12)
ONE_IN_1E8 = 100 * math.exp(0.02 + 0.2 * stats.norm.isf(1e-8))


def asian(spots):
    return jnp.maximum(spots.mean() - 100, 0)


@pytest.mark.slow
def test_an_asian_is_nearly_as_accurate_as_the_built_in_one():
    estimate = jq.price(jq.Payoff(asian, TIMES), MODEL)
    assert_agrees(estimate, references.asian_call(100, 0.04, 0.2, 12), resolution=0, floor=4 * 5e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_papers_asian_is_accurate_and_its_interval_covers():
    estimates = [jq.price(jq.Payoff(asian, jq.schedule(1, 250)), MODEL, key=key) for key in range(40)]
    errors = np.array([float(estimate) for estimate in estimates]) - references.asian_call(100, 0.04, 0.2)
    assert np.sqrt(np.mean(errors**2)) < 5e-6
    misses = np.sum(abs(errors) > [estimate.interval()[1] - estimate.value for estimate in estimates])
    assert misses <= stats.binom.isf(1e-3, 40, 0.05)


STRIKES = st.sampled_from([1.0, 10.0, 60.0, 100.0, 150.0, 1000.0])


@settings(max_examples=20)
@example(1.0, 1.0, 1000.0, 0.0)
@example(1.0, 0.0, 1000.0, -1.0)
@given(STRIKES, st.sampled_from([-1.0, 0.0, 1.0]), STRIKES, st.sampled_from([-1.0, 0.0, 2.0]))
def test_kinks_may_lie_out_of_reach(call_strike, calls, put_strike, puts):
    """A floor or a cap that no path meets leaves a payoff that is linear, and a control with no bend."""

    def payoff(spots):
        return 5 + calls * jnp.maximum(spots[-1] - call_strike, 0) + puts * jnp.maximum(put_strike - spots[-1], 0)

    expected = 5 * math.exp(-0.04) + calls * black_scholes(100, call_strike, 0.04, 0.2, 1)
    expected += puts * black_scholes(100, put_strike, 0.04, 0.2, 1, kind="put")
    # A mean is good to 1e-11 of its terms, which are of the spot's size and may cancel.
    estimate = jq.price(jq.Payoff(payoff, [0.5, 1]), MODEL, paths=1024)
    assert_agrees(estimate, expected, 1e-11 * 100, resolution=0, floor=0.01)


def far_knock_in(spot=100):
    """By the backward recursion for the knock-out, which is accurate to 1e-12."""
    out = discrete_knock_out(lambda s: np.maximum(s - 100, 0), spot, 0.04, 0.2, TIMES, 20, 250, kink=100)
    return black_scholes(spot, 100, 0.04, 0.2, 1) - out


def either_far_call(count=2):
    """A call on the best of some independent assets."""
    return (
        math.exp(-0.04)
        * integrate.quad(lambda s: count * stats.norm.sf((math.log(s / 100) - 0.02) / 0.2), 300, 900, epsabs=0)[0]
    )


RARE = {
    "call": (
        jq.Payoff(lambda s: jnp.maximum(s[-1] - 300, 0), TIMES),
        MODEL,
        lambda: black_scholes(100, 300, 0.04, 0.2, 1),
    ),
    "digital": (jq.Payoff(lambda s: s[-1] > ONE_IN_1E8, TIMES), MODEL, lambda: 1e-8 * math.exp(-0.04)),
    "knock-in": (
        jq.Payoff(lambda s: jnp.where(jnp.any(s > 250), jnp.maximum(s[-1] - 100, 0), 0), TIMES),
        MODEL,
        far_knock_in,
    ),
    "built-in call": (jq.European(300, 1), MODEL, lambda: black_scholes(100, 300, 0.04, 0.2, 1)),
    "built-in digital": (jq.Digital(ONE_IN_1E8, 1), MODEL, lambda: 1e-8 * math.exp(-0.04)),
    "built-in knock-in": (jq.Barrier(jq.European(100, 1), "in", TIMES, upper=250), MODEL, far_knock_in),
    "two ways": (
        jq.Payoff(lambda s: jnp.maximum(s.max() - 300, 0), [1]),
        jq.BlackScholes([100, 100], 0.04, 0.2),
        either_far_call,
    ),
    "five assets": (
        jq.Payoff(lambda s: jnp.maximum(s.max() - 300, 0), [1]),
        jq.BlackScholes([100] * 5, 0.04, 0.2),
        lambda: either_far_call(5),
    ),
    "built-in two ways": (jq.Rainbow(300, 1), jq.BlackScholes([100, 100], 0.04, 0.2), either_far_call),
    "both tails": (
        jq.Payoff(lambda s: jnp.where(abs(jnp.log(s[-1] / 100) - 0.02) > 1.1, 1.0, 0.0), TIMES),
        MODEL,
        lambda: 2 * math.exp(-0.04) * stats.norm.sf(5.5),
    ),
}


@pytest.mark.parametrize("name", one_quick(list(RARE)))
def test_a_rare_event_comes_to_one_percent(name):
    product, model, expected = RARE[name]
    # The weights have long tails, so the error of the default size is judged from four times its replicates.
    assert_agrees(jq.price(product, model, replicates=64), expected(), resolution=0.04 / 2)


@pytest.mark.slow
def test_a_rare_event_under_jit_has_the_right_price_and_delta():
    def value(spot):
        return jq.price(RARE["knock-in"][0], jq.BlackScholes(spot, 0.04, 0.2)).value

    results = jax.jit(jax.value_and_grad(value))(100.0)
    np.testing.assert_allclose(results, [far_knock_in(), derivative(far_knock_in, 100, 0.1)], rtol=0.04)


@pytest.mark.slow
@pytest.mark.optimised
def test_no_key_sees_one_of_four_rare_ways_alone():
    payoff = jq.Payoff(lambda s: jnp.any(s[1:] > 3 * s[:-1]), [0, 1, 2, 3, 4])
    expected = -math.exp(-0.16) * math.expm1(4 * stats.norm.logcdf((math.log(3) - 0.02) / 0.2))
    for key in range(6):
        assert_agrees(jq.price(payoff, MODEL, key=key), expected, resolution=0.08)


def test_when_no_path_pays_the_result_says_so():
    with pytest.warns(UserWarning, match="All 16 x 64 paths are worth 0"):
        estimate = jq.price(jq.European(300, 1), MODEL, method="forward", paths=64)
    assert estimate.value == 0 and "no path paid" in estimate.method
    assert estimate.interval()[1] > black_scholes(100, 300, 0.04, 0.2, 1)


@pytest.mark.filterwarnings("error")
def test_a_value_that_is_zero_by_the_contract_has_no_error():
    knocked = jq.Barrier(jq.European(100, 1), "out", [0, 1], upper=99)
    for product, model in (knocked, MODEL), (jq.European(300, 1), jq.BlackScholes(100, 0.04, 0)):
        estimate = jq.price(product, model, method="forward", paths=64)
        assert estimate.value == 0 and estimate.stderr == 0


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("low", "high", "resolution"), [(170, 1e4, 1e-3), (203.27, 204.72, 0.3), (179.73, 179.84, 0.9)], ids=str
)
def test_no_key_hides_a_far_jump_or_a_thin_corridor(low, high, resolution):
    payoff = jq.Payoff(lambda spots: (spots[-1] > low) & (spots[-1] < high), jq.schedule(1, 12))
    expected = np.exp(-0.04) * -np.diff(stats.norm.cdf(np.log(100 / np.array([low, high])) / 0.2 + 0.1))[0]
    for key in range(12):
        assert_agrees(jq.price(payoff, jq.BlackScholes(100, 0.04, 0.2), key=key), expected, resolution=resolution)
