"""Options on the best or the worst of several assets."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_choice
from jaxqmc._core.derivatives import KINK
from jaxqmc._core.numerics import safe_log
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.exponentials import bounded, linear_root
from jaxqmc._integration.lines.interval import Interval, beyond
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.base import Context, sign_of
from jaxqmc._products.european import EuropeanStyle
from jaxqmc._products.pricer import LinePricer, PathPricer
from jaxqmc._products.rarity import is_far


class Rainbow(EuropeanStyle, built_in=True):
    """A call or a put on the highest or the lowest spot at maturity.

    >>> best_of = Rainbow(strike=100.0, maturity=0.5, on="max")

    Args:
        strike: The strike.
        maturity: The time of expiry and payment, in years.
        kind: ``"call"`` or ``"put"``.
        on: ``"max"`` for the highest spot, or ``"min"`` for the lowest.
    """

    on: str = static(default="max")

    def __post_init__(self) -> None:
        as_choice("on", self.on, ("max", "min"))
        super().__post_init__()

    def _pricer(self, context: Context) -> PathPricer:
        return RainbowPricer(self.strike, sign_of(self.kind), 1 if self.on == "max" else -1, context.assets)


class RainbowPricer(LinePricer):
    """An option on the highest (`side` 1) or the lowest (-1) final spot."""

    strike: Real
    sign: int = static()
    side: int = static()
    assets: int = static()

    smoothness = KINK
    terminal = True
    line_smoothness = KINK

    def inner_function(self, paths: Paths) -> Array:
        return self.side * jnp.max(self.side * paths.today[:, None] * paths.growth(slice(-1, None))[0], axis=0)

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return [CashFlows(jnp.maximum(self.sign * (self.inner_function(paths) - self.strike), 0)[None])]

    def notional(self, spot: Array) -> Array:
        return spot.max()

    def seldom_pays(self, simulation: Simulation, direction: Array | None = None) -> Array | None:
        distances = self.sign * (safe_log(self.strike / simulation.spot) - simulation.carry.sum(axis=0))
        return is_far(simulation, distances, self.sign == self.side) if self.assets > 1 else None

    def influence(self, spot: Array, forwards: Array) -> Array:
        return jnp.ones_like(forwards)

    def regressors(self, spot: Array, forwards: Array) -> None:
        return None

    def signs(self) -> AnyArray:
        return np.ones(self.assets)

    def support(self, line: Line) -> Interval:
        gaps = safe_log(self.strike / line.base.today)[:, None] - line.base.returns[-1]
        # The best asset passes the strike first, and the worst last.
        return beyond(self.sign, bounded(self.side * jnp.min(self.side * linear_root(gaps, line.slope[-1]), axis=0)))
