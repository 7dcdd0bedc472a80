"""What a file as a whole shows of how its numbers and dates are written."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

from jaxqmc._books.read.descriptions import Reader
from jaxqmc._books.text.cells import Typed
from jaxqmc._books.text.dates import date_orders
from jaxqmc._books.text.numbers import LIST_SEPARATOR, NumberFormat, decimal_marks, is_plainly_written


def written(cells: Iterable[str]) -> set[str]:
    """The texts that somebody typed or a program wrote, each once."""
    return {cell for cell in cells if type(cell) is not Typed}


def with_date_order(reader: Reader, texts: Iterable[str]) -> Reader:
    """The reader with the one order that the dates prove, unless the user has stated one."""
    if reader.date_order is not None:
        return reader
    orders = date_orders("|".join(texts))
    return replace(reader, date_order=orders.pop()) if len(orders) == 1 else reader


def with_decimal_mark(reader: Reader, numbers: set[str], lists: set[str], default: str | None = None) -> Reader:
    """The reader with the one mark that the numbers prove, unless the user has stated one.

    Version 1 took the mark from plain numbers alone, or else the `default`. Lists and the other ways of writing a
    number therefore count only where that leaves it open, and in whether the other separator may group thousands.
    """
    if reader.numbers.stated:
        return reader
    plain = set(filter(is_plainly_written, numbers))
    marks = decimal_marks(plain)
    others = itertools.chain.from_iterable(map(LIST_SEPARATOR.split, lists | (numbers - plain)))
    every = marks | decimal_marks(others)
    deciding = marks or ({default} if default else every)
    mark = next(iter(deciding)) if len(deciding) == 1 else None
    return replace(reader, numbers=NumberFormat(mark, proven=every == {mark}))
