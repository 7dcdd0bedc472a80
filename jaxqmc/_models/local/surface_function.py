"""A user's function of the time and the spot, as a surface."""

from collections.abc import Callable
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced, known
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import KINK, constant
from jaxqmc._core.functions import Function, as_float
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, Real, RealLike, Times
from jaxqmc._models.local.scheme import Move, Slice
from jaxqmc._models.local.sudden_changes import sudden_changes
from jaxqmc._models.local.surface import Forwards, Surface
from jaxqmc._paths.path import Step

VolatilityFunction: TypeAlias = Callable[[Array, Array], RealLike]

# A volatility such as ``spot**-0.5`` is infinite at 0, so it is read no lower than this share of today's spot.
_LOWEST_SHARE = 1e-8
# Sudden changes in time are sought at these multiples of the spot, or at these spots if a trace hides it.
_NEAR_SPOTS, _ANY_SPOTS = np.array([0.8, 1, 1.25]), np.array([1.0, 100, 5000])


class SurfaceFunction(Surface):
    """The local volatility ``function(time, spot) + shift``. The gradient in `shift` is vega.

    It holds either the user's `function`, which is traced anew for each price, or that `trace`.
    """

    function: VolatilityFunction | None = static()
    shift: Real = 0.0
    trace: Function | None = None

    def __call__(self, time: Array, spot: Array) -> Array:
        function = self._traced().trace
        assert function is not None
        volatility = function(time, spot) + self.shift
        # The scheme would take a negative volatility for its absolute value, and give a plausible price.
        return jnp.where(volatility < 0, jnp.nan, volatility)

    def _fitted(self, forwards: Forwards) -> Self:
        return self._traced()

    def _traced(self) -> Self:
        if (function := self.function) is None:
            return self

        def volatility(time: Array, spot: Array) -> Array:
            result = as_float("surface", function(time, spot))
            if result.shape:
                raise ValueError(f"surface must return one number for a time and a spot, got shape {result.shape}")
            return result

        number = jax.ShapeDtypeStruct((), float_type())
        return self._replace(
            function=None, trace=Function.trace("surface", volatility, number, number, source=function)
        )

    @property
    def _smoothness(self) -> int:
        trace = self._traced().trace
        assert trace is not None
        return min(trace.smoothness, KINK)

    def _stops(self, horizon: float, spot: Real) -> Times:
        trace = constant(self._traced().trace)
        if trace is None or is_traced(trace) or not horizon:
            return ()
        spots = (_ANY_SPOTS if (today := known(spot)) is None else today * _NEAR_SPOTS).astype(float_type())
        with jax.core.eval_context():
            return sudden_changes(
                lambda times: np.asarray(_variances(trace, times.astype(spots.dtype), spots)), horizon
            )

    _knots = _stops

    def _shifted(self, shift: Array) -> Self:
        return self._replace(shift=self.shift + shift)

    def _slice(self, today: Array, middle: Array) -> Slice:
        return FunctionSlice(today, middle, self._traced())

    def _local(self, forwards: Forwards, times: Array, spots: Array) -> Array:
        return jax.vmap(self)(times, spots)


@set_up_jit
def _variances(function: Function, times: AnyArray, spots: AnyArray) -> Array:
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(times, spots) ** 2


class FunctionSlice(Slice):
    """The function at one time. It is worked out on each path, since a table could miss its jumps."""

    today: Array  # today's spot
    time: Array
    surface: SurfaceFunction

    def move(self, spot: Array, step: Step) -> Move:
        middle = jnp.maximum(spot, _LOWEST_SHARE * self.today) * jnp.exp(step.carry / 2)
        volatility = jnp.vectorize(lambda spot: self.surface(self.time, spot))
        return Move.of(lambda distance: volatility(middle[None] * jnp.exp(distance)), jnp.full_like(spot, step.length))
