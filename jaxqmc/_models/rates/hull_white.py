"""Hull and White's (1990) short rate, in the variables of Andersen and Piterbarg (2010, section 10.1).

With x the short rate less today's forward rate for the same time, and y its variance,

    dx = (y - a x) dt + volatility dW,    P(t, T) = P(0, T) / P(0, t) * exp(-B x - B**2 y / 2),

where ``B = (1 - exp(-a (T - t))) / a``. Neither needs the slope of the curve. Over a step, x and its integral are
jointly Gaussian with W, so two normals make a step of any length exact.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_real, not_negative
from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.numerics import float_type, larger, polynomial
from jaxqmc._core.subclassing import convert_fields, declared
from jaxqmc._core.types import PyTree, Real
from jaxqmc._market.curve import Term, as_term, integrate_term, term_pieces, term_values
from jaxqmc._market.plausibility import warn_if_not_normal
from jaxqmc._models.base import Model
from jaxqmc._paths.path import State, Step

_SERIES_REACH, _TERMS = 0.5, 18


class HullWhite(Model, built_in=True):
    """A short rate r that is Gaussian, and reprices today's curve exactly. It has no assets: `Hybrid` adds those.

        dr = (drift(t) - mean_reversion * r) dt + volatility dW

    A product sees r less today's forward rate for the same time as ``path.factors["excess_rate"]``. Vega is the
    derivative in a parallel shift of `volatility`.

    >>> model = HullWhite(rate=0.035, mean_reversion=0.04, volatility=0.012)

    Args:
        rate: Today's forward rates: a number or a `Curve`.
        mean_reversion: The speed at which the rate reverts. It may be 0.
        volatility: That of the rate, in its own units: 0.01 is 100 basis points. A number or a `Curve`.
    """

    rate: Term
    mean_reversion: Real
    volatility: Term
    # Theta moves this time, at which the model starts and is fitted to the curve.
    _now: Real | None = dataclasses.field(default=None, init=False, repr=False)

    normals_per_step: ClassVar[int] = 2
    steps_per_year: ClassVar[None] = None
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"mean_reversion": (-0.2, 2), "volatility": (1e-6, np.inf)}
    _fitted_curves: ClassVar[tuple[str, ...]] = ("volatility",)

    def __post_init__(self) -> None:
        self._set(rate=as_term("rate", self.rate), volatility=as_term("volatility", self.volatility))
        self._set(mean_reversion=as_real("mean_reversion", self.mean_reversion))
        if not self._built_in:
            convert_fields(self)
        self._check()
        warn_if_not_normal("volatility", term_values(self.volatility)[0])

    def _rules(self) -> list[Rule]:
        return [not_negative("volatility", term_values(self.volatility)[0])]

    def start(self) -> State:
        return State(factors={"excess_rate": 0.0}, discount=1.0)

    def step(self, state: State, step: Step) -> State:
        reversion, length, ends = self.mean_reversion, step.length, jnp.stack([step.time, step.time + step.length])
        excess, variance = state.factors["excess_rate"], self._variance(step.time)
        rate, volatility = (integrate_term(term, ends)[0, 0] for term in (self.rate, self.volatility))
        volatility, duration, z = volatility / length, self._duration(length), reversion * length
        # The integral of B dW over the step has these parts: along the step's own increment, and apart from it.
        along, square = _mean_duration(z), _mean_square_duration(z)
        noise = volatility * length**1.5 * (along * step.normals[0] + jnp.sqrt(square - along**2) * step.normals[1])
        integral = duration * (excess + duration * variance / 2) + volatility**2 * length**3 * square / 2 + noise
        mean = jnp.exp(-z) * (excess + duration * variance) + (volatility * duration) ** 2 / 2
        excess = mean + volatility * jnp.sqrt(length) * step.normals[0] - reversion * noise
        discount = jnp.asarray(state.discount) * jnp.exp(-rate - integral)
        return state._replace(factors=state.factors | {"excess_rate": excess}, discount=discount)

    def bond(self, factors: PyTree, time: Real, maturity: Real) -> Array:
        duration = self._duration(jnp.asarray(maturity - time, float_type()))
        exponent = duration * (factors["excess_rate"] + duration * self._variance(time) / 2)
        return super().bond(factors, time, maturity) * jnp.exp(-exponent)

    def _duration(self, years: Array) -> Array:
        """B: how far the log of a bond with so long to run falls as the short rate rises."""
        return years * _mean_decay(self.mean_reversion * years)

    def _variance(self, time: Real) -> Array:
        """y: that of the short rate."""
        now = jnp.asarray(0.0 if self._now is None else self._now, float_type())
        (starts, ends), values = term_pieces(self.volatility, jnp.stack([now, time := larger(time, now)]))
        lengths, speed = ends - starts, 2 * self.mean_reversion
        decay = jnp.exp(-speed * jnp.where(starts < time, time - ends, 0))
        return jnp.sum(values[:, 0] ** 2 * lengths * _mean_decay(speed * lengths) * decay)

    def _traced(self, terminal: bool = False) -> Self:
        return self._refitted(np.zeros((), float_type()))

    def _refitted(self, now: Real) -> Self:
        return self._replace(_now=now)

    @declared(about=("step",), otherwise=None)
    def _step_smoothness(self) -> int | None:
        return SMOOTH

    @declared(about=("start",), otherwise=None)
    def _random_rates(self) -> bool | None:
        return True


def _with_series(closed: Callable[[Array], Array], numerator: Callable[[int], int], shift: int) -> Callable[..., Array]:
    """A function that cancels near 0, where it is the sum of ``numerator(k) (-z)**k / (k + shift)!``."""
    coefficients = [numerator(k) * (-1) ** k / math.factorial(k + shift) for k in range(_TERMS)]

    def function(z: Array) -> Array:
        near = abs(z) < _SERIES_REACH
        return jnp.where(near, polynomial(coefficients, jnp.where(near, z, 0)), closed(jnp.where(near, 1, z)))

    return function


def _decayed(z: Array) -> Array:
    return -jnp.expm1(-z) / z


# The means, over u from 0 to 1, of exp(-z u), of (1 - exp(-z u)) / z, and of the square of that.
_mean_decay = _with_series(_decayed, lambda k: 1, 1)
_mean_duration = _with_series(lambda z: (1 - _decayed(z)) / z, lambda k: 1, 2)
_mean_square_duration = _with_series(
    lambda z: (1 - 2 * _decayed(z) + _decayed(2 * z)) / z**2, lambda k: 2 ** (k + 2) - 2, 3
)
