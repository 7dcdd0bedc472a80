"""Four contracts that are not built in. The book beside this file names them:

jaxqmc price docs/examples/structured.csv --module docs/examples/structured.py

Each is on one asset, and has had no fixing yet.
"""

import jax
import jax.numpy as jnp

import jaxqmc as jq


def spots_from(initial: float, path: jq.Path) -> jax.Array:
    """The fixings, after the level on the trade's first day."""
    if path.spots.ndim != 1:
        raise ValueError(f"model must have one asset, got {path.spots.shape[1]}")
    return jnp.append(initial, path.spots)


class Cliquet(jq.Product):
    """At the end it pays the sum of the periods' returns, each between `floor` and `cap`, but at least `minimum`."""

    times: tuple
    initial: float
    floor: float
    cap: float
    minimum: float = 0.0
    notional: float = 1.0

    def cash_flows(self, path: jq.Path) -> jax.Array:
        spots = spots_from(self.initial, path)
        returns = jnp.clip(spots[1:] / spots[:-1] - 1, self.floor, self.cap)
        return self.notional * jnp.maximum(returns.sum(), self.minimum)


class VarianceSwap(jq.Product):
    """It pays the realised variance for a year, less the square of `fixed_volatility`.

    Near that strike, one point of volatility is worth `vega_notional`.
    """

    times: tuple
    initial: float
    fixed_volatility: float
    vega_notional: float = 1.0

    def cash_flows(self, path: jq.Path) -> jax.Array:
        variance = jnp.sum(jnp.diff(jnp.log(spots_from(self.initial, path))) ** 2) / self.times[-1]
        return 100 * self.vega_notional * (variance - self.fixed_volatility**2) / (2 * self.fixed_volatility)


class TargetRedemptionForward(jq.Product):
    """Each date pays the gain over `strike`, or the loss times `leverage`.

    It ends when the gains reach `target`. The last gain is cut, so that they add up to that.
    """

    times: tuple
    strike: float
    target: float
    leverage: float = 2.0

    @property
    def payments(self) -> tuple:
        return self.times

    def cash_flows(self, path: jq.Path) -> jax.Array:
        moves = spots_from(self.strike, path)[1:] - self.strike
        gains = jnp.maximum(moves, 0)
        left = self.target - (jnp.cumsum(gains) - gains)
        return jnp.where(left > 0, jnp.minimum(gains, left) + self.leverage * jnp.minimum(moves, 0), 0)


class Accumulator(jq.Product):
    """On each date the holder buys one share at `strike`, or `leverage` shares if the spot is below that.

    It ends, with no purchase, on the first date on which the spot is at or above `knock_out`.
    """

    times: tuple
    strike: float
    knock_out: float
    leverage: float = 2.0

    @property
    def payments(self) -> tuple:
        return self.times

    def cash_flows(self, path: jq.Path) -> jax.Array:
        spots = spots_from(self.strike, path)[1:]
        alive, moves = jnp.cumsum(spots >= self.knock_out) == 0, spots - self.strike
        return jnp.where(alive, jnp.maximum(moves, 0) + self.leverage * jnp.minimum(moves, 0), 0)
