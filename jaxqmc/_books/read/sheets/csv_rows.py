"""From the cells of one row to its product and its model.

Each part removes the cells that it uses, and a cell that is left over is an error.
"""

import re
from collections.abc import Container, Iterable, Mapping
from typing import TypeAlias

from jaxqmc._books.catalogue import MODELS, PRODUCTS, REQUIRED, Catalogue, defaults, normalise
from jaxqmc._books.errors import FieldError, KeyPath, errors_at
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.currencies import SETTLEMENT, Settlement
from jaxqmc._books.read.descriptions import JsonObject, Reader
from jaxqmc._books.read.market import Market
from jaxqmc._books.read.mixed_models import model_for, rate_model
from jaxqmc._books.read.schedules import even_periods
from jaxqmc._books.read.sheets.csv_versions import (
    ADDED_IN,
    ARGUMENTS,
    BARRIER,
    DEFAULT_MODEL,
    EXERCISE,
    HOW_TO_TURN_ON,
    ON_RATES,
    RIGHTS,
)
from jaxqmc._books.read.sheets.own_columns import OwnColumns
from jaxqmc._books.text.numbers import LIST_SEPARATOR, is_placeholder, read_flag
from jaxqmc._core.checks import show
from jaxqmc._market.schedule import schedule
from jaxqmc._models.base import Model
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Product
from jaxqmc._products.rates.swap import Swap
from jaxqmc._products.rates.swaption import Swaption
from jaxqmc._products.rights.american import American
from jaxqmc._products.rights.bermudan import Bermudan
from jaxqmc._products.rights.cancellable import Cancellable

LISTS = ("times", "barrier_times", "past_fixings", "fixing_weights", "window", "knock_in_times", "exercise_times")
_CANCELS = {"issuer": "issuer", "callable": "issuer", "holder": "holder", "puttable": "holder"}
# A path names the layer of a row that it concerns, however the layers are nested.
_PRODUCT, _BARRIER, _EXERCISE = ("product",), ("barrier",), ("exercise",)
# These serve all of a row's schedules.
_CALENDAR = ("start_date", "roll", "generation")
_COLUMNS = {
    "start": "start_date",
    "accruals": "day_count",
    ("exercise", "start"): "exercise_start",
    ("coupon", "rate"): "coupon_rate",
    ("knock_in_times", "steps"): "knock_in_steps",
    ("knock_in_times", "frequency"): "knock_in_frequency",
}

Cells: TypeAlias = dict[str, str]
Arguments: TypeAlias = dict[str, object]


def split_names(text: str) -> tuple[str, ...]:
    # NA is a ticker too.
    return () if text != "NA" and is_placeholder(text) else tuple(name.strip() for name in LIST_SEPARATOR.split(text))


def column_of(path: KeyPath, filled: Container[str]) -> str | None:
    """The column that an error at this path concerns, if it is a single one."""
    if not path or path[-1] == "underlying" or path in (_BARRIER, ("model", "surface")):
        return None
    column = _COLUMNS.get(path[-2:]) or _COLUMNS.get(path[-1]) or path[-1]  # type: ignore[arg-type]
    prefix = f"{path[0]}_" if path[:1] in (_BARRIER, _EXERCISE) else ""
    if column == "coupon" and "coupon_rate" in filled:
        return "coupon_rate"
    if path[0] in ("product", "model") and (prefixed := f"{path[0]}_{column.lower()}") in filled:
        return prefixed
    own = [column.lower(), *(("steps", "frequency") if column == "times" else ())]
    return next((prefix + name for name in own if prefix + name in filled), column)


def read_model(
    cells: Cells, reader: Reader, version: int, market: Market | None, names: tuple[str, ...], columns: OwnColumns
) -> Call[Model]:
    """The cell `product` is there too, in a file that may have products on rates."""
    settlement, product = Settlement.read(_take(SETTLEMENT, cells)), normalise(cells.pop("product", "")).capitalize()
    named = MODELS.plus(reader.types).classes.get(normalise(cells.get("model", "")))
    fields = columns.get(named, {}) if named else {}
    # Beside a market, "-" or "N/A" says that the market's number applies.
    filled = {name: cell for name, cell in cells.items() if name != "model" and not is_placeholder(cell)}
    own = JsonObject((fields.get(name, name), _entries(cell) if fields else cell) for name, cell in filled.items())
    if market is not None and names and product in ON_RATES:
        raise FieldError(("underlyings",), f"a {product} has no underlying, so the cell must be empty. Give a currency")
    if market is not None and names and market.has_underlyings:
        return model_for(market, names, cells.get("model"), own, reader, settlement, version)
    if market is not None and product in ON_RATES:
        return rate_model(market, cells.get("model"), own, reader, settlement, product == "Swap")
    settlement.check_unused()
    cls = _find(MODELS, cells.pop("model", "HullWhite" if product in ON_RATES else DEFAULT_MODEL), version, reader)
    given: Mapping[str, object] = {fields[column]: _entries(cell) for column, cell in _take(fields, cells).items()}
    given = given if fields else _take(ARGUMENTS[cls.__name__], cells)
    if cells:
        _refuse_leftovers(cells, cls.__name__)
    return reader.call(cls, given, ("model",))


def _entries(text: str) -> str | list[str]:
    items = [item.strip() for item in LIST_SEPARATOR.split(text)]
    return items if len(items) > 1 else text


def read_product(cells: Cells, reader: Reader, version: int, columns: OwnColumns) -> Call[Product]:
    if "product" not in cells:
        raise FieldError(_PRODUCT, "the cell is empty")
    cls = _find(PRODUCTS, cells.pop("product"), version, reader)
    name, right = cls.__name__, normalise(cells.pop("exercise", ""))
    if name in RIGHTS:
        if not is_placeholder(right) and right != name.lower():
            raise FieldError(_EXERCISE, f"the product is {name}, so the cell must be empty, not {show(right)}")
        cls, right = PRODUCTS.find("European"), name.lower()
    row = _Row(cells, reader)
    if name == "Swaption":
        product, right = row.swaption(right), ""
    else:
        product = row.periods(cls) if name in ON_RATES else row.product(cls, columns.get(cls))
    # The barrier is inside the right, so that the policy allows for it.
    if "knock" in cells and not is_placeholder(cells["knock"]):
        if shared := [column for column in columns.get(cls, ()) if column in BARRIER]:
            raise FieldError(("knock",), f"{name} has its own {shared[0]}, so a barrier around it needs a JSON book")
        product = row.barrier(product)
    if right != "european" and not is_placeholder(right):
        product = row.right(product, right)
    if cells:
        _refuse_leftovers(cells, name, _CALENDAR if row.has_dates else ())
    return product


def _find(catalogue: Catalogue, word: str, version: int, reader: Reader) -> type:
    try:
        if (cls := reader.find(catalogue, word)) in reader.types:
            return cls
        name = cls.__name__
        if name in ("Barrier", "Cancellable"):
            column = "knock" if name == "Barrier" else "exercise"
            raise ValueError(f"name the product inside the {name.lower()}, such as European, and fill in {column}")
        if name in ("LocalVolatility", "StochasticLocalVolatility"):
            raise ValueError(f"a {name} needs a market with surfaces, and the row's underlying")
        if name not in ARGUMENTS:
            raise ValueError(f"a {name} does not fit in a row of a CSV file. Write it in a JSON book")
        if ADDED_IN.get(name, 1) > version:
            raise ValueError(f"version {version} has no {name}. To price it, {HOW_TO_TURN_ON.format(ADDED_IN[name])}")
    except ValueError as error:
        raise FieldError((catalogue.kind,), str(error)) from None
    return cls


def _take(columns: Iterable[str], cells: Cells) -> Cells:
    return {column: cells.pop(column) for column in columns if column in cells}


def _refuse_leftovers(cells: Cells, owner: str, used: Container[str] = ()) -> None:
    for column, text in cells.items():
        if column in used or is_placeholder(text):
            continue
        if column in BARRIER:
            raise FieldError((column,), "a barrier needs 'in' or 'out' in the column knock")
        if column in EXERCISE:
            raise FieldError(
                (column,), f"this does not apply to the row's exercise, so it must be empty, not {show(text)}"
            )
        hint = f". A barrier's goes in barrier_{column}" if f"barrier_{column}" in BARRIER else ""
        raise FieldError((column,), f"{owner} has no {column}, so the cell must be empty, not {show(text)}{hint}")


def _at_period_starts(swap: Swap, count: int | None) -> Swaption:
    """The right to enter when each of the first so many periods begins."""
    return Swaption(swap, swap.fixings[:count])


class _Row:
    """The cells that are not yet used."""

    def __init__(self, cells: Cells, reader: Reader) -> None:
        self.cells, self.reader = cells, reader
        self.maturity = cells.get("maturity") or LIST_SEPARATOR.split(cells.get("times", ""))[-1].strip()
        self.has_dates = False  # whether the columns of the calendar have a use

    def product(self, cls: type[Product], own: Mapping[str, str] | None) -> Call[Product]:
        """A user's class brings the field of each of its `own` columns."""
        cells, fields = self.cells, {name: name for name in ARGUMENTS[cls.__name__]} if own is None else own
        arguments, given = fields.values(), Arguments()
        for column, name in fields.items():
            if column in cells:
                text = cells.pop(column)
                given[name] = self._list(column, text) if column in LISTS or "|" in text or ";" in text else text
            elif column != name.lower() and defaults(cls)[name] is REQUIRED:
                raise FieldError((column,), f"{cls.__name__} needs {name}, in a column {column}")
        # These two take no default, because an empty cell is more often an oversight than a choice.
        if own is None and "kind" in arguments and "kind" not in given:
            raise FieldError(("kind",), "write call or put")
        if "times" in arguments and (own is None or defaults(cls)["times"] is REQUIRED or self.maturity):
            if own is None and "strike" in arguments and "strike" not in given:
                raise FieldError(("strike",), "write a number, or the word floating")
            maturity = {"maturity": given["maturity"]} if own and "maturity" in given else {}
            self._add_times(cls.__name__, given)
            given |= maturity
        if "coupon" in arguments:
            self._add_terms_of_note(given)
        return self.reader.call(cls, given, _PRODUCT)

    def periods(self, cls: type[Product]) -> Call[Product]:
        """A swap or a cap."""
        cells, path = self.cells, (*_PRODUCT, "times")
        given: Arguments = dict(_take([name for name in ARGUMENTS[cls.__name__] if name != "times"], cells))
        side, words = ("pay", "fixed or floating") if cls is Swap else ("kind", "call for a cap, or put for a floor")
        if side not in given:
            raise FieldError((side,), f"write {words}")
        if "start_date" in cells:
            given["start"], self.has_dates = cells["start_date"], True
        given |= {"accruals": cells.pop("day_count")} if "day_count" in cells else {}
        if "times" in cells and cells.get("maturity") not in (None, LIST_SEPARATOR.split(cells["times"])[-1].strip()):
            raise FieldError(("maturity",), f"this must be the last of times, or empty, not {show(cells['maturity'])}")
        if not self.maturity or (times := self._schedule("", path)) is None:
            raise FieldError(("frequency" if self.maturity else "maturity",), "give maturity and frequency, or times")
        if isinstance(times, Call):  # Even steps run from the start, and not from today.
            with errors_at(("start_date",)):
                start = self.reader.time(cells.get("start_date", 0.0))
            times = Call(even_periods, {"start": start, **times.arguments}, path)
        cells.pop("maturity", None)
        return self.reader.call(cls, given | {"times": times}, _PRODUCT)

    def swaption(self, word: str) -> Call[Product]:
        swap, text = self.periods(Swap), self.cells.pop("exercise_times", "")
        if word not in ("european", "bermudan"):
            raise FieldError(_EXERCISE, f"write European or Bermudan, not {show(word)}")
        if is_placeholder(text):
            return Call(_at_period_starts, {"swap": swap, "count": 1 if word == "european" else None}, _PRODUCT)
        if len(times := self._list("exercise_times", text)) > 1 and word == "european":
            raise FieldError(("exercise_times",), f"a European has one time, got {show(text)}")
        return self.reader.call(Swaption, {"swap": swap, "times": times}, _EXERCISE)

    def _add_times(self, name: str, given: Arguments) -> None:
        cells = self.cells
        if isinstance(times := given.get("times"), list):
            for other in ("steps", "frequency"):
                if other in cells:
                    raise FieldError((other,), f"give times or {other}, not both")
            if cells.get("maturity") == times[-1]:
                del cells["maturity"]
        elif cells.get("steps") == "0" and "maturity" in given:  # Every fixing is past.
            del cells["steps"]
            given["times"] = []
        else:
            maturity = given.pop("maturity", None) or cells.pop("maturity", None)
            if maturity is None or (times := self._schedule("", (*_PRODUCT, "times"))) is None:
                raise FieldError(("steps" if maturity else "maturity",), f"{name} needs maturity and steps, or times")
            given["times"] = times

    def _add_terms_of_note(self, given: Arguments) -> None:
        if (times := self._schedule("knock_in_", (*_PRODUCT, "knock_in_times"), "knock_in_times" in given)) is not None:
            given["knock_in_times"] = times
        if "coupon_rate" in self.cells:
            if "coupon" in given:
                raise FieldError(("coupon_rate",), "give coupon or coupon_rate, not both")
            terms = {"rate": self.cells.pop("coupon_rate"), **_take(["day_count"], self.cells)}
            start = {"start": self.cells["start_date"]} if "start_date" in self.cells else {}
            given["coupon"], self.has_dates = JsonObject((terms | start).items()), True

    def barrier(self, underlying: Call[Product]) -> Call[Product]:
        times = self._schedule("barrier_", (*_BARRIER, "times"))
        given: Arguments = {"underlying": underlying}
        for column, text in _take(BARRIER, self.cells).items():
            given[column.removeprefix("barrier_")] = self._list(column, text) if column in LISTS else text
        if times is not None:
            given["times"] = times
        elif underlying.arguments.get("times") is None:
            # A discrete barrier would then be watched at maturity alone, which few people mean.
            with errors_at(("barrier_continuous",)):
                continuous = read_flag(str(given.get("continuous", "false")))
            if not continuous:
                raise FieldError(
                    ("barrier_steps",),
                    "say when the barrier is watched, in barrier_steps, barrier_times or barrier_continuous",
                )
        return self.reader.call(Barrier, given, _BARRIER)

    def right(self, underlying: Call[Product], word: str) -> Call[Product]:
        if word == "american":
            start = self.cells.pop("exercise_start", "")
            terms = {} if not start else {"start": start}
            return self.reader.call(American, {"underlying": underlying, **terms}, _EXERCISE)
        if word != "bermudan" and word not in _CANCELS:
            raise FieldError(_EXERCISE, f"write European, American, Bermudan, issuer or holder, not {show(word)}")
        times = self._schedule("exercise_", (*_EXERCISE, "times"))
        if times is None:
            raise FieldError(("exercise_times",), "say when, in exercise_times, exercise_steps or exercise_frequency")
        given: Arguments = {"underlying": underlying, "times": times}
        if word == "bermudan":
            return self.reader.call(Bermudan, given, _EXERCISE)
        if "exercise_amount" not in self.cells:
            raise FieldError(("exercise_amount",), "write what the holder is paid when the trade is cancelled")
        text = self.cells.pop("exercise_amount")
        amount = self._list("exercise_amount", text) if LIST_SEPARATOR.search(text) else text
        return self.reader.call(Cancellable, given | {"amount": amount, "by": _CANCELS[word]}, _EXERCISE)

    def _schedule(self, prefix: str, path: KeyPath, listed: bool = False) -> object:
        """The times in whichever of the three columns with this prefix is filled, or None."""
        given = _take((prefix + "times", prefix + "steps", prefix + "frequency"), self.cells)
        given = {column: text for column, text in given.items() if not is_placeholder(text)} or given
        if not given:
            return None
        if len(given) + listed > 1:
            names = [prefix + "times"] * listed + list(given)
            raise FieldError((names[1],), f"give {names[0]} or {names[1]}, not both")
        column, text = given.popitem()
        if column.endswith("times"):
            return self._list(column, text)
        if column.endswith("steps"):
            return self.reader.call(schedule, {"maturity": self.maturity, "steps": text}, path)
        self.has_dates = True
        terms = {name.removesuffix("_date"): self.cells[name] for name in _CALENDAR if name in self.cells}
        return JsonObject({"maturity": self.maturity, "frequency": text, **terms}.items())

    def _list(self, column: str, text: str) -> list[str]:
        items = [item.strip() for item in LIST_SEPARATOR.split(text)]
        # "98,101" and "98 101" may each be one number or two.
        if len(items) == 1:
            spaced = re.search(r"[0-9]\s+[0-9]{3}(?![0-9])", text)
            if spaced or ("," in text and self.reader.numbers.mark != "," and not re.search("[a-z]", text.lower())):
                raise FieldError(
                    (column,), f"{show(text)} may be one number or several. Separate a list's entries with |"
                )
        return items
