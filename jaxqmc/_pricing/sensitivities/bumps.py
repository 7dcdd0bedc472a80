"""Gamma from prices and deltas at nearby spots, on common points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import JUMP, KINK, SMOOTH
from jaxqmc._core.numerics import safe_divide, safe_sqrt
from jaxqmc._core.types import AnyArray, Real, RealLike
from jaxqmc._integration.estimate import summarise
from jaxqmc._models.gaussian import is_lognormal
from jaxqmc._models.local.tabulated import is_local
from jaxqmc._products.base import Level
from jaxqmc._products.basket import Basket
from jaxqmc._simulation.scheme import Scheme

# Stands for the smoothness of a blurred integrand, whose deltas are smooth and whose prices have a bias.
BLURRED = KINK + 1
# Steps, in standard deviations of the log-spot. A smooth integrand takes a step that is all but infinitesimal.
# A kink needs a longer one to be seen by enough paths; a shorter one where gamma has no correction across assets,
# or where the density can have a sharp peak.
TINY_STEP, _STEP, _SHORT_STEP = 5e-5, 0.1, 0.03
# Deltas with jump terms are noisier, so they take a longer step and then half of it.
_JUMP_STEP = 0.2
# Near a level, the value bends on the scale of the first step's deviation, or of the distance to it.
# The step is at most this share of that, or all of it if it is halved as well.
_NEAR_LEVEL = 0.3
_LEAST_DEVIATION = 1e-2


class Bumps(NamedTuple):
    """For each asset, the spot moves by `step`, and then by ``-step`` if `central`, else by ``2 * step``."""

    step: Array  # (assets,), as are the others
    central: Array
    deviation: Array  # of the log-spot over the product's life
    relative: Array  # the step in standard deviations of the spot
    error_share: Real  # the share of the quintic's correction that counts as error

    def offsets(self, smoothness: int) -> Array:
        """The moves of all spots: ``(2, assets, assets)``, and then their halves if the integrand jumps."""
        moves = jnp.stack([jnp.diag(self.step), jnp.diag(jnp.where(self.central, -self.step, 2 * self.step))])
        return jnp.concatenate([moves, moves / 2]) if smoothness == JUMP else moves


def choose_bumps(
    scheme: Scheme, horizon: Real, levels: list[tuple[RealLike | None, Level]], room: AnyArray, smoothness: int
) -> Bumps:
    """Steps that are short beside the bends of the value up to `horizon`, and cross no level watched today.

    Each level comes with the weights of its basket. The spots fall and rise by less than their `room`, ``(2, assets)``.
    """
    simulation, times = scheme.simulation(), scheme.times
    spot, variances = simulation.spot, simulation.deviations() ** 2
    deviation = safe_sqrt(jnp.sum(jnp.where((times[:-1] < horizon)[:, None], variances, 0), axis=0))
    deviation = jnp.where(deviation > 0, deviation, _LEAST_DEVIATION)
    lognormal = is_lognormal(scheme.model)
    # With little volatility, rounding in the deltas would swamp their difference over so short a step.
    tiny = jnp.clip(TINY_STEP * (_LEAST_DEVIATION / deviation) ** (1 / 2), TINY_STEP, _SHORT_STEP)
    kinked = _STEP if smoothness == BLURRED or ((lognormal or scheme.stepping) and len(spot) == 1) else _SHORT_STEP
    deviations = tiny if smoothness == SMOOTH else _JUMP_STEP if smoothness == JUMP else kinked
    step = deviations * spot * jnp.minimum(deviation, 1)

    reach, (below, above) = jnp.full_like(spot, jnp.inf), room
    for weights, level in levels:
        basket = Basket(weights, len(spot))
        scales = basket.weights if level.scales is None else jnp.broadcast_to(jnp.asarray(level.scales), spot.shape)
        watched = basket.today(spot) if level.scales is None else scales * spot
        distance = jnp.zeros_like(spot) if level.value is None else safe_divide(level.value - watched, scales, jnp.inf)
        early = (
            jnp.where((times[:-1] < level.first)[:, None], variances, 0).sum(axis=0)
            if level.first is not None
            else variances[0]
        )
        first = jnp.where(early > 0, safe_sqrt(early), deviation)
        reach = jnp.minimum(reach, jnp.maximum(first * spot, abs(distance)))
        if level.today:
            ahead = jnp.where(distance == 0, level.side * scales < 0, distance > 0)
            above = jnp.where(ahead, jnp.minimum(above, abs(distance)), above)
            below = jnp.where(ahead, below, jnp.minimum(below, abs(distance)))
    step = jnp.minimum(step, (1 if smoothness == JUMP else _NEAR_LEVEL) * reach)
    step = jnp.minimum(step, (above + below) / 5)
    central = jnp.minimum(above, below) > step
    step = jnp.maximum(step, 64 * float(np.finfo(spot.dtype).eps) * spot)
    step = jnp.where(central | (above > below), step, -step)
    return Bumps(
        jax.lax.optimization_barrier(spot + step) - spot,
        central,
        deviation,
        deviations * jnp.ones_like(spot),
        # Where gamma has a kink, as under a local volatility, the quintic errs by half its correction.
        0.05 if lognormal else 0.5 if is_local(scheme.model) else 1.0,
    )


def gamma_from(
    bumps: Bumps,
    smoothness: int,
    here: tuple[Array, Array],
    there: tuple[Array, Array],
    rounding: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Gamma ``(assets, assets, replicates)``, and a bound on the error that its replicates share.

    `here` holds the prices ``(replicates,)`` and deltas ``(assets, replicates)``; `there` holds the same at
    each of the offsets; and `rounding` their rounding errors.
    """
    (value, delta), (values, deltas), index = here, there, jnp.arange(len(bumps.step))
    step, central = bumps.step[:, None, None], bumps.central[:, None, None]

    def difference(first: Array, second: Array) -> Array:
        return jnp.where(central, first - second, 4 * first - second - 3 * delta[None]) / (2 * step)

    gamma = difference(deltas[0], deltas[1])
    error = jnp.where(bumps.central, 1, 8)[:, None] * rounding[1][None] / abs(bumps.step)[:, None]
    if smoothness == SMOOTH:
        error += 20 * bumps.relative.max() ** 2 * abs(gamma.mean(axis=-1))
    elif smoothness == BLURRED:
        # A difference over this share of the distance on which delta bends errs by a sixth of its square.
        error += jnp.where(bumps.central, 1, 2)[:, None] * _NEAR_LEVEL**2 / 6 * abs(gamma.mean(axis=-1))
    elif smoothness == JUMP:
        gamma, error = _extrapolated(gamma, 2 * difference(deltas[2], deltas[3]), 3 * error)
        # Where few of many conditions matter, the prices alone say more than the deltas.
        full, halved = (
            (values[i] + values[i + 1] - 2 * value[None]) / (share * step[:, 0]) ** 2 for i, share in ((0, 1), (2, 0.5))
        )
        other, its_error = _extrapolated(full, halved, 8 * rounding[0] / bumps.step**2)
        spread, its_spread = summarise(gamma[index, index], error[index, index])[1], summarise(other, its_error)[1]
        better = bumps.central & (2 * its_spread < spread)
        gamma = gamma.at[index, index].set(jnp.where(better[:, None], other, gamma[index, index]))
        error = error.at[index, index].set(jnp.where(better, its_error, error[index, index]))
    else:
        # The quintic through the three prices and their deltas has an error of order step**4, not step**2.
        near, far = (deltas[side, index, index] for side in range(2))
        rise, plain = (values - value[None, None]) / step[None, :, 0], gamma[index, index]
        one_sided = (8 * rise[0] + 3.5 * rise[1] - 6 * delta - 8 * near - far) / step[:, 0]
        quintic = jnp.where(central[:, 0], 2 * (rise[0] + rise[1]) / step[:, 0] - plain, one_sided)
        gamma = gamma.at[index, index].set(quintic)
        correction = abs((quintic - plain).mean(axis=-1))
        on_diagonal = bumps.error_share * correction + jnp.where(bumps.central, 1, 4) * rounding[0] / bumps.step**2
        error += safe_sqrt(jnp.outer(correction, correction)).at[index, index].set(on_diagonal)
    return (gamma + gamma.swapaxes(0, 1)) / 2, (error + error.T) / 2


def _extrapolated(full: Array, halved: Array, rounding: Array) -> tuple[Array, Array]:
    """Richardson's extrapolation, which removes the error of order step**2. Half its correction counts as error."""
    correction = (halved - full) / 3
    return halved + correction, rounding + abs(correction.mean(axis=-1)) / 2
