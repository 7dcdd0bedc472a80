"""The same Brownian motions on longer time steps, for measuring the bias of those steps (Giles, 2008).

A coarse level keeps the shapes of the fine one, so one compiled program serves all levels, with the fine level's
pricer and fit. The first sub-step of a group takes the whole group's length and the sum of its Brownian increments,
and the others have length 0.

A node inside a group has no state of its own, and repeats that of the group's end. Under continuous monitoring of
one asset its spot is instead drawn from the Brownian bridge across the group, with the fine normals. A barrier's
chance of survival then still has the coarse level's mean, and stays much closer to the fine level's.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import contract, finite, float_type, previous, safe_log, safe_sqrt, unit_vector
from jaxqmc._core.pytree import Node, forwarded, static
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import GaussianModel, GaussianSimulation, Increments, Moments
from jaxqmc._paths.block import Paths
from jaxqmc._paths.simulation import Simulation
from jaxqmc._paths.sub_steps import SubSteps
from jaxqmc._simulation.stepping import SteppingLayout, SteppingSimulation
from jaxqmc._simulation.time_steps import GROUP, TimeSteps


class Groups(NamedTuple):
    """Runs of at most `GROUP` consecutive rows. The methods take arrays ``(rows, any, paths)``."""

    first: AnyArray  # (rows,): the first row of each row's group
    share: AnyArray  # (rows, 1, 1): each row's share of its group's length
    follows: AnyArray  # (GROUP - 1, rows, 1, 1): whether the row so many places later is in the same group

    @classmethod
    def of(cls, first: np.ndarray, lengths: np.ndarray) -> Self:
        totals, padded = np.bincount(first, lengths)[first], np.pad(first, (0, GROUP), constant_values=-1)
        share = np.divide(lengths, totals, out=np.ones(len(first)), where=totals > 0)
        follows = np.stack([padded[gap : gap + len(first)] == first for gap in range(1, GROUP)])
        return cls(first.astype(np.int32), share[:, None, None].astype(float_type()), follows[:, :, None, None])

    @classmethod
    def doubling(cls, lengths: np.ndarray, stops: np.ndarray) -> list[Self]:
        """The rows alone, in twos and in fours. A group ends at each of the `stops`, and holds no row of length 0."""
        index = np.arange(len(lengths))
        starts = np.append(True, stops[:-1] | (lengths[:-1] == 0) | (lengths[1:] == 0))
        position = index - np.maximum.accumulate(np.where(starts, index, 0))
        return [cls.of(index - position % size, lengths) for size in (1, GROUP // 2, GROUP)]

    @property
    def last(self) -> Array:
        """The last row of each row's group."""
        return jnp.arange(len(self.first), dtype=np.int32) + jnp.sum(self.follows[:, :, 0, 0], axis=0, dtype=np.int32)

    def later(self, x: AnyArray) -> Array:
        """For each row, the sum over those after it in its group."""
        padded = jnp.pad(x, ((0, GROUP - 1), (0, 0), (0, 0)))
        terms = [jnp.where(self.follows[gap - 1], padded[gap : gap + len(x)], 0) for gap in range(1, GROUP)]
        return sum(terms[1:], terms[0])

    def earlier(self, x: AnyArray) -> Array:
        """For each row, the sum over those before it in its group."""
        terms = [
            jnp.pad(jnp.where(self.follows[gap - 1], x, 0), ((gap, 0), (0, 0), (0, 0)))[: len(x)]
            for gap in range(1, GROUP)
        ]
        return sum(terms[1:], terms[0])

    def gathered(self, x: Array) -> Array:
        """Each group's sum in its first row, and 0 in the others."""
        return jnp.where((self.first == np.arange(len(x), dtype=np.int32))[:, None, None], x + self.later(x), 0)

    def merged(self, normals: Array) -> Array:
        """The standard normal of each group's Brownian increment, in its first row."""
        return self.gathered(jnp.sqrt(self.share) * normals)

    def bridge(self, normals: Array) -> Array:
        """The increments of a standard Brownian bridge across each group, which are independent of `merged`."""
        return jnp.sqrt(self.share) * normals - self.share * self.merged(normals)[self.first]

    def at_ends(self, values: PyTree) -> PyTree:
        """Values at the nodes, with those of its group's end in place of each that has none."""
        return jax.tree.map(lambda x: x[jnp.pad(self.first + 1, (1, 0))], values)


class CoarseLevel(Node):
    """A grid's sub-steps, merged in groups."""

    times: AnyArray  # (steps + 1,): each node's, moved to the end of its group
    layout: PyTree  # the scheme's, for those times
    sub_steps: Groups
    steps: Groups | None  # None if no node lies inside a group
    bridged: bool = static()  # whether such a node lies on a bridge, for which each step has one sub-step

    @classmethod
    def all_of(cls, steps: TimeSteps, layout: PyTree) -> tuple["CoarseLevel", list["CoarseLevel"]]:
        """The steps as they are, and three levels whose steps double. The first of those is often the same.

        It is not where a product's dates are so close that groups span them. All three then keep only the nodes of
        the coarsest, so that they differ in the model's steps alone.
        """
        assert steps.counts is not None
        fine, times = SubSteps.of(steps.counts), steps.grid.times
        lengths, index = np.diff(times)[fine.step] * fine.fraction, np.arange(len(fine.step))
        firsts = [np.asarray(groups.first) for groups in Groups.doubling(lengths, lengths == 0)]
        spans = not np.isin(fine.last + 1, np.append(firsts[-1], len(index))).all()

        bridged = steps.continuous and not steps.basket

        def level(first: np.ndarray, seen: np.ndarray) -> CoarseLevel:
            ends = np.searchsorted(seen, seen[fine.last], side="right")  # one past each step's last sub-step
            moved = np.concatenate([times[:1], np.asarray(fine.times(times))[ends]])
            merged = np.bincount(first, lengths, len(index))
            step = np.searchsorted(ends, index, side="right").astype(np.int32)
            groups = Groups.of(np.searchsorted(ends, ends), np.diff(times)) if spans else None
            new = _merged_layout(layout, step, merged, ends)
            return cls(moved.astype(float_type()), new, Groups.of(first, lengths), groups, bridged)

        if spans and not steps.continuous:
            return level(index, index), [level(first, firsts[-1]) for first in firsts]
        levels = [level(first, first) for first in firsts]
        return levels[0], levels

    def simulation(self, model: Model, times: Array, moved: Array, tables: PyTree) -> Simulation:
        """The model's paths on this level's nodes, `moved`, from the normals of the fine one, whose grid is `times`."""
        if isinstance(self.layout, SteppingLayout):
            return _CoarseStepping.of(
                SteppingSimulation.of(model, moved, self.layout, tables), self, model._rates(times)
            )
        assert isinstance(model, GaussianModel)
        increments = _CoarseIncrements.of(GaussianSimulation.of(model, moved, self.layout), self)
        if self.steps is None or self.bridged:
            return GaussianSimulation(*model._rates(times), increments)
        return _CoarseGaussian(*model._rates(moved), increments, self.steps)


def _merged_layout(layout: PyTree, step: np.ndarray, lengths: np.ndarray, ends: np.ndarray) -> PyTree:
    """The layout for sub-steps of these `lengths`, each in this `step`. `ends` is one past each step's last."""
    totals, before = np.bincount(step, lengths)[step], np.cumsum(lengths) - lengths
    fraction, elapsed = (
        np.divide(part, totals, out=np.zeros(len(step)), where=totals > 0)
        for part in (lengths, before - before[np.searchsorted(step, step)])
    )
    sub_steps = SubSteps(step, fraction, elapsed, (ends - 1).astype(np.int32))
    if isinstance(layout, SteppingLayout):
        return layout._replace(sub_steps=sub_steps, moves=lengths > 0)
    if not isinstance(layout, SubSteps):
        return layout
    # A Gaussian model reads a step's coefficients off its last sub-step, which must therefore have a length.
    last = np.full(len(ends), -1, np.int32)
    np.maximum.at(last, step[lengths > 0], np.flatnonzero(lengths))
    return sub_steps._replace(last=last)


def _loadings(final_returns: Callable[[Array], Array], sub_steps: int, motions: int) -> Array:
    """Unit rows ``(assets, motions)`` that say which Brownian motions move each asset. Any would be unbiased."""
    unit = jnp.concatenate([jnp.eye(motions), -jnp.eye(motions)], axis=1) / sub_steps**0.5
    returns = constant(final_returns(jnp.tile(unit, (sub_steps, 1))))
    rows = unit_vector(finite(returns[:, :motions] - returns[:, motions:]), 1)
    return jnp.where(rows.any(axis=1, keepdims=True), rows, 1 / motions**0.5)


class _CoarseStepping(Simulation):
    inner: Simulation
    level: CoarseLevel
    loadings: Array | None  # None if nothing is bridged

    size = forwarded("inner")
    smoothness = forwarded("inner")
    deviations = forwarded("inner")

    @classmethod
    def of(cls, inner: Simulation, level: CoarseLevel, fine_rates: tuple[Array, Array, Array]) -> Self:
        loadings, count = None, len(level.sub_steps.first)
        if level.steps is not None and level.bridged:
            still = constant(inner)
            loadings = _loadings(lambda z: still.paths(z, z[:0]).returns[-1], count, inner.size // count)
        return cls(*fine_rates, inner, level._replace(layout=None), loadings)

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        by_step, groups = normals.reshape(len(self.level.sub_steps.first), -1, normals.shape[-1]), self.level.steps
        paths = self.inner.paths(self.level.sub_steps.merged(by_step).reshape(normals.shape), conditioning)
        if groups is None or self.loadings is None:
            return paths
        assert paths.variances is not None and paths.ratios is not None
        variances, remaining = paths.variances[groups.first], groups.later(groups.share)
        noise = groups.later(groups.bridge(contract("am,kmp->kap", self.loadings, by_step)))
        moves = (paths.returns - previous(paths.returns))[groups.first]
        returns = paths.returns - remaining * moves - safe_sqrt(variances) * noise
        interest = -jnp.diff(safe_log(paths.discounts), axis=0)[groups.first]
        return paths._replace(
            returns=returns,
            ratios=jnp.where(groups.follows[0], jnp.exp(returns), paths.ratios),
            variances=variances * groups.share,
            discounts=paths.discounts * jnp.exp(jnp.pad(remaining[:, 0] * interest, ((1, 0), (0, 0)))),
        )


class _CoarseIncrements(Increments):
    """The first conditioning normals are one Brownian increment for each sub-step. Any others pass unchanged."""

    inner: Increments
    level: CoarseLevel
    count: int = static()  # of those first normals
    loadings: Array | None  # None if they drive no bridge

    conditioning = forwarded("inner")
    correlation_factor = forwarded("inner")
    reorder = forwarded("inner")
    cumulant = forwarded("inner")

    @classmethod
    def of(cls, simulation: GaussianSimulation, level: CoarseLevel) -> Self:
        count = len(level.sub_steps.first) if isinstance(level.layout, SubSteps) else 0
        loadings, still = None, constant(simulation.increments)
        if count and level.steps is not None and level.bridged:
            others = ((0, still.conditioning - count), (0, 0))
            loadings = _loadings(lambda z: still.moments(jnp.pad(z, others)).drift.sum(axis=0), count, 1)
        return cls(simulation.increments, level._replace(layout=None), count, loadings)

    def typical_deviation(self) -> Array:
        typical, groups = self.inner.typical_deviation(), self.level.steps
        return typical if groups is None else jnp.sqrt(groups.share[:, 0]) * typical[groups.first]

    def moments(self, normals: Array) -> Moments:
        own, groups = normals[: self.count, None], self.level.steps
        if self.count:
            normals = jnp.concatenate([self.level.sub_steps.merged(own)[:, 0], normals[self.count :]])
        moments = self.inner.moments(normals)
        if groups is None:
            return moments
        deviation = moments.deviation[groups.first]
        factors, log_weights = groups.at_ends((moments.factors, moments.log_weights))
        moments = moments._replace(deviation=jnp.sqrt(groups.share) * deviation, factors=factors)
        moments = moments._replace(log_weights=log_weights)
        if self.loadings is None or moments.variance is None:
            return moments
        # The Gaussian part bridges itself. The conditioning normals drive the rest of the variance.
        variance = moments.variance[groups.first]
        noise = self.loadings[None] * safe_sqrt(variance - deviation**2) * groups.bridge(own)
        drift = groups.share * moments.drift[groups.first] + noise
        return moments._replace(drift=drift, variance=variance * groups.share)


class _CoarseGaussian(GaussianSimulation):
    """Paths that make a group's whole move in its first step."""

    groups: Groups

    def shocks(self, moments: Moments, normals: Array) -> Array:
        return self.groups.gathered(super().shocks(moments, normals))
