"""Dates in Python: the valuation date, day counts, business days and quoted curves."""

import datetime
import json
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from oracles import ROOT

import jaxqmc as jq

TODAY = "2026-06-30"
DATES = [datetime.date(2026, 9, 11), datetime.date(2027, 6, 30)]
QUANTLIB = json.loads((ROOT / "tests/data/quantlib_dates.json").read_text())


@pytest.mark.compatibility
@pytest.mark.parametrize(
    "times",
    [DATES, list(map(str, DATES)), np.array(DATES, "datetime64[ns]"), np.array(DATES), (0.2, DATES[1])],
    ids=["dates", "text", "nanoseconds", "objects", "mixed"],
)
def test_a_date_is_its_days_over_365(times):
    with jq.valuation_date(TODAY):
        built = jq.Asian(100, times), jq.Curve(times, [0.01, 0.02]), jq.Dividends(times, [1, 2])
        assert [item.times for item in built] == [(0.2, 1.0)] * 3
        assert jq.European(100, times[1]).maturity == jq.schedule(times[1], 4)[-1] == 1


def test_dates_of_pandas():
    pandas = pytest.importorskip("pandas")
    index = pandas.to_datetime(DATES)
    with jq.valuation_date(pandas.Timestamp("2026-06-30 17:30", tz="Asia/Tokyo")):
        assert jq.Asian(100, index).times == jq.Asian(100, pandas.Series(index)).times == (0.2, 1.0)
        with pytest.raises(ValueError, match="maturity must be a day of the calendar, got NaT"):
            jq.European(100, pandas.NaT)


def test_the_valuation_date_holds_in_its_own_block_and_thread_alone():
    with jq.valuation_date(TODAY), ThreadPoolExecutor(1) as pool:
        with jq.valuation_date("2027-04-18"):
            assert jq.European(100, DATES[1]).maturity == 0.2
        assert jq.European(100, DATES[1]).maturity == 1
        assert isinstance(pool.submit(jq.European, 100, DATES[1]).exception(), TypeError)
    with pytest.raises(TypeError, match="maturity holds the date 2027-06-30, which needs a valuation date"):
        jq.European(100, DATES[1])


def test_a_compiled_function_never_keeps_an_outer_valuation_date():
    def years(x):
        return x * jq.European(100, DATES[1]).maturity

    with jq.valuation_date(TODAY), pytest.raises(TypeError, match=r"under jax\.jit"):
        jax.jit(years)(1.0)
    assert jax.jit(jq.valuation_date(TODAY)(years))(2.0) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.Asian(100, ["2026-06-29", TODAY]), "times must not be before the valuation date.*2026-06-29"),
        (lambda: jq.Asian(100, DATES[::-1]), "times must be sorted"),
        (lambda: jq.European(100, "2027-02-29"), "maturity must be a day of the calendar"),
        (lambda: jq.European(100, "01/02/2027"), "maturity must be a number"),
        (lambda: jq.European(100, np.datetime64("NaT")), "maturity must be a date"),
        (lambda: jq.year_fraction(TODAY, 1.0), "end must be a date"),
        (lambda: jq.year_fraction(DATES, DATES[:1]), "same length"),
        (lambda: jq.year_fraction(TODAY, TODAY, "ACT/366"), "day_count must be one of"),
        (lambda: jq.business_schedule(TODAY, TODAY, "1M"), "maturity must be after start"),
        (lambda: jq.business_schedule("2026-10-30", "2026-10-31", "1M"), "moves to 2026-10-30"),
        (lambda: jq.business_schedule(TODAY, DATES[1], "0M"), "frequency must be"),
        (lambda: jq.business_schedule(TODAY, DATES[1], "1M", roll="next"), "roll must be"),
        (lambda: jq.business_schedule(TODAY, DATES[1], "1M", weekdays="never"), "weekdays must"),
        (lambda: jq.quoted_curve([1], [0.03], "par rates"), "holds must be"),
        (lambda: jq.quoted_curve([1], [-0.9], "discount factors"), "values must be positive"),
        (lambda: jq.quoted_curve([0, 1], [0.99, 0.9], "discount factors"), "1 at time 0"),
        (lambda: jq.quoted_curve([1], [-1.5], "zero rates", compounding="annual"), "above -100%"),
        (lambda: jq.quoted_curve([0.5], [0.03], "zero rates", "30/360"), "times that are dates"),
    ],
)
def test_refusals(call, message):
    with jq.valuation_date(TODAY), pytest.raises((ValueError, TypeError), match=message):
        call()


def test_day_counts_by_hand():
    # 61 days of 2027 and 121 of the leap year 2028.
    expected = {"ACT/365F": 182 / 365, "Actual/360": 182 / 360, "30/360": 0.5, "act/act": 61 / 365 + 121 / 366}
    for name, years in expected.items():
        assert jq.year_fraction("2027-11-01", "2028-05-01", name) == pytest.approx(years, rel=1e-14)
    assert [360 * jq.year_fraction("2027-02-28", "2027-03-31", name) for name in ("30/360", "30E/360")] == [33, 32]


def test_day_counts_are_quantlibs():
    starts, ends, *expected = zip(*QUANTLIB["year fractions"], strict=True)
    for name, years in zip(QUANTLIB["day counts"], expected, strict=True):
        np.testing.assert_allclose(jq.year_fraction(starts, ends, name), years, rtol=0, atol=1e-13)
    assert 360 * jq.year_fraction("2027-02-28", "2027-05-31", "30/360 US") == 90


def test_a_schedule_by_hand():
    # 2026-10-31 is a Saturday, and the next business day is in November.
    monthly = jq.business_schedule("2026-09-15", "2026-12-31", "monthly", holidays=["2026-10-30", "2026-11-30"])
    assert list(map(str, monthly)) == ["2026-09-30", "2026-10-29", "2026-11-27", "2026-12-31"]
    daily = jq.business_schedule("2026-12-23", "2026-12-29", "1D", holidays=["2026-12-25"])
    assert [date.day for date in daily] == [24, 28, 29]
    ends = jq.business_schedule("2026-10-30", "2027-04-30", "3M", end_of_month=True, roll="unadjusted")
    assert list(map(str, ends)) == ["2027-01-31", "2027-04-30"]


@pytest.mark.filterwarnings("ignore:the schedule has a stub")
def test_schedules_are_quantlibs():
    for *terms, roll, generation, expected in QUANTLIB["schedules"]:
        schedule = jq.business_schedule(*terms, holidays=QUANTLIB["holidays"], roll=roll, generation=generation)
        assert list(map(str, schedule)) == expected, (terms, roll, generation)


@pytest.mark.filterwarnings("error")
def test_a_maturity_that_has_been_rolled_warns_of_its_stub():
    terms = "2026-01-15", "2028-01-17", "3M"
    with pytest.warns(UserWarning, match="first period runs only from 2026-01-15 to 2026-01-19"):
        assert len(jq.business_schedule(*terms)) == 9
    assert jq.business_schedule(*terms, generation="forward") == jq.business_schedule("2026-01-15", "2028-01-15", "3M")
    with pytest.warns(UserWarning, match="last period runs only from 2027-01-18 to 2027-01-20"):
        jq.business_schedule("2026-01-18", "2027-01-20", "6M", generation="forward")


@pytest.mark.filterwarnings("error")
def test_the_end_of_month_rule_adds_no_period():
    dates = jq.business_schedule("2026-04-29", "2027-10-29", "6M", end_of_month=True)
    assert list(map(str, dates)) == ["2026-10-30", "2027-04-30", "2027-10-29"]
    dates = jq.business_schedule("2026-02-27", "2026-05-29", "1M", end_of_month=True, generation="forward")
    assert list(map(str, dates)) == ["2026-03-31", "2026-04-30", "2026-05-29"]


def book(today, times, **model):
    model = {"type": "BlackScholes", "spot": 100, "rate": 0, "volatility": 0.2, **model}
    trade = {"product": {"type": "Asian", "strike": 100, "times": times}, "model": model}
    return {"valuation_date": today, "trades": [trade, trade]}


def days(trade):
    return np.rint(365 * np.array(trade.product.times)).tolist()


def test_a_date_that_has_passed_may_roll_to_one_to_come(load):
    for today, maturity, expected in [("2026-08-16", "2026-09-15", [1, 30]), ("2026-08-16", "2026-08-15", [1])]:
        assert days(load(book(today, {"maturity": maturity, "frequency": "1M"}))[0]) == expected
    month_ends = {"maturity": "2027-02-28", "frequency": "3M", "end_of_month": True}
    assert days(load(book("2026-11-28", month_ends))[0]) == [2, 90]
    assert (
        "after the valuation date" in load(book("2026-08-17", {"maturity": "2026-08-15", "frequency": "1M"}))[0].error
    )


def test_each_trade_of_a_file_hears_of_a_stub_and_may_count_forward(load):
    times = {"start": "2026-01-15", "maturity": "2028-01-17", "frequency": "3M"}
    assert all("stub" in trade.warning for trade in load(book("2026-01-15", times)))
    forward = load(book("2026-01-15", times | {"generation": "Forward"}))[0]
    assert forward.warning is None and len(days(forward)) == 8
    rows = "product,kind,strike,maturity,frequency,start_date,generation,spot,rate,volatility\n"
    rows += "Asian,call,100,2028-01-17,3M,2026-01-15,forward,100,0,0.2"
    assert days(load("# jaxqmc csv version 3\n" + rows, valuation_date="2026-01-15")[0]) == days(forward)
    with pytest.warns(UserWarning, match="'generation' is ignored.*version 3"):
        assert len(days(load("# jaxqmc csv version 2\n" + rows, valuation_date="2026-01-15")[0])) == 9


def test_a_dividend_dated_today_in_a_trades_own_model_warns(load):
    cash = {"type": "Dividends", "times": [TODAY], "amounts": [3]}
    trade = load(book(TODAY, [1], cash_dividends=cash))[0]
    assert trade.model.cash_dividends.times == (0,) and "dividend dated today" in trade.warning


@pytest.mark.parametrize("convert", [datetime.datetime.fromisoformat, np.datetime64])
@pytest.mark.parametrize(
    ("now", "maturity", "warns"),
    [
        ("2026-06-30T09:30", "2026-06-30T16:00", True),
        ("2026-06-30T00:00", "2026-06-30T16:00", True),
        ("2026-06-30T16:00", "2026-07-02T09:30", True),
        ("2026-06-30T16:00", "2026-07-01T16:00", False),
        ("2026-06-30T09:30", "2026-09-30T16:00", False),
    ],
)
def test_a_time_of_day_that_matters_is_not_dropped_in_silence(convert, now, maturity, warns):
    with jq.valuation_date(convert(now)), warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        jq.European(100, convert(maturity))
    assert ["time of day" in str(warning.message) for warning in heard] == [True] * warns


def discounts(curve):
    return np.exp(-np.cumsum(curve.values * np.diff(curve.times, prepend=0)))


def test_quoted_curves_by_hand():
    factors = jq.quoted_curve([0, 1, 3], [1, 0.97, 0.9], "discount factors")
    np.testing.assert_allclose(discounts(factors), [0.97, 0.9])
    forwards = jq.quoted_curve([0.2, 1], [0.03, 0.05], "forward rates", "ACT/360", "simple")
    np.testing.assert_allclose(1 / discounts(forwards), np.cumprod([1 + 0.03 * 73 / 360, 1 + 0.05 * 292 / 360]))
    slope = jax.grad(lambda rate: jq.quoted_curve([2], rate[None], "zero rates", compounding="annual").values[0])
    assert math.isclose(slope(np.array(0.03)), 1 / 1.03)


def test_zero_rates_discount_as_quantlibs():
    today, pillars, rates, factors = QUANTLIB["discounts"].values()
    for terms, expected in factors.items():
        with jq.valuation_date(today):
            curve = jq.quoted_curve(pillars, rates, "zero rates", *terms.split(", ")[::-1])
        np.testing.assert_allclose(discounts(curve), expected, rtol=1e-13)
