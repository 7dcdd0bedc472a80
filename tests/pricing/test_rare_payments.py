"""A rare payment of a user's payoff is in its price, even beside a common one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import black, one_quick
from scipy.stats import norm

import jaxqmc as jq

DISCOUNT, FORWARD = np.exp(-0.03), 100 * np.exp(0.03)
CALL = DISCOUNT * black(FORWARD, 100, 0.2)


def below(ratio, time=1.0, spot=100.0):
    return norm.cdf((np.log(ratio * 100 / spot) - 0.01 * time) / (0.2 * time**0.5))


def any_below(ratio, count):
    return 1 - (1 - below(ratio, 1 / count)) ** count


def ratios(spots):
    return spots / jnp.append(100.0, spots[:-1])


def two_digitals(spots):
    return jnp.where(spots[-1, 0] > 150.7, 1.0, 0) + jnp.where(spots[-1, 1] < 41.1, 100.0, 0)


# The function, its dates in a year, its assets, its price and the largest relative standard error.
CASES = {
    "a crash beside a call": (
        lambda s: jnp.maximum(s[-1] - 100, 0) + jnp.where(jnp.any(ratios(s) < 0.772), 1e4, 0),
        *(12, (), CALL + 1e4 * DISCOUNT * any_below(0.772, 12), 0.003),
    ),
    "two digitals": (two_digitals, 1, (2,), DISCOUNT * (1 - below(1.507) + 100 * below(0.411)), 0.01),
    "any week": (lambda s: jnp.any(ratios(s) < 0.871), 52, (), DISCOUNT * any_below(0.871, 52), 0.025),
    "the worst day": (lambda s: ratios(s).min() < 0.935, 252, (), DISCOUNT * any_below(0.935, 252), 0.025),
    "a far put beside a call": (
        lambda s: jnp.maximum(s[-1, 0] - 100, 0) + 1e4 * jnp.maximum(41.1 - s[-1, 1], 0),
        *(1, (2,), CALL + 1e4 * DISCOUNT * black(FORWARD, 41.1, 0.2, "put"), 0.0005),
    ),
}


def problem(name):
    function, dates, shape, *rest = CASES[name]
    return jq.Payoff(function, jq.schedule(1, dates)), jq.BlackScholes(np.full(shape, 100.0), 0.03, 0.2), *rest


@pytest.mark.optimised
@pytest.mark.parametrize("name", one_quick(list(CASES)))
def test_the_interval_covers_and_is_narrow(name):
    payoff, model, exact, most = problem(name)
    estimates = [jq.price(payoff, model, key=key) for key in range(10)]
    # Four misses in ten have a chance of 0.1%.
    assert sum(bool(low < exact < high) for low, high in map(jq.Estimate.interval, estimates)) >= 7
    assert all(estimate.stderr < most * exact and "rare conditions" in estimate.method for estimate in estimates)


@pytest.mark.parametrize("strike", one_quick([150, 140, 155]))
def test_a_rare_payment_that_is_worth_little_goes_into_the_bias_and_adds_no_noise(strike):
    payoff = jq.Payoff(lambda s: jnp.maximum(s[-1] - 100, 0) + jnp.maximum(s[0] - strike, 0), jq.schedule(1, 4))
    rare = DISCOUNT * black(100 * np.exp(0.03 / 4), strike, 0.1)
    for key in range(3):
        low, high = jq.price(payoff, jq.BlackScholes(100, 0.03, 0.2), key=key).interval()
        assert low < CALL + rare < high < low + 10 * rare


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["two digitals", "the worst day"])
def test_under_jit_the_bias_holds_what_may_be_missed(name):
    payoff, model, exact, _ = problem(name)
    estimate = jax.jit(lambda model: jq.price(payoff, model))(model)
    low, high = estimate.interval()
    assert low < exact < high and estimate.bias < 1e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_the_delta_of_the_rare_payment():
    delta = jq.greeks(*problem("two digitals")[:2]).delta
    exact = 100 * DISCOUNT * (below(0.411, spot=100.01) - below(0.411, spot=99.99)) / 0.02
    assert abs(delta.value[1] - exact) < 4 * delta.stderr[1] < 0.25 * abs(exact)


@pytest.mark.slow
def test_the_far_early_dates_of_a_barrier_leave_the_method_alone():
    barrier = jq.Payoff(lambda s: jnp.where(jnp.any(s < 85), 0, jnp.maximum(s[-1] - 100, 0)), jq.schedule(1, 52))
    assert jq.price(barrier, jq.BlackScholes(100, 0.03, 0.2), paths=64).method.endswith("strata")
