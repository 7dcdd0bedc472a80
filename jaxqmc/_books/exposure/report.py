"""The profiles and the adjustments of each netting set, as plain numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Unpack

import numpy as np

from jaxqmc._books import trade_warnings
from jaxqmc._books.errors import FieldError
from jaxqmc._books.exposure.netting_sets import netting_set
from jaxqmc._books.price.rows import describe_error, plain
from jaxqmc._books.read.credit import Credit, credit_of
from jaxqmc._books.read.load import LoadedBook
from jaxqmc._books.trade import Trade
from jaxqmc._core.checks import warn
from jaxqmc._exposure.exposure import exposure
from jaxqmc._exposure.profiles import Exposure
from jaxqmc._exposure.trades import with_swaps
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.sampling import SamplingKeywords

PROFILES, ADJUSTMENTS, SUFFIXES = ("positive", "negative", "potential"), ("cva", "dva"), ("", "_stderr", "_bias")
STEPS = 50
_DAY = 1 / 365

# Its keys are those of the JSON output.
ExposureRow = dict[str, object]


class Request(NamedTuple):
    """What is asked of every netting set."""

    times: Sequence[float] | None
    steps: int
    quantile: float
    own: Credit | None


def exposure_of(
    name: str, trades: Sequence[Trade], book: LoadedBook, request: Request, **keywords: Unpack[SamplingKeywords]
) -> tuple[ExposureRow, Exposure | None]:
    """An error fails this netting set alone."""
    row: ExposureRow = {"counterparty": name, "trades": [trade.id for trade in trades]}
    row |= {"currency": trades[0].currency} if trades[0].currency else {}
    with trade_warnings.collect() as messages:
        try:
            credit, (portfolio, model) = credit_of(book.credit, name, book.reader), netting_set(trades, book)
            times = request.times or even_times(max(part.maturity for part in with_swaps(portfolio)), request.steps)
            collateral = credit.collateral if credit else None
            found = exposure(portfolio, model, times, quantile=request.quantile, collateral=collateral, **keywords)
            if not all(np.isfinite(getattr(found, profile).value).all() for profile in PROFILES):
                raise ValueError("the exposure is not a finite number")
            if credit is None:
                warn("there is no CVA, since no market gives this counterparty's spread")
            row |= _numbers(found, credit, request.own)
        except Exception as error:
            place = f"{error.place}: " if isinstance(error, FieldError) and error.place else ""
            return row | {"error": place + describe_error(error)}, None
    noted = [f"trade {trade.id}: {trade.warning}" for trade in trades if trade.warning]
    return row | ({"warning": text} if (text := trade_warnings.join([*messages, *noted])) else {}), found


def even_times(life: float, steps: int) -> list[float]:
    """From today. The last is a day before the end, when the last payments are still to come."""
    return np.unique(np.linspace(0, life - min(_DAY, life / (2 * steps)), steps + 1)).tolist()


def _numbers(found: Exposure, credit: Credit | None, own: Credit | None) -> ExposureRow:
    row: ExposureRow = {}
    if credit and credit.collateral:
        row |= {"threshold": credit.collateral.threshold, "margin_days": round(365 * credit.collateral.margin_period)}
    for name, terms in zip(ADJUSTMENTS, (credit, own), strict=True):
        row |= dict(_parts(name, getattr(found, name)(terms.hazard, terms.recovery))) if terms else {}
    row |= {"quantile": found.quantile, "times": list(found.times)}
    row |= {key: value for name in PROFILES for key, value in _parts(name, getattr(found, name))}
    return row | {"paths": found.positive.paths, "replicates": found.positive.replicates}


def _parts(name: str, estimate: Estimate) -> Iterator[tuple[str, object]]:
    for suffix, part in zip(SUFFIXES, (estimate.value, estimate.stderr, estimate.bias), strict=True):
        yield name + suffix, plain(np.asarray(part, float))
