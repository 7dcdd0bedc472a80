"""The totals and the scenarios of a report, one number a line, for the formats that are flat."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

from jaxqmc._books.price.totals import Ids, PairGrid, QuoteGrid, Report


class TotalLine(NamedTuple):
    measure: str
    underlying: str | None
    value: float | None
    stderr: float | None
    bias: float | None
    left_out: Ids
    other_underlying: str | None = None
    maturity: float | None = None
    strike: float | None = None
    spot_shift: float | None = None
    volatility_shift: float | None = None


def numbers(source: Mapping[str, object], name: str) -> tuple[float | None, float | None, float | None]:
    """The value, the standard error and the bias."""
    value, stderr, bias = (cast(float | None, source.get(name + suffix)) for suffix in ("", "_stderr", "_bias"))
    return value, stderr, bias


def main_lines(report: Report) -> Iterator[TotalLine]:
    """The book's value, rho and theta, and the Greeks by underlying."""
    totals = report["totals"]
    for name in ("value", "rho", "theta"):
        if name in totals:
            yield TotalLine(name, None, *numbers(totals, name), totals["left_out"])
    for underlying, greeks in totals.get("underlyings", {}).items():
        for name in (name for name in ("delta", "gamma", "vega") if name in greeks):
            yield TotalLine(name, underlying, *numbers(greeks, name), totals["left_out"])


def pair_grids(report: Report) -> Iterator[tuple[str, PairGrid, Ids]]:
    """Each grid by pairs, with its name and the trades that it leaves out."""
    totals = report["totals"]
    if "cross_gamma" in totals:
        yield "cross_gamma", totals["cross_gamma"], totals["left_out"]
    if "correlation_risk" in totals:
        yield "correlation_risk", totals["correlation_risk"], totals["left_out_of_grids"]


def quote_rows(grid: QuoteGrid) -> Iterator[tuple[float, list[float | None], list[float | None], list[float | None]]]:
    """Each maturity with its strikes, vegas and standard errors."""
    values, errors = (cast(list[list[float | None]], grid[part]) for part in ("values", "stderr"))  # type: ignore[literal-required]
    return zip(grid["maturities"], grid["strikes"], values, errors, strict=True)


def all_lines(report: Report) -> Iterator[TotalLine]:
    yield from main_lines(report)
    for name, grid, left_out in pair_grids(report):
        names = grid["underlyings"]
        for row, column in itertools.combinations(range(len(names)), 2):
            value, stderr = (cast(float | None, part[row][column]) for part in (grid["values"], grid["stderr"]))
            yield TotalLine(name, names[row], value, stderr, None, left_out, names[column])
    for quotes in report["totals"].get("vega_by_quote", []):
        left_out = report["totals"]["left_out_of_grids"]
        for maturity, *cells in quote_rows(quotes):
            for strike, value, stderr in zip(*cells, strict=True):
                yield TotalLine(
                    "vega_by_quote", quotes["underlying"], value, stderr, None, left_out, None, maturity, strike
                )
    for scenario in report.get("scenarios", []):
        for name in ("value", "change"):
            line = TotalLine(f"scenario_{name}", None, *numbers(scenario, name), scenario["left_out"])
            yield line._replace(spot_shift=scenario["spot_shift"], volatility_shift=scenario["volatility_shift"])


def listed(ids: Ids, most: int = 20) -> str:
    return ", ".join(map(str, ids[:most])) + (f" and {len(ids) - most:,} more" if len(ids) > most else "")
