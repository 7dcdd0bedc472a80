"""The paths of a model that only steps: one loop over time, around the model's own functions."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.exp_log import log_of_ratio
from jaxqmc._core.numerics import contract, float_type, safe_divide, safe_sqrt
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._models.base import Model
from jaxqmc._models.local.scheme import Move
from jaxqmc._models.local.tabulated import as_tabulated
from jaxqmc._models.market_model import MarketModel
from jaxqmc._paths.block import Paths
from jaxqmc._paths.grid import Grid
from jaxqmc._paths.path import State, Step
from jaxqmc._paths.simulation import Simulation
from jaxqmc._paths.sub_steps import SubSteps
from jaxqmc._simulation.dynamics import Dynamics, JointDynamics

# A model never sees a length of 0. It gets this one, and the result is dropped.
NO_LENGTH = 1e-3


class SteppingLayout(NamedTuple):
    """What the loop needs from the host."""

    dynamics: Dynamics | JointDynamics
    sub_steps: SubSteps
    moves: AnyArray  # (sub-steps,): whether each has a length
    events: AnyArray | None  # (sub-steps,): the model's date at the end of each, or -1

    @classmethod
    def of(cls, dynamics: Dynamics | JointDynamics, grid: Grid, counts: np.ndarray | None) -> Self:
        """With `counts` sub-steps in each step, by default one."""
        sub_steps = SubSteps.of(np.ones(grid.steps, int) if counts is None else counts)
        moves = np.diff(grid.times)[sub_steps.step] > 0
        if not dynamics.has_events:
            return cls(dynamics, sub_steps, moves, None)
        # Up to maturity, the steps of length 0 are the model's dates, in order.
        dated = ~moves & (sub_steps.step < grid.last) & (sub_steps.elapsed == 0)
        return cls(dynamics, sub_steps, moves, np.where(dated, dated.cumsum() - 1, -1).astype(np.int32))

    def times(self, grid: Array) -> Array:
        """Those at which the sub-steps start and end. As time passes, an event of today stays today's."""
        return jnp.asarray(self.sub_steps.times(grid.at[1].set(jnp.where(self.moves[0], grid[1], grid[0]))))

    def lengths(self, times: Array) -> Array:
        """Those that the model is given."""
        return jnp.where(self.moves, jnp.diff(times), NO_LENGTH)


class Walk(NamedTuple):
    """What the loop over time leaves, with the sub-steps on the first axis and the paths on the last."""

    states: State  # today, and after each sub-step
    variances: Array | None  # as in `State`
    moves: Move | None  # under a `TabulatedModel`


class SteppingSimulation(Simulation):
    """Here `carry` and `discounts` are those of the sub-steps."""

    model: Model
    layout: SteppingLayout
    starts: Array  # (sub-steps,), as is the next
    lengths: Array
    tables: PyTree  # those of a `TabulatedModel`
    correlation_factor: Array | None
    mixing: Array | None  # as the model's, as is the next
    drifts: Array | None

    @classmethod
    def of(cls, model: Model, grid: Array, layout: SteppingLayout, tables: PyTree = None) -> Self:
        """On a grid of times. The `tables` are worked out unless they are given."""
        times = layout.times(grid)
        return cls.timed(model, layout, times[:-1], layout.lengths(times), *model._rates(times)[1:], tables)

    @classmethod
    def timed(
        cls,
        model: Model,
        layout: SteppingLayout,
        starts: Array,
        lengths: Array,
        carry: Array,
        discounts: Array,
        tables: PyTree,
    ) -> Self:
        """The same, from what each sub-step is given."""
        spot, factor = jnp.broadcast_to(jnp.asarray(model.spot, carry.dtype), (model._assets,)), None
        if tables is None and (tabulated := as_tabulated(model)):
            tables = tabulated._tables(starts, lengths, starts[0], layout.moves)
        if isinstance(model, MarketModel) and layout.dynamics.is_declared:
            factor = model._correlation_factor()
        drifts = model._drifts(starts, lengths)
        return cls(spot, carry, discounts, model, layout, starts, lengths, tables, factor, model._mixing(), drifts)

    @property
    def size(self) -> int:
        return len(self.carry) * self.model.normals_per_step

    @property
    def smoothness(self) -> int:
        order = self.layout.dynamics.smoothness
        return min(order, tabulated._table_smoothness) if (tabulated := as_tabulated(self.model)) else order

    def correlation(self) -> Array | None:
        return super().correlation() if self.layout.dynamics.is_declared else None

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        states, variances, _ = self.walk(self.shocks(normals))
        sub_steps, assets = self.layout.sub_steps, len(self.spot)
        rows = jnp.pad(jnp.where(sub_steps.last < 0, len(self.carry), sub_steps.last + 1), (1, 0))  # Padding has none.
        states = jax.tree.map(lambda x: x[rows], states)
        spots = jnp.reshape(states.spot, (len(rows), assets, -1))
        today = jnp.reshape(self.layout.dynamics.begin(self.model).spot, assets)
        ratios = spots[1:] / today[None, :, None]
        discounts = self.discounts[rows][:, None] if states.discount is None else states.discount
        if self.tables is not None:
            discounts = spoiled(discounts, spots[-1])
        if variances is not None:
            variances = self._by_step(variances.reshape(len(variances), assets, -1))
        paths = Paths(today, log_of_ratio(ratios), discounts, variances, ratios, states.factors, states.log_weight)
        return paths._replace(correlation=self.correlation())

    def _by_step(self, values: Array) -> Array:
        sub_steps = self.layout.sub_steps
        return jax.ops.segment_sum(values, sub_steps.step, len(sub_steps.last), indices_are_sorted=True)

    def shocks(self, normals: Array) -> Array:
        """The normals after any `mixing`: ``(sub-steps, motions, paths)``."""
        normals = normals.reshape(len(self.carry), self.model.normals_per_step, -1)
        if (factor := self.mixing) is None:
            return normals
        return contract("kab,kbp->kap", jnp.tile(factor.astype(normals.dtype), (len(normals), 1, 1)), normals)

    def _steps(self, shocks: Array) -> Step:
        """All sub-steps, along the first axis."""
        carry = self.carry.reshape(len(self.carry), *self.model._shape)
        shocks = shocks if self.drifts is None else shocks + self.drifts.astype(shocks.dtype)[:, :, None]
        return Step(self.starts, self.lengths, shocks, carry)

    def _start(self, shocks: Array) -> State:
        # Zeros made from the normals vary over the same devices as they do, which `shard_map` asks of a loop.
        return jax.tree.map(
            lambda x: x[..., None] + jnp.zeros_like(shocks, float_type(), shape=(*x.shape, shocks.shape[-1])),
            self.layout.dynamics.begin(self.model),
        )

    def walk(self, shocks: Array) -> Walk:
        """The loop over time."""
        dynamics = self.layout.dynamics

        # The loop holds the state with one more axis. Else XLA would step it in place, and that does not vectorise.
        def body(held: State, row: tuple[Step, PyTree, AnyArray, AnyArray | None]) -> tuple[State, PyTree]:
            state, (sub_step, table, moves, event) = jax.tree.map(lambda x: x.squeeze(0), held), row
            moved, variance, move = dynamics.advance(self.model, state, sub_step, table)
            state, variance = _choose(moves, (moved, variance), (state, jax.tree.map(jnp.zeros_like, variance)))
            if event is not None and dynamics.has_events:
                after = dynamics.apply_event(self.model, state, jnp.maximum(event, 0))
                state = _choose(event >= 0, after, state)
            return _as_row(state), (state, variance, move)

        # A gradient works each step out again, which is faster than storing its parts. That could hide a jump.
        step = jax.checkpoint(body, prevent_cse=False) if self.smoothness > JUMP else body
        rows = self._steps(shocks), self.tables, self.layout.moves, self.layout.events
        first = _as_row(self._start(shocks))
        states, *others = lax.scan(step, first, rows)[1]
        return Walk(jax.tree.map(lambda *parts: jnp.concatenate(parts), first, states), *others)

    def deviations(self) -> Array:
        """Those of a step from today's state, by differences of one standard deviation in each normal."""
        count = self.model.normals_per_step
        unit = jnp.concatenate([jnp.eye(count), -jnp.eye(count)], axis=1)
        shocks = self.shocks(jnp.tile(unit, (len(self.carry), 1)))

        def variance(step: Step, table: PyTree) -> Array:
            spots = self.layout.dynamics.advance(self.model, self._start(shocks), step, table)[0].spot
            up, down = jnp.reshape(spots, (-1, 2, count)).swapaxes(0, 1)
            return jnp.sum(safe_divide(up - down, abs(up) + abs(down)) ** 2, axis=1)

        variances = jax.vmap(variance)(self._steps(shocks), self.tables)
        return safe_sqrt(self._by_step(jnp.where(self.layout.moves[:, None], variances, 0)))


def spoiled(discounts: Array, final: Array) -> Array:
    """NaN on the paths whose `final` spots are. A comparison in a payoff would turn that into a number."""
    return discounts * jnp.where(jnp.isnan(final).any(axis=0), jnp.nan, 1).astype(final.dtype)[None]


def _as_row(state: State) -> State:
    return jax.tree.map(lambda x: x[None], state)


def _choose(flag: AnyArray, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)
