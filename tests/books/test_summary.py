"""The sheets that a trader reads, and the same units on a terminal."""

import datetime
import hashlib
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from oracles import black_scholes, derivative, discrete_knock_out
from scipy import integrate, stats

import jaxqmc as jq
from jaxqmc._books.price.summary import BookSummary, Figure
from jaxqmc._books.write.results_workbook import as_workbook

openpyxl = pytest.importorskip("openpyxl")
slow = pytest.mark.slow
MARKET = {
    "rate": 0.04,
    "underlyings": {"A": {"spot": 100, "volatility": 0.2}, "B": {"spot": 50, "volatility": 0.3}},
    "correlations": 0.5,
}
CALL = {
    "id": "call",
    "underlying": "A",
    "quantity": -300,
    "product": {"type": "European", "strike": 100, "maturity": 1},
}
POINT = {"spot": 100, "strike": 100, "rate": 0.04, "volatility": 0.2, "maturity": 1}


def slope(name, order=1):
    return derivative(lambda x: black_scholes(**POINT | {name: x}), POINT[name], 1e-3 * POINT[name], order)


GREEKS = {
    "cash delta": -300 * 100 * slope("spot"),
    "gamma for 1%": -300 * 100 * slope("spot", 2),
    "vega for a point": -3 * slope("volatility"),
    "theta for a day": 300 * slope("maturity") / 365,
    "rho for a basis point": -0.03 * slope("rate"),
}


@pytest.fixture
def price(run):
    """The outcome for these trades, and the workbook."""

    def price(*trades, flags=("--output", "out.xlsx"), market=MARKET):
        book = {"version": 3, "valuation_date": "2026-06-30", "market": market, "trades": trades}
        Path("book.json").write_text(json.dumps(book))
        outcome = run("price", "book.json", *flags)
        return outcome, openpyxl.load_workbook("out.xlsx") if "out.xlsx" in flags else None

    return price


def records(sheet):
    header, *rows = sheet.values
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_the_summary_comes_first_and_says_how_to_repeat_the_run(price):
    outcome, book = price(CALL, CALL | {"id": "bad", "underlying": "X"}, flags=("--seed", 7, "--output", "out.xlsx"))
    assert outcome.status == 1 and book.sheetnames == ["Summary", "Run", "Results", "Totals"]
    call, bad, total, *_ = records(book["Summary"])
    assert call["value"] == total["value"] == pytest.approx(-300 * black_scholes(**POINT))
    assert bad["value"] is None and "no underlying 'X'" in bad["remarks"] and total["remarks"] == "without bad"
    settings = dict(book["Run"].values)
    assert (settings["valuation_date"], settings["seed"], settings["paths"]) == ("2026-06-30", "7", "4096")
    assert settings["sha256 of the book"] == hashlib.sha256(Path("book.json").read_bytes()).hexdigest()
    assert settings["command"].startswith("jaxqmc price book.json --seed 7") and settings["precision"] == "float64"


@slow
def test_greeks_are_in_a_traders_units(price):
    book = price(CALL, flags=("--greeks", "--output", "out.xlsx"))[1]
    for row in [*records(book["Summary"])[:2], *records(book["By underlying"])]:
        titles = [title for title in GREEKS if title in row]
        assert len(titles) >= 3
        np.testing.assert_allclose([row[title] for title in titles], [GREEKS[title] for title in titles], rtol=1e-3)
    table = price(CALL, flags=["--greeks"])[0].out
    assert re.search(" +".join(GREEKS), table)
    shown = re.search(r"^call +A +(.*)", table, re.MULTILINE)[1].split()
    np.testing.assert_allclose(np.array(shown, float), list(GREEKS.values()), rtol=1e-3)


@slow
def test_a_trade_on_two_underlyings_has_a_row_for_each(price):
    """An option to exchange is homogeneous: its cash deltas add up to its value, and its gammas to nothing."""
    product = {"type": "European", "strike": 0, "maturity": 1, "weights": [1, -2]}
    book = price({"underlyings": ["A", "B"], "product": product}, flags=("--greeks", "--output", "out.xlsx"))[1]
    whole, (first, second) = records(book["Summary"])[0], records(book["By underlying"])
    distance = 0.07**0.5 / 2
    deltas = [100 * stats.norm.cdf(distance), -100 * stats.norm.cdf(-distance)]
    np.testing.assert_allclose([first["cash delta"], second["cash delta"]], deltas, rtol=1e-3)
    assert whole["cash delta"] == pytest.approx(whole["value"], rel=1e-3)
    assert first["gamma for 1%"] == pytest.approx(stats.norm.pdf(distance) / 0.07**0.5, rel=1e-2)
    assert abs(whole["gamma for 1%"]) < 1e-2 * first["gamma for 1%"]


@slow
def test_a_trade_is_in_its_own_currency_and_the_total_in_the_books(price):
    market = {"currency": "EUR", "rate": 0.04, "currencies": {"USD": {"rate": 0.04}}}
    market["exchange_rates"] = {"USD/EUR": {"spot": 0.8}}
    market["underlyings"] = {"A": MARKET["underlyings"]["A"], "U": MARKET["underlyings"]["A"] | {"currency": "USD"}}
    foreign = CALL | {"id": "foreign", "underlying": "U", "currency": "USD"}
    book = price(CALL, foreign, flags=("--greeks", "--output", "out.xlsx"), market=market)[1]
    figures = GREEKS | {"value": -300 * black_scholes(**POINT)}
    rows, by_underlying = records(book["Summary"])[:3], records(book["By underlying"])
    assert [row["currency"] for row in rows + by_underlying] == ["EUR", "USD", "EUR", "EUR", "USD", "EUR", "EUR"]
    for row, share in zip(rows + by_underlying, [1, 1, 1.8, 1, 1, 1, 0.8], strict=True):
        titles = [title for title in figures if title in row]
        np.testing.assert_allclose([row[x] for x in titles], [share * figures[x] for x in titles], rtol=1e-3)


def survives(times, upper):
    return np.exp(0.04 * times[-1]) * discrete_knock_out(np.ones_like, 100, 0.04, 0.2, times, 20, upper)


@slow
def test_notes_and_barriers_have_chances_lives_and_distances(price):
    quarters, terms = jq.schedule(1, 4), {"underlying": "A", "quantity": 1}
    note = {"type": "Autocallable", "times": list(quarters), "initial": 110, "knock_in": 0.7}
    barrier = {"type": "Barrier", "underlying": CALL["product"], "knock": "out", "upper": 110}
    products = note, barrier | {"times": list(quarters)}, barrier | {"continuous": True}
    products += (products[1] | {"knock": "in"},)
    book = price(*(terms | {"product": product} for product in products))[1]
    note, discrete, continuous, knock_in = records(book["Notes and barriers"])[:4]
    alive = np.array([1, *(survives(quarters[:count], 110) for count in (1, 2, 3, 4))])

    def untouched(time):
        ends = (np.array([1, -1]) * np.log(1.1) - 0.02 * time) / (0.2 * time**0.5)
        return stats.norm.cdf(ends) @ [1, -1.1]

    found = [note["chance of a call"], discrete["chance of a knock-out"], knock_in["chance of a knock-in"]]
    np.testing.assert_allclose(found, 1 - alive[-1], atol=2e-3)
    np.testing.assert_allclose([x["expected life, years"] for x in (note, discrete)], alive[:-1].mean(), atol=2e-3)
    assert continuous["chance of a knock-out"] == pytest.approx(1 - untouched(1), abs=2e-3)
    assert continuous["expected life, years"] == pytest.approx(integrate.quad(untouched, 0, 1)[0], abs=2e-3)
    assert knock_in["expected life, years"] == 1 and knock_in["chance of a call"] == 0
    calls = records(book["Calls"])
    np.testing.assert_allclose([row["chance of a call then"] for row in calls], -np.diff(alive), atol=2e-3)
    assert calls[-1]["date"] == datetime.datetime(2027, 6, 30)
    distances = {row["level"]: row["distance from the spot"] for row in records(book["Levels"])}
    assert (distances["knock-in"], distances["upper knock-out"]) == pytest.approx((-0.23, 0.1))


def test_scenarios_are_a_grid(price):
    book = price(CALL, flags=("--spot-shifts=-10%,0", "--volatility-shifts=0,5%", "--output", "out.xlsx"))[1]
    _, across, first, second, *_ = book["Scenario grid"].values
    changes = [-300 * (black_scholes(90, 100, 0.04, x, 1) - black_scholes(**POINT)) for x in (0.2, 0.25)]
    assert across[1:3] == (0, 5) and second[:2] == (0, 0) and first[:3] == pytest.approx((-0.1, *changes))


def test_vega_is_shaded_for_a_point_and_noise_is_marked():
    quotes = {"underlying": "A", "local": False, "maturities": [0.5], "strikes": [[90.0, 100.0, 110.0]]}
    quotes |= {"values": [[-400.0, 100.0, 200.0]], "stderr": [[1.0, 5.0, 9.0]]}
    totals = {"trades": 0, "left_out": [], "vega_by_quote": [quotes], "left_out_of_grids": []}
    report = {"results": [{"id": "a", "replicates": 16}], "totals": totals}
    book = openpyxl.load_workbook(io.BytesIO(as_workbook(report, False, False, {}, BookSummary([], None, False))))
    cells = book["Vega grid"][3][1:4]
    assert [cell.value for cell in cells] == [-4, 1, 2]
    assert ["~" in cell.number_format for cell in cells] == [False, True, False]
    (red, _, blue), pale, deeper = (bytes.fromhex(cell.fill.fgColor.rgb)[1:] for cell in cells)
    assert red > blue and deeper[0] < pale[0] < pale[2]


def test_an_exact_zero_is_not_noisy():
    assert [Figure(*pair).noisy for pair in ((0, 0), (-1, 0.09), (-1, 0.11), (1, np.nan))] == [
        False,
        False,
        True,
        False,
    ]
