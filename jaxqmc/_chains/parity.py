"""Put-call parity at one expiry: call - put = discount * (forward - strike), a line in the strike.

Stale quotes lie far from that line, and may be half of all. So the line is first chosen among those through two
strikes, as the one that meets most spreads, and only then fitted by least squares to the strikes that it meets.
"""

from typing import NamedTuple, Self

import numpy as np

# As a share of the strikes, this allows for rounding where a file's bid equals its ask.
_LEAST_WIDTH = 1e-4
# So many strikes count as near the money.
_NEAR = 15
# As a share of the half-spread: the error of a mid before the data say otherwise, and the least that they may say.
_USUAL_NOISE, _LEAST_NOISE = 0.3, 0.1
LEAST_RATE, GREATEST_RATE = -0.1, 0.6


class Pairs(NamedTuple):
    """The call less the put at each strike that lists both, in order. It is NaN where either has no price."""

    strikes: np.ndarray
    mids: np.ndarray
    widths: np.ndarray  # half the distance from its bid to its ask

    @classmethod
    def of(cls, strikes: np.ndarray, calls: np.ndarray, puts: np.ndarray) -> Self:
        """From the bids and asks, ``(strikes, 2)``."""
        least = _LEAST_WIDTH * np.median(strikes) if len(strikes) else 0
        return cls(strikes, (calls - puts).mean(axis=1), np.maximum(np.diff(calls + puts)[:, 0] / 2, least))

    def where(self, chosen: np.ndarray | slice) -> "Pairs":
        return Pairs(*(column[chosen] for column in self))

    @property
    def priced(self) -> "Pairs":
        return self.where(np.isfinite(self.mids))

    def nearest(self, level: float, count: int) -> np.ndarray:
        return np.argsort(abs(self.strikes - level), kind="stable")[:count]

    def agree(self, forward: float, discount: float) -> np.ndarray:
        """Whether parity holds at each strike, to within its spreads."""
        return abs(self.mids - discount * (forward - self.strikes)) <= self.widths

    def are_sound(self, forward: float, discount: float) -> bool:
        """Whether parity holds at most strikes, or else at nearly all of those near the money."""
        agree = self.agree(forward, discount)
        return bool(agree.mean() > 0.5 or agree[self.nearest(forward, np.clip(len(agree) // 3, 4, 10))].mean() >= 0.8)


class ParityLine(NamedTuple):
    forward: float
    discount: float
    error: float  # the standard error of the discount factor


def robust_line(pairs: Pairs, maturity: float) -> ParityLine | None:
    """None if no two strikes give a discount factor that a market could have."""
    pairs = pairs.priced
    if len(pairs.strikes) < 2:
        return None
    spread_out = np.linspace(0, len(pairs.strikes) - 1, 2 * _NEAR).astype(int)
    tried = np.union1d(np.argsort(abs(pairs.mids), kind="stable")[:_NEAR], spread_out)
    low, high = (pairs.where(tried[index]) for index in np.triu_indices(len(tried), 1))
    gaps = high.strikes - low.strikes
    slopes = (low.mids - high.mids) / gaps
    discounts = np.clip(slopes, *np.exp(-maturity * np.array([GREATEST_RATE, LEAST_RATE])))
    possible = abs(slopes - discounts) * gaps <= low.widths + high.widths
    if not possible.any():
        return None
    forwards = (low.strikes + high.strikes + (low.mids + high.mids) / discounts) / 2
    best = _best(pairs, forwards[possible], discounts[possible])
    line: ParityLine | None = ParityLine(forwards[possible][best], discounts[possible][best], np.inf)
    for _ in range(3):
        line = line and least_squares(pairs.where(pairs.agree(line.forward, line.discount)))
    return line


def least_squares(pairs: Pairs) -> ParityLine | None:
    if len(pairs.strikes) < 2:
        return None
    weights = pairs.widths**-2
    strike, mid = (np.average(column, weights=weights) for column in (pairs.strikes, pairs.mids))
    offsets = pairs.strikes - strike
    information = weights @ offsets**2
    discount = -(weights * offsets) @ pairs.mids / information
    misses = weights @ (pairs.mids - mid + discount * offsets) ** 2
    noise = max(np.sqrt((misses + _USUAL_NOISE**2) / (len(offsets) - 1)), _LEAST_NOISE)
    return ParityLine(strike + mid / discount, discount, noise / np.sqrt(information)) if discount > 0 else None


def robust_forward(pairs: Pairs, discount: float, count: int = _NEAR) -> float:
    """The forward under a known discount factor, from this many strikes near the money, where puts meet calls."""
    pairs = pairs.priced
    forwards = pairs.strikes + pairs.mids / discount
    tried = forwards[np.argsort(abs(pairs.mids), kind="stable")[: 10 * _NEAR]]
    forward = tried[_best(pairs, tried, np.full(len(tried), discount))]
    agreeing = pairs.where(pairs.agree(forward, discount))
    near = agreeing.where(agreeing.nearest(forward, count))
    return float(np.average(near.strikes + near.mids / discount, weights=near.widths**-2))


def _best(pairs: Pairs, forwards: np.ndarray, discounts: np.ndarray) -> int:
    """The line that misses least. Any miss beyond the spread costs the same, and more near the money."""
    misses = (pairs.mids - discounts[:, None] * (forwards[:, None] - pairs.strikes)) / pairs.widths
    ranks = np.argsort(np.argsort(abs(pairs.mids), kind="stable"))
    return int(np.argmin(np.minimum(misses**2, 1) @ (1 / (1 + ranks / (2 * _NEAR)))))
