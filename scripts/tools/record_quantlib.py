"""Write tests/data/quantlib_dates.json: QuantLib's day counts, schedules and discount factors. It needs QuantLib."""

import datetime
import json
import random
from pathlib import Path

import QuantLib as ql

OUTPUT = Path(__file__).resolve().parents[2] / "tests" / "data" / "quantlib_dates.json"
COUNTERS = {
    "ACT/365F": ql.Actual365Fixed(),
    "ACT/360": ql.Actual360(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30/360 US": ql.Thirty360(ql.Thirty360.USA),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "ACT/ACT": ql.ActualActual(ql.ActualActual.ISDA),
}
COMPOUNDINGS = {"continuous": (ql.Continuous, 1), "simple": (ql.Simple, 1), "semiannual": (ql.Compounded, 2)}
CALENDAR, RANDOM = ql.TARGET(), random.Random(0)


def any_date() -> ql.Date:
    """Most are at the end of a month, and many of those in February, where the rules differ."""
    month = RANDOM.choice([2, RANDOM.randint(1, 12), RANDOM.randint(1, 12)])
    date = ql.Date(RANDOM.randint(1, 28), month, RANDOM.randint(2024, 2032))
    return RANDOM.choice([date, ql.Date.endOfMonth(date), ql.Date.endOfMonth(date), ql.Date.endOfMonth(date) - 1])


def day_count() -> list[object]:
    start, end = any_date(), any_date()
    return [start.ISO(), end.ISO(), *(counter.yearFraction(start, end) for counter in COUNTERS.values())]


def schedule() -> list[object]:
    frequency, days = RANDOM.choice([("1D", 20), ("2W", 150), ("1M", 300), ("3M", 800), ("1Y", 1500)])
    roll = RANDOM.choice(["modified following", "following", "preceding", "modified preceding"])
    generation, end = RANDOM.choice(["backward", "forward"]), any_date()
    start, convention = CALENDAR.adjust(end - RANDOM.randint(10, days)), getattr(ql, roll.title().replace(" ", ""))
    rule = getattr(ql.DateGeneration, generation.title())
    dates = ql.Schedule(start, end, ql.Period(frequency), CALENDAR, convention, convention, rule, False)
    return [start.ISO(), end.ISO(), frequency, roll, generation, sorted({day.ISO() for day in dates if day > start})]


def discounts() -> dict[str, object]:
    today, pillars, rates = "2026-06-30", ["2026-12-31", "2028-02-29", "2031-08-31"], [0.03, -0.005, 0.045]
    start, *ends = (ql.Date.from_date(datetime.date.fromisoformat(day)) for day in (today, *pillars))
    factors = {
        f"{compounding}, {name}": [
            ql.InterestRate(rate, counter, *terms).discountFactor(start, end)
            for rate, end in zip(rates, ends, strict=True)
        ]
        for compounding, terms in COMPOUNDINGS.items()
        for name, counter in COUNTERS.items()
    }
    return {"today": today, "pillars": pillars, "rates": rates, "factors": factors}


def main() -> None:
    parts = {
        "source": f"QuantLib {ql.__version__}, with its TARGET calendar, through scripts/tools/record_quantlib.py",
        "holidays": [day.ISO() for day in CALENDAR.holidayList(ql.Date(1, 1, 2019), ql.Date(31, 1, 2033))],
        "day counts": list(COUNTERS),
        "year fractions": [day_count() for _ in range(150)],
        "schedules": [schedule() for _ in range(120)],
        "discounts": discounts(),
    }
    OUTPUT.write_text(json.dumps(parts).replace("], [", "],\n[").replace('], "', '],\n"') + "\n")


if __name__ == "__main__":
    main()
