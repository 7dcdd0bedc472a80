"""Positions, totals and scenarios."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from oracles import black_scholes
from samples import BAD, GOOD, HEADER, MODEL, OPTION, QUICK
from scipy.stats import norm

import jaxqmc as jq
from jaxqmc._books.price import contributions, rows
from jaxqmc._books.price.measures import Scenario
from jaxqmc._books.write.results import totals_as_csv
from jaxqmc._books.write.table import totals_as_table

FORWARD = {"method": "forward", "paths": 2**8}


def asian(strike, quantity, model=MODEL):
    return jq.Trade(f"k{strike}", jq.Asian(strike, OPTION.times), model, quantity=quantity)


def replicates(trade, model=None):
    return trade.quantity * np.asarray(jq.price(trade.product, model or trade.model, **FORWARD).replicate_values)


def test_a_total_has_the_error_of_the_summed_replicates():
    trades = [asian(100, 50), asian(101, -50)]
    report = jq.book_risk(trades, **FORWARD)
    (long, short), totals, summed = report["results"], report["totals"], sum(map(replicates, trades))
    assert report["results"] == jq.price_book(trades, **FORWARD)
    assert (short["value"], short["value_stderr"]) == (-50 * short["price"], 50 * short["stderr"])
    assert totals["value"] == pytest.approx(long["value"] + short["value"])
    assert totals["value_stderr"] == pytest.approx(summed.std(ddof=1) / 4)
    assert totals["value_stderr"] < long["value_stderr"] / 4


def test_errors_that_the_replicates_do_not_show_never_cancel(monkeypatch):
    estimate = jq.Estimate(np.array(1.0), np.array(0.01), np.ones(16), 256, "exact", bias=0.5)
    monkeypatch.setattr(rows, "price", lambda *_, **__: estimate)
    totals = jq.book_risk([asian(100, 2), asian(101, -2)], **FORWARD)["totals"]
    assert (totals["value"], totals["value_stderr"], totals["value_bias"]) == (0, pytest.approx(0.04), 2)


def test_a_total_names_what_it_leaves_out():
    failed = jq.Trade("failed", None, None, "why", quantity=1)
    report = jq.book_risk([asian(100, 2), failed, asian(90, math.nan), asian(95, None), asian(99, "many")], **FORWARD)
    assert (report["totals"]["trades"], report["totals"]["left_out"]) == (1, ["failed", "k90", "k95", "k99"])
    assert report["totals"]["value"] == pytest.approx(report["results"][0]["value"])
    assert "These trades are left out: failed, k90" in totals_as_table(report)
    assert jq.book_risk([failed])["totals"]["value"] is None
    alone = jq.book_risk([asian(100, None)], replicates=16, **FORWARD)
    assert alone["totals"]["value"] == pytest.approx(alone["results"][0]["price"])


def test_scenarios_are_on_common_points_and_name_a_trade_that_cannot_move():
    trades = [asian(100, 3), asian(101, 1, jq.BlackScholes(100, 0.04, 0.04))]
    report = jq.book_risk(trades, scenarios=[(0, 0), (0.01, -0.05)], **FORWARD)
    still, moved = report["scenarios"]
    assert (still["value"], still["change"], still["change_stderr"]) == (report["totals"]["value"], 0, 0)
    change = replicates(trades[0], jq.BlackScholes(101, 0.04, 0.15)) - replicates(trades[0])
    assert (moved["change"], moved["change_stderr"]) == pytest.approx((change.mean(), change.std(ddof=1) / 4))
    assert moved["left_out"] == ["k101"] and "volatility must be" in report["results"][1]["warning"]


def test_a_variance_is_not_shifted_through_zero():
    model = jq.Heston(100, 0, 0.0016, 2, 0.04, 0.3, -0.5)
    assert contributions._shifted(model, Scenario(0, -0.01)).v0 == pytest.approx(0.03**2)
    with pytest.raises(ValueError, match="would be negative"):
        contributions._shifted(model, Scenario(0, -0.05))


@pytest.mark.parametrize("scenarios", [[(-10, 0)], [(0, 5)], [(0.1,)], [0.1], "ladder", [(0, 0)] * 1001])
def test_bad_scenarios_are_refused(scenarios):
    with pytest.raises((ValueError, TypeError), match="scenarios"):
        jq.book_risk([asian(100, 1)], scenarios=scenarios)


def test_a_data_frame_prices():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(csv.DictReader([HEADER, GOOD])).assign(quantity=2)
    assert jq.price_book(frame, **FORWARD) == jq.price_book([jq.Trade("good", OPTION, MODEL, quantity=2)], **FORWARD)


@pytest.fixture
def positions(tmp_path):
    lines = [HEADER.strip() + ",quantity", GOOD.strip().replace("good", "Zürich") + ",-10", BAD.strip() + ",5"]
    (tmp_path / "book.csv").write_text("\n".join(lines), encoding="utf-8")
    return "book.csv"


def test_the_command_keeps_totals_apart_from_the_results(run, positions):
    status, out, err = run("price", positions, *QUICK, "--format", "json", "--scenarios")
    document = json.loads(out)
    assert (status, len(document["results"]), len(document["scenarios"])) == (1, 2, 21)
    assert document["totals"]["value"] == pytest.approx(-10 * document["results"][0]["price"])
    assert "the totals leave out bad" in err
    table = run("price", positions, *QUICK, "--spot-shifts=-10%,0.1", "--volatility-shifts", 0).out
    assert "left out: bad" in table and "-10%" in table and "+10%" in table


def test_csv_totals_have_a_file_of_their_own_and_excel_gets_its_mark(run, positions):
    assert "--totals FILE" in run("price", positions, "--scenarios", "--format", "csv").err
    run("price", positions, *QUICK, "--output", "out.csv", "--totals", "totals.csv", "--bom")
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbfid,price,stderr,paths")
    (good, _), (total,) = (
        csv.DictReader(Path(name).read_text("utf-8-sig").splitlines()) for name in ("out.csv", "totals.csv")
    )
    assert (good["id"], good["quantity"], total["left_out"]) == ("Zürich", "-10.0", "bad")
    assert float(total["value"]) == pytest.approx(float(good["value"]))


def within_errors(value, stderr, exact, most):
    assert (
        np.all(abs(np.array(value, float) - exact) <= 5 * np.array(stderr, float) + 1e-6 * abs(exact))
        and np.max(stderr) < most
    )


@pytest.mark.slow
def test_greeks_by_underlying_and_correlation_risk_are_margrabes():
    """An option to exchange B for A (Margrabe, 1978), held twice with its assets in either order, and a call on A."""
    swap = jq.European(0, 1, weights=[1, -1]), jq.BlackScholes([100, 95], 0.04, [0.2, 0.3], correlation=0.5)
    same = jq.European(0, 1, weights=[-1, 1]), jq.BlackScholes([95, 100], 0.04, [0.3, 0.2], correlation=0.5)
    trades = [
        jq.Trade("swap", *swap, quantity=3, underlyings=["A", "B"]),
        jq.Trade("same", *same, quantity=-1, underlyings=["B", "A"]),
        jq.Trade("call", jq.European(100, 1), MODEL, quantity=5, underlyings=["A"]),
        jq.Trade("nameless", jq.European(100, 1), MODEL, quantity=1),
    ]
    report = jq.book_risk(trades, greeks=True, scenarios=[(0.1, 0.05)], paths=2**10)
    totals, sigma = report["totals"], math.sqrt(0.04 + 0.09 - 0.06)
    d1 = math.log(100 / 95) / sigma + sigma / 2
    a, b, nameless = (totals["underlyings"][name] for name in ("A", "B", "spot 100"))
    within_errors(a["delta"], a["delta_stderr"], 2 * norm.cdf(d1) + 5 * norm.cdf(0.3), 1e-3)
    within_errors(b["delta"], b["delta_stderr"], -2 * norm.cdf(d1 - sigma), 1e-3)
    within_errors(b["vega"], b["vega_stderr"], 200 * norm.pdf(d1) * (0.3 - 0.1) / sigma, 0.1)
    within_errors(nameless["gamma"], nameless["gamma_stderr"], norm.pdf(0.3) / 20, 1e-5)
    for name, exact in (
        ("cross_gamma", -2 * norm.pdf(d1) / (95 * sigma)),
        ("correlation_risk", -200 * norm.pdf(d1) * 0.06 / sigma),
    ):
        within_errors(totals[name]["values"][0][1], totals[name]["stderr"][0][1], exact, abs(exact) / 100)
    assert report["results"][0]["position_delta"] == pytest.approx(3 * np.array(report["results"][0]["delta"]))
    (moved,) = report["scenarios"]
    exact = 2 * black_scholes(110, 104.5, 0, math.sqrt(0.0625 + 0.1225 - 0.0875), 1) + 6 * black_scholes(
        110, 100, 0.04, 0.25, 1
    )
    within_errors(moved["value"], moved["value_stderr"], exact, 0.01)
    assert "correlation risk" in totals_as_table(report) and "\ncorrelation_risk,A," in totals_as_csv(report)


@pytest.mark.slow
def test_a_quoted_options_vega_lies_on_its_own_quote():
    surface = jq.ImpliedSurface([0.5, 1], [80, 100, 120], [[0.24, 0.2, None], [0.23, 0.2, 0.18]])
    trade = jq.Trade(
        "call", jq.European(100, 1), jq.LocalVolatility(100, 0.04, surface), quantity=10, underlyings=["A"]
    )
    report = jq.book_risk([trade], greeks=True, paths=2**9)
    (grid,), vega = report["totals"]["vega_by_quote"], 1000 * norm.pdf(0.3)
    assert (grid["maturities"], grid["strikes"], grid["values"][0][2]) == ([0.5, 1], [[80, 100, 120]] * 2, 0)
    np.testing.assert_allclose(grid["values"], [[0, 0, 0], [0, vega, 0]], atol=0.03 * vega)
    assert np.sum(grid["values"]) == pytest.approx(report["totals"]["underlyings"]["A"]["vega"], rel=1e-6)
    assert "vega of A" in totals_as_table(report) and totals_as_csv(report).count("vega_by_quote") == 6
