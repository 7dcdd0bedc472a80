"""The contract of a control variate: a function that resembles a pricer's value, and whose own mean is known.

A control that only one product can have lies beside that product. The others are in `_methods/controls`.
"""

from typing import ClassVar, Self

import numpy as np
from jax import Array

from jaxqmc._core.pytree import Node, derived
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.pricer import PathPricer


class Control(Node):
    """Base of the controls, which is itself none. Each overrides the forms of the value that it can serve.

    Their `pricer` is one to which they apply. With all its leaves at 0 a control changes nothing.
    """

    name: ClassVar[str] = ""  # for `Estimate.method`
    widens: ClassVar[bool] = False  # whether what it leaves is small, and grows in the components' tails
    uniforms: ClassVar[bool] = False  # whether it takes one uniform for each step

    @staticmethod
    def applies(pricer: PathPricer, times: np.ndarray) -> bool:
        """Whether its mean is right for this pricer on this grid, and it is likely to help."""
        return True

    @classmethod
    def fit(cls, simulation: Simulation, pricer: PyTree, direction: Array, key: AnyArray) -> PyTree:
        """What it learns before pricing, if anything. The line has this `direction`."""
        return None

    @classmethod
    def of(cls, simulation: Simulation, pricer: PyTree, fitted: PyTree = None, slope: Array | None = None) -> Self:
        """The control with its mean. Only under a lognormal model do all lines have one `slope`."""
        return cls()

    @derived
    def mean(self) -> Real:
        """That of what `line_mean` subtracts, or of what `on_line` gives."""
        return 0.0

    @property
    def guess(self) -> Real:
        """About where the pricer's root lies on a line."""
        return 0.0

    def value(self, simulation: Simulation, pricer: PyTree, paths: Paths, normals: Array | None) -> Array:
        """The pricer's value, ``(paths,)``, less a control of mean 0. The `normals` made the paths, if known."""
        return pricer.value(paths)

    def line_mean(self, pricer: PyTree, line: Line, uniforms: Array) -> Array:
        """The pricer's mean along each line, less the control."""
        return pricer.line_mean(line)

    def on_line(self, paths: Paths, x: Array) -> tuple[Array, Array]:
        """The control on paths at x on their lines, and how much more than its `mean` it has along those lines."""
        return 0 * x, 0 * x
