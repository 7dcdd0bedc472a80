"""The martingale increments with which each trade's later flows are hedged, as those of an exercise right are.

The hedge has mean 0 whatever its coefficients. It takes most of the noise out of the fits, and out of the flows that
correct them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray
from jaxqmc._exercise.basis import directions
from jaxqmc._exercise.shocks import Shocks, increments
from jaxqmc._exposure.scenarios import Scenarios
from jaxqmc._paths.block import Paths, at_nodes
from jaxqmc._products.rights.trackers import Tracker

_LOWEST_RETURN = -5.0


class Clock(Node):
    """The Brownian motions at the nodes between which trades are hedged: today, the dates and the maturities."""

    nodes: AnyArray
    rows: AnyArray  # how many increments come before each
    roots: AnyArray  # of the increments' lengths
    motions: int = static()

    @classmethod
    def of(cls, scenarios: Scenarios, nodes: np.ndarray) -> Self:
        motions, lengths = scenarios.scheme.motions, np.diff(scenarios.scheme.brownian_times())
        rows = np.searchsorted(scenarios.steps[: scenarios.bridge.dimension : motions], nodes).astype(np.int32)
        return cls(nodes, rows, np.sqrt(np.maximum(lengths, 0)).astype(float_type()), motions)

    def __call__(self, normals: Array) -> Array:
        """``(nodes, motions, paths)``."""
        moves = normals[: len(self.roots) * self.motions].reshape(len(self.roots), self.motions, -1)
        return at_nodes(running_sum(moves * self.roots[:, None, None]), self.rows, 0)

    def responses(self, paths: Paths, motions: Array) -> Array:
        """About how each log-spot, and then each factor, moves with each motion: ``(those, motions)``."""
        count = motions.shape[-1]
        rows = [jnp.maximum(at_nodes(paths.returns, self.nodes, 0), _LOWEST_RETURN)]
        for factor in jax.tree.leaves(paths.factors):
            own = factor[self.nodes].reshape(len(self.nodes), -1, factor.shape[-1])
            rows.append(jnp.broadcast_to(own, (*own.shape[:2], count)))
        return contract("kvp,kmp->vm", jnp.diff(jnp.concatenate(rows, axis=1), axis=0), jnp.diff(motions, axis=0))


class Intervals(NamedTuple):
    """From each date to the next, or to a trade's maturity."""

    ends: AnyArray  # (dates, 2): among the clock's nodes
    scales: AnyArray  # (dates,): 1 over the root of each length, or 0

    @classmethod
    def of(cls, clock: Clock, times: np.ndarray, dates: np.ndarray, maturity: int) -> Self:
        nodes = np.minimum(np.stack([dates, np.append(dates[1:], maturity)], axis=1), maturity)
        lengths = np.diff(times[nodes])[:, 0]
        scales = np.divide(1, np.sqrt(lengths), out=np.zeros(len(dates)), where=lengths > 0)
        return cls(np.searchsorted(clock.nodes, nodes).astype(np.int32), scales.astype(float_type()))

    def terms(self, moves: Array, tracker: Tracker, spots: Array, responses: Array) -> tuple[Array, np.ndarray]:
        """For one interval, in which the motions make these `moves`: as `increments` gives them."""
        live = (jnp.asarray(self.scales) > 0).astype(moves.dtype)
        shocks = Shocks(moves * self.scales, live, jnp.ones((), moves.dtype), moves[:0])
        return increments(shocks, directions(tracker, spots, responses), few=True)
