"""A report as an .xlsx workbook."""

import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxqmc._books.price.rows import Row
from jaxqmc._books.price.totals import Ids, Report
from jaxqmc._books.read.sheets.workbook import import_openpyxl
from jaxqmc._books.text.cells import column_letters
from jaxqmc._books.write.results import result_columns
from jaxqmc._books.write.total_lines import listed, main_lines, numbers, pair_grids, quote_rows

# XML cannot hold these.
_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_AMOUNT, _UNIT, _SMALL, _WHOLE, _SHIFT = "#,##0.00", "#,##0.000000", "0.00E+00", "0", "+0.0#%;-0.0#%;0%"
_LONGEST_TEXT = 32_767
_WIDTHS = {"id": 22, "method": 44, "warning": 30, "error": 30, "measure": 16}


class Heading(NamedTuple):
    value: object


class Formatted(NamedTuple):
    value: object
    form: str


Lines: TypeAlias = Iterable[Sequence[object]]


def as_workbook(report: Report, greeks: bool, positions: bool, context: Mapping[str, str]) -> bytes:
    return workbook_of(_sheets(report, greeks, positions, context))


def workbook_of(sheets: Iterable[tuple[str, Lines]]) -> bytes:
    """Each cell holds its number in full, and its format only rounds what is shown."""
    openpyxl = import_openpyxl()
    book = openpyxl.Workbook(write_only=True)
    bold = openpyxl.styles.Font(bold=True)

    def cell(sheet: object, item: object) -> object:
        value = item.value if isinstance(item, Heading | Formatted) else item
        if value is None:
            return None
        if isinstance(value, list) or (type(value) is int and abs(value) >= 10**15):
            value = json.dumps(value)
        if isinstance(value, str):
            value = _ILLEGAL.sub(lambda match: ascii(match[0])[1:-1], value)[:_LONGEST_TEXT]
        result = openpyxl.cell.WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            # Otherwise "=1+1" would be stored as a formula, and "#N/A" as an error.
            result.data_type, result.number_format = "s", "@"
        elif isinstance(item, Formatted):
            result.number_format = item.form
        if isinstance(item, Heading):
            result.font = bold
        return result

    for title, lines in sheets:
        sheet = book.create_sheet(title)
        for number, line in enumerate(lines):
            if number == 0:
                is_table = len(line) > 2
                sheet.freeze_panes = "B2" if is_table else None
                for index in range(max(len(line), 30)):
                    name = str(getattr(line[index], "value", "")) if is_table and index < len(line) else ""
                    sheet.column_dimensions[column_letters(index)].width = _WIDTHS.get(name, max(len(name) + 2, 16))
            sheet.append([cell(sheet, item) for item in line])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _sheets(report: Report, greeks: bool, positions: bool, context: Mapping[str, str]) -> Iterator[tuple[str, Lines]]:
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
    yield "Run", context.items()


def headed(columns: Sequence[str], lines: Lines) -> Lines:
    yield list(map(Heading, columns))
    yield from lines


def sized(value: object) -> Formatted:
    """A number of any size, with a format that shows its digits."""
    size = abs(value) if isinstance(value, float) else 0
    return Formatted(value, _AMOUNT if size >= 100 or size == 0 else _UNIT if size >= 1e-4 else _SMALL)


def _result(row: Mapping[str, object], column: str) -> object:
    value = row.get(column)
    if column == "underlyings" and isinstance(value, list):
        return "|".join(value)
    if column in ("id", "paths", "replicates"):
        return Formatted(value, _WHOLE)
    if not isinstance(value, float):
        return value
    if column == "quantity":
        return Formatted(value, "#,##0" if value.is_integer() else "#,##0.0#####")
    if column.startswith(("value", "position")):
        return sized(value)
    return Formatted(value, _SMALL if column.endswith(("stderr", "bias")) or 0 < abs(value) < 1e-4 else _UNIT)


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
        shifts = Formatted(row["spot_shift"], _SHIFT), Formatted(row["volatility_shift"], _SHIFT)
        yield [
            *shifts,
            *map(sized, (*numbers(row, "value"), *numbers(row, "change"))),
            listed(row["left_out"]) or None,
        ]
