"""From the description of a model or product, as a JSON file holds it, to a call of its constructor."""

import datetime
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeAlias, TypeVar

from jaxqmc._books import limits
from jaxqmc._books.catalogue import (
    CURVES,
    DIVIDENDS,
    MODELS,
    PRODUCTS,
    REQUIRED,
    SURFACES,
    Catalogue,
    defaults,
    normalise,
)
from jaxqmc._books.errors import BAD_VALUE, FieldError, KeyPath, Locator, at_path, errors_at
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.own_types import Kind, choices_of, is_own, kind_of
from jaxqmc._books.read.schedules import (
    Schedule,
    accrued_coupons,
    checked_extremum,
    checked_past_fixings,
    dated_curve,
    period_start,
    times_to_come,
)
from jaxqmc._books.text.cells import Timed, narrow
from jaxqmc._books.text.dates import EPOCH, as_date, find_date, find_serial_date, year_fraction
from jaxqmc._books.text.numbers import NumberFormat, read_flag
from jaxqmc._core.checks import DAYS_IN_YEAR, as_choice, as_count, hours_dropped, show, suggestion, warn
from jaxqmc._market.business_days import add_period, as_period, find_period
from jaxqmc._market.quoted_curve import COMPOUNDINGS, HOLDS, quoted_curve
from jaxqmc._market.schedule import schedule

T = TypeVar("T")

# Only these may be percentages. A strike of "95%" does not say of what, and a variance of "4%" may mean a volatility.
_RATIOS = {"rate", "dividend", "volatility", "correlation", "sigma", "xi", "rho", "values", "weights"}
_RATIOS |= {"autocall", "coupon", "coupon_barrier", "knock_in", "put_strike", "fixing_weights"}
_RATIOS |= {"jump_mean", "jump_volatility", "volatilities", "spreads"}
_RATIOS |= {"fx_volatility", "mean_reversion", "fixed_rate", "running_rate"}
TIMES = ("times", "maturities", "knock_in_times")
# These take one object for all assets, or a list with one for each.
_BY_ASSET: dict[str, Catalogue] = {"cash_dividends": DIVIDENDS, "surface": SURFACES}
_INSIDE: dict[str, Catalogue] = {"model": MODELS, **dict.fromkeys(("underlying", "product", "swap"), PRODUCTS)}
_CODE = ("basis", "policy")
_FEW_DAYS = 7  # for which the time of day matters
_WORDS = {normalise(word).removesuffix("s"): word for word in (*HOLDS, *COMPOUNDINGS)}
_WORDS |= {word.split()[0]: word for word in HOLDS}


class JsonObject(tuple[tuple[str, object], ...]):
    """The keys and values of an object, with any repeats, which a dict would hide."""

    def __repr__(self) -> str:
        return repr(dict(self))

    def has(self, name: str) -> bool:
        return any(normalise(key) == normalise(name) for key, _ in self)


def as_object(value: object) -> JsonObject:
    if not isinstance(value, JsonObject):
        raise ValueError(f"expected an object in braces, got {show(value)}")
    return value


def split_keys(description: JsonObject, names: Iterable[str]) -> tuple[dict[str, object], dict[str, object]]:
    """An object's entries under the given names, however they are spelt, and its other entries."""
    spellings = {normalise(name): name for name in names}
    found, others = {}, {}
    for key, value in description:
        name = spellings.get(normalise(key))
        if name is None:
            others[key] = value
        elif name in found:
            raise ValueError(f"the key {name!r} appears twice")
        else:
            found[name] = value
    return found, others


def only_keys(description: object, names: Iterable[str], owner: str) -> dict[str, object]:
    """An object's entries under the given names. Any other is an error."""
    names = list(names)
    given, unknown = split_keys(as_object(description), names)
    for key in unknown:
        hint = suggestion(key, names) or f" It takes {', '.join(name for name in names if name not in _CODE)}"
        raise ValueError(f"{owner} has no argument {show(key)}.{hint}")
    return given


def name_key(name: str) -> str:
    """Names match in any letter case and width."""
    return " ".join(narrow(name).casefold().split())


def by_name(description: object, path: KeyPath) -> dict[str, tuple[str, object]]:
    """An object's entries, each with its own spelling."""
    entries: dict[str, tuple[str, object]] = {}
    with errors_at(path):
        for name, value in () if description is None else as_object(description):
            if name_key(name) in entries:
                raise FieldError(path, f"{show(name)} appears twice", getattr(name, "place", None))
            entries[name_key(name)] = (name.strip(), value)
    return entries


@dataclass(frozen=True)
class Reader:
    """Reads descriptions under one file's conventions for numbers and dates."""

    numbers: NumberFormat
    date_order: str | None = None
    today: datetime.date | None = None
    holidays: tuple[datetime.date, ...] = ()
    epoch: datetime.date = EPOCH  # a spreadsheet's day 0
    locate: Locator | None = None
    types: tuple[type, ...] = ()  # the user's own products and models

    def find(self, catalogue: Catalogue[T], name: object) -> type[T]:
        return catalogue.plus(self.types).find(name)

    def with_valuation_date(self, value: object) -> Self:
        """The reader for a part of the file that may give its own valuation date."""
        if value is None:
            return self
        with errors_at(("valuation_date",), value):
            today = as_date(value, self.date_order, self.epoch)
            if self.today not in (None, today):
                raise ValueError(f"{today} contradicts the valuation date already given, {self.today}")
        return replace(self, today=today)

    def read(self, catalogue: Catalogue[T], description: object, path: KeyPath) -> Call[T]:
        """The call of the constructor that the key "type" names."""
        with errors_at(path):
            entries = as_object(description)
            found, _ = split_keys(entries, ["type"])
            if not found:
                raise ValueError(f"the key 'type' is missing: it names the {catalogue.kind}")
            cls = self.find(catalogue, found["type"])
            rest = JsonObject(entry for entry in entries if normalise(entry[0]) != "type")
            return self.call(cls, only_keys(rest, defaults(cls), cls.__name__), path)

    def call(self, function: Callable[..., T], given: Mapping[str, object], path: KeyPath) -> Call[T]:
        """The call with these arguments, which have their exact names. One that is a call is taken as it is."""
        required, converters = _signature(function)
        for name in required:
            if name not in given:
                raise FieldError((*path, name), f"{function.__name__} needs {name}, which is missing")
        arguments: dict[str, object] = {}
        try:
            for name, value in given.items():
                is_ready = value is None or type(value) is Call
                arguments[name] = value if is_ready else converters[name](self, name, value, path)
        except BAD_VALUE as error:
            raise at_path((*path, name), error) from None
        if "times" in arguments:
            self._follow_schedule(converters, arguments, path)
        return Call(function, arguments, path, self.locate)

    def argument(self, name: str, value: object, path: KeyPath) -> object:
        """One argument of the model at `path`."""
        own = (cls for cls in MODELS.plus(self.types).classes.values() if name in defaults(cls))
        cls: Callable[..., object] | None = next(own, None) if self.types else None
        with errors_at((*path, name), value):
            return (_signature(cls)[1][name] if cls and is_own(cls) else _converter(name, None))(
                self, name, value, path
            )

    def date(self, value: object) -> datetime.date:
        """A date, which may be given as a period such as 3M from the valuation date."""
        return self.find_date(value) or as_date(value, self.date_order, self.epoch)

    def find_date(self, value: object) -> datetime.date | None:
        """The date that a time is given as, or None if it is given in years."""
        if not isinstance(value, str) or (len(value) < 8 and value[1:2] == "." and value[2:].isdigit()):
            return None
        date = find_date(value, self.date_order)
        if date or self.today is None:
            return date
        period = find_period(narrow(value))
        return add_period(self.today, *period) if period else find_serial_date(value, self.epoch)

    def time(self, value: object) -> float:
        date = self.find_date(value)
        try:
            years = year_fraction(date, self.today) if date else self.number(value)
        except ValueError as error:
            raise error if date else ValueError(f"{error}. Give years, or a date as YYYY-MM-DD") from None
        if type(value) is Timed and date and self.today and (days := (date - self.today).days) <= _FEW_DAYS:
            warn(hours_dropped("a cell", f"on {date}", days))
        if years > limits.YEARS:
            raise ValueError(
                f"{show(value)} is more than the limit of {limits.YEARS} years away. Times are in years, not "
                "days; write a date as YYYY-MM-DD, and give a valuation date"
            )
        return years

    def number(self, value: object, *, percent: bool = False, money: bool = False, count: bool = False) -> float:
        if isinstance(value, str):
            return self.numbers.read(value, percent=percent, money=money, count=count)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"{show(value)} is not a number")
        return float(value)

    # Each of the next methods converts the argument `name` of the call at `path`.

    def _inside(self, name: str, value: object, path: KeyPath) -> object:
        if name == "swap" and isinstance(value, JsonObject) and not value.has("type"):
            value = JsonObject([("type", "Swap"), *value])
        return self.read(_INSIDE[name], value, (*path, name))

    def _several(self, name: str, value: object, path: KeyPath) -> object:
        if not isinstance(value, list):
            raise ValueError(f"expected a list of {name} in square brackets, got {show(value)}")
        return [self.read(_INSIDE[name[:-1]], item, (*path, f"{name}[{n}]")) for n, item in enumerate(value)]

    def _indices(self, name: str, value: object, path: KeyPath) -> object:
        return value

    def _by_asset(self, name: str, value: object, path: KeyPath) -> object:
        if not isinstance(value, list):
            return self.read(_BY_ASSET[name], value, (*path, name))
        return [
            None if item is None else self.read(_BY_ASSET[name], item, (*path, f"{name}[{n}]"))
            for n, item in enumerate(value)
        ]

    def _code(self, name: str, value: object, path: KeyPath) -> object:
        raise ValueError(f"{name} is code, which a file cannot hold. Price this trade from Python")

    def _window(self, name: str, value: object, path: KeyPath) -> object:
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(f"window must be a list of two times, its start and its end, got {show(value)}")
        return [self.time(time) for time in value]

    def _maturity(self, name: str, value: object, path: KeyPath) -> object:
        return self.time(value)

    def _start(self, name: str, value: object, path: KeyPath) -> object:
        date = self.find_date(value)
        return 0.0 if date and self.today and date < self.today else self.time(value)

    def _period_start(self, name: str, value: object, path: KeyPath) -> object:
        date = self.find_date(value)
        return (
            (date - self.today).days / DAYS_IN_YEAR if date and self.today and date < self.today else self.time(value)
        )

    def _accruals(self, name: str, value: object, path: KeyPath) -> object:
        if not isinstance(value, str):
            return self._numeric(name, value, path)
        if self.today is None:
            raise ValueError("a day count needs a valuation date")
        return Call(accrued_coupons, {"today": self.today, "rate": 1.0, "day_count": value}, (*path, name))

    def _simple_rate(self, name: str, value: object, path: KeyPath) -> object:
        return self.number(value, percent=True)

    def _times(self, name: str, value: object, path: KeyPath) -> object:
        path = (*path, name)
        if isinstance(value, JsonObject):
            if value.has("frequency"):
                return Call(times_to_come, {"schedule": self._business_days(value, path)}, path, self.locate)
            return self.call(schedule, only_keys(value, defaults(schedule), "schedule"), path)
        times = value if isinstance(value, list) else [value]
        limits.at_most("steps", len(times), limits.STEPS)
        return _each(self.time, times, path)

    def _steps(self, name: str, value: object, path: KeyPath) -> object:
        number = self.numbers.read(value) if isinstance(value, str) else value
        steps = as_count(name, number)
        limits.at_most("steps", steps, limits.STEPS)
        return steps

    def _flag(self, name: str, value: object, path: KeyPath) -> object:
        return read_flag(value) if isinstance(value, str) else value

    def _word(self, name: str, value: object, path: KeyPath) -> object:
        if not isinstance(value, str):
            return value
        word = narrow(value).strip().lower()
        return _WORDS.get(normalise(word).removesuffix("s"), word) if name in ("holds", "compounding") else word

    def _strike(self, name: str, value: object, path: KeyPath) -> object:
        floats = isinstance(value, str) and not value[:1].isdigit() and normalise(narrow(value)) == "floating"
        return None if floats else self._numeric(name, value, path)

    def _numeric(self, name: str, value: object, path: KeyPath) -> object:
        """A number, a curve, or nested lists of them."""
        if isinstance(value, str):
            # A quantity of "$1,000.00" is a notional, and not a number of units.
            ratio, count = name in _RATIOS, name == "quantities"
            return self.numbers.read(value, percent=ratio, money=not (ratio or count), count=count)
        if isinstance(value, list):
            return _each(lambda item: self._numeric(name, item, path), value, (*path, name))
        if value is None and name in ("volatilities", "strikes", "spreads"):  # a missing quote
            return math.nan
        if not isinstance(value, JsonObject) or name not in (*_RATIOS, "variance"):
            return self.number(value)
        path = (*path, name)
        if name == "variance" and any(isinstance(x, str) and "%" in narrow(x) for x in _values_of(value)):
            raise FieldError(path, "a variance must not be a percentage. A volatility of 20% is 0.04")
        if name == "coupon" and value.has("rate"):
            return self._coupon(value, path)
        if name not in ("rate", "dividend") or not value.has("holds"):
            return self.read(CURVES, value, path)
        rest = JsonObject(entry for entry in value if (normalise(entry[0]), entry[1]) != ("type", "Curve"))
        quotes = self.call(quoted_curve, only_keys(rest, defaults(quoted_curve), "a quoted curve"), path)
        return Call(dated_curve, {"today": self.today, **quotes.arguments}, path, self.locate)

    def _own_number(self, name: str, value: object, path: KeyPath) -> object:
        """A field of a user's class, which may be a ratio or an amount."""
        if isinstance(value, list):
            return _each(lambda item: self._own_number(name, item, path), value, (*path, name))
        if isinstance(value, JsonObject):
            return self.read(CURVES, value, (*path, name))
        return self.number(value, percent=True, money="%" not in narrow(str(value)))

    def _own_level(self, name: str, value: object, path: KeyPath) -> object:
        if isinstance(value, list):
            return _each(lambda item: self._own_level(name, item, path), value, (*path, name))
        return self.number(value, money=True)

    def _whole(self, name: str, value: object, path: KeyPath) -> object:
        if not (number := self.number(value, count=True)).is_integer():
            raise ValueError(f"{show(value)} is not a whole number")
        return int(number)

    def _business_days(self, description: JsonObject, path: KeyPath) -> Schedule:
        given = only_keys(description, list(defaults(Schedule))[1:], "a schedule with a frequency")
        if self.today is None or "maturity" not in given:
            raise ValueError("a schedule with a frequency needs a valuation date, and a maturity that is a date")
        terms: dict[str, object] = {"today": self.today, "holidays": self.holidays}
        for name, value in given.items():
            with errors_at((*path, name)):
                if name in ("start", "maturity"):
                    terms[name] = date = self.date(value)
                    limits.at_most("years", abs(date.year - self.today.year), limits.YEARS)
                elif name == "holidays":
                    terms[name] = (*self.holidays, *map(self.date, value if isinstance(value, list) else [value]))
                elif name == "end_of_month":
                    terms[name] = read_flag(str(value))
                elif name == "frequency":
                    terms[name] = "{}{}".format(*as_period(value))
                else:
                    terms[name] = str(value) if name == "weekdays" else " ".join(str(value).lower().split())
        return Schedule(**terms)  # type: ignore[arg-type]

    def _coupon(self, description: JsonObject, path: KeyPath) -> Call[object]:
        given = only_keys(description, ("rate", "day_count", "start"), "a coupon")
        if self.today is None:
            raise ValueError("a coupon's rate needs a valuation date")
        with errors_at((*path, "rate")):
            given["rate"] = self.number(given["rate"], percent=True)
        with errors_at((*path, "start")):
            given["start"] = self.date(given["start"]) if "start" in given else None
        return Call(accrued_coupons, {"today": self.today, **given}, path)

    def _follow_schedule(self, names: Mapping[str, object], arguments: dict[str, object], path: KeyPath) -> None:
        """Tie to a product's `times` the terms that depend on its dates."""
        times, coupon = arguments["times"], arguments.get("coupon")
        dates = times.arguments.get("schedule") if isinstance(times, Call) else None
        if isinstance(coupon, Call) and coupon.function is accrued_coupons:
            coupon.arguments["times"] = dates or times
        if "accruals" in names and "start" in names:
            self._follow_periods(dates or times, arguments, path)
        if isinstance(dates, Schedule) and dates.start is not None:
            for name, check, default in (
                ("past_fixings", checked_past_fixings, ()),
                ("running_extremum", checked_extremum, None),
            ):
                if name in names:
                    arguments[name] = Call(check, {"of": dates, name: arguments.get(name, default)}, path)

    def _follow_periods(self, times: object, arguments: dict[str, object], path: KeyPath) -> None:
        """A swap's first period to come begins where its schedule says."""
        start = arguments.get("start", 0.0)
        if isinstance(times, Schedule) and (times.start is not None or "start" not in arguments):
            arguments["start"] = Call(period_start, {"schedule": times, "start": arguments.get("start")}, path)
        if isinstance(accruals := arguments.get("accruals"), Call) and self.today and isinstance(start, float):
            stated = not isinstance(times, Schedule) or times.start is None
            first = self.today + datetime.timedelta(round(start * DAYS_IN_YEAR)) if stated else None
            accruals.arguments |= {"times": times, "start": first}


def _values_of(curve: JsonObject) -> list[object]:
    values = split_keys(curve, ["values"])[0].get("values")
    return values if isinstance(values, list) else [values]


def _each(convert: Callable[[object], T], values: list[object], path: KeyPath) -> list[T]:
    """Convert a list, so that an error names the cell of a workbook."""
    converted: list[T] = []
    try:
        for value in values:
            converted.append(convert(value))
    except BAD_VALUE:
        with errors_at(path, value):
            raise
    return converted


Converter: TypeAlias = Callable[[Reader, str, object, KeyPath], object]

_BY_NAME: dict[str, Converter] = {
    **dict.fromkeys(_INSIDE, Reader._inside),
    **dict.fromkeys(("products", "models"), Reader._several),
    "assets": Reader._indices,
    "accruals": Reader._accruals,
    "window": Reader._window,
    "maturity": Reader._maturity,
    "start": Reader._start,
    "strike": Reader._strike,
    **dict.fromkeys(_BY_ASSET, Reader._by_asset),
    **dict.fromkeys(_CODE, Reader._code),
    **dict.fromkeys(TIMES, Reader._times),
    **dict.fromkeys(("steps", "steps_per_year", "particles"), Reader._steps),
    **dict.fromkeys(("knock", "on", "holds", "kind"), Reader._word),
}


def _converter(name: str, default: object) -> Converter:
    by_default = Reader._flag if isinstance(default, bool) else Reader._word if isinstance(default, str) else None
    return _BY_NAME.get(name) or by_default or Reader._numeric


def _own_converter(cls: type, name: str) -> Converter | None:
    """None for a field that is read as a built-in's of its name."""

    def word(reader: Reader, name: str, value: object, path: KeyPath) -> object:
        choices, default = choices_of(cls, name), defaults(cls)[name]
        text = narrow(value).strip() if isinstance(value, str) else value
        if choices:
            return as_choice(name, next((x for x in choices if normalise(x) == normalise(str(text))), text), choices)
        if not isinstance(text, str):
            raise ValueError(f"{show(value)} is not a word")
        return text.lower() if isinstance(default, str) and default.islower() else str(text)

    def inside(catalogue: Catalogue) -> Converter:
        return lambda reader, name, value, path: reader.read(catalogue, value, (*path, name))

    converters: dict[Kind, Converter] = {
        "times": Reader._times,
        "time": Reader._maturity,
        "product": inside(PRODUCTS),
        "model": inside(MODELS),
        "flag": Reader._flag,
        "word": word,
        "whole": Reader._whole,
        "level": Reader._own_level,
        "number": Reader._own_number,
    }
    return converters.get(kind_of(cls, name))


@functools.cache
def _signature(function: Callable[..., object]) -> tuple[list[str], dict[str, Converter]]:
    """The arguments that must be given, and the converter of each."""
    signature = defaults(function)
    required = [name for name, default in signature.items() if default is REQUIRED]
    converters = {name: _converter(name, default) for name, default in signature.items()}
    if "accruals" in signature:  # A period may have begun, and a cap's strike is a rate.
        converters |= {"start": Reader._period_start, "strike": Reader._simple_rate}
    if isinstance(function, type) and is_own(function):
        converters = {name: _own_converter(function, name) or converters[name] for name in signature}
    return required, converters
