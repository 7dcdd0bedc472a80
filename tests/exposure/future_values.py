"""Exposures under Black-Scholes from closed forms and from a grid, in NumPy."""

import numpy as np
from scipy import stats

import jaxqmc as jq

SPOT, RATE, VOLATILITY = 100.0, 0.03, 0.2
MODEL = jq.BlackScholes(SPOT, RATE, VOLATILITY)
CALL, PUT = jq.European(100, 1), jq.European(100, 1, "put")
FORWARD = jq.Payoff(lambda spots: spots[0] - 100, [1.0])

# Today's spot is a node, and each `level` lies halfway between two.
_GAP, _HALF = 0.002, 600
SPOTS = SPOT * np.exp(_GAP * np.arange(-_HALF, _HALF + 1))


def level(about):
    return SPOT * np.exp(_GAP * (np.floor(np.log(about / SPOT) / _GAP) + 0.5))


def spot_quantile(times, chance=0.975):
    return SPOT * np.exp((RATE - VOLATILITY**2 / 2) * times + VOLATILITY * np.sqrt(times) * stats.norm.ppf(chance))


def transition(length, rate=RATE):
    """The chances of the moves between the nodes."""
    moves = np.log(SPOTS[None] / SPOTS[:, None]) - (rate - VOLATILITY**2 / 2) * length
    weights = np.exp(-(moves**2) / (2 * VOLATILITY**2 * length))
    return weights / weights.sum(axis=1, keepdims=True)


def profiles(values, masses, times, rate=RATE, quantile=0.975):
    """The three, from each time's values and their chances."""
    found = []
    for value, mass, time in zip(values, masses, times, strict=True):
        value, mass = np.ravel(value), np.ravel(mass)
        order = np.argsort(value)
        order = order[mass[order] > 1e-12]
        potential = np.interp(quantile, np.cumsum(mass[order]) - mass[order] / 2, value[order])
        means = [np.exp(-rate * time) * mass @ np.maximum(side * value, 0) for side in (1, -1)]
        found.append([*means, max(potential, 0)])
    return np.transpose(found)


def markov_profiles(count, states, event, rate=RATE, beside=lambda time: 0):
    """Those on `count` even dates up to a year, but the last, of a product with a few `states`, which starts in 0.

    ``event(date, state)`` gives for each node the payment and the next state. A value `beside` it joins the set.
    """
    step, nodes, times = transition(1 / count, rate), np.arange(len(SPOTS)), np.arange(1, count) / count
    values = [np.zeros((states, len(SPOTS)))]
    for date in range(count, 1, -1):
        before = [paid + values[0][after, nodes] for paid, after in (event(date, state) for state in range(states))]
        values.insert(0, np.exp(-rate / count) * np.array(before) @ step.T)
    masses = [np.outer(np.arange(states) == 0, nodes == _HALF).astype(float)]
    for date in range(1, count):
        moved = masses[-1] @ step
        masses.append(np.zeros_like(moved))
        for state in range(states):
            np.add.at(masses[-1], (event(date, state)[1], nodes), moved[state])
    return profiles([value + beside(time) for value, time in zip(values, times, strict=False)], masses[1:], times, rate)


def assert_profile(estimate, expected, share, slack=0.001):
    """Within this share of the largest value, and inside an error bar that is no wider. `expected` has `slack`."""
    error, scale = abs(np.asarray(estimate.value) - expected), np.max(expected)
    bar = 4 * np.asarray(estimate.stderr) + np.asarray(estimate.bias)
    assert np.all(error <= share * scale + 1e-9), (estimate, expected)
    assert np.all(error <= bar + slack * scale + 1e-9), (estimate, expected)
    assert np.all(np.diff(estimate.interval(), axis=0) / 2 <= 2 * share * scale + 1e-9), estimate


def assert_profiles(found, expected, share=0.005, quantile_share=0.02, slack=0.001):
    assert_profile(found.positive, expected[0], share, slack)
    assert_profile(found.negative, expected[1], share, slack)
    assert_profile(found.potential, expected[2], quantile_share, slack)
