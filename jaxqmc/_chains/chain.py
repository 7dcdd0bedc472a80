"""`read_chain` and its result."""

import collections
import datetime
from collections.abc import Sequence

import numpy as np

from jaxqmc._books.read.load import reader_for
from jaxqmc._books.write.table import align
from jaxqmc._chains.curves import dividend_curve
from jaxqmc._chains.forwards import find_forwards
from jaxqmc._chains.quote import Dropped
from jaxqmc._chains.read.rows import Listing, add_table
from jaxqmc._chains.read.tables import ChainSource, read_tables
from jaxqmc._chains.series import series_by_expiry
from jaxqmc._chains.snapshot import day_and_spot, underlying_name
from jaxqmc._chains.volatilities import quoted_surface
from jaxqmc._core.checks import as_date, as_real, enforce, is_hidden, positive, warn
from jaxqmc._core.dates import Date
from jaxqmc._core.pytree import Node, static
from jaxqmc._market.curve import Curve, as_term
from jaxqmc._market.plausibility import warn_of_units
from jaxqmc._models.local.implied.surface import ImpliedSurface

# The first forward, discounted, may be this far from the spot, and this much more for each year, without a warning.
_OUT_OF_STEP = (0.001, 0.15)


class Chain(Node):
    """The market that listed options imply. ``LocalVolatility(spot, rate, surface, dividend)`` is its model.

    Attributes:
        spot: The underlying's price.
        valuation_date: The day of the quotes, which is time 0.
        rate: A `Curve` of forward interest rates.
        dividend: A `Curve` of the dividend yield, with any cost of borrowing, that gives each forward.
        surface: An `ImpliedSurface` with a row for each expiry. A volatility less and plus its spread is the bid and
            the ask.
        dropped: What was left out. Each entry has an `expiry`, a `strike`, a `kind`, a `reason`, a `bid`, an `ask`
            and a `place` in the files. One for a whole expiry has the `expiry` and the `reason`, and else None.
        name: The underlying's ticker, or None if the files have none.
        expiries, forwards, discounts: The date, the forward and the discount factor of each row of the surface.
    """

    spot: float
    valuation_date: datetime.date = static()
    rate: Curve
    dividend: Curve
    surface: ImpliedSurface
    dropped: tuple[Dropped, ...] = static()
    name: str | None = static()
    expiries: tuple[datetime.date, ...] = static()
    forwards: np.ndarray
    discounts: np.ndarray

    def __repr__(self) -> str:
        if not isinstance(self.forwards, np.ndarray):  # A placeholder, as from `jax.tree.map`.
            return f"Chain(valuation_date={self.valuation_date})"
        return describe(self)


def read_chain(
    source: ChainSource,
    valuation_date: Date | None = None,
    spot: float | None = None,
    *,
    rate: float | Curve | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Chain:
    """Read the bids and asks of listed calls and puts, on one underlying and one day. They are taken as European.

    Put-call parity gives each expiry's forward and discount factor, and the options out of the money give its smile.

    >>> import io
    >>> text = '''expiry,strike,call bid,call ask,put bid,put ask
    ... 2027-06-30,90,15.70,15.80,4.15,4.25
    ... 2027-06-30,100,9.10,9.20,7.15,7.25
    ... 2027-06-30,110,4.35,4.45,12.00,12.10'''
    >>> chain = read_chain(io.StringIO(text), valuation_date="2026-06-30", spot=100)
    >>> chain.forwards.round(2).tolist(), chain.discounts.round(3).tolist()
    ([102.03], [0.96])

    Args:
        source: A CSV file or an .xlsx workbook, as a path or open; a DataFrame; or a list of those. It may be Cboe's
            export, yfinance's chain, or a table of expiry, strike, kind, bid and ask.
        valuation_date: The day of the quotes, if the source does not state it.
        spot: The underlying's price, if the source does not state it, or in place of the one that it states.
        rate: The interest rate, a number or a `Curve`, in place of the one that the quotes imply.
        date_order, decimal, encoding: As for `load_book`, to settle what a file leaves ambiguous.

    Returns:
        A `Chain`, with the `spot`, the `valuation_date`, the `rate`, the `dividend`, the `surface`, and what was
        `dropped`. It prints as a summary.

    Raises:
        ValueError: The source is not a readable chain, mixes days or underlyings, or lacks the spot or the date.
        OSError: A file cannot be opened.
        ImportError: A file is a workbook, and openpyxl is not installed.
    """
    if is_hidden((spot, rate)):
        raise TypeError("read_chain runs on the host: call it outside jit, vmap and grad")
    if isinstance(valuation_date, np.datetime64):
        valuation_date = as_date("valuation_date", valuation_date)
    reader = reader_for(valuation_date, date_order, decimal)
    if spot is not None:
        spot = float(as_real("spot", spot))
        enforce([positive("spot", spot)])
    if rate is not None:
        warn_of_units("rate", term := as_term("rate", rate))
        rate = term if isinstance(term, Curve) else Curve([1.0], [term])  # type: ignore[list-item]
    listing, tables = Listing(), list(read_tables(source, reader, encoding))
    for table in tables:
        add_table(listing, table)
    sources = dict.fromkeys(table.source for table in tables)
    if not listing.quotes:
        raise ValueError(f"{', '.join(sources)}: there are no quotes under the header")
    name, (today, spot) = underlying_name(listing), day_and_spot(listing, reader.today, spot)
    dropped: list[Dropped] = []
    expiries, rate = find_forwards(series_by_expiry(listing.quotes, today, dropped), spot, rate, dropped)
    expiries, surface = quoted_surface(expiries, dropped)
    dropped.sort(key=lambda entry: (entry.expiry, entry.strike or 0))
    if surface is None or rate is None:
        raise ValueError(
            f"{', '.join(sources)}: no expiry can be used on {today}. Left out: {'; '.join(_tally(dropped)[:4])}"
        )
    maturities = np.array(surface.maturities)
    forwards, discounts = np.array([(expiry.forward, expiry.discount) for expiry in expiries]).T
    _check_spot(spot, maturities[0], forwards[0] * discounts[0])
    dividend = dividend_curve(spot, maturities, forwards * discounts)
    dates = tuple(expiry.series.expiry for expiry in expiries)
    return Chain(spot, today, rate, dividend, surface, tuple(dropped), name, dates, forwards, discounts)


def _check_spot(spot: float, maturity: float, prepaid: float) -> None:
    if abs(np.log(prepaid / spot)) > _OUT_OF_STEP[0] + _OUT_OF_STEP[1] * maturity:
        warn(
            f"the spot is {spot:g}, but the first expiry implies about {prepaid:.6g}. The dividend yield up to that "
            "expiry makes up the difference. Unless a dividend is due, the spot and the quotes are of different "
            f"times: give spot={prepaid:.6g} (--spot)"
        )


def describe(chain: Chain, **more: Sequence[str]) -> str:
    """A table of the expiries, with any `more` columns, and what was left out."""
    maturities = np.array(chain.surface.maturities)
    rates = -np.log(chain.discounts) / maturities
    columns = {
        "expiry": [str(expiry) for expiry in chain.expiries],
        "forward": [f"{forward:#.6g}" for forward in chain.forwards],
        "rate": [f"{rate:.2%}" for rate in rates],
        "dividend": [f"{x:z.2%}" for x in rates - np.log(chain.forwards / chain.spot) / maturities],
        "quotes": [str(count) for count in np.isfinite(np.asarray(chain.surface.volatilities)).sum(axis=1)],
        **more,
    }
    table = align([list(columns), *zip(*columns.values(), strict=True)], "<" + ">" * (len(columns) - 1))
    left_out = "\n  ".join(["\n\nLeft out:", *_tally(chain.dropped)]) if chain.dropped else ""
    return f"{chain.name or 'Chain'} on {chain.valuation_date}, with the spot at {chain.spot:.10g}\n\n{table}{left_out}"


def _tally(dropped: Sequence[Dropped]) -> list[str]:
    """A line for each expiry that is left out, and one for all the quotes with one reason."""
    counts = collections.Counter(entry.reason for entry in dropped if entry.strike is not None)
    lines = [str(entry) for entry in dropped if entry.strike is None]
    return lines + [f"{count:,} quote{'s' * (count > 1)}: {reason}" for reason, count in counts.most_common()]
