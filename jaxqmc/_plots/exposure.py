"""The plot of exposure profiles."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxqmc._core.checks import show
from jaxqmc._exposure.profiles import Exposure
from jaxqmc._plots.figure import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_exposure(exposure: Exposure | Mapping[str, Exposure]) -> "Figure":
    """Draw the three profiles over time, each with the band of its 95% interval. It needs Matplotlib.

    The negative exposure is drawn below the axis.

    Args:
        exposure: The result of `exposure`, or several by name, which each get a panel.

    Returns:
        The figure, which a notebook shows and whose `savefig` writes a file.
    """
    panels = exposure if isinstance(exposure, Mapping) else {"Exposure": exposure}
    if not panels or not all(isinstance(item, Exposure) for item in panels.values()):
        raise TypeError(f"exposure must come from jaxqmc.exposure, or be a dict of such, got {show(exposure)}")
    figure, columns = new_figure(), min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure.set_figheight(1 + 3.4 * rows)
    for index, (name, found) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        for label, profile, sign, colour in (
            (f"potential: the {100 * found.quantile:g}% quantile", found.potential, 1, "#D55E00"),
            ("positive: the discounted mean", found.positive, 1, "#0072B2"),
            ("negative: the discounted mean", found.negative, -1, "#009E73"),
        ):
            axes.plot(found.times, sign * np.asarray(profile.value), ".-", markersize=3, color=colour, label=label)
            axes.fill_between(found.times, *(sign * np.array(profile.interval())), color=colour, alpha=0.25, lw=0)
        axes.set_title(str(name), parse_math=False)
        axes.set(xlabel="years")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=3, frameon=False)
    return figure
