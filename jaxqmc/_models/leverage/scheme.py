"""One time step under a leverage L: a local volatility's step, on the clock of the driver's variance.

With the driver's move M and its quadratic variation I, the log-spot moves by

    a M - a**2 I / 2 + c ((M - a I)**2 - I) - c**2 I**2,

whose exponential is a martingale to second order. The factor a is L, averaged over the range that the path visits, and
c comes from the slope of L. If I is not random, this is the step of `LocalVolatility`.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.exp_log import exp
from jaxqmc._core.numerics import larger, safe_sqrt, smaller
from jaxqmc._core.types import PyTree
from jaxqmc._models.leverage.drivers import Driver
from jaxqmc._models.local.move_table import TableSlice, interpolated, read_rows, table_nodes
from jaxqmc._models.local.scheme import Move
from jaxqmc._paths.path import State, Step

_MOST_CURVATURE = 0.15
# Where a random rate alone would give the spot more variance than the quotes do, this share of theirs stays.
_LEAST_SHARE = 0.04


class Conditional(NamedTuple):
    """Means given the spot, at a table's nodes."""

    variance: Array  # the driver's
    of_rate: Array | None  # the part of the local variance that a random rate supplies


class LeveredSlice(NamedTuple):
    """One asset's step. With one more axis, the first, it stands for all steps."""

    risky: Array  # as in `TableSlice`, as are the next two
    floor: Array | None
    width: Array
    table: Array  # (nodes, 3): a without variance, its relative rise with the variance, and c
    coefficients: PyTree  # the driver's

    @classmethod
    def of(cls, local: TableSlice, length: Array, means: Conditional, coefficients: PyTree) -> Self:
        """From the step of the local volatility."""
        slope, curvature = local.table.T
        ratios, own = jnp.exp(table_nodes(local.width)), leverage(local, length, means)

        def averaged(values: Array, scale: Array) -> tuple[Array, Array]:
            """What a path's range does to a step whose deviation is `scale` times the `values`."""

            def deviations(distances: Array) -> Array:
                if len(distances) == 1:  # the nodes themselves
                    return (scale * values)[None]
                return scale[None] * interpolated(values, ratios[None] * exp(distances), local.width)

            move = Move.of(deviations, jnp.ones_like(values))
            return move.slope / (scale * values * (1 - 2 * move.curvature)) - 1, move.curvature

        # The local step holds its own averaging, which is finer. So only the difference that the means make is added.
        gain, bend = averaged(own, jnp.sqrt(means.variance * length))
        its_gain, its_bend = averaged(slope, jnp.ones_like(slope))
        level = own / ((1 - 2 * curvature) * _raised(its_gain))
        columns = level, gain / means.variance, (curvature + bend - its_bend) / (means.variance * length)
        return cls(local.risky, local.floor, local.width, jnp.stack(columns, axis=1), coefficients)

    def read(self, free: Array, dtype: np.dtype) -> Array:
        """The table's columns at these risky parts of the spot."""
        return read_rows(*(x.astype(dtype) for x in (self.table, self.width, free / self.risky)))

    @staticmethod
    def log_growth(columns: Array, variance: Array, move: Array, gathered: Array) -> tuple[Array, Array]:
        """That of the risky part, without the carry; and a. The driver has this `variance` at the step's start."""
        level, gain, bend = columns
        a = level * _raised(gain * variance)
        bend *= lax.rsqrt(1 + (bend * gathered / _MOST_CURVATURE) ** 2)
        c, pull = bend * gathered, a * gathered
        # A driver's tails may be heavier than a normal's, so the square needs a bound.
        return a * (move - pull / 2) + smaller(bend * (move - pull) ** 2, 1) - c * (1 + c * (1 + 4 / 3 * c)), a

    def advance(self, driver: Driver, state: State, step: Step) -> tuple[State, Array]:
        """The next state of a block, and the standard deviation of its log-spot over the step."""
        spot, dtype = jnp.asarray(state.spot), step.normals.dtype
        free = spot if self.floor is None else jnp.maximum(spot - self.floor, 0)
        factors, move, gathered = driver.advance(state, step, self.coefficients)
        variance = driver.variance(state, step, self.coefficients)
        random, a = self.log_growth(self.read(free, dtype), variance, move, gathered)
        following, deviation = free * exp(step.carry + random.astype(spot.dtype)), a * safe_sqrt(gathered)
        if self.floor is not None:
            following += (spot - free) * jnp.exp(step.carry)
            deviation *= free.astype(dtype) / jnp.maximum(spot, float(np.finfo(spot.dtype).eps)).astype(dtype)
        return State(following, factors), deviation


def leverage(local: TableSlice, length: Array, means: Conditional, excess: float = 0) -> Array:
    """At the nodes. Any variance that the rate supplies beyond the quotes' is added `excess` times more."""
    variance = local.table[:, 0] ** 2 / length
    if means.of_rate is not None:
        # The rate is earned on the whole spot, and the variance acts on its risky part.
        whole = 1 if local.floor is None else 1 + local.floor / (local.risky * jnp.exp(table_nodes(local.width)))
        wanted = variance - whole * means.of_rate
        kept = larger(wanted, _LEAST_SHARE * variance)
        variance = kept + excess * smaller(kept - wanted, variance)
    return jnp.sqrt(variance / means.variance)


def _raised(gain: Array) -> Array:
    """About ``1 + gain``, and between 1/2 and 3/2."""
    return 1 + gain * lax.rsqrt(1 + 4 * gain**2)
