"""A model's `start`, `step` and `on_date`, traced and checked, as the loop over time takes them."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxqmc._core.checks import as_count, show
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.functions import Function, as_float
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.subclassing import with_fields
from jaxqmc._core.types import PyTree
from jaxqmc._market.curve import Curve
from jaxqmc._market.dated import with_leaf_times
from jaxqmc._models.base import KnownRates, Model
from jaxqmc._models.hybrid.joint import Joint
from jaxqmc._models.local.tabulated import Advanced, TabulatedModel, as_tabulated
from jaxqmc._paths.bonds import Bonds
from jaxqmc._paths.path import State, Step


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
    if isinstance(model, Joint):
        own = with_leaf_times({"rate": model.rate, "fx_volatilities": model.fx_volatilities})
        return model._with(traced(member, terminal) for member in model.members)._replace(dates=(), **own)
    model = model._with_leaf_times() if model._built_in else model._replace(**with_leaf_times(_rates(model)))
    return model._traced(terminal)


def shifted(model: Model, given: Model, shift: Array) -> Model:
    """The `traced` form of the `given` model, with its volatilities raised as vega asks."""
    if isinstance(model, Joint) and isinstance(given, Joint):
        each = zip(model.members, given.members, model._volatility_shifts(shift), strict=True)
        return model._with(member if own is None else shifted(member, twin, own) for member, twin, own in each)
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
    bond: Function | None  # None unless it is the user's

    @property
    def is_declared(self) -> bool:
        """Whether the steps are a built-in model's."""
        return self.step is None or isinstance(self.step, _Declared)

    @property
    def smoothness(self) -> int:
        """That of its functions. A model with tables adds its own."""
        return min((item.smoothness for item in (self.step, self.on_date) if item is not None), default=SMOOTH)

    @property
    def has_events(self) -> bool:
        return self.on_date is not None

    @property
    def gives_variance(self) -> bool:
        return self.step is None or self.step.example[1] is not None

    @property
    def factors(self) -> PyTree:
        """The shapes of `State.factors`."""
        return self.start.example.factors

    def begin(self, model: Model) -> State:
        return self.start(model)

    def advance(self, model: Model, state: State, step: Step, table: PyTree) -> Advanced:
        """One step of a block, whose paths are on the last axis."""
        if self.step is not None:
            axes = None, -1, Step(None, None, -1, None)  # type: ignore[arg-type]
            return *jax.vmap(self.step, axes, -1)(model, state._like(self.start.example), step), None  # type: ignore[return-value]
        assert isinstance(model, TabulatedModel)
        return model._advance(state, step, table)

    def apply_event(self, model: Model, state: State, index: Array) -> State:
        """The same for one of the model's dates."""
        assert self.on_date is not None
        return jax.vmap(self.on_date, (None, -1, None), -1)(model, state._like(self.start.example), index)

    def bonds(self, model: Model) -> Bonds:
        if self.start.example.discount is None:
            return known_bonds(model)
        if not model._defines_bond:
            raise TypeError(
                f"{type(model).__name__} must define bond(self, factors, time, maturity), since its rate is random and "
                "the product reads bond prices"
            )
        return Bonds(model, self.bond, None, True)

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

        def begin(model: Model) -> State:
            tabulated = as_tabulated(seen(model))
            return _checked("start", model, tabulated._begin() if tabulated else seen(model).start())[0]

        start = trace(f"{name}.start", begin, model)
        state = start.example

        def apply_event(model: Model, state: State, index: Array) -> State:
            return _checked("on_date", model, seen(model).on_date(state, index), state)[0]

        def advance(model: Model, state: State, step: Step) -> tuple[State, Array | None]:
            return _checked("step", model, seen(model).step(state, step), state)

        def price_bond(model: Model, factors: PyTree, time: Array, maturity: Array) -> Array:
            price = as_float(f"{name}.bond", seen(model).bond(factors, time, maturity))
            if price.size != 1:
                raise ValueError(f"{name}.bond must return one number, got shape {price.shape}")
            return price.reshape(())

        one_step = None
        if not as_tabulated(model):
            count = as_count("normals_per_step", model.normals_per_step)
            step = Step(example(), example(), example(count), example(*shape))  # type: ignore[arg-type]
            one_step = declared(trace(f"{name}.step", advance, model, state, step, source=type(model).step))
        bond = None
        if state.discount is not None and model._defines_bond and not model._built_in:
            bond = trace(
                f"{name}.bond", price_bond, model, state.factors, example(), example(), source=type(model).bond
            )
        if not model._has_dates:
            return cls(start, one_step, None, bond)
        index = jax.ShapeDtypeStruct((), np.int32)
        on_date = trace(f"{name}.on_date", apply_event, model, state, index, source=type(model).on_date)
        return cls(start, one_step, declared(on_date), bond)


class JointDynamics(Node):
    """The same for a `Joint`. Each member is traced alone, so that a built-in one keeps what it has declared."""

    members: tuple[Dynamics, ...]
    is_declared: bool = static()  # whether the correlation of the spots is known
    gives_variance: bool = static()
    single: bool = static()

    @classmethod
    def of(cls, model: Joint, given: Joint) -> Self:
        members = tuple(itertools.starmap(Dynamics.of, zip(model.members, given.members, strict=True)))
        each = [(own, member._assets) for own, member in zip(members, model.members, strict=True) if member._assets]
        declared = all(own.is_declared or assets == 1 for own, assets in each)
        return cls(members, declared, all(own.gives_variance for own, _ in each), model.single)

    @property
    def smoothness(self) -> int:
        return min(own.smoothness for own in self.members)

    @property
    def has_events(self) -> bool:
        return any(own.has_events for own in self.members)

    @property
    def factors(self) -> PyTree:
        return self.members[0].factors if self.single else tuple(own.factors for own in self.members)

    def begin(self, model: Model) -> State:
        assert isinstance(model, Joint)
        return model._started([own.begin(member) for own, member in zip(self.members, model.members, strict=True)])

    def advance(self, model: Model, state: State, step: Step, table: PyTree) -> Advanced:
        assert isinstance(model, Joint)

        def advance(index: int, state: State, step: Step) -> Advanced:
            return self.members[index].advance(model.members[index], state, step, table and table[index])

        return model._advanced(state, step, advance)

    def apply_event(self, model: Model, state: State, index: Array) -> State:
        assert isinstance(model, Joint)
        return model._dated(state, index, lambda own, *event: self.members[own].apply_event(model.members[own], *event))

    def bonds(self, model: Model) -> Bonds:
        assert isinstance(model, Joint)
        if (index := model.discounting) is None:
            return known_bonds(model)
        return self.members[index].bonds(model.members[index])._replace(member=None if self.single else index)


def dynamics_of(model: Model, given: Model) -> Dynamics | JointDynamics:
    """For the `traced` form of the `given` model."""
    if isinstance(model, Joint) and isinstance(given, Joint):
        return JointDynamics.of(model, given)
    return Dynamics.of(model, given)


def known_bonds(model: Model) -> Bonds:
    return Bonds(KnownRates._unchecked(rate=model.rate), None, None, False)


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
    if state.spot is None:
        state = state._replace(spot=jnp.zeros(0))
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
