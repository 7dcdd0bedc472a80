"""From a file, a DataFrame or a list of them to tables of text."""

import csv
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from jaxqmc._books.read.descriptions import Reader
from jaxqmc._books.read.load import BookFile, read_content
from jaxqmc._books.read.sheets.frames import frame_rows, is_frame
from jaxqmc._books.read.sheets.sheet import TITLE_LINES, Rows, Sheet, split_at_header
from jaxqmc._chains.read.columns import NEEDED, find_header
from jaxqmc._core.checks import show

if TYPE_CHECKING:
    from pandas import DataFrame

ChainSource: TypeAlias = "BookFile | DataFrame | list[ChainSource] | tuple[ChainSource, ...]"


class Table(NamedTuple):
    source: str  # its name in messages
    titles: Rows  # the rows above the header
    sheet: Sheet
    reader: Reader


def read_tables(source: ChainSource, reader: Reader, encoding: str | None) -> Iterator[Table]:
    """One table for each text file and DataFrame, and for each sheet of a workbook that has a chain's header."""
    items = list(_items(source))
    if not items:
        raise ValueError(f"source must hold at least one file or DataFrame, got {show(source)}")
    for position, item in enumerate(items, 1):
        name = _name(item, f" {position}" if items[1:] else "")
        try:
            tables = list(filter(None, _tables(item, name, reader, encoding)))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if not tables:
            found = f", got {show(list(item.columns))}" if is_frame(item) else f" in its first {TITLE_LINES} rows"
            raise ValueError(f"{name}: a chain needs a header with the columns {NEEDED}{found}")
        yield from tables


def _items(source: object) -> Iterator["BookFile | DataFrame"]:
    if is_frame(source) or isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        yield source  # type: ignore[misc]
    elif hasattr(source, "calls") and hasattr(source, "puts"):  # what yfinance's `option_chain` returns
        yield from _items([source.calls, source.puts])
    elif isinstance(source, list | tuple | Iterator):
        for item in source:
            yield from _items(item)
    else:
        raise TypeError(f"source must be a path, an open file, a DataFrame or a list of those, got {show(source)}")


def _name(item: object, position: str) -> str:
    if is_frame(item):
        return f"DataFrame{position}"
    path = item if isinstance(item, str | os.PathLike) else getattr(item, "name", None)
    return os.fsdecode(path) if isinstance(path, str | os.PathLike) else f"file{position}"


def _tables(item: "BookFile | DataFrame", name: str, reader: Reader, encoding: str | None) -> Iterator[Table | None]:
    if is_frame(item):
        yield _of_cells(name, frame_rows(item, reader.numbers.mark or "."), None, reader)
    elif not isinstance(content := read_content(item, reader, encoding), str):
        for title, rows in content.sheets.items():
            yield _of_cells(name, rows, title, replace(reader, epoch=content.epoch))
    elif found := split_at_header(content, find_header):
        lines, separator, records = found
        titles = [next(csv.reader([line[:10_000]], delimiter=separator), []) for line in lines[:-1]]
        sheet = Sheet(0, separator, *next(records), list(records))
        yield Table(name, list(enumerate(titles, 1)), sheet, reader)


def _of_cells(name: str, rows: Rows, title: str | None, reader: Reader) -> Table | None:
    start = find_header([cells for _, cells in rows[:TITLE_LINES]])
    return (
        None
        if start is None
        else Table(name, rows[:start], Sheet(0, "", *rows[start], rows[start + 1 :], title), reader)
    )
