"""Finding the trades of a book that have one shape, and pricing them together."""

import contextlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from jaxqmc._books import trade_warnings
from jaxqmc._books.price.rows import Priced, PriceKeywords, priced
from jaxqmc._books.trade import Trade
from jaxqmc._core.compiling import compiled
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.sampling import Sampling
from jaxqmc._pricing.group import GROUP_SIZE, may_group, price_group, shape_of
from jaxqmc._pricing.problem import Problem

# How many trades may wait for their groups to fill.
_MOST_WAITING = 1024


class PlannedTrade(NamedTuple):
    """A trade with its place in the book, and with the warnings that its plan gave."""

    place: int
    trade: Trade
    plan: Problem | None = None
    warnings: Iterable[str] = ()


def in_groups(trades: Iterable[tuple[int, Trade, int]], keywords: PriceKeywords) -> Iterator[list[PlannedTrade]]:
    """The numbered trades in groups. Each comes with a cap on its paths, which those of a group share.

    A trade that fits no group, or that has an error, comes alone and with no plan.
    """
    waiting: dict[Hashable, list[PlannedTrade]] = defaultdict(list)
    count = 0
    for place, trade, cap in trades:
        member, shape = _planned(place, trade, keywords)
        if shape is None:
            yield [PlannedTrade(place, trade)]
            continue
        key: Hashable = shape, cap
        waiting[key].append(member)
        if (count := count + 1) > _MOST_WAITING or len(waiting[key]) == GROUP_SIZE:
            group = waiting.pop(key if len(waiting[key]) == GROUP_SIZE else next(iter(waiting)))
            count -= len(group)
            yield group
    yield from waiting.values()


def _planned(place: int, trade: Trade, keywords: PriceKeywords) -> tuple[PlannedTrade, Hashable | None]:
    if trade.error is not None or trade.product is None or trade.model is None:
        return PlannedTrade(place, trade), None
    with trade_warnings.collect() as messages, compiled():
        try:
            if not may_group(trade.product, trade.model):
                return PlannedTrade(place, trade), None
            plan = Problem.planned(trade.product, trade.model, keywords["method"], keywords["key"], keywords["pad"])
        except Exception:  # Pricing the trade alone reports this.
            return PlannedTrade(place, trade), None
    return PlannedTrade(place, trade, plan, messages), shape_of(plan)


def price_together(group: list[PlannedTrade], keywords: PriceKeywords) -> list[Priced | None]:
    """The result of each trade, or None for one that must be priced alone."""
    plans = [member.plan for member in group if member.plan is not None]
    estimates: list[Estimate | None] = [None] * len(group)
    own = {name: value for name, value in keywords.items() if name not in ("method", "pad")}
    # After an error, such as running out of memory, each trade is tried alone and reports its own.
    with compiled(), trade_warnings.collect(), contextlib.suppress(RuntimeError, ValueError, TypeError):
        estimates = price_group(plans, Sampling.of(**own)) if plans else estimates  # type: ignore[arg-type]
    return [
        None if estimate is None else priced(member.trade, estimate, None, member.warnings)
        for member, estimate in zip(group, estimates, strict=True)
    ]
