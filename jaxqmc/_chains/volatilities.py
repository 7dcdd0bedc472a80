"""Bids and asks as Black's volatilities, and the surface that they make."""

import numpy as np

from jaxqmc._calibration.implied import implied_volatility
from jaxqmc._chains.forwards import Expiry
from jaxqmc._chains.quote import Dropped, Quote
from jaxqmc._chains.smile import smile_quotes
from jaxqmc._core.jax_internals import in_double_precision
from jaxqmc._market.plausibility import LARGEST_USUAL_VOLATILITY
from jaxqmc._models.local.implied.surface import ImpliedSurface

# Prices are inverted in batches of one size, so that one compiled program serves every chain.
_BATCH = 1024


def volatilities_of(options: np.ndarray) -> np.ndarray:
    """For options out of the money, each a row of its price, forward, strike, maturity and discount factor."""
    batches = np.resize(options, (-(-len(options) // _BATCH), _BATCH, 5))
    with in_double_precision():
        found = [implied_volatility(*rows.T, kind=np.where(rows[:, 2] < rows[:, 1], "put", "call")) for rows in batches]  # type: ignore[call-arg, misc]
    return np.ravel(found)[: len(options)]


def quoted_surface(expiries: list[Expiry], dropped: list[Dropped]) -> tuple[list[Expiry], ImpliedSurface | None]:
    """The expiries that have a quote left, and their surface."""
    smiles = [smile_quotes(expiry, dropped) for expiry in expiries]
    options = [
        (price, forward, quote.strike, series.maturity, discount)
        for (series, forward, discount), quotes in zip(expiries, smiles, strict=True)
        for quote in quotes
        for price in quote.band
    ]
    bands = np.split(volatilities_of(np.array(options)).reshape(-1, 2), np.cumsum(list(map(len, smiles)), dtype=int))
    kept, rows = [], []
    for expiry, quotes, band in zip(expiries, smiles, bands, strict=False):
        if quotes:
            kept.append(expiry)
            rows.append(_row(quotes, band, dropped))
        else:
            dropped.append(Dropped.whole(expiry.series.expiry, "no option out of the money has a bid and an ask"))
    if not kept:
        return [], None
    strikes, volatilities, spreads = zip(*rows, strict=True)
    return kept, ImpliedSurface([expiry.series.maturity for expiry in kept], strikes, volatilities, spreads)


def _row(quotes: list[Quote], bands: np.ndarray, dropped: list[Dropped]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The strikes, the middle volatilities and the spreads."""
    mids = bands.mean(axis=1)
    # Days before an expiry, a bid of one tick at a remote strike says nothing about the smile.
    usual = mids <= max(LARGEST_USUAL_VOLATILITY, 2 * mids.min())
    reason = f"a volatility of over {LARGEST_USUAL_VOLATILITY:.0%}, far in the wing"
    dropped += [quotes[index].dropped(reason) for index in np.flatnonzero(~usual)]
    return np.array([quote.strike for quote in quotes])[usual], mids[usual], np.diff(bands)[usual, 0] / 2
