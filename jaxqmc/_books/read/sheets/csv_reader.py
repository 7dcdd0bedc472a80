"""A book with one row for each trade, from a CSV file, a workbook or a DataFrame."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, TypeVar

from jaxqmc._books.errors import FieldError, KeyPath
from jaxqmc._books.read.building import Calls, OpenTerm, ParsedTrade, Position
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.conventions import with_date_order, with_decimal_mark, written
from jaxqmc._books.read.currencies import SETTLEMENT, Conversion, Settlement
from jaxqmc._books.read.descriptions import Reader
from jaxqmc._books.read.market import Market
from jaxqmc._books.read.sheets.csv_rows import LISTS, Cells, column_of, read_model, read_product, split_names
from jaxqmc._books.read.sheets.csv_versions import GENERAL, MODEL_COLUMNS, POSITION, TARGET
from jaxqmc._books.read.sheets.other_rows import find_other_rows
from jaxqmc._books.read.sheets.own_columns import OwnColumns
from jaxqmc._books.read.sheets.sheet import Sheet
from jaxqmc._books.read.unknowns import Question, says_solve
from jaxqmc._books.text.cells import Typed, as_text, narrow
from jaxqmc._models.base import Model
from jaxqmc._products.base import Product

T = TypeVar("T")

_DATES = ("valuation_date", "maturity", "start_date", *LISTS)


def with_conventions(reader: Reader, sheet: Sheet, columns: Mapping[str, int], others: set[str]) -> Reader:
    """The reader with the decimal mark and the order of dates that the cells show, and any `others` of the file."""

    def texts(names: Iterable[str]) -> set[str]:
        indices = [columns[name] for name in names if name in columns]
        return written(row[index] for _, row in sheet.rows for index in indices if index < len(row))

    numbers = texts(name for name in columns if name not in (*GENERAL, *POSITION, *LISTS, *SETTLEMENT))
    reader = with_decimal_mark(reader, numbers, texts(LISTS) | others, "." if sheet.separator == "," else None)
    return with_date_order(reader, texts(_DATES) | others)


def read_rows(
    sheet: Sheet, columns: Mapping[str, int], own: OwnColumns, reader: Reader, market: Market | None
) -> list[ParsedTrade]:
    """One trade for each row. The default id is the row's position, in which rows of units and totals count."""
    skipped = find_other_rows(sheet, columns, reader.types)
    dated = functools.cache(reader.with_valuation_date)

    @functools.cache
    def names(text: str) -> tuple[str, ...]:
        return market.spelt(split_names(text)) if market else split_names(text)

    def product(cells: Cells) -> Call[Product]:
        return read_product(cells, dated(cells.pop("valuation_date", None)), sheet.version, own)

    def model(cells: Cells) -> Call[Model]:
        underlyings = names(cells.pop("underlyings", ""))
        return read_model(cells, dated(cells.pop("valuation_date", None)), sheet.version, market, underlyings, own)

    @functools.cache
    def position(quantity: str | None, underlyings: str, counterparty: str, currency: str, day: str) -> Position:
        held = (
            Position(None, names(underlyings))
            if quantity is None
            else Position.read(quantity, names(underlyings), reader)
        )
        held = held._replace(counterparty=_name(counterparty) or None)
        try:
            held = held._replace(today=dated(narrow(day) or None).today)
            code = Settlement.read({"currency": currency}).currency
        except FieldError:  # The trade's model has failed with it.
            return held
        return held._replace(conversion=market.conversion(code) if market else Conversion(code))

    of_product, of_model = _parted(columns, own, sheet.version, market is not None and market.has_underlyings)
    products, models = _Shared(product, of_product, columns), _Shared(model, of_model, columns)
    width, locate = _width(sheet), functools.partial(_locate, sheet, columns)
    at_id, at_quantity, *at_texts = (columns.get(name) for name in ("id", *POSITION, "currency", "valuation_date"))
    terms = {
        name: columns[name] for name in columns if name in of_product | of_model and name not in (*GENERAL, *POSITION)
    }

    def calls_of(row: list[str]) -> Calls | FieldError:
        try:
            return products.read(row), models.read(row)
        except FieldError as error:
            return error.bare()

    def unknown_of(row: list[str]) -> OpenTerm | FieldError | None:
        """Its trade failed to read, perhaps for a cell that says `solve`."""
        if not (cells := [(name, row[index]) for name, index in terms.items() if says_solve(row[index])]):
            return None

        def with_number(x: float) -> Calls | FieldError:
            at = terms[cells[0][0]]
            return calls_of([*row[:at], as_text(x, reader.numbers.mark or "."), *row[at + 1 :]])

        try:
            return OpenTerm(
                Question.read(cells, row[columns[TARGET]] if TARGET in columns else None, reader), with_number
            )
        except FieldError as error:
            return error.bare()

    trades = []
    for count, (number, row) in enumerate(sheet.rows, 1):
        if number in skipped:
            continue
        calls: Calls | OpenTerm | FieldError
        if len(row) != width:
            calls, row = _shifted(len(row), width), row + [""] * (width - len(row))
        elif isinstance(calls := calls_of(row), FieldError):
            calls = unknown_of(row) or calls
        name = _name((at_id is not None and row[at_id]) or str(count))
        held = position(
            None if at_quantity is None else row[at_quantity], *("" if at is None else row[at] for at in at_texts)
        )
        trades.append(ParsedTrade(name, functools.partial(locate, number, row), calls, held))
    return trades


def _parted(columns: Iterable[str], own: OwnColumns, version: int, named: bool) -> tuple[set[str], set[str]]:
    """The columns that make a product, and those that make a model, whose underlyings may be `named` in a market."""
    model_columns = MODEL_COLUMNS.difference(*(fields for cls, fields in own.items() if issubclass(cls, Product)))
    model_columns = model_columns.union(*(fields for cls, fields in own.items() if issubclass(cls, Model)))
    of_model = {"model", "valuation_date", *model_columns, *SETTLEMENT, *["underlyings"] * named}
    of_model |= {"product"} if version > 2 else set()
    return set(columns) - {"id", "model", TARGET, *POSITION, *model_columns, *SETTLEMENT}, of_model


def _name(cell: str) -> str:
    """A workbook may hold a name as a number."""
    return str(cell.rstrip("0") if "." in cell else cell) if type(cell) is Typed else cell


class _Shared(Generic[T]):
    """Reads the product or the model of a row. Rows whose cells are the same get the same one."""

    def __init__(self, read: Callable[[Cells], T], names: Iterable[str], columns: Mapping[str, int]) -> None:
        self._read = read
        self._names = sorted((name for name in names if name in columns), key=columns.__getitem__)
        # With a single index the getter would give a cell, and not a tuple. The extra ones are never read.
        indices = [columns[name] for name in self._names]
        self._cells = operator.itemgetter(*indices, *[columns["product"]] * (2 - len(indices)))
        self._known: dict[tuple[str, ...], T] = {}

    def read(self, row: list[str]) -> T:
        key = self._cells(row)
        if (found := self._known.get(key)) is None:
            cells = {name: cell for name, cell in zip(self._names, key, strict=False) if cell}
            if not "".join(key).isascii():
                cells = {name: narrow(cell) for name, cell in cells.items()}
            found = self._known[key] = self._read(cells)
        return found


def _width(sheet: Sheet) -> int:
    """How many cells a row must have. Some programs end every row but the header with a separator."""
    width = len(sheet.header)
    if len(sheet.rows) > 1 and all(row[width:] == [""] for _, row in sheet.rows):
        return width + 1
    return width


def _shifted(count: int, width: int) -> FieldError:
    cause = "Does a number or a name hold an unquoted separator?" if count > width else "Is a cell left out?"
    return FieldError((), f"the row has {count} cells and the header has {width}, so they cannot be matched. {cause}")


def _locate(sheet: Sheet, columns: Mapping[str, int], number: int, row: list[str], path: KeyPath) -> str:
    column = column_of(path, {name for name, index in columns.items() if row[index]})
    return sheet.place(number, columns.get(column or ""), "underlying" if column == "underlyings" else column)
