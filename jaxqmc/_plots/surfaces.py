"""The plot of a local volatility, beside the implied volatility that it comes from."""

from typing import TYPE_CHECKING

import numpy as np

from jaxqmc._core.checks import as_real, as_times, enforce, positive, show
from jaxqmc._core.types import RealLike, Times
from jaxqmc._models.local.implied.fit.outcome import LEAST_MOVE
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.local_surface import LocalSurface
from jaxqmc._models.local.surface import Surface, increasing
from jaxqmc._models.local.surface_model import SurfaceModel
from jaxqmc._plots.figure import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CELLS = 120


def plot_surfaces(
    model: SurfaceModel, *, times: Times | None = None, spots: RealLike | None = None, asset: int = 0
) -> "Figure":
    """Draw the local volatility, and for an `ImpliedSurface` the fitted implied volatility with the quotes on it.

    Args:
        model: The `LocalVolatility`, or the model with a leverage, whose surface is drawn.
        times: The times at which to draw, after today and in order. By default they span the quotes or the nodes.
        spots: The spots and strikes, likewise.
        asset: Which asset, if there are several.

    Returns:
        A Matplotlib figure, with a ring around each quote that a repair moved, or whose spread the fit misses. Its
        `savefig` writes a file.
    """
    if not isinstance(model, SurfaceModel):
        raise TypeError(f"model must be a LocalVolatility, got {show(model)}")
    surface, forwards = model._asset(asset)
    horizon, low, high = _extent(surface, float(forwards.spot))
    times = np.linspace(0, horizon, _CELLS + 1)[1:] if times is None else np.array(as_times("times", times))
    spots = np.geomspace(low, high, _CELLS) if spots is None else np.asarray(as_real("spots", spots, (1,)))
    enforce([positive("times", times), positive("spots", spots), increasing("spots", spots)])
    if min(len(times), len(spots)) < 2:
        raise ValueError(f"times and spots must each hold at least two numbers, got {len(times)} and {len(spots)}")

    figure = new_figure()
    panels = figure.subplots(1, 1 + isinstance(surface, ImpliedSurface), squeeze=False)[0]

    def draw(axes: "Axes", values: RealLike, **labels: str) -> None:
        mesh = axes.pcolormesh(spots, times, 100 * np.asarray(values), shading="gouraud", cmap="viridis")
        figure.colorbar(mesh, ax=axes, label="%")
        axes.set(xscale="log", **labels)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_xticks([float(f"{tick:.2g}") for tick in np.geomspace(spots[0], spots[-1], 7)])
        axes.set(xlim=(spots[0], spots[-1]), ylim=(0, 1.02 * times[-1]))

    local = model.local_volatility(times[:, None], spots[None], asset)
    draw(panels[-1], local, title="Local volatility", xlabel="spot", ylabel="time in years")
    if isinstance(surface, ImpliedSurface):
        implied = model.implied_volatility(times[:, None], spots[None], asset)
        draw(panels[0], implied, title="Implied volatility", xlabel="strike", ylabel="maturity in years")
        _mark_quotes(panels[0], surface, np.asarray(model.repairs(asset)))
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _extent(surface: Surface, spot: float) -> tuple[float, float, float]:
    """The last time, and the lowest and highest spot."""
    if isinstance(surface, ImpliedSurface):
        horizon, levels = surface.maturities[-1], np.asarray(surface.strikes)
    elif isinstance(surface, LocalSurface):
        horizon, levels = surface.times[-1] or 1.0, np.asarray(surface.spots)
    else:
        horizon, levels = 1.0, spot * np.array([0.5, 2])
    levels = np.append(levels[levels > 0], spot)
    return horizon, 0.95 * levels.min(), 1.05 * levels.max()


def _mark_quotes(axes: "Axes", surface: ImpliedSurface, repairs: np.ndarray) -> None:
    strikes, maturities, _ = np.broadcast_arrays(
        np.asarray(surface.strikes), np.array(surface.maturities)[:, None], repairs
    )
    room = 0.0 if surface.spreads is None else np.asarray(surface.spreads)
    quoted, moved = ~np.isnan(repairs), abs(repairs) > np.maximum(room, LEAST_MOVE)
    axes.scatter(strikes[quoted], maturities[quoted], s=10, c="white", edgecolors="black", lw=0.4, label="quote")
    if moved.any():
        what = "repaired" if surface.spreads is None else "outside bid and ask"
        label = f"{what}, by up to {100 * (abs(repairs) - room)[moved].max():.2g} points"
        axes.scatter(strikes[moved], maturities[moved], s=60, c="none", edgecolors="#D55E00", lw=1.5, label=label)
