"""The `jaxqmc fit` command."""

import io
import json
import math
import sys
from pathlib import Path

import made_up_chains as made_up
import pytest
from oracles import black_scholes

import jaxqmc as jq
from jaxqmc._calibration import calibrate

MADE = made_up.options()


@pytest.fixture
def chain(tmp_path):
    def chain(text=None):
        (tmp_path / "chain.txt").write_text(text or made_up.cboe(MADE))
        return "chain.txt"

    return chain


def vanillas(options, name="ABC"):
    rows = ((n, "European", name, x.kind, x.strike, x.expiry) for n, x in enumerate(options))
    Path("book.csv").write_text(
        "# jaxqmc csv version 2\n" + made_up.table("id,product,underlying,kind,strike,maturity", rows)
    )
    return "book.csv"


@pytest.mark.slow
def test_the_market_holds_the_chains_own_model(run, chain):
    stale = made_up.changed(MADE, lambda x: x.moved(1.5), 347, 90, "put")
    status, out, err = run("fit", chain(made_up.cboe(stale)), "--output", "market.json", "--plot", "fit.svg")
    assert (status, err) == (0, "") and "fit is outside" in Path("fit.svg").read_text()
    assert "26 of 26 (100%) of the quotes that were kept" in out and "26 of 27 (96.2%) of all" in out
    assert "2026-12-18" in out and "1 quote: stale" in out
    (trade,), expected = jq.load_book(vanillas(MADE[:1]), market="market.json"), jq.read_chain("chain.txt")
    assert isinstance(trade.model, jq.LocalVolatility) and trade.model.spot == 100
    for name in ("rate", "dividend", "surface"):
        for field, value in vars(getattr(expected, name)).items():
            assert getattr(getattr(trade.model, name), field) == pytest.approx(value, rel=1e-12, nan_ok=True)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_market_prices_the_quotes_inside_bid_and_ask(run, chain):
    assert run("fit", chain(), "--output", "market.json").status == 0
    options = MADE[1::9]
    status, out, _ = run("price", vanillas(options), "--market", "market.json", "--format", "json", "--paths", "2^14")
    assert status == 0
    for option, row in zip(options, json.loads(out)["results"], strict=True):
        assert option.bid < row["price"] < option.ask and row["stderr"] < 0.005


def test_a_flat_smile_gives_its_volatility_and_the_market_goes_to_standard_output(run, monkeypatch):
    flat = [
        made_up.quoted(146, strike, kind, black_scholes(100, strike, 0.03, 0.3, 0.4, kind=kind), 0.02)
        for strike in made_up.STRIKES
        for kind in ("call", "put")
    ]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(made_up.plain(flat).encode())))
    flags = "--model", "black-scholes", "--name", "XYZ", "--valuation-date", "2026-01-05", "--spot", 100, "--rate", "3%"
    status, out, err = run("fit", "-", *flags, "--plot", "fit.svg")
    assert "9 of 9 inside" in Path("fit.svg").read_text()
    assert status == 0 and "9 of 9 (100%)" in err and "converged" not in err
    (trade,) = jq.load_book(vanillas(flat[:1], "XYZ"), market=io.StringIO(out))
    assert trade.model.volatility == pytest.approx(0.3, abs=2e-4) and trade.model.rate.values == pytest.approx([0.03])

    monkeypatch.setattr(calibrate, "_MOST_EVALUATIONS", 1)
    sys.stdin.buffer.seek(0)
    assert "It has not converged" in run("fit", "-", *flags).err


@pytest.mark.slow
@pytest.mark.parametrize("model", ["Heston", "Bates", "Merton", "VarianceGamma", "NormalInverseGaussian"])
def test_every_other_model_comes_near_the_smile(run, chain, model):
    assert run("fit", chain(), "--model", model, "--output", "market.json").status == 0
    trades = jq.load_book(vanillas(MADE[18:36]), market="market.json")
    assert type(trades[0].model).__name__ == model
    for option in MADE[18:36]:
        value = jq.vanilla_price(trades[0].model, option.strike, 165 / 365, option.kind)
        assert math.isclose(value, (option.bid + option.ask) / 2, abs_tol=0.2)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_stochastic_local_model_keeps_the_quotes_beside_its_variance(run, chain):
    status, out, _ = run("fit", chain(), "--model", "StochasticLocalVolatility", "--output", "market.json")
    (trade,), option = jq.load_book(vanillas(MADE[27:28]), market="market.json"), MADE[27]
    assert status == 0 and f"xi = {trade.model.xi:.4g}" in out and type(trade.model) is jq.StochasticLocalVolatility
    low, high = jq.price(trade.product, trade.model).interval()
    assert option.bid < high and low < option.ask and high - low < 0.1


@pytest.mark.slow
@pytest.mark.optimised
def test_a_rough_model_is_fitted_with_its_variance_curve(run, chain):
    status, out, _ = run("fit", chain(), "--model", "RoughBergomi", "--output", "market.json")
    assert status == 0 and " then " in out and "points of volatility" in out
    trades = jq.load_book(vanillas(MADE[18:36:3]), market="market.json")
    assert isinstance(trades[0].model.variance, jq.Curve)
    for option, trade in zip(MADE[18:36:3], trades, strict=True):
        assert math.isclose(jq.price(trade.product, trade.model).value, (option.bid + option.ask) / 2, abs_tol=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: No such file"),
        (["--model", "Hestn"], "Did you mean 'Heston'"),
        (["--model", "Hybrid"], "'Hybrid' is not a known model"),
        (["--output", "./chain.txt"], "the chain itself"),
        (["--output", "other.csv"], "written as JSON"),
        (["--output", "fit.png", "--plot", "fit.png"], "different files"),
        (["--plot", "fit.gif"], "must end in"),
        (["--name", "A|B"], "--name"),
        (["--rate", "high"], "Write a rate"),
        (["--spot", "nan"], "spot"),
        (["--valuation-date", "2026-01-05"], "Give spot (--spot)"),
    ],
)
def test_bad_files_and_flags_write_nothing(run, chain, arguments, message):
    status, out, err = run("fit", chain(made_up.plain(MADE)), *arguments)
    assert (status, out) == (2, "") and message in err
    assert [path.read_text() for path in Path().iterdir()] == [made_up.plain(MADE)]
