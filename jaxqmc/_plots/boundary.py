"""The plot of an exercise policy."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxqmc._core.compiling import compiled
from jaxqmc._core.types import Key
from jaxqmc._exercise.events import sample_decisions
from jaxqmc._models.base import Model
from jaxqmc._plots.figure import new_figure
from jaxqmc._points.keys import as_key
from jaxqmc._pricing.exercise import fitted_right
from jaxqmc._products.base import Product

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The boundary is read off this many paths, and about this many decisions are drawn.
_PATHS, _DOTS = 4096, 12_000

_sample = jax.jit(sample_decisions, static_argnums=3)


def plot_boundary(product: Product, model: Model, *, key: Key = 0) -> "Figure":
    """Draw where the policy exercises and where it holds on, over time. It needs Matplotlib.

    Each dot is a simulated path on one date. Where the spot is the whole state, the boundaries are marked too.
    Where a variance, an average or other spots matter as well, the two colours overlap.

    Args:
        product: A `Bermudan`, an `American`, a `Cancellable` or a `Swaption`. Its `policy` is drawn, if it has one.
        model, key: As for `price`.

    Returns:
        The figure, which a notebook shows and whose `savefig` writes a file.
    """
    figure = new_figure()
    with compiled():
        problem, pricer, _ = fitted_right(product, model, as_key(key))
        decisions, variables = _sample(problem.scheme, pricer, as_key(key), _PATHS)
    dates = np.asarray(pricer.right.allowed)[0]
    stops, alive, levels = (np.asarray(rows)[dates] for rows in decisions)
    times = np.broadcast_to(problem.grid.times[np.asarray(pricer.right.nodes)[dates], None], stops.shape)

    axes = figure.subplots()
    drawn = alive & (np.arange(_PATHS) < _DOTS / max(len(stops), 1))[None]
    for label, chosen, colour in (("hold on", drawn & ~stops, "#56B4E9"), ("exercise", drawn & stops, "#D55E00")):
        axes.plot(times[chosen], levels[chosen], ".", markersize=2, color=colour, label=label)
    if variables == 1:
        rows = zip(times[:, 0], levels, stops, alive, strict=True)
        points = [(time, x) for time, level, stop, kept in rows for x in _changes(level[kept], stop[kept])]
        axes.plot(*np.reshape(points, (-1, 2)).T, "o", markersize=3, color="black", label="boundary")
    several = "geometric mean of the spots" if pricer.right.tracker.weights is None else "underlying less its strike"
    right = pricer.right
    one = (model._assets if right.selection is None else len(right.selection.indices)) == 1
    rates = "value of the swap that is left" if right.tracker.on_rates else "the model's first factor"
    axes.set(
        title="Exercise policy", xlabel="years", ylabel=("spot" if one else several) if right.sees_spots else rates
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=3)
    return figure


def _changes(levels: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The levels at which the decision changes."""
    order = np.argsort(levels)
    return ((levels[order][1:] + levels[order][:-1]) / 2)[np.diff(stops[order])]
