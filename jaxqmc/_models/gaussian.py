"""The capability of being Gaussian given some other normals, which Black-Scholes, Heston and the Levy models have.

Over step k of a grid, the log-spots then move by

    carry[k] + drift[k] + deviation[k] * (correlation_factor @ z[k]),

where `z` is standard normal, and `drift` and `deviation` depend on the conditioning normals alone. A path is a
running sum, with no loop over time, and along any direction of `z` the log-spots are linear.
"""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import KINK, SMOOTH
from jaxqmc._core.numerics import contract
from jaxqmc._core.pytree import Node, derived, forwarded
from jaxqmc._core.running import running_sum
from jaxqmc._core.subclassing import convert_fields, declared
from jaxqmc._core.types import PyTree
from jaxqmc._models.base import DYNAMICS, Model
from jaxqmc._models.market_model import MarketModel
from jaxqmc._paths.block import Paths
from jaxqmc._paths.path import State, Step
from jaxqmc._paths.simulation import Simulation

# Up to this many assets, a matrix for each step beats one for all, which needs the normals transposed.
_FEW_ASSETS = 32


class Moments(NamedTuple):
    """The law of the steps given the conditioning normals. The arrays are ``(steps, assets, paths or 1)``."""

    drift: Array  # such that exp(drift + deviation * z) has mean 1, over the conditioning normals too
    deviation: Array  # zero or positive
    variance: Array | None  # the log-spot's whole quadratic variation, if paths are continuous
    factors: PyTree = None  # the rest of the state at each node: (steps + 1, paths)
    log_weights: Array | None = None  # (steps + 1, paths): a likelihood ratio of the conditioning normals


class Increments(Node):
    """The law of a model's log-returns on one grid, with all that can be computed once for all paths."""

    @property
    def conditioning(self) -> int:
        """How many conditioning normals a path takes."""
        return 0

    @derived
    def correlation_factor(self) -> Array | None:
        """A factor ``(assets, assets)`` of the correlation matrix; None for independent assets."""
        return None

    def moments(self, normals: Array) -> Moments:
        """The steps' law, given normals of shape ``(conditioning, paths)``."""
        raise NotImplementedError

    def typical_deviation(self) -> Array:
        """About the standard deviation of each step, ``(steps, assets)``."""
        raise NotImplementedError

    def reorder(self, normals: Array) -> Array:
        """An orthogonal map of the conditioning normals that makes the first few matter most."""
        return normals

    def cumulant(self, powers: Array) -> Array:
        """For one asset, log E exp(sum of `powers` times the steps' log-returns less their carry).

        The powers are complex, ``(steps, count)``, with real parts from 0 to 1. The result, ``(count,)``, is that of
        the model itself, with no sub-steps, or NaN if it cannot be trusted. Only a model that `_has_cumulant` gives it.
        """
        raise NotImplementedError


class GaussianModel(MarketModel, built_in=True):
    """A model with this capability, unless it pays cash dividends. Independent increments define its `step` too."""

    # The schemes have order 2, but about this far from the Feller condition.
    _scheme_order: ClassVar[float | None] = 1.5
    _jumps: ClassVar[bool] = False
    _lognormal: ClassVar[bool] = False  # whether it needs no conditioning normals
    _has_cumulant: ClassVar[bool] = False

    @derived
    def steps_per_year(self) -> int | None:
        return None

    @property
    def _stepped(self) -> bool:
        """Whether its arguments take the capability away."""
        return self._has_dates

    @declared(about=(*DYNAMICS, "dates"), otherwise=False)
    def _is_gaussian(self) -> bool:
        return not self._stepped

    @declared(about=("step", "on_date"), otherwise=None)
    def _step_smoothness(self) -> int | None:
        return KINK if self._has_dates else SMOOTH

    def _check(self) -> None:
        if not self._built_in:
            convert_fields(self)
        super()._check()

    def _cumulant(self, maturity: Array, powers: Array) -> Array:
        """For one asset, log E (S / forward)**p at this time, for complex `powers` with real parts from 0 to 1."""
        raise NotImplementedError

    def _layout(self, times: np.ndarray) -> PyTree:
        """What `_increments` needs from the host, such as sub-steps, as a pytree of NumPy arrays."""
        return None

    def _increments(self, times: Array, layout: PyTree) -> Increments:
        """The law on the grid `times`, of shape ``(steps + 1,)`` with at least one step.

        ``times[0]`` is now: it is 0, and theta is the derivative in it. Steps at the end may have length 0,
        as padding, and must then have zero drift and deviation and finite derivatives.
        """
        raise NotImplementedError

    def step(self, state: State, step: Step) -> State:
        one_step = GaussianSimulation.of(self, jnp.stack([step.time, step.time + step.length]), None)
        normals = step.normals[:, None]
        paths = one_step.paths(normals[: one_step.size], normals[one_step.size :])
        variance = None if paths.variances is None else paths.variances.reshape(self._shape)
        return state._replace(spot=state.spot * paths.growth().reshape(self._shape), variance=variance)


def as_gaussian(model: Model) -> GaussianModel | None:
    """The model, if it has the capability. Cash dividends take it away, as does a subclass's own dynamics."""
    return model if isinstance(model, GaussianModel) and model._is_gaussian else None


def is_lognormal(model: Model) -> bool:
    """Whether the log-spots are Gaussian outright. A Brownian bridge is then exact between the model's knots."""
    gaussian = as_gaussian(model)
    return gaussian is not None and gaussian._lognormal


class GaussianSimulation(Simulation):
    """The paths of a `GaussianModel`, and the linear maps behind them."""

    increments: Increments

    conditioning = forwarded("increments")
    correlation_factor = forwarded("increments")
    cumulant = forwarded("increments")

    @classmethod
    def of(cls, model: GaussianModel, times: Array, layout: PyTree) -> Self:
        return cls(*model._rates(times), model._increments(times, layout))

    @property
    def size(self) -> int:
        return self.carry.size

    @property
    def lognormal(self) -> bool:
        return not self.conditioning

    def paths(self, normals: Array, conditioning: Array) -> Paths:
        return self.paths_given(self.increments.moments(conditioning), normals)

    def paths_given(self, moments: Moments, normals: Array) -> Paths:
        returns = running_sum((self.carry[:, :, None] + moments.drift) + self.shocks(moments, normals))
        paths = Paths(self.spot, returns, self.discounts[:, None], moments.variance, correlation=self.correlation())
        return paths._replace(factors=moments.factors, log_weights=moments.log_weights)

    def deviations(self) -> Array:
        return self.increments.typical_deviation()

    def shocks(self, moments: Moments, normals: Array) -> Array:
        """What `normals`, of shape ``(size, paths)``, add to each step's log-returns."""
        normals = normals.reshape(*self.carry.shape, -1)
        factor = self.correlation_factor
        if factor is None:
            return moments.deviation * normals
        if len(factor) <= _FEW_ASSETS and moments.deviation.shape[-1] == 1:
            return contract("kab,kbp->kap", moments.deviation * factor[None], normals)
        return moments.deviation * contract("ab,kbp->kap", factor, normals)

    def slopes(self, directions: Array) -> Array:
        """What directions ``(size, count)`` add to `lognormal` log-spots: ``(steps, assets, count)``."""
        return running_sum(self.shocks(self.increments.moments(jnp.zeros((0, 1))), directions))

    def gradient(self, influence: Array, deviations: Array | None = None) -> Array:
        """The gradient in the normals, ``(size,)``, of the steps' log-returns weighted by ``(steps, assets)``."""
        vector = (self.deviations() if deviations is None else deviations) * influence
        if self.correlation_factor is not None:
            vector = contract("ka,ab->kb", vector, self.correlation_factor)
        return vector.ravel()
