"""Trades of one shape are priced together, and get what they would get alone."""

import pytest
import references

import jaxqmc as jq
from jaxqmc._books.price import rows
from jaxqmc._integration.stack import Wanted

MODEL = jq.BlackScholes(100, 0.04, 0.2)
ASIANS = [jq.Trade(k, jq.Asian(80 + k, jq.schedule(1, 9 + k % 8)), MODEL) for k in range(40)]


def assert_as_alone(trades, **keywords):
    results = jq.price_book(trades, **keywords)
    for trade, row in zip(trades, results, strict=True):
        alone = jq.price(trade.product, trade.model, pad=True, **keywords)
        assert (row["paths"], row["method"], row["converged"]) == (alone.paths, alone.method, alone.converged)
        assert row["price"] == pytest.approx(float(alone), rel=1e-11)
        assert row["stderr"] == pytest.approx(float(alone.stderr), rel=1e-4)
    return results


def test_each_trade_stops_at_its_own_tolerance(monkeypatch):
    monkeypatch.delattr(rows, "price")
    results = assert_as_alone(ASIANS, tolerance=1e-5)
    assert len({row["paths"] for row in results}) > 1
    assert results[20]["price"] == pytest.approx(references.asian_call(100, 0.04, 0.2, 13), abs=2e-5)
    assert jq.price_book(ASIANS[37:20:-8], tolerance=1e-5) == results[37:20:-8]


@pytest.mark.slow
def test_the_form_for_a_gpu_gives_the_same(monkeypatch):
    monkeypatch.delattr(rows, "price")
    monkeypatch.setattr(Wanted, "of", lambda flags: None)
    assert_as_alone(ASIANS[:5], tolerance=1e-5)


TWO = jq.BlackScholes([100, 90], 0.04, [0.2, 0.3], correlation=0.5)
LOCKED = jq.BlackScholes([100, 90], 0.04, [0.2, 0.3], correlation=1)
MONTHS, DAYS = jq.schedule(1, 12), jq.schedule(1, 250)
BOOKS = {
    "a rare payment": [(jq.Rainbow(strike, 1), TWO) for strike in (100, 300)],
    "no direction": [(jq.European(10, 1, weights=[1, -1]), model) for model in (TWO, LOCKED)],
    "no compression": [(jq.Asian(100, DAYS), jq.BlackScholes(100, 0.04, x)) for x in (0.2, 0, 2.5)],
    "barriers": [(jq.Barrier(jq.European(100, 1), "out", [0, *MONTHS], upper=x), MODEL) for x in (90, 120, 140)],
    "a control with uniforms": [(jq.Barrier(jq.Cash(1, 1), "in", DAYS, upper=x), MODEL) for x in (110, 130)],
    "notes": [(jq.Autocallable(MONTHS, 100, coupon=x, knock_in=0.7), TWO) for x in (0.01, 0.02)],
    "extremes": [(jq.Lookback(x, MONTHS, continuous=True), MODEL) for x in (100, 110)],
    "cash": [(jq.Cash(x, 1), MODEL) for x in (0, 5)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOOKS)
def test_trades_that_need_a_program_of_their_own(name):
    assert_as_alone([jq.Trade(index, *pair) for index, pair in enumerate(BOOKS[name])], paths=256)


def test_warnings_and_errors_stay_with_their_trade():
    huge = jq.Trade("huge", ASIANS[0].product, jq.BlackScholes(1e308, 0.04, 0.9))
    weights = jq.Trade("weights", jq.Asian(100, MONTHS, weights=[1, 2]), MODEL)
    warned = jq.Trade("warned", ASIANS[0].product, MODEL, warning="check it")
    results = jq.price_book([huge, ASIANS[0], weights, warned], tolerance=1e-5)
    assert "not a finite number" in results[0]["error"] and results[2]["error"].startswith("weights must")
    assert results[3] == results[1] | {"id": "warned", "warning": "check it"}
