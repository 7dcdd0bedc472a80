"""A model's volatilities beside the bids and asks of a chain."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxqmc._calibration.targets import Targets
from jaxqmc._calibration.vanilla import has_formula, vanilla_price
from jaxqmc._chains.chain import Chain
from jaxqmc._chains.series import OTHER_ROOT, REPEATED
from jaxqmc._chains.smile import is_out_of_the_money
from jaxqmc._chains.volatilities import volatilities_of
from jaxqmc._integration.sampling import PATHS, Sampling
from jaxqmc._models.base import Model
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.surface_model import SurfaceModel

# The strikes that matter to most notes, as shares of the forward.
CENTRAL = (0.7, 1.2)
# A fit may rest on a bid or an ask, to within this much volatility.
_ROUNDING = 1e-6


class Repricing(NamedTuple):
    """One entry for each option out of the money that has a bid and an ask, on an expiry that was kept.

    The quotes that were dropped count too, so that dropping them cannot flatter a fit. Prices are volatilities.
    """

    rows: np.ndarray  # of the surface
    strikes: np.ndarray
    bids: np.ndarray
    asks: np.ndarray
    fitted: np.ndarray
    kept: np.ndarray
    of_other_root: np.ndarray
    central: np.ndarray

    @property
    def inside(self) -> np.ndarray:
        return (self.bids - _ROUNDING <= self.fitted) & (self.fitted <= self.asks + _ROUNDING)


def reprice(chain: Chain, model: Model) -> Repricing:
    surface = chain.surface
    quoted = np.isfinite(np.asarray(surface.volatilities))
    mids, spreads = (np.asarray(table)[quoted] for table in (surface.volatilities, surface.spreads))
    row_of = {expiry: row for row, expiry in enumerate(chain.expiries)}
    others = [
        (row_of[x.expiry], x.strike, x.reason.startswith(OTHER_ROOT), x.bid, x.ask)
        for x in chain.dropped
        if x.strike and x.expiry in row_of and x.reason != REPEATED and 0 < (x.bid or 0) <= (x.ask or 0)
        if is_out_of_the_money(x.kind, x.strike, chain.forwards[row_of[x.expiry]])
    ]
    more_rows, more_strikes, of_other_root, *prices = np.array(others, float).reshape(-1, 5).T
    bids, asks = (_volatilities(chain, more_rows.astype(int), more_strikes, side) for side in prices)
    rows = np.append(np.nonzero(quoted)[0], more_rows).astype(int)
    strikes = np.append(np.asarray(surface.strikes)[quoted], more_strikes)
    moneyness = strikes / chain.forwards[rows]
    return Repricing(
        rows,
        strikes,
        np.append(mids - spreads, bids),
        np.append(mids + spreads, asks),
        _fitted(chain, model, rows, strikes),
        np.arange(len(rows)) < len(mids),
        np.append(np.zeros(len(mids)), of_other_root) > 0,
        (CENTRAL[0] <= moneyness) & (moneyness <= CENTRAL[1]),
    )


def _volatilities(chain: Chain, rows: np.ndarray, strikes: np.ndarray, prices: np.ndarray) -> np.ndarray:
    maturities = np.array(chain.surface.maturities)[rows]
    return volatilities_of(np.column_stack([prices, chain.forwards[rows], strikes, maturities, chain.discounts[rows]]))


def _fitted(chain: Chain, model: Model, rows: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    maturities = np.array(chain.surface.maturities)
    if isinstance(model, SurfaceModel):
        return np.asarray(model.implied_volatility(maturities[rows], strikes))
    # The strikes of one maturity share most of the formula's work, so they go in a row.
    columns = np.zeros(len(rows), int)
    for row, count in enumerate(np.bincount(rows)):
        columns[rows == row] = np.arange(count)
    table = np.tile(chain.forwards[:, None], columns.max() + 1)
    table[rows, columns] = strikes
    with warnings.catch_warnings(action="ignore"):  # A price that is NaN counts as outside.
        if has_formula(model):
            kinds = np.where(table < chain.forwards[:, None], "put", "call")
            prices = vanilla_price(model, table, maturities[:, None], kinds)
        else:
            options = ImpliedSurface._unchecked(maturities=maturities, strikes=table, volatilities=0 * table)
            prices = Targets.of(options, model).by_simulation(model, Sampling.of(PATHS))
    return _volatilities(chain, rows, strikes, np.asarray(prices)[rows, columns])
