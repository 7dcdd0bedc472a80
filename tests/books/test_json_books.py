"""What a JSON book means, and its limits."""

import datetime
import json
import re
import tracemalloc

import numpy as np
import pytest

import jaxqmc as jq
from jaxqmc._books import limits
from jaxqmc._books.catalogue import MODELS, PRODUCTS
from jaxqmc._models.base import Model
from jaxqmc._products.base import Product

MODEL = {"type": "BlackScholes", "spot": 100, "rate": 0.04, "volatility": 0.2}
CALL = {"type": "European", "strike": 100, "maturity": 1}
HESTON = {
    "type": "Heston",
    "spot": 100,
    "rate": 0,
    "v0": 0.04,
    "kappa": 1,
    "theta": 0.04,
    "xi": 0.5,
    "rho": 0,
}


def book(*trades, **top):
    return {"version": 1, "model": MODEL, "trades": list(trades), **top}


def asian(steps):
    return {"type": "Asian", "strike": 100, "times": {"maturity": 1, "steps": steps}}


def portfolio(*products, **arguments):
    return {"type": "Portfolio", "products": list(products), **arguments}


def knock_out(**arguments):
    return {"type": "Barrier", "underlying": CALL, "knock": "out", "lower": 90, "continuous": True, **arguments}


@pytest.mark.compatibility
@pytest.mark.filterwarnings("error")
def test_the_examples_mean_what_they_always_have(examples):
    single, basket = jq.load_book(examples / "paper.json")
    option = jq.Asian(100, jq.schedule(1, 250))
    assert repr(single) == repr(jq.Trade("asian", option, jq.BlackScholes(100, 0.04, 0.2)))
    np.testing.assert_allclose(basket.model.volatility, np.linspace(0.1, 0.3, 10), atol=1e-12)

    trades = jq.load_book(examples / "exotics.json") + jq.load_book(examples / "portfolio.json")
    assert not any(trade.error or trade.warning for trade in trades)
    barrier = jq.Barrier(jq.European(100, 1), "out", jq.schedule(1, 16), upper=130, rebate=1, continuous=True)
    rate, volatility = jq.Curve([184 / 365, 1], [0.03, 0.04]), jq.Curve([0.5, 1], [0.25, 0.2])
    assert repr(trades[0]) == repr(jq.Trade("up-and-out", barrier, jq.BlackScholes(100, rate, volatility, 0.01)))


def test_portfolios_fixing_weights_and_windows(load):
    weighted = {**asian(2), "past_fixings": [98], "fixing_weights": [0.5, "25%", "0.25"]}
    product = portfolio(weighted, portfolio(knock_out(window=[0.1, "2026-09-11"]), CALL), quantities=[2, "-1"])
    (trade,) = load(book({"product": product}, valuation_date="2026-06-30"))
    call = jq.European(100, 1)
    members = [
        jq.Asian(100, [0.5, 1], past_fixings=[98], fixing_weights=[0.5, 0.25, 0.25]),
        jq.Portfolio([jq.Barrier(call, "out", lower=90, continuous=True, window=(0.1, 0.2)), call]),
    ]
    assert repr(trade) == repr(jq.Trade("1", jq.Portfolio(members, [2, -1]), jq.BlackScholes(100, 0.04, 0.2)))


def test_a_members_warning_stays_with_its_trade(load):
    short, whole = load(book({"product": portfolio(knock_out(times=[0, 0.25]))}, {"product": knock_out()}))
    assert "window" in short.warning and whole.warning is None


def test_spelling_is_free_and_other_keys_of_a_trade_are_ignored(load):
    product = {
        "Type": "asian",
        " Strike ": None,
        "KIND": " Put",
        "times": ["2027-06-30"],
        "Past Fixings": ["98.5"],
    }
    trade = {"id": 7, "product": product, "model": {**MODEL, "volatility": "20%"}, "expected": {"price": 1}}
    (read,) = load(json.dumps(book(trade)).encode("utf-16"), valuation_date=datetime.datetime(2026, 6, 30, 9))
    expected = jq.Asian(None, [1], "put", past_fixings=[98.5])
    assert repr(read) == repr(jq.Trade(7, expected, jq.BlackScholes(100, 0.04, 0.2)))


@pytest.mark.parametrize(
    ("trade", "message"),
    [
        ({"product": {**CALL, "strke": 1}}, "product: .*Did you mean 'strike'"),
        ({"product": {**CALL, "Strike": 1}}, "product: the key 'strike' appears twice"),
        ({"product": {**CALL, "strike": float("nan")}}, "product.strike: .*finite"),
        ({"product": {**CALL, "strike": 10**400}}, "product.strike: .*finite"),
        ({"product": {**CALL, "strike": "1,000"}}, "product.strike: .*ambiguous"),
        ({"product": {**CALL, "weights": [1, True]}}, "product.weights: True is not a number"),
        ({"product": {"type": "European", "strike": 1}}, "product.maturity: .*missing"),
        ({"product": {"strike": 1}}, "product: the key 'type' is missing"),
        ({"product": MODEL}, "product: 'BlackScholes' is not a known product"),
        ({"product": {"type": "Payoff", "function": "print", "times": [1]}}, "product: a Payoff is code"),
        ({"product": {"type": "load_book", "file": "book.json"}}, "product: .*not a known product"),
        (
            {"product": {"type": "Barrier", "underlying": {**CALL, "kind": "cal"}, "knock": "in"}},
            "product.underlying.kind",
        ),
        ({"product": CALL, "modle": MODEL}, "Did you mean 'model'"),
        (
            {"product": CALL, "model": {**MODEL, "rate": {"times": [1], "values": [0]}}},
            "model.rate: .*'type'",
        ),
        ({"product": CALL, "id": [1]}, "id must be text"),
        ({}, "'product' is missing"),
        (5, "expected an object"),
        (
            {"product": asian(10**9)},
            "product.times.steps: too many steps: 1,000,000,000, and the limit is 100,000",
        ),
        ({"product": asian(2000), "model": {**MODEL, "spot": [100] * 501}}, "too many steps times assets"),
        ({"product": CALL, "model": {**MODEL, "spot": [100] * 1001}}, "too many assets"),
        (
            {"product": {**CALL, "maturity": 100}, "model": {**HESTON, "steps_per_year": 2000}},
            "too many steps",
        ),
        ({"product": portfolio(CALL, {**CALL, "kind": "cal"})}, r"product.products\[1\].kind: "),
        ({"product": portfolio(CALL, None)}, r"product.products\[1\]: expected an object"),
        ({"product": portfolio({"type": "Payoff"})}, r"product.products\[0\]: a Payoff is code"),
        ({"product": portfolio(products=CALL)}, "product.products: expected a list"),
        ({"product": portfolio()}, "product.products: "),
        ({"product": portfolio(CALL, quantities=[1, 2])}, "product.quantities: "),
        ({"product": portfolio(CALL, quantities=["$5"])}, "product.quantities: .*not a plain number"),
        ({"product": portfolio(asian(60_000), portfolio(asian(60_000)))}, "too many steps: 120,003"),
        ({"product": portfolio(*[portfolio(*[CALL] * 500)] * 2)}, "too many members of a portfolio: 1,002"),
        ({"product": knock_out(window=0.25)}, "product.window: .*two times.*0.25"),
        ({"product": knock_out(window=[0, 46568])}, "product.window: .*200 years"),
        ({"product": {**CALL, "maturity": 201}}, "product.maturity: .*200 years"),
    ],
)
def test_a_bad_trade_says_why_and_leaves_the_others(load, trade, message):
    good, bad = load(book({"product": CALL}, trade))
    assert good.error is None
    assert re.match(f"trade 2[,:] .*{message}", bad.error), bad.error


@pytest.mark.parametrize(("base", "built_in"), [(Model, MODELS), (Product, PRODUCTS)])
def test_a_file_may_name_every_exported_constructor_but_payoff(base, built_in):
    exports = [getattr(jq, name) for name in jq.__all__]
    classes = {item for item in exports if isinstance(item, type) and issubclass(item, base)}
    assert set(built_in.classes.values()) == classes - {base, jq.Payoff}


def test_a_file_cannot_name_a_users_subclass(load):
    class Mine(jq.European):
        pass

    (trade,) = load(book({"product": {**CALL, "type": Mine.__name__}}))
    assert "'Mine' is not a known product" in trade.error


def test_a_repeated_key_fails_its_trade(load):
    text = json.dumps(book({"id": "a", "product": CALL})).replace('"strike"', '"strike": 90, "strike"')
    assert load(text) == [jq.Trade("a", None, None, "trade 1, product: the key 'strike' appears twice")]


@pytest.mark.parametrize("spot", [-1, "x"])
def test_a_bad_shared_model_fails_only_the_trades_that_use_it(load, spot):
    shared, own = load(book({"product": CALL}, {"product": CALL, "model": MODEL}, model={**MODEL, "spot": spot}))
    assert shared.error.startswith("top-level model.spot: ")
    assert own.error is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (book({"product": CALL}, version=4), "version 4"),
        (book({"product": CALL}, valuation_date="01/02/2026"), "valuation_date: .*ambiguous"),
        (book(), "no trades"),
        ({"version": 1}, "'trades'"),
        ('[{"product": {}}]', "must be an object"),
        ('{"trades": [], "trades": []}', "appears twice"),
        ('{"trades": [\n{},]}', "line 2, column"),
        ('{"trades": ' + "[" * 40 + "]" * 40 + "}", "nests deeper"),
        pytest.param('{"trades": ' + "[" * 100_000, "nests deeper|not valid JSON", id="bottomless"),
    ],
)
def test_a_file_that_cannot_be_read(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_an_unknown_top_level_key_is_ignored_aloud(load):
    with pytest.warns(UserWarning, match="'paths' is ignored"):
        load(book({"product": CALL}, paths=1024))


def test_a_book_that_is_too_large_is_refused_before_it_is_built(load):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="too many dates"):
            load(book(*[{"product": asian(limits.STEPS)}] * 501))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**24


def test_an_endless_file_is_refused():
    class Endless:
        def read(self, size):
            return bytes(size)

    with pytest.raises(ValueError, match="limit of 64 MiB"):
        jq.load_book(Endless())


def test_the_manual_states_the_limits(pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "books.md").read_text(encoding="utf-8")
    for name, limit in vars(limits).items():
        if name.isupper():
            shown = {"PATHS": f"2^{limit.bit_length() - 1}"} | dict.fromkeys(
                ("FILE_BYTES", "UNPACKED_BYTES"), f"{limit >> 20} MiB"
            )
            assert f"| {shown.get(name, f'{limit:,}')} |" in manual, name
