"""Paths whose spots are moved, on some dates, to the distribution that a rough smile implies.

The move is right for a date that stands alone. Between close dates a diffusion cannot ripple as it does, so a barrier
that is watched daily is better off without it. Both extremes are priced too, to measure what that choice is worth.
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
from jaxqmc._paths.grid import Grid, merged, round_up
from jaxqmc._paths.simulation import Simulation

# A date gets none of the move if the next is this close, in years, and all of it if both neighbours are this far.
_CLOSE, _FAR = 1 / 250, 1 / 13
_RIPPLES = 0.8  # About the least shift that covered notes at ten levels on a stepped smile, beside finite differences.
_FEWEST_STEPS = 16  # so that the shapes stay the same as dates pass


class Reading(NamedTuple):
    """One way to apply a readout."""

    shares: AnyArray  # how much of the move the end of each step gets
    ripples: AnyArray  # by how many typical moves the spot is raised first
    errors: AnyArray  # how many of the readout's own errors are added to the move
    steps: AnyArray | None  # those that the shares are for; None for all

    @classmethod
    def of(cls, shares: np.ndarray, ripples: np.ndarray, errors: int, count: int) -> Self:
        """From the shares of all steps, of which at most `count` are not 0."""
        steps = np.argsort(shares == 0, kind="stable")[:count].astype(np.int32) if 2 * count < len(shares) else None
        kept = slice(None) if steps is None else steps
        return cls(shares[kept], ripples[kept], np.asarray(errors, shares.dtype), steps)


class Readings(NamedTuple):
    """The one that gives the price, and two whose distances from it measure its error."""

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
        # A pricer may read maturity off the last of the nodes that repeat it.
        best[[grid.last, -1]] = least[[grid.last, -1]] = 1
        count = max(round_up(int(np.count_nonzero(best))), _FEWEST_STEPS)
        shares = best[1:], least[1:], np.ones(grid.steps, float_type())
        # The dates' joint distribution errs even where the move happens to be 0. A shift shows what that may cost.
        ripples = 0 * best[1:], 0 * best[1:], _RIPPLES * (1 - least[1:])
        return cls(*map(Reading.of, shares, ripples, (0, 0, 1), (count, count, grid.steps)))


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
        shares, ripples, errors, steps = self.reading

        def factors(steps: AnyArray | slice) -> Array:
            spots = paths.today[None, :, None] * paths.growth(steps)
            moves = self.readout.relative_moves(spots, jnp.asarray(self.rows)[steps], errors, ripples)
            return 1 + shares[:, None, None] * moves

        def all_moved() -> tuple[Array, Array | None]:
            each = factors(slice(None))
            return paths.returns + log_of_ratio(each), None if paths.ratios is None else paths.ratios * each

        if steps is None:
            returns, ratios = lax.cond(self.acts, all_moved, lambda: (paths.returns, paths.ratios))
        else:
            some = factors(steps)
            returns = paths.returns.at[steps].add(log_of_ratio(some), unique_indices=True)
            ratios = None if paths.ratios is None else paths.ratios.at[steps].multiply(some, unique_indices=True)
        return paths._replace(returns=returns, ratios=ratios)
