"""The quotes of each expiry: of one root, and one for each strike and kind."""

import collections
import datetime
from typing import NamedTuple

import numpy as np

from jaxqmc._chains.parity import Pairs
from jaxqmc._chains.quote import Dropped, Quote
from jaxqmc._chains.read.symbols import is_adjusted
from jaxqmc._core.checks import DAYS_IN_YEAR

REPEATED = "a repeat of another row"
OTHER_ROOT = "the expiry is taken from the root"
# If more than this share of the contracts have rows that contradict each other, the rows are of two snapshots.
_MOST_CONTRADICTED = 0.2


class Series(NamedTuple):
    """The options of one root and one expiry."""

    expiry: datetime.date
    maturity: float
    quotes: dict[tuple[float, str], Quote]  # by strike and kind, in order
    pairs: Pairs

    @property
    def root(self) -> str:
        return next(iter(self.quotes.values())).root

    @property
    def source(self) -> str:
        return next(iter(self.quotes.values())).source

    @property
    def two_sided(self) -> int:
        return sum(bool(quote.bid) and not quote.fault for quote in self.quotes.values())


def series_by_expiry(quotes: list[Quote], today: datetime.date, dropped: list[Dropped]) -> list[list[Series]]:
    """For each expiry after today, in order, the series of its roots."""
    roots = {quote.root for quote in quotes}
    for expiry in sorted({quote.expiry for quote in quotes if quote.expiry <= today}):
        dropped.append(Dropped.whole(expiry, "it expires today" if expiry == today else "it has expired"))
    grouped: dict[datetime.date, dict[str, dict]] = collections.defaultdict(lambda: collections.defaultdict(dict))
    for quote in _distinct([quote for quote in quotes if quote.expiry > today], dropped):
        if is_adjusted(quote.root, roots):
            dropped.append(quote.dropped(f"the root {quote.root} is adjusted for a corporate action"))
        else:
            grouped[quote.expiry][quote.root][quote.strike, quote.kind] = quote
    return [
        [Series(expiry, (expiry - today).days / DAYS_IN_YEAR, own, _pairs(own)) for own in by_root.values()]
        for expiry, by_root in grouped.items()
    ]


def _distinct(quotes: list[Quote], dropped: list[Dropped]) -> list[Quote]:
    """In order. Of the rows of one contract the narrowest is kept, or none if they have no price in common."""
    contracts = collections.defaultdict(list)
    for quote in quotes:
        contracts[quote.expiry, quote.root, quote.strike, quote.kind].append(quote)
    kept, contradicted = [], []
    for _, rows in sorted(contracts.items()):
        bids, asks = zip(*[row.band for row in rows if not row.fault] or [(0, 0)], strict=True)
        if max(bids) > min(asks):
            contradicted.append(rows)
            dropped += [row.dropped("another row has a different price for it") for row in rows]
            continue
        best, *others = sorted(rows, key=lambda row: (bool(row.fault), row.band[1] - row.band[0], row.band))
        kept.append(best)
        dropped += [row.dropped(REPEATED) for row in others]
    if len(contradicted) > max(2, _MOST_CONTRADICTED * len(contracts)):
        first = contradicted[0][0]
        found = " and ".join(f"{row.band[0]:g} to {row.band[1]:g} ({row.place})" for row in contradicted[0][:2])
        raise ValueError(
            f"the quotes are of different days or underlyings: {len(contradicted)} options have two prices. "
            f"The {first.expiry} {first.kind} at {first.strike:g} is {found}"
        )
    return kept


def _pairs(quotes: dict[tuple[float, str], Quote]) -> Pairs:
    strikes = [strike for strike, kind in quotes if kind == "call" and (strike, "put") in quotes]

    def bands(kind: str) -> np.ndarray:
        side = (quotes[strike, kind] for strike in strikes)
        return np.reshape([(np.nan, np.nan) if quote.fault else quote.band for quote in side], (-1, 2))

    return Pairs.of(np.array(strikes), bands("call"), bands("put"))
