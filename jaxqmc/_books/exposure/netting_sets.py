"""A book's trades by counterparty, and each group as one portfolio under one model."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxqmc._books import limits
from jaxqmc._books.read.currencies import Settlement
from jaxqmc._books.read.descriptions import JsonObject, name_key
from jaxqmc._books.read.load import LoadedBook
from jaxqmc._books.read.mixed_models import model_for, rate_model
from jaxqmc._books.trade import Trade, missing_quantity
from jaxqmc._books.write.total_lines import listed
from jaxqmc._core.checks import show, warn
from jaxqmc._market.curve import term_values
from jaxqmc._models.base import Model
from jaxqmc._models.rates.hull_white import HullWhite
from jaxqmc._products.base import Product
from jaxqmc._products.on_assets import OnAssets
from jaxqmc._products.portfolio import Portfolio


def by_counterparty(trades: Sequence[Trade]) -> dict[str, list[Trade]]:
    """Names match in any letter case."""
    if unnamed := [trade.id for trade in trades if trade.counterparty is None]:
        which = "no trade has one" if len(unnamed) == len(trades) else f"these have none: {listed(unnamed, 10)}"
        raise ValueError(f"each trade needs a column or a key 'counterparty', and {which}")
    spellings: dict[str, str] = {}
    groups: dict[str, list[Trade]] = {}
    for trade in trades:
        name = str(trade.counterparty)
        groups.setdefault(spellings.setdefault(name_key(name), name), []).append(trade)
    return groups


def netting_set(trades: Sequence[Trade], book: LoadedBook) -> tuple[Portfolio, Model]:
    """It refuses to leave a trade out, since the others might then seem unhedged, or safe."""
    limits.at_most("trades in a netting set", len(trades), limits.PORTFOLIO_MEMBERS)
    default = missing_quantity(book.trades)
    quantities = [default if trade.quantity is None else trade.quantity for trade in trades]
    products, models = [], []
    for trade, quantity in zip(trades, quantities, strict=True):
        if trade.product is None or trade.model is None or not math.isfinite(quantity):
            raise ValueError(f"trade {trade.id}: {trade.error or 'its quantity is missing or unreadable'}")
        if isinstance(trade.model, HullWhite) and not np.any(term_values(trade.model.volatility)[0]):
            raise ValueError(f"trade {trade.id}: an exposure needs the mean_reversion and the volatility of its rate")
        products.append(trade.product)
        models.append(trade.model)
    if len(codes := {trade.currency for trade in trades}) > 1:
        raise ValueError(f"the trades must pay one currency, got {show(sorted(map(str, codes)))[1:-1]}")
    if len(days := {str(trade._today) for trade in trades if trade._today}) > 1:
        raise ValueError(f"the trades must have one valuation date, got {', '.join(sorted(days))}")
    alike = len({tuple(trade.underlyings) for trade in trades}) == 1
    if alike and all(_is_same(model, models[0]) for model in models[1:]):
        return Portfolio(products, quantities), models[0]
    checked: set[tuple[int, tuple[str, ...]]] = set()
    for trade, model in zip(trades, models, strict=True):
        if (key := (id(model), tuple(trade.underlyings))) not in checked:
            checked.add(key)
            _check_from_market(trade, model, book)
    names = tuple(dict.fromkeys(name for trade in trades for name in trade.underlyings))
    placed = [_placed(product, trade, names) for product, trade in zip(products, trades, strict=True)]
    random = any(model._has_random_rates() for model in models)
    return Portfolio(placed, quantities), _market_model(book, names, trades[0].currency, random, apart=True)


def _placed(product: Product, trade: Trade, names: tuple[str, ...]) -> Product:
    assets = [names.index(name) for name in trade.underlyings]
    return OnAssets(product, assets if len(assets) > 1 else assets[0]) if assets else product


def _market_model(book: LoadedBook, names: tuple[str, ...], currency: str | None, random: bool, apart: bool) -> Model:
    market, reader, warnings = book.market, book.reader, list[str]()
    assert market is not None
    if names:
        settlement = Settlement(currency, any(market.currency_of(name) != currency for name in names), random)
        call = model_for(market, names, None, JsonObject(), reader, settlement, 3, apart)
    else:
        call = rate_model(market, None, JsonObject(), reader, Settlement(currency))
    with market.placing_errors():
        model = call.result(warnings)
    for message in warnings if apart else ():
        warn(message)
    return model


def _check_from_market(trade: Trade, model: Model, book: LoadedBook) -> None:
    market, names = book.market, tuple(trade.underlyings)
    listed_there = market is not None and (market.has_underlyings if names else isinstance(model, HullWhite))
    if not (
        listed_there and _is_same(model, _market_model(book, names, trade.currency, model._has_random_rates(), False))
    ):
        raise ValueError(
            f"trade {trade.id}: it has a model or a number of its own, and a netting set has one model for all its "
            "trades. Name its underlyings, and leave the rest to a market"
        )


def _is_same(first: Model, second: Model) -> bool:
    (ours, structure), (theirs, other) = map(jax.tree.flatten, (first, second))
    return len({structure, other}) == 1 and all(
        np.array_equal(*pair, equal_nan=True) for pair in zip(ours, theirs, strict=True)
    )
