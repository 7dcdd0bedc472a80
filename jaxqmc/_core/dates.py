"""The valuation date, and day counts."""

import calendar
import contextlib
import datetime
import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from jaxqmc._core.checks import DAYS_IN_YEAR, TODAY, as_choice, as_date, entries
from jaxqmc._core.jax_internals import is_staged

# A date of Python, NumPy or pandas, or the text YYYY-MM-DD.
Date: TypeAlias = datetime.date | np.datetime64 | str

MODEL_DAY_COUNT = "ACT/365F"


@contextlib.contextmanager
def valuation_date(date: Date) -> Iterator[datetime.date]:
    """Let the products and models that are built in a ``with`` block take dates wherever they take times.

    A date becomes its days after this one, over 365. The objects keep those years, so they can be priced anywhere.
    A time of day is dropped, with a warning if that matters.

    >>> from jaxqmc import European
    >>> with valuation_date("2026-06-30"):
    ...     European(100, maturity="2026-09-11").maturity
    0.2

    Args:
        date: The day that is time 0.

    Returns:
        A context manager for this thread, which gives the date.
    """
    day, staged = as_date("date", date), is_staged()

    def today() -> Date:
        # The compiled function would keep this date, even when it is called under another one.
        if is_staged() and not staged:
            raise TypeError(
                "a date cannot be converted under jax.jit by a valuation date from outside it. Build the product "
                "and the model outside, and pass them in"
            )
        return date

    token = TODAY.set(today)
    try:
        yield day
    finally:
        TODAY.reset(token)


def current_date() -> datetime.date | None:
    """The date of the innermost `valuation_date` block, if there is one."""
    today = TODAY.get()
    return None if today is None else as_date("date", today())


def _thirty_360(start: datetime.date, end: datetime.date) -> float:
    """The bond basis of the 2006 ISDA Definitions, section 4.16(f)."""
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360


def _thirty_e_360(start: datetime.date, end: datetime.date) -> float:
    """The Eurobond basis, section 4.16(g)."""
    return _thirty_360(start, end.replace(day=min(end.day, 30)))


def _thirty_360_us(start: datetime.date, end: datetime.date) -> float:
    """The rule of US bonds: the bond basis, on which a start on the last day of February counts as the 30th."""
    if not _ends_february(start):
        return _thirty_360(start, end)
    last = 30 if _ends_february(end) else min(end.day, 30)
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - 30) / 360


def _ends_february(date: datetime.date) -> bool:
    return (date.month, date.day) == (2, 28 + calendar.isleap(date.year))


def _actual_actual(start: datetime.date, end: datetime.date) -> float:
    """Section 4.16(b): each day counts as a share of its own year."""

    def elapsed(date: datetime.date) -> float:
        return (date - date.replace(month=1, day=1)).days / (365 + calendar.isleap(date.year))

    return end.year - start.year + elapsed(end) - elapsed(start)


DAY_COUNTS: dict[str, Callable[[datetime.date, datetime.date], float]] = {
    MODEL_DAY_COUNT: lambda start, end: (end - start).days / DAYS_IN_YEAR,
    "ACT/360": lambda start, end: (end - start).days / 360,
    "30/360": _thirty_360,
    "30/360 US": _thirty_360_us,
    "30E/360": _thirty_e_360,
    "ACT/ACT": _actual_actual,
}
_SPELLINGS = {"ACT/365": MODEL_DAY_COUNT, "ACT/365FIXED": MODEL_DAY_COUNT, "ACT/ACTISDA": "ACT/ACT"}
_SPELLINGS |= dict.fromkeys(("30/360US", "30U/360", "30US/360"), "30/360 US")


def as_day_count(value: object) -> str:
    """The name of a day count, in any letter case, with ACT perhaps written out."""
    word = re.sub(r"[\s()]", "", str(value).upper()).replace("ACTUAL", "ACT")
    word = _SPELLINGS.get(word, word)
    return word if word in DAY_COUNTS else as_choice("day_count", value, list(DAY_COUNTS))


def year_fraction(
    start: Date | Iterable[Date], end: Date | Iterable[Date], day_count: str = MODEL_DAY_COUNT
) -> float | np.ndarray:
    """The years from one date to another: a model's time by default, or the accrual of a coupon or a quoted rate.

    >>> year_fraction("2026-06-30", ["2026-12-31", "2027-06-30"], "30/360").tolist()
    [0.5, 1.0]

    Args:
        start: A date, or a list of them.
        end: A date, or a list of them. One that is before its start gives a negative result.
        day_count: ``"ACT/365F"``, ``"ACT/360"``, ``"30/360"`` (bond basis), ``"30/360 US"``, ``"30E/360"`` or
            ``"ACT/ACT"`` (ISDA). ``"ACT/365"`` means the first.

    Returns:
        A number, or an array if either argument is a list.
    """
    count = DAY_COUNTS[as_day_count(day_count)]
    starts, ends = _as_dates("start", start), _as_dates("end", end)
    if starts.ndim and ends.ndim and len(starts) != len(ends):
        raise ValueError(f"start and end must have the same length, got {len(starts)} and {len(ends)} dates")
    years = np.vectorize(count, otypes=[float])(starts, ends)
    return years if years.ndim else float(years)


def _as_dates(name: str, value: object) -> np.ndarray:
    items = entries(value)
    return np.array(as_date(name, value) if items is None else [as_date(name, item) for item in items], object)
