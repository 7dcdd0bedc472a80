"""A report as an .xlsx workbook."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxqmc._books.price.rows import Row
from jaxqmc._books.price.summary import BookSummary
from jaxqmc._books.price.totals import Ids, Report
from jaxqmc._books.write.results import result_columns
from jaxqmc._books.write.sheets import SHIFT, SMALL, UNIT, Formatted, Heading, Lines, Page, headed, sized, workbook_of
from jaxqmc._books.write.summary_sheets import summary_sheets
from jaxqmc._books.write.total_lines import listed, main_lines, numbers, pair_grids, quote_rows


def as_workbook(
    report: Report, greeks: bool, positions: bool, run: Mapping[str, object], summary: BookSummary | None = None
) -> bytes:
    """The sheets for people come first. Those for programs keep their names and their layouts."""
    first = summary_sheets(summary, report, greeks, run) if summary else ()
    return workbook_of([*first, ("Run", Page(list(run.items()), False)), *_sheets(report, greeks, positions)])


def _sheets(report: Report, greeks: bool, positions: bool) -> Iterator[tuple[str, Lines]]:
    rows = report["results"]
    columns = result_columns(rows, greeks, positions)
    yield "Results", headed(columns, ([_result(row, column) for column in columns] for row in rows))
    if any(isinstance(row.get("delta"), list) for row in rows):
        yield "Greeks by asset", _by_asset(rows, positions)
    if "totals" in report:
        unit = {"currency": code} if (code := report["totals"].get("currency")) else {}
        lines = (
            [x.measure, x.underlying, *map(sized, x[2:5]), listed(x.left_out) or None, *unit.values()]
            for x in main_lines(report)
        )
        yield "Totals", headed(["measure", "underlying", "value", "stderr", "bias", "left_out", *unit], lines)
        if "vega_by_quote" in report["totals"]:
            yield "Vega by quote", _vega_by_quote(report)
        for name, grid, left_out in pair_grids(report):
            title, names = name.replace("_", " ").capitalize(), grid["underlyings"]
            values, errors = _grid(title, names, grid["values"]), _grid("stderr", names, grid["stderr"])
            yield title, [*_notice(left_out), *values, *errors]
    if "scenarios" in report:
        yield "Scenarios", _scenarios(report)


def _result(row: Mapping[str, object], column: str) -> object:
    value = row.get(column)
    if column == "underlyings" and isinstance(value, list):
        return "|".join(value)
    if column in ("id", "paths", "replicates"):
        return Formatted(value, "0")
    if not isinstance(value, float):
        return value
    if column == "quantity":
        return Formatted(value, "#,##0" if value.is_integer() else "#,##0.0#####")
    if column.startswith(("value", "position")):
        return sized(value)
    return Formatted(value, SMALL if column.endswith(("stderr", "bias")) or 0 < abs(value) < 1e-4 else UNIT)


def _by_asset(rows: Sequence[Row], positions: bool) -> Lines:
    """A cell of Results holds the Greeks of several assets as text. Here they are numbers."""
    prefixes = ("", "position_") if positions else ("",)
    columns = [p + name + s for p in prefixes for name in ("delta", "gamma", "vega") for s in ("", "_stderr")]
    yield list(map(Heading, ["id", "underlying", *columns]))
    for row in (row for row in rows if "delta" in row):
        assets, names = np.size(np.array(row["delta"], float)), row.get("underlyings", [])
        for asset in range(assets):
            entries: dict[str, object] = {}
            for column in columns:
                value = row.get(column)
                while isinstance(value, list):
                    value = value[asset]
                entries[column] = value
            name = names[asset] if len(names) == assets else f"asset {asset + 1}"
            yield [row["id"], name, *(_result(entries, column) for column in columns)]


def _notice(left_out: Ids) -> Lines:
    return [[Heading(f"These trades are left out: {listed(left_out)}")]] if left_out else []


def _grid(corner: str, names: Sequence[str], rows: Lines) -> Lines:
    yield [Heading(corner), *map(Heading, names)]
    yield from ([Heading(name), *map(sized, row)] for name, row in zip(names, rows, strict=True))
    yield []


def _vega_by_quote(report: Report) -> Lines:
    yield [Heading("Vega by quote: maturities in years down, strikes across")]
    yield from _notice(report["totals"]["left_out_of_grids"])
    for grid in report["totals"]["vega_by_quote"]:
        for suffix in ("", " stderr"):
            last = None
            for maturity, strikes, values, errors in quote_rows(grid):
                if strikes != last:
                    yield [Heading(grid["underlying"] + " local" * grid["local"] + suffix), *map(Heading, strikes)]
                    last = strikes
                yield [Formatted(maturity, "0.0000"), *map(sized, errors if suffix else values)]
            yield []


def _scenarios(report: Report) -> Lines:
    columns = [name + suffix for name in ("value", "change") for suffix in ("", "_stderr", "_bias")]
    yield list(map(Heading, ["spot_shift", "volatility_shift", *columns, "left_out"]))
    for row in report["scenarios"]:
        shifts = Formatted(row["spot_shift"], SHIFT), Formatted(row["volatility_shift"], SHIFT)
        yield [
            *shifts,
            *map(sized, (*numbers(row, "value"), *numbers(row, "change"))),
            listed(row["left_out"]) or None,
        ]
