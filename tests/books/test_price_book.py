"""Pricing a book from Python."""

import _thread
import json
import signal
import time

import jax
import jax.experimental
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black_scholes

import jaxqmc as jq
from jaxqmc._books.price import pricing, rows

MODEL = jq.BlackScholes(100, 0.04, 0.2)
QUICK = {"method": "forward", "paths": 2**8}


def asian(strike, steps=4, model=MODEL):
    return jq.Trade(f"k{strike}", jq.Asian(strike, jq.schedule(1, steps)), model)


@pytest.mark.compatibility
def test_rows_are_the_prices_of_the_trades_in_order():
    trades = [asian(strike) for strike in (110, 90, 100, 95, 105)]
    for trade, row in zip(trades, jq.price_book(trades, key=3, **QUICK), strict=True):
        alone = jq.price(trade.product, trade.model, key=3, **QUICK)
        assert row == {
            "id": trade.id,
            "price": pytest.approx(float(alone), rel=1e-13),
            "stderr": pytest.approx(float(alone.stderr), rel=1e-10),
            **{"paths": 256, "replicates": 16, "method": alone.method, "converged": True, "bias": 0},
        }


@pytest.mark.slow
def test_trades_of_like_shape_share_their_programs():
    compiled = []

    def listen(event, seconds, **details):
        compiled.append(event)

    jq.price_book([asian(100, 9)], tolerance=1e-3)
    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(1.0)
    heard = len(compiled)
    results = jq.price_book([asian(90 + steps, steps) for steps in range(10, 17)], tolerance=1e-3)
    assert heard and len(compiled) == heard
    assert all(row["converged"] and 0 < row["stderr"] < 5e-4 for row in results)


@pytest.mark.slow
def test_the_portfolio_example_prices_without_a_warning(examples):
    spread, *others = jq.price_book(examples / "portfolio.json")
    exact = black_scholes(100, 100, 0.05, 0.25, 1) - black_scholes(100, 110, 0.05, 0.25, 1)
    assert spread["price"] == pytest.approx(exact, abs=1e-4)
    assert all("price" in row and "warning" not in row for row in (spread, *others))


def test_failures_of_every_kind_leave_the_rest():
    basket = jq.Trade("weights", jq.European(100, 1, weights=[1, 2, 3]), jq.BlackScholes([1, 2], 0, 0.2, 0, 0.5))
    overflow = asian(100, model=jq.BlackScholes(1e308, 0.04, 0.9))
    unread = jq.Trade("unread", None, None, "row 2: no")
    results = jq.price_book([unread, basket, asian(90), overflow], **QUICK)
    assert [sorted(row) == ["error", "id"] for row in results] == [True, True, False, True]
    assert (results[0]["error"], results[1]["error"][:7]) == ("row 2: no", "weights")
    assert "not a finite number" in results[3]["error"]


def test_pandas_takes_trades_and_rows():
    pandas = pytest.importorskip("pandas")
    trades = [asian(90), jq.Trade("bad", None, None, "why")]
    frame = pandas.DataFrame(jq.price_book(trades, **QUICK))
    assert frame["price"].dtype == float and frame["price"].isna().tolist() == [False, True]
    assert pandas.DataFrame(trades)["id"].tolist() == frame["id"].tolist() == ["k90", "bad"]


@pytest.mark.filterwarnings("error")
def test_a_missed_tolerance_warns_in_its_own_row():
    results = jq.price_book(
        [asian(100), asian(90, model=jq.BlackScholes(100, 0.04, 0))], tolerance=1e-9, max_paths=2**9, **QUICK
    )
    assert [row["converged"] for row in results] == [False, True]
    assert ["not met" in row.get("warning", "") for row in results] == [True, False]


@pytest.mark.slow
def test_a_trade_too_large_for_the_threads_still_meets_its_tolerance(monkeypatch):
    trades, keywords = [asian(100), asian(105)], {"tolerance": 5e-3, **QUICK}
    expected = jq.price_book(trades, **keywords)
    monkeypatch.setattr(pricing, "_SMALL_WORK", 2**15)
    assert expected[0]["paths"] > 2**9
    assert jq.price_book(trades, **keywords) == expected


@pytest.mark.compatibility
def test_threads_never_price_in_another_precision_than_the_caller(monkeypatch):
    precision = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
    monkeypatch.setattr(pricing, "price_trade", lambda *_: rows.Priced({"bytes": jax.numpy.zeros(()).itemsize}))
    with precision(False):
        assert jq.price_book([asian(90), asian(95)], **QUICK) == [{"bytes": 4}] * 2


def test_ctrl_c_keeps_what_is_priced(monkeypatch, request):
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def price(product, model, **keywords):
        if product.strike == 3:
            _thread.interrupt_main()
        if product.strike >= 3:
            time.sleep(0.02)
        return jq.price(product, model, **keywords)

    monkeypatch.setattr(rows, "price", price)
    with pytest.warns(UserWarning, match="interrupted after"):
        results = jq.price_book([asian(strike) for strike in range(400)], **QUICK)
    assert all("price" in row for row in results[:4])
    assert results[-1] == {"id": "k399", "error": pricing.INTERRUPTED}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"paths": 1000}, "1024"),
        ({"method": "pac"}, "method"),
        ({"paths": 2**31}, "limit"),
        ({"replicates": 10**9}, "limit"),
    ],
)
def test_bad_keywords_are_not_blamed_on_the_trades(keywords, message):
    with pytest.raises(ValueError, match=message):
        jq.price_book([asian(100)], **keywords)


@settings(max_examples=15)
@given(st.tuples(*[st.floats(-2, 200) | st.floats()] * 4))
def test_any_numbers_give_a_finite_price_or_an_error(load, numbers):
    header = "product,kind,steps,maturity,strike,spot,rate,volatility\nAsian,call,4,1,"
    (row,) = jq.price_book(load(header + ",".join(map(repr, numbers))), **QUICK)
    json.dumps(row, allow_nan=False)
    assert row["price"] >= 0 if "price" in row else "Error" not in row["error"]
