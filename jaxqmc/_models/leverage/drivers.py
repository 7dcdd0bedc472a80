"""What a leverage multiplies: a martingale, whose variance may be random. And a random rate beside it."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import KINK
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, float_type, larger, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.pytree import Node, forwarded
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._models.base import Model
from jaxqmc._models.heston.cumulant import VarianceParameters
from jaxqmc._models.heston.scheme import SubStep, innovation, sub_step
from jaxqmc._models.hybrid.joint import excess_growth
from jaxqmc._paths.path import State, Step

_INSTANT, _DAY = 1e-5, 1 / 365
_LOWEST_RETURN, _LOWEST_SPOT = -30.0, 1e-8


class Driven(NamedTuple):
    """A driver's step."""

    factors: PyTree
    move: Array  # the martingale's
    gathered: Array  # its quadratic variation


class Driver(Node):
    """One asset's. This one is a Brownian motion. Paths are on the last axis."""

    is_built_in: ClassVar[bool] = True  # whether the first normal is the spot's, and any second one the variance's

    @property
    def motions(self) -> int:
        return 1

    @property
    def smoothness(self) -> int:
        return KINK

    def start(self) -> PyTree:
        """The `State.factors` of one path."""
        return None

    def loadings(self) -> Array:
        """The unit vector of normals that makes the spot's Brownian motion."""
        return jnp.eye(self.motions)[0]

    def offsets(self) -> Array:
        """How the other normals must move with the first, for the variance to stay as it is."""
        return jnp.zeros(self.motions - 1)

    def coefficients(self, elapsed: Array, lengths: Array) -> PyTree:
        """All that the steps which start after these times need. A built-in driver reads nothing else."""
        return None

    def variance(self, state: State, step: Step, coefficients: PyTree) -> Array:
        """The martingale's, for one year, at the step's start."""
        return jnp.ones_like(step.normals[0])

    def advance(self, state: State, step: Step, coefficients: PyTree) -> Driven:
        length = step.length.astype(step.normals.dtype)
        return Driven(None, jnp.sqrt(length) * step.normals[0], length + jnp.zeros_like(step.normals[0]))

    def traced(self) -> Self:
        return self

    def with_model(self, change: Callable[[Model], Model]) -> Self:
        """After this change of any model that it holds."""
        return self


class _HestonStep(NamedTuple):
    sub_step: SubStep
    xi: Array
    rho: Array
    loading: Array  # of the martingale on the variance's innovation
    at_start: Array  # 1 over the mean variance, or 0 if that is 0
    over_step: Array  # the same for its mean over the step


class HestonDriver(Driver):
    """Its variance is Heston's over the mean of that. So it is a Brownian motion if `xi` is 0."""

    parameters: VarianceParameters

    @property
    def motions(self) -> int:
        return 2

    def start(self) -> PyTree:
        return {"variance": jnp.asarray(self.parameters.v0)}

    def offsets(self) -> Array:
        return (-self.parameters.rho / jnp.sqrt(1 - self.parameters.rho**2))[None]

    def moments(self, elapsed: Array) -> tuple[Array, Array]:
        """The mean and the variance of Heston's variance."""
        v0, kappa, theta, xi, rho = self.parameters
        whole = sub_step(larger(elapsed, 0), kappa, theta, xi, rho)
        return whole.decay * v0 + whole.inflow, xi**2 * whole.memory * (whole.decay * v0 + whole.inflow / 2)

    def coefficients(self, elapsed: Array, lengths: Array) -> _HestonStep:
        _, kappa, theta, xi, rho = self.parameters
        step, ones = sub_step(lengths, kappa, theta, xi, rho), jnp.ones_like(lengths)
        mean = self.moments(elapsed)[0]
        integral = step.weight * (mean * (1 + step.decay) + step.inflow) + step.excess
        loading = rho * (1 + kappa * step.weight)
        return _HestonStep(step, xi * ones, rho * ones, loading, safe_divide(1, mean), lengths / integral)

    def variance(self, state: State, step: Step, coefficients: _HestonStep) -> Array:
        relative = jnp.where(coefficients.at_start > 0, state.factors["variance"] * coefficients.at_start, 1)
        return relative.astype(step.normals.dtype)

    def advance(self, state: State, step: Step, coefficients: _HestonStep) -> Driven:
        (own, other), held = step.normals, state.factors["variance"]
        (sub, xi, rho, loading, _, scale), variance = jax.tree.map(lambda x: x.astype(own.dtype), (coefficients, held))
        rest = jnp.sqrt(1 - rho**2)
        following, surprise = innovation(sub, xi, variance, rho * own + rest * other)
        integrated = sub.weight * (variance + following) + sub.excess
        move = loading * surprise + safe_sqrt(sub.gaussian_share * integrated) * (rest * own - rho * other)
        return Driven({"variance": following.astype(held.dtype)}, move * jnp.sqrt(scale), integrated * scale)


class TracedModel(Node):
    """Any model, with its `start` and `step` traced, as its globals were then."""

    model: Model
    loading: AnyArray  # as `Driver.loadings`, for its spot or its rate
    functions: tuple[Function, ...] = ()

    def traced(self, *methods: str) -> Self:
        """With these `methods`, of which the first is `start`."""
        model, name = self.model._traced(), type(self.model).__name__

        def example(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, float_type())

        def trace(method: str, *examples: PyTree) -> Function:
            def call(model: Model, *arguments: PyTree) -> PyTree:
                return jax.tree.map(lambda x: jnp.asarray(x, float_type()), getattr(model, method)(*arguments))

            return Function.trace(f"{name}.{method}", call, model, *examples, source=getattr(type(model), method))

        state = (start := trace("start")).example
        step = Step(example(), example(), example(model.normals_per_step), example(*model._shape))  # type: ignore[arg-type]
        examples = {"step": (state, step), "bond": (state.factors, example(), example())}
        return self._replace(model=model, functions=(start, *(trace(each, *examples[each]) for each in methods[1:])))

    def start(self) -> State:
        return self.functions[0](self.model)

    def step(self, state: State, step: Step) -> State:
        """Of a block, with no carry."""
        step = step._replace(normals=step.normals.astype(float_type()), carry=jnp.zeros(self.model._shape))
        return jax.vmap(self.functions[1], (None, -1, Step(None, None, -1, None)), -1)(self.model, state, step)  # type: ignore[arg-type]

    @property
    def smoothness(self) -> int:
        declared = self.model._step_smoothness
        return min(KINK, self.functions[1].smoothness if declared is None else declared)


class ModelDriver(Driver):
    """The martingale part of the log-spot of a model of one asset."""

    inner: TracedModel
    is_built_in: ClassVar[bool] = False

    @property
    def motions(self) -> int:
        return self.inner.model.normals_per_step

    @property
    def smoothness(self) -> int:
        return self.inner.smoothness if self.inner.functions else KINK

    def start(self) -> PyTree:
        return (self.inner if self.inner.functions else self.inner.model).start().factors

    def loadings(self) -> Array:
        return jnp.asarray(self.inner.loading)

    def variance(self, state: State, step: Step, coefficients: None) -> Array:
        still = step._replace(length=jnp.full_like(step.length, _INSTANT), normals=jnp.zeros_like(step.normals))
        return self.advance(state, still, None).gathered / _INSTANT

    def advance(self, state: State, step: Step, coefficients: None) -> Driven:
        spot = larger(state.spot, _LOWEST_SPOT * jnp.asarray(self.inner.model.spot))
        moved = self.inner.step(State(spot, state.factors), step)
        variance = jnp.asarray(moved.variance)
        return Driven(moved.factors, larger(safe_log(moved.spot / spot), _LOWEST_RETURN) + variance / 2, variance)

    def traced(self) -> Self:
        return self._replace(inner=self.inner.traced("start", "step"))

    def with_model(self, change: Callable[[Model], Model]) -> Self:
        return self._replace(inner=self.inner._replace(model=change(self.inner.model)))


class ShortRate(Node):
    """The model of the rate that an asset earns, as that asset's particles take it."""

    inner: TracedModel
    correlation: Real  # with the spot's Brownian motion

    smoothness = forwarded("inner")

    def mixed(self, normals: Array, loadings: Array) -> tuple[Array, Array]:
        """From independent normals, those of a driver with these `loadings`, and the rate's."""
        own, rates = normals[: len(loadings)], normals[len(loadings) :]
        spot, rate = contract("n,np->p", loadings, own), contract("n,np->p", self.inner.loading, rates)
        change = (safe_sqrt(1 - self.correlation**2) - 1) * spot + self.correlation * rate
        return own + loadings[:, None] * change[None], rates

    def advance(self, state: State, step: Step) -> tuple[State, Array]:
        """The next state, and what the rate has earned beyond its curve, as a factor."""
        moved = self.inner.step(state, step)
        return moved, excess_growth(self.inner.model.rate, step, state, moved)

    def level(self, state: State, time: Array) -> Array:
        """The short rate."""
        bonds = jax.vmap(self.inner.functions[2], (None, -1, None, None))
        return -jnp.log(bonds(self.inner.model, state.factors, time, time + _DAY)) / _DAY

    def traced(self) -> Self:
        return self._replace(inner=self.inner.traced("start", "step", "bond"))

    def with_model(self, change: Callable[[Model], Model]) -> Self:
        return self._replace(inner=self.inner._replace(model=change(self.inner.model)))
