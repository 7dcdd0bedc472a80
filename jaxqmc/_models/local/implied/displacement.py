"""Black volatilities of one option, before and after a certain amount is taken off its forward and its strike.

With cash dividends only the spot less the dividends to come is at risk (Buehler, 2010), so its quotes need this change.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._market.black import narrow_log_price

_NEWTON_STEPS = 10


def displaced(deviation: Array, forward: Array, strike: Array, amount: Array) -> Array:
    """The standard deviation that gives the same price with `amount` off both. It is NaN if there is none."""
    moneyness = abs(jnp.log1p((strike - forward) / forward))
    new_moneyness = abs(jnp.log1p((strike - forward) / (forward - amount)))
    log_stretch = -(jnp.log1p(-amount / forward) + jnp.log1p(-amount / strike)) / 2
    target = narrow_log_price(moneyness, deviation)[0] + log_stretch

    def improve(guess: Array, target: Array, moneyness: Array) -> tuple[Array, Array]:
        value, slope = narrow_log_price(moneyness, guess)
        step = (target - value) / slope
        return guess * jnp.exp(jnp.clip(step, -0.7, 0.7)), step

    # From the root, one more of Newton's steps has the root's derivative.
    first, *still = lax.stop_gradient((deviation * jnp.exp(log_stretch), target, new_moneyness))
    root = lax.fori_loop(0, _NEWTON_STEPS - 1, lambda _, guess: improve(guess, *still)[0], first)
    result, step = improve(root, target, new_moneyness)
    return result * jnp.where(abs(step) < 1e-3, 1, jnp.nan).astype(result.dtype)
