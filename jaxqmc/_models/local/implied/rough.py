"""How rough smiles are, and the surface that takes their place where plain steps would miss their quotes."""

import contextlib
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced, known
from jaxqmc._core.compiling import outside_traces, set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.long_set_up import long_set_up_jit
from jaxqmc._core.numerics import contract, finite
from jaxqmc._core.types import AnyArray
from jaxqmc._models.local.implied.matching import MatchedSlice, Treatment
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.implied.surface import FittedSurface, ImpliedSurface
from jaxqmc._models.local.move_table import TableSlice
from jaxqmc._models.local.scheme import Slice
from jaxqmc._models.local.surface import Forwards, Surface

# Roughness is the root mean square of the log of the local variance, less its mean over this many standard deviations.
_SCALE = 0.2
_POINTS = np.linspace(-2.5, 2.5, 129)  # the log-moneyness is twice their sinh, in standard deviations
# Matching fades in between these. A parametric skew or a fit to spreads has about 0.02. Quotes with 0.04 volatility
# points of noise have 0.045.
_MATCHED = 0.03, 0.045
# Between these the steps average the surface over an ever wider range, since their derivatives would else explode.
_WIDENED = 0.13, 0.52


class MatchedSurface(Surface):
    """Fitted quotes whose steps are matched to their distributions."""

    fitted: FittedSurface
    treatment: Treatment  # It is held in derivatives, as a method's fit is.

    def _shifted(self, shift: Array) -> Self:
        return self._replace(fitted=self.fitted._shifted(shift))

    def _refitted(self, forwards: Forwards) -> Self:
        return self._replace(fitted=self.fitted._refitted(forwards))

    def _slices(self, forwards: Forwards, starts: Array, lengths: Array) -> Slice:
        return self.fitted._slices(forwards, starts, lengths)

    def _joined(self, slices: Slice, forwards: Forwards, starts: Array, lengths: Array, taken: AnyArray) -> Slice:
        smiles, horizon = self.fitted._smiles(forwards), self.fitted.source.maturities[-1]
        return _matched(slices, smiles, self.treatment, forwards, horizon, starts, lengths, taken)


def for_steps(surface: Surface, forwards: Forwards, terminal: bool) -> Surface:
    """The surface as a simulation takes it. Matching is left out if the numbers show that it would do nothing.

    A `terminal` payoff is always matched. Its noise is so small that plain steps miss it even on a smooth skew.
    """
    if not isinstance(surface, ImpliedSurface):
        return surface._fitted(forwards)
    fitted = surface._fitted(forwards)
    still, forwards = constant((fitted, forwards))
    with contextlib.nullcontext() if is_traced((still, forwards)) else outside_traces():
        treatment = _treatment(still._smiles(forwards), float(terminal))
    return fitted if known(treatment.weight) == 0 else MatchedSurface(fitted, treatment)


def roughness(smiles: Smile) -> Array:
    """That of the local variance just before each maturity, within about two standard deviations of the forward."""
    kernel = np.exp(-0.5 * (2 * (_POINTS[:, None] - _POINTS) / _SCALE) ** 2)
    # Once would leave much of a smooth skew's curvature.
    ripples = np.linalg.matrix_power(np.eye(len(_POINTS)) - kernel / kernel.sum(axis=1, keepdims=True), 2)

    def one(earlier: Smile, smile: Smile) -> Array:
        points = smile.deviation * jnp.asarray(2 * np.sinh(_POINTS), smile.deviation.dtype)
        before, after = jnp.where(earlier.maturity < smile.maturity, earlier(points).value, 0), smile(points)
        logs = finite(jnp.log((after.value - before) / after.density(points)))
        weights = jnp.exp(-(points**2) / (8 * after.value))
        squares = contract("ij,j->i", jnp.asarray(ripples, logs.dtype), logs) ** 2
        return jnp.sqrt(jnp.sum(weights * squares) / weights.sum())

    return jax.vmap(one)(smiles.earlier(), smiles)


@set_up_jit
def _treatment(smiles: Smile, least: float) -> Treatment:
    sizes = finite(roughness(smiles))
    # A period begins with the ripples of the smile before.
    by_period = jnp.maximum(sizes, jnp.append(sizes[0], sizes[:-1]))
    return Treatment(jnp.maximum(_ramp(sizes.max(), *_MATCHED), least), _ramp(by_period, *_WIDENED))


def _ramp(x: Array, start: float, end: float) -> Array:
    return jnp.clip((x - start) / (end - start), 0, 1)


@long_set_up_jit
def _matched(
    plain: TableSlice,
    smiles: Smile,
    treatment: Treatment,
    forwards: Forwards,
    horizon: Array,
    starts: Array,
    lengths: Array,
    taken: Array,
) -> Slice:
    lengths = jnp.where(taken, lengths, 0)
    forward = forwards.split(starts + lengths, horizon)
    return MatchedSlice.of(plain, smiles, treatment, starts - forwards.now, lengths, forward)
