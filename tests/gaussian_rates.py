"""Prices under Hull and White's model, from its numbers alone. Nothing here shares a formula with the library.

Options on rates use Hagan's (2002) form: a state z is a Brownian motion with the variance `zeta`, and a bond over the
numeraire is ``P(0, T) exp(-H(T) z - H(T)**2 zeta / 2)``. Paths use the textbook's drift, in small steps.
"""

import itertools

import numpy as np
from oracles import black
from scipy import stats

import jaxqmc as jq

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_GRID = np.linspace(-8, 8, 2001)


def at(term, times):
    if not isinstance(term, jq.Curve):
        return term + 0 * times
    return np.asarray(term.values)[np.minimum(np.searchsorted(term.times, times), len(term.times) - 1)]


def integral(function, start, end, *terms):
    """Of a function of the time and of the terms' values then."""
    knots = [time for term in terms if isinstance(term, jq.Curve) for time in term.times if start < time < end]
    total = 0.0
    for low, high in itertools.pairwise(sorted([start, *knots, end])):
        times = (low + high + (high - low) * _NODES) / 2
        total += (high - low) / 2 * _WEIGHTS @ function(times, *(at(term, times) for term in terms))
    return total


def discount(rate, maturity, now=0.0):
    return np.exp(-integral(lambda _, rate: rate, now, maturity, rate))


def duration(model, years):
    a = model.mean_reversion
    return -np.expm1(-a * years) / a if a else years


def zeta(model, time, now=0.0):
    return integral(lambda t, v: (v * np.exp(model.mean_reversion * t)) ** 2, now, time, model.volatility)


def periods(product):
    dates = np.array([product.start, *product.times])
    return zip(dates[:-1], dates[1:], np.diff(dates) if product.accruals is None else product.accruals, strict=True)


def cap(model, product, now=0.0):
    """A caplet is a put on a bond."""
    total = 0.0
    for start, end, accrual in periods(product):
        deviation = (duration(model, end) - duration(model, start)) * np.sqrt(zeta(model, start, now))
        owed, kind = (1 + product.strike * accrual) * discount(model.rate, end, now), product.kind
        total += black(discount(model.rate, start, now), owed, max(deviation, 1e-12), kind)
    return product.notional * total


def swap_values(model, swap, time, z, now=0.0):
    """Those of the periods that begin then or later, over the numeraire."""

    def bond(maturity):
        h = duration(model, maturity)
        return discount(model.rate, maturity, now) * np.exp(-h * z - h**2 * zeta(model, time, now) / 2)

    left = [bond(a) - (1 + swap.fixed_rate * accrual) * bond(b) for a, b, accrual in periods(swap) if a > time - 1e-9]
    return swap.notional * (1 if swap.pay == "fixed" else -1) * sum(left, 0 * z)


def swaption(model, product, now=0.0):
    """By induction on a grid of z. Its error is below 2e-7 of the notional."""
    later, values, variance = None, 0.0, None
    for time in (*product.times[::-1], now):
        own = zeta(model, time, now)
        z = np.sqrt(own) * _GRID if time > now else np.zeros(1)
        if later is not None:
            values = stats.norm.pdf(later[None], z[:, None], np.sqrt(variance - own)) @ values * (later[1] - later[0])
        if time > now:
            values = np.maximum(values, swap_values(model, product.swap, time, z, now))
        later, variance = z, own
    return values[0]


def option(asset, rates, correlation, strike, maturity, kind="call", now=0.0):
    """On a lognormal asset: its forward has its own volatility and that of the bond."""

    def variance(time, own, of_rate):
        bond = of_rate * duration(rates, maturity - time)
        return own**2 + 2 * correlation * own * bond + bond**2

    forward = asset.spot * discount(asset.dividend, maturity, now) / discount(asset.rate, maturity, now)
    deviation = np.sqrt(integral(variance, now, maturity, asset.volatility, rates.volatility))
    return discount(rates.rate, maturity, now) * black(forward, strike, deviation, kind)


def paths(asset, rates, correlation, life, steps, count=100_000):
    """The spots, the discount factors and the short rates, each ``(steps, paths)``, for flat curves."""
    generator, length, a, sigma = np.random.default_rng(0), life / steps, rates.mean_reversion, rates.volatility
    short, logs, interest, rows = np.full(count, rates.rate), np.zeros(count), np.zeros(count), []
    for time in (np.arange(steps) + 0.5) * length:
        half = generator.standard_normal((2, count // 2))
        own, other = np.sqrt(length) * np.concatenate([half, -half], axis=1)
        drift = a * rates.rate - sigma**2 * np.expm1(-2 * a * time) / (2 * a)
        following = (short * (1 - a * length / 2) + drift * length + sigma * other) / (1 + a * length / 2)
        earned, short = (short + following) / 2 * length, following
        shock = correlation * other + np.sqrt(1 - correlation**2) * own
        logs = logs + earned - (asset.dividend + asset.volatility**2 / 2) * length + asset.volatility * shock
        interest = interest + earned
        rows.append((asset.spot * np.exp(logs), np.exp(-interest), short))
    return map(np.array, zip(*rows, strict=True))
