"""Conversion and validation of arguments.

A condition on numbers is written once, as a `Rule`. `enforce` raises where the numbers are known;
under a JAX trace `holds` turns the same rules into a flag, from which the caller makes NaN.
"""

import datetime
import difflib
import inspect
import math
import numbers
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence, Sized
from contextvars import ContextVar
from types import FrameType
from typing import Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import power_of_two_below
from jaxqmc._core.types import AnyArray, PyTree, Real, RealLike

_LIBRARIES = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(jax.__file__) + os.sep)
# A large book converts millions of arguments of these types, which need neither JAX nor NumPy.
_PLAIN = frozenset({float, int, bool, type(None)})
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")

_EMPTY = np.empty(0)
_EMPTY.flags.writeable = False

ANY_RANK = tuple(range(8))  # for an argument that broadcasts
DAYS_IN_YEAR = 365
# Dropping the time of day matters if it changes a time by more than this share. An option's value moves by half that.
_DROPPED_SHARE = 0.02
# Inside `jaxqmc.valuation_date`, this gives that date as the user wrote it.
TODAY: ContextVar[Callable[[], object] | None] = ContextVar("today", default=None)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is under a JAX transformation."""
    if type(tree) in _PLAIN or type(tree) is np.ndarray:
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_hidden(tree: PyTree) -> bool:
    """Whether what is computed from these leaves is traced. Under `jit` that goes for constants too."""
    return is_traced(tree) or is_staged()


def known(value: RealLike) -> np.ndarray | None:
    """The value on the host, or None under `jit` or `vmap`. Under a bare `grad` it is known."""
    if type(value) is float:
        return np.asarray(value)
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def show(value: object) -> str:
    """A short form of a value, for messages."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:90]} ... {text[-25:]}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside this package and JAX."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and (frame.f_code.co_filename.startswith(_LIBRARIES) or _is_generated(frame)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_generated(frame: FrameType) -> bool:
    """Whether this is the constructor that Python writes for a dataclass."""
    return frame.f_code.co_filename == "<string>" and frame.f_code.co_name == "__init__"


@overload
def as_real(name: str, value: object, ndim: tuple[Literal[1, 2], ...]) -> AnyArray: ...
@overload
def as_real(name: str, value: object, ndim: tuple[int, ...] = (0,)) -> Real: ...
def as_real(name: str, value: object, ndim: tuple[int, ...] = (0,)) -> Real:
    """A finite float leaf with one of the given ranks: a number, a read-only NumPy array, or a tracer."""
    if type(value) is float and 0 in ndim and math.isfinite(value):
        return value
    if type(value) is tuple and not value and 1 in ndim:
        return _EMPTY
    if is_traced(value):
        array: AnyArray = jnp.asarray(value).astype(float)
    else:
        try:
            array = np.array(value)
            if array.dtype == object and all(isinstance(item, numbers.Number) for item in array.flat):
                array = array.astype(float)
        except (ValueError, TypeError, OverflowError):
            array = np.array(None)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must be {_describe(ndim)}, got {show(value)}")
        array = array.astype(np.float64)
        array.flags.writeable = False
    if array.ndim not in ndim:
        raise ValueError(f"{name} must be {_describe(ndim)}, got shape {array.shape}: {show(value)}")
    enforce([Rule(name, array, lambda x: abs(x) < np.inf, "finite")])
    return array if array.ndim or is_traced(array) else float(array)


def _describe(ndim: Sequence[int]) -> str:
    return " or ".join(("a number", "a list of numbers", "a matrix of numbers")[rank] for rank in ndim if rank < 3)


def as_cells(name: str, value: object, ndim: tuple[int, ...] = (2,)) -> AnyArray:
    """As `as_real`, but cells may be NaN or None, and short rows are filled up with NaN."""
    if isinstance(value, list | tuple):
        rows = [list(row) if isinstance(row, list | tuple) or np.ndim(row) == 1 else None for row in value]
        if rows and None not in rows:
            width = max(len(row or ()) for row in rows)
            value = [[*map(_or_nan, row or ()), *[np.nan] * (width - len(row or ()))] for row in rows]
        else:
            value = list(map(_or_nan, value))
    if is_traced(value):
        array: AnyArray = jnp.asarray(value).astype(float)
        as_real(name, np.zeros(array.shape), ndim)
        return array
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind != "f":
        return as_array(as_real(name, value, ndim))
    as_real(name, np.nan_to_num(array), ndim)
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array


def _or_nan(cell: object) -> object:
    return np.nan if cell is None else cell


def as_optional(name: str, value: object, ndim: tuple[int, ...] = (0,)) -> Real | None:
    """As `as_real`, but None stays None."""
    return None if value is None else as_real(name, value, ndim)


def as_array(value: RealLike) -> AnyArray:
    """A converted leaf as an array, which stays on the host if it is there."""
    return value if type(value) is not float and isinstance(value, jax.Array) else np.asarray(value)


def as_times(name: str, value: object) -> tuple[float, ...]:
    """Strictly increasing year fractions from today. They shape the computation, so they are not leaves."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.ndim == 1 and len(value):
        listed = value.tolist()
        if listed[0] >= 0 and listed[-1] < math.inf and np.count_nonzero(value[1:] > value[:-1]) == len(listed) - 1:
            return tuple(listed)
    _refuse_tracer(name, value)
    times = np.atleast_1d(as_real(name, in_years(name, value), (0, 1)))
    if times.size == 0:
        return ()
    if times.min() < 0:
        raise ValueError(f"{name} must not be negative, got {times.min()}")
    disorder = np.flatnonzero(np.diff(times) <= 0)
    if disorder.size:
        index = disorder[0] + 1
        raise ValueError(
            f"{name} must be sorted and not repeated, got {name}[{index}] = {times[index]} after {times[index - 1]}"
        )
    return tuple(times.tolist())


def as_time(name: str, value: object) -> float:
    """One year fraction from today."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    _refuse_tracer(name, value)
    return as_times(name, as_real(name, in_years(name, value)))[0]


def as_past_time(name: str, value: object) -> float:
    """One year fraction from today, which may be negative."""
    _refuse_tracer(name, value)
    if is_date(value) and (get_today := TODAY.get()) is not None:
        return (as_date(name, value) - as_date("date", get_today())).days / DAYS_IN_YEAR
    return float(as_real(name, in_years(name, value)))


def is_date(value: object) -> bool:
    """Whether this is a date of Python, NumPy or pandas, or the text YYYY-MM-DD."""
    return isinstance(value, datetime.date | np.datetime64) or bool(
        isinstance(value, str) and _ISO_DATE.fullmatch(value)
    )


def as_date(name: str, value: object) -> datetime.date:
    """A day of the calendar. A time of day is dropped."""
    try:
        day = value.astype("datetime64[D]").item() if isinstance(value, np.datetime64) else value
        if isinstance(day, datetime.date):
            return datetime.date(day.year, day.month, day.day)
        if isinstance(day, str) and is_date(day):
            return datetime.date.fromisoformat(day)
    except (ValueError, TypeError):
        raise ValueError(f"{name} must be a day of the calendar, got {show(value)}") from None
    raise TypeError(f"{name} must be a date, or text such as '2027-06-30', got {show(value)}")


def entries(value: object) -> list[object] | None:
    """The entries of a list, an array or a pandas column, or None for a single value."""
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return None
    return list(value)


def in_years(name: str, value: object) -> object:
    """The value, with each date in it replaced by its time from the valuation date, by ACT/365F."""
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "iuf":
        return value
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, Sized) and (items := entries(value)) and any(map(is_date, items)):
        years: object = [_years_to(name, item) if is_date(item) else item for item in items]
        value = items[-1]
    else:
        years = _years_to(name, value) if is_date(value) else value
    if is_date(value):
        _warn_of_hours(name, value)
    return years


def _years_to(name: str, value: object) -> float:
    date, get_today = as_date(name, value), TODAY.get()
    if get_today is None:
        raise TypeError(
            f"{name} holds the date {date}, which needs a valuation date. Give years, or build this inside "
            "`with jaxqmc.valuation_date(...):`"
        )
    if date < (today := as_date("date", get_today())):
        raise ValueError(f"{name} must not be before the valuation date, {today}, got {date}")
    return (date - today).days / DAYS_IN_YEAR


def moment_of(value: object) -> datetime.datetime | None:
    """The date with its time of day, if it has one other than midnight."""
    moment = value.astype("datetime64[us]").item() if isinstance(value, np.datetime64) else value
    return moment if isinstance(moment, datetime.datetime) and moment.time() != datetime.time() else None


def _warn_of_hours(name: str, value: object) -> None:
    if (moment := moment_of(value)) is None or (get_today := TODAY.get()) is None:
        return
    days = (moment.date() - as_date("date", today := get_today())).days
    if (now := moment_of(today)) is None:
        matters = not days
    else:
        if (moment.tzinfo is None) != (now.tzinfo is None):
            moment, now = moment.replace(tzinfo=None), now.replace(tzinfo=None)
        matters = abs((moment - now) / datetime.timedelta(1) - days) > _DROPPED_SHARE * days
    if matters:
        warn(hours_dropped(name, moment, days))


def hours_dropped(name: str, moment: object, days: int) -> str:
    return (
        f"{name} has a time of day, {moment}, which is dropped: it counts as {days} days after the valuation date. "
        "To count hours, give years, such as 6.5 / 24 / 365"
    )


def _refuse_tracer(name: str, value: object) -> None:
    if is_traced(value):
        raise TypeError(
            f"{name} must be known when JAX traces, got {show(value)}. Pass Python or NumPy numbers, such as "
            "jaxqmc.schedule(...); jaxqmc.greeks gives the sensitivity to time"
        )


def as_count(name: str, value: object, minimum: int = 1) -> int:
    """A whole number that is at least `minimum`."""
    if type(value) is int and value >= minimum:
        return value
    if isinstance(value, bool) or not isinstance(value, int | np.integer | float) or value % 1:
        raise TypeError(f"{name} must be a whole number, got {show(value)}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def as_power_of_two(name: str, value: object) -> int:
    """The argument `name` as a power of two. Any other number is refused, with the two nearest as advice."""
    count = as_count(name, value)
    below = power_of_two_below(count)
    if below != count:
        raise ValueError(f"{name} must be a power of two, got {count}. Try {2 * below} or {below}")
    return count


def as_flag(name: str, value: object) -> bool:
    """True or False, and nothing that merely has a truth value, such as the text "false"."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {show(value)}")
    return bool(value)


def suggestion(word: object, options: Iterable[str]) -> str:
    """A sentence that offers the nearest option, or nothing."""
    by_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(word).lower(), by_case, n=1)
    return f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""


def as_choice(name: str, value: object, options: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, got {show(value)}.{suggestion(value, options)}")
    return str(value)


class Rule(NamedTuple):
    """`test(value)` must hold in every entry. It uses operators only, so NumPy and JAX both run it."""

    name: str
    value: RealLike
    test: Callable[[AnyArray], AnyArray]
    requirement: str


def positive(name: str, value: RealLike) -> Rule:
    return Rule(name, value, lambda x: x > 0, "positive")


def not_negative(name: str, value: RealLike) -> Rule:
    return Rule(name, value, lambda x: x >= 0, "zero or positive")


def enforce(rules: Iterable[Rule]) -> None:
    """Raise ValueError for the first broken rule whose value is known."""
    for rule in rules:
        if type(rule.value) is float and _passes(rule):
            continue
        value = known(rule.value)
        if value is not None and not np.all(passed := rule.test(value)):
            index = np.unravel_index(np.argmin(passed), value.shape)
            place = f" at {rule.name}{list(map(int, index))}" if index else ""
            raise ValueError(f"{rule.name} must be {rule.requirement}, got {value[index]}{place}")


def _passes(rule: Rule) -> bool:
    """The quick test of one number. A NumPy scalar has the operators and the methods of an array."""
    return bool(rule.test(np.float64(rule.value)))  # type: ignore[arg-type]


def finite_leaves(name: str, tree: PyTree) -> list[Rule]:
    """The rules that every leaf of `tree` is finite. A part in which NaN has a meaning checks its own."""

    def checks_itself(part: object) -> bool:
        return getattr(part, "_allows_nan", False)

    return [
        Rule(name + jax.tree_util.keystr(path), leaf, lambda x: abs(x) < np.inf, "finite")
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=checks_itself)
        if not checks_itself(leaf)
    ]


def holds(rules: Sequence[Rule]) -> jax.Array | None:
    """Enforce the rules whose values are known. Gives a traced flag for the others, or None if there are none."""
    enforce(rules)
    hidden = [rule for rule in rules if is_traced(rule.value) and known(rule.value) is None]
    flags = [jnp.ravel(rule.test(jnp.asarray(rule.value))) for rule in hidden]
    return jnp.concatenate(flags).all() if flags else None
