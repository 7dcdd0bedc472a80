"""`jaxqmc exposure`."""

import argparse
import os

from jaxqmc._books import limits
from jaxqmc._books.errors import FieldError
from jaxqmc._books.exposure.netting_sets import by_counterparty
from jaxqmc._books.exposure.report import STEPS, ExposureRow, Request, exposure_of
from jaxqmc._books.exposure.write import exposures_as_table, exposures_as_workbook
from jaxqmc._books.price.pricing import INTERRUPTED
from jaxqmc._books.read.credit import credit_of
from jaxqmc._books.read.load import LoadedBook
from jaxqmc._books.write.results import as_json
from jaxqmc._cli import process
from jaxqmc._cli.files import print_message, read_with_market
from jaxqmc._cli.outputs import check_outputs, write_outputs
from jaxqmc._cli.writing import write_file
from jaxqmc._core.checks import as_count, as_times, show
from jaxqmc._exposure.exposure import as_level, pilot_size
from jaxqmc._exposure.profiles import Exposure
from jaxqmc._integration.sampling import Sampling
from jaxqmc._plots.exposure import plot_exposure
from jaxqmc._plots.figure import image, image_format, new_figure

_MOST_DATES, _MOST_PLOTS = 2000, 12


def run(flags: argparse.Namespace) -> bool:
    """Work out each netting set, and write the results. Returns whether all succeeded."""
    form = _checked_format(flags)
    keywords = {"paths": flags.paths, "replicates": flags.replicates, "key": flags.seed, "progress": flags.progress}
    pilot_size(None, as_level(flags.quantile), Sampling.of(**keywords))
    limits.check_sampling(flags.paths, flags.replicates)
    book = read_with_market(flags)
    sets, request = by_counterparty(book.trades), _request(flags, book)
    rows: list[ExposureRow] = []
    found: dict[str, Exposure] = {}
    try:
        for name, trades in sets.items():
            row, profiles = exposure_of(name, trades, book, request, **keywords)
            rows.append(row)
            found |= {} if profiles is None else {name: profiles}
    except KeyboardInterrupt:
        left = list(sets.items())[len(rows) :]
        rows += [{"counterparty": name, "trades": [x.id for x in own], "error": INTERRUPTED} for name, own in left]
    context = process.context() | {"seed": str(flags.seed)}
    context |= {"valuation_date": book.reader.today.isoformat()} if book.reader.today else {}
    with process.finishing() as interrupts:
        text = exposures_as_table(rows, process.footer()) if form == "table" else as_json({"exposures": rows}, context)
        write_outputs([(flags.output, text, form)], lambda: exposures_as_workbook(rows, context))
        if flags.plot is not None and found:
            largest = sorted(found, key=lambda name: -float(found[name].potential.value.max()))[:_MOST_PLOTS]
            write_file(flags.plot, image(plot_exposure({x: found[x] for x in largest}), image_format(flags.plot)))
    for row in rows:
        for kind in ("warning", "error"):
            if row.get(kind) not in (None, INTERRUPTED):
                print_message(kind, f"{row['counterparty']}: {row[kind]}")
    if interrupts or any(row.get("error") == INTERRUPTED for row in rows):
        raise KeyboardInterrupt
    return len(found) == len(rows)


def _checked_format(flags: argparse.Namespace) -> str:
    """Refuse, before the work is done, whatever would lose its results."""
    extension = os.path.splitext(flags.output or "")[1].lower()
    if extension == ".csv" and not flags.format:
        raise ValueError(f"exposures are written as a table, as .json or as .xlsx, got {flags.output}")
    form = flags.format or {".json": "json", ".xlsx": "xlsx"}.get(extension, "table")
    check_outputs(flags, "plot", form)
    if flags.plot is not None:
        image_format(flags.plot)
        new_figure()
    return form


def _request(flags: argparse.Namespace, book: LoadedBook) -> Request:
    try:
        times = flags.times and as_times("times", [book.reader.time(word) for word in flags.times])
    except ValueError as error:
        raise ValueError(f"--times: {error}") from None
    steps = as_count("--steps", STEPS if flags.steps is None else flags.steps)
    limits.at_most("dates of exposure", len(times) if times else steps, _MOST_DATES)
    try:
        own = None if flags.own is None else credit_of(book.credit, flags.own, book.reader)
    except FieldError as error:
        raise ValueError(f"{error.place}: {error}") from None
    if flags.own is not None and own is None:
        raise ValueError(f"--own needs a market with counterparties, got {show(flags.own)} and none")
    return Request(times, steps, flags.quantile, own)
