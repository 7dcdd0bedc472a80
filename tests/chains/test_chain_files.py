"""Every layout gives the same chain, and what cannot be read is refused by name."""

import collections
import datetime
import io

import jax
import numpy as np
import pandas as pd
import pytest
from made_up_chains import (
    SPOT,
    TODAY,
    cboe,
    changed,
    day,
    old_cboe,
    options,
    plain,
    read,
    side_by_side,
    table,
    twins,
    yahoo,
)

import jaxqmc as jq

pytestmark = pytest.mark.filterwarnings("error")
MADE = options()


def assert_same(chain, made=MADE, spot=SPOT):
    expected = read(made, spot=spot)
    assert (chain.spot, chain.valuation_date, chain.expiries) == (spot, TODAY, expected.expiries)
    for ours, theirs in zip(jax.tree.leaves(chain), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def frame(text, **keywords):
    return pd.read_csv(io.StringIO(text), **keywords)


def dated(form):
    return plain([x._replace(expiry=x.expiry.strftime(form)) for x in MADE])


STATED = {
    "cboe": cboe(MADE),
    "cboe, saved by Excel": cboe(MADE, form="%m/%d/%y").replace("\n", ",,\r\n").encode("utf-8-sig"),
    "cboe, in a British browser": cboe(MADE, "5 January 2026 at 16:15 GMT-5"),
    "cboe, in a Spanish browser": cboe(MADE, "5 de enero de 2026, 16:15 GMT-5"),
    "cboe, in a German browser": cboe(MADE, "5. Januar 2026 um 16:15 GMT-5"),
    "cboe, in a Chinese browser": cboe(MADE, "2026年1月5日 GMT-5 16:15"),
    "cboe, joined": cboe(MADE[:18]) + cboe(MADE[18:]),
    "old cboe": old_cboe(MADE),
    "titles": "My quotes\nSpot,100\nValuation date: 2026-01-05\n\n" + plain(MADE),
    "columns": table(
        "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]",
        ((TODAY, SPOT, c.expiry, c.bid, c.ask, c.strike, p.bid, p.ask) for c, p in twins(MADE)),
    ),
}
UNSTATED = {
    "yfinance": yahoo(MADE),
    "yfinance, with its index": frame(yahoo(MADE)).to_csv(),
    "side by side": side_by_side(MADE),
    "suffixes": side_by_side(MADE, "expiration,bid_call,ask_call,strike,bid_put,ask_put"),
    "two header rows": ",Calls,,,Puts,\n" + side_by_side(MADE, "Expiry,Bid,Ask,Strike,Bid,Ask"),
    "puts first": ",Puts,,,Calls,\n"
    + side_by_side([x for c, p in twins(MADE) for x in (p, c)], "Expiry,Bid,Ask,Strike,Bid,Ask"),
    "other names": plain(MADE).replace("expiry,strike,kind,bid,ask", "Exp. Date,Strike Price,C/P,Bid ($),Offer ($)"),
    "letters": plain(MADE).replace("call", "C").replace("put", "P"),
    "German": dated("%d/%m/%Y").replace(",", ";").replace(".", ",").replace("/", "."),
    "UTF-16": plain(MADE).replace(",", "\t").encode("utf-16"),
    "American dates": dated("%m/%d/%Y"),
    "times of day": dated("%Y-%m-%dT16:00:00-05:00"),
    "Unix times": plain([x._replace(expiry=86400 * (x.expiry - datetime.date(1970, 1, 1)).days) for x in MADE]),
    "in no order": plain(MADE[::-1]),
    "remarks": plain(MADE[:18]) + ",,,,\nJune\n" + plain(MADE[18:]) + "Total,,,512.3,514.9\nSource: made up\n",
}


@pytest.mark.parametrize("name", STATED)
def test_a_file_that_states_the_spot_and_the_date(name):
    assert_same(read(STATED[name], valuation_date=None, spot=None))


@pytest.mark.parametrize("name", UNSTATED)
def test_a_file_that_does_not(name):
    assert_same(read(UNSTATED[name]))
    with pytest.raises(ValueError, match=r"Give valuation_date \(--valuation-date\) and spot \(--spot\)"):
        read(UNSTATED[name], valuation_date=None, spot=None)


@pytest.mark.compatibility
def test_frames_as_yfinance_gives_them():
    whole = frame(yahoo(MADE), parse_dates=["lastTradeDate"])
    result = collections.namedtuple("Options", "calls puts underlying")
    chains = [result(whole[n : n + 18 : 2], whole[n + 1 : n + 18 : 2], {}) for n in (0, 18, 36)]
    labelled = whole.assign(option_type=[x.kind for x in MADE], expiration=pd.to_datetime([x.expiry for x in MADE]))
    for source in (chains, [x for chain in chains for x in chain[:2]], labelled, whole.set_index("contractSymbol")):
        chain = jq.read_chain(source, "2026-01-05", 100)
        assert_same(chain)
        assert chain.name == "ABC"
    with pytest.raises(ValueError, match="no strike has a price for both a call and a put"):
        jq.read_chain(chains[0].calls, TODAY, SPOT)


def test_frames_that_pandas_has_reshaped():
    pivoted = frame(plain(MADE)).pivot(index=["expiry", "strike"], columns="kind", values=["bid", "ask"])
    for source in (frame(cboe(MADE), skiprows=3), pivoted, frame(plain(MADE)).convert_dtypes()):
        assert_same(jq.read_chain(source, np.datetime64("2026-01-05"), SPOT))


def test_a_workbook_with_a_sheet_for_each_kind(tmp_path):
    whole = frame(plain(MADE), parse_dates=["expiry"])
    with pd.ExcelWriter(tmp_path / "chain.xlsx") as writer:
        pd.DataFrame({"notes": ["made up"]}).to_excel(writer, sheet_name="About")
        for kind, part in whole.groupby("kind"):
            part.to_excel(writer, sheet_name=kind, startrow=2)
    with jq.valuation_date(TODAY):
        assert_same(jq.read_chain(tmp_path / "chain.xlsx", spot=SPOT))


def test_thousands_separators_and_currency_signs():
    made = options(strikes=range(4000, 6250, 250), spot=5000.0, half=1)
    rows = ((x.expiry, f'"{x.strike:,.0f}"', x.kind, f'"${x.bid:,.2f}"', f'"${x.ask:,.2f}"') for x in made)
    assert_same(read(table("expiry,strike,kind,bid,ask", rows), spot=5000), made, 5000)


def test_an_ambiguous_date_needs_its_order():
    made = options(days=[60])
    text = plain(made).replace("2026-03-06", "06/03/2026")
    with pytest.raises(ValueError, match="row 2, column expiry: '06/03/2026' is ambiguous"):
        read(text)
    assert_same(read(text, date_order="dmy"), made)


def test_the_arguments_come_before_the_file():
    chain = read(cboe(MADE, "January 7, 2026 at 4:15 AM EST", spot=100.2))
    assert_same(chain)
    assert_same(read(cboe(MADE, "5 stycznia 2026 16:15"), spot=None))


@pytest.mark.parametrize(
    ("sources", "keywords", "message"),
    [
        ([plain(MADE).replace(",85.0,put", ",8x5,put", 1)], {}, "file: row 5, column strike: '8x5' is not a number"),
        ([MADE, plain(MADE).replace("put", "future", 1)], {}, "file 2: row 3, column kind: 'future' is neither"),
        ([plain(MADE).replace("2026-03-20", "0.25", 1)], {}, "row 2, column expiry: '0.25' is not a date"),
        ([plain(MADE).replace("2026-03-20", "", 1)], {}, "row 2: the expiry is missing"),
        ([plain(MADE).replace(",80.0", ",-80", 1)], {}, "'-80' is not a positive number"),
        ([plain(MADE).replace(".", ",")], {}, "row 2 has 8 cells, and the header has 5"),
        ([plain(MADE).replace("kind", "colour")], {}, "has no column kind"),
        ([plain(MADE).replace("ask", "last")], {}, "needs a header with the columns"),
        (
            [yahoo(MADE).replace(",80.0,", ",8.0,", 1)],
            {},
            "the strike is 8.0, but the symbol 'ABC260320C00080000' says",
        ),
        ([yahoo(MADE).replace("ABC260320C", "ABC261320C", 1)], {}, "'ABC261320C00080000' is no symbol"),
        ([plain([])], {}, "no quotes"),
        ([""], {}, "empty"),
        ([], {}, "at least one file"),
        (
            [yahoo(MADE)],
            {"valuation_date": None},
            r"Give valuation_date \(--valuation-date\). The last trade is on 2026-01-05",
        ),
        ([cboe(MADE, "soon")], {"valuation_date": None}, "Give valuation_date.*row 3: 'soon' is not a date"),
        (
            [cboe(MADE)],
            {"valuation_date": "2026-01-06"},
            "valuation_date is 2026-01-06, but the quotes are of 2026-01-05",
        ),
        ([MADE], {"valuation_date": "2027-01-05"}, "no expiry can be used.*has expired"),
        ([MADE], {"spot": 1000}, "far from the spot, 1000"),
        ([MADE], {"spot": -1}, "spot"),
        ([side_by_side(MADE, "expiry,put bid,put ask,strike,call bid,call ask")], {}, "calls and puts swapped"),
        ([cboe(MADE[:18]), cboe(MADE[18:], "January 6, 2026 at 4:15 PM EST")], {}, "different days.*file 1.*file 2"),
        ([cboe(MADE[:18]) + cboe(MADE[18:], "January 6, 2026 at 4:15 PM EST")], {}, "different days"),
        ([cboe(MADE[:18]), cboe(MADE[18:], spot=110)], {}, "different underlyings or times"),
        ([yahoo(MADE), yahoo(changed(MADE, lambda x: x._replace(root="ABCD")))], {}, "underlyings: ABC .* and ABCD"),
        ([MADE, options(spot=101)], {}, "different days or underlyings: .* options have two prices"),
        ([MADE, options(days=[30], strikes=range(40, 60, 2), spot=50)], {}, "file 2: the forward .* far from the spot"),
    ],
)
def test_refusals(sources, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(*sources, **keywords)


def test_an_error_names_the_path(tmp_path):
    (tmp_path / "abc.csv").write_text(plain(MADE).replace("call", "cal", 1))
    with pytest.raises(ValueError, match=r"abc\.csv: row 2, column kind: 'cal'"):
        jq.read_chain(tmp_path / "abc.csv", TODAY, SPOT)
    with pytest.raises(TypeError, match="source must be"):
        jq.read_chain({"strike": [100]})


def test_last_trades_that_contradict_the_date_are_warned_of():
    with pytest.warns(UserWarning, match="last trade in file is on 2025-12-01"):
        read(yahoo(MADE, traded=datetime.date(2025, 12, 1)))
    with pytest.warns(UserWarning, match="Are they of one day"):
        read(yahoo(MADE[:18]), yahoo(MADE[18:], traded=day(-3)))
