"""Reading a book from a file or a DataFrame."""

import contextlib
import datetime
import gc
import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from types import ModuleType
from typing import IO, TYPE_CHECKING, NamedTuple, TypeAlias

from jaxqmc._books import limits
from jaxqmc._books.catalogue import normalise
from jaxqmc._books.read.building import ParsedBook, build_trades
from jaxqmc._books.read.conventions import with_date_order, with_decimal_mark, written
from jaxqmc._books.read.descriptions import JsonObject, Reader
from jaxqmc._books.read.json_reader import read_json, read_json_market
from jaxqmc._books.read.market import Market
from jaxqmc._books.read.own_types import as_types
from jaxqmc._books.read.sheets.columns import find_columns
from jaxqmc._books.read.sheets.csv_reader import read_rows, with_conventions
from jaxqmc._books.read.sheets.csv_versions import HOW_TO_TURN_ON, latest_marked
from jaxqmc._books.read.sheets.frames import frame_rows, frame_trades, is_frame
from jaxqmc._books.read.sheets.market_sheets import MarketSheets, check_unused
from jaxqmc._books.read.sheets.sheet import TITLE_LINES, Sheet, find_sheet, read_sheet
from jaxqmc._books.read.sheets.workbook import Workbook, is_workbook, read_workbook
from jaxqmc._books.text.dates import ORDERS, as_date
from jaxqmc._books.text.decoding import decode
from jaxqmc._books.text.numbers import NumberFormat
from jaxqmc._books.trade import Trade
from jaxqmc._core.checks import as_choice, show, suggestion
from jaxqmc._core.dates import current_date

if TYPE_CHECKING:
    from pandas import DataFrame

BookFile: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]


def load_book(
    file: "BookFile | DataFrame",
    *,
    valuation_date: datetime.date | str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    market: BookFile | None = None,
    sheet: str | None = None,
    types: Iterable[type | ModuleType] = (),
) -> list[Trade]:
    """Read a book of trades: a JSON or CSV file, an .xlsx workbook, or a pandas DataFrame.

    Args:
        file: A path, an open file, or a DataFrame with the columns of a CSV book.
        valuation_date: The day from which the file's dates count, by ACT/365F. If the file gives one too, they
            must agree.
        date_order: ``"dmy"`` or ``"mdy"``, to settle a date such as 01/02/2027.
        decimal: The decimal mark, ``"."`` or ``","``, to settle a number such as 1,000.
        encoding: The code page of a file that is not Unicode, such as ``"cp1251"``.
        market: A JSON file or a workbook with the market, for a book that has none of its own.
        sheet: The workbook's sheet of trades, if several could be.
        types: Your own subclasses of `Product` and `Model`, or modules that hold them. The book may then name them.

    Returns:
        The trades, in the file's order. One that cannot be read has its `error` set.

    Raises:
        ValueError: The file as a whole is not a readable book.
        OSError: The file cannot be opened.
        ImportError: The file is a workbook, and openpyxl is not installed.

    >>> import io
    >>> text = '''id,product,kind,strike,maturity,spot,rate,volatility
    ... first,European,put,95,2027-06-30,100,4%,20%'''
    >>> (trade,) = load_book(io.StringIO(text), valuation_date="2026-06-30")
    >>> trade.product.maturity, trade.model.volatility
    (1.0, 0.2)
    """
    reader = reader_for(valuation_date, date_order, decimal, types)
    return load_with_market(file, reader, encoding, market, sheet).trades


class LoadedBook(NamedTuple):
    trades: list[Trade]
    market: Market | None
    reader: Reader
    credit: Market | None  # that with the terms of credit
    digests: dict[str, str]  # the SHA-256 of the book's file, and of any market's


def load_with_market(
    file: "BookFile | DataFrame", reader: Reader, encoding: str | None, market: BookFile | None, sheet: str | None
) -> LoadedBook:
    """As `load_book`, with the market and the book's reader."""
    digests: dict[str, str] = {}
    shared = None if market is None else _load_market(market, reader, encoding, digests)
    with _without_collections():
        if not is_frame(file):
            book = _read_file(file, reader, encoding, shared, sheet, digests)
        elif trades := frame_trades(file):
            return LoadedBook(trades, shared, reader, shared, digests)
        else:
            book = _read_frame(file, reader, shared)
        return LoadedBook(
            build_trades(book.trades), book.market, book.reader or reader, book.credit or book.market, digests
        )


def _read_file(
    file: BookFile,
    reader: Reader,
    encoding: str | None,
    market: Market | None,
    sheet: str | None,
    digests: dict[str, str],
) -> ParsedBook:
    content, digests["book"] = _read_with_digest(file, reader, encoding)
    if isinstance(content, Workbook):
        return _read_workbook(content, sheet, reader, market)
    if sheet is not None:
        raise ValueError(f"sheet must be None for a file that is not a workbook, got {show(sheet)}")
    if _is_json(file, content):
        return read_json(content, reader, market)
    return _read_table(read_sheet(content), reader, market)


def reader_for(valuation_date: object, date_order: str | None, decimal: str | None, types: object = ()) -> Reader:
    """The reader with what the user has stated."""
    if date_order is not None:
        as_choice("date_order", date_order, ORDERS)
    if decimal is not None:
        as_choice("decimal", decimal, (".", ","))
    try:
        today = current_date() if valuation_date is None else as_date(valuation_date, date_order)
    except ValueError as error:
        raise ValueError(f"valuation_date: {error}") from None
    return Reader(NumberFormat(decimal or ".", stated=decimal is not None), date_order, today, types=as_types(types))


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """A large book is millions of objects that all stay, which the garbage collector would walk again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def read_content(file: BookFile, reader: Reader, encoding: str | None) -> str | Workbook:
    """The file's text, or its cells if it is a workbook."""
    return _read_with_digest(file, reader, encoding)[0]


def _read_with_digest(file: BookFile, reader: Reader, encoding: str | None) -> tuple[str | Workbook, str]:
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as stream:
            return _read_with_digest(stream, reader, encoding)
    if not hasattr(file, "read"):
        raise TypeError(f"file must be a path, an open file or a DataFrame, got {show(file)}")
    content = file.read(limits.FILE_BYTES + 1)
    if len(content) > limits.FILE_BYTES:
        raise ValueError(f"the file is larger than the limit of {limits.FILE_BYTES >> 20} MiB. Split the book")
    data = content.encode() if isinstance(content, str) else content
    digest = hashlib.sha256(data).hexdigest()
    if isinstance(content, bytes) and is_workbook(content):
        return read_workbook(content, reader.numbers.mark or "."), digest
    text = decode(data, "utf-8" if isinstance(content, str) else encoding)
    if not text.strip():
        raise ValueError("the file is empty")
    return text, digest


def _is_json(file: BookFile, text: str) -> bool:
    """Judge by the content, or else by the name. A bracket alone may also start the title of a CSV file."""
    name = os.fsdecode(file).lower() if isinstance(file, str | os.PathLike) else ""
    start = "".join(text.lstrip()[:200].split())
    return start.startswith(('{"', "[{")) or name.endswith(".json") or (start[0] == "{" and not name.endswith(".csv"))


def _read_table(sheet: Sheet, reader: Reader, market: Market | None) -> ParsedBook:
    if not sheet.rows:
        return ParsedBook([])
    if market is not None and sheet.version == 1:
        raise ValueError(f"a book of version 1 takes no market. To price with one, {HOW_TO_TURN_ON.format(2)}")
    columns, own = find_columns(sheet, reader.types)
    reader = with_conventions(reader, sheet, columns, set())
    reader = market.applied_to(reader) if market else reader
    return ParsedBook(read_rows(sheet, columns, own, reader, market), market, reader)


def _read_frame(frame: "DataFrame", reader: Reader, market: Market | None) -> ParsedBook:
    rows = frame_rows(frame, reader.numbers.mark or ".")
    if (sheet := find_sheet(rows, None)) is None:
        raise ValueError(
            f"the DataFrame needs columns such as product, kind, strike and maturity, got {show(rows[0][1])}"
        )
    return _read_table(sheet, reader, market)


def _read_workbook(book: Workbook, name: str | None, reader: Reader, market: Market | None) -> ParsedBook:
    sheet = _sheet_of_trades(book, name)
    others = {title: rows for title, rows in book.sheets.items() if title != sheet.name and rows}
    parts = MarketSheets(others, sheet.version, reader.types)
    check_unused([title for title in others if title not in parts.used])
    reader = replace(reader, epoch=book.epoch)
    if parts.description is None or not sheet.rows:
        parsed = _read_table(sheet, reader, market)
        if parts.counterparties is None:
            return parsed
        terms: object = parts.counterparties
        if market is not None and market.counterparties is not None:
            terms = ValueError(f"the market and the sheet {parts.credit!r} both have counterparties. Remove one")
        credit = Market(JsonObject([("counterparties", terms)]), parsed.reader or reader, parts.places)
        return parsed._replace(credit=credit)
    if market is not None:
        raise ValueError(f"market must be None, since the workbook has its own in {show(sorted(parts.used))[1:-1]}")
    columns, own = find_columns(sheet, reader.types)
    reader = with_conventions(reader, sheet, columns, _texts(book, parts))
    market = Market(parts.description, reader, parts.places)
    reader = market.applied_to(reader)
    return ParsedBook(read_rows(sheet, columns, own, reader, market), market, reader)


def _sheet_of_trades(book: Workbook, name: str | None) -> Sheet:
    """The sheet that is asked for, or else the one called Trades, or else the only one with their header."""
    titles = [title for title in book.sheets if normalise(title) == normalise(name or "Trades")]
    if name is not None and not titles:
        raise ValueError(f"the workbook has no sheet {show(name)}.{suggestion(name, book.sheets)}")
    found = [sheet for title in titles or book.sheets if (sheet := find_sheet(book.sheets[title], title))]
    if len(found) > 1:
        found = [sheet for sheet in found if {"product", "type"} & set(map(normalise, sheet.header))] or found
    if len(found) > 1:
        listed = show([sheet.name for sheet in found])[1:-1]
        raise ValueError(f"the sheets {listed} all hold trades. Call one Trades, or choose it with the sheet option")
    if not found:
        raise ValueError(
            f"no header in {show(titles or list(book.sheets))[1:-1] or 'any sheet'}. A sheet of trades needs a row of "
            "column names such as id, product, kind, strike, maturity, underlying"
        )
    return found[0]


def _texts(book: Workbook, parts: MarketSheets) -> set[str]:
    """Those that may show how numbers and dates are written. Terms of credit must change no price."""
    return written(cell for title in parts.used - {parts.credit} for _, cells in book.sheets[title] for cell in cells)


def _load_market(file: BookFile, reader: Reader, encoding: str | None, digests: dict[str, str]) -> Market:
    try:
        content, digests["market"] = _read_with_digest(file, reader, encoding)
        if isinstance(content, str):
            return read_json_market(content, reader)
        cells = (cell for rows in content.sheets.values() for _, row in rows[:TITLE_LINES] for cell in row)
        parts = MarketSheets(content.sheets, latest_marked(cells), reader.types)
        if parts.description is None:
            raise ValueError("the workbook has no sheet Underlyings")
        check_unused(
            [
                title
                for title, rows in content.sheets.items()
                if rows and title not in parts.used and not find_sheet(rows, title)
            ]
        )
        texts = _texts(content, parts)
        reader = with_date_order(with_decimal_mark(reader, texts, set()), texts)
        return Market(parts.description, replace(reader, epoch=content.epoch), parts.places)
    except ValueError as error:
        raise ValueError(f"the market's file: {error}") from None
