"""The plot of a comparison. Matplotlib is optional, so it is imported only here, and late."""

import io
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxqmc._core.checks import show
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.paper.effective_dimension import EffectiveDimension

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")
# Okabe and Ito's colours, which stay apart for colour-blind readers; the markers tell lines apart in grey print.
_COLOURS = ("#999999", "#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#D55E00", "#0072B2")
_MARKERS = "xv^sDPo"


def new_figure() -> "Figure":
    """A figure that needs no display, and is not registered with pyplot."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("plots need Matplotlib: pip install matplotlib") from None
    return Figure(figsize=(11, 4.4), dpi=110, layout="constrained")


def draw(
    estimates: Mapping[str, Sequence[Estimate]],
    shares: Mapping[str, EffectiveDimension],
    palette: Sequence[str],
    title: str | None,
) -> "Figure":
    """Errors on the left and shares on the right. A method's place in `palette` fixes its colour."""
    figure = new_figure()
    errors, variance = figure.subplots(1, 2)

    def style(method: str) -> dict[str, str | int]:
        index = palette.index(method) % len(_COLOURS)
        return {"color": _COLOURS[index], "marker": _MARKERS[index], "markersize": 4}

    for method, run in estimates.items():
        stderr = np.array([float(estimate.stderr) for estimate in run])
        # An error of 0 cannot be drawn on a log scale.
        shown = np.where(stderr > 0, stderr, np.nan)
        errors.plot([estimate.paths for estimate in run], shown, label=method, **style(method))
    if any(np.isfinite(line.get_ydata()).any() for line in errors.lines):
        errors.set_xscale("log", base=2)
        errors.set_yscale("log")
    errors.set(title="Error", xlabel="points in each replicate", ylabel="standard error of the price")

    for method, result in shares.items():
        variance.plot(result.coordinates, 100 * result.shares, **style(method))
    variance.set(title="Variance share", xlabel="leading coordinates", ylabel="% of the payoff's variance")
    variance.set(xscale="log", ylim=(0, 103))
    variance.xaxis.set_major_formatter("{x:g}")

    for axes in (errors, variance):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(estimates), frameon=False)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def image_format(path: str) -> str:
    """The format that a file's extension names."""
    extension = os.path.splitext(path)[1][1:].lower()
    if extension not in _FORMATS:
        raise ValueError(f"the plot's name must end in .png, .svg or .pdf, got {show(path)}")
    return extension


def image(figure: "Figure", form: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form)
    return buffer.getvalue()
