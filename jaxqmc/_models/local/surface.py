"""What `LocalVolatility` asks of a surface, and the forwards that it tells one of."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import Rule
from jaxqmc._core.derivatives import KINK
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray, Real, RealLike, Times
from jaxqmc._market.curve import Term, integrate_term
from jaxqmc._market.dividends import DividendTable
from jaxqmc._models.local.scheme import Slice
from jaxqmc._paths.grid import latest


class Split(NamedTuple):
    """Forwards in two parts: the value of the dividends still to come, and the rest, which alone is at risk."""

    risky: Array
    floor: Array


class Forwards(Node):
    """One asset's forward curve, seen from the time `now`."""

    now: Real
    spot: Real
    rate: Term
    dividend: Term  # one number or curve
    cash_dividends: DividendTable | None  # with one column

    def growth(self, times: Array) -> Array:
        """The forwards over the spot, if it paid no cash."""
        times = jnp.concatenate([jnp.reshape(jnp.asarray(self.now, times.dtype), 1), times])
        return jnp.exp(jnp.cumsum((integrate_term(self.rate, times) - integrate_term(self.dividend, times))[:, 0]))

    def split(self, times: AnyArray, horizon: Real) -> Split:
        """The forwards just after any dividend at these times. Dividends after the `horizon` are left out."""
        times = jnp.asarray(times, float_type())
        growth = self.growth(times)
        if self.cash_dividends is None:
            return Split(growth * self.spot, jnp.zeros_like(growth))
        dates = jnp.asarray(self.cash_dividends.times, float_type())
        values = jnp.where(dates <= latest(jnp.asarray(horizon)), self.cash_dividends.amounts / self.growth(dates), 0)
        to_come = jnp.asarray(dates[None] > latest(times[:, None]), values.dtype)
        return Split((self.spot - values.sum()) * growth, contract("td,d->t", to_come, values) * growth)

    @property
    def pays(self) -> bool:
        """Whether there are cash dividends."""
        return self.cash_dividends is not None


class Surface(Node):
    """One asset's volatilities, in any of the forms that a user may give."""

    def _knots(self, horizon: float, spot: Real) -> Times:
        """The times at which a step should end, such as those at which the local volatility jumps or bends."""
        return ()

    def _stops(self, horizon: float, spot: Real) -> Times:
        """Those of the knots that a step which fills in dates must not cross either."""
        return self._breaks()

    def _breaks(self) -> Times:
        """Those that not even the merged steps of a coarser level may cross."""
        return ()

    @property
    def _smoothness(self) -> int:
        return KINK

    def _fitted(self, forwards: Forwards) -> "Surface":
        """The form in which it goes into compiled programs."""
        return self

    def _refitted(self, forwards: Forwards) -> "Surface":
        """That form again, after it has been shifted or the forwards have moved."""
        return self

    def _rules(self) -> list[Rule]:
        return []

    def _check_arbitrage(self, name: str, forwards: Forwards, warns: bool) -> None:
        """Refuse numbers that do not suit these forwards, where all are known."""

    def _shifted(self, shift: Array) -> Self:
        """The surface with all its volatilities raised."""
        raise NotImplementedError

    def _slices(self, forwards: Forwards, starts: Array, lengths: Array) -> Slice:
        """For the steps with these starts and lengths."""
        raise NotImplementedError

    def _joined(self, slices: Slice, forwards: Forwards, starts: Array, lengths: Array, taken: AnyArray) -> Slice:
        """Those slices, for a path that goes through the steps that are `taken`."""
        return slices

    def _slice(self, today: Array, middle: Array) -> Slice:
        """One step's slice, for a function, of which nothing is worked out ahead."""
        raise NotImplementedError

    def _local(self, forwards: Forwards, times: Array, spots: Array) -> Array:
        """The local volatility at pairs of a time and a spot, all ``(points,)``."""
        raise NotImplementedError


def increasing(name: str, values: RealLike) -> Rule:
    """The rule that each row rises, apart from entries that are NaN."""

    def rises(x: AnyArray) -> AnyArray:
        xp = jnp if isinstance(x, Array) else np
        given = xp.where(x == x, x, -np.inf)
        highest = lax.cummax(given, x.ndim - 1) if xp is jnp else np.maximum.accumulate(given, axis=-1)
        return xp.concatenate([xp.ones_like(x[..., :1], bool), ~(x[..., 1:] <= highest[..., :-1])], axis=-1)

    return Rule(name, values, rises, "sorted and not repeated")
