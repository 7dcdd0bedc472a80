"""From the quotes of a rate curve to the forward rates that a model takes."""

import datetime
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import DAYS_IN_YEAR, Rule, as_choice, as_real, as_times, enforce, is_traced, positive, show
from jaxqmc._core.dates import MODEL_DAY_COUNT, Date, as_day_count, current_date, year_fraction
from jaxqmc._core.types import RealLike
from jaxqmc._market.curve import Curve

HOLDS = ("zero rates", "forward rates", "discount factors")
_PERIODS_IN_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
COMPOUNDINGS = ("continuous", "simple", *_PERIODS_IN_YEAR)


def quoted_curve(
    times: Iterable[float | Date],
    values: RealLike,
    holds: str,
    day_count: str = MODEL_DAY_COUNT,
    compounding: str = "continuous",
) -> Curve:
    """The `Curve` that reprices zero rates, forward rates or discount factors.

    Its forward rate is constant between the times, and after the last. A gradient in `values` is the risk by quote.

    >>> quoted_curve([1, 2], [0.03, 0.04], "zero rates").values.round(6).tolist()
    [0.03, 0.05]

    Args:
        times: The quotes' maturities, in order. A forward rate runs from the time before its own.
        values: One quote for each time.
        holds: What they are: ``"zero rates"``, ``"forward rates"`` or ``"discount factors"``.
        day_count: How the rates accrue, as for `year_fraction`. One that counts months or leap years needs a
            `valuation_date`.
        compounding: ``"continuous"``, ``"simple"``, ``"annual"``, ``"semiannual"``, ``"quarterly"`` or ``"monthly"``.

    Returns:
        The continuously compounded forward rates, in the model's years of 365 days.
    """
    as_choice("holds", holds, HOLDS)
    as_choice("compounding", compounding, COMPOUNDINGS)
    day_count = as_day_count(day_count)
    years, quotes = np.array(as_times("times", times)), as_real("values", values, (1,))
    if len(years) != len(quotes):
        raise ValueError(f"values must have one entry for each of the {len(years)} times, got {len(quotes)}")
    if len(years) and years[0] == 0:  # Tables often start with today, which says nothing.
        if holds == "discount factors":
            enforce([Rule("values", quotes[:1], lambda x: x == 1, "1 at time 0")])
        years, quotes = years[1:], quotes[1:]
    if not len(years):
        raise ValueError(f"times must hold a time after today, got {show(times)}")
    xp = jnp if is_traced(quotes) else np
    if holds == "discount factors":
        enforce([positive("values", quotes)])
        growth = -xp.log(quotes)
    else:
        accruals = _accruals(years, day_count, from_today=holds == "zero rates")
        growth = quotes * accruals
        if compounding != "continuous":
            period = accruals if compounding == "simple" else 1 / _PERIODS_IN_YEAR[compounding]
            enforce([Rule("values", quotes, lambda x: x * period > -1, "above -100% a period")])
            growth = xp.log1p(quotes * period) * (1 if compounding == "simple" else accruals / period)
    steps = growth if holds == "forward rates" else xp.diff(growth, prepend=0.0)
    return Curve(years, steps / np.diff(years, prepend=0.0))


def _accruals(years: np.ndarray, day_count: str, from_today: bool) -> np.ndarray:
    """The year fraction of each quote: from today, or else from the time before."""
    if day_count in (MODEL_DAY_COUNT, "ACT/360"):
        lengths = years if from_today else np.diff(years, prepend=0.0)
        return lengths if day_count == MODEL_DAY_COUNT else lengths * DAYS_IN_YEAR / 360
    today, days = current_date(), years * DAYS_IN_YEAR
    if today is None or abs(days - days.round()).max() > 1e-6:
        raise ValueError(f"day_count {day_count} needs a valuation date and times that are dates, got {show(years)}")
    dates = [today + datetime.timedelta(round(count)) for count in days]
    return np.asarray(year_fraction(today if from_today else [today, *dates[:-1]], dates, day_count))
