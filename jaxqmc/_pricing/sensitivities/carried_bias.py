"""The share that the Greeks carry of a price's own bias, such as that of an exercise policy.

That bias is a function of the market, which changes over about its `reach`. So its derivatives are about its size over
the changes of the inputs that move the spots that far. Against a lattice, from deep in the money to far out of it,
an American put's errors came to at most `_MARGIN` times those.
"""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.types import Real, RealLike
from jaxqmc._integration.estimate import OwnBias
from jaxqmc._pricing.sensitivities.bumps import Bumps

_MARGIN = 1.5


def _log_reach(bias: OwnBias, bumps: Bumps) -> Array:
    return jnp.minimum(bumps.deviation, 1) * bias.reach


@set_up_jit
def room_for(bumps: Bumps, spot: RealLike, room: Array | None, bias: OwnBias | None) -> Array:
    """How far the spots may fall and rise for gamma, ``(2, assets)``, given the `room` that the payoff leaves.

    Gamma jumps at an exercise boundary. Its step is a fifth of the whole room, and so at most the reach.
    """
    room = jnp.full((2, len(bumps.step)), jnp.inf) if room is None else jnp.where(room > 0, room, jnp.inf)
    return (
        room if bias is None else constant(jnp.minimum(room, (2.5 * _log_reach(bias, bumps) * jnp.asarray(spot))[None]))
    )


@set_up_jit
def carried_bias(bias: OwnBias, bumps: Bumps, spot: RealLike, horizon: Real, slopes: Array) -> list[Real]:
    """For each field of `Greeks`. The `slopes` are the replicates of the derivatives, today and after each bump."""
    shape, assets, years = jnp.shape(spot), len(bumps.step), jnp.where(horizon > 0, horizon, 1)  # type: ignore[arg-type]
    size, reach = _MARGIN * bias.size, _log_reach(bias, bumps)
    distance = reach * jnp.asarray(spot)
    # Where the boundary lies within the step, the Greeks on the two sides bend differently.
    means, nearness = slopes.mean(axis=-1), jnp.where(bumps.central, (bumps.step / distance) ** 2, 0)
    uneven = nearness[:, None] * abs(means[1 : 1 + assets] + means[1 + assets : 1 + 2 * assets] - 2 * means[:1]) / 2
    gamma = jnp.maximum(size / jnp.outer(distance, distance), _MARGIN * uneven[:, :assets] / bumps.step[:, None])
    rest = jnp.stack([years / reach.min(), 1 / (years * bias.reach**0.5)])
    first = jnp.maximum(size * jnp.concatenate([1 / distance, jnp.sqrt(years) / reach, rest]), uneven.max(axis=0))
    delta, vega = first[:-2].reshape(2, *shape)
    return constant([bias.size, delta, ((gamma + gamma.T) / 2).reshape(2 * shape), vega, first[-2], first[-1]])
