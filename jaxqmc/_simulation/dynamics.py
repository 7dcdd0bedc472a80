"""A model's `start`, `step` and `on_date`, traced and checked, as the loop over time takes them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxqmc._core.checks import as_count, show
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.functions import Function, as_float
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import static
from jaxqmc._core.subclassing import with_fields
from jaxqmc._core.types import PyTree
from jaxqmc._market.curve import Curve
from jaxqmc._market.dated import with_leaf_times
from jaxqmc._models.base import Model
from jaxqmc._models.local.tabulated import TabulatedModel
from jaxqmc._paths.path import State, Step


def as_tabulated(model: Model) -> TabulatedModel | None:
    """The model, if it has tables. A subclass's own `start` or `step` does not take them."""
    return model if isinstance(model, TabulatedModel) and model._has_tables else None


def _rates(model: Model) -> dict[str, PyTree]:
    """The fields that the loop itself reads. None if a user's property makes the dividend, perhaps from their times."""
    if isinstance(getattr(type(model), "dividend", None), property):
        return {}
    return {name: getattr(model, name) for name in ("rate", "dividend") if name in model._leaf_fields}


def _as_given(model: Model, given: Model) -> Model:
    """A user's `traced` model with the times that it was `given`, as its own code expects them."""

    def restored(part: PyTree, twin: PyTree) -> PyTree:
        return part._replace(values=twin.values) if isinstance(part, Curve) else twin

    rates = jax.tree.map(restored, _rates(given), _rates(model), is_leaf=lambda part: isinstance(part, Curve))
    return model._replace(**rates)


def traced(model: Model, terminal: bool = False) -> Model:
    """The model as compiled code takes it: with no Python function in it, and with its times as leaves.

    A user's class keeps its times, which its code may read, but for those of the `_rates`. `terminal` says that
    each payment depends on the spots of one date alone.
    """
    model = model._with_leaf_times() if model._built_in else model._replace(**with_leaf_times(_rates(model)))
    return model._traced(terminal)


def shifted(model: Model, given: Model, shift: Array) -> Model:
    """The `traced` form of the `given` model, with its volatilities raised as vega asks."""
    if model._built_in:
        return _own_shifted(model, shift)
    model = _shifted(_as_given(model, given), shift)
    return model._replace(**with_leaf_times(_rates(model)))


def _shifted(model: Model, shift: Array) -> Model:
    return with_fields(model, "shift_volatility", model.shift_volatility(shift))


_own_shifted = set_up_jit(_shifted)


class _Declared(Function):
    """A built-in model's method. Its comparisons only choose between formulas or cells, so they mean no jump."""

    order: int = static()

    @property
    def smoothness(self) -> int:
        return self.order


class Dynamics(NamedTuple):
    """A model's methods, traced. Each takes the model first."""

    start: Function
    step: Function | None  # gives the state, and apart from it the step's variance; None for a model with tables
    on_date: Function | None

    @property
    def is_declared(self) -> bool:
        """Whether the steps are a built-in model's."""
        return self.step is None or isinstance(self.step, _Declared)

    @classmethod
    def of(cls, model: Model, given: Model) -> "Dynamics":
        """For the `traced` form of the `given` model."""
        leaves, structure = jax.tree.flatten(model)
        # The user's code may read globals that have changed. The library's does not.
        if model._built_in:
            return _built_in(structure, tuple((np.shape(x), jnp.result_type(x)) for x in leaves), float_type())
        return cls.trace(model, model._step_smoothness, lambda model: _as_given(model, given))

    @classmethod
    def trace(cls, model: Model, smoothness: int | None, seen: Callable[[Model], Model] = lambda model: model) -> Self:
        """Trace the methods of the model as it is `seen`. A `smoothness` of None is read from their operations."""
        name, shape = type(model).__name__, model._shape

        def example(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, float_type())

        def declared(function: Function) -> Function:
            return function if smoothness is None else _Declared(**vars(function), order=smoothness)

        trace = functools.partial(Function.trace, lift=smoothness is None)
        start = trace(f"{name}.start", lambda model: _checked("start", model, seen(model).start())[0], model)
        state = start.example

        def apply_event(model: Model, state: State, index: Array) -> State:
            return _checked("on_date", model, seen(model).on_date(state, index), state)[0]

        def advance(model: Model, state: State, step: Step) -> tuple[State, Array | None]:
            return _checked("step", model, seen(model).step(state, step), state)

        one_step = None
        if not as_tabulated(model):
            count = as_count("normals_per_step", model.normals_per_step)
            step = Step(example(), example(), example(count), example(*shape))  # type: ignore[arg-type]
            one_step = declared(trace(f"{name}.step", advance, model, state, step, source=type(model).step))
        if not model._has_dates:
            return cls(start, one_step, None)
        index = jax.ShapeDtypeStruct((), np.int32)
        on_date = trace(f"{name}.on_date", apply_event, model, state, index, source=type(model).on_date)
        return cls(start, one_step, declared(on_date))


@functools.lru_cache(maxsize=64)
def _built_in(structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...], _float: np.dtype) -> Dynamics:
    model = jax.tree.unflatten(structure, [np.zeros(shape, dtype) for shape, dtype in leaves])
    return Dynamics.trace(model, model._step_smoothness)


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
