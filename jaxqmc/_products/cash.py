"""A fixed payment."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_real, as_time
from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.line import Line
from jaxqmc._products.base import Context, Terminal
from jaxqmc._products.pricer import LinePricer, PathPricer, Weight


class Cash(Terminal, built_in=True):
    """A fixed payment. Inside a `Barrier` it makes a one-touch or a no-touch option.

    >>> bond = Cash(amount=1.0, maturity=1.0)

    Args:
        amount: What is paid.
        maturity: When, in years.
    """

    amount: Real
    maturity: float = static()

    _reads_spots: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(amount=as_real("amount", self.amount), maturity=as_time("maturity", self.maturity))
        self._check()

    def _pricer(self, context: Context) -> PathPricer:
        return CashPricer(self.amount, context.assets)


class CashPricer(LinePricer):
    """A fixed amount at maturity."""

    amount: Real
    assets: int = static()

    smoothness = SMOOTH
    terminal = True
    exact = True
    line_smoothness = SMOOTH

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return [CashFlows(jnp.reshape(self.amount, (1, 1)))]

    def notional(self, spot: Array) -> Array:
        return 4 * jnp.abs(self.amount)

    def inner_function(self, paths: Paths) -> Array:
        return self.value(paths)

    def influence(self, spot: Array, forwards: Array) -> Array:
        return jnp.zeros_like(forwards)

    def signs(self) -> AnyArray:
        return np.zeros(self.assets)

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        return self.value(line.base) * interval.mass() if weight is None else super().line_mean(line, interval, weight)
