"""The paths of a model that only steps: one loop over time, around the model's own functions."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxqmc._core.checks import as_count, as_times, show
from jaxqmc._core.functions import Function, as_float
from jaxqmc._core.numerics import contract, float_type, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.pytree import static
from jaxqmc._core.subclassing import overrides
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._models.base import Model
from jaxqmc._models.correlation import correlation_factor
from jaxqmc._models.simulation import Simulation, rates
from jaxqmc._models.sub_steps import SubSteps, sub_step_counts
from jaxqmc._paths.block import Paths
from jaxqmc._paths.grid import Grid
from jaxqmc._paths.path import State, Step


class TabulatedModel(Model):
    """A built-in model that does part of each step's work once for all paths. Its `step` is the two parts in turn."""

    def _tables(self, steps: Step, now: Array) -> PyTree:
        """What each of the `steps` needs, along the first axis as they are. They have no normals."""
        raise NotImplementedError

    def _advance(self, state: State, step: Step, table: PyTree) -> State:
        """As `step`, given this step's part of the tables."""
        raise NotImplementedError

    def _traced(self) -> Self:
        """The model with the user's functions traced, as their globals are now."""
        return self

    def _refitted(self, now: Real) -> Self:
        """A traced model whose numbers have moved since, with what was fitted to them brought up to date."""
        return self

    def _table(self, step: Step) -> PyTree:
        steps = jax.tree.map(lambda x: jnp.asarray(x)[None], step._replace(normals=None))
        return jax.tree.map(lambda x: x[0], self._tables(steps, jnp.zeros(())))

    def step(self, state: State, step: Step) -> State:
        return self._advance(state, step, self._table(step))


def _as_tabulated(model: Model) -> TabulatedModel | None:
    """The model, if it has tables. A subclass's own `step` does not take them."""
    return model if isinstance(model, TabulatedModel) and not overrides(model, "_advance", ["step"]) else None


def traced(model: Model) -> Model:
    """The model with no Python function in it, so that compiled code depends only on what its functions compute."""
    return model._traced() if isinstance(model, TabulatedModel) else model


def refitted(model: Model, now: Real) -> Model:
    """A traced model after a bump of its numbers, seen from the time `now`."""
    return model._refitted(now) if isinstance(model, TabulatedModel) else model


class _Declared(Function):
    """A built-in model's method. Its comparisons only choose between formulas or cells, so they mean no jump."""

    order: int = static()

    @property
    def smoothness(self) -> int:
        return self.order


class Dynamics(NamedTuple):
    """A model's methods, traced. Each takes the model first."""

    start: Function
    step: Function  # takes the step's table last; gives the state, and apart from it the step's variance
    on_date: Function | None

    @classmethod
    def of(cls, model: Model) -> "Dynamics":
        leaves, structure = jax.tree.flatten(model)
        prepared = traced(model)
        after_tracing: object = jax.tree.structure(prepared)
        # The user's code may read globals that have changed. The library's does not.
        if type(model).__module__.startswith("jaxqmc.") and after_tracing == structure:
            return _built_in(structure, tuple((np.shape(x), jnp.result_type(x)) for x in leaves), float_type())
        return cls.trace(model, getattr(prepared, "_step_smoothness", None))

    @classmethod
    def trace(cls, model: Model, smoothness: int | None) -> Self:
        """Trace the methods. Their `smoothness` is read from their operations, unless it is given."""
        name, shape = type(model).__name__, model._shape

        def example(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, float_type())

        def declared(function: Function) -> Function:
            return function if smoothness is None else _Declared(**vars(function), order=smoothness)

        trace = functools.partial(Function.trace, lift=smoothness is None)
        start = trace(f"{name}.start", lambda model: _checked("start", model, model.start())[0], model)
        state = start.example

        def advance(model: Model, state: State, step: Step, table: PyTree) -> tuple[State, Array | None]:
            tabulated = _as_tabulated(model)
            following = tabulated._advance(state, step, table) if tabulated else model.step(state, step)
            return _checked("step", model, following, state)

        def apply_event(model: Model, state: State, index: Array) -> State:
            return _checked("on_date", model, model.on_date(state, index), state)[0]

        count = as_count("normals_per_step", model.normals_per_step)
        step = Step(example(), example(), example(count), example(*shape))  # type: ignore[arg-type]
        table = jax.eval_shape(TabulatedModel._table, model, step) if _as_tabulated(model) else None
        one_step = declared(trace(f"{name}.step", advance, model, state, step, table, source=type(model).step))
        if not len(model.dates):
            return cls(start, one_step, None)
        index = jax.ShapeDtypeStruct((), np.int32)
        on_date = trace(f"{name}.on_date", apply_event, model, state, index, source=type(model).on_date)
        return cls(start, one_step, declared(on_date))


@functools.lru_cache(maxsize=64)
def _built_in(structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...], _float: np.dtype) -> Dynamics:
    model = jax.tree.unflatten(structure, [np.zeros(shape, dtype) for shape, dtype in leaves])
    return Dynamics.trace(model, getattr(model, "_step_smoothness", None))


def _checked(method: str, model: Model, state: object, before: State | None = None) -> tuple[State, Array | None]:
    """The state that a model's method returned, in floats, and apart from it its variance."""
    name = f"{type(model).__name__}.{method}"
    if not isinstance(state, State):
        raise TypeError(f"{name} must return a jaxqmc.State, got {show(state)}")
    state = jax.tree.map(lambda leaf: as_float(name, leaf), state)
    variance = None if state.variance is None else jnp.broadcast_to(state.variance, model._shape)
    state = state._replace(variance=None)
    if np.shape(state.spot) != model._shape or np.shape(state.discount) or np.shape(state.log_weight):
        raise ValueError(
            f"{name} must give a spot of shape {model._shape}, and one number as discount or log_weight, "
            f"got the shapes {jax.tree.map(np.shape, state)}"
        )
    shapes = [jax.tree.map(lambda leaf: str(leaf.shape), item) for item in (state, before)]
    if before is not None and jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(f"{name} must keep the parts and shapes of the state, {shapes[1]}, got {shapes[0]}")
    return state, variance


class SteppingLayout(NamedTuple):
    """What the loop needs from the host."""

    dynamics: Dynamics
    sub_steps: SubSteps
    moves: AnyArray | None  # (sub-steps,): whether each has a length; None if all have
    events: AnyArray | None  # (sub-steps,): the model's date that each stands for, or -1

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics, grid: Grid) -> Self:
        per_year = model.steps_per_year
        counts = np.ones(grid.steps, int) if per_year is None else sub_step_counts(grid.times, per_year)
        sub_steps = SubSteps.of(np.maximum(counts, 1))
        moves = np.diff(grid.times)[sub_steps.step] > 0
        if moves.all():
            return cls(dynamics, sub_steps, None, None)
        # The steps of length 0 are the model's dates, in order, unless the product ends today and there are none.
        dated = ~moves & (sub_steps.step < grid.last)
        assert dated.sum() <= len(as_times("dates", model.dates))
        return cls(dynamics, sub_steps, moves, np.where(dated, dated.cumsum() - 1, -1).astype(np.int32))


class SteppingSimulation(Simulation):
    """Here `carry` and `discounts` are those of the sub-steps."""

    model: Model
    layout: SteppingLayout
    times: Array  # (sub-steps + 1,)
    tables: PyTree = None  # those of a `TabulatedModel`
    correlation: Array | None = None  # (assets, assets): of the spots' Brownian motions, if it is known

    @classmethod
    def of(cls, model: Model, times: Array, layout: SteppingLayout) -> Self:
        if layout.moves is not None:  # As time passes, an event of today stays today's.
            times = times.at[1].set(jnp.where(layout.moves[0], times[1], times[0]))
        times = jnp.asarray(layout.sub_steps.times(times))
        simulation, tabulated = cls(*rates(model, times), model, layout, times), _as_tabulated(model)
        tables = tabulated._tables(simulation._steps(None), times[0]) if tabulated else None
        correlation = None
        if model._assets > 1 and isinstance(layout.dynamics.step, _Declared) and hasattr(model, "correlation"):
            factor = correlation_factor(0.0 if model.correlation is None else model.correlation, model._assets)
            correlation = contract("ak,bk->ab", factor, factor)
        return simulation._replace(tables=tables, correlation=correlation)

    @property
    def size(self) -> int:
        return len(self.carry) * self.model.normals_per_step

    @property
    def smoothness(self) -> int:
        return min(function.smoothness for function in self.layout.dynamics[1:] if function is not None)

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        states, variances = self._states(normals)
        sub_steps, assets = self.layout.sub_steps, len(self.spot)
        rows = jnp.pad(sub_steps.last + 1, (1, 0))
        states = jax.tree.map(lambda x: x[rows], states)
        spots = jnp.reshape(states.spot, (len(rows), assets, -1))
        today = jnp.reshape(self.layout.dynamics.start(self.model).spot, assets)
        ratios = spots[1:] / today[None, :, None]
        discounts = self.discounts[rows][:, None] if states.discount is None else states.discount
        if self.tables is not None:  # A comparison in a payoff would turn an invalid volatility's NaN into a number.
            discounts *= jnp.where(jnp.isnan(spots[-1]).any(axis=0), jnp.nan, 1).astype(spots.dtype)[None]
        if variances is not None:
            variances = self._by_step(variances.reshape(len(variances), assets, -1))
        paths = Paths(today, safe_log(ratios), discounts, variances, ratios, states.factors, states.log_weight)
        return paths._replace(correlation=self.correlation)

    def _by_step(self, values: Array) -> Array:
        sub_steps = self.layout.sub_steps
        return jax.ops.segment_sum(values, sub_steps.step, len(sub_steps.last), indices_are_sorted=True)

    def _steps(self, normals: Array | None) -> Step:
        """All sub-steps, along the first axis. A model never sees a length of 0."""
        lengths, moves = jnp.diff(self.times), self.layout.moves
        normals = None if normals is None else normals.reshape(len(lengths), self.model.normals_per_step, -1)
        carry = self.carry.reshape(len(lengths), *self.model._shape)
        lengths = lengths if moves is None else jnp.where(moves, lengths, 1e-3)
        return Step(self.times[:-1], lengths, normals, carry)  # type: ignore[arg-type]

    def _states(self, normals: Array) -> tuple[State, Array | None]:
        """The state today and after each sub-step, and each sub-step's variance."""
        model, (start, step, on_date) = self.model, self.layout.dynamics
        advance = jax.vmap(step, (None, -1, Step(None, None, -1, None), None), -1)  # type: ignore[arg-type]

        def body(state: State, row: tuple[Step, PyTree, AnyArray | None, AnyArray | None]) -> tuple[State, PyTree]:
            sub_step, table, moves, event = row
            following = advance(model, state, sub_step, table)
            if moves is not None:
                following = _choose(moves, following, (state, jax.tree.map(jnp.zeros_like, following[1])))
            if on_date is not None and event is not None:
                after = jax.vmap(on_date, (None, -1, None), -1)(model, state, jnp.maximum(event, 0))
                following = _choose(event >= 0, after, following[0]), following[1]
            return following[0], following

        # Zeros made from the normals vary over the same devices as they do, which `shard_map` asks of a loop.
        first = jax.tree.map(
            lambda x: x[..., None] + jnp.zeros_like(normals, shape=(*x.shape, normals.shape[-1])), start(model)
        )
        rows = self._steps(normals), self.tables, self.layout.moves, self.layout.events
        states, variances = lax.scan(body, first, rows)[1]
        return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, states), variances

    def deviations(self) -> Array:
        """Those of a step from today's state, by differences of one standard deviation in each normal."""
        count, start = self.model.normals_per_step, self.layout.dynamics.start(self.model)
        unit = jnp.concatenate([jnp.eye(count), -jnp.eye(count)], axis=1)

        def variance(step: Step, table: PyTree) -> Array:
            spots = jax.vmap(
                lambda z: self.layout.dynamics.step(self.model, start, step._replace(normals=z), table)[0].spot, 1
            )
            up, down = spots(step.normals).reshape(2, count, -1)
            return jnp.sum(safe_divide(up - down, abs(up) + abs(down)) ** 2, axis=0)

        variances = jax.vmap(variance)(self._steps(jnp.tile(unit, (len(self.carry), 1))), self.tables)
        moves = self.layout.moves
        return safe_sqrt(self._by_step(variances if moves is None else jnp.where(moves[:, None], variances, 0)))


def _choose(flag: AnyArray, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)
