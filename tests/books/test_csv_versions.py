"""A CSV file keeps its meaning in every release, and a marker turns newer columns on."""

import re

import pytest

import jaxqmc as jq
from jaxqmc._books.catalogue import MODELS, PRODUCTS, defaults
from jaxqmc._books.read.sheets import csv_versions

MARKER = "# jaxqmc csv version 2\n"
BOOK = """\
id,product,kind,strike,maturity,steps,fixing_weights,knock,lower,barrier_continuous,window,spot,rate,volatility
asian,Asian,call,100,1,2,1|3,,,,,100,0.04,0.2
barrier,European,call,100,1,,,out,90,yes,0|0.25,100,0.04,0.2
"""
OLD_BOOK = """\
product,kind,strike,maturity,steps,spot,rate,volatility,{}
Asian,call,100,1,2,100,0.04,0.2,2
"""


def products(trades):
    assert [(trade.error, trade.warning) for trade in trades] == [(None, None)] * len(trades)
    return repr([trade.product for trade in trades])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        MARKER + BOOK,
        f'My book\n"JAXQMC CSV Version: 2",,,\n\n{BOOK}',
        BOOK.replace("\n", ",\n").replace("volatility,", "volatility,jaxqmc_csv_version_2"),
        MARKER + BOOK.replace("window", "Barrier Window").replace("1|3", "100% ; 300%"),
        MARKER + BOOK.replace(",", ";").replace(".", ","),
    ],
    ids=["first line", "among titles", "in the header", "other spellings", "decimal commas"],
)
def test_the_marker_turns_the_new_columns_on(load, text):
    asian = jq.Asian(100, [0.5, 1], fixing_weights=[1, 3])
    barrier = jq.Barrier(jq.European(100, 1), "out", lower=90, continuous=True, window=(0, 0.25))
    assert products(load(text)) == repr([asian, barrier])


def test_a_window_may_be_dates(load):
    trades = load(MARKER + BOOK.replace("0|0.25", "2026-09-11|2026-11-23"), valuation_date="2026-06-30")
    assert trades[1].product.window == (73 / 365, 146 / 365)


@pytest.mark.parametrize("title", ["", "version,2\n", "# version 2\n", "# jaxqmc csv version 1\n"])
def test_without_the_marker_they_are_ignored_and_a_warning_says_how_to_turn_them_on(load, title):
    with pytest.warns(UserWarning, match=f"is ignored.*'{MARKER.strip()}' above the header") as caught:
        trades = load(title + BOOK)
    assert [str(warning.message).split("'")[1] for warning in caught] == ["fixing_weights", "window"]
    barrier = jq.Barrier(jq.European(100, 1), "out", lower=90, continuous=True)
    assert products(trades) == repr([jq.Asian(100, [0.5, 1]), barrier])


@pytest.mark.parametrize(
    "title", ["version", "jaxqmc_version", "window", "windows", "Window Start", "quantities", "fixing weight"]
)
def test_an_old_files_own_columns_neither_count_nor_look_misspelt(load, title):
    with pytest.warns(UserWarning, match="ignored"):
        assert products(load(OLD_BOOK.format(title))) == repr([jq.Asian(100, [0.5, 1])])


def test_a_portfolio_row_fails_alone_and_brings_no_columns(load):
    with pytest.warns(UserWarning, match="ignored: 'quantities'"):
        asian, portfolio = load(OLD_BOOK.format("quantities") + "Portfolio,,,,,100,0.04,0.2,2\n")
    assert asian.error is None
    assert re.match("row 3, column product: a Portfolio does not fit .* JSON", portfolio.error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0|0.25", "0.25", "row 4, column window: .*two times"),
        ("0|0.25", "0|", "row 4, column window: .*not a number"),
        ("0|0.25", "0.5|0.25", "row 4, column window: "),
        ("out,90,yes", ",,", "row 4, column window: a barrier needs 'in' or 'out'"),
        ("1|3", "1|2|3", "row 3, column fixing_weights: "),
        ("1,,,out", "1,,1,out", "row 4, column fixing_weights: European .* must be empty"),
    ],
)
def test_a_bad_cell_in_a_new_column_is_named(load, old, new, message):
    (error,) = [trade.error for trade in load(MARKER + BOOK.replace(old, new)) if trade.error]
    assert re.match(message, error), error


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MARKER.replace("2", "4") + BOOK, "CSV version 4, and this release reads"),
        (MARKER.replace("2", "1") + MARKER + BOOK, "CSV version 1 and 2"),
        (MARKER + BOOK.replace("window", "windw"), "Did you mean 'window'"),
    ],
    ids=["later version", "two versions", "misspelt"],
)
def test_a_marked_file_that_cannot_be_read(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


def test_version_1_has_the_columns_that_it_was_released_with():
    """A new column belongs in `ADDED_IN`, under a new version, and never in this list."""
    released = """
        alpha amount autocall average barrier_continuous barrier_steps barrier_times beta cash continuous correlation
        coupon coupon_barrier delta dividend id initial kappa kind knock knock_in lower maturity memory missed_coupons
        model notional nu on past_fixings product put_strike rate rebate rho running_extremum sigma spot steps
        steps_per_year strike theta times upper v0 valuation_date volatility weights xi
    """
    groups = [csv_versions.GENERAL, csv_versions.COMMON, csv_versions.BARRIER, *csv_versions.ARGUMENTS.values()]
    assert {name for group in groups for name in group} - set(csv_versions.ADDED_IN) == set(released.split())


@pytest.mark.parametrize("name", csv_versions.ARGUMENTS)
def test_every_column_is_an_argument_of_its_constructor(name):
    inside = dict.fromkeys(csv_versions.RIGHTS, jq.European) | {"Swaption": jq.Swap}
    cls = inside.get(name) or (PRODUCTS.classes | MODELS.classes)[name.lower()]
    assert set(csv_versions.ARGUMENTS[name]) <= set(defaults(cls))


def test_an_americans_start_needs_version_3(load):
    rows = "product,kind,strike,maturity,exercise_start,spot,rate,volatility\nAmerican,put,100,1Y,{},100,0.03,0.2"
    for start, years in [("2026-09-11", 0.2), ("2026-01-01", 0)]:
        assert (
            load(MARKER.replace("2", "3") + rows.format(start), valuation_date="2026-06-30")[0].product.start == years
        )
    with pytest.warns(UserWarning, match="'exercise_start' is ignored.*version 3"):
        assert load(MARKER + rows.format("6M"), valuation_date="2026-06-30")[0].product.start == 0
