"""Building the trades that a reader has parsed, within the limits on their size."""

import dataclasses
import datetime
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxqmc._books import limits, trade_warnings
from jaxqmc._books.errors import BAD_VALUE, FieldError, KeyPath, at_path
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.currencies import Conversion
from jaxqmc._books.read.descriptions import TIMES, Reader
from jaxqmc._books.read.market import Market
from jaxqmc._books.read.schedules import Schedule
from jaxqmc._books.read.unknowns import Question
from jaxqmc._books.trade import Trade, Unknown
from jaxqmc._core.checks import show, warn
from jaxqmc._market.dividends import Dividends
from jaxqmc._models.base import Model
from jaxqmc._products.base import Product

Calls = tuple[Call[Product], Call[Model]]
# An open term is tried with these, until its trade can be built.
_STAND_INS = (0.03, 1.0, 1e12)


class Position(NamedTuple):
    """How much of a trade is held, and what it is written on. Neither can fail it, or change its price."""

    quantity: float | None = None
    underlyings: tuple[str, ...] = ()
    problem: str | None = None  # why the quantity is NaN
    conversion: Conversion = Conversion()
    counterparty: str | None = None
    today: datetime.date | None = None

    @classmethod
    def read(cls, quantity: object, underlyings: tuple[str, ...], reader: Reader) -> "Position":
        try:
            if quantity is None or quantity == "":
                raise ValueError("it is empty")
            if math.isfinite(number := reader.number(quantity, count=True)):
                return cls(number, underlyings)
            raise ValueError(f"{number} is not a finite number")
        except BAD_VALUE as error:
            return cls(math.nan, underlyings, str(error))


class OpenTerm(NamedTuple):
    """A trade with a term to solve for. `calls` reads it with a number there."""

    question: Question
    calls: Callable[[float], Calls | FieldError]


_UNBUILT = FieldError, OpenTerm


class ParsedTrade(NamedTuple):
    """A trade that is read and not yet built. `locate` says where in the file a field is, for messages."""

    id: str | int
    locate: Callable[[KeyPath], str]
    calls: Calls | OpenTerm | FieldError
    position: Position = Position()


class ParsedBook(NamedTuple):
    """The trades, with the market that they share and the reader that its dates make."""

    trades: list[ParsedTrade]
    market: Market | None = None
    reader: Reader | None = None
    credit: Market | None = None  # the terms of credit, if the market does not hold them


class Size:
    """How much a call asks for, with all those inside it."""

    dates = curve_points = 0
    assets = 1
    members = 0  # of portfolios, at any depth
    events = 0  # a model's dates at which a step must end
    surface_points = 0  # of the largest surface

    def add(self, call: Call[object]) -> "Size":
        times = 0
        for name, value in call.arguments.items():
            if type(value) is float or type(value) is str:
                continue
            if name in TIMES or name == "window":
                times += _count(value)
            if isinstance(value, Call):
                self.add(value)
            elif isinstance(value, list):
                self._add_list(call, name, value)
        self.dates += times
        if "values" in call.arguments:
            self.curve_points += times
        elif times and (call.function is Dividends or "volatilities" in call.arguments):
            self.events += times
        return self

    def _add_list(self, call: Call[object], name: str, items: list[object]) -> None:
        for item in items:
            if isinstance(item, Call):
                self.add(item)
        if name == "products":
            # Each member may add its own maturity to the portfolio's dates.
            self.members, self.dates = self.members + len(items), self.dates + len(items)
        elif name == "values":
            self.assets = max(self.assets, _longest(items))
        elif name == "volatilities":
            points = len(items) * _longest(items)
            self.curve_points, self.surface_points = self.curve_points + points, max(self.surface_points, points)
        elif name == "models":
            self.assets = max(self.assets, sum(Size().add(item).assets for item in items if isinstance(item, Call)))
        elif isinstance(call.function, type) and issubclass(call.function, Model):
            self.assets = max(self.assets, len(items))


def build_trades(trades: list[ParsedTrade]) -> list[Trade]:
    """Build every trade, or keep its error. A book that is too large as a whole is refused first."""
    if not trades:
        raise ValueError("the file holds no trades")
    # A model that trades share is counted once.
    calls = {call for trade in trades if not isinstance(trade.calls, _UNBUILT) for call in trade.calls}
    sizes: dict[Call[object], Size] = {call: Size().add(call) for call in calls}
    total = sum(
        size.dates + size.surface_points + size.assets**2 for size in sizes.values() if size.assets <= limits.ASSETS
    )
    limits.at_most("dates and correlations in one book", total, limits.BOOK_NUMBERS)
    repeated = [name for name, count in Counter(trade.id for trade in trades).items() if count > 1]
    if repeated:
        warn(f"several trades have the same id: {show(repeated)[1:-1]}")
    with trade_warnings.intercept():
        return [_build(trade, sizes) for trade in trades]


def _build(trade: ParsedTrade, sizes: dict[Call[object], Size]) -> Trade:
    name, locate, calls, (quantity, underlyings, problem, conversion, counterparty, today) = trade
    if isinstance(calls, OpenTerm):
        return _unsolved(trade, calls)
    warnings = [f"{locate(('quantity',))}: {problem}. The totals leave this trade out"] if problem else []
    if conversion.problem:
        warnings.append(f"{locate(('currency',))}: {conversion.problem}. The totals leave this trade out")
    held = quantity, underlyings, *conversion[:3], counterparty, today
    try:
        if isinstance(calls, FieldError):
            raise calls.bare()
        product_size, model_size = sizes[calls[0]], sizes[calls[1]]
        # One test spares the usual trade all the others.
        is_small = product_size.dates + model_size.dates + model_size.curve_points < 1000 and model_size.assets < 100
        if not is_small:
            limits.at_most("assets", model_size.assets, limits.ASSETS)
            limits.at_most("members of a portfolio", product_size.members, limits.PORTFOLIO_MEMBERS)
            limits.at_most("points of a surface", model_size.surface_points, limits.SURFACE_POINTS)
            _check_steps(product_size.dates + model_size.events, model_size)
        product, model = calls[0].result(warnings), calls[1].result(warnings)
        if steps_per_year := model.steps_per_year:
            _check_steps(steps_per_year * max(product.maturity, 1), model_size)
    except BAD_VALUE as raised:
        error = at_path((), raised)
        return Trade(name, None, None, f"{error.place or locate(error.path)}: {error}", None, *held)
    return Trade(name, product, model, None, trade_warnings.join(warnings) if warnings else None, *held)


def _unsolved(trade: ParsedTrade, term: OpenTerm) -> Trade:
    """It has no product, so that nothing takes a stand-in for its term."""

    def build(x: float) -> Trade:
        calls = term.calls(x)
        sizes = {} if isinstance(calls, FieldError) else {call: Size().add(call) for call in calls}
        return _build(trade._replace(calls=calls), sizes)  # type: ignore[arg-type]

    question = term.question
    for x in _STAND_INS if question.start is None else [question.start]:
        if (built := build(x)).model is not None:
            error = f"{question.term} says solve, so only jaxqmc price, price_book and book_risk take this trade"
            unknown = Unknown(*question, built.model, build)
            return dataclasses.replace(built, product=None, model=None, error=error, warning=None, _unknown=unknown)
    return build(question.start or _STAND_INS[0])


def _check_steps(steps: float, model: Size) -> None:
    limits.at_most("steps", steps, limits.STEPS)
    limits.at_most("steps times assets", steps * model.assets, limits.STEPS_TIMES_ASSETS)
    limits.at_most("steps times curve points", steps * model.curve_points, limits.STEPS_TIMES_CURVE_POINTS)


def _count(value: object) -> int:
    """The length of a list, or the most times that a call of a schedule gives."""
    if not isinstance(value, Call):
        return len(value) if isinstance(value, list) else 0
    if isinstance(steps := value.arguments.get("steps"), int):
        return steps
    schedule = value.arguments.get("schedule")
    return schedule.most_dates if isinstance(schedule, Schedule) else 0


def _longest(values: Iterable[object]) -> int:
    return max((len(value) for value in values if isinstance(value, list)), default=1)
