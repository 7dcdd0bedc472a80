"""The command's flags."""

import argparse
import re
from collections.abc import Callable

from jaxqmc._books.catalogue import FITTED_MODELS
from jaxqmc._books.price.pricing import SPOT_SHIFTS, VOLATILITY_SHIFTS
from jaxqmc._books.text.dates import ORDERS
from jaxqmc._books.text.numbers import NumberFormat
from jaxqmc._cli.process import version
from jaxqmc._integration.sampling import MAX_PATHS, PATHS, REPLICATES
from jaxqmc._methods.choice import NAMES

FORMATS = ("table", "json", "csv", "xlsx")
_STATUS = (
    "Exit status: 0 if all went well, 1 if some trade failed, 2 if the file or the flags could not be read, "
    "130 after Ctrl-C."
)


def parser() -> argparse.ArgumentParser:
    # No abbreviations: a flag added later would break the scripts that use them.
    top = argparse.ArgumentParser("jaxqmc", description="Price derivatives by quasi-Monte Carlo.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"jaxqmc {version()}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        sub = commands.add_parser(name, help=summary, description=description, epilog=_STATUS, allow_abbrev=False)
        sub.add_argument("file", metavar="FILE", help="a JSON, CSV or .xlsx book, or - for standard input")
        return sub

    price = command("price", "price every trade of a book")
    price.add_argument(
        "--method",
        default="auto",
        type=str.lower,
        metavar="M",
        help=f"one of {', '.join(NAMES)} (default: auto)",
    )
    _add_sampling_flags(price, None, f"{PATHS}, or as few as --tolerance takes")
    price.add_argument(
        "--tolerance",
        type=float,
        metavar="E",
        help="double the paths until the 95%% interval is within E of the price",
    )
    price.add_argument(
        "--max-paths",
        type=_count,
        default=MAX_PATHS,
        metavar="N",
        help="where that doubling stops (default: 2^20)",
    )
    price.add_argument("--greeks", action="store_true", help="add delta, gamma, vega, rho and theta")
    price.add_argument("--scenarios", action="store_true", help="add the book's value under shifts of the market")
    for name, default in (("spot", SPOT_SHIFTS), ("volatility", VOLATILITY_SHIFTS)):
        shifts = ",".join(f"{100 * shift:g}%%" for shift in default)
        summary = f"the scenarios' shifts, which need an = before a minus (default: --{name}-shifts={shifts})"
        price.add_argument(f"--{name}-shifts", type=_shifts, metavar="S,S", help=summary)
    price.add_argument(
        "--format", choices=FORMATS, type=str.lower, help="default: by the output's extension, or else table"
    )
    price.add_argument("--output", metavar="FILE", help="write here, and not to standard output")
    price.add_argument("--totals", metavar="FILE", help="write the totals and the scenarios here, as CSV")
    price.add_argument("--bom", action="store_true", help="start CSV with the mark that Excel needs to read UTF-8")
    _add_shared_flags(price)

    compare = command("compare", "compare the methods on one trade of a book")
    compare.add_argument("--trade", metavar="ID", help="the trade's id (default: the first trade)")
    compare.add_argument("--methods", type=_words, metavar="M,M", help="default: all that apply to the trade")
    _add_sampling_flags(compare, PATHS, str(PATHS))
    compare.add_argument("--plot", metavar="FILE", help="save the plot here, as .png, .svg or .pdf")
    _add_shared_flags(compare)

    _add_exposure_flags(command("exposure", "give each counterparty's exposure over time, and its CVA"))

    summary = "a model to the listed options of one underlying, and write its market"
    fit = commands.add_parser("fit", help=f"fit {summary}", description=f"Fit {summary}.", allow_abbrev=False)
    _add_fit_flags(fit)
    return top


def _add_exposure_flags(command: argparse.ArgumentParser) -> None:
    add, dates = command.add_argument, command.add_mutually_exclusive_group().add_argument
    dates("--times", type=_words, metavar="T,T", help="the dates of the profiles, in years or as YYYY-MM-DD")
    dates("--steps", type=_count, metavar="N", help="so many even dates over each netting set's life (default: 50)")
    add("--quantile", type=_rate, default=0.975, metavar="Q", help="of the potential exposure (default: 97.5%%)")
    add("--own", metavar="NAME", help="the market's counterparty that is yourself, whose terms give the DVA")
    _add_sampling_flags(command, PATHS, str(PATHS))
    forms = ("table", "json", "xlsx")
    add("--format", choices=forms, type=str.lower, help="default: by the output's extension, or else table")
    add("--output", metavar="FILE", help="write here, and not to standard output")
    add("--plot", metavar="FILE", help="save a plot of the profiles here, as .png, .svg or .pdf")
    _add_shared_flags(command)


def _add_fit_flags(command: argparse.ArgumentParser) -> None:
    add, models = command.add_argument, ", ".join(sorted(cls.__name__ for cls in FITTED_MODELS.classes.values()))
    add("chains", nargs="+", metavar="CHAIN", help="a CSV or .xlsx file of bids and asks, or - for standard input")
    add("--model", default="LocalVolatility", metavar="NAME", help=f"one of {models} (default: LocalVolatility)")
    add("--name", metavar="UNDERLYING", help="its name in the market (default: its ticker, or else the file's name)")
    add("--valuation-date", metavar="YYYY-MM-DD", help="the day of the quotes, if the files do not state it")
    add("--spot", type=float, metavar="S", help="the underlying's price (default: what the files state)")
    add(
        "--rate",
        type=_rate,
        metavar="R",
        help="the interest rate, such as 0.04 or 4%% (default: what the quotes imply)",
    )
    add("--output", metavar="FILE", help="write the market here, as JSON, and not to standard output")
    add("--plot", metavar="FILE", help="save a plot of the fit against bid and ask here, as .png, .svg or .pdf")
    _add_text_flags(command.add_argument_group("reading the chain").add_argument)
    _add_running_flags(command.add_argument_group("running").add_argument)
    command.set_defaults(float32=False)


def _add_sampling_flags(command: argparse.ArgumentParser, paths: int | None, described: str) -> None:
    add = command.add_argument
    add(
        "--paths",
        type=_count,
        default=paths,
        metavar="N",
        help=f"points in each replicate, a power of two such as 2^14 (default: {described})",
    )
    add(
        "--replicates",
        type=_count,
        default=REPLICATES,
        metavar="R",
        help=f"independent randomisations (default: {REPLICATES})",
    )
    add("--seed", type=int, default=0, metavar="K", help="the same seed gives the same points (default: 0)")


def _add_shared_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the book").add_argument
    add("--market", metavar="FILE", help="a JSON file or a workbook with the market, for a book that has none")
    summary = "run this Python file, whose products and models the book may then name; the flag may be repeated"
    add("--module", action="append", default=[], metavar="FILE", help=summary)
    add("--sheet", metavar="NAME", help="the workbook's sheet of trades, if several could be")
    add("--valuation-date", metavar="YYYY-MM-DD", help="the day from which dates count, by ACT/365F")
    _add_text_flags(add)
    add = command.add_argument_group("running").add_argument
    add("--float32", action="store_true", help="single precision: faster, and good to about six digits")
    _add_running_flags(add)


def _add_text_flags(add: Callable[..., object]) -> None:
    add("--date-order", choices=ORDERS, type=str.lower, help="how to read 01/02/2027")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',': how to read 1,000 and 1.000")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode, such as cp1251")


def _add_running_flags(add: Callable[..., object]) -> None:
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="show a long run's progress on standard error",
    )
    add("--no-cache", action="store_true", help="do not keep compiled programs between runs")


def _count(text: str) -> int:
    if power := re.fullmatch(r"2(?:\^|\*\*)([0-9]{1,2})", text):
        return 2 ** int(power[1])
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 4096 or 2^12") from None


def _shifts(text: str) -> list[float]:
    try:
        return [NumberFormat().read(word.strip(), percent=True) for word in text.split(",")]
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{error}. Write shifts such as -10%,0,10%") from None


def _rate(text: str) -> float:
    try:
        return NumberFormat().read(text, percent=True)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{error}. Write a rate such as 0.04 or 4%") from None


def _words(text: str) -> list[str]:
    return [word.strip().lower() for word in text.split(",")]
