"""`jaxqmc fit`."""

import argparse
import os
import pathlib
import sys

import numpy as np

from jaxqmc._books.catalogue import FITTED_MODELS
from jaxqmc._books.write.table import printable
from jaxqmc._chains.chain import Chain, describe, read_chain
from jaxqmc._chains.market_file import as_market
from jaxqmc._chains.models import fit_model
from jaxqmc._chains.repricing import CENTRAL, Repricing, reprice
from jaxqmc._cli.files import check_not_input, print_output
from jaxqmc._cli.writing import write_file
from jaxqmc._core.checks import show
from jaxqmc._market.curve import Curve, term_values
from jaxqmc._plots.chain import plot_fit
from jaxqmc._plots.figure import image, image_format, new_figure


def run(flags: argparse.Namespace) -> bool:
    """Fit the model, and write its market, the summary and the plot."""
    cls = FITTED_MODELS.find(flags.model)
    _check_flags(flags)
    sources = [sys.stdin.buffer if path == "-" else path for path in flags.chains]
    options = {name: getattr(flags, name) for name in ("rate", "date_order", "decimal", "encoding")}
    chain = read_chain(sources, flags.valuation_date, flags.spot, **options)
    name = flags.name or chain.name or pathlib.Path(flags.chains[0]).stem.strip("- ") or "UNDERLYING"
    model, parameters, converged = fit_model(chain, cls, flags.progress)
    repricing = reprice(chain, model)
    market = as_market(chain, name, cls, parameters)
    fitted = ", ".join([cls.__name__, *(f"{key} = {_shown(value)}" for key, value in parameters.items())])
    summary = _summary(
        chain._replace(name=printable(name)), repricing, fitted + ". It has not converged" * (not converged)
    )
    if flags.output is None:
        print_output(market, for_people=False)
        print(summary, end="", file=sys.stderr)
    else:
        write_file(flags.output, market.encode())
        print_output(summary, for_people=True)
    if flags.plot is not None:
        figure = plot_fit(chain, repricing, f"{printable(name)} on {chain.valuation_date}: {cls.__name__}")
        write_file(flags.plot, image(figure, image_format(flags.plot)))
    return True


def _shown(value: float | Curve) -> str:
    return " then ".join(f"{x:.4g}" for x in np.ravel(np.asarray(term_values(value)[0])))


def _check_flags(flags: argparse.Namespace) -> None:
    """Refuse, before the work is done, whatever would lose an input or a result."""
    if flags.name is not None and (not flags.name.strip() or "|" in flags.name):
        raise ValueError(f"--name must be a name such as SPX, with no |, got {show(flags.name)}")
    paths = [path for path in (flags.output, flags.plot) if path is not None]
    for path in paths:
        check_not_input(path, [("chain", source) for source in flags.chains])
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError(f"--output and --plot must be different files, got {flags.plot} for both")
    # A shell's *.csv after --output would else replace the first chain, which is then no input.
    if os.path.splitext(flags.output or "")[1].lower() in (".csv", ".xlsx", ".dat"):
        raise ValueError(
            f"the market is written as JSON, so give --output a name such as market.json, got {flags.output}"
        )
    if flags.plot is not None:
        image_format(flags.plot)
        new_figure()


def _summary(chain: Chain, repricing: Repricing, fitted: str) -> str:
    def share(chosen: np.ndarray) -> str:
        inside, count = np.sum(repricing.inside & chosen), np.sum(chosen)
        return f"{inside:,} of {count:,}" + (f" ({1000 * inside // count / 10:g}%)" if count else "")

    kept, central = repricing.kept, repricing.central
    inside = [str(np.sum(repricing.inside & kept & (repricing.rows == row))) for row in range(len(chain.expiries))]
    errors = (repricing.fitted - (repricing.bids + repricing.asks) / 2)[kept & central]
    lines = [
        describe(chain, inside=inside),
        f"\nModel: {fitted}.",
        f"Inside bid and ask, for strikes from {CENTRAL[0]:.0%} to {CENTRAL[1]:.0%} of the forward:",
        f"  {share(kept & central)} of the quotes that were kept",
        f"  {share(central)} of all quotes out of the money with a bid and an ask, on these expiries",
    ]
    if count := np.sum(central & repricing.of_other_root & ~repricing.inside):
        lines.append(f"  {count:,} of those outside are of a second root, which may settle at another hour")
    if np.isfinite(errors).any():
        error = 100 * np.sqrt(np.nanmean(errors**2))
        lines.append(f"  Root mean square distance from the mids: {error:.2g} points of volatility")
    return "\n".join(lines) + "\n"
