"""Dates as people write them, and their year fractions."""

import datetime
import functools
import re

from jaxqmc._books.text.cells import narrow
from jaxqmc._core.checks import DAYS_IN_YEAR, show

ORDERS = ("dmy", "mdy")
# A spreadsheet counts days from here.
EPOCH = datetime.date(1899, 12, 30)
# Such a count is taken for a date only if that is between these years, far beyond any number of years or days.
_SERIAL = re.compile(r"([0-9]{5})(?:[.,]0{1,2})?")
_SERIAL_YEARS = range(1990, 2174)
_DAY_AND_MONTH = re.compile(r"(?<![^|;\s])([0-9]{1,2})([-/.])([0-9]{1,2})\2[0-9]{4}(?![0-9])")

# Not `calendar.month_name`, which follows the locale: a file must mean the same everywhere.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MIDNIGHT = r"(?:[t ](?:0?0:00(?::00(?:\.0+)?)?(?:z|\+00:00)?|12:00(?::00)? ?am))?"
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_FORMS = tuple(
    re.compile(form + _MIDNIGHT)
    for form in (
        r"(?P<year>[0-9]{4})([-/.])(?P<month>[0-9]{1,2})\2(?P<day>[0-9]{1,2})",
        r"(?P<year>(?:19|2[012])[0-9]{2})(?P<month>[0-9]{2})(?P<day>[0-9]{2})",
        rf"(?P<first>[0-9]{{1,2}})([-/.])(?P<second>[0-9]{{1,2}})\2{_YEAR}",
        rf"(?P<day>[0-9]{{1,2}})[-/ ]?(?P<name>[a-z]{{3,9}})\.?[-/ ]?{_YEAR}",
        rf"(?P<name>[a-z]{{3,9}})\.?[- ](?P<day>[0-9]{{1,2}}),?[- ]{_YEAR}",
    )
)


@functools.lru_cache(maxsize=2**14)
def find_date(text: str, order: str | None = None) -> datetime.date | None:
    """The date, or None if the text does not have the form of one. `order` settles 01/02/2027.

    >>> find_date("31 Jan 2027")
    datetime.date(2027, 1, 31)
    """
    word = " ".join(narrow(text).lower().split())
    match = next(filter(None, (form.fullmatch(word) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        if order is None:
            raise _ambiguous(text, "its year has two digits")
        year += 2000
    if "first" in parts:
        day, month = _day_and_month(text, int(parts["first"]), int(parts["second"]), order)
    elif "name" in parts:
        day = int(parts["day"])
        month = next((n for n, name in enumerate(_MONTHS, 1) if name.startswith(parts["name"])), 0)
    else:
        day, month = int(parts["day"]), int(parts["month"])
    try:
        return datetime.date(year, month, day)
    except ValueError:
        reading = f" in the order {order}" if order and "first" in parts else ""
        raise ValueError(f"{show(text)} is not a date{reading}. Write it as YYYY-MM-DD") from None


def date_orders(text: str) -> set[str]:
    """The orders that the dates in a text prove: 30/06/2027 proves "dmy", and 03/04/2027 proves nothing."""
    pairs = {(int(first), int(second)) for first, _, second in _DAY_AND_MONTH.findall(narrow(text))}
    return {
        "dmy" if first > 12 else "mdy"
        for first, second in pairs
        if 0 < min(first, second) <= 12 < max(first, second) <= 31
    }


def find_serial_date(text: str, epoch: datetime.date = EPOCH) -> datetime.date | None:
    """The date that a spreadsheet stores as this number, if it is a likely one."""
    match = _SERIAL.fullmatch(narrow(text).strip())
    date = epoch + datetime.timedelta(int(match[1])) if match else None
    return date if date and date.year in _SERIAL_YEARS else None


def _day_and_month(text: str, first: int, second: int, order: str | None) -> tuple[int, int]:
    if order is None and first != second and max(first, second) <= 12:
        raise _ambiguous(text, "either the day or the month could come first")
    return (second, first) if order == "mdy" or (order is None and second > 12) else (first, second)


def _ambiguous(text: str, cause: str) -> ValueError:
    return ValueError(
        f"{show(text)} is ambiguous: {cause}. Write it as YYYY-MM-DD, or set the date order option to dmy or mdy"
    )


def as_date(value: object, order: str | None = None, epoch: datetime.date = EPOCH) -> datetime.date:
    """A date from text, or from one of Python's dates."""
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    date = find_date(value, order) or find_serial_date(value, epoch) if isinstance(value, str) else None
    if date is None:
        raise ValueError(f"{show(value)} is not a date. Write it as YYYY-MM-DD")
    return date


def year_fraction(date: datetime.date, today: datetime.date | None) -> float:
    """ACT/365F. `today` never defaults to the system's date, so that a file gives the same prices on any day."""
    if today is None:
        raise ValueError(
            f"the date {date} needs a valuation date. Put valuation_date in the file, or give it as an option"
        )
    if date < today:
        raise ValueError(f"{date} is before the valuation date, {today}")
    return (date - today).days / DAYS_IN_YEAR
