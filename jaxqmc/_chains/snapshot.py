"""The one underlying, day and spot that all the quotes of a chain must share."""

import datetime
import statistics

from jaxqmc._chains.read.rows import Listing
from jaxqmc._chains.read.symbols import underlying_of
from jaxqmc._core.checks import warn

# An export that is made over a long weekend has that day's date, and the quotes of the last close.
_CLOSED_DAYS = 4
# Files that are saved one after the other differ a little in their spots.
_SPOT_DRIFT = 0.02
# With so many trades on its last day, a table would have had one on the next.
_BUSY = 5


def underlying_name(listing: Listing) -> str | None:
    places = {quote.root: quote.place for quote in reversed(listing.quotes) if quote.root}
    names = sorted({underlying_of(root, set(places)) for root in places})
    if len(names) > 1:
        found = " and ".join(f"{name} ({places[name]})" for name in names[:2])
        raise ValueError(f"the quotes are of different underlyings: {found}. Read one at a time")
    return names[0].partition("-")[0] if names else None


def day_and_spot(listing: Listing, today: datetime.date | None, spot: float | None) -> tuple[datetime.date, float]:
    """What the user gives, or else what the tables state. Neither is ever guessed."""
    if len(listing.dates) > 1:
        found = " and ".join(f"{day} ({place})" for day, place in list(listing.dates.items())[:2])
        raise ValueError(f"the quotes are of different days: {found}. Read one day at a time")
    if listing.spots and max(listing.spots) > (1 + _SPOT_DRIFT) * min(listing.spots):
        found = " and ".join(f"{x:g} ({listing.spots[x]})" for x in (min(listing.spots), max(listing.spots)))
        raise ValueError(f"the quotes are of different underlyings or times: the spot is {found}")
    for day, place in listing.dates.items():
        if today is not None and not 0 <= (day - today).days <= _CLOSED_DAYS:
            raise ValueError(f"valuation_date is {today}, but the quotes are of {day} ({place})")
    today = today or next(iter(listing.dates), None)
    spot = spot or (statistics.median_low(listing.spots) if listing.spots else None)
    if today is None or spot is None:
        raise ValueError(_request(listing, today is None, spot is None))
    _check_trades(listing, today)
    return today, spot


def _request(listing: Listing, needs_day: bool, needs_spot: bool) -> str:
    wanted, notes = [], []
    if needs_day:
        wanted.append(("the day of the quotes", "valuation_date (--valuation-date)"))
        notes.append(listing.unread.get("date"))
        if listing.trades:
            notes.append(f"The last trade is on {max(map(max, listing.trades.values()))}")
    if needs_spot:
        wanted.append(("the underlying's price", "spot (--spot)"))
        notes.append(listing.unread.get("spot"))
    things, names = zip(*wanted, strict=True)
    request = f"{listing.quotes[0].source} does not state {' or '.join(things)}. Give {' and '.join(names)}"
    return ". ".join([request, *filter(None, notes)])


def _check_trades(listing: Listing, today: datetime.date) -> None:
    """yfinance states no day, but its last trades hint at one. They are in UTC, so an evening's is on the next day."""
    if not listing.trades:
        return
    latest = {source: max(days) for source, days in listing.trades.items()}
    newest = max(latest, key=latest.__getitem__)
    if not -1 <= (today - latest[newest]).days <= _CLOSED_DAYS:
        warn(f"valuation_date is {today}, but the last trade in {newest} is on {latest[newest]}. Is the date right?")
    for source, day in latest.items():
        if day < latest[newest] and listing.trades[source].count(day) >= _BUSY:
            warn(f"the last trade in {source} is on {day}, and in {newest} on {latest[newest]}. Are they of one day?")
            return
