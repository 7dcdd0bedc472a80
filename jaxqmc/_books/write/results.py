"""Rows of results as JSON and CSV. Later releases may add keys and columns, and change none."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence

from jaxqmc._books.price.rows import GREEKS, Row
from jaxqmc._books.price.totals import Report
from jaxqmc._books.write.total_lines import TotalLine, all_lines, listed

VERSION = 1

# A spreadsheet that splits at another separator than the comma ignores the quotes around a cell, so a formula may
# start in the middle of one. After a space or a comma only "=" counts, which leaves "got -0.2" and "xi = 2" alone.
_FORMULA_INSIDE = re.compile(r"""(?<=[;\t|\n])(?=(?:[^\S\t\n]|")*[=+@-])|(?<=[ ,])(?="*=\S)""")


def as_json(report: Mapping[str, object], context: dict[str, str]) -> str:
    """A document with one result a line. `context` says what produced them."""
    parts = [json.dumps({"version": VERSION, **context})[:-1]]
    for name, part in report.items():
        items = part if isinstance(part, list) else [part]
        lines = ",\n".join(json.dumps(item, allow_nan=False) for item in items)
        parts.append(f'"{name}": [\n{lines}\n]' if isinstance(part, list) else f'"{name}":\n{lines}\n')
    return ", ".join(parts) + "}\n"


def result_columns(rows: Sequence[Row], greeks: bool, positions: bool) -> list[str]:
    """Only the last depend on the rows. Newer ones come last, so the released ones keep their places."""
    names = GREEKS if greeks else ()
    risks = [column for name in names for column in (name, f"{name}_stderr")]
    columns = ["id", "price", "stderr", *risks, "paths", "replicates", "method", "converged", "warning", "error"]
    columns += ["bias", *(f"{name}_bias" for name in names)]
    if positions:
        amounts = ["value", *(f"position_{name}" for name in names)]
        columns += ["underlyings", "quantity", *(name + end for name in amounts for end in ("", "_stderr", "_bias"))]
    columns += ["currency"] * any("currency" in row for row in rows)
    return columns + ["solved_for", "solution", "solution_stderr", "solution_bias"] * any("solution" in x for x in rows)


def as_csv(rows: list[Row], greeks: bool, positions: bool = False) -> str:
    columns = result_columns(rows, greeks, positions)
    flat = ({**row, "underlyings": "|".join(row.get("underlyings", ()))} for row in rows)
    return _csv([columns, *([row.get(column) for column in columns] for row in flat)])


def totals_as_csv(report: Report) -> str:
    """The totals and the scenarios, one number a row."""
    lines = ([listed(item) if isinstance(item, list) else item for item in line] for line in all_lines(report))
    if currency := report["totals"].get("currency"):
        return _csv([[*TotalLine._fields, "currency"], *([*line, currency] for line in lines)])
    return _csv([TotalLine._fields, *lines])


def _csv(lines: Iterable[Iterable[object]]) -> str:
    return "".join(",".join(map(_cell, line)) + "\n" for line in lines)


def _cell(value: object) -> str:
    if value is None:
        return ""
    text = _without_formulas(value) if isinstance(value, str) else json.dumps(value)
    # The csv module would quote for the comma alone.
    return '"' + text.replace('"', '""') + '"' if re.search('[,;\t|\n"]', text) else text


def _without_formulas(text: str) -> str:
    """The text, with an apostrophe wherever a spreadsheet could start a cell and take it for a formula."""
    start = "'" if text.lstrip().startswith(("=", "+", "-", "@")) else ""
    return start + _FORMULA_INSIDE.sub("'", text.replace("\r", "\n"))
