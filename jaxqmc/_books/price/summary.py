"""A book's results in a trader's units, each figure with the half-width of its 95% interval."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxqmc._books.price.measures import Contributions, Key, Outlook
from jaxqmc._books.price.rows import Priced, Row
from jaxqmc._books.price.samples import Sample
from jaxqmc._books.price.totals import quantities_of
from jaxqmc._books.trade import Trade
from jaxqmc._core.checks import DAYS_IN_YEAR
from jaxqmc._integration.estimate import student_factor

# Each title, with the measure behind it and the factor from that.
_RATE_VEGA = "rate vega for a basis point"
_BY_UNDERLYING = {
    "cash delta": ("cash delta", 1.0),
    "gamma for 1%": ("cash gamma", 0.01),
    "vega for a point": ("spot vega", 0.01),
    _RATE_VEGA: ("rate vega", 1e-4),
}
_BY_TRADE = _BY_UNDERLYING | {"theta for a day": ("theta", 1 / DAYS_IN_YEAR), "rho for a basis point": ("rho", 1e-4)}
_NOISY_SHARE = 0.1
NOISY = "A figure with ~ is noisy: its error bar, the half-width of its 95% interval, is over a tenth of its size."
UNITS = "Cash delta is delta times the spot. Gamma is how much of it a rise of 1% adds. Theta is for a calendar day."


class Figure(NamedTuple):
    """A number for people. Its `error` is NaN with one replicate."""

    value: float
    error: float

    @classmethod
    def of(cls, sample: Sample) -> "Figure":
        factor = student_factor(sample.replicates.shape[-1])
        return cls(float(sample.value), float(factor * sample.stderr + sample.bias))

    @property
    def noisy(self) -> bool:
        return self.error > _NOISY_SHARE * abs(self.value)


Figures = dict[str, Figure]


class Risk(NamedTuple):
    """Of a position or of the book: its value and any Greeks, and those of each underlying."""

    figures: Figures
    underlyings: dict[str, Figures]

    @classmethod
    def of(cls, sums: Mapping[Key, Sample], quantity: float = 1.0) -> "Risk":
        """A rate has no spot, so those Greeks are 0 for it."""

        def figures(units: Mapping[str, tuple[str, float]], *of: str) -> Figures:
            samples = {title: (sums.get((measure, *of)), factor) for title, (measure, factor) in units.items()}
            return {
                title: Figure.of(sample * (factor * quantity)) if sample else Figure(0.0, 0.0)
                for title, (sample, factor) in samples.items()
            }

        if ("value",) not in sums or not math.isfinite(quantity):
            return cls({}, {})
        names = [str(key[1]) for key in sums if key[0] == "vega"]
        whole = figures({"value": ("value", 1.0)} | (_BY_TRADE if names else {}))
        return cls(whole, {name: figures(_BY_UNDERLYING, name) for name in names})


class TradeSummary(NamedTuple):
    trade: Trade
    row: Row
    quantity: float  # NaN if it is missing
    price: Figure | None
    risk: Risk
    outlook: Outlook | None


class BookSummary(NamedTuple):
    trades: list[TradeSummary]
    total: Risk | None  # in the currency of the totals, if the report has any
    on_rates: bool  # whether any trade is on a rate alone

    def titles(self, by_trade: bool) -> list[str]:
        """Those of the Greeks."""
        return [title for title in (_BY_TRADE if by_trade else _BY_UNDERLYING) if self.on_rates or title != _RATE_VEGA]

    @classmethod
    def of(cls, trades: Sequence[Trade], results: Sequence[Priced], sums: Contributions | None) -> "BookSummary":
        lines = []
        for trade, priced, quantity in zip(trades, results, quantities_of(trades, results), strict=True):
            own = priced.contributions or {}
            price = Figure.of(own["value",]) if own else None
            lines.append(TradeSummary(trade, priced.row, quantity, price, Risk.of(own, quantity), priced.outlook))
        on_rates = any(trade.model is not None and not trade.model._assets for trade in trades)
        return cls(lines, None if sums is None else Risk.of(sums), on_rates)
