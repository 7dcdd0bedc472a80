"""From the text of a CSV file, or the cells of a workbook, to a header and rows of trades."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from jaxqmc._books import limits
from jaxqmc._books.catalogue import normalise
from jaxqmc._books.read.sheets.csv_versions import FIRST_WORKBOOK, find_version
from jaxqmc._books.text.cells import cell_place, narrow, refuse_errors

_SEPARATORS = ",;\t|"
TITLE_LINES = 100
_HEADER_WORDS = {"product", "type", "id", "spot", "strike", "maturity", "rate", "volatility", "kind"}
_LATER_WORDS = {"underlying", "underlyings", "quantity", "tradeid", "expiry", "times"}
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060]")

# Each row has the number that a spreadsheet shows beside it.
Rows: TypeAlias = list[tuple[int, list[str]]]


class Sheet(NamedTuple):
    version: int
    separator: str
    header_number: int
    header: list[str]
    rows: Rows
    name: str | None = None  # in a workbook

    def place(self, number: int, index: int | None = None, column: str | None = None) -> str:
        """Where a row or a cell is, for messages."""
        if self.name is not None and index is not None:
            return cell_place(self.name, number, index) + (f" ({column})" if column else "")
        sheet = "" if self.name is None else f"sheet {self.name!r}, "
        return f"{sheet}row {number}" + (f", column {column}" if column else "")


def read_sheet(text: str) -> Sheet:
    """Find the header and the separator. Titles, empty rows, remarks and repeated headers are dropped."""
    if (found := split_at_header(text, _find_header)) is None:
        raise ValueError(
            f"no header in the first {TITLE_LINES} rows. A CSV book needs a row of column names such as "
            "id, product, kind, strike, maturity, spot, rate, volatility; a JSON book starts with '{'"
        )
    lines, separator, records = found
    number, header = next(records)
    return Sheet(find_version(lines), separator, number, header, _trade_rows(records, header))


def split_at_header(
    text: str, find_header: Callable[[list[list[str]]], int | None]
) -> tuple[list[str], str, Iterator[tuple[int, list[str]]]] | None:
    """The lines up to and with the header, the separator, and the rows from the header on.

    `find_header` picks the header among the first lines, each split by each separator.
    """
    lines = (text if text.isascii() else _INVISIBLE.sub("", text)).split("\n", TITLE_LINES)
    splits = [
        (n, mark, line[:10_000].split(mark)) for n, line in enumerate(lines[:TITLE_LINES]) for mark in _SEPARATORS
    ]
    if (found := find_header([cells for _, _, cells in splits])) is None:
        return None
    start, separator, _ = splits[found]
    # Quoting is strict, or a stray quote would swallow trades. Spaces after a closing quote are harmless.
    body = re.sub(rf'" +(?=[{separator}\n]|\Z)', '"', "\n".join(lines[start:]))
    return lines[: start + 1], separator, _records(body, separator, start + 1)


def find_sheet(rows: Rows, name: str | None) -> Sheet | None:
    """The trades in the cells of a workbook's sheet or of a DataFrame, if they have a header."""
    start = _find_header([cells for _, cells in rows[:TITLE_LINES]])
    if start is None:
        return None
    version = find_version((cell for _, cells in rows[: start + 1] for cell in cells), FIRST_WORKBOOK)
    width = max(len(cells) for _, cells in rows[start:])
    limits.at_most("cells", width * len(rows), limits.CELLS)
    padded = ((number, cells + [""] * (width - len(cells))) for number, cells in rows[start:])
    number, header = next(padded)
    trades = _trade_rows(padded, header)
    if name is not None:
        kept = dict(trades)
        for row in rows[start:]:
            if row[0] not in kept:
                refuse_errors(name, *row)
    return Sheet(version, "", number, header, trades, name)


def _records(body: str, separator: str, first: int) -> Iterator[tuple[int, list[str]]]:
    number = first - 1
    try:
        records = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True, strict=True)
        for number, record in enumerate(records, first):
            yield number, list(map(str.strip, record))
    except csv.Error as error:
        raise ValueError(f"row {number + 1}: {error}. Is a quotation mark out of place?") from None


def _trade_rows(records: Iterable[tuple[int, list[str]]], header: list[str]) -> Rows:
    rows = []
    for record in records:
        cells = record[1]
        if any(cells) and cells != header and not (cells[0].startswith("#") and not any(cells[1:])):
            rows.append(record)
            if len(rows) > limits.TRADES:
                limits.at_most("trades", len(rows), limits.TRADES)
    return rows


def _find_header(rows: list[list[str]]) -> int | None:
    """The first row with three of the usual column names. Those of version 1 come first, so its files read the same."""
    for words, fold in ((_HEADER_WORDS, str), (_HEADER_WORDS | _LATER_WORDS, narrow)):
        for index, cells in enumerate(rows):
            if len({normalise(fold(cell)).strip('"') for cell in cells} & words) >= 3:
                return index
    return None
