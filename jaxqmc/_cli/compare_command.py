"""`jaxqmc compare`."""

import argparse

from jaxqmc._books import limits
from jaxqmc._books.trade import Trade
from jaxqmc._books.write.table import printable
from jaxqmc._cli import process
from jaxqmc._cli.files import check_output, print_message, print_output, read_book
from jaxqmc._cli.writing import write_file
from jaxqmc._core.checks import show, suggestion
from jaxqmc._plots.compare import compare
from jaxqmc._plots.figure import image, image_format, new_figure


def run(flags: argparse.Namespace) -> bool:
    """Print the comparison and save its plot. Returns whether the trade could be read."""
    limits.check_sampling(flags.paths, flags.replicates)
    if flags.plot is not None:
        form = image_format(flags.plot)
        new_figure()  # Without Matplotlib, this fails before the work is done.
        check_output(flags.plot, flags)
    trades = read_book(flags)
    trade = _choose(trades, flags.trade)
    if trade.product is None or trade.model is None:
        print_message("error", f"{trade.id}: {trade.error}")
        return False
    if trade.warning:
        print_message("warning", f"{trade.id}: {trade.warning}")
    comparison = compare(
        trade.product,
        trade.model,
        methods=flags.methods,
        paths=flags.paths,
        replicates=flags.replicates,
        key=flags.seed,
        progress=flags.progress,
    )
    name = printable(trade.id)
    others = f" (the first of {len(trades):,}; --trade picks another)" if trades[1:] and not flags.trade else ""
    print_output(f"Trade: {name}{others}\n\n{comparison}\n\n{process.footer()}\n", for_people=True)
    if flags.plot is not None:
        write_file(flags.plot, image(comparison.plot(title=name), form))
    return True


def _choose(trades: list[Trade], name: str | None) -> Trade:
    if name is None:
        return trades[0]
    matches = [trade for trade in trades if str(trade.id) == name]
    if not matches:
        raise ValueError(f"no trade has the id {show(name)}.{suggestion(name, (str(trade.id) for trade in trades))}")
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} trades have the id {show(name)}")
    return matches[0]
