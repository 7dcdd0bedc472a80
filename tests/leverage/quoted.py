"""Quotes from two months on, and Heston's own."""

import functools

import numpy as np
from models import fourier_prices
from oracles import black
from scipy import optimize, stats
from smile.skews import DIVIDEND, RATE, SPOT, forward, ssvi

import jaxqmc as jq

MATURITIES = np.array([1 / 6, 0.5, 1, 2, 3, 5])
STRIKES = np.array([40, 50, 60, 70, 80, 90, 100, 110, 120, 130, 150, 180.0])
# 2 kappa theta / xi**2 is 0.33 and 0.08.
USUAL, FAR_FROM_FELLER = (0.04, 1.5, 0.04, 0.6, -0.7), (0.04, 1.0, 0.04, 1.0, -0.7)
HESTON = jq.Heston(SPOT, RATE, *USUAL, DIVIDEND)


def surface(maturities=MATURITIES):
    return jq.ImpliedSurface(maturities, STRIKES, ssvi(np.asarray(maturities)[:, None], STRIKES))


def stochastic_local(parameters=USUAL, quotes=None, **keywords):
    return jq.StochasticLocalVolatility(SPOT, RATE, quotes or surface(), *parameters, DIVIDEND, **keywords)


def option(maturity, strike, cash=None):
    """The one out of the money, with Black's price and vega at its quote."""
    level, deviation = forward(maturity, cash), ssvi(maturity, strike) * np.sqrt(maturity)
    kind, discount = "call" if strike > level else "put", np.exp(-RATE * maturity)
    vega = discount * level * stats.norm.pdf(np.log(level / strike) / deviation + deviation / 2) * np.sqrt(maturity)
    return jq.European(strike, maturity, kind), discount * black(level, strike, deviation, kind), vega


def along_the_path(product):
    """The same option in a form that reads two dates, so that it is priced on the paths of the leverage."""
    return jq.Asian(product.strike, [product.maturity / 2, product.maturity], product.kind, fixing_weights=[0, 1])


@functools.cache
def hestons_surface():
    maturities = np.array([1 / 12, 1 / 6, 0.25, 0.375, 0.5, 0.625, 0.75, 1])
    strikes = forward(maturities)[:, None] * np.exp(np.outer(0.2 * np.sqrt(maturities), np.linspace(-4.5, 2.5, 15)))

    def implied(maturity, strike):
        value = fourier_prices.call(HESTON, strike, maturity) * np.exp(RATE * maturity)
        return optimize.brentq(lambda x: black(forward(maturity), strike, x * np.sqrt(maturity)) - value, 0.02, 2)

    return jq.ImpliedSurface(maturities, strikes, np.vectorize(implied)(maturities[:, None], strikes))


def assert_inside(estimate, expected, widest):
    """Within the bias and four standard errors, which are at most `widest` together."""
    allowance = 4 * np.asarray(estimate.stderr) + np.asarray(estimate.bias)
    assert np.all(abs(estimate.value - expected) <= allowance), f"{estimate} against {expected}"
    assert np.all(allowance <= widest), f"{estimate} is wider than {widest}"


def assert_same(first, second, widest):
    """The same for two independent estimates."""
    both = first._replace(stderr=np.hypot(first.stderr, second.stderr), bias=first.bias + second.bias)
    assert_inside(both, np.asarray(second.value), widest)
