"""One line of a book."""

import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxqmc._models.base import Model
from jaxqmc._products.base import Product


class Unknown(NamedTuple):
    """A term that pricing solves for, so that the trade has the `target` price."""

    term: str
    target: float
    start: float | None
    model: Model  # for the size of a first guess
    build: Callable[[float], "Trade"]


@dataclass(frozen=True)
class Trade:
    """A product, the model to price it under, and a name for the pair.

    Args:
        id: The name under which its results are reported.
        product: The product, or None if `load_book` could not read the trade.
        model: The model, or None if `load_book` could not read the trade.
        error: Why it could not be read.
        warning: What looked wrong when it was read, such as a volatility that may be a percentage.
        quantity: How many units are held, negative if short. It is NaN if `load_book` could not read it.
        underlyings: A name for each of the model's assets, under which its Greeks are totalled.
        currency: That of its payments and its price.
        reporting_currency: That of the book's totals, if it is another.
        exchange_rate: The units of that for one of `currency`. It is NaN if `load_book` found none.
        counterparty: The name of its netting set, for ``jaxqmc exposure``.

    >>> import jaxqmc as jq
    >>> trade = jq.Trade("call", jq.European(100, 1.0), jq.BlackScholes(100, 0.04, 0.2), quantity=-50)
    """

    id: str | int
    product: Product | None
    model: Model | None
    error: str | None = None
    warning: str | None = None
    quantity: float | None = None
    underlyings: Sequence[str] = ()
    currency: str | None = None
    reporting_currency: str | None = None
    exchange_rate: float | None = None
    counterparty: str | None = None
    _today: datetime.date | None = field(default=None, repr=False, compare=False)  # its valuation date, if known
    _unknown: Unknown | None = field(default=None, repr=False)


def missing_quantity(book: Sequence[Trade]) -> float:
    """What stands for one: NaN, but in a book with no quantity at all each trade counts once."""
    return 1.0 if all(trade.quantity is None for trade in book) else math.nan
