"""A swap's value on a path, which the model's bonds give without any regression."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract
from jaxqmc._core.pytree import Node, forwarded
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._paths.block import Paths
from jaxqmc._paths.grid import latest
from jaxqmc._products.base import Context
from jaxqmc._products.rates.periods import PeriodPricer
from jaxqmc._products.rates.swap import Swap

_BONDS_AT_ONCE = 256


class SwapValue(Node):
    """On each date of exposure, the value of the periods that are paid after it."""

    pricer: PeriodPricer  # on the netting set's grid
    nodes: AnyArray  # (dates,), as is the next
    times: AnyArray
    to_come: AnyArray  # (dates, periods), as is the next
    running: AnyArray
    # For a swaption: the periods that exercise at each of its dates enters, and how many of those have passed.
    entered: AnyArray | None = None
    passed: AnyArray | None = None

    smoothness = forwarded("pricer")

    @classmethod
    def of(cls, swap: Swap, context: Context, nodes: np.ndarray, exercise: np.ndarray | None = None) -> Self:
        """At these `nodes`. A swaption has nodes of `exercise` too."""
        periods, times = swap._periods, context.grid.times
        to_come = periods.to_come(times[nodes])
        running = ~to_come & (np.asarray(periods.dates)[None, 1:] > latest(times[nodes])[:, None])
        own = cls(periods.pricer(context, optional=False), nodes, times[nodes], to_come, running)
        if exercise is None:
            return own
        passed = np.searchsorted(exercise, nodes, side="right").astype(np.int32)
        return own._replace(entered=periods.to_come(times[exercise]), passed=passed)

    def __call__(self, paths: Paths, entries: Array | None = None) -> Array:
        """``(dates, paths)``. A swaption's `entries` are 1 at the date of exercise, and else 0."""
        periods, fixed, count = self.pricer.periods, self.pricer._excess(paths), paths.returns.shape[-1]
        growth = (1 + periods.fixed_rate * jnp.asarray(periods.accruals))[:, None]
        held = None if entries is None else contract("dn,dp->np", jnp.asarray(self.entered, entries.dtype), entries)

        def value(factors: PyTree, times: Array, to_come: Array, running: Array) -> Array:
            bonds = self.pricer.bonds(factors, times, jnp.tile(periods.dates, (len(times), 1)))
            each = jnp.where(to_come[:, :, None], periods.sign * (bonds[:, :-1] - growth[None] * bonds[:, 1:]), 0)
            each += jnp.where(running[:, :, None], fixed[None] * bonds[:, 1:], 0)
            return jnp.broadcast_to(jnp.sum(each if held is None else held[None] * each, axis=1), (len(times), count))

        @jax.checkpoint
        def unless_over(dates: PyTree) -> Array:
            return lax.cond(jnp.any(dates[2] | dates[3]), lambda: value(*dates), lambda: jnp.zeros((size, count)))

        # Each turn of the loop has a fixed cost, so it takes several dates.
        total = len(self.nodes)
        size = min(max(_BONDS_AT_ONCE // len(periods.dates), 1), total)
        rows = np.minimum(np.arange(total + -total % size), total - 1).reshape(-1, size)
        factors = jax.tree.map(lambda x: x[self.nodes[rows]], paths.factors)
        values = lax.map(unless_over, (factors, self.times[rows], self.to_come[rows], self.running[rows]))
        values = periods.face * values.reshape(-1, count)[:total]
        if entries is None:
            return values
        return values * jnp.pad(jnp.cumsum(entries, axis=0), ((1, 0), (0, 0)))[self.passed]
