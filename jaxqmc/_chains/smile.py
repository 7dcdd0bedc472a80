"""The quotes of one expiry that make its smile: out of the money, with a bid, and not stale."""

import numpy as np
import scipy

from jaxqmc._chains.forwards import Expiry
from jaxqmc._chains.quote import Dropped, Quote

# As a share of the forward, an arbitrage below this is rounding.
_ROUNDING = 1e-9


def is_out_of_the_money(kind: str | None, strike: float, forward: float) -> bool:
    return (kind == "put") == (strike < forward)


def smile_quotes(expiry: Expiry, dropped: list[Dropped]) -> list[Quote]:
    """In order of strike. A quote in the money that meets parity has served for the forward, so it is not dropped."""
    series, forward, discount = expiry
    agreeing = set(series.pairs.strikes[series.pairs.agree(forward, discount)])
    compared = set(series.pairs.priced.strikes)
    kept = []
    for quote in series.quotes.values():
        reason = quote.fault
        if reason is None and not is_out_of_the_money(quote.kind, quote.strike, forward):
            if quote.strike in agreeing:
                continue
            reason = "in the money, " + (
                "and off put-call parity" if quote.strike in compared else "with no twin to check it"
            )
        elif reason is None and not quote.bid:
            reason = "no bid"
        elif reason is None and quote.band[1] >= discount * min(forward, quote.strike):
            reason = "the ask is more than the option can be worth"
        if reason:
            dropped.append(quote.dropped(reason))
        else:
            kept.append(quote)
    strikes, bands = np.array([quote.strike for quote in kept]), np.reshape([quote.band for quote in kept], (-1, 2))
    as_puts = bands / discount + np.maximum(strikes - forward, 0)[:, None]
    stale = _stale(strikes / forward, as_puts / forward, np.array([quote.strike in agreeing for quote in kept]))
    dropped += [kept[index].dropped("stale: an arbitrage against the strikes beside it") for index in stale]
    return [quote for index, quote in enumerate(kept) if index not in stale]


def _stale(strikes: np.ndarray, bands: np.ndarray, confirmed: np.ndarray) -> list[int]:
    """A few quotes without which a convex price passes through all the spreads. These are of puts, on a forward of 1.

    A bid above the lower hull of the asks is an arbitrage. Either it is stale, or one of the two asks that span it
    is. The one goes that leaves the least arbitrage, and in a tie one that parity has not `confirmed`.
    """
    kept = np.arange(len(strikes))
    while len(kept) > 1:
        excess, corners = _above_hull(strikes[kept], bands[kept])
        if not excess.any():
            break
        worst = int(np.argmax(excess))
        suspects = [worst, *corners[corners < worst][-1:], *corners[corners > worst][:1]]
        options = [np.delete(kept, suspect) for suspect in suspects]
        left = [_above_hull(strikes[rest], bands[rest])[0].sum() for rest in options]
        kept = options[np.lexsort((confirmed[kept[suspects]], left))[0]]
    return np.setdiff1d(np.arange(len(strikes)), kept).tolist()


def _above_hull(strikes: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each bid is above the hull, in spreads and at most one, and the indices of the hull's corners."""
    far = 1e3 * max(strikes[-1], 1)  # A put is worth nothing at a strike of 0, and a call nothing out here.
    gaps, rises = np.diff([0, *strikes, far]), np.diff([0, *bands[:, 1], far - 1])
    slopes = scipy.optimize.isotonic_regression(rises / gaps, weights=gaps)
    excess = np.maximum(bands[:, 0] - np.cumsum(slopes.x * gaps)[:-1] - _ROUNDING, 0)
    return excess / (excess + bands[:, 1] - bands[:, 0] + _ROUNDING), slopes.blocks[1:-1] - 1
