"""A distribution of the log-moneyness, as masses on nodes, and the map from it to another with the same quantiles."""

import functools
import math
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.exp_log import vector_log
from jaxqmc._core.numerics import previous, safe_divide
from jaxqmc._core.types import AnyArray, Real

NODES = 385
# A readout has this many nodes in each cell, since it may cross a whole trough of the density within one.
FINER = 4
READOUT_NODES = FINER * (NODES - 1) + 1
# The nodes are even within this many standard deviations of the first smile, and reach this many of the last.
_EVEN, _REACH = 0.7, 40.0
_FURTHEST, _LONGEST_MOVE = 16.0, 2.0  # in the log-moneyness
# Less probability than this counts as none, so that tails which no path reaches need no matching.
_LEAST_TAIL = 1e-10


class Axis(NamedTuple):
    """The nodes are at ``scale * sinh(spacing * n)`` for whole n, which resolves early and late smiles alike."""

    scale: Array
    spacing: Array

    @classmethod
    def between(cls, first: Array, last: Array) -> Self:
        """For distributions with standard deviations from the `first` to the `last`. It is never differentiated."""
        scale, end = _EVEN * jnp.minimum(first, 1), jnp.minimum(_REACH * last, _FURTHEST)
        return cls(*lax.stop_gradient((scale, jnp.arcsinh(end / scale) / (NODES // 2))))

    def nodes(self, count: int = NODES) -> Array:
        """Or some other number of points over the same range."""
        return self.scale * jnp.sinh(
            self.spacing * np.linspace(-(NODES // 2), NODES // 2, count, dtype=self.scale.dtype)
        )

    def place(self, moneyness: Array) -> Array:
        """From -1 at the first node to 1 at the last."""
        size = jnp.where(moneyness >= 0, moneyness, -moneyness) / self.scale
        distance = vector_log(size + jnp.sqrt(1 + size**2))
        return jnp.where(moneyness >= 0, distance, -distance) / (self.spacing * (NODES // 2))

    def masses(self, moneyness: Array, weights: Array) -> Array:
        return shared_out(self.place(moneyness.ravel())[None], weights.ravel()[None], NODES)[0]


def shared_out(places: Array, weights: Array, count: int, near: int = 4) -> Array:
    """Each row of weighted points from -1 to 1, shared among the `near` nearest of `count` even nodes.

    A linear share would add variance.
    """
    cell, share = _find(places, count, near // 2 - 1)
    cell += count * np.arange(len(places), dtype=np.int32)[:, None]
    parts = weights.ravel()[:, None] * jnp.stack(_lagrange(share.ravel(), near), axis=1)
    sums = jnp.zeros((len(places) * count, near), share.dtype)
    sums = sums.at[cell.ravel()].add(parts, mode="promise_in_bounds", wrap_negative_indices=False)
    columns = [jnp.roll(sums[:, index], index + 1 - near // 2) for index in range(near)]
    return jnp.stack(columns).sum(axis=0).reshape(-1, count)


def _find(place: Array, count: int, margin: int = 1) -> tuple[Array, Array]:
    """Among so many nodes, the one below and the share of the way to the next. `margin` more lie on each side."""
    index = jnp.clip(count // 2 * (1 + place), margin, count - 1 - margin)
    cell = jnp.clip(lax.stop_gradient(index).astype(np.int32), margin, count - 2 - margin)
    return cell, index - cell.astype(index.dtype)


def read(values: Array, place: Array, rows: Array | int = 0) -> Array:
    """From these `rows` of values at an axis's nodes: linear between them, and flat outside."""
    cell, share = _find(place, count := values.shape[-1])
    low, high = (
        values.ravel().at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for at in (rows * count + cell, rows * count + cell + 1)
    )
    return low + share * (high - low)


def _lagrange(t: Array, count: int = 4) -> list[Array]:
    """Lagrange's weights for so many whole numbers around 1/2."""
    nodes = range(1 - count // 2, 1 + count // 2)
    others = [[other for other in nodes if other != node] for node in nodes]
    scales = [1 / math.prod(node - other for other in rest) for node, rest in zip(nodes, others, strict=True)]
    return [
        functools.reduce(operator.mul, (t - x for x in rest)) * scale
        for rest, scale in zip(others, scales, strict=True)
    ]


def _refined(values: Array) -> Array:
    """Smooth values at the nodes, or at every second or fourth, at those of a readout."""
    finer = (READOUT_NODES - 1) // (len(values) - 1)
    padded, weights = jnp.pad(values, (1, 2), mode="edge"), _lagrange(jnp.arange(finer, dtype=values.dtype) / finer)
    terms = [jnp.outer(padded[index : index + len(values)], weight) for index, weight in enumerate(weights)]
    return sum(terms[1:], terms[0]).ravel()[:READOUT_NODES]


class Tails(NamedTuple):
    """The probabilities below and above each node. Each is summed from its own end, where it is small."""

    below: Array
    above: Array

    @classmethod
    def of(cls, masses: Array) -> Self:
        """By the trapezoid rule, with Euler and Maclaurin's correction."""
        tilt = (jnp.roll(masses, -1) - previous(masses)) / 24
        return cls(jnp.cumsum(masses) - masses / 2 - tilt, lax.cumsum(masses, reverse=True) - masses / 2 + tilt)

    @property
    def log_odds(self) -> Array:
        """They go on rising in the far tails, and alike for all distributions."""
        ramp = np.linspace(_LEAST_TAIL / NODES, _LEAST_TAIL, len(self.below), dtype=self.below.dtype)
        return jnp.log((jnp.maximum(self.below, 0) + ramp) / (jnp.maximum(self.above, 0) + ramp[::-1]))


def quantile_moves(nodes: Array, masses: Array, target: Tails) -> Array:
    """At the `nodes` of a readout, the relative moves that give these masses the distribution `target`."""
    sources = jnp.interp(target.log_odds, _refined(Tails.of(masses).log_odds), nodes)
    # Each node takes the mean over its cell. A sample would hit or miss a steep part, and so bias derivatives.
    moves, gaps = nodes - sources, jnp.diff(sources)
    areas = jnp.pad(jnp.cumsum(gaps * (moves[:-1] + moves[1:]) / 2), (1, 0))
    edges = (nodes[:-1] + nodes[1:]) / 2
    cell = jnp.searchsorted(sources[1:-1], edges, side="right", method="scan")
    passed = jnp.clip(edges - sources[cell], 0, abs(gaps[cell]))
    rise = safe_divide(passed, gaps[cell]) * jnp.diff(moves)[cell]
    means = jnp.diff(areas[cell] + passed * (moves[cell] + rise / 2)) / jnp.diff(edges)
    return jnp.expm1(jnp.clip(jnp.pad(means, 1, mode="edge"), -_LONGEST_MOVE, _LONGEST_MOVE))


def prices_of(nodes: Array, masses: Array) -> Array:
    """Those of the options out of the money at the nodes, over the forward."""
    gaps = jnp.exp(nodes[:-1]) * jnp.expm1(jnp.diff(nodes))
    puts = jnp.pad(jnp.cumsum(gaps * jnp.cumsum(masses)[:-1]), (1, 0))
    calls = jnp.pad(lax.cumsum(gaps * lax.cumsum(masses, reverse=True)[1:], reverse=True), (0, 1))
    # The sums miss this much of the payoff's kink.
    return jnp.where(nodes < 0, puts, calls) + masses * cell_widths(nodes) / 12


def cell_widths(nodes: Array) -> Array:
    """About each node, in the spot over its forward."""
    return jnp.exp(nodes) * jnp.asarray(jnp.gradient(nodes))


class Readout(NamedTuple):
    """Moves the spot's risky part, at the end of a step, to the same quantile of the smile's distribution."""

    risky: Array  # the forward then, as in `Split`
    floor: Array
    axis: Axis
    moves: Array  # (READOUT_NODES,): relative to that part
    error: Array  # by what share of its width the distribution may still be off
    ripple: Array  # the root mean square of the moves

    def relative_moves(self, spots: Array, rows: AnyArray, errors: Real, ripples: AnyArray) -> Array:
        """For spots ``(dates, assets, paths)``, widened by so many `errors`, and raised by each date's `ripples`.

        The readouts have two more axes, and each date takes one of `rows`.
        """
        parts = self.risky, self.floor, self.axis, self.error, self.ripple
        risky, floor, axis, error, ripple = jax.tree.map(lambda x: x[rows][:, :, None], parts)
        free, assets = jnp.maximum(spots - floor, 0), spots.shape[1]
        index = (rows[:, None] * assets + np.arange(assets, dtype=np.int32)[None])[:, :, None]
        lift = ripples[:, None, None] * ripple
        moneyness = vector_log(jnp.maximum(free / risky, np.exp(-_FURTHEST).item())) + lift

        def looked_up(place: Array, part: Array, moneyness: Array) -> Array:
            return part * (read(self.moves, place, index) + errors * error * moneyness + lift)

        # The condition always holds. It gives the look-up a kernel of its own, so that the logarithms vectorise.
        inputs = axis.place(moneyness), safe_divide(free, spots), moneyness
        return lax.cond(rows[0] >= 0, looked_up, lambda place, *_: place, *inputs)
