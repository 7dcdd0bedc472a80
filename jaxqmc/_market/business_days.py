"""Schedules of business days."""

import calendar
import datetime
import itertools
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

from jaxqmc._core.checks import as_choice, as_date, as_flag, entries, show, warn
from jaxqmc._core.dates import Date

# NumPy's name for each convention.
_ROLLS: dict[str, Literal["modifiedfollowing", "following", "preceding", "modifiedpreceding"]] = {
    "modified following": "modifiedfollowing",
    "following": "following",
    "preceding": "preceding",
    "modified preceding": "modifiedpreceding",
}
_UNADJUSTED = "unadjusted"
_PERIOD = re.compile(r"([1-9][0-9]{0,3}) ?([dwmy])")
_FREQUENCIES = {"daily": "1d", "weekly": "1w", "monthly": "1m", "quarterly": "3m", "semiannual": "6m", "annual": "1y"}
FEWEST_DAYS = {"d": 1, "w": 7, "m": 28, "y": 365}
# A period of at most this many days, and a quarter of a whole one, is more often a slip than a term of the contract.
_STUB_DAYS = 7


def business_schedule(
    start: Date,
    maturity: Date,
    frequency: str,
    *,
    holidays: Iterable[Date] = (),
    roll: str = "modified following",
    end_of_month: bool = False,
    weekdays: str = "Mon Tue Wed Thu Fri",
    generation: str = "backward",
) -> list[datetime.date]:
    """The dates of a contract, counted from its maturity or its start and moved to business days.

    It warns if that leaves a stub: a first or last period of a few days.

    >>> [str(date) for date in business_schedule("2026-07-31", "2027-01-31", "3M")]
    ['2026-10-30', '2027-01-29']

    Args:
        start: The day on which the first period begins. It is not among the dates.
        maturity: The last date, which is moved like the others.
        frequency: A period such as ``"2W"``, ``"3M"`` or ``"1Y"``; ``"1D"`` is every business day. Or ``"daily"``,
            ``"weekly"``, ``"monthly"``, ``"quarterly"``, ``"semiannual"`` or ``"annual"``.
        holidays: The weekdays that are not business days.
        roll: Where another day moves: ``"modified following"`` (to the next business day, or to the one before if
            that is in the next month), ``"following"``, ``"preceding"``, ``"modified preceding"`` or ``"unadjusted"``.
        end_of_month: Whether a maturity on the last business day of its month, or later, puts every date at the end
            of its month. Under forward generation the start decides this.
        weekdays: The days of the working week.
        generation: ``"backward"`` counts from the maturity, so the first period may be short. ``"forward"`` counts
            from the start, so the last may be.

    Returns:
        The dates, in order and each once.
    """
    first, last = as_date("start", start), as_date("maturity", maturity)
    dates, stub = dates_and_stub(first, last, frequency, holidays, roll, end_of_month, weekdays, generation)
    if stub:
        warn(stub)
    return dates


def dates_and_stub(
    start: datetime.date,
    maturity: datetime.date,
    frequency: str,
    holidays: Iterable[Date],
    roll: str,
    end_of_month: bool,
    weekdays: str,
    generation: str,
) -> tuple[list[datetime.date], str | None]:
    """Those of `business_schedule`, and its warning."""
    if maturity <= start:
        raise ValueError(f"maturity must be after start, {start}, got {maturity}")
    count, unit = as_period(frequency)
    as_choice("roll", roll, [*_ROLLS, _UNADJUSTED])
    forward = as_choice("generation", generation, ("backward", "forward")) == "forward"
    days, origin, sign = _business_days(holidays, weekdays), *((start, 1) if forward else (maturity, -1))
    if unit == "d":
        between = np.arange(np.datetime64(start), np.datetime64(maturity))[1:]
        inner = between[np.is_busday(between, busdaycal=days)][::sign][count - 1 :: count].tolist()
    else:
        counted = (add_period(origin, sign * count * n, unit) for n in itertools.count(1))
        inner = list(itertools.takewhile(lambda date: start < date < maturity, counted))
        if as_flag("end_of_month", end_of_month) and unit != "w" and _ends_month(origin, days):
            # The rule moves dates, and adds none. A start in the last days of a month begins a whole period.
            first = _month_end(start) if _ends_month(start, days) else start
            inner = [date for date in map(_month_end, inner) if first < date < maturity]
    dates = [*inner, maturity]
    if roll != _UNADJUSTED:
        dates = np.busday_offset(np.array(dates, "datetime64[D]"), 0, _ROLLS[roll], busdaycal=days).tolist()
    if dates[-1] <= start:
        raise ValueError(f"maturity must be after start, {start}, got {maturity}, which moves to {dates[-1]}")
    dates = sorted({date for date in dates if date > start})
    shortest = 0 if unit == "d" or len(dates) == 1 else min(_STUB_DAYS, count * FEWEST_DAYS[unit] // 4)
    begin, end = [start, *dates][-2:] if forward else (start, dates[0])
    if (end - begin).days > shortest:
        return dates, None
    advice = "Give the start" if forward else 'Count with generation "forward", or give the maturity'
    return dates, (
        f"the schedule has a stub: its {'last' if forward else 'first'} period runs only from {begin} to {end}. "
        f"{advice} as it was before it moved to a business day. If the stub is meant, list the dates"
    )


def find_period(text: str) -> tuple[int, str] | None:
    """The count and the unit of a text such as "3M", or None."""
    match = _PERIOD.fullmatch(text.strip().lower())
    return (int(match[1]), match[2]) if match else None


def as_period(frequency: object) -> tuple[int, str]:
    word = re.sub(r"[\s-]", "", str(frequency).lower()).replace("annually", "annual")
    if period := find_period(_FREQUENCIES.get(word, word)):
        return period
    raise ValueError(f"frequency must be a period such as '1D', '2W', '3M' or '1Y', got {show(frequency)}")


def add_period(date: datetime.date, count: int, unit: str) -> datetime.date:
    """The date so many days, weeks, months or years later. A day that its month lacks becomes the month's last."""
    if unit in "dw":
        return date + datetime.timedelta(count * (7 if unit == "w" else 1))
    year, month = divmod(12 * date.year + date.month - 1 + count * (12 if unit == "y" else 1), 12)
    end = _month_end(datetime.date(year, month + 1, 1))
    return end.replace(day=min(date.day, end.day))


def _month_end(date: datetime.date) -> datetime.date:
    return date.replace(day=calendar.monthrange(date.year, date.month)[1])


def _ends_month(date: datetime.date, days: np.busdaycalendar) -> bool:
    """Whether no business day follows in its month."""
    return bool(np.busday_offset(date, 1, "preceding", busdaycal=days) > np.datetime64(_month_end(date)))


def _business_days(holidays: object, weekdays: str) -> np.busdaycalendar:
    listed = entries(holidays)
    closed = [as_date("holidays", day) for day in ([holidays] if listed is None else listed)]
    try:
        return np.busdaycalendar(weekdays, closed)
    except ValueError:
        raise ValueError(f"weekdays must name days, such as 'Sun Mon Tue Wed Thu', got {show(weekdays)}") from None
