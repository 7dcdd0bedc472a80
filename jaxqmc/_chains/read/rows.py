"""From a table's rows to its quotes, and to what it says of the spot and the day."""

import contextlib
import datetime
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from jaxqmc._books.read.conventions import with_date_order, with_decimal_mark, written
from jaxqmc._books.text.numbers import is_placeholder
from jaxqmc._chains.quote import Quote
from jaxqmc._chains.read.columns import KINDS, Side, find_chain_columns, word
from jaxqmc._chains.read.days import read_day
from jaxqmc._chains.read.symbols import Contract, find_contract, find_ticker
from jaxqmc._chains.read.tables import Table
from jaxqmc._chains.read.titles import is_cboe_title, stated_in
from jaxqmc._core.checks import show

T = TypeVar("T")

_MISSING = ("nan", "nat", "<na>", "#n/a")
_SUMS = ("total", "totals", "subtotal", "grandtotal", "sum")
# An old symbol has the Saturday after the last day of trading.
_DAYS_FROM_SYMBOL = 3


@dataclass
class Listing:
    """What the tables hold. Each spot and date comes with the first place that states it."""

    quotes: list[Quote] = field(default_factory=list)
    spots: dict[float, str] = field(default_factory=dict)
    dates: dict[datetime.date, str] = field(default_factory=dict)
    trades: dict[str, list[datetime.date]] = field(default_factory=dict)  # the days of last trades, by source
    unread: dict[str, str] = field(default_factory=dict)  # the error in a title's "spot" or "date"


def add_table(listing: Listing, table: Table) -> None:
    try:
        _RowReader(table, listing).read()
    except ValueError as error:
        raise ValueError(f"{table.source}: {error}") from None


class _RowReader:
    def __init__(self, table: Table, listing: Listing) -> None:
        self.table, self.sheet, self.listing = table, table.sheet, listing
        self.sides, self.shared = find_chain_columns(self.sheet.header, table.titles[-1][1] if table.titles else [])
        self.prices = [index for side in self.sides for index in (side.bid, side.ask)]

        def texts(*roles: str, others: list[int]) -> set[str]:
            indices = [self.shared[role] for role in roles if role in self.shared] + others
            return written(cells[index] for _, cells in self.sheet.rows for index in indices if index < len(cells))

        reader = with_date_order(table.reader, texts("expiry", "date", "traded", others=[]))
        numbers = texts("strike", "spot", others=self.prices)
        self.numbers = with_decimal_mark(reader, numbers, set(), "." if self.sheet.separator == "," else None).numbers
        self.day = functools.cache(functools.partial(read_day, reader=reader))

    def read(self) -> None:
        header = self.sheet.header
        for number, cells in self.table.titles:
            self._title(number, cells)
        for number, cells in self.sheet.rows:
            filled = [cell for cell in cells if cell]
            if is_cboe_title(cells):
                self._title(number, cells)
            elif len(filled) > 1 and cells != header and word(filled[0]) not in _SUMS and filled[0][0] != "#":
                if self.sheet.separator and any(cells[len(header) :]):
                    raise ValueError(
                        f"{self.sheet.place(number)} has {len(cells)} cells, and the header has {len(header)}: "
                        f"{show(cells)}. Does a number hold the separator?"
                    )
                self._row(number, cells + [""] * (len(header) - len(cells)))

    def _title(self, number: int, cells: list[str]) -> None:
        place = f"{self.table.source}: {self.sheet.place(number)}"
        for role, text in stated_in(cells):
            try:
                if role == "spot":
                    self.listing.spots.setdefault(self._positive(text), place)
                else:
                    self.listing.dates.setdefault(self.day(text), place)
            except ValueError as error:  # It matters only if the user does not give the value.
                self.listing.unread[role] = f"{place}: {error}"

    def _row(self, number: int, cells: list[str]) -> None:
        def cell(index: int | None, convert: Callable[[str], T]) -> T | None:
            if index is None or is_placeholder(cells[index]) or cells[index].lower() in _MISSING:
                return None
            try:
                return convert(cells[index])
            except ValueError as error:
                raise ValueError(f"{self.sheet.place(number, index, self.sheet.header[index])}: {error}") from None

        shared, row = self.shared.get, self.sheet.place(number)
        prices = [(cell(side.bid, self._number), cell(side.ask, self._number)) for side in self.sides]
        if all(pair == (None, None) for pair in prices) and cell(shared("strike"), str) is None:
            return  # a heading or a remark
        for side, (bid, ask) in zip(self.sides, prices, strict=True):
            if side.kind and bid is None and ask is None:
                continue  # The other side alone is listed.
            contract = cell(side.symbol, find_contract)
            expiry = cell(shared("expiry"), functools.partial(self._expiry, contract))
            kind, strike = side.kind or cell(shared("kind"), _kind), cell(shared("strike"), self._positive)
            root = contract.root if contract else cell(shared("root"), find_ticker) or ""
            terms = self._terms(row, side, cells, contract, {"expiry": expiry, "strike": strike, "kind": kind})
            self.listing.quotes.append(Quote(root=root, bid=bid, ask=ask, source=self.table.source, row=row, **terms))
        if spot := cell(shared("spot"), self._positive):
            self.listing.spots.setdefault(spot, f"{self.table.source}: {row}")
        if date := cell(shared("date"), self.day):
            self.listing.dates.setdefault(date, f"{self.table.source}: {row}")
        with contextlib.suppress(ValueError):  # The day of the last trade serves only as a check.
            if traded := cell(shared("traded"), self.day):
                self.listing.trades.setdefault(self.table.source, []).append(traded)

    def _terms(self, row: str, side: Side, cells: list[str], contract: Contract | None, given: dict) -> dict:
        """The expiry, the strike and the kind: from their columns, or else from the symbol."""
        symbol = "" if side.symbol is None else show(cells[side.symbol])
        for name, value in given.items():
            if contract is None and value is None:
                cause = f", and {symbol} is no symbol such as SPX260220C06900000" if symbol else f" in {show(cells)}"
                raise ValueError(f"{row}: the {name} is missing{cause}")
            if contract and value is not None and _differ(value, getattr(contract, name)):
                raise ValueError(
                    f"{row}: the {name} is {value}, but the symbol {symbol} says {getattr(contract, name)}"
                )
        return {name: value or getattr(contract, name) for name, value in given.items()}

    def _expiry(self, contract: Contract | None, text: str) -> datetime.date:
        """The symbol settles a date such as 05/06/26."""
        if contract is None:
            return self.day(text)
        with contextlib.suppress(ValueError):
            return self.day(text)
        return contract.expiry

    def _number(self, text: str) -> float:
        if not math.isfinite(number := self.numbers.read(text, money=True)):
            raise ValueError(f"{show(text)} is not a finite number")
        return number

    def _positive(self, text: str) -> float:
        if (number := self._number(text)) <= 0:
            raise ValueError(f"{show(text)} is not a positive number")
        return number


def _kind(text: str) -> str:
    if word(text) not in KINDS:
        raise ValueError(f"{show(text)} is neither call nor put")
    return KINDS[word(text)]


def _differ(given: object, of_symbol: object) -> bool:
    if isinstance(given, datetime.date) and isinstance(of_symbol, datetime.date):
        return abs((given - of_symbol).days) > _DAYS_FROM_SYMBOL
    if isinstance(given, float) and isinstance(of_symbol, float):
        return abs(given - of_symbol) > 0.01
    return given != of_symbol
