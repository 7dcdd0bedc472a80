"""Quotes from a formula that is free of arbitrage, and Black's formula on them."""

import numpy as np
from oracles import black
from scipy import stats

import jaxqmc as jq

SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01
MATURITIES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5])
STRIKES = SPOT * np.exp(0.1 * np.arange(-9, 6)[None] * np.sqrt(MATURITIES)[:, None])


def forward(maturity, cash=None):
    times, amounts = (cash.times, cash.amounts) if cash else ((), ())
    growth = RATE - DIVIDEND
    paid = sum(
        amount * np.exp(-growth * time) * (time <= maturity) for time, amount in zip(times, amounts, strict=True)
    )
    return (SPOT - paid) * np.exp(growth * maturity)


def ssvi(maturity, strike):
    """An equity skew in the form of Gatheral and Jacquier (2014)."""
    theta, rho = 0.04 * maturity, -0.7
    x = np.log(strike / forward(maturity)) / np.sqrt(theta * (1 + theta))
    return np.sqrt(theta / 2 * (1 + rho * x + np.sqrt((x + rho) ** 2 + 1 - rho**2)) / maturity)


QUOTES = ssvi(MATURITIES[:, None], STRIKES)


def model_of(volatilities=QUOTES, spreads=None, spot=SPOT, rate=RATE, **keywords):
    surface = jq.ImpliedSurface(MATURITIES, STRIKES, volatilities, spreads)
    return jq.LocalVolatility(spot, rate, surface, DIVIDEND, **keywords)


def changed(place, amount):
    volatilities = QUOTES.copy()
    volatilities[place] += amount
    return volatilities


def quoted_option(row, column, volatilities=QUOTES, cash=None):
    """The out-of-the-money option of a quote, with its price and vega by Black's formula."""
    maturity, strike = MATURITIES[row], STRIKES[row, column]
    level, deviation = forward(maturity, cash), volatilities[row, column] * np.sqrt(maturity)
    kind, discount = "call" if strike > level else "put", np.exp(-RATE * maturity)
    vega = discount * level * stats.norm.pdf(np.log(level / strike) / deviation + deviation / 2) * np.sqrt(maturity)
    return jq.European(strike, maturity, kind), discount * black(level, strike, deviation, kind), vega


def assert_free_of_arbitrage(model):
    """Calls on the forward are convex in the strike, and gain with the maturity."""
    times = np.unique(np.append(MATURITIES, np.linspace(0.05, 5, 50)))[:, None]
    strikes = np.exp(np.linspace(-1.5, 0.7, 600))[None]
    deviations = np.asarray(model.implied_volatility(times, strikes * forward(times))) * np.sqrt(times)
    slopes = np.diff(black(1, strikes, deviations)) / np.diff(strikes)
    assert np.diff(slopes).min() > -1e-11 and np.diff(deviations, axis=0).min() > 0
