"""A pandas DataFrame as a book. pandas is never imported: whoever has a DataFrame has done that."""

import dataclasses
import sys
from typing import TYPE_CHECKING, TypeGuard

from jaxqmc._books.read.sheets.sheet import Rows
from jaxqmc._books.text.cells import as_text
from jaxqmc._books.trade import Trade
from jaxqmc._products.base import Product

if TYPE_CHECKING:
    from pandas import DataFrame


def is_frame(value: object) -> TypeGuard["DataFrame"]:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _filled(frame: "DataFrame") -> "DataFrame":
    """The frame with a named index as a column, and None for whatever is missing."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    return frame.astype(object).where(frame.notna(), None)


def frame_rows(frame: "DataFrame", mark: str) -> Rows:
    """The header and the rows, which are numbered as in the CSV file that the frame would save."""
    frame = _filled(frame)
    records = [frame.columns, *frame.itertuples(index=False, name=None)]
    return [(number, [as_text(value, mark) for value in record]) for number, record in enumerate(records, 1)]


def frame_trades(frame: "DataFrame") -> list[Trade] | None:
    """The trades, if the frame holds products and models themselves, as ``DataFrame(map(vars, trades))`` does."""
    if "product" not in frame.columns or not any(isinstance(item, Product) for item in frame["product"]):
        return None
    names = [field.name for field in dataclasses.fields(Trade)]
    trades = []
    for position, record in enumerate(_filled(frame).to_dict("records"), 1):
        given = {name: record[name] for name in names if record.get(name) is not None}
        trades.append(Trade(**{"id": str(position), "product": None, "model": None, **given}))
    return trades
