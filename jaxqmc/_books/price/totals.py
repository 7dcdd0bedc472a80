"""The totals of a book, from its trades' contributions and quantities."""

import math
from collections.abc import Iterable, Sequence
from typing import Required, TypedDict, cast

from jaxqmc._books.price.measures import GRIDS, Axes, Contributions, Key, Scenario
from jaxqmc._books.price.rows import Priced, Row
from jaxqmc._books.price.samples import Numbers, Sample, plain
from jaxqmc._books.trade import Trade, missing_quantity

Ids = list[str | int]


class PairGrid(TypedDict):
    """One number for each pair of underlyings. It is None where no trade has both."""

    underlyings: list[str]
    values: list[list[Numbers]]
    stderr: list[list[Numbers]]


class QuoteGrid(TypedDict):
    """One vega for each volatility of a surface. Those of a `local` one are by time and spot."""

    underlying: str
    local: bool
    maturities: list[float]
    strikes: list[list[float | None]]  # a row for each maturity
    values: Numbers
    stderr: Numbers


class Totals(TypedDict, total=False):
    """`value`, `rho` and `theta` each have a `_stderr` and a `_bias` too, as have the Greeks of `underlyings`."""

    trades: Required[int]
    left_out: Required[Ids]
    currency: str
    value: Numbers
    rho: Numbers
    theta: Numbers
    underlyings: dict[str, dict[str, Numbers]]
    cross_gamma: PairGrid
    correlation_risk: PairGrid
    vega_by_quote: list[QuoteGrid]
    left_out_of_grids: Ids


class ScenarioRow(TypedDict, total=False):
    """`value` and `change` each have a `_stderr` and a `_bias` too."""

    spot_shift: Required[float]
    volatility_shift: Required[float]
    value: Numbers
    change: Numbers
    left_out: Required[Ids]


class Report(TypedDict, total=False):
    results: Required[list[Row]]
    totals: Totals
    scenarios: list[ScenarioRow]


def quantities_of(trades: Sequence[Trade], results: Sequence[Priced]) -> list[float]:
    default = missing_quantity(trades)
    return [
        default if trade.quantity is None or "error" in priced.row else float(trade.quantity)
        for trade, priced in zip(trades, results, strict=True)
    ]


def report(
    trades: Sequence[Trade], results: Sequence[Priced], scenarios: Sequence[Scenario]
) -> tuple[Report, Contributions]:
    """The report, and the sums behind it."""
    currency = next(filter(None, (trade.reporting_currency or trade.currency for trade in trades)), None)
    sums: Contributions = {}
    held: list[tuple[str | int, Contributions]] = []
    for trade, priced, quantity in zip(trades, results, quantities_of(trades, results), strict=True):
        quantity *= _exchange_rate(trade, currency)
        contributions = priced.contributions if priced.contributions and math.isfinite(quantity) else {}
        held.append((trade.id, contributions))
        for key, sample in contributions.items():
            sums[key] = sums[key] + sample * quantity if key in sums else sample * quantity

    def without(key: Key) -> Ids:
        return [name for name, contributions in held if key not in contributions]

    left_out = without(("value",))
    totals = cast(Totals, {"trades": len(trades) - len(left_out), "left_out": left_out, **_columns(sums, "value")})
    if currency:
        totals["currency"] = currency
    if ("rho",) in sums:
        totals.update(_greeks(sums))
        totals["left_out_of_grids"] = without(GRIDS)
    result: Report = {"results": [priced.row for priced in results], "totals": totals}
    if scenarios:
        result["scenarios"] = [
            cast(
                ScenarioRow,
                scenario._asdict()
                | _columns(sums, "value", scenario)
                | _columns(sums, "change", scenario)
                | {"left_out": without(("value", scenario))},
            )
            for scenario in scenarios
        ]
    return result, sums


def _exchange_rate(trade: Trade, currency: str | None) -> float:
    """Into the currency of the totals. It is NaN if the trade does not say."""
    if trade.reporting_currency in (None, trade.currency) and trade.exchange_rate is None:
        return 1.0 if trade.currency in (None, currency) else math.nan
    known = trade.reporting_currency == currency and trade.exchange_rate is not None and trade.exchange_rate > 0
    return cast(float, trade.exchange_rate) if known else math.nan


def _columns(sums: Contributions, measure: str, *of: str | Scenario) -> dict[str, Numbers]:
    """A sum over no trades is None, since 0 could be taken for a result."""
    sample = sums.get((measure, *of))
    return sample.columns(measure) if sample else dict.fromkeys((measure, f"{measure}_stderr", f"{measure}_bias"))


def _greeks(sums: Contributions) -> Totals:
    names = [str(key[1]) for key in sums if key[0] == "vega"]
    totals = cast(Totals, _columns(sums, "rho") | _columns(sums, "theta"))
    totals["underlyings"] = {
        name: (_columns(sums, "delta", name) | _columns(sums, "gamma", name, name) if ("delta", name) in sums else {})
        | _columns(sums, "vega", name)
        for name in names
    }
    if paired := _paired(sums, "gamma"):
        totals["cross_gamma"] = _pair_grid(sums, "gamma", paired)
    if paired := _paired(sums, "correlation"):
        totals["correlation_risk"] = _pair_grid(sums, "correlation", paired)
    if grids := [_quote_grid(str(key[1]), key[2], sums[key]) for key in sums if isinstance(key[-1], Axes)]:  # type: ignore[arg-type]
        totals["vega_by_quote"] = grids
    return totals


def _paired(keys: Iterable[Key], measure: str) -> list[str]:
    """The underlyings that share a trade with another."""
    return list(dict.fromkeys(str(key[1]) for key in keys if key[0] == measure and key[1] != key[2]))


def _pair_grid(sums: Contributions, measure: str, names: list[str]) -> PairGrid:
    rows = [[sums.get((measure, name, other)) for other in names] for name in names]
    return {
        "underlyings": names,
        "values": [[None if sample is None else plain(sample.value) for sample in row] for row in rows],
        "stderr": [[None if sample is None else plain(sample.stderr) for sample in row] for row in rows],
    }


def _quote_grid(name: str, axes: Axes, sample: Sample) -> QuoteGrid:
    return {
        "underlying": name,
        "local": axes.local,
        "maturities": list(axes.times),
        "strikes": [list(row) for row in axes.strikes * (len(axes.times) // len(axes.strikes))],
        "values": plain(sample.value),
        "stderr": plain(sample.stderr),
    }
