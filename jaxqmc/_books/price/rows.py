"""Pricing one trade into one row of results."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Required, TypedDict, cast

import numpy as np

from jaxqmc._books import trade_warnings
from jaxqmc._books.price.measures import Contributions, Outlook
from jaxqmc._books.price.samples import Numbers, plain
from jaxqmc._books.trade import Trade
from jaxqmc._core.checks import as_real
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.paper.lt import LT
from jaxqmc._points.base import Points
from jaxqmc._pricing.price import price
from jaxqmc._pricing.sensitivities.greeks import Greeks, greeks
from jaxqmc.transforms import Transform

GREEKS = ("delta", "gamma", "vega", "rho", "theta")


class Row(TypedDict, total=False):
    """The results of one trade. A trade that failed has only `id` and `error`.

    One with a quantity also has `value` and `position_delta`, ..., `position_theta`, each with `_stderr` and `_bias`.
    """

    id: Required[str | int]
    price: float
    stderr: float | None
    delta: Numbers
    delta_stderr: Numbers
    gamma: Numbers
    gamma_stderr: Numbers
    vega: Numbers
    vega_stderr: Numbers
    rho: Numbers
    rho_stderr: Numbers
    theta: Numbers
    theta_stderr: Numbers
    paths: int
    replicates: int
    method: str
    converged: bool
    bias: float | None
    delta_bias: Numbers
    gamma_bias: Numbers
    vega_bias: Numbers
    rho_bias: Numbers
    theta_bias: Numbers
    quantity: float
    value: Numbers
    underlyings: list[str]
    currency: str
    solved_for: str
    solution: float
    solution_stderr: float | None
    solution_bias: float | None
    warning: str
    error: str


class PriceKeywords(TypedDict):
    """The keywords of `price` that a book sets."""

    method: str | LT | Transform
    paths: int | None
    replicates: int
    key: AnyArray
    points: Points
    tolerance: float | None
    max_paths: int
    progress: bool | None
    pad: bool


class Priced(NamedTuple):
    """A row, with the estimates behind it or with what totals need of them."""

    row: Row
    estimate: Estimate | None = None
    greeks: Greeks | None = None
    contributions: Contributions | None = None
    outlook: Outlook | None = None


def failed(trade: Trade, error: str) -> Priced:
    return Priced({"id": trade.id, "error": error})


def describe_error(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: {error}"


def price_trade(trade: Trade, with_greeks: bool, keywords: PriceKeywords) -> Priced:
    """The trade's results, or its error. Call it inside `trade_warnings.intercept`."""
    product, model = trade.product, trade.model
    if trade.error is not None or product is None or model is None:
        return failed(trade, trade.error or "the trade needs a product and a model")
    with trade_warnings.collect() as messages:
        try:
            risk = greeks(product, model, **keywords) if with_greeks else None
            estimate = price(product, model, **keywords) if risk is None else risk.price
        except Exception as error:  # Even after running out of memory, the other trades should price.
            return failed(trade, describe_error(error))
    return priced(trade, estimate, risk, messages)


def priced(trade: Trade, estimate: Estimate, risk: Greeks | None, warnings: Iterable[str]) -> Priced:
    """The row for these estimates."""
    try:
        row = _row(trade, estimate, risk)
        row.update(_position(trade, estimate, risk))  # type: ignore[typeddict-item]
    except (ValueError, TypeError) as error:
        return failed(trade, str(error))
    if warning := trade_warnings.join([trade.warning, *warnings]):
        row["warning"] = warning
    return Priced(row, estimate, risk)


def _position(trade: Trade, estimate: Estimate, risk: Greeks | None) -> dict[str, object]:
    """The columns that follow from the trade's quantity and underlyings."""
    names = [trade.underlyings] if isinstance(trade.underlyings, str) else list(trade.underlyings)
    columns: dict[str, object] = {"underlyings": names} if names else {}
    columns |= {"currency": trade.currency} if trade.currency else {}
    if trade.quantity is None or trade.quantity != trade.quantity:
        return columns
    columns["quantity"] = quantity = cast(float, as_real("quantity", trade.quantity))
    estimates = {"value": estimate} | {f"position_{name}": getattr(risk, name) for name in GREEKS if risk}
    for name, item in estimates.items():
        value, stderr, bias = np.broadcast_arrays(*(np.asarray(x, float) for x in (item.value, item.stderr, item.bias)))
        columns[name] = plain(quantity * value)
        columns |= {f"{name}_stderr": plain(abs(quantity) * stderr), f"{name}_bias": plain(abs(quantity) * bias)}
    return columns


def _row(trade: Trade, estimate: Estimate, risk: Greeks | None) -> Row:
    value, stderr = float(estimate.value), float(estimate.stderr)
    if not math.isfinite(value):
        raise ValueError("the price is not a finite number. Are the rates, the volatility and the times to scale?")
    row: dict[str, object] = {"id": trade.id, "price": value, "stderr": stderr if math.isfinite(stderr) else None}
    risks: dict[str, Estimate] = {name: getattr(risk, name) for name in GREEKS if risk is not None}
    for name, item in risks.items():
        row |= {name: plain(item.value), f"{name}_stderr": plain(item.stderr)}
    row |= {"paths": estimate.paths, "replicates": estimate.replicates, "method": estimate.method}
    row["converged"] = all(item.converged for item in (estimate, *risks.values()))
    row["bias"] = float(estimate.bias) if math.isfinite(estimate.bias) else None
    row |= {f"{name}_bias": plain(np.broadcast_to(item.bias, item.value.shape)) for name, item in risks.items()}
    return cast(Row, row)
