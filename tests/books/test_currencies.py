"""Books in several currencies, with quantos and products on rates."""

import copy
import json
import math

import gaussian_rates as exact
import numpy as np
import pytest
from oracles import black_scholes, derivative

import jaxqmc as jq

MARKET = {
    "currency": "EUR",
    "currencies": {"EUR": {"rate": "2%", "mean_reversion": "4%", "volatility": "1%"}, "usd": {"rate": 0.05}},
    "exchange_rates": {"EUR/USD": {"spot": 1.25, "volatility": "10%"}},
    "underlyings": {"A": {"spot": 100, "volatility": 0.25}, "U": {"spot": 50, "volatility": 0.2, "currency": "USD"}},
    "correlations": {"A": {"U": 0.5, "EUR": 0.2}, "U": {"EUR/USD": 0.3, "EUR": 0.1}},
}
CALL = {"type": "European", "strike": 50, "maturity": 1}
SWAP = {"fixed_rate": "2.5%", "times": [2, 3], "start": 1}
RATES, HOME, ABROAD = jq.HullWhite(0.02, 0.04, 0.01), jq.BlackScholes(100, 0.02, 0.25), jq.BlackScholes(50, 0.05, 0.2)
# The market quotes dollars for a euro, so the correlation changes its sign.
QUANTO = jq.Quanto(ABROAD, 0.02, 0.1, -0.3)
MARKER = "# jaxqmc csv version 3\n"


def book(*trades, version=3, **market):
    return {"version": version, "valuation_date": "2026-06-30", "market": MARKET | market, "trades": list(trades)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("trade", "model"),
    [
        ({"underlying": "A"}, HOME),
        ({"underlying": "U", "currency": "usd"}, ABROAD),
        ({"underlying": "U", "quanto": True}, QUANTO),
        ({"underlying": "A", "currency": "USD", "quanto": "yes"}, jq.Quanto(HOME, 0.05, 0.1, 0.4)),
        ({"underlyings": ["U", "A"], "quanto": True}, jq.Hybrid([QUANTO, HOME], [[1, 0.5], [0.5, 1]])),
        ({"underlying": "A", "random_rates": True}, jq.Hybrid([HOME, RATES], [[1, 0.2], [0.2, 1]])),
        ({"product": {"type": "Swaption", "swap": SWAP, "times": [1]}}, RATES),
        ({"product": {"type": "Swap", **SWAP}, "currency": "USD"}, jq.HullWhite(0.05, 0, 0)),
        (
            {"product": {"type": "Cap", "strike": "2%", "times": [1]}, "model": {"volatility": 0.02}},
            jq.HullWhite(0.02, 0.04, 0.02),
        ),
    ],
)
def test_the_market_makes_the_model(load, trade, model):
    correlations = MARKET["correlations"] | {"EUR/USD": {"A": 0.4}}
    (found,) = load(book({"product": CALL} | trade, correlations=correlations))
    assert found.error is None and repr(found.model) == repr(model)


def test_underlyings_of_two_kinds_make_a_hybrid(load):
    heston = {"model": "Heston", "spot": 9, "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.3, "rho": -0.5}
    underlyings = {"A": MARKET["underlyings"]["A"] | {"model": "BlackScholes"}, "U": heston}
    (trade,) = load(book({"product": CALL, "underlyings": ["A", "U"]}, underlyings=underlyings))
    assert [type(model) for model in trade.model.models] == [jq.BlackScholes, jq.Heston]


def test_a_file_may_spell_out_the_composition(load):
    flat = {"type": "BlackScholes", "spot": 50, "rate": 0.05, "volatility": 0.2}
    quanto = {"type": "Quanto", "model": flat, "rate": 0.02, "fx_volatility": "10%", "correlation": -0.3}
    rates = {"type": "HullWhite", "rate": 0.02, "mean_reversion": 0.04, "volatility": 0.01}
    product, model = {"type": "OnAssets", "product": CALL, "assets": [0]}, {"type": "Hybrid", "models": [quanto, rates]}
    (trade,) = load({"version": 3, "trades": [{"product": product, "model": model}]})
    assert repr((trade.product, trade.model)) == repr(
        (jq.OnAssets(jq.European(50, 1), [0]), jq.Hybrid([QUANTO, RATES]))
    )


def without(*keys):
    market = part = copy.deepcopy(MARKET)
    for key in keys[:-1]:
        part = part[key]
    del part[keys[-1]]
    return market


@pytest.mark.parametrize(
    ("trade", "market", "message"),
    [
        (
            {"underlying": "U"},
            MARKET,
            "'U' is in USD, and the trade pays EUR. If it pays one EUR for one USD, say that it is q",
        ),
        ({"underlying": "A", "quanto": True}, MARKET, "none of the trade's underlyings in another currency"),
        ({"underlying": "A", "currency": "GBp"}, MARKET, "currency must be a code of three letters"),
        ({"underlying": "U", "quanto": True, "model": {"rate": 0.03}}, MARKET, "a quanto has two rates"),
        ({"underlying": "A", "currency": "CHF", "quanto": True}, MARKET, "no rate for the currency CHF"),
        ({"underlying": "U", "quanto": True}, without("exchange_rates", "EUR/USD"), "no exchange rate USD/EUR"),
        (
            {"underlying": "U", "quanto": True},
            without("exchange_rates", "EUR/USD", "volatility"),
            "needs the volatility",
        ),
        ({"underlying": "U", "quanto": True}, {"correlations": 0.5}, "correlation of 'U' and 'EUR/USD' is missing"),
        ({"underlying": "A", "random_rates": True}, {"correlations": 0.5}, "correlation of 'A' and 'EUR' is missing"),
        ({"underlying": "U", "currency": "USD"}, {"rate": 0.02, "currencies": {}}, "needs rate"),
        ({"product": {"type": "Swaption", "swap": SWAP, "times": [1]}, "currency": "USD"}, MARKET, "no mean_reversion"),
        ({"product": {"type": "Swap", **SWAP, "start": "2026-06-01"}}, MARKET, "running_rate must be given"),
        (
            {"model": {"type": "BlackScholes", "spot": 1, "rate": 0, "volatility": 0}, "quanto": True},
            MARKET,
            "needs a market",
        ),
    ],
)
def test_what_is_missing_fails_the_trade_alone(load, trade, market, message):
    bad, good = load(book({"product": CALL} | trade, {"product": CALL, "underlying": "A"}, **market))
    assert message in bad.error and good.error is None


def test_earlier_versions_ignore_the_new_keys_and_say_so(load):
    with pytest.warns(UserWarning, match="'currency', 'random_rates' of trades are ignored.*\"version\": 3"):
        (trade,) = load(book({"product": CALL, "underlying": "A", "currency": "x", "random_rates": True}, version=2))
    assert repr(trade.model) == repr(HOME)
    with pytest.warns(UserWarning, match="'currency' is ignored.*version 3"):
        (trade,) = load("product,kind,strike,maturity,spot,rate,volatility,currency\nEuropean,put,1,1,1,0,0.2,USD")
    assert trade.error is trade.currency is None


ROWS = """\
id,product,kind,strike,fixed_rate,pay,notional,start_date,maturity,frequency,steps,day_count,running_rate,exercise
running,Swap,,,3%,floating,100,2025-09-30,2027-03-31,6M,,ACT/360,2.2%,
bermudan,Swaption,,,2.5%,fixed,,1,3,,2,,,Bermudan
european,Swaption,,,2.5%,fixed,,1,3,,2,,,
floor,Cap,put,1%,,,,1,3,,4,,,
"""


@pytest.mark.filterwarnings("error")
def test_rows_of_swaps_swaptions_and_caps(load, tmp_path):
    (tmp_path / "market.json").write_text(str({"valuation_date": "2026-06-30", **MARKET}).replace("'", '"'))
    rows = ROWS.replace("2,,,\n", "2,,,European\n").replace("2025-09-30,2027-03-31", "2025-09-29,2027-03-29")
    trades = load(MARKER + rows, market=tmp_path / "market.json")
    swap = jq.Swap(0.025, [2, 3], 1)
    running = jq.Swap(0.03, [91 / 365, 272 / 365], -92 / 365, "floating", 100, 0.022, [183 / 360, 181 / 360])
    expected = [running, jq.Swaption(swap, [1, 2]), jq.Swaption(swap, [1]), jq.Cap(0.01, [1.5, 2, 2.5, 3], 1, "put")]
    assert [trade.error for trade in trades] == [None] * 4
    assert [repr(trade.product) for trade in trades] == list(map(repr, expected))
    assert {(repr(trade.model), trade.currency) for trade in trades} == {(repr(RATES), "EUR")}
    assert "write European or Bermudan" in load(MARKER + ROWS, market=tmp_path / "market.json")[2].error


def test_a_row_may_hold_its_own_model_of_the_rate(load):
    text = "product,kind,strike,maturity,steps,rate,mean_reversion,volatility\nCap,call,2%,2,2,2%,4%,1%"
    assert repr(load(MARKER + text)[0].model) == repr(RATES)


def test_totals_are_in_the_reporting_currency(load):
    trades = [{"id": "home", "underlying": "A"}, {"id": "dollars", "underlying": "U", "currency": "USD"}]
    trades += [
        {"id": "francs", "currency": "CHF", "model": {"type": "BlackScholes", "spot": 50, "rate": 0, "volatility": 0.2}}
    ]
    report = jq.book_risk(load(book(*({"product": CALL, "quantity": 10} | trade for trade in trades))), paths=64)
    home, dollars = black_scholes(100, 50, 0.02, 0.25, 1), black_scholes(50, 50, 0.05, 0.2, 1)
    assert [(row["currency"], "warning" in row) for row in report["results"]] == [("EUR", 0), ("USD", 0), ("CHF", 1)]
    assert report["results"][1]["value"] == pytest.approx(10 * dollars)
    assert report["totals"]["value"] == pytest.approx(10 * (home + dollars / 1.25))
    assert (report["totals"]["currency"], report["totals"]["left_out"]) == ("EUR", ["francs"])


def test_trades_in_two_currencies_are_never_just_added():
    call = jq.European(50, 1), ABROAD
    trades = [jq.Trade("a", *call, currency="EUR"), jq.Trade("b", *call, currency="USD")]
    trades.append(jq.Trade("c", *call, currency="USD", reporting_currency="EUR", exchange_rate=0.5))
    totals = jq.book_risk(trades, paths=64)["totals"]
    assert totals["left_out"] == ["b"] and totals["value"] == pytest.approx(1.5 * black_scholes(50, 50, 0.05, 0.2, 1))


@pytest.mark.slow
def test_risk_and_scenarios_of_a_quanto_a_hybrid_and_a_swaption(load):
    swaption = {"product": {"type": "Swaption", "swap": SWAP, "times": [1]}}
    long = {"product": CALL | {"strike": 100, "maturity": 5}, "underlying": "A", "random_rates": True}
    trades = load(book({"product": CALL, "underlying": "U", "quanto": True}, long, swaption))
    report = jq.book_risk(trades, greeks=True, scenarios=[(0.1, 0.05)])

    def quanto(spot=50, volatility=0.2):
        return black_scholes(spot, 50, 0.02, volatility, 1, -0.03 - 0.03 * volatility)

    def hybrid(spot=100, volatility=0.25, correlation=0.2):
        return exact.option(jq.BlackScholes(spot, 0.02, volatility), RATES, correlation, 100, 5)

    totals, right = report["totals"], trades[2].product
    assert not totals["left_out_of_grids"] and report["results"][2]["delta"] == []
    assert totals["underlyings"]["U"]["delta"] == pytest.approx(derivative(quanto, 50, 0.01))
    vega = derivative(lambda x: exact.swaption(jq.HullWhite(0.02, 0.04, x), right), 0.01, 1e-3)
    assert totals["underlyings"]["EUR rate"]["vega"] == pytest.approx(vega, rel=2e-3)
    risk = totals["correlation_risk"]
    assert risk["underlyings"] == ["A", "EUR rate"]
    assert risk["values"][0][1] == pytest.approx(derivative(lambda x: hybrid(correlation=x), 0.2, 0.01), rel=2e-3)
    change = quanto(55, 0.25) - quanto() + hybrid(110, 0.3) - hybrid()
    assert report["scenarios"][0]["change"] == pytest.approx(change, rel=1e-4)


@pytest.mark.slow
def test_vega_by_quote_reaches_a_foreign_surface(load):
    surface = {"maturities": [1], "strikes": [40, 50, 60], "volatilities": [[0.2, 0.2, 0.2]]}
    underlyings = MARKET["underlyings"] | {"U": {"spot": 50, "surface": surface, "currency": "USD"}}
    trade = {"product": CALL | {"weights": [0, 1]}, "underlyings": ["A", "U"], "quanto": True}
    totals = jq.book_risk(load(book(trade, underlyings=underlyings)), greeks=True, paths=1024)["totals"]
    (grid,) = (grid for grid in totals["vega_by_quote"] if grid["underlying"] == "U")
    vega = derivative(lambda x: black_scholes(50, 50, 0.02, x, 1, -0.03 - 0.03 * x), 0.2, 1e-3)
    assert math.isclose(np.sum(grid["values"]), vega, rel_tol=0.03) and np.argmax(grid["values"]) == 1


def test_a_workbook_reads_its_currencies_only_with_the_marker(load):
    pytest.importorskip("openpyxl")
    from test_workbooks import workbook

    header = ["product", "kind", "strike", "maturity", "underlying", "quanto"]
    sheets = {
        "Trades": [[MARKER.strip()], header, ["European", "call", 50, 1, "U", True]],
        "Settings": [["Reporting currency", "EUR"], ["rate", 0.02]],
        "Underlyings": [["name", "spot", "vol", "ccy"], ["U", 50, 0.2, "USD"]],
        "Currencies": [["currency", "rate"], ["USD", 0.05]],
        "Exchange rates": [["pair", "spot", "volatility"], ["USDEUR", 0.8, "FX"]],
        "Curves": [["curve", "holds", "date", "value"], ["FX", "volatilities", 1, 0.1]],
        "Correlations": [[None, "U", "USDEUR"], ["U", 1, -0.3]],
    }
    (trade,) = load(workbook(sheets))
    assert repr(trade.model) == repr(jq.Quanto(ABROAD, 0.02, jq.Curve([1], [0.1]), -0.3))
    with pytest.warns(UserWarning) as caught:
        (trade,) = load(workbook(sheets | {"Trades": sheets["Trades"][1:]}))
    assert repr(trade.model) == repr(jq.BlackScholes(50, 0.02, 0.2))
    assert ["version 3" in str(item.message) for item in caught] == [True] * 5


QUOTES = {"maturities": [1], "strikes": [80, 100, 120], "volatilities": [[0.26, 0.22, 0.2]]}
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.6, "rho": -0.7}
SMILING = {
    "A": {"model": "StochasticLocalVolatility", "spot": 100, "surface": QUOTES, **VARIANCE, "mixing": 0.8},
    "R": {"model": "RoughBergomi", "spot": 100, "variance": 0.04, "hurst": 0.1, "eta": 1.5, "rho": -0.7},
}


def test_a_row_takes_stochastic_local_or_rough_volatility_from_the_market(load, tmp_path):
    (market := tmp_path / "market.json").write_text(json.dumps(book(underlyings=SMILING, correlations=0.5)))
    rows = "product,kind,strike,maturity,underlying,model,mixing\n"
    rows += "".join(f"European,put,90,1,{cells}\n" for cells in ("A,,", "A,StochasticLocalVolatility,0.5", "R,,"))
    trades = load(MARKER + rows, market=market)
    assert [trade.error for trade in trades] == [None] * 3
    usual, changed, rough = (trade.model for trade in trades)
    for model, mixing in ((usual, 0.8), (changed, 0.5)):
        expected = jq.StochasticLocalVolatility(100, 0.02, jq.ImpliedSurface(**QUOTES), **VARIANCE, mixing=mixing)
        assert repr(model) == repr(expected)
    assert repr(rough) == repr(jq.RoughBergomi(100, 0.02, 0.04, 0.1, 1.5, -0.7))
    with pytest.warns(UserWarning, match="'mixing' is ignored.*version 3"):
        assert load(MARKER.replace("3", "2") + rows, market=market)[1].model.mixing == 0.8


@pytest.mark.slow
@pytest.mark.optimised
def test_a_workbook_has_the_risk_of_stochastic_local_and_rough_volatility(load):
    """Each trade has Black's price: by the leverage, and since `eta` is 0."""
    pytest.importorskip("openpyxl")
    from test_workbooks import workbook

    header = ["name", "spot", "model", *VARIANCE, "variance", "hurst", "eta"]
    sheets = {
        "Trades": [
            [MARKER.strip()],
            ["product", "kind", "strike", "maturity", "underlying"],
            *(["European", "call", 100, 1, name] for name in "AR"),
        ],
        "Settings": [["rate", 0.02]],
        "Underlyings": [
            header,
            ["A", 100, "StochasticLocalVolatility", *VARIANCE.values()],
            ["R", 100, "RoughBergomi", None, None, None, None, -0.7, 0.22**2, 0.1, 0],
        ],
        "Surface A": [[None, *QUOTES["strikes"]], [1, *QUOTES["volatilities"][0]]],
    }
    report = jq.book_risk(load(workbook(sheets)), greeks=True, scenarios=[(0.1, 0.02)], paths=2**12)

    def black(spot=100, volatility=0.22):
        return black_scholes(spot, 100, 0.02, volatility, 1)

    vega, totals = derivative(lambda x: black(volatility=x), 0.22, 1e-3), report["totals"]
    assert not totals["left_out"] and not totals["left_out_of_grids"]
    for risk in totals["underlyings"].values():
        for name, value in (("delta", derivative(black, 100, 0.1)), ("vega", vega)):
            assert abs(risk[name] - value) < 5 * risk[f"{name}_stderr"] + abs(risk[f"{name}_bias"]) < 0.03 * value
    (grid,) = totals["vega_by_quote"]
    np.testing.assert_allclose(grid["values"], [[0, vega, 0]], atol=0.02 * vega)
    (scenario,) = report["scenarios"]
    assert scenario["change"] == pytest.approx(2 * (black(110, 0.24) - black()), rel=0.01)
