"""Paths whose spots are moved, on some dates, to the distribution that a rough smile implies.

The move is right for a date that stands alone. Between close dates a diffusion cannot ripple as it does, so a barrier
that is watched daily is better off without it. The truth lies between, and both extremes are priced to measure that.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.exp_log import log_of_ratio
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import AnyArray, Times
from jaxqmc._models.local.distribution import Readout
from jaxqmc._paths.block import Paths
from jaxqmc._paths.grid import Grid, merged
from jaxqmc._paths.simulation import Simulation

# A date gets none of the move if the next is this close, in years, and all of it if both neighbours are this far.
_CLOSE, _FAR = 1 / 250, 1 / 13


class Reading(NamedTuple):
    """One way to apply a readout."""

    shares: AnyArray  # (steps,): how much of the move each node after today gets
    errors: AnyArray  # how many of the readout's own errors are added to the move


class Readings(NamedTuple):
    """The one that gives the price, and two between which the truth lies."""

    best: Reading
    least: Reading
    most: Reading

    @classmethod
    def of(cls, grid: Grid, dates: Times, main: Times, maturities: Times) -> Self:
        """For a product with these `dates`. The `main` ones stand alone, whatever is watched between them."""
        times = np.array(merged(dates))
        gaps = np.diff(times, prepend=-np.inf, append=np.inf)
        apart = np.sqrt(np.minimum(gaps[:-1], gaps[1:]))
        best, least = np.zeros((2, len(grid.times)), float_type())
        best[grid.nodes(times)] = np.interp(apart, np.sqrt([_CLOSE, _FAR]), [0, 1])
        best[grid.nodes([*main, *maturities])] = least[grid.nodes(maturities)] = 1
        # A pricer may read maturity off any of the nodes that repeat it.
        best[grid.last :] = least[grid.last :] = 1
        shares = best[1:], least[1:], np.ones(grid.steps, float_type())
        return cls(*map(Reading, shares, np.array([0, -1, 1], float_type())))


class ReadOut(Simulation):
    """Another simulation's paths, with the moves of a `readout`."""

    inner: Simulation
    readout: Readout  # with the tables' rows and the assets on its first two axes
    rows: AnyArray  # (steps,): the one that each node after today reads
    reading: Reading
    acts: Array  # whether it moves anything. Under `jit` smooth smiles have a readout too.

    single_precision: ClassVar[bool] = forwarded("inner")
    size = forwarded("inner")
    conditioning = forwarded("inner")
    smoothness = forwarded("inner")
    correlation_factor = forwarded("inner")
    correlation = forwarded("inner")
    deviations = forwarded("inner")

    @classmethod
    def of(cls, inner: Simulation, readout: Readout, rows: AnyArray, reading: Reading) -> Self:
        return cls(inner.spot, inner.carry, inner.discounts, inner, readout, rows, reading, jnp.any(readout.moves != 0))

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        return self._moved(self.inner.paths(normals, conditioning))

    def along(self, conditioning: Array, slope: Array) -> Callable[[Array, Array], Paths]:
        along = self.inner.along(conditioning, slope)
        return lambda normals, x: self._moved(along(normals, x))

    def _moved(self, paths: Paths) -> Paths:
        def moved() -> tuple[Array, Array | None]:
            shares, errors = self.reading
            change = self.readout.relative_moves(paths.today[None, :, None] * paths.growth(), self.rows, errors)
            factors = 1 + shares[:, None, None] * change
            return paths.returns + log_of_ratio(factors), None if paths.ratios is None else paths.ratios * factors

        returns, ratios = lax.cond(self.acts, moved, lambda: (paths.returns, paths.ratios))
        return paths._replace(returns=returns, ratios=ratios)
