"""`jaxqmc price`."""

import argparse
import hashlib
import itertools
import os
import shlex
from pathlib import Path

import jax

from jaxqmc._books.price.contributions import Wishes
from jaxqmc._books.price.measures import Scenario
from jaxqmc._books.price.pricing import INTERRUPTED, SPOT_SHIFTS, VOLATILITY_SHIFTS, summarised
from jaxqmc._books.price.rows import Row
from jaxqmc._books.price.summary import BookSummary
from jaxqmc._books.price.totals import Report
from jaxqmc._books.read.load import LoadedBook
from jaxqmc._books.write.results import as_csv, as_json, totals_as_csv
from jaxqmc._books.write.results_workbook import as_workbook
from jaxqmc._books.write.table import as_table, risk_as_table, totals_as_table
from jaxqmc._books.write.total_lines import listed
from jaxqmc._cli import process
from jaxqmc._cli.files import print_message, read_with_market
from jaxqmc._cli.outputs import check_outputs, write_outputs

_MOST_MESSAGES = 20
_BYTE_ORDER_MARK = "\ufeff"


def run(flags: argparse.Namespace) -> bool:
    """Price the book and write the results. Returns whether every trade priced."""
    extension = os.path.splitext(flags.output or "")[1].lower()
    form = flags.format or {".json": "json", ".csv": "csv", ".xlsx": "xlsx"}.get(extension, "table")
    scenarios = _scenarios(flags)
    _check_outputs(flags, form, bool(scenarios))
    book, modules = read_with_market(flags), _digests(flags.module)
    positions = any(trade.quantity is not None for trade in book.trades)
    keywords = {name: getattr(flags, name) for name in ("paths", "replicates", "tolerance", "max_paths", "progress")}
    totals = bool(scenarios) or flags.totals is not None or (positions and form != "csv")
    wishes = Wishes(
        flags.greeks, totals, scenarios, form == "xlsx" or (form == "table" and flags.greeks), form == "xlsx"
    )
    report, summary = summarised(book.trades, wishes, flags.method, key=flags.seed, **keywords)
    with process.finishing() as interrupts:
        _write(report, summary, form, positions, flags, _settings(flags, book, report) | modules)
    rows = report["results"]
    _report(rows, "warning")
    if form != "table" or flags.output is not None:  # Otherwise these are on the screen already.
        _report(rows, "error")
        if "totals" in report and (left_out := report["totals"]["left_out"]):
            print_message("warning", f"the totals leave out {listed(left_out)}")
    if interrupts or any(row.get("error") == INTERRUPTED for row in rows):
        raise KeyboardInterrupt
    if failures := sum("error" in row for row in rows):
        print_message("error", f"{failures:,} of {len(rows):,} trades failed")
    return not failures


def _scenarios(flags: argparse.Namespace) -> list[Scenario]:
    if not (flags.scenarios or flags.spot_shifts or flags.volatility_shifts):
        return []
    pairs = itertools.product(flags.spot_shifts or SPOT_SHIFTS, flags.volatility_shifts or VOLATILITY_SHIFTS)
    return list(itertools.starmap(Scenario, pairs))


def _digests(modules: list[str]) -> dict[str, str]:
    return {f"sha256 of the module {path}": hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in modules}


def _settings(flags: argparse.Namespace, book: LoadedBook, report: Report) -> dict[str, object]:
    """All that it takes to repeat the run."""
    days = sorted({str(trade._today) for trade in book.trades if trade._today})
    paths = sorted({row["paths"] for row in report["results"] if "paths" in row})
    found: dict[str, object] = {**process.context(), "valuation_date": ", ".join(days) or "none"}
    found |= {"seed": str(flags.seed), "paths": " to ".join(map(str, paths[:1] + paths[1:][-1:])) or "none"}
    found |= {"replicates": str(flags.replicates), "version": process.version(), "jax_version": jax.__version__}
    found |= {f"sha256 of the {name}": digest for name, digest in book.digests.items()}
    return found | {"command": shlex.join(["jaxqmc", *flags.words])}


def _check_outputs(flags: argparse.Namespace, form: str, scenarios: bool) -> None:
    """Refuse, before the work is done, whatever would lose its results."""
    check_outputs(flags, "totals", form)
    if form == "csv" and scenarios and flags.totals is None:
        raise ValueError(
            "CSV results have one row for each trade, so scenarios need a file of their own: add --totals FILE"
        )
    if flags.bom and form != "csv" and flags.totals is None:
        raise ValueError(f"--bom applies to CSV, and the format is {form}")


def _write(
    report: Report,
    summary: BookSummary | None,
    form: str,
    positions: bool,
    flags: argparse.Namespace,
    run: dict[str, object],
) -> None:
    mark = _BYTE_ORDER_MARK * flags.bom
    if form == "csv":
        text = mark + as_csv(report["results"], flags.greeks, positions)
    elif form == "table":
        totals = report.get("totals")
        parts = (
            risk_as_table(summary, totals.get("currency") if totals else None) if summary else "",
            totals_as_table(report) if totals else "",
        )
        text = as_table(report["results"], "".join(parts) + process.footer())
    else:
        text = as_json(report, process.context())
    outputs = [(flags.output, text, form)]
    if flags.totals is not None:
        outputs.append((flags.totals, mark + totals_as_csv(report), "csv"))
    write_outputs(outputs, lambda: as_workbook(report, flags.greeks, positions, run, summary))


def _report(rows: list[Row], kind: str) -> None:
    messages = [f"{row['id']}: {text}" for row in rows if (text := row.get(kind)) not in (None, INTERRUPTED)]
    for message in messages[:_MOST_MESSAGES]:
        print_message(kind, message)
    if len(messages) > _MOST_MESSAGES:
        print_message(kind, f"and {len(messages) - _MOST_MESSAGES:,} more, which the JSON and CSV formats list")
