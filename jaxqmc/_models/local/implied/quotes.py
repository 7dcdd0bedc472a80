"""One asset's quotes with their forwards, packed so that missing ones, even if traced, leave no gaps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import RealLike, Times
from jaxqmc._models.local.implied.displacement import displaced
from jaxqmc._models.local.implied.smiles import Smile, squashed
from jaxqmc._models.local.surface import Forwards

# A bid that equals its ask still leaves this much room, and a bid of 0 or less is taken as this share of the mid.
LEAST_SPREAD, _LEAST_BID = 1e-5, 0.1
_SECANT = 0.02


class Quotes(NamedTuple):
    """Each row has its quotes first, and then repeats the last. Likewise the rows that have any come first."""

    maturities: Array  # (rows,), from now
    strikes: Array  # (rows, columns)
    volatilities: Array
    spreads: Array | None
    counts: Array  # (rows,): how many quotes each has
    risky: Array  # (rows, 1): the forwards, as in `Split`
    floor: Array | None  # None without cash dividends
    places: Array  # (rows, columns): where each quote stood, as a flat index; one past the end for a repeat

    @classmethod
    def of(
        cls, maturities: Times, strikes: RealLike, volatilities: RealLike, spreads: RealLike | None, forwards: Forwards
    ) -> Self:
        volatilities = jnp.asarray(volatilities, float_type())
        strikes, quoted = (
            jnp.broadcast_to(jnp.asarray(strikes, float_type()), volatilities.shape),
            ~jnp.isnan(volatilities),
        )
        rows, live = _packed(quoted.any(axis=1))
        columns, real = jax.vmap(_packed)(quoted[rows])
        places = rows[:, None] * quoted.shape[1] + columns
        times = jnp.asarray(maturities, float_type())[rows]
        risky, floor = forwards.split(times, maturities[-1])
        if spreads is not None:
            spreads = jnp.broadcast_to(jnp.asarray(spreads, float_type()), quoted.shape).ravel()[places]
        return cls(
            times - forwards.now,
            strikes.ravel()[places],
            volatilities.ravel()[places],
            None if spreads is None else jnp.maximum(spreads, LEAST_SPREAD),
            real.sum(axis=1),
            risky[:, None],
            floor[:, None] if forwards.pays else None,
            jnp.where(real & live[:, None], places, quoted.size),
        )

    @property
    def real(self) -> Array:
        """Which entries are no repeats."""
        return self.places < self.places.size

    @property
    def live(self) -> Array:
        """Which rows are no repeats."""
        return self.real[:, 0]

    @property
    def moneyness(self) -> Array:
        return jnp.log((self.strikes if self.floor is None else self.strikes - self.floor) / self.risky)

    @property
    def deviations(self) -> Array:
        """Those that the quotes imply for the log of the part of the spot that is at risk."""
        deviations = self.volatilities * jnp.sqrt(self.maturities)[:, None]
        if self.floor is None:
            return deviations
        return displaced(deviations, self.risky + self.floor, self.strikes, self.floor)

    def impossible(self) -> Array:
        """Which quotes the cash dividends rule out, in the user's order."""
        return self.unpacked(jnp.isnan(self.deviations + self.moneyness).astype(self.risky.dtype)) > 0

    def bands(self) -> tuple[Array, Array]:
        """How far the bids and the asks lie from the mids, in the log of the variance."""
        assert self.spreads is not None
        shares = self.spreads / self.volatilities
        if self.floor is not None:  # By a secant, since `displaced` has no second derivative.
            lower = self._replace(volatilities=(1 - _SECANT) * self.volatilities)
            shares *= (1 - lower.deviations / self.deviations) / _SECANT
        return 2 * jnp.log1p(-jnp.minimum(shares, 1 - _LEAST_BID)), 2 * jnp.log1p(shares)

    def smiles(self) -> Smile:
        """Those from which a fit starts: through the quotes, or flat if they have spreads."""
        first = Smile.through if self.spreads is None else Smile.flat
        return jax.vmap(first)(self.maturities, self.moneyness, self.deviations**2, self.counts)

    def moved(self, smiles: Smile, moves: Array) -> Smile:
        """Each smile after its row of `moves`, which are as `Smile.moved` takes them. Repeats stay repeats."""
        return jax.vmap(Smile.moved)(smiles, jnp.asarray(moves)[jnp.cumsum(self.live) - 1])

    def changes(self, smiles: Smile, moves: Array) -> Array:
        """The volatilities of the smiles after these `moves`, less the quoted ones, in the user's order."""

        def logs(smile: Smile, moves: Array, moneyness: Array, deviations: Array) -> Array:
            move = smile.spline.like(moves)(squashed(moneyness, smile.scale))[0] / 2
            return move if self.spreads is None else move + jnp.log(smile.deviation / deviations)

        deviations = self.deviations
        growth = jnp.expm1(jax.vmap(logs)(smiles, moves, self.moneyness, deviations))
        if self.floor is None:
            return self.unpacked(self.volatilities * growth)
        both = deviations[None] * jnp.stack([jnp.ones_like(growth), 1 + growth])
        before, after = displaced(both, self.risky[None], (self.strikes - self.floor)[None], -self.floor[None])
        return self.unpacked((after - before) / jnp.sqrt(self.maturities)[:, None])

    def unpacked(self, values: Array) -> Array:
        """One value for each quote in the user's order, with NaN where it is missing."""
        blank = jnp.full(values.size, jnp.nan, values.dtype)
        return blank.at[self.places].set(values, mode="drop").reshape(values.shape)


def _packed(present: Array) -> tuple[Array, Array]:
    """The indices of the entries that are present and then the last again, and which of those are no repeats."""
    index, counts = jnp.arange(len(present), dtype=np.int32), jnp.cumsum(present, dtype=np.int32)
    last = jnp.full_like(index, jnp.max(jnp.where(present, index, 0)))
    return last.at[jnp.where(present, counts - 1, len(index))].set(index, mode="drop"), index < counts[-1]
