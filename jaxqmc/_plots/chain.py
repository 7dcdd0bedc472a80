"""The plot of a model's smiles against the bids and asks of a chain."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxqmc._chains.chain import Chain
from jaxqmc._chains.repricing import CENTRAL, Repricing
from jaxqmc._plots.figure import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_EXPIRIES, _ACROSS = 12, 3
_FIT, _OUTSIDE, _KEPT, _DROPPED = "#0072B2", "#D55E00", "#555555", "#009E73"


def plot_fit(chain: Chain, repricing: Repricing, title: str) -> "Figure":
    """Each smile, and under it the bids and asks less the fit, since on the smile they are too close to see."""
    rows = np.unique(np.linspace(0, len(chain.expiries) - 1, _MOST_EXPIRIES).round().astype(int))
    across = min(len(rows), _ACROSS)
    down = math.ceil(len(rows) / across)
    figure = new_figure()
    figure.set_size_inches(max(4.4 * across, 7), 4 * down + 0.6)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[2, 1] * down)
    for panel, row in enumerate(rows):
        line, column = divmod(panel, across)
        smile = figure.add_subplot(grid[2 * line, column])
        gaps = figure.add_subplot(grid[2 * line + 1, column], sharex=smile)
        own = np.flatnonzero(repricing.rows == row)
        own = own[repricing.central[own]] if repricing.central[own].any() else own
        quotes = Repricing(*(values[own[np.argsort(repricing.strikes[own])]] for values in repricing))
        _draw(smile, gaps, quotes)
        smile.set_title(f"{chain.expiries[row]}: {quotes.inside.sum()} of {len(own)} inside", fontsize=10)
    figure.legend(*smile.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    some = f", at {len(rows)} of {len(chain.expiries)} expiries" if len(rows) < len(chain.expiries) else ""
    figure.suptitle(
        f"{title}\nStrikes from {CENTRAL[0]:.0%} to {CENTRAL[1]:.0%} of the forward{some}", parse_math=False
    )
    return figure


def _draw(smile: "Axes", gaps: "Axes", quotes: Repricing) -> None:
    strikes, outside = quotes.strikes, ~quotes.inside
    for axes, base in ((smile, 0), (gaps, quotes.fitted)):
        bids, asks, fitted = (100 * (values - base) for values in (quotes.bids, quotes.asks, quotes.fitted))
        for chosen, colour, label in ((~quotes.kept, _DROPPED, "dropped"), (quotes.kept, _KEPT, "bid to ask")):
            axes.vlines(strikes[chosen], bids[chosen], asks[chosen], colour, lw=1, label=label)
        axes.plot(strikes, fitted, color=_FIT, lw=0.8, label="fit")
        axes.plot(strikes[outside], (bids + asks)[outside] / 2, "x", color=_OUTSIDE, ms=3, label="fit is outside")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    smile.set(ylabel="implied volatility, %")
    smile.tick_params(labelbottom=False)
    gaps.set(xlabel="strike", ylabel="less the fit")
    # A stale quote far away must not flatten the others.
    reach = 100 * abs(np.stack([quotes.bids, quotes.asks]) - quotes.fitted)[:, quotes.kept]
    if (reach > 0).any():
        gaps.set_ylim(-1.2 * np.nanmax(reach), 1.2 * np.nanmax(reach))
