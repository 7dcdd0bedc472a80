"""The direction of the first coordinate under "auto"."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import contract, safe_divide, unit_vector, while_loop
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.jumps.boundaries import Boundaries, crossing_directions
from jaxqmc._methods.base import DiscountedPayoff
from jaxqmc._methods.paper.regression import pilot_vector
from jaxqmc._models.gaussian import GaussianSimulation

# Each asset's slope is at least this share of the steepest. A flatter one would make the roots jump about.
_MARGIN = 0.02
_MOST_STEPS = 2000
_FEW_CONDITIONS = 4


def pilot_direction(payoff: DiscountedPayoff, fallback: Array, key: AnyArray) -> tuple[Array, Array]:
    """The unit regression vector from a pilot run, or else `fallback`; and what serves if the payoff is rare.

    A jump leaves that estimate noisy. If the payoff has few conditions, and the direction that crosses them is
    nearly the same or the pilot run saw nothing, that exact direction takes its place. For a rare payoff it always
    does, since the estimate then rests on a few paths.
    """
    direction = crossing = unit_vector(pilot_vector(payoff, key))
    if payoff._smoothness == JUMP and all(function.is_transparent for function in functions_in(payoff)):
        boundaries = Boundaries.of(payoff)
        if 0 < sum(boundaries.groups) <= _FEW_CONDITIONS:
            crossing = unit_vector(
                crossing_directions(boundaries, payoff, key, main_only=True).vectors[: len(direction), 0]
            )
            direction = jnp.where((abs(jnp.sum(crossing * direction)) > 0.8) | ~direction.any(), crossing, direction)
    direction = jnp.where(direction.any(), direction, fallback)
    return direction, jnp.where(crossing.any(), crossing, direction)


def monotone_direction(
    simulation: GaussianSimulation, deviations: Array, influence: Array, signs: Array
) -> tuple[Array, Array | None]:
    """The unit direction ``(size,)`` nearest to the regression vector in which each asset moves with its sign.

    Also gives whether there is one, or None if there must be. If not, as for a spread of perfectly correlated
    assets, the direction is 0.
    """
    factor = simulation.correlation_factor
    if factor is None:
        # Without correlation, an influence of the wrong sign is all that there is to mend.
        return unit_vector(simulation.gradient(jnp.where(signs[None] * influence < 0, 0, influence), deviations)), None
    rows = signs[:, None] * factor
    vector = unit_vector(simulation.gradient(influence, deviations)).reshape(influence.shape)
    bound = (deviations > 0) & (signs != 0)[None]

    def slopes(vector: Array) -> Array:
        return contract("kb,ab->ka", vector, rows)

    floor = _MARGIN * abs(slopes(vector)).max(axis=1, keepdims=True)

    def tilted(multipliers: Array) -> Array:
        return vector + contract("ka,ab->kb", multipliers, rows)

    def unmet(multipliers: Array) -> Array:
        return jnp.any(bound & (slopes(tilted(multipliers)) < floor / 2))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Nesterov's accelerated step on the dual of the projection."""
        count, multipliers, earlier = state
        ahead = multipliers + count / (count + 3) * (multipliers - earlier)
        ahead += (floor - slopes(tilted(ahead))) / len(signs)
        return count + 1, jnp.where(bound, jnp.maximum(ahead, 0), 0), multipliers

    zeros = jnp.zeros_like(floor * vector)
    state = (jnp.zeros((), zeros.dtype), zeros, zeros)
    multipliers = while_loop(lambda state: (state[0] < _MOST_STEPS) & unmet(state[1]), improve, state)[1]
    # Influences that cancel leave a vector of rounding errors, which is no direction.
    cancelled = (
        safe_divide(abs(simulation.gradient(influence, deviations)).max(), abs(deviations * influence).max(), 1)
        < 100 * np.finfo(zeros.dtype).eps
    )
    found = ~unmet(multipliers) & ~(cancelled & signs.any())
    return jnp.where(found, unit_vector(tilted(multipliers)), 0).ravel(), found
