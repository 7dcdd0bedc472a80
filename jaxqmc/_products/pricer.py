"""A product on a grid: its cash flows on a block of paths, and the optional capabilities that methods ask for."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.exponentials import Exponentials
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.basket import Basket

# A factor ``(paths,)`` of the cash flows that is continuous in the path, or None for 1.
Weight = Callable[[Paths], Array] | None


class Extremum(NamedTuple):
    """A function of the basket's maximum (`side` 1) or minimum (-1) over the steps where `watched` is set.

    It is the indicator that `level` is reached, or with `excess` the amount by which it is passed.
    """

    basket: Basket
    side: int
    level: Real
    watched: AnyArray
    excess: bool = False


# An inner function h of the payoff whose regression vector has a closed form (the paper's section 3): an
# `Extremum`, or one whose mean gradient in each step's log-returns is this array, ``(steps, assets)``.
Regressor = Extremum | Array


class PathPricer(Node):
    """A product on one grid, which ends at its maturity. Its dates are leaves, so new ones do not recompile."""

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        raise NotImplementedError

    def value(self, paths: Paths) -> Array:
        """The discounted cash flows: ``(paths,)``."""
        return paths.present_value(self.cash_flows(paths))

    @property
    def smoothness(self) -> int:
        """How smooth the cash flows are in the path."""
        return JUMP

    @property
    def pays_early(self) -> bool:
        """Whether anything is paid before maturity."""
        return False

    @property
    def bridge_normals(self) -> int:
        """How many normals it takes for what happens between the nodes."""
        return 0

    @property
    def width(self) -> int:
        """How many numbers it needs for one path, where that can exceed the path itself."""
        return 0

    @property
    def main_nodes(self) -> AnyArray | None:
        """The nodes after today on which most of its value hangs, if those are few."""
        return None

    @property
    def one_sum(self) -> bool:
        """Whether it reads the path through one weighted sum, which smooths the path's fast components away."""
        return False

    @property
    def terminal(self) -> bool:
        """Whether it reads only the final spots, and no sum of them."""
        return False

    def most_paid(self) -> Real | None:
        """A bound on what one path can be worth, if the contract shows one."""
        return None

    def most_chance(self, simulation: Simulation) -> Real:
        """A bound on the chance that anything is paid."""
        return 1.0

    def seldom_pays(self, simulation: Simulation, direction: Array | None = None) -> Array | None:
        """Whether it needs importance sampling, given the line's `direction` if any. None if it never does."""
        return None

    def notional(self, spot: Array) -> Array | None:
        """The size of the terms in its value, for the rounding error: 0 if nothing is random, None if unknown."""
        return None

    def inner_function(self, paths: Paths) -> Array | None:
        """What LT expands, ``(paths,)``: a part of the payoff whose gradient does not vanish. None if there is none."""
        return None

    def influence(self, spot: Array, forwards: Array) -> Array | None:
        """How much each step's log-returns matter, ``(steps, assets)``. None asks for a pilot run."""
        return None

    def regressors(self, spot: Array, forwards: Array) -> list[Regressor] | None:
        """What the regression method reflects onto, in order. None asks for a pilot run."""
        influence = self.influence(spot, forwards)
        return None if influence is None else [influence]


class LinePricer(PathPricer):
    """The capability of averaging the value along a line of paths, which is preintegration. It has an `influence`."""

    @property
    def preintegrates(self) -> bool:
        """Whether this one has the capability: it may depend on the weights, or on a product inside."""
        return True

    @property
    def exact(self) -> bool:
        """Whether `line_mean` integrates the line exactly, and does not sample it."""
        return False

    @property
    def line_smoothness(self) -> int:
        """How smooth `line_mean` is in the line."""
        raise NotImplementedError

    @property
    def linear(self) -> bool:
        """Whether it pays a linear function of the spots on its `support`. It can then be `exercised` anywhere."""
        return False

    @property
    def mirrors(self) -> bool:
        """Whether it hangs on levels at some `distance`, and one more path costs little beside its normals."""
        return False

    def distance(self, spot: Array) -> Array:
        """In logs, from today's spots to the nearest level that ends or starts it. It is negative beyond."""
        raise NotImplementedError

    def exercised(self, line: Line, interval: Interval) -> Array:
        """The value of exercising wherever x is in the interval, whether that pays or not."""
        raise NotImplementedError

    def signs(self) -> AnyArray:
        """The sign ``(assets,)`` that each asset's slope must have, or 0 for any."""
        raise NotImplementedError

    def sums(self, line: Line) -> Exponentials | None:
        """The sum of exponentials behind `line_mean`, if any. A method computes it once, and may compress it."""
        return None

    def support(self, line: Line) -> Interval:
        """An interval outside which nothing is paid, and inside which the payment is continuous."""
        return WHOLE_LINE

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        """An unbiased estimate, ``(paths,)``, of the mean over x of value times weight, inside the interval.

        One that `pays_early` gets no interval and no weight.
        """
        return _sampled_mean(self, line, interval & self.support(line), weight)


def on_line(pricer: PathPricer) -> LinePricer | None:
    """The pricer, if it can preintegrate."""
    return pricer if isinstance(pricer, LinePricer) and pricer.preintegrates else None


def line_mean(pricer: PathPricer, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
    """`LinePricer.line_mean` for any pricer. One without the capability is sampled."""
    capable = on_line(pricer)
    return capable.line_mean(line, interval, weight) if capable else _sampled_mean(pricer, line, interval, weight)


def line_smoothness(pricer: PathPricer) -> int:
    """How smooth `line_mean` is for any pricer."""
    capable = on_line(pricer)
    return capable.line_smoothness if capable else pricer.smoothness


def is_exact(pricer: PathPricer) -> bool:
    """Whether `line_mean` samples nothing."""
    capable = on_line(pricer)
    return capable is not None and capable.exact


def _sampled_mean(pricer: PathPricer, line: Line, interval: Interval, weight: Weight) -> Array:
    paths, mass = line.draw(interval)
    return mass * pricer.value(paths) * (1 if weight is None else weight(paths))
