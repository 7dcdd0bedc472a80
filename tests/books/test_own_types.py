"""A user's own products and models in a book, and the example module."""

import json
from pathlib import Path
from typing import Literal

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import ROOT, assert_agrees, assert_matches_sample, black, black_scholes, discrete_knock_out, simulate
from scipy import stats
from test_groups import assert_as_alone

import jaxqmc as jq
from jaxqmc._books.price import rows
from jaxqmc._cli.modules import types_of

slow = pytest.mark.slow
EXAMPLE = ROOT / "docs" / "examples" / "structured.py"
Cliquet, VarianceSwap, TargetRedemptionForward, Accumulator = types_of(str(EXAMPLE))
MODEL, MONTHS = jq.BlackScholes(100, 0.04, 0.2), jq.schedule(1, 12)


class RangeNote(jq.Product):
    times: tuple
    lower: float
    upper: float
    rate: float = 0.01
    pays_in: Literal["Cash", "Shares"] = jq.static(default="Cash")
    days: int = jq.static(default=1)
    capped: bool = jq.static(default=False)
    reset_date: float = jq.static(default=0.0)

    def cash_flows(self, path):
        return self.rate * jnp.mean((self.lower < path.spots) & (path.spots < self.upper))


class Squared(jq.Product):
    inner: jq.Product

    @property
    def times(self):
        return self.inner.times


class Normal(jq.Model):
    spot: float
    rate: float
    width: float

    def step(self, state, step):
        return jq.State(state.spot + self.width * jnp.sqrt(step.length) * step.normals[0])


TYPES = [RangeNote, Squared, Normal, Cliquet]
HEADER = "id,product,maturity,steps,Lower,upper,product_rate,pays in,days,capped,reset_date,spot,rate,volatility\n"
ROW = "a,range note,1,4,90,110,8%,shares,5,yes,2026-12-29,100,4%,20%\n"
NOTE = {"type": "RangeNote", "times": {"maturity": 1, "steps": 4}, "lower": 90, "upper": 110, "rate": "8%"}
NOTE |= {"pays_in": "shares", "days": 5, "capped": True, "reset_date": "2026-12-29"}
FLAT = {"type": "BlackScholes", "spot": 100, "rate": 0.04, "volatility": 0.2}


def test_every_format_reads_every_kind_of_field(load):
    from test_workbooks import workbook

    cells = [line.strip().split(",") for line in (HEADER, ROW)]
    expected = vars(RangeNote(jq.schedule(1, 4), 90, 110, 0.08, "Shares", 5, True, 182 / 365))
    for book in (HEADER + ROW, workbook({"Trades": cells}), {"model": FLAT, "trades": [{"product": NOTE}]}):
        (trade,) = load(book, types=TYPES, valuation_date="2026-06-30")
        assert vars(trade.product) == expected and type(trade.product.days) is int and trade.model.rate == 0.04


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",90,", ",90%,", "row 2, column lower: '90%' is a percentage"),
        (",90,", ",,", "column lower: RangeNote needs lower"),
        ("8%", "high", "column product_rate: 'high' is not a number"),
        ("shares", "share", "column pays_in: pays_in must be one of 'Cash', 'Shares'.*Did you mean 'Shares'"),
        (",5,", ",5.5,", "column days: '5.5' is not a whole number"),
        ("yes", "maybe", "column capped: 'maybe' is neither"),
        ("range note", "RangeNot", "not a known product. Did you mean 'RangeNote'"),
    ],
)
def test_a_bad_cell_fails_its_trade_and_is_named(load, old, new, message):
    bad, good = load(HEADER + ROW.replace(old, new) + "b" + ROW[1:], types=TYPES, valuation_date="2026-06-30")
    assert good.error is None
    with pytest.raises(ValueError, match=message):
        raise ValueError(bad.error)


def test_misspellings_and_strangers_are_refused(load):
    with pytest.raises(ValueError, match="Did you mean 'capped'"):
        load(HEADER.replace("capped", "caped") + ROW, types=TYPES)
    assert "Did you mean 'lower'" in load({"trades": [{"product": NOTE | {"lowr": 1}}]}, types=TYPES)[0].error
    assert "needs --module, or types=" in load({"trades": [{"product": NOTE}]})[0].error
    header, row = HEADER.replace("capped", "knock"), ROW.replace("yes", "out")
    assert "its own lower" in load(header + row, types=TYPES, valuation_date="2026-06-30")[0].error


def test_types_nest_with_the_built_in_ones(load):
    inner = {"type": "Squared", "inner": {"type": "European", "strike": 100, "maturity": 1}}
    product = {"type": "Barrier", "underlying": inner, "knock": "out", "times": [0.5, 1], "upper": 130}
    (trade,) = load({"model": FLAT, "trades": [{"product": product}]}, types=TYPES)
    assert trade.product.underlying.inner.strike == 100


def test_a_model_comes_from_a_row_or_from_the_market(load):
    from test_workbooks import workbook

    call = {"underlying": "A", "product": {"type": "European", "strike": 100, "maturity": 1}}
    asset = {"model": "Normal", "spot": 100, "rate": 0, "width": 15}
    sheets = {
        "Trades": [["product", "kind", "strike", "maturity", "underlying"], ["European", "call", 100, 1, "A"]],
        "Underlyings": [["name", *asset], ["A", *asset.values()]],
    }
    row = "product,kind,strike,maturity,model,spot,rate,width\nEuropean,call,100,1,normal,100,0,15\n"
    for book in (row, workbook(sheets), {"version": 2, "market": {"underlyings": {"A": asset}}, "trades": [call]}):
        assert vars(load(book, types=TYPES)[0].model) == vars(Normal(100, 0, 15))
    paying = {"version": 2, "market": {"underlyings": {"A": asset | {"dividend": 0.02}}}, "trades": [call]}
    assert "Normal has no field dividend" in load(paying, types=TYPES)[0].error


@pytest.mark.parametrize(
    ("types", "error", "message"),
    [
        ("structured.py", TypeError, "types must hold subclasses.*'structured.py'"),
        ([type("Asian", (jq.Product,), {})], ValueError, "name of a built-in type, got Asian"),
        ([Cliquet, type("Cliquet", (jq.Product,), {})], ValueError, "two called Cliquet"),
    ],
)
def test_bad_types_are_refused(load, types, error, message):
    with pytest.raises(error, match=message):
        load(HEADER + ROW, types=types)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import jaxqmc\n1 / 0\n", "--module own.py, line 2: ZeroDivisionError"),
        ("class A(\n", "SyntaxError"),
        ("from jaxqmc import Asian\n", "holds no subclass"),
        (None, "own.py: No such file"),
    ],
)
def test_a_bad_module_stops_the_command(run, book, source, message):
    if source:
        Path("own.py").write_text(source)
    status, out, err = run("price", book(), "--module", "own.py")
    assert (status, out) == (2, "") and message in err


@slow
def test_trades_of_one_shape_are_batched(monkeypatch):
    monkeypatch.delattr(rows, "price")
    trades = [jq.Trade(k, Cliquet(jq.schedule(1 + k / 10, 4), 100, -0.02, 0.04 + k / 100), MODEL) for k in range(5)]
    assert_as_alone(trades)


@slow
def test_a_rare_payment_is_aimed_at_in_a_book_too():
    def product(level):
        return jq.Payoff(
            lambda spots: jnp.maximum(spots[-1] - 100, 0) + jnp.where(spots[0] > level, 1e6, 0), [0.1, 1.0]
        )

    assert "importance" in assert_as_alone([jq.Trade(x, product(x), MODEL) for x in (100.0, 135.0)])[1]["method"]


@slow
def test_a_cliquet_is_a_sum_of_call_spreads():
    forward, deviation = np.exp(0.01), 0.1
    spread = black(forward, 0.98, deviation) - black(forward, 1.05, deviation)
    found = jq.price(Cliquet(jq.schedule(1, 4), 100, -0.02, 0.05, minimum=-1), MODEL)
    assert_agrees(found, np.exp(-0.04) * 4 * (spread - 0.02))
    spots = np.insert(simulate(100, 0.04, 0.2, jq.schedule(1, 4)).reshape(-1, 4), 0, 100, axis=1)
    sample = np.maximum(np.clip(np.diff(spots) / spots[:, :-1], -0.02, 0.05).sum(axis=1), 0)
    assert_matches_sample(jq.price(Cliquet(jq.schedule(1, 4), 100, -0.02, 0.05), MODEL), np.exp(-0.04) * sample)


@slow
def test_a_variance_swap_pays_the_second_moment():
    variance = 0.04 + 0.02**2 / 12
    assert_agrees(jq.price(VarianceSwap(MONTHS, 100, 0.15), MODEL), np.exp(-0.04) * 100 * (variance - 0.15**2) / 0.3)


@slow
def test_a_target_redemption_forward_stops_at_its_target():
    strip = sum(
        black_scholes(100, 95, 0.04, 0.2, x) - 2 * black_scholes(100, 95, 0.04, 0.2, x, kind="put") for x in MONTHS
    )
    assert_agrees(jq.price(TargetRedemptionForward(MONTHS, 95, 1e6), MODEL), strip)
    spots = simulate(100, 0.04, 0.2, MONTHS).reshape(-1, 12)
    left, paid = np.full(len(spots), 30.0), 0
    for time, spot in zip(MONTHS, spots.T, strict=True):
        amount = np.where(left > 0, np.where(spot > 95, np.minimum(spot - 95, left), 2 * (spot - 95)), 0)
        left, paid = left - np.maximum(amount, 0), paid + np.exp(-0.04 * time) * amount
    assert_matches_sample(jq.price(TargetRedemptionForward(MONTHS, 95, 30), MODEL), paid)


def accumulator(strike, dividend=0.0):
    """A strip of knock-outs, by quadrature. A dividend yield is a lower rate with the discounting put back."""

    def purchase(spots):
        return np.where(spots > strike, 1, 2) * (spots - strike)

    return sum(
        np.exp(-dividend * time)
        * discrete_knock_out(purchase, 100, 0.04 - dividend, 0.2, MONTHS[:count], 20, 110, kink=strike)
        for count, time in enumerate(MONTHS, 1)
    )


@slow
def test_the_example_book(run):
    status, out, err = run("price", EXAMPLE.with_suffix(".csv"), "--module", EXAMPLE, "--format", "json")
    assert (status, err) == (0, "")
    *_, held, solved = json.loads(out)["results"]
    margin = stats.t.ppf(0.9995, 15)
    assert abs(held["price"] - accumulator(90, 0.01)) < margin * held["stderr"] < 0.3
    low, high = (accumulator(solved["solution"] + x * margin * solved["solution_stderr"], 0.01) for x in (1, -1))
    assert low < 0 < high < 0.6
