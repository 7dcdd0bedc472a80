"""Options on the maximum or the minimum of a path."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, as_flag, as_optional, as_times, positive
from jaxqmc._core.derivatives import KINK
from jaxqmc._core.numerics import larger, previous
from jaxqmc._core.pytree import static
from jaxqmc._core.running import remaining_sum
from jaxqmc._core.types import AnyArray, Real, Times
from jaxqmc._paths import bridge
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.grid import latest
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.base import BuiltIn, Context, Level, sign_of
from jaxqmc._products.basket import Basket
from jaxqmc._products.pricer import Extremum, PathPricer, Regressor
from jaxqmc._products.quantities import FinalValue
from jaxqmc._products.rarity import needs_far_level


class Lookback(BuiltIn, built_in=True):
    """A call on the maximum of the basket, or a put on its minimum, paid at the last of `times`.

    >>> option = Lookback(strike=None, times=[0.5], running_extremum=95.0, continuous=True)

    Args:
        strike: The strike. None floats it: the call then pays the final value less the minimum, and the put the
            maximum less the final value.
        times: When the basket is watched. Today's counts if they hold 0.
        kind: ``"call"`` or ``"put"``.
        running_extremum: The maximum or the minimum so far.
        continuous: Whether it is watched at all times from today on. `times` is then only the simulation grid.
    """

    strike: Real | None
    times: Times = static()
    kind: str = static(default="call")
    running_extremum: Real | None = None
    continuous: bool = static(default=False)

    def __post_init__(self) -> None:
        sign_of(self.kind)
        self._set(**{name: as_optional(name, getattr(self, name)) for name in ("strike", "running_extremum")})
        self._set(times=as_times("times", self.times), continuous=as_flag("continuous", self.continuous))
        self._check_dates()
        self._check()

    @property
    def _continuous(self) -> bool:
        return self.continuous

    @property
    def _side(self) -> int:
        """1 if it follows the maximum, and -1 if the minimum."""
        return sign_of(self.kind) * (-1 if self.strike is None else 1)

    def _rules(self) -> list[Rule]:
        return [] if self.running_extremum is None else [positive("running_extremum", self.running_extremum)]

    def _dates(self, exact_bridge: bool) -> Times:
        return () if self.continuous and exact_bridge else self.times

    def _levels(self) -> list[Level]:
        today = bool(self.continuous or self.times[0] <= latest(0))
        return [Level(level, -self._side, today) for level in (self.strike, self.running_extremum) if level is not None]

    def _pricer(self, context: Context) -> PathPricer:
        if self.continuous and context.assets > 1:
            raise ValueError(
                "continuous must be False for a Lookback on several assets, got True. Monitor at discrete times instead"
            )
        watched = (context.grid.counts(self.times) > 0) | self.continuous
        basket = Basket(None, context.assets)
        return LookbackPricer(basket, self.strike, self.running_extremum, watched, self._side, self.continuous)


class LookbackPricer(PathPricer):
    """Pays the amount by which the maximum (`side` 1) or minimum (-1) passes the strike or the final value."""

    basket: Basket
    strike: Real | None
    so_far: Real | None
    watched: AnyArray  # (steps + 1,)
    side: int = static()
    continuous: bool = static()

    smoothness = KINK

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return [CashFlows(larger(self._excess(paths, larger(self._future(paths), self._past(paths.today))), 0)[None])]

    def _future(self, paths: Paths) -> Array:
        """The extremum after today, times `side`."""
        # If only today is watched, so is the one step, which has length 0.
        watched = (self.watched[1:] | ~self.watched[1:].any())[:, None]
        if not self.continuous and not (self.basket.single and paths.ratios is None):
            return jnp.max(jnp.where(watched, self.side * self.basket.values(paths), -jnp.inf), axis=0)
        heights = self.side * paths.returns[:, 0]
        if self.continuous:
            assert paths.variances is not None and paths.bridge_normals is not None
            normals = paths.bridge_normals[: len(heights)]
            heights = bridge.maximum(previous(heights), heights, paths.variances[:, 0], normals)
        return self.side * paths.today[0] * jnp.exp(self.side * jnp.max(jnp.where(watched, heights, -jnp.inf), axis=0))

    def _past(self, spot: Array) -> Array:
        """The extremum up to today, times `side`. On a tie the one so far holds."""
        today = jnp.where(self.watched[0], self.side * self.basket.today(spot), -jnp.inf)
        return today if self.so_far is None else larger(today, self.side * self.so_far)

    def _excess(self, paths: Paths, extremum: Array) -> Array:
        return extremum - self.side * (FinalValue(self.basket).value(paths) if self.strike is None else self.strike)

    @property
    def bridge_normals(self) -> int:
        return len(self.watched) - 1 if self.continuous else 0

    def notional(self, spot: Array) -> Array:
        return self.basket.size(spot)

    def seldom_pays(self, simulation: Simulation, direction: Array | None = None) -> Array | None:
        return needs_far_level(simulation, self)

    def inner_function(self, paths: Paths) -> Array:
        return self._excess(paths, self._future(paths))

    def influence(self, spot: Array, forwards: Array) -> Array:
        # The chance that the extremum is still to come falls about evenly over the dates.
        shares = jnp.asarray(self.watched[1:], forwards.dtype)
        later = remaining_sum(shares - 0.5 * shares * (jnp.cumsum(shares) == shares.sum()).astype(shares.dtype))
        later = later / jnp.maximum(shares.sum(), 1)
        return (1 - later if self.strike is None else later)[:, None] * spot[None]

    def regressors(self, spot: Array, forwards: Array) -> list[Regressor]:
        # The payoff moves with the future only beyond both the strike and the extremum so far.
        level = jnp.maximum(self._past(spot), self.side * self.basket.today(spot))
        level = level if self.strike is None else jnp.maximum(level, self.side * self.strike)
        extremum = Extremum(self.basket, self.side, self.side * level, self.watched[1:], excess=True)
        return [extremum] if self.strike is not None else [extremum, FinalValue(self.basket).influence(forwards)]
