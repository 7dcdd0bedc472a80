"""What a market says of a counterparty: its credit spread, its recovery and the terms of its collateral."""

import re
from typing import NamedTuple

import jax

from jaxqmc._books.errors import errors_at
from jaxqmc._books.read.calls import Call
from jaxqmc._books.read.descriptions import Reader, by_name, name_key, only_keys
from jaxqmc._books.read.market import Market
from jaxqmc._core.checks import Rule, enforce, not_negative, show, suggestion
from jaxqmc._exposure.collateral import Collateral
from jaxqmc._market.curve import Term, as_term, term_values

CREDIT_FIELDS = ("spread", "recovery", "threshold", "margin_days")
_ROOT = ("market", "counterparties")
_BASIS_POINTS = re.compile(r"(.*?)\s*bps?", re.IGNORECASE)


class Credit(NamedTuple):
    """The hazard is the spread over the share that a default loses."""

    hazard: Term
    recovery: float
    collateral: Collateral | None


def credit_of(market: Market | None, name: str, reader: Reader) -> Credit | None:
    """None if the market has no counterparties at all."""
    if market is None or market.counterparties is None:
        return None
    if isinstance(market.counterparties, ValueError):
        raise ValueError(str(market.counterparties))
    with market.placing_errors():
        known = by_name(market.counterparties, _ROOT)
        if name_key(name) not in known:
            hint = suggestion(name, (spelling for spelling, _ in known.values()))
            raise ValueError(f"the market has no counterparty {show(name)}.{hint}")
        spelling, description = known[name_key(name)]
        with errors_at(path := (*_ROOT, spelling)):
            given = only_keys(description, CREDIT_FIELDS, "a counterparty")
            given = {key: value for key, value in given.items() if value is not None}
            if "spread" not in given:
                raise ValueError("the spread is missing")
            numbers = {
                key: market.number((*path, key), x, key == "recovery") for key, x in given.items() if key != "spread"
            }
            spread, recovery = _spread(market, path, given["spread"], reader), numbers.get("recovery", 0.4)
            days = numbers.get("margin_days", 14.0)
            enforce(
                [
                    Rule("spread", term_values(spread)[0], lambda x: (x >= 0) & (x < 1), "such as 1.5% or 150bp"),
                    Rule("recovery", recovery, lambda x: (x >= 0) & (x < 1), "from 0 to below 1, such as 40%"),
                    Rule("margin_days", days, lambda x: (x == x // 1) & (x >= 0) & (x <= 365), "a whole number to 365"),
                    not_negative("threshold", numbers.get("threshold", 0.0)),
                ]
            )
    posts = "threshold" in numbers or "margin_days" in numbers
    collateral = Collateral(numbers.get("threshold", 0.0), days / 365) if posts else None
    return Credit(jax.tree.map(lambda x: x / (1 - recovery), spread), recovery, collateral)


def _spread(market: Market, path: tuple[str, ...], value: object, reader: Reader) -> Term:
    """It is written as a rate is, or in basis points."""
    if isinstance(value, str) and (match := _BASIS_POINTS.fullmatch(value)) and value[:1].isdigit():
        return market.number((*path, "spread"), match[1], False) / 1e4
    found = market.term((*path, "spread"), value, reader, "rate")
    return as_term("spread", found.result([]) if isinstance(found, Call) else found)
