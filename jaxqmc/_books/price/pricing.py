"""Pricing every trade of a book.

Small trades run side by side in threads, and those of one shape in groups. Large ones use all cores by themselves, so
they run afterwards in the calling thread, the only one that Ctrl-C interrupts.
"""

import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, Unpack

from jaxqmc._books import limits, trade_warnings
from jaxqmc._books.price.contributions import Wishes, with_contributions
from jaxqmc._books.price.groups import PlannedTrade, in_groups, price_together
from jaxqmc._books.price.measures import Scenario
from jaxqmc._books.price.rows import Priced, PriceKeywords, Row, failed, price_trade
from jaxqmc._books.price.solving import solved
from jaxqmc._books.price.summary import BookSummary
from jaxqmc._books.price.totals import Report, report
from jaxqmc._books.read.load import BookFile, load_book
from jaxqmc._books.read.sheets.frames import is_frame
from jaxqmc._books.trade import Trade
from jaxqmc._core.checks import as_flag, as_real, show, warn
from jaxqmc._core.numerics import float_type
from jaxqmc._core.progress import Progress
from jaxqmc._core.types import Key
from jaxqmc._integration.layout import cores, devices_of
from jaxqmc._integration.paper.lt import LT
from jaxqmc._integration.sampling import MAX_PATHS, PATHS, REPLICATES, SOBOL, Sampling, SamplingKeywords
from jaxqmc._methods.choice import name_of
from jaxqmc._points.base import Points
from jaxqmc.transforms import Transform

if TYPE_CHECKING:
    from pandas import DataFrame

Book: TypeAlias = "Iterable[Trade] | BookFile | DataFrame"

SPOT_SHIFTS = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOLATILITY_SHIFTS = (-0.05, 0.0, 0.05)
INTERRUPTED = "interrupted before this trade was priced"
_SMALL_WORK = 2**26  # paths x replicates x steps x assets: about a second on one core
_THREADS = 4  # More would only queue for the interpreter's lock.
_QUEUED = 8  # groups for each thread


def price_book(
    book: Book,
    *,
    method: str | LT | Transform = "auto",
    paths: int | None = None,
    replicates: int = REPLICATES,
    key: Key = 0,
    points: Points = SOBOL,
    tolerance: float | None = None,
    max_paths: int = MAX_PATHS,
    greeks: bool = False,
    progress: bool | None = None,
) -> list[Row]:
    """Price every trade of a book. A trade that fails does not stop the others.

    After Ctrl-C the function warns and returns, with an error for each trade that it had not reached.

    Args:
        book: The trades, or a path, an open file or a DataFrame for `load_book`.
        method: As for `price`.
        paths: The points in each replicate, a power of two. By default 4096, or as few as a `tolerance` takes.
        replicates: How many independent randomisations give the error bar.
        key: An integer or a JAX key. Every trade uses it, so a price does not depend on the rest of the book.
        points: As for `price`.
        tolerance: The half-width of the 95% interval that each trade reaches by doubling `paths`.
        max_paths: Where that doubling stops.
        greeks: Whether to add "delta", "delta_stderr", and likewise gamma, vega, rho and theta.
        progress: Whether a long run shows a bar, by default in a terminal or a notebook.

    Returns:
        One dict of plain values for each trade, in order, which `pandas.DataFrame` takes as they are. It has
        "id", "price", "stderr", "paths", "replicates", "method" and "converged", and "warning" if there is one.
        A trade with a quantity also has "quantity" and "value", and "position_delta" and so on with `greeks`.
        One whose file says `solve` has "solved_for" and "solution".
        A trade that failed has only "id" and "error".

    >>> import jaxqmc as jq
    >>> model = jq.BlackScholes(spot=100, rate=0.05, volatility=0.2)
    >>> (row,) = jq.price_book([jq.Trade("call", jq.European(105, 1.0), model)])
    >>> row["id"], round(row["price"], 3)
    ('call', 8.021)
    """
    keywords = _keywords(method, Sampling.of(paths, replicates, key, points, tolerance, max_paths, progress=progress))
    return [priced.row for priced in _price(_as_trades(book), Wishes(as_flag("greeks", greeks)), keywords)[1]]


def book_risk(
    book: Book,
    *,
    greeks: bool = False,
    scenarios: bool | Iterable[tuple[float, float]] = False,
    method: str | LT | Transform = "auto",
    paths: int | None = None,
    replicates: int = REPLICATES,
    key: Key = 0,
    points: Points = SOBOL,
    tolerance: float | None = None,
    max_paths: int = MAX_PATHS,
    progress: bool | None = None,
) -> Report:
    """Price a book, and add up its positions. The error bars allow for the correlation between the trades.

    Args:
        book: As for `price_book`. If no trade has a quantity, each counts once.
        greeks: Whether to add the Greeks by underlying, vega by quote and correlation risk.
        scenarios: Pairs of a relative shift of all spots and an absolute shift of all volatilities, such as
            ``(-0.1, 0.05)``. True is a ladder of 0, 5%, 10% and 20% up and down, by 0 and 0.05 up and down.
        method, paths, replicates, key, points, tolerance, max_paths, progress: As for `price_book`.

    Returns:
        A dict of plain values, with the rows of `price_book` as "results", the "totals", and any "scenarios". Each
        total lists the trades that it lacks under "left_out".

    >>> import jaxqmc as jq
    >>> call = jq.European(105, 1.0), jq.BlackScholes(spot=100, rate=0.05, volatility=0.2)
    >>> totals = jq.book_risk([jq.Trade("long", *call, quantity=30), jq.Trade("short", *call, quantity=-20)])["totals"]
    >>> round(totals["value"], 2), totals["left_out"]
    (80.21, [])
    """
    keywords = _keywords(method, Sampling.of(paths, replicates, key, points, tolerance, max_paths, progress=progress))
    wishes = Wishes(as_flag("greeks", greeks), True, _as_scenarios(scenarios))
    return report(*_price(_as_trades(book), wishes, keywords), wishes.scenarios)[0]


def summarised(
    trades: list[Trade], wishes: Wishes, method: str, **sampling: Unpack[SamplingKeywords]
) -> tuple[Report, BookSummary | None]:
    """What the command writes. The report has totals, and there is a summary, if they are wished."""
    wishes = wishes._replace(scenarios=_as_scenarios(wishes.scenarios))
    trades, results = _price(trades, wishes, _keywords(method, Sampling.of(**sampling)))
    found, sums = (
        report(trades, results, wishes.scenarios) if wishes.totals else (Report(results=[x.row for x in results]), None)
    )
    return found, BookSummary.of(trades, results, sums) if wishes.summary else None


def _as_scenarios(given: object) -> list[Scenario]:
    if isinstance(given, bool):
        given = itertools.product(SPOT_SHIFTS, VOLATILITY_SHIFTS) if given else []
    pairs = list(given) if isinstance(given, Iterable) else [given]
    limits.at_most("scenarios", len(pairs), limits.SCENARIOS)
    scenarios = []
    for pair in pairs:
        shifts = as_real("each of scenarios", pair, (1,)).tolist()
        if len(shifts) != 2 or not (-1 < shifts[0] <= 1 and abs(shifts[1]) < 1):
            raise ValueError(
                "each of scenarios must be a shift of the spots, above -1 and up to 1, and one of the volatilities, "
                f"between -1 and 1, got {show(pair)}. A fall of 10% is -0.1"
            )
        scenarios.append(Scenario(*shifts))
    return scenarios


def _keywords(method: str | LT | Transform, sampling: Sampling) -> PriceKeywords:
    """They are checked once, so that a mistake in them raises and does not fail every trade."""
    limits.check_sampling(max(sampling.paths, sampling.max_paths), sampling.replicates)
    return PriceKeywords(
        method=method,
        paths=None if sampling.starts_small else sampling.paths,
        replicates=sampling.replicates,
        key=sampling.key,
        points=sampling.points,
        tolerance=sampling.tolerance,
        max_paths=sampling.max_paths,
        progress=sampling.progress,
        pad=name_of(method) == "auto",
    )


def _price(trades: list[Trade], wishes: Wishes, keywords: PriceKeywords) -> tuple[list[Trade], list[Priced]]:
    """The trades, with any terms solved for, and their results."""
    trades, rows, solutions = list(trades), list[Priced | None]([None] * len(trades)), {}
    try:
        with trade_warnings.intercept(), Progress("pricing", len(trades), keywords["progress"]) as bar:
            for index, trade in enumerate(trades):
                if trade._unknown is not None:
                    trades[index], solutions[index] = solved(trade, keywords)
            _price_all(trades, rows, wishes, keywords, bar)
    except KeyboardInterrupt:
        warn(f"interrupted after {len(rows) - rows.count(None):,} of {len(rows):,} trades")
    results = [
        row or failed(trade, trade.error if trade.error and trade._unknown is None else INTERRUPTED)
        for trade, row in zip(trades, rows, strict=True)
    ]
    for index, keys in solutions.items():
        results[index].row.update({} if "error" in results[index].row else keys)  # type: ignore[typeddict-item]
    return trades, results


def _as_trades(book: Book) -> list[Trade]:
    if is_frame(book) or _is_file(book):
        return load_book(book)
    items = list(book) if isinstance(book, Iterable) else [book]
    trades = [item for item in items if isinstance(item, Trade)]
    if len(trades) < len(items):
        raise TypeError(f"book must be a file, a DataFrame or a list of Trade, got {show(book)}")
    return trades


def _is_file(book: object) -> TypeGuard[BookFile]:
    return isinstance(book, str | os.PathLike) or hasattr(book, "read")


def _price_all(
    trades: list[Trade], rows: list[Priced | None], wishes: Wishes, keywords: PriceKeywords, bar: Progress
) -> None:
    """Fill in `rows` as results come, so that an interruption loses none."""
    reported = 0

    def keep(index: int, priced: Priced, keywords: PriceKeywords) -> None:
        if wishes.totals or wishes.summary:
            rows[index] = with_contributions(priced, trades[index], wishes, keywords)
        else:
            rows[index] = Priced(priced.row)

    def cap(trade: Trade) -> int:
        """Its `max_paths` while it counts as small, or 0 if it never does."""
        most = _small_paths(trade, keywords["replicates"], wishes)
        if (keywords["paths"] or min(PATHS, keywords["max_paths"])) > most:
            return 0
        return min(most, keywords["max_paths"]) if keywords["tolerance"] else keywords["max_paths"]

    def price_small(group: list[PlannedTrade]) -> None:
        quiet: PriceKeywords = {**keywords, "max_paths": cap(group[0].trade), "progress": False}
        for member, together in zip(group, price_together(group, quiet), strict=True):
            priced = together or price_trade(member.trade, wishes.greeks, quiet)
            # A trade that needs more paths than a small one may have is priced again, with the large ones.
            if priced.row.get("converged", True) or quiet["max_paths"] == keywords["max_paths"]:
                keep(member.place, priced, quiet)

    def show_progress() -> None:
        nonlocal reported
        # Report only a change, or a log would fill with equal lines.
        if reported < (done := len(rows) - rows.count(None)) < len(rows):
            bar.update(reported := done, f"{done:,} of {len(rows):,} trades")

    small = ((index, trade, most) for index, trade in enumerate(trades) if (most := cap(trade)))
    if not wishes.greeks and name_of(keywords["method"]) == "auto":
        _in_threads(price_small, in_groups(small, keywords), show_progress)
    elif len(trades) > 1:
        _in_threads(price_small, ([PlannedTrade(index, trade)] for index, trade, _ in small), show_progress)
    for index in [index for index, row in enumerate(rows) if row is None]:
        keep(index, price_trade(trades[index], wishes.greeks, keywords), keywords)
        show_progress()


def _small_paths(trade: Trade, replicates: int, wishes: Wishes) -> int:
    """The most paths with which the trade counts as small: a power of two."""
    steps = len(getattr(trade.product, "times", None) or ()) + (getattr(trade.model, "steps_per_year", None) or 1)
    assets = max((1, *getattr(trade.model, "_shape", ())))
    runs = (16 if wishes.greeks else 1) + len(wishes.scenarios)
    return 1 << (_SMALL_WORK // (replicates * steps * assets * runs)).bit_length() >> 1


def _in_threads(
    task: Callable[[list[PlannedTrade]], None], groups: Iterable[list[PlannedTrade]], on_wait: Callable[[], None]
) -> None:
    """Run the task on each group, while this thread makes the next few. In this thread, if others cannot."""
    threads, running = min(cores(), _THREADS), set[Future[None]]()

    def wait_until(most: int) -> None:
        while len(running) > most:
            for finished in wait(running, 0.1, FIRST_COMPLETED).done:
                running.remove(finished)
                finished.result()
            on_wait()

    pool = ThreadPoolExecutor(threads, "jaxqmc-book")
    try:
        # JAX's context managers hold for one thread only.
        usable = pool.submit(_jax_settings).result() == _jax_settings()
        for group in groups:
            if usable:
                running.add(pool.submit(task, group))
                wait_until(_QUEUED * threads)
            else:
                task(group)
                on_wait()
        wait_until(0)
    finally:
        pool.shutdown(cancel_futures=True)


def _jax_settings() -> tuple[object, ...]:
    return float_type(), devices_of(None)
