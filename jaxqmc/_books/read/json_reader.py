"""The JSON trade file."""

import functools
import json
from collections.abc import Iterator
from typing import cast

from jaxqmc._books import limits
from jaxqmc._books.catalogue import MODELS, PRODUCTS, normalise
from jaxqmc._books.errors import FieldError, KeyPath, errors_at
from jaxqmc._books.read.building import Calls, OpenTerm, ParsedBook, ParsedTrade, Position
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.conventions import with_date_order
from jaxqmc._books.read.currencies import SETTLEMENT, Conversion, Settlement
from jaxqmc._books.read.descriptions import JsonObject, Reader, as_object, split_keys
from jaxqmc._books.read.market import Market
from jaxqmc._books.read.mixed_models import is_on_rates, model_for, rate_model, settlement_for
from jaxqmc._books.read.sheets.csv_versions import TARGET
from jaxqmc._books.read.unknowns import Question, says_solve
from jaxqmc._core.checks import show, suggestion, warn
from jaxqmc._models.base import Model
from jaxqmc._products.base import Product
from jaxqmc._products.rates.swap import Swap

LATEST = 3
_MARKET_VERSIONS = [("version", number) for number in range(2, LATEST + 1)]
_FILE_KEYS = ("version", "valuation_date", "model", "trades")
_TRADE_KEYS = ("id", "valuation_date", "model", "product")
_COMMENTS = ("comment", "description", "$schema")
_HOW_TO_TURN_ON = 'put "version": 2 at the top of the file'


def read_json(text: str, reader: Reader, market: Market | None) -> ParsedBook:
    """The file's trades. An error outside them raises ValueError."""
    version, found = _top_level(_parse(text))
    trades = found.get("trades")
    if not isinstance(trades, list):
        raise ValueError("the file must have the key 'trades', with a list in square brackets")
    limits.at_most("trades", len(trades), limits.TRADES)
    if market is not None and version == 1:
        raise ValueError(f"a book of version 1 takes no market. To price with one, {_HOW_TO_TURN_ON}")
    if market is not None and "market" in found:
        raise ValueError("market must be None, since the book has its own")
    reader = _file_reader(reader, found, trades)
    if "market" in found:
        market = Market(found["market"], reader)
    book = _Book(market.applied_to(reader) if market else reader, found.get("model"), market, version)
    if version < 3 and (
        keys := {key for trade in trades if isinstance(trade, JsonObject) for key in SETTLEMENT if trade.has(key)}
    ):
        warn(f'the keys {show(sorted(keys))[1:-1]} of trades are ignored. To price with them, use "version": 3')
    return ParsedBook([book.trade(number, trade) for number, trade in enumerate(trades, 1)], market, book.reader)


def read_json_market(text: str, reader: Reader) -> Market:
    """A file that is a market, or has one under the key "market"."""
    if not text.lstrip().startswith("{"):
        raise ValueError("a market is a JSON object, or a workbook")
    document = as_object(_parse(text))
    if document.has("market"):
        found = _top_level(document, default=LATEST)[1]
    else:
        found = {"market": JsonObject(entry for entry in document if entry not in _MARKET_VERSIONS)}
    return Market(found.get("market"), _file_reader(reader, found, []))


def _top_level(document: object, default: int = 1) -> tuple[int, dict[str, object]]:
    """The version, and the keys that it reads."""
    if not isinstance(document, JsonObject):
        raise ValueError('the file must be an object such as {"version": 1, "trades": [...]}')
    stated = split_keys(document, ["version"])[0].get("version", default)
    version = next((number for number in range(1, LATEST + 1) if stated in (number, str(number))), None)
    if isinstance(stated, bool) or version is None:
        raise ValueError(f"the file has version {show(stated)}, and this release reads versions 1 to {LATEST}")
    keys = (*_FILE_KEYS, "market") if version > 1 else _FILE_KEYS
    found, others = split_keys(document, keys)
    for key in others:
        if normalise(key) == "market":
            warn(f"the key {show(key)} is ignored. To price with it, {_HOW_TO_TURN_ON}")
        elif normalise(key) not in _COMMENTS:
            warn(f"the key {show(key)} is ignored.{suggestion(key, keys)}")
    return version, found


def _file_reader(reader: Reader, found: dict[str, object], trades: list[object]) -> Reader:
    """The reader with the file's valuation date, and the order of dates that the keys which are read show."""
    terms = [value for key, value in found.items() if key != "trades"]
    names = set(map(normalise, _TRADE_KEYS[1:]))
    terms += [
        value for trade in trades if isinstance(trade, JsonObject) for key, value in trade if normalise(key) in names
    ]
    try:
        return with_date_order(reader, set(_texts(terms))).with_valuation_date(found.get("valuation_date"))
    except FieldError as error:
        raise ValueError(f"valuation_date: {error}") from None


def _texts(level: list[object]) -> Iterator[str]:
    while level:
        yield from (node for node in level if isinstance(node, str))
        level = [item for node in level if isinstance(node, list | JsonObject) for item in _children(node)]


def _parse(text: str) -> object:
    too_deep = ValueError(f"the file nests deeper than the limit of {limits.NESTING} levels")
    try:
        document = json.loads(text, object_pairs_hook=JsonObject, parse_int=_integer)
    except json.JSONDecodeError as error:
        near = show(text[max(error.pos - 20, 0) : error.pos + 20])
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: not valid JSON near {near}: {error.msg}. JSON needs "
            "straight double quotes, and has no comments and no comma before a closing bracket"
        ) from None
    except RecursionError:
        raise too_deep from None
    level = [document]
    for _ in range(limits.NESTING):
        level = [item for node in level for item in _children(node) if isinstance(item, list | JsonObject)]
    if level:
        raise too_deep
    return document


def _integer(digits: str) -> int | float:
    # Python refuses to convert thousands of digits. Read as infinity, they fail only their own trade.
    return int(digits) if len(digits) < 300 else float(digits)


def _children(node: object) -> list[object]:
    if isinstance(node, JsonObject):
        return [value for _, value in node]
    return node if isinstance(node, list) else []


def _shared_model(description: object, reader: Reader) -> Call[Model] | FieldError:
    """The top-level model. An error in it fails only the trades that rely on it."""
    if description is None:
        return FieldError((), "there is no model, in the trade or at the top of the file")
    try:
        return reader.read(MODELS, description, ("model",))
    except FieldError as error:
        return error


class _Book:
    """What the trades of a file share."""

    def __init__(self, reader: Reader, model: object, market: Market | None, version: int) -> None:
        self.reader, self.shared, self.version = reader, _shared_model(model, reader), version
        self.rates = market  # which may have currencies alone
        self.market = market if market and market.has_underlyings else None
        self.models: dict[object, Call[Model]] = {}

    def trade(self, number: int, trade: object) -> ParsedTrade:
        parsed = self._parsed(number, trade)
        if not (isinstance(parsed.calls, FieldError) and isinstance(trade, JsonObject)):
            return parsed
        terms = [entry for entry in trade if normalise(entry[0]) in ("product", "model")]
        if not (cells := list(_unknowns("", JsonObject(terms)))):
            return parsed

        def with_number(x: float) -> Calls | FieldError:
            filled = JsonObject((key, _filled(value, x) if (key, value) in terms else value) for key, value in trade)
            return cast(Calls | FieldError, self._parsed(number, filled).calls)

        try:
            with errors_at(()):
                target = split_keys(trade, [TARGET])[0].get(TARGET)
            return parsed._replace(calls=OpenTerm(Question.read(cells, target, self.reader), with_number))
        except FieldError as error:
            return parsed._replace(calls=error.bare())

    def _parsed(self, number: int, trade: object) -> ParsedTrade:
        name: str | int = str(number)
        locate, position = functools.partial(_locate, number, False), Position()
        try:
            with errors_at(()):
                name = _id(split_keys(as_object(trade), ["id"])[0].get("id"), name)
                position = self._position(as_object(trade))._replace(counterparty=_counterparty(as_object(trade)))
                settlement = Settlement.read(split_keys(as_object(trade), SETTLEMENT if self.version > 2 else ())[0])
                code = settlement.currency
                position = position._replace(conversion=self.rates.conversion(code) if self.rates else Conversion(code))
                found, others = split_keys(as_object(trade), _TRADE_KEYS)
                _refuse_misspelling(found, others)
                if "product" not in found:
                    raise ValueError("the key 'product' is missing")
            reader = self.reader.with_valuation_date(found.get("valuation_date"))
            position = position._replace(today=reader.today)
            product = reader.read(PRODUCTS, found["product"], ("product",))
            model = self._own_model(found.get("model"), position.underlyings, others, reader, settlement, product)
            if model is not None:
                return ParsedTrade(name, locate, (product, model), position)
        except FieldError as error:
            return ParsedTrade(name, locate, error.bare(), position)
        calls = self.shared if isinstance(self.shared, FieldError) else (product, self.shared)
        return ParsedTrade(name, functools.partial(_locate, number, True), calls, position)

    def _position(self, trade: JsonObject) -> Position:
        """Version 1 ignored these keys, so whatever they hold fails no trade, unless it is to find its market."""
        quantities = [value for key, value in trade if normalise(key) == "quantity"]
        given = [value for key, value in trade if normalise(key) in ("underlying", "underlyings") and value is not None]
        listed = given[0] if len(given) == 1 and isinstance(given[0], list) else given
        names = tuple(name.strip() for name in listed if isinstance(name, str)) if len(given) == 1 else ()
        if given and (not names or len(names) < len(listed)):
            if self.market:
                raise FieldError(("underlyings",), f"expected one name, or one list of names, got {show(given)[1:-1]}")
            names = ()
        names = self.market.spelt(names) if self.market else names
        if not quantities:
            return Position(None, names)
        return Position.read(quantities[0] if len(quantities) == 1 else quantities, names, self.reader)

    def _own_model(
        self,
        description: object,
        names: tuple[str, ...],
        others: dict[str, object],
        reader: Reader,
        settlement: Settlement,
        product: Call[Product],
    ) -> Call[Model] | None:
        if self.market and names:
            same = (names, repr(description), reader.today, settlement := settlement_for(product, settlement))
            if same not in self.models:
                self.models[same] = model_for(
                    self.market, names, *_kind_and_own(description), reader, settlement, self.version
                )
            return self.models[same]
        for key in others if self.market else ():
            if others[key] is not None and (hint := suggestion(key, ["underlyings"])):
                raise FieldError((), f"the key {show(key)} names no underlying.{hint}")
        if (
            self.rates
            and is_on_rates(product)
            and not (isinstance(description, JsonObject) and description.has("type"))
        ):
            return rate_model(self.rates, *_kind_and_own(description), reader, settlement, product.function is Swap)
        settlement.check_unused()
        return None if description is None else reader.read(MODELS, description, ("model",))


def _unknowns(key: str, node: object) -> Iterator[tuple[str, str]]:
    """Each text that says `solve`, with its key."""
    if says_solve(node):
        yield key, str(node)
    for name, value in node if isinstance(node, JsonObject) else ((key, item) for item in _children(node)):
        yield from _unknowns(name, value)


def _filled(node: object, x: float) -> object:
    if isinstance(node, JsonObject):
        return JsonObject((key, _filled(value, x)) for key, value in node)
    return [_filled(item, x) for item in node] if isinstance(node, list) else x if says_solve(node) else node


def _kind_and_own(description: object) -> tuple[object, JsonObject]:
    """Beside a market, a model is a name or an object with some of its arguments."""
    if not isinstance(description, JsonObject):
        return description, JsonObject()
    with errors_at(("model",)):
        kind = split_keys(description, ["type"])[0].get("type")
    return kind, JsonObject(entry for entry in description if normalise(entry[0]) != "type")


def _counterparty(trade: JsonObject) -> str | None:
    """It changes no price, so whatever it holds fails no trade."""
    given = [value for key, value in trade if normalise(key) == "counterparty"]
    return (str(given[0]).strip() or None) if len(given) == 1 and type(given[0]) in (str, int) else None


def _id(value: object, default: str | int) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        raise ValueError(f"id must be text or a whole number, got {show(value)}")
    if isinstance(value, str):
        return value.strip() or default
    return default if value is None else value


def _refuse_misspelling(found: dict[str, object], others: dict[str, object]) -> None:
    """Other keys are the user's own, but a misspelt "model" would price the trade with the wrong one."""
    missing = [key for key in ("model", "product") if key not in found]
    for key, value in others.items():
        typed = isinstance(value, JsonObject) and any(normalise(inner) == "type" for inner, _ in value)
        if typed and (hint := suggestion(key, missing)):
            raise ValueError(f"the key {show(key)} is not known.{hint}")


def _locate(number: int, shares_model: bool, path: KeyPath) -> str:
    if shares_model and path[:1] == ("model",):
        return f"top-level {'.'.join(path)}"
    return f"trade {number}, {'.'.join(path)}" if path else f"trade {number}"
