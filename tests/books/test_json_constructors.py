"""Dividends, jumps, surfaces, knock-in dates and exercise rights in a JSON book."""

import math
import re

import pytest

import jaxqmc as jq

PUT = {"type": "European", "strike": 100, "maturity": 1, "kind": "put"}
FLAT = {"type": "BlackScholes", "spot": 100, "rate": 0.04, "volatility": 0.2}
CASH = {"type": "Dividends", "times": ["2026-09-11", 0.75], "amounts": [1, "$2"]}
LOCAL = {"type": "LocalSurface", "times": [0], "spots": [80, 120], "volatilities": [["25%", 0.2]]}
QUOTES = {"maturities": [0.5, 1], "strikes": [90, 100, 110], "volatilities": [[0.22, 0.2, None], [0.22, 0.2, 0.19]]}
VARIANCE = {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.5}
JUMPS = {"intensity": 0.3, "jump_mean": -0.1, "jump_volatility": 0.15}
OPTION = jq.European(100, 1, "put")


@pytest.fixture
def read(load):
    def read(product=PUT, model=FLAT):
        return load({"valuation_date": "2026-06-30", "trades": [{"product": product, "model": model}]})[0]

    return read


def local(surface):
    return {"type": "LocalVolatility", "spot": 100, "rate": 0.04, "surface": surface}


def test_dividends(read):
    model = read(model={**FLAT, "spot": [100, 90], "cash_dividends": [CASH, None]}).model
    expected = jq.BlackScholes([100, 90], 0.04, 0.2, cash_dividends=[jq.Dividends([0.2, 0.75], [1, 2]), None])
    assert repr(model) == repr(expected)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Merton", {"spot": 100, "volatility": 0.2, **JUMPS}),
        ("Bates", {"spot": 100, **VARIANCE, **JUMPS}),
        ("Heston", {"spot": [100, 90], **VARIANCE, "xi": [0.3, 0.4], "correlation": 0.5}),
        ("RoughBergomi", {"spot": 100, "variance": 0.04, "hurst": 0.1, "eta": 1.5, "rho": -0.7}),
    ],
)
def test_jumps_and_several_variances(read, name, arguments):
    model = read(model={"type": name, "rate": 0.04, **arguments}).model
    assert repr(model) == repr(getattr(jq, name)(rate=0.04, **arguments))


def test_a_leverage_around_a_model(read):
    model = read(model={"type": "Leveraged", "model": FLAT, "surface": {"type": "ImpliedSurface", **QUOTES}}).model
    assert repr(model) == repr(jq.Leveraged(jq.BlackScholes(100, 0.04, 0.2), jq.ImpliedSurface(**QUOTES)))


@pytest.mark.slow
def test_surfaces(read):
    quotes = jq.ImpliedSurface([0.5, 1], [90, 100, 110], [[0.22, 0.2, math.nan], [0.22, 0.2, 0.19]])
    expected = jq.LocalVolatility(100, 0.04, [quotes, jq.LocalSurface([0], [80, 120], [[0.25, 0.2]])])
    assert repr(read(model=local([{"type": "ImpliedSurface", **QUOTES}, LOCAL])).model) == repr(expected)
    assert "volatilities" in read(model=local({**LOCAL, "volatilities": [[None, 0.2]]})).error


def test_knock_in_dates_and_the_least_spot(read):
    terms = {"times": [1], "initial": 100, "knock_in": 0.7}
    note = read({"type": "Autocallable", **terms, "knock_in_times": {"maturity": 1, "steps": 2}, "knocked_in": "no"})
    assert repr(note.product) == repr(jq.Autocallable(**terms, knock_in_times=[0.5, 1]))
    barrier = read({"type": "Barrier", "underlying": PUT, "knock": "in", "times": [1], "lower": 80, "on": "Min"})
    assert repr(barrier.product) == repr(jq.Barrier(OPTION, "in", [1], lower=80, on="min"))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("American", {}),
        ("Bermudan", {"times": [0.5, 1]}),
        ("Cancellable", {"times": [0.25, 0.5], "amount": [3, 4], "by": "holder"}),
    ],
)
def test_rights(read, name, arguments):
    trade = read({"type": name, "underlying": PUT, **arguments})
    assert repr(trade.product) == repr(getattr(jq, name)(OPTION, **arguments))
    assert "basis is code" in read({"type": name, "underlying": PUT, **arguments, "basis": "abs"}).error


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({**FLAT, "cash_dividends": [{**CASH, "amounts": [1, -2]}]}, r"model.cash_dividends\[0\].amounts: "),
        ({**FLAT, "cash_dividends": 2}, "model.cash_dividends: expected an object"),
        ({**FLAT, "cash_dividends": {**CASH, "times": {"maturity": 1, "steps": 100_001}}}, "too many steps"),
        ({**FLAT, "cash_dividends": [{**CASH, "times": {"maturity": 1, "steps": 60_000}}] * 2}, "too many steps"),
        (local("lambda t, s: 0.2"), "model.surface: expected an object"),
        (local({**LOCAL, "volatilities": [[0.2] * 1001] * 100}), "too many points of a surface: 100,100"),
    ],
)
def test_a_bad_market_says_why(read, model, message):
    assert re.search(message, read(model=model).error)
