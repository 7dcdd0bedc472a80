"""One asset's quotes with their forwards, packed so that missing ones, even if traced, leave no gaps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import RealLike, Times
from jaxqmc._models.local.implied.arbitrage import is_sound, repaired
from jaxqmc._models.local.implied.displacement import displaced
from jaxqmc._models.local.implied.smiles import Smile, quote_knots
from jaxqmc._models.local.surface import Forwards


class Quotes(NamedTuple):
    """Each row has its quotes first, and then repeats the last. Likewise the rows that have any come first."""

    maturities: Array  # (rows,), from now
    strikes: Array  # (rows, columns)
    volatilities: Array
    counts: Array  # (rows,): how many quotes each has
    risky: Array  # (rows, 1): the forwards, as in `Split`
    floor: Array | None  # None without cash dividends
    places: Array  # (rows, columns): where each quote stood, as a flat index; one past the end for a repeat

    @classmethod
    def of(cls, maturities: Times, strikes: RealLike, volatilities: RealLike, forwards: Forwards) -> Self:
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
        return cls(
            times - forwards.now,
            strikes.ravel()[places],
            volatilities.ravel()[places],
            real.sum(axis=1),
            risky[:, None],
            floor[:, None] if forwards.pays else None,
            jnp.where(real & live[:, None], places, quoted.size),
        )

    @property
    def live(self) -> Array:
        """Which rows are no repeats."""
        return self.places[:, 0] < self.places.size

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

    def smiles(self, moves: Array | None = None) -> Smile:
        """The smiles through the quotes, with `moves` added to the log of the variance at their knots."""
        smiles = jax.vmap(Smile.through)(self.maturities, self.moneyness, self.deviations**2, self.counts)
        return smiles if moves is None else jax.vmap(Smile.moved)(smiles, moves)

    def repair(self) -> tuple[Array, Array]:
        """The least `moves` that remove all arbitrage, and whether they succeed."""
        smiles, real = self.smiles(), self.places < self.places.size
        # A quote's cost is the square of its move in volatility points.
        costs = jnp.where(real, self.volatilities**2, 0) / jnp.mean(self.volatilities**2, where=real)
        result = repaired(
            smiles, self.live, jnp.zeros_like(smiles.spline.values).at[:, quote_knots(real.shape[1])[0]].set(costs)
        )
        return result.spline.values - smiles.spline.values, is_sound(result, self.live)

    def changes(self, moves: Array) -> Array:
        """How far the `moves` take each quote, in the user's order."""
        growth = jnp.expm1(moves[:, quote_knots(self.strikes.shape[1])[0]] / 2)
        if self.floor is None:
            return self.unpacked(self.volatilities * growth)
        both = self.deviations[None] * jnp.stack([jnp.ones_like(growth), 1 + growth])
        before, after = displaced(both, self.risky[None], (self.strikes - self.floor)[None], -self.floor[None])
        return self.unpacked((after - before) / jnp.sqrt(self.maturities)[:, None])

    def unpacked(self, values: Array) -> Array:
        """One value for each quote in the user's order, with NaN where it is missing."""
        blank = jnp.full(values.size, jnp.nan, values.dtype)
        return blank.at[self.places].set(values, mode="drop").reshape(values.shape)


def _packed(present: Array) -> tuple[Array, Array]:
    """The indices of the entries that are present and then the last again, and which of those are no repeats."""
    index, counts = jnp.arange(len(present), dtype=np.int32), jnp.cumsum(present, dtype=np.int32)
    return jnp.sum(counts[None] <= jnp.minimum(index, counts[-1] - 1)[:, None], axis=1, dtype=np.int32), index < counts[
        -1
    ]
