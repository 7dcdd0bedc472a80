"""The result of `compare`, and its displays."""

import base64
import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxqmc._books.write.table import align
from jaxqmc._integration.estimate import Estimate, significant
from jaxqmc._integration.paper.effective_dimension import EffectiveDimension
from jaxqmc._methods.choice import NAMES
from jaxqmc._plots.figure import draw, image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MONTE_CARLO = "monte-carlo"
METHODS = (MONTE_CARLO, *(name for name in NAMES if name != "auto"), "auto")
_PNG = "data:image/png;base64,"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How the methods do on one trade. It prints as a table, and a notebook shows its plot too.

    Attributes:
        estimates: For each method, the prices from 2, 4, 8, ... points.
        shares: For each method that is only a transform, the `effective_dimension` of the payoff under it.
        skipped: For each method that did not run, the reason.
    """

    estimates: dict[str, list[Estimate]]
    shares: dict[str, EffectiveDimension]
    skipped: dict[str, str]

    def plot(self, title: str | None = None) -> "Figure":
        """Plot the error against the number of points, and the variance share of the leading coordinates.

        Args:
            title: A heading for the figure.

        Returns:
            A Matplotlib figure.
        """
        return draw(self.estimates, self.shares, METHODS, title)

    def __repr__(self) -> str:
        return "\n".join([align(self._table(), "<>>>>>"), "", *self._notes()])

    def _repr_html_(self) -> str:
        lines = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line)
            for number, line in enumerate(self._table())
            for tag in ["td" if number else "th"]
        ]
        try:
            png = base64.b64encode(image(self.plot(), "png")).decode()
            plot = f'<img alt="Error and variance share" style="max-width:100%" src="{_PNG}{png}">'
        except ImportError as error:
            plot = f"<p>{html.escape(str(error))}</p>"
        notes = "<br>".join(map(html.escape, self._notes()))
        return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table><p>{notes}</p>{plot}"

    def _table(self) -> list[list[str]]:
        lines = [["method", "price", "stderr", "gain", "first share", "dimension"]]
        baseline = float(self.estimates[MONTE_CARLO][-1].stderr)
        for method, run in self.estimates.items():
            value, stderr = float(run[-1].value), float(run[-1].stderr)
            gain = baseline / stderr if stderr > 0 else math.nan
            shares = self.shares.get(method)
            lines.append(
                [
                    method,
                    *significant(value, stderr),
                    f"{float(f'{gain:.2g}'):,.{int(gain < 10)}f}" if gain > 0 else "",
                    *((f"{shares.shares[0]:.1%}", str(shares.dimension)) if shares else ("", "")),
                ]
            )
        return lines

    def _notes(self) -> list[str]:
        last = self.estimates[MONTE_CARLO][-1]
        return [
            f"{last.replicates} x {last.paths} paths each. Gain: Monte Carlo's error over the method's.",
            "First share: of the variance, in coordinate 1. Dimension: how many coordinates carry 99%.",
            *(f"Skipped {method}: {reason}" for method, reason in self.skipped.items()),
        ]
