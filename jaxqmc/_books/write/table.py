"""Rows of results as a table for people."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxqmc._books.price.rows import GREEKS, Row
from jaxqmc._books.price.summary import NOISY, UNITS, BookSummary, Figure
from jaxqmc._books.price.totals import Ids, Report
from jaxqmc._books.write.total_lines import listed, main_lines, numbers, pair_grids, quote_rows
from jaxqmc._integration.estimate import significant

_WIDEST_PADDING = 48


def printable(text: object) -> str:
    """Text from a file, with escapes for whatever a terminal would act on."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def align(lines: Sequence[Sequence[str]], sides: str) -> str:
    """Columns, each flush left or right as its entry of `sides` is "<" or ">"."""
    widths = [min(max(map(len, column)), _WIDEST_PADDING) for column in zip(*lines, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return "\n".join("  ".join(map(format, line, formats)).rstrip() for line in lines)


def as_table(rows: list[Row], footer: str) -> str:
    """Each number has the digits that its error supports. Greeks go under their trade."""
    lines = [["id", "price", "stderr", "bias", "quantity", "value", "currency", "paths", "method"]]
    for row in rows:
        if "error" in row:
            lines.append([printable(row["id"]), "failed", *[""] * 6, printable(row["error"])])
            continue
        paths = f"{row['replicates']} x {row['paths']}"
        method = row["method"] + ("" if row["converged"] else ", tolerance not met")
        held = [f"{row['quantity']:.12g}", digits(*numbers(row, "value"))[0]] if "quantity" in row else ["", ""]
        lines.append(
            [
                printable(row["id"]),
                *digits(row["price"], row["stderr"], row.get("bias")),
                *held,
                printable(row.get("currency", "")),
                paths,
                method,
            ]
        )
        if "solution" in row:
            lines.append([f"  {printable(row['solved_for'])} =", *digits(*numbers(row, "solution")), *[""] * 5])
        lines += _greeks(row)
    return f"{filled(lines, '<>>>>><><', optional=('bias', 'quantity', 'value', 'currency'))}\n\n{footer}\n"


def risk_as_table(summary: BookSummary, currency: str | None) -> str:
    """Each position's Greeks in a trader's units, and then an empty line. The totals are in this `currency`."""
    titles = summary.titles(True)
    lines = [["id", "underlying", "currency", *titles]]
    risks = [(line.trade.id, line.trade.currency, line.risk) for line in summary.trades]
    for name, code, (figures, underlyings) in [
        *risks,
        *([("total", currency, summary.total)] if summary.total else []),
    ]:
        several = len(underlyings) > 1
        rows = [(name, "all" if several else "".join(underlyings), code, figures)] * bool(underlyings)
        rows += [("", underlying, None, own) for underlying, own in underlyings.items()] * several
        for *labels, own in rows:
            texts = [_figure(own[title]) if title in own else "" for title in titles]
            lines.append([*(printable("" if label is None else label) for label in labels), *texts])
    notes = [UNITS, *[NOISY] * any("~" in text for line in lines for text in line[3:])]
    return (
        "\n".join([filled(lines, "<<<" + ">" * len(titles), optional=["currency"]), *notes, "\n"]) if lines[1:] else ""
    )


def _figure(figure: Figure) -> str:
    """With the digits that its error supports, and at most six."""
    if not np.isfinite(figure.value):
        return "n/a"
    error = np.fmax(figure.error, 1e-4 * abs(figure.value))
    return "~ " * figure.noisy + significant(figure.value + 0.0, float(error))[0]


def totals_as_table(report: Report) -> str:
    """The totals, the grids and the scenarios, each followed by an empty line."""
    totals = report["totals"]
    lines = [
        [
            f"total in {printable(totals['currency'])}" if "currency" in totals else "total",
            "underlying",
            "value",
            "stderr",
            "bias",
        ]
    ]
    lines += [
        [x.measure, printable(x.underlying or ""), *digits(x.value, x.stderr, x.bias)] for x in main_lines(report)
    ]
    parts = [filled(lines, "<<>>>", optional=("underlying", "bias")) + _leaves_out(totals["left_out"])]
    for name, grid, left_out in pair_grids(report):
        names = list(map(printable, grid["underlyings"]))
        rows = [[label, *map(_entry, *row)] for label, *row in zip(names, grid["values"], grid["stderr"], strict=True)]  # type: ignore[arg-type]
        parts.append(align([[name.replace("_", " "), *names], *rows], "<" + ">" * len(names)) + _leaves_out(left_out))
    for quotes in totals.get("vega_by_quote", []):
        lines, last = [], None
        for maturity, strikes, values, errors in quote_rows(quotes):
            if strikes != last:
                title = f"{'local ' * quotes['local']}vega of {printable(quotes['underlying'])}"
                lines.append([title, *("" if strike is None else f"{strike:g}" for strike in strikes)])
                last = strikes
            lines.append([f"{maturity:.4g} years", *map(_entry, values, errors)])
        parts.append(align(lines, "<" + ">" * (len(lines[0]) - 1)) + _leaves_out(totals["left_out_of_grids"]))
    if "scenarios" in report:
        lines = [["spot", "volatility", "value", "stderr", "bias", "change", "stderr", "left out"]]
        for row in report["scenarios"]:
            shifts = f"{100 * row['spot_shift']:+g}%", f"{row['volatility_shift']:+g}"
            change = digits(*numbers(row, "change"))[:2]
            lines.append([*shifts, *digits(*numbers(row, "value")), *change, printable(listed(row["left_out"], 5))])
        parts.append(filled(lines, ">>>>>>><", optional=("bias", "left out")))
    return "".join(f"{part}\n\n" for part in parts)


def filled(lines: list[list[str]], sides: str, optional: Sequence[str]) -> str:
    """The table, without those of the `optional` columns that are empty."""
    kept = [n for n, title in enumerate(lines[0]) if title not in optional or any(line[n] for line in lines[1:])]
    return align([[line[n] for n in kept] for line in lines], "".join(sides[n] for n in kept))


def _entry(value: float | None, stderr: float | None) -> str:
    return "" if value is None else " ± ".join(digits(value, stderr, None)[:2])


def _leaves_out(ids: Ids) -> str:
    return f"\nThese trades are left out: {printable(listed(ids))}" if ids else ""


def digits(value: float | None, stderr: float | None, bias: float | None) -> list[str]:
    """The three as text. A bias limits the value's digits, and is left out if it is 0."""
    value, stderr = (np.nan if number is None else float(number) for number in (value, stderr))
    if bias is None or not bias > 0:
        return [*significant(value, stderr), ""]
    return [significant(value, stderr + bias / 2)[0], significant(value, stderr)[1], significant(value, bias)[1]]


def _greeks(row: Row) -> Iterator[list[str]]:
    for name in GREEKS:
        if name in row:
            parts = (np.array(row.get(name + suffix), float) for suffix in ("", "_stderr", "_bias"))
            values, errors, biases = np.broadcast_arrays(*parts)
            for index in np.ndindex(values.shape):
                label = f"{name}{list(index)}" if index else name
                yield [f"  {label}", *digits(*(float(part[index]) for part in (values, errors, biases))), *[""] * 5]
