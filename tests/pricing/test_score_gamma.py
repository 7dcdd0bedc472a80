"""Gamma of a payoff that jumps, from the density of its first fixing."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from oracles import SECOND_ORDER, assert_agrees, derivative
from scipy import stats

import jaxqmc as jq
from jaxqmc._integration.sampling import Sampling
from jaxqmc._pricing.problem import Problem
from jaxqmc._pricing.sensitivities.score_gamma import with_score_gamma

MODEL = jq.BlackScholes(100, 0.04, 0.2)


def digital(spot, strike, volatility=0.2):
    return math.exp(-0.04) * stats.norm.cdf((math.log(spot / strike) + 0.04) / volatility - volatility / 2)


def improved(payoff, model, value=0.0, stderr=1.0):
    """What becomes of a gamma with this value and standard error in every entry."""
    sampling, ones = Sampling.of(paths=1024), np.ones(2 * np.shape(model.spot))
    gamma = jq.Estimate(value * ones, stderr * ones, value * np.multiply.outer(ones, np.ones(16)), 1024, "")
    problem = Problem.of(payoff, model, "bridge", sampling.key)
    return with_score_gamma(gamma, problem, problem.integrand(), sampling)


@pytest.mark.parametrize("strike", [120.0, 260.0])
def test_a_digital_near_or_far(strike):
    gamma = improved(jq.Payoff(lambda s: s[-1] > strike, [1.0]), MODEL)
    assert_agrees(gamma, derivative(lambda spot: digital(spot, strike), 100, 0.1, 2))
    np.testing.assert_allclose(gamma.replicate_values.mean(), gamma.value)


def test_each_of_two_correlated_assets_under_a_curve_that_moves_before_the_first_fixing():
    volatility = jq.Curve([0.2, 1.0], [[0.1, 0.3], [0.3, 0.2]])
    model = jq.BlackScholes([100, 90], 0.04, volatility, correlation=0.6)
    gamma = improved(
        jq.Payoff(lambda s: jnp.where(s[1, 0] > 130, 1, 0) + jnp.where(s[1, 1] > 70, 2, 0), [0.5, 1]), model
    )
    first, second = np.sqrt([0.2 * 0.01 + 0.8 * 0.09, 0.2 * 0.09 + 0.8 * 0.04])
    expected = [
        derivative(lambda spot: digital(spot, 130, first), 100, 0.1, 2),
        derivative(lambda spot: 2 * digital(spot, 70, second), 90, 0.1, 2),
    ]
    own = gamma._replace(value=jnp.diagonal(gamma.value), stderr=jnp.diagonal(gamma.stderr))
    assert_agrees(own, np.array(expected), resolution=0.2)
    assert gamma.value[0, 1] == gamma.value[1, 0] == 0 and gamma.stderr[0, 1] == 1


def test_an_estimate_that_it_contradicts_gets_an_error_bar_that_reaches_it():
    gamma = improved(jq.Payoff(lambda s: s[-1] > 120.0, [1.0]), MODEL, 1e-3, 1e-9)
    error = abs(1e-3 - derivative(lambda spot: digital(spot, 120), 100, 0.1, 2))
    assert gamma.value == 1e-3 and gamma.stderr == pytest.approx(error / 2, rel=0.01)


def parisian_value(spot):
    """Backwards on cells of the log-spot, for each number of fixings in a row below 90. The level lies on an edge."""
    edges = math.log(90) + 0.002 * np.arange(-700, 801)
    logs, deviation = (edges[1:] + edges[:-1]) / 2, 0.2 / math.sqrt(52)

    def weights(start):
        return 0.002 * stats.norm.pdf(logs[None], np.reshape(start, (-1, 1)) + 0.02 / 52, deviation)

    step, values = weights(logs), np.outer(np.maximum(np.exp(logs) - 100, 0), np.ones(4))
    for week in range(52, 0, -1):
        fixed = np.where((logs < math.log(90))[:, None], np.pad(values[:, 1:], ((0, 0), (0, 1))), values[:, :1])
        values = (step if week > 1 else weights(math.log(spot))) @ fixed
    return math.exp(-0.04) * values[0, 0]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_parisian_call_by_default():
    def parisian(spots):
        runs = lax.scan(lambda run, spot: 2 * (jnp.where(spot < 90, run + 1, 0),), 0, spots)[1]
        return jnp.where(jnp.all(runs < 4), jnp.maximum(spots[-1] - 100, 0), 0)

    gamma = jq.greeks(jq.Payoff(parisian, jq.schedule(1, 52)), MODEL).gamma
    assert_agrees(gamma, derivative(parisian_value, 100, 0.2, 2), resolution=SECOND_ORDER)


class ForwardStart(jq.Product):
    times = (1.0,)

    def cash_flows(self, path):
        return jnp.where(path.spots[-1] > path.today, path.today**2, 0)


@pytest.mark.parametrize(
    ("payoff", "model"),
    [
        (jq.Payoff(lambda s: jnp.where(s[1] > s[0], s[0] ** 2, 0), [0, 1]), MODEL),
        (ForwardStart(), MODEL),
        (jq.Payoff(lambda s: s[0, 0] > 110, [1]), jq.BlackScholes([100, 100], 0.04, [0.2, 0.3], correlation=1)),
        (jq.Payoff(lambda s: jnp.where(s[0] > 90, s[0] ** 2, 0), [1]), jq.BlackScholes(100, 0.04, 0.0)),
    ],
    ids=["a fixing today", "today's spot", "tied spots", "no volatility"],
)
def test_it_changes_nothing_where_the_density_does_not_tell(payoff, model):
    gamma = improved(payoff, model, 1.0, 100.0)
    assert np.all(gamma.value == 1) and np.all(gamma.stderr == 100)
