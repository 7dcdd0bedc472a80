"""The cells of a workbook or a DataFrame, as the text that the readers of a CSV file take."""

import datetime
import decimal
import numbers
import re
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxqmc._core.checks import entries, moment_of

# Japanese and Chinese keyboards type ASCII at double width. Unicode's own folding would also turn 10² into 102.
_NARROW = {0x3000: " ", **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}}
_LIKE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_ERROR = re.compile(r"#(?:N/A|GETTING_DATA|NAME\?|[A-Z/0_]+!)")
NO_VALUE = "a formula without a saved value: open the workbook in a spreadsheet program and save it"


class Typed(str):
    """The text of a cell that held a number. It says nothing about how the file's author writes numbers."""

    __slots__ = ()


class Timed(str):
    """The text of a date, from a cell that held a time of day too."""

    __slots__ = ()


class Placed(str):
    """The text of a cell, with its `place` for messages."""

    place: str

    def __new__(cls, text: str, place: str) -> Self:
        cell = super().__new__(cls, text)
        cell.place = place
        return cell


def narrow(text: str) -> str:
    """The text with ASCII in place of full-width letters, digits and signs."""
    return text if text.isascii() else text.translate(_NARROW)


def as_text(value: object, mark: str, unit: str = "") -> str:
    """A cell's value as text that reads back exactly. Numbers get the decimal `mark`, and the `unit`."""
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, float | int | numbers.Real | decimal.Decimal):
        digits = format(value, "f") if isinstance(value, decimal.Decimal) else str(value).removesuffix(".0")
        # A fourth decimal keeps 1.085 from looking like a thousand.
        return Typed((digits + "0" if _LIKE_THOUSANDS.fullmatch(digits) else digits).replace(".", mark) + unit)
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, datetime.date):
        return (Timed if moment_of(value) else str)(value.isoformat()[:10])
    items = entries(value)
    return str(value) if items is None else Typed("|".join(as_text(item, mark) for item in items))


def refuse_errors(sheet: str, number: int, cells: Iterable[str]) -> None:
    """For a row of a workbook whose cells would else be passed over. An error there may hide a term of a trade."""
    for index, cell in enumerate(cells):
        if cell == NO_VALUE or _ERROR.fullmatch(cell):
            raise ValueError(f"{cell_place(sheet, number, index)}: the cell holds {cell}")


def column_letters(index: int) -> str:
    """A spreadsheet's name for the column: A for 0, and AA for 26."""
    return (column_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def cell_place(sheet: str, number: int, index: int) -> str:
    return f"sheet {sheet!r}, cell {column_letters(index)}{number}"
