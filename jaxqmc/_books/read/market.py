"""The market that a book's trades share, from which each gets its model by naming its underlyings."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

from jaxqmc._books import limits
from jaxqmc._books.catalogue import ASSET_MODELS, MODELS, REQUIRED, defaults
from jaxqmc._books.errors import FieldError, KeyPath, errors_at
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.currencies import Conversion, Currencies, as_code
from jaxqmc._books.read.descriptions import JsonObject, Reader, as_object, by_name, name_key, only_keys
from jaxqmc._books.text.dates import as_date
from jaxqmc._core.checks import show, suggestion
from jaxqmc._models.base import Model
from jaxqmc._models.local.local_surface import LocalSurface

_KEYS: tuple[str, ...] = (
    "valuation_date",
    "rate",
    "curves",
    "underlyings",
    "correlations",
    "holidays",
    "comment",
    "description",
)
_KEYS += ("currency", "currencies", "exchange_rates", "counterparties")
_PLAIN_CURVES = ("volatility", "variance")
_DEFAULT_TYPES = {"cash_dividends": "Dividends", "surface": "ImpliedSurface"}
_ROOT = ("market",)

Fields: TypeAlias = dict[str, object]


def underlying_fields(types: Iterable[type]) -> list[str]:
    """What a market can say of one underlying."""
    models = *ASSET_MODELS, *(cls for cls in types if issubclass(cls, Model))
    names = (name for cls in models for name in defaults(cls) if name != "correlation")
    return ["model", *dict.fromkeys(names), "currency"]


class Market:
    """An error in the layout raises ValueError. A bad number fails only the trades that rely on it.

    `places` says where the parts of a workbook's description are.
    """

    def __init__(self, description: object, reader: Reader, places: Mapping[KeyPath, str] | None = None) -> None:
        self._places = places or {}
        self._values: dict[tuple[object, ...], object] = {}
        try:
            with errors_at(_ROOT):
                found = only_keys(description, _KEYS, "the market")
            self._reader = replace(reader.with_valuation_date(found.get("valuation_date")), locate=self.locate)
            self.currencies, self._correlations = Currencies(found), found.get("correlations")
            self._curves = by_name(found.get("curves"), (*_ROOT, "curves"))
            self._underlyings = by_name(found.get("underlyings"), (*_ROOT, "underlyings"))
            self._pairs = self._read_pairs()
            self.counterparties = found.get("counterparties")  # They are read only for an exposure.
            self._holidays = []
            with errors_at((*_ROOT, "holidays")):
                if not isinstance(days := found.get("holidays", []), list):
                    raise ValueError(f"expected a list of dates in square brackets, got {show(days)}")
            for day in days:
                with errors_at((*_ROOT, "holidays"), day):
                    self._holidays.append(as_date(day, reader.date_order, reader.epoch))
        except FieldError as error:
            raise ValueError(f"{error.place or self.locate(error.path)}: {error}") from None

    @property
    def has_underlyings(self) -> bool:
        return bool(self._underlyings)

    def applied_to(self, reader: Reader) -> Reader:
        """The reader of the trades, with the market's valuation date and holidays."""
        try:
            return replace(reader.with_valuation_date(self._reader.today), holidays=tuple(self._holidays))
        except FieldError as error:
            raise ValueError(f"the market's valuation date: {error}") from None

    def spelt(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names as the market spells them."""
        return tuple(self._underlyings.get(name_key(name), (name,))[0] for name in names)

    @contextlib.contextmanager
    def placing_errors(self) -> Iterator[None]:
        """An error in the market says where in it the cause is."""
        try:
            yield
        except FieldError as error:
            place = error.place or (self.locate(error.path) if error.path[:1] == _ROOT else None)
            raise FieldError(error.path, str(error), place) from None

    def assets(self, names: tuple[str, ...]) -> dict[str, Fields]:
        with errors_at(("underlyings",)):
            limits.at_most("assets", len(names), limits.ASSETS)
            if len(set(names)) < len(names):
                raise ValueError(f"an underlying is named twice in {show(names)}")
            return {name: self._fields(name) for name in names}

    def currency_of(self, name: str) -> str | None:
        path = (*_ROOT, "underlyings", name, "currency")
        if (code := as_code(self._fields(name).get("currency"), path)) and self.currencies.home is None:
            raise FieldError(path, "the market must name the currency of its totals too")
        return code or self.currencies.home

    def rate_of(self, name: str, reader: Reader) -> object:
        return self._value(name, "rate", self._fields(name), replace(self._reader, today=reader.today))

    def conversion(self, code: str | None) -> Conversion:
        return self.currencies.conversion(code, self._reader)

    def term(self, path: KeyPath, value: object, reader: Reader, like: str | None = None) -> object:
        """A number or a curve that is no underlying's. It is read `like` an argument, by default the path's last."""
        return self._kept(
            "", like or path[-1], {}, replace(self._reader, today=reader.today), *self._named(path, value)
        )

    def number(self, path: KeyPath, value: object, percent: bool) -> float:
        with errors_at(path, value):
            return self._reader.number(value, percent=percent)

    def model(self, names: tuple[str, ...], kind: object, own: JsonObject, reader: Reader) -> Call[Model]:
        """One of a single kind, with no exchange rate. The trade's `own` arguments come before the market's."""
        assets = self.assets(names)
        with errors_at(("model",)):
            cls = reader.find(MODELS, kind or default_model(assets, own, reader))
            signature = defaults(cls)
            given = only_keys(own, signature, cls.__name__)
            if len(names) > 1 and "correlation" not in signature:
                raise ValueError(f"{cls.__name__} has one asset, and the trade names {len(names)}")
        shared = {}
        dated = replace(self._reader, today=reader.today)
        for argument in signature:
            if argument not in given and (value := self._shared(cls, argument, assets, dated)) is not None:
                shared[argument] = value
        for name, fields in assets.items():
            if "cash_dividends" not in signature and self._value(name, "cash_dividends", fields, dated):
                raise FieldError(("model",), f"{cls.__name__} cannot pay the cash dividends of {show(name)}")
            if cls in reader.types and "dividend" not in signature and self._value(name, "dividend", fields, dated):
                raise FieldError(("model",), f"{cls.__name__} has no field dividend, and {show(name)} pays one")

        def locate(path: KeyPath) -> str | None:
            if path[-1] not in shared:
                return None
            if path[-1] == "correlation":
                return self.locate((*_ROOT, "correlations"))
            sources = (self._source(name, path[-1], assets[name])[0] for name in names)
            return " or ".join(dict.fromkeys(map(self.locate, sources)))

        call = reader.call(cls, {**dict.fromkeys(shared), **given}, ("model",))
        return Call(cls, call.arguments | shared, call.path, locate)

    def _fields(self, name: str) -> Fields:
        if name_key(name) not in self._underlyings:
            known = [spelling for spelling, _ in self._underlyings.values()]
            raise ValueError(f"the market has no underlying {show(name)}.{suggestion(name, known)}")
        with errors_at((*_ROOT, "underlyings", name)):
            fields = only_keys(
                self._underlyings[name_key(name)][1], underlying_fields(self._reader.types), "an underlying"
            )
        return {key: value for key, value in fields.items() if value is not None}

    def _shared(self, cls: type[Model], argument: str, assets: dict[str, Fields], reader: Reader) -> object:
        """The market's value of one argument for these assets, or None if it has none."""
        if argument == "correlation":
            return self.matrix(list(assets), reader) if len(assets) > 1 else None
        values = [self._value(name, argument, fields, reader) for name, fields in assets.items()]
        default = defaults(cls)[argument]
        for (name, fields), value in zip(assets.items(), values, strict=True):
            # Heston's theta is a variance, and the variance gamma's a drift.
            is_foreign = argument == "theta" and "kappa" in fields and "kappa" not in defaults(cls)
            if (value is None and default is REQUIRED) or is_foreign:
                raise FieldError(
                    ("model",), f"{cls.__name__} needs {argument}, which the market lacks for {show(name)}"
                )
        if all(value is None for value in values):
            return None
        if argument == "rate" and len(set(values)) > 1:
            raise FieldError(("underlyings",), f"{show(list(assets))} have different rates, and a trade has only one")
        if argument in ("steps_per_year", "particles"):
            return max(value for value in values if isinstance(value, int))
        values = [default if value is None else value for value in values]
        return values[0] if len(assets) == 1 or argument == "rate" else values

    def _source(self, name: str, argument: str, fields: Fields) -> tuple[KeyPath, object]:
        """The value, and where it comes from: the underlying, its currency's rate, or a curve that either names."""
        if argument in fields or argument != "rate":
            return self._named((*_ROOT, "underlyings", name, argument), fields.get(argument))
        return self._named(*self.currencies.field(self.currency_of(name), "rate"))

    def _named(self, path: KeyPath, value: object) -> tuple[KeyPath, object]:
        if (
            path[-1] in ("rate", "dividend", "spread", *_PLAIN_CURVES)
            and isinstance(value, str)
            and name_key(value) in self._curves
        ):
            name, value = self._curves[name_key(value)]
            return (*_ROOT, "curves", name), value
        return path, value

    def _value(self, name: str, argument: str, fields: Fields, reader: Reader) -> object:
        """One underlying's argument."""
        return self._kept(name, argument, fields, reader, *self._source(name, argument, fields))

    def _kept(self, name: str, argument: str, fields: Fields, reader: Reader, path: KeyPath, value: object) -> object:
        """A curve or a surface is built once for all trades."""
        key = (path, argument, reader.today)
        if key not in self._values:
            try:
                self._values[key] = self._read(name, argument, value, fields, reader, path)
            except FieldError as error:
                self._values[key] = error.bare()
        if isinstance(result := self._values[key], FieldError):
            raise result.bare()
        return result

    def _read(self, name: str, argument: str, value: object, fields: Fields, reader: Reader, path: KeyPath) -> object:
        if value is None:
            flat = self._value(name, "volatility", fields, reader) if argument == "surface" else None
            if not isinstance(flat, float):
                return None
            return Call(LocalSurface, {"times": [0.0], "spots": [1.0], "volatilities": [[flat]]}, path, self.locate)
        with errors_at(path, value):
            if isinstance(value, list):
                raise ValueError(f"{argument} must be that of one underlying, got the list {show(value)}")
            if isinstance(value, str) and value[:1].isalpha() and argument in ("rate", "dividend"):
                raise ValueError(f"{show(value)} is neither a number nor a curve of the market")
            if isinstance(value, JsonObject) and argument not in _PLAIN_CURVES and value.has("values"):
                if not (value.has("holds") or value.has("type")):
                    raise ValueError("the key 'holds' is missing: zero rates, forward rates or discount factors")
            elif isinstance(value, JsonObject) and argument in _DEFAULT_TYPES and not value.has("type"):
                value = JsonObject([("type", _DEFAULT_TYPES[argument]), *value])
            if argument == "cash_dividends" and (value := _still_to_come(value, reader, path)) is None:
                return None
            # The reader adds the argument's name to the path, under which a named curve is then found too.
            result = reader.argument(argument, value, path if path[1] == "curves" else path[:-1])
            if isinstance(result, Call) and argument == "surface":
                _check_scale(result, self._value(name, "spot", fields, reader))
        return result

    def _read_pairs(self) -> dict[frozenset[str], list[object]]:
        pairs: dict[frozenset[str], list[object]] = {}
        if isinstance(self._correlations, JsonObject | list):
            for key, (name, row) in by_name(self._correlations, (*_ROOT, "correlations")).items():
                for other, (_, value) in by_name(row, (*_ROOT, "correlations", name)).items():
                    pairs.setdefault(frozenset((key, other)), []).append(value)
        return pairs

    def matrix(self, names: list[str], reader: Reader, stated: bool = False) -> list[list[float]]:
        """The correlations. If the last name is a rate's, its own must be `stated`: one for all pairs is not its."""
        reader = replace(self._reader, today=reader.today)
        matrix = [[1.0] * len(names) for _ in names]
        path = (*_ROOT, "correlations")
        for (row, first), (column, second) in itertools.combinations_with_replacement(enumerate(names), 2):
            given = self._pairs.get(frozenset(map(name_key, (first, second))), [])
            if (
                row != column
                and not isinstance(self._correlations, JsonObject | None)
                and not (stated and second == names[-1])
            ):
                given = [self._correlations]
            if row != column and not given:
                raise FieldError(path, f"the correlation of {show(first)} and {show(second)} is missing")
            for count, value in enumerate(given):
                with errors_at(path, value):
                    number = reader.number(value, percent=True)
                    if abs(number) > 1 or ((count or row == column) and abs(number - matrix[row][column]) > 1e-12):
                        expected = "between -1 and 1" if abs(number) > 1 else f"{matrix[row][column]:g}"
                        raise ValueError(
                            f"the correlation of {show(first)} and {show(second)} must be {expected}, got {number:g}"
                        )
                if row != column:
                    matrix[row][column] = matrix[column][row] = number
        return matrix

    def locate(self, path: KeyPath) -> str:
        known = (self._places[path[:end]] for end in range(len(path), 0, -1) if path[:end] in self._places)
        return next(known, ".".join(path))


def default_model(assets: dict[str, Fields], own: JsonObject, reader: Reader) -> object:
    named = {reader.find(MODELS, fields["model"]).__name__ for fields in assets.values() if "model" in fields}
    if len(named) > 1:
        raise ValueError(f"the underlyings have the models {' and '.join(sorted(named))}. Name one in the trade")
    if named:
        return named.pop()
    has_surface = own.has("surface") or any("surface" in fields for fields in assets.values())
    return "LocalVolatility" if has_surface and not own.has("volatility") else "BlackScholes"


def _still_to_come(description: object, reader: Reader, path: KeyPath) -> JsonObject | None:
    """The dividends in order, without those dated up to today, which the spot has dropped by already."""
    given = only_keys(description, ("type", "times", "amounts"), "Dividends")
    times, amounts = given.get("times"), given.get("amounts")
    if not (isinstance(times, list) and isinstance(amounts, list) and len(times) == len(amounts)):
        return as_object(description)
    kept = []
    for time, amount in zip(times, amounts, strict=True):
        with errors_at(path, time):
            date = reader.find_date(time)
            if date is None or reader.today is None or date > reader.today:
                kept.append((reader.time(time), amount))
    kept.sort(key=lambda pair: pair[0])
    columns = {"times": [time for time, _ in kept], "amounts": [amount for _, amount in kept]}
    return JsonObject((given | columns).items()) if kept else None


def _check_scale(surface: Call[object], spot: object) -> None:
    """A grid by moneyness, or one that is transposed, would otherwise be extrapolated to the spot."""
    rows = surface.arguments.get("strikes", surface.arguments.get("spots"))
    rows = rows if isinstance(rows, list) else []
    levels = [x for row in rows for x in (row if isinstance(row, list) else [row]) if isinstance(x, float)]
    if len(levels) > 1 and isinstance(spot, float) and spot > 0 and not min(levels) / 2 <= spot <= 2 * max(levels):
        raise ValueError(
            f"the surface's strikes run from {min(levels):g} to {max(levels):g}, far from the spot, {spot:g}. "
            "They must be in its units, with one row for each maturity"
        )
