"""Dupire's formula on the smiles, and the tables from which paths read it.

Between maturities, and from today to the first, the total variance is linear in time at fixed log-moneyness. After the
last it goes on at the same rate.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, previous
from jaxqmc._models.local.implied.smiles import Smile, Variance
from jaxqmc._models.local.move_table import TableSlice, interpolated, table_nodes, table_offsets, table_width, tabulate
from jaxqmc._models.local.scheme import Move, visited

# Continued for long enough, nearly any two smiles give an arbitrage. So after the last maturity, where there is no
# quote to match, the denominator of Dupire's formula stops at this share of its last value.
_LEAST_LATE_DENSITY = 0.5


def _trapezoid(count: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Even points, and their weights for a normal mean and first moment. Gauss's would miss a rough surface's peaks."""
    points = np.linspace(-reach, reach, count)
    weights = np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
    points /= np.sqrt(weights @ points**2)
    return points, np.stack([weights, weights * points])


# The rules that average the surface over a step's range. Each tells the next how wide that is.
_ROUGH_RULE, _ROUGH_ROUNDS, _FINE_RULE = _trapezoid(7, 2.1), 2, _trapezoid(13, 3.3)


class Period(NamedTuple):
    """The time between two maturities, with the variances at its ends at some points of moneyness."""

    start: Array
    end: Array
    first: Variance
    last: Variance

    @classmethod
    def around(cls, smiles: Smile, time: Array, moneyness: Array) -> Self:
        """The one that holds `time`, or else the last."""
        maturities = smiles.maturity
        index = jnp.sum(maturities < jnp.minimum(time, maturities[-1]))
        pair = jax.tree.map(lambda x: x[jnp.stack([jnp.maximum(index - 1, 0), index])], smiles)
        both = jax.vmap(Smile.__call__, (0, None))(pair, moneyness)
        first, last = Variance(*(jnp.where(index > 0, x[0], 0) for x in both)), Variance(*(x[1] for x in both))
        return cls(previous(maturities)[index], maturities[index], first, last)

    @property
    def rate(self) -> Array:
        """The forward variance."""
        return (self.last.value - self.first.value) / (self.end - self.start)

    def at(self, time: Array) -> Variance:
        return self.first.toward(self.last, (time - self.start) / (self.end - self.start))


def local_variance(smiles: Smile, start: Array, end: Array, moneyness: Array) -> Array:
    """Its mean from `start` to `end`, to second order in their distance. It is NaN where there is an arbitrage."""
    end = end + 1e-9 * smiles.maturity[0]  # since today's variance is 0
    both = jax.vmap(Period.around, (None, 0, None))(smiles, jnp.stack([start, end]), moneyness)
    early, late = (jax.tree.map(lambda x, side=side: x[side], both) for side in range(2))
    # Summed period by period, the variance of a short step loses no digits.
    gathered = early.rate * (early.end - start) + (late.first.value - early.last.value) + late.rate * (end - late.start)
    spans = late.end > early.end
    rate = jnp.where(spans, gathered / jnp.where(spans, end - start, 1), late.rate)
    density = early.at(start).toward(late.at(end), 0.5).density(moneyness)
    least = _LEAST_LATE_DENSITY * late.last.density(moneyness)
    density = jnp.where((start + end > 2 * late.end) & (density < least), least, density)
    return rate / density * jnp.where((rate > 0) & (density > 0), 1, jnp.nan).astype(rate.dtype)


def widths_at(smiles: Smile, times: Array) -> Array:
    """Those of tables that span the spot's distribution at these times from now."""
    known = (jnp.pad(x, (1, 0)) for x in (smiles.maturity, smiles.deviation**2))
    return table_width(jnp.interp(times + smiles.maturity[0] / 100, *known))


def slices(smiles: Smile, starts: Array, lengths: Array, risky: Array, floor: Array | None) -> TableSlice:
    """For the steps with these times from now, and these forwards."""

    def tabulated(start: Array, length: Array, width: Array, offset: Array) -> Array:
        nodes = table_nodes(width)
        inverse = 1 / local_variance(smiles, start, start + length, nodes + offset)

        def averaged(deviation: Array, rule: tuple[np.ndarray, np.ndarray]) -> tuple[Array, Array]:
            points, weights = (jnp.asarray(part, nodes.dtype) for part in rule)
            ratios = jnp.exp(nodes[None] + points[:, None] * visited(deviation)[None])
            mean, tilt = contract("rn,nk->rk", weights, interpolated(inverse, ratios, width))
            return jnp.sqrt(length / mean), tilt / mean

        deviation = jnp.sqrt(length / inverse)
        deviation = lax.fori_loop(0, _ROUGH_ROUNDS, lambda _, last: averaged(last, _ROUGH_RULE)[0], deviation)
        return tabulate(Move.tilted(*averaged(deviation, _FINE_RULE)))

    # A step reads its table at its start, but the first steps' tables must also span their own range.
    widths = widths_at(smiles, starts + lengths)
    offsets = table_offsets(widths)
    return TableSlice(risky * jnp.exp(offsets), floor, widths, jax.vmap(tabulated)(starts, lengths, widths, offsets))
