"""Numbers and dates as people write them."""

import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqmc._books.text.dates import find_date, year_fraction
from jaxqmc._books.text.numbers import NumberFormat, decimal_marks

finite = st.floats(allow_nan=False, allow_infinity=False)


@given(finite)
def test_every_float_reads_back_under_either_mark(value):
    assert NumberFormat(".").read(repr(value)) == value
    assert NumberFormat(",").read(repr(value).replace(".", ",")) == value


@given(st.integers(0, 10**12), st.sampled_from([",.", ".,", " ,", "'.", "\u202f,", "\u00a0."]))
def test_grouped_digits_with_decimals_need_no_context(cents, marks):
    text = f"{cents // 100:,}.{cents % 100:02}".translate(str.maketrans(",.", marks))
    assert NumberFormat(None).read(text) == cents / 100


@given(st.integers(-9999, 9999))
def test_a_percentage_is_the_very_float_of_its_fraction(points):
    assert NumberFormat().read(f"{points / 100}%", percent=True) == points / 10_000


@pytest.mark.parametrize(
    ("mark", "text"), [(".", "1,000"), (",", "1.000"), (None, "1,085"), (None, "1.085"), (".", "-412,500")]
)
def test_a_separator_that_may_be_either_is_refused(mark, text):
    with pytest.raises(ValueError, match=r"ambiguous.*decimal option"):
        NumberFormat(mark).read(text)


def test_a_stated_mark_settles_it_and_excludes_the_other():
    assert [NumberFormat(mark, stated=True).read("1,000") for mark in ".,"] == [1000, 1]
    with pytest.raises(ValueError, match="decimal mark"):
        NumberFormat(".", stated=True).read("0,2")


@pytest.mark.parametrize(
    "text",
    [
        "",
        ".",
        "nan",
        "inf",
        "1_000",
        "0x10",
        "1,00,0",
        "1.2.3",
        "10 0",
        "#N/A",
        "5k",
        "1e",
        "--1",
        "(5",
        "(-5)",
        "-5-",
        "10²",
    ],
)
def test_what_is_not_a_number(text):
    with pytest.raises(ValueError, match="not a number"):
        NumberFormat().read(text, percent=True, money=True)


def test_units_count_only_where_they_belong():
    assert NumberFormat().read("$1,250.50", money=True) == NumberFormat(",").read("1.250,5 €", money=True) == 1250.5
    for text, allowed in (("95%", {"money": True}), ("$0.2", {"percent": True}), ("$5%", {"money": True})):
        with pytest.raises(ValueError, match=r"percentage|plain number"):
            NumberFormat().read(text, **allowed)


def test_only_numbers_that_allow_one_mark_are_evidence():
    assert decimal_marks(["1,000", "1.085", "100", "call"]) == set()
    assert decimal_marks(["1.000", "0,125", "4%"]) == {","}
    assert decimal_marks(["1,000,000"]) == {"."}


dates = st.dates(datetime.date(1990, 1, 1), datetime.date(2099, 12, 31))
CLEAR = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00Z", "%d-%b-%Y", "%B %d, %Y"]


@given(dates, st.sampled_from(CLEAR), st.sampled_from([None, "dmy", "mdy"]))
def test_clear_dates_read_in_any_order(date, form, order):
    assert find_date(date.strftime(form), order) == date


@given(dates, st.sampled_from([("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy"), ("%d.%m.%Y", "dmy")]))
def test_day_and_month_are_never_guessed(date, style):
    text = date.strftime(style[0])
    assert find_date(text, style[1]) == date
    if date.day > 12 or date.day == date.month:
        assert find_date(text) == date
    else:
        with pytest.raises(ValueError, match="ambiguous"):
            find_date(text)


def test_two_digit_years_need_an_order():
    assert find_date("21-Dec-26", "dmy") == datetime.date(2026, 12, 21)
    with pytest.raises(ValueError, match="two digits"):
        find_date("21-Dec-26")


@pytest.mark.parametrize("text", ["2027-02-29", "2027-13-01", "31 Foo 2027", "12/31/2027"])
def test_impossible_dates(text):
    with pytest.raises(ValueError, match="not a date"):
        find_date(text, "dmy")


def test_year_fractions_are_actual_over_365():
    assert year_fraction(datetime.date(2029, 1, 1), datetime.date(2028, 1, 1)) == 366 / 365
