"""`jaxqmc exposure`, and the terms of credit that it reads."""

import json
import re

import gaussian_rates as exact
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_scholes

import jaxqmc as jq

slow = pytest.mark.slow

PRICE = black_scholes(100, 100, 0.03, 0.2, 1)
CALL = {"underlyings": "A", "product": {"type": "European", "strike": 100, "maturity": 1}}
SWAP = {"product": {"type": "Swap", "fixed_rate": "3%", "times": [1, 2, 3]}}
MARKET = {
    "currency": "EUR",
    "currencies": {"EUR": {"rate": "3%", "mean_reversion": "5%", "volatility": "1%"}, "USD": {"rate": "3%"}},
    "underlyings": {
        "A": {"spot": 100, "volatility": 0.2},
        "B": {"spot": 100, "volatility": 0.3},
        "U": {"spot": 100, "volatility": 0.3, "currency": "USD"},
    },
    "correlations": {"A": {"B": 0.5, "EUR": 0.2}},
    "counterparties": {"Fund": {"spread": "120bp"}, "Us": {"spread": "3%", "recovery": "25%"}},
}


@pytest.fixture
def exposures(run, tmp_path):
    """The status, the rows and the messages for these trades of the fund."""

    def exposures(*trades, flags=("--times", "0.5"), **market):
        trades = [{"counterparty": "fund"} | trade for trade in trades]
        (tmp_path / "book.json").write_text(json.dumps({"version": 3, "market": MARKET | market, "trades": trades}))
        status, out, err = run("exposure", "book.json", "--format", "json", *flags)
        return status, out and json.loads(out)["exposures"], err

    return exposures


def assert_near(row, name, expected):
    error = abs(np.array(row[name]) - expected)
    assert np.all(error <= 4 * np.array(row[f"{name}_stderr"]) + row[f"{name}_bias"])
    assert np.all(error <= 0.005 * np.max(expected))


@slow
def test_each_counterparty_nets_its_own_trades(exposures):
    trades = CALL | {"quantity": 3}, CALL | {"quantity": -1}, CALL | {"quantity": -1, "counterparty": "Us"}
    status, (fund, us), err = exposures(*trades, flags=("--times", "0.5", "--own", "us"))
    assert (status, err, fund["trades"], fund["currency"]) == (0, "", ["1", "2"], "EUR")
    assert_near(fund, "cva", 2 * PRICE * 0.6 * -np.expm1(-0.01))
    assert_near(us, "dva", PRICE * 0.75 * -np.expm1(-0.02))
    assert fund["dva"] == us["cva"] == 0


@slow
def test_trades_on_different_underlyings_share_the_markets_model(exposures):
    """A call on one asset less a call on the other, both struck at 0, make an option to exchange them."""
    share = {"type": "European", "strike": 0, "maturity": 1}
    trades = ({"underlyings": name, "product": share, "quantity": size} for name, size in (("B", 1), ("a", -1)))
    assert_near(exposures(*trades)[1][0], "positive", [black_scholes(100, 100, 0, 0.07**0.5, 0.5)])


@slow
def test_a_swap_brings_its_random_rate_and_collateral_removes_its_exposure(exposures):
    trades, flags = (SWAP | {"quantity": 1}, CALL | {"quantity": 0}), ("--times", "1,2")
    swap, model = jq.Swap(0.03, [1, 2, 3]), jq.HullWhite(0.03, 0.05, 0.01)
    swaptions = np.array([exact.swaption(model, jq.Swaption(swap, [time])) for time in (1, 2)])
    curve = {"holds": "forward rates", "times": [1, 2], "values": ["0.6%", "3%"]}
    (row,) = exposures(*trades, flags=flags, curves={"CDS": curve}, counterparties={"Fund": {"spread": "CDS"}})[1]
    assert_near(row, "cva", 0.6 * -np.diff(np.exp([0, -0.01, -0.06])) @ swaptions)
    (row,) = exposures(*trades, flags=flags, counterparties={"Fund": {"spread": 0.01, "margin_days": 0}})[1]
    assert row["cva"] == 0 and row["threshold"] == 0


@slow
def test_a_workbook_gives_a_workbook_a_table_and_a_plot(run, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    pytest.importorskip("matplotlib")
    from test_workbooks import workbook

    sheets = {
        "Trades": [
            ["product", "kind", "strike", "maturity", "underlying", "Counterparty"],
            *(["European", "call", 100, 1, "A", name] for name in (1200, "$Fund$")),
        ],
        "Underlyings": [["name", "spot", "vol", "rate"], ["A", 100, 0.2, 0.03]],
        "Counterparties": [["name", "spread", "recovery"], [1200, 0.012, None], ["$Fund$", "1%", 0.5]],
    }
    (tmp_path / "book.xlsx").write_bytes(workbook(sheets))
    assert run("exposure", "book.xlsx", "--steps", 4, "--output", "out.xlsx", "--plot", "out.png") == (0, "", "")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    header, *rows = book["CVA"].values
    expected = PRICE * -np.expm1(-0.02 * 364 / 365) * np.array([0.6, 0.5])
    np.testing.assert_allclose([row[header.index("cva")] for row in rows], expected, rtol=0.005)
    assert [row[0] for row in rows] == ["1200", "$Fund$"] and book["Profiles"].max_row == 11
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "under the pricing measure" in run("exposure", "book.xlsx", "--steps", 4).out


@slow
def test_terms_of_credit_need_no_other_sheet_of_the_market(run, tmp_path):
    from test_workbooks import workbook

    header = ["product", "kind", "strike", "maturity", "spot", "rate", "volatility", "counterparty"]
    sheets = {"Trades": [header, ["European", "call", 100, 1, 100, 0.03, 0.2, "Fund"]]}
    (tmp_path / "book.xlsx").write_bytes(workbook(sheets | {"Counterparties": [["name", "spread"], ["Fund", "120bp"]]}))
    status, out, err = run("exposure", "book.xlsx", "--times", 0.5, "--format", "json")
    assert (status, err) == (0, "")
    assert_near(json.loads(out)["exposures"][0], "cva", PRICE * 0.6 * -np.expm1(-0.01))


@pytest.mark.parametrize(
    ("trades", "market", "message"),
    [
        ([CALL, CALL | {"model": {"volatility": 0.25}}], {}, "trade 2: it has a model or a number of its own"),
        ([CALL, CALL | {"underlyings": "X"}], {}, "trade 2: .*no underlying 'X'"),
        ([CALL | {"quantity": 2}, CALL], {}, "trade 2: its quantity is missing"),
        ([CALL, CALL | {"underlyings": "U", "currency": "USD"}], {}, "one currency, got 'EUR', 'USD'"),
        (
            [CALL | {"valuation_date": f"2026-0{x}-15"} for x in (6, 7)],
            {},
            "one valuation date, got 2026-06-15, 2026-07",
        ),
        ([CALL | {"underlyings": "B"}, SWAP], {}, "correlation of 'B' and 'EUR' is missing"),
        ([SWAP | {"currency": "USD"}], {}, "needs the mean_reversion and the volatility"),
        ([CALL | {"counterparty": "Funds"}], {}, "no counterparty 'Funds'. Did you mean 'Fund'"),
        ([CALL], {"counterparties": {"Fund": {"spread": 150}}}, "counterparties.Fund: spread must be .*150"),
        ([CALL], {"counterparties": {"Fund": {"spread": 0.01, "recovery": 40}}}, "recovery must be .*40"),
        ([CALL], {"counterparties": {"Fund": {"spread": 0.01, "margin_days": 0.04}}}, "margin_days must be .*0.04"),
        ([CALL], {"counterparties": {"Fund": {"spread": 0.01, "treshold": 5}}}, "treshold"),
        ([CALL], {"counterparties": {"Fund": {"recovery": 0.3}}}, "the spread is missing"),
    ],
)
def test_a_netting_set_fails_whole(exposures, trades, market, message):
    status, (row,), err = exposures(*trades, **market)
    assert status == 1 and "cva" not in row and row["error"] in err
    assert re.search(message, row["error"])


@pytest.mark.parametrize(
    ("trade", "flags", "message"),
    [
        ({"counterparty": None}, (), "each trade needs a column or a key 'counterparty'"),
        ({}, ("--quantile", "99.99%"), "paths must be at least 65536"),
        ({}, ("--times", "1,0.5"), "--times: times must"),
        ({}, ("--steps", "0"), "--steps must be"),
        ({}, ("--own", "Them"), "no counterparty 'Them'"),
        ({}, ("--output", "book.json"), "the book itself"),
        ({}, ("--plot", "plot.gif"), "must end in"),
    ],
)
def test_bad_flags_are_refused_before_any_work(exposures, trade, flags, message):
    status, rows, err = exposures(CALL | trade, flags=flags)
    assert (status, rows) == (2, "") and message in err


JUNK = st.recursive(st.none() | st.booleans() | st.integers() | st.text(max_size=5), st.lists, max_leaves=3)


@settings(max_examples=50)
@given(JUNK, JUNK)
def test_counterparties_change_no_price(load, name, terms):
    market = MARKET | {"counterparties": terms}
    (trade,) = load({"version": 3, "market": market, "trades": [CALL | {"counterparty": name}]})
    assert repr(trade.model) == repr(jq.BlackScholes(100, 0.03, 0.2))


def test_an_old_file_may_have_two_such_columns(load):
    text = 'product,kind,strike,maturity,spot,rate,vol,counterparty{}\nEuropean,call,100,1,100,3%,20%,"1,5"{}\n'
    assert load(text.format("", ""))[0].counterparty == "1,5"
    with pytest.warns(UserWarning, match="ignored"):
        (trade,) = load("# jaxqmc csv version 2\n" + text.format(",Counterparty", ",Other"))
    assert trade.error is trade.counterparty is None
