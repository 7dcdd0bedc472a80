"""Paths that are stepped together while a leverage is fitted."""

import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.compiling import loop_jit, outside_traces
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import float_type, larger
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import PyTree
from jaxqmc._models.leverage.drivers import Driver, ShortRate
from jaxqmc._models.leverage.regression import Cloud
from jaxqmc._models.leverage.scheme import LeveredSlice
from jaxqmc._models.local.implied.dupire import widths_at
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.move_table import TableSlice, table_offsets
from jaxqmc._paths.path import State, Step
from jaxqmc._points.sobol import Sobol
from jaxqmc.transforms import BrownianBridge

_CHECKS, _FEWER, _FIRST_KEY = 3, 4, 7100


class Stretch(NamedTuple):
    """One time step of a fit."""

    step: Step  # with no carry, and with the normals of any `Particles.normals`
    elapsed: Array  # from now to its start
    risky: Array  # the forward then, as in `Split`
    floor: Array
    widths: Array  # (3,): of the spot's distribution at its start, middle and end, as a table has them
    coefficients: PyTree  # the driver's

    @classmethod
    def of(cls, local: TableSlice, smiles: Smile, driver: Driver, starts: Array, lengths: Array, now: Array) -> Self:
        """All steps, along the first axis."""
        elapsed, zeros = starts - now, jnp.zeros_like(starts)
        widths = widths_at(smiles, jnp.stack([elapsed, elapsed + lengths / 2, elapsed + lengths], axis=1))
        risky, floor = local.risky * jnp.exp(-table_offsets(local.width)), zeros if local.floor is None else local.floor
        step = Step(starts, lengths, None, zeros)  # type: ignore[arg-type]
        return cls(step, elapsed, risky, floor, widths, driver.coefficients(elapsed, lengths))


class Particles(Node):
    """Each has its own normals."""

    ratios: Array  # of the spot's risky part to its forward
    factors: PyTree
    rates: State | None

    # That of the regression, for its value and for its derivatives. With too little, ripples grow from step to step,
    # and they do so first in the derivatives.
    smoothing: ClassVar[tuple[float, float]] = 0.05, 4.0

    @staticmethod
    def normals(steps: int, motions: int, count: int) -> tuple[Array, Array]:
        """``(steps, motions, count)``, and those of the checks on one more axis. They are the same for every key."""
        return (_normals if is_staged() else _kept_normals)(steps, motions, count, float_type())

    @classmethod
    def today(cls, driver: Driver, rate: ShortRate | None, first: Stretch) -> Self:
        def block(leaf: Array) -> Array:
            return jnp.repeat(jnp.asarray(leaf, float_type())[..., None], first.step.normals.shape[-1], axis=-1)

        return cls(*jax.tree.map(block, (1.0, driver.start(), rate and rate.inner.start())))

    def cloud(self, driver: Driver, rate: ShortRate | None, stretch: Stretch) -> Cloud:
        """With the driver's variance and any short rate. The weights are those of the forward measure."""
        step = stretch.step._replace(normals=jnp.zeros((driver.motions, len(self.ratios))))
        variance = driver.variance(self._state(stretch), step, stretch.coefficients)
        if rate is None or self.rates is None:
            return Cloud.of(self.ratios, stretch.widths[0], jnp.ones_like(variance), variance)
        discounts, short = jnp.asarray(self.rates.discount), rate.level(self.rates, step.time)
        return Cloud.of(self.ratios, stretch.widths[0], discounts / discounts.mean(), variance, short)

    def after(self, driver: Driver, rate: ShortRate | None, stretch: Stretch, table: LeveredSlice) -> Self:
        normals, rates, excess = stretch.step.normals.astype(float_type()), self.rates, jnp.ones(())
        if rate is not None and rates is not None:
            normals, of_rate = rate.mixed(normals, driver.loadings())
            rates, excess = rate.advance(rates, stretch.step._replace(normals=of_rate))
        state, _ = table.advance(driver, self._state(stretch), stretch.step._replace(normals=normals))
        return type(self)(larger(state.spot * excess - stretch.floor, 0) / stretch.risky, state.factors, rates)

    def _state(self, stretch: Stretch) -> State:
        return State(stretch.risky * self.ratios + stretch.floor, self.factors)


def _normals(steps: int, motions: int, count: int, _float: np.dtype) -> tuple[Array, Array]:
    def bridged(key: int, steps: int, count: int) -> Array:
        points = Sobol().normal(key, count, steps * motions).T.reshape(steps, -1)
        return _bridged(BrownianBridge(steps, np.arange(1.0, steps + 1) ** 2), points).reshape(steps, motions, count)

    checks = [bridged(_FIRST_KEY + 1 + index, steps // 2, count // _FEWER) for index in range(_CHECKS)]
    return bridged(_FIRST_KEY, steps, count), jnp.stack(checks)


@loop_jit
def _bridged(bridge: BrownianBridge, points: Array) -> Array:
    return bridge._apply(points).astype(np.float32)


@functools.lru_cache(maxsize=2)
def _kept_normals(steps: int, motions: int, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    with outside_traces():
        return jax.device_get(_normals(steps, motions, count, dtype))
