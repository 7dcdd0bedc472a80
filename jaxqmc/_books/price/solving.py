"""Solving for a trade's unknown term, before it is priced."""

import dataclasses
import re

from jaxqmc._books import trade_warnings
from jaxqmc._books.catalogue import normalise
from jaxqmc._books.price.rows import PriceKeywords, describe_error
from jaxqmc._books.price.samples import plain
from jaxqmc._books.trade import Trade
from jaxqmc._core.checks import as_array
from jaxqmc._core.types import Real
from jaxqmc._integration.estimate import Estimate
from jaxqmc._models.base import Model
from jaxqmc._pricing.price import price
from jaxqmc._pricing.solve import solve

# The first guess for a term whose name has one of these, and whether that is a share of the spot.
_STARTS = {
    "^(couponbarrier|knockin)$": (0.75, False),
    "^(autocall|putstrike|notional|cash|amount)$": (1.0, False),
    "volatility|sigma": (0.2, False),
    "upper|knockout": (1.25, True),
    "lower": (0.8, True),
    "strike|barrier|level|spot|initial": (1.0, True),
}
_RATE = 0.03  # any other term, such as a coupon


def solved(trade: Trade, keywords: PriceKeywords) -> tuple[Trade, dict[str, object]]:
    """The trade with its solution in place, and the keys that its row gains. Call it inside `intercept`."""
    unknown = trade._unknown
    assert unknown is not None

    def value(x: Real) -> Estimate:
        trial = unknown.build(float(x))
        if trial.product is None or trial.model is None:
            raise ValueError(trial.error)
        return price(trial.product, trial.model, **keywords)

    start = _start(unknown.term, unknown.model) if unknown.start is None else unknown.start
    with trade_warnings.collect():  # The last price gives those that concern the solution.
        try:
            found = solve(value, unknown.target, start)
        except Exception as error:
            advice = f"To start elsewhere, write a number after it, as in 'solve {start:g}'"
            reason = f"{unknown.term} could not be solved for: {describe_error(error)}. {advice}"
            return dataclasses.replace(trade, error=reason, _unknown=None), {}
    result = unknown.build(float(found))
    terms = {name: getattr(result, name) for name in ("product", "model", "error", "warning")}
    numbers = {"solution": found.value, "solution_stderr": found.stderr, "solution_bias": found.bias}
    keys: dict[str, object] = {"solved_for": unknown.term, **{name: plain(number) for name, number in numbers.items()}}
    return dataclasses.replace(trade, **terms, _unknown=None), keys


def _start(term: str, model: Model) -> float:
    guess, of_spot = next((x for form, x in _STARTS.items() if re.search(form, normalise(term))), (_RATE, False))
    if of_spot and not model._assets:
        return _RATE
    return guess * float(as_array(model.spot).mean()) if of_spot else guess
