"""A file's schedules of business days, and the terms of a trade that follow from them."""

import datetime
import functools
from dataclasses import dataclass

import numpy as np

from jaxqmc._core.checks import DAYS_IN_YEAR, as_real, show, warn
from jaxqmc._core.dates import MODEL_DAY_COUNT, valuation_date, year_fraction
from jaxqmc._core.types import RealLike
from jaxqmc._market.business_days import FEWEST_DAYS, as_period, dates_and_stub
from jaxqmc._market.curve import Curve
from jaxqmc._market.quoted_curve import quoted_curve

# Without a start, dates are counted back this far beyond today, since one that has passed may move to one to come.
_LOOK_BACK = datetime.timedelta(62)


@dataclass(frozen=True)
class Schedule:
    """The arguments of `business_schedule`, and the valuation date. Without a `start` it holds no past dates."""

    today: datetime.date
    maturity: datetime.date
    frequency: str
    start: datetime.date | None = None
    holidays: tuple[datetime.date, ...] = ()
    roll: str = "modified following"
    end_of_month: bool = False
    weekdays: str = "Mon Tue Wed Thu Fri"
    generation: str = "backward"

    @property
    def most_dates(self) -> int:
        count, unit = as_period(self.frequency)
        return max((self.maturity - (self.start or self.today)).days, 0) // (count * FEWEST_DAYS[unit]) + 1


@functools.lru_cache(maxsize=256)
def _split(schedule: Schedule) -> tuple[list[datetime.date], list[datetime.date], str | None]:
    """The dates before today, the others, and any warning of a stub."""
    terms = dict(vars(schedule))
    today, start = terms.pop("today"), terms.pop("start")
    if start is not None:
        dates, stub = dates_and_stub(start, **terms)
        return [date for date in dates if date < today], [date for date in dates if date >= today], stub
    if schedule.generation == "forward":
        raise ValueError("generation 'forward' counts from the start, so the schedule needs a start date")
    dates = dates_and_stub(min(today, schedule.maturity) - _LOOK_BACK, **terms)[0]
    if dates[-1] <= today:
        raise ValueError(f"maturity must be after the valuation date, {today}, got {dates[-1]}")
    return [], [date for date in dates if date > today], None


def times_to_come(schedule: Schedule) -> np.ndarray:
    _, dates, stub = _split(schedule)
    if stub:
        warn(stub)
    return np.array([(date - schedule.today).days / DAYS_IN_YEAR for date in dates])


def period_start(schedule: Schedule, start: float | None) -> float:
    """When the period began, or begins, that ends on the first date to come. `start` is the trade's own, if any."""
    if schedule.start is None:
        raise ValueError("times must have a start date, at which the first period begins")
    last = [schedule.start, *_split(schedule)[0]][-1]
    own, running = ((date - schedule.today).days / DAYS_IN_YEAR for date in (schedule.start, last))
    if start is not None and start != own:
        raise ValueError(f"start must be that of the schedule, {schedule.start}, or be left out, got {start:g} years")
    return running


def even_periods(start: float, maturity: float, steps: int) -> np.ndarray:
    return np.linspace(start, maturity, steps + 1)[1:]


def checked_past_fixings(of: Schedule, past_fixings: RealLike) -> RealLike:
    """A fixing that is left out, or given twice, would change the weight of all the others."""
    past = _split(of)[0]
    if len(as_real("past_fixings", past_fixings, (1,))) != len(past):
        raise ValueError(
            f"past_fixings must have one entry for each of the schedule's {len(past)} dates before the valuation "
            f"date, got {show(past_fixings)}"
        )
    return past_fixings


def checked_extremum(of: Schedule, running_extremum: float | None) -> float | None:
    if running_extremum is None and (past := _split(of)[0]):
        raise ValueError(f"running_extremum must be given, since the schedule has had dates since {past[0]}")
    return running_extremum


def accrued_coupons(
    today: datetime.date,
    times: Schedule | list[float],
    rate: float,
    day_count: str = MODEL_DAY_COUNT,
    start: datetime.date | None = None,
) -> np.ndarray:
    """The coupon of each date to come, at a yearly rate."""
    if isinstance(times, Schedule):
        past, dates, _ = _split(times)
        start = past[-1] if past else start or times.start
    else:
        days = np.array(times) * DAYS_IN_YEAR
        if not np.allclose(days, days.round(), rtol=0, atol=1e-6):
            raise ValueError("a coupon's rate needs times that are dates, or a frequency. Or give each date's coupon")
        dates = [today + datetime.timedelta(round(count)) for count in days]
    if start is None or not dates or start >= dates[0]:
        raise ValueError(f"a coupon's rate needs the start date of its first period, before that ends, got {start}")
    return rate * np.asarray(year_fraction([start, *dates[:-1]], dates, day_count))


def dated_curve(today: datetime.date | None, **arguments: object) -> Curve:
    """`quoted_curve`, under the file's valuation date."""
    build = quoted_curve if today is None else valuation_date(today)(quoted_curve)
    return build(**arguments)  # type: ignore[arg-type]
