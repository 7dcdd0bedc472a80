"""The pricer behind every call, put and digital on one quantity."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import JUMP, KINK, SMOOTH
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.exponentials import Exponentials
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval, beyond
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.pricer import LinePricer, Weight
from jaxqmc._products.quantities import FinalValue, Quantity
from jaxqmc._products.rarity import is_uneven


class OptionPricer(LinePricer):
    """At maturity, if ``sign * (quantity - strike)`` is positive, pays that, or `cash` if it is not None."""

    quantity: Quantity
    strike: Real
    sign: int = static()
    cash: Real | None = None

    one_sum = True
    exact = True
    line_smoothness = SMOOTH

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return [CashFlows(self.payoff((self.quantity.value(paths) - self.strike)[None]))]

    def payoff(self, excess: Array) -> Array:
        """What is paid if the quantity is this far above the strike."""
        if self.cash is None:
            return jnp.maximum(self.sign * excess, 0)
        return jnp.where(excess >= 0 if self.sign > 0 else excess < 0, self.cash, 0)

    @property
    def smoothness(self) -> int:
        return KINK if self.cash is None else JUMP

    @property
    def terminal(self) -> bool:
        return isinstance(self.quantity, FinalValue) and self.quantity.basket.assets == 1

    @property
    def linear(self) -> bool:
        return self.quantity.linear and self.cash is None

    def seldom_pays(self, simulation: Simulation, direction: Array | None = None) -> Array | None:
        if direction is None or self.terminal or not isinstance(self.quantity, FinalValue):
            return None
        return is_uneven(simulation, self.quantity.basket, self.strike, self.sign, direction)

    def notional(self, spot: Array) -> Array:
        size = (
            (self.quantity.basket.size(spot) + jnp.abs(self.strike)) / 2
            if self.cash is None
            else 4 * jnp.abs(self.cash)
        )
        return jnp.where(self.quantity.is_random(), size, 0)

    def inner_function(self, paths: Paths) -> Array:
        return self.quantity.value(paths)

    def influence(self, spot: Array, forwards: Array) -> Array:
        return self.quantity.influence(forwards)

    @property
    def preintegrates(self) -> bool:
        return self.quantity.exponential

    def signs(self) -> AnyArray:
        return self.quantity.basket.signs()

    def sums(self, line: Line) -> Exponentials:
        """The quantity less the strike, along the line."""
        if line.sums is not None:
            return line.sums
        quantity = self.quantity.along(line)
        return quantity._replace(constant=quantity.constant - self.strike)

    def support(self, line: Line) -> Interval:
        return beyond(self.sign, self.sums(line).root(line.guess))

    def exercised(self, line: Line, interval: Interval) -> Array:
        value = self.sign * self.sums(line).mean(interval) if self.cash is None else self.cash * interval.mass()
        return line.base.deflators[-1] * value

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        if weight is None:
            return self.exercised(line, interval & self.support(line))
        return super().line_mean(line, interval, weight)
