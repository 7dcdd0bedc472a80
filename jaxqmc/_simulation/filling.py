"""Dates that are closer together than a local volatility's steps need be. The spots on them are filled in.

A step moves a log-spot by ``slope * w + curvature * w**2`` and a drift, where w is its Brownian motion's move over the
root of the step's length. The same formula holds part of the way, where a Brownian bridge gives w. So a daily date
costs a normal and a few products, and the model steps about once a week. The error vanishes with the steps, and is
measured with theirs: a coarser level merges steps, and fills the same Brownian path in. Under a random variance the
formula misses the step's end, and the difference is spread evenly over the step.

Every step has the same number of nodes, so that all this works on whole arrays. Spare nodes repeat the step's end.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import constant
from jaxqmc._core.exp_log import log_of_ratio
from jaxqmc._core.numerics import contract, safe_divide, safe_sqrt
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._models.base import Model
from jaxqmc._models.local.scheme import Move
from jaxqmc._models.local.tabulated import TabulatedModel
from jaxqmc._paths.block import Paths
from jaxqmc._paths.simulation import Simulation
from jaxqmc._simulation.coarsening import Groups
from jaxqmc._simulation.stepping import NO_LENGTH, SteppingLayout, SteppingSimulation, spoiled

# Up to this many assets, one product both correlates the normals and makes the bridges.
_FEW_ASSETS = 6


class FilledLevel(NamedTuple):
    """The steps in groups, with the table that each reads. A group needs only one, so two levels can share a set."""

    groups: Groups
    table: AnyArray  # (steps,)
    tabulated: AnyArray  # (2, steps): the first and the last step of the group that each table is for

    @classmethod
    def doubling(cls, lengths: np.ndarray, stops: np.ndarray) -> list[Self]:
        """As `Groups.doubling`. The second step of a four starts no pair, so its table is free to be the four's."""
        ones, twos, fours = Groups.doubling(lengths, stops)
        steps, pairs, quads = (
            np.stack([groups.first, np.searchsorted(groups.first, groups.first, side="right") - 1]).astype(np.int32)
            for groups in (ones, twos, fours)
        )
        shared = np.where(pairs[0] == steps[0], pairs, quads)
        return [
            cls(ones, steps[0], steps),
            cls(twos, pairs[0], shared),
            cls(fours, np.minimum(quads[0] + 1, quads[1]), shared),
        ]

    @property
    def read(self) -> Array:
        """Which tables this level reads."""
        return jnp.zeros(len(self.table), bool).at[self.table].set(True)

    def spans(self, times: Array) -> tuple[Array, Array]:
        """For each table, when its group starts and how long that lasts. `times` is the grid."""
        first, last = self.tabulated
        ends = _with_today_passed(times)[:: (len(times) - 1) // len(first)]
        return ends[first], ends[last + 1] - ends[first]


def _with_today_passed(times: Array) -> Array:
    """As time passes, an event of today stays today's."""
    return jnp.where(times > 0, times, times[0])


class FilledSimulation(Simulation):
    """Its Brownian increments are those of the model's steps. The bridges take the other normals.

    Each step of a group starts from the group's start, and only the last one's move is kept. So all levels share one
    program.
    """

    steps: SteppingSimulation
    groups: Groups
    passed: Array  # (steps, nodes of one): the share of its step that has passed at each
    bridges: Array  # (steps, nodes of one, those less 1): from normals to the bridge, on the group's scale

    single_precision: ClassVar[bool] = True  # since only a payoff that jumps has its dates filled in

    size = forwarded("steps")
    correlation_factor = forwarded("steps")
    smoothness = forwarded("steps")

    @classmethod
    def of(cls, model: Model, times: Array, layout: SteppingLayout, level: FilledLevel, tables: PyTree) -> Self:
        starts, spans, tables = jax.tree.map(lambda x: x[level.table], (*level.spans(times), tables))
        groups, times, count = level.groups, _with_today_passed(times), len(starts)
        spot, carry, discounts = model._rates(times)
        totals = groups.gathered(carry.reshape(count, -1, len(spot)).sum(axis=1)[:, :, None])[groups.first, :, 0]
        keeps = layout.moves & (groups.last == np.arange(count, dtype=np.int32))
        timing = starts, jnp.where(layout.moves, spans, NO_LENGTH), totals
        steps = SteppingSimulation.timed(model, layout._replace(moves=keeps), *timing, discounts, tables)

        nodes = times[1:].reshape(count, -1)
        before = jnp.append(times[0], nodes[:-1, -1])[:, None]
        passed = jnp.where(nodes < nodes[:, -1:], safe_divide(nodes - before, nodes[:, -1:] - before), 1)
        # Theta changes the first step's length, and so its share.
        share = safe_divide(nodes[:, -1:] - before, spans[:, None], 1)[:, :, None]
        bridges = safe_sqrt(share) * _bridges(passed)
        return cls(spot, carry, discounts, steps, groups._replace(share=share), passed, bridges)

    @property
    def conditioning(self) -> int:
        return len(self.bridges) * len(self.spot) * self.bridges.shape[-1]

    def deviations(self) -> Array:
        shares = jnp.diff(self.passed, prepend=0.0) * self.groups.share[:, 0]
        by_node = safe_sqrt(shares)[:, :, None] * self.steps.deviations()[self.groups.last][:, None]
        return by_node.reshape(self.carry.shape)

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        """The paths may be a multiple of the columns of `conditioning`, which then repeat.

        If the normals are in single precision, so are the random moves. The spots that those add up to are not.
        """
        return self._filled(normals, self._noise(conditioning))

    def along(self, conditioning: Array, slope: Array) -> Callable[[Array, Array], Paths]:
        base, slope = self._noise(conditioning), self._noise(slope)
        return lambda normals, x: self._filled(normals, base + slope * x[None, None, None])

    def _noise(self, normals: Array) -> Array:
        """The correlated bridges: ``(steps, nodes of one, assets, paths)``. The normals may be in single precision."""
        (count, nodes, _), assets, paths = self.bridges.shape, len(self.spot), normals.shape[-1]
        factor = jnp.eye(assets) if self.correlation_factor is None else self.correlation_factor
        bridges, factor = self.bridges.astype(normals.dtype), factor.astype(normals.dtype)
        if assets <= _FEW_ASSETS:
            bridges = (bridges[:, :, None, :, None] * factor[None, None, :, None]).reshape(count, nodes * assets, -1)
        else:
            normals = contract(
                "kab,kbp->kap", jnp.tile(factor, (count * (nodes - 1), 1, 1)), normals.reshape(-1, assets, paths)
            )
        noise = contract("kij,kjp->kip", bridges, normals.reshape(count, bridges.shape[-1], -1))
        return noise.reshape(count, nodes, assets, paths)

    def _filled(self, normals: Array, noise: Array) -> Paths:
        steps, dtype = self.steps, normals.dtype
        groups = self.groups._replace(share=self.groups.share.astype(dtype))
        moves = steps.shocks(jnp.sqrt(groups.share) * normals.reshape(len(groups.first), -1, normals.shape[-1]))
        # XLA would work an array out again for each node, but it never repeats a division. This one is by 1.
        one, columns = constant(self.passed[0, -1]), noise.shape[-1]
        earlier = groups.earlier(moves) / one.astype(dtype)
        states, _, move = steps.walk(earlier + moves)
        assert move is not None
        model, drifts, spots = steps.model, steps.drifts, jnp.asarray(states.spot)[1:].reshape(move.slope.shape)
        assert isinstance(model, TabulatedModel)
        if pinned := model.normals_per_step > len(self.spot):
            own = np.array(model._spot_normals())
            earlier, moves, drifts = jax.tree.map(lambda x: x[:, own], (earlier, moves, drifts))
            move = Move(move.slope[groups.last], move.curvature[groups.last])
        # With one more row than the spots, the logarithms cannot overwrite those. In place they would not vectorise.
        logs = jnp.pad(log_of_ratio(spots * (1 / self.spot)[None, :, None]), ((1, 0), (0, 0), (0, 0))) / one
        start, after, slope, curvature, earlier, moves = (
            row.reshape(len(row), 1, len(self.spot), -1, columns)
            for row in (logs[:-1], logs[1:], move.slope, move.curvature, earlier, moves)
        )
        passed, share = self.passed[:, :, None, None, None], self.groups.share
        elapsed = groups.earlier(share)[:, None, None] + share[:, None, None] * passed
        w = earlier + passed.astype(dtype) * moves + noise[:, :, :, None].astype(dtype)

        def moved(w: Array, elapsed: Array) -> Array:
            w = w if drifts is None else w + (elapsed * drifts[:, None, :, None, None]).astype(dtype)
            random = w * (slope + curvature * w) - Move(slope, curvature).log_mean(elapsed.astype(dtype))
            return start + elapsed * steps.carry[:, None, :, None, None] + random.astype(start.dtype)

        inside = moved(w, elapsed)
        if pinned:
            inside += elapsed * (after[groups.last] - moved((earlier + moves)[groups.last], one)) / one
        returns = jnp.where(~groups.follows[0][:, None, None] & (passed == 1), after, inside)
        discounts = spoiled(self.discounts[:, None], spots[-1])
        return Paths(self.spot, returns.reshape(*self.carry.shape, -1), discounts, correlation=steps.correlation())


def _bridges(passed: Array) -> Array:
    """For each step, the matrix that makes a standard Brownian bridge at these shares of it, of which the last is 1.

    The bridge over the share that is left is a sum of independent terms, one for each node.
    """
    left = 1 - passed
    left_before = jnp.pad(left[:, :-2], ((0, 0), (1, 0)), constant_values=1)
    terms = safe_sqrt(safe_divide(left_before - left[:, :-1], left_before * left[:, :-1]))
    count = passed.shape[1]
    return left[:, :, None] * terms[:, None] * np.tri(count, count - 1, dtype=passed.dtype)[None]
