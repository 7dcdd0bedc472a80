"""Black volatilities of one option, before and after a certain amount is taken off its forward and its strike.

With cash dividends only the spot less the dividends to come is at risk (Buehler, 2010), so its quotes need this change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, normal_cdf, normal_pdf

_NEWTON_STEPS = 10
# Beyond this point the continued fraction of Mills's ratio, cut off at this depth, is the more accurate form.
_FAR, _DEPTH = 3.0, 20


def displaced(deviation: Array, forward: Array, strike: Array, amount: Array) -> Array:
    """The standard deviation that gives the same price with `amount` off both. It is NaN if there is none."""
    moneyness = abs(jnp.log1p((strike - forward) / forward))
    new_moneyness = abs(jnp.log1p((strike - forward) / (forward - amount)))
    log_stretch = -(jnp.log1p(-amount / forward) + jnp.log1p(-amount / strike)) / 2
    target = _log_price(moneyness, deviation)[0] + log_stretch

    def improve(guess: Array, target: Array, moneyness: Array) -> tuple[Array, Array]:
        value, slope = _log_price(moneyness, guess)
        step = (target - value) / slope
        return guess * jnp.exp(jnp.clip(step, -0.7, 0.7)), step

    # From the root, one more of Newton's steps has the root's derivative.
    first, *still = lax.stop_gradient((deviation * jnp.exp(log_stretch), target, new_moneyness))
    root = lax.fori_loop(0, _NEWTON_STEPS - 1, lambda _, guess: improve(guess, *still)[0], first)
    result, step = improve(root, target, new_moneyness)
    return result * jnp.where(abs(step) < 1e-3, 1, jnp.nan).astype(result.dtype)


def _log_price(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """The log of the out-of-the-money price over ``sqrt(forward * strike / 2 pi)``, and its slope in log(deviation).

    Black's formula is vega times a difference of two Mills ratios. As an integral, that loses no digits in the wings.
    """
    nodes, weights = (jnp.asarray(part / 2, deviation.dtype) for part in np.polynomial.legendre.leggauss(8))
    middle = distance / deviation
    mean = contract("n,n...->...", weights, _mills_fall(middle[None] + contract("n,...->n...", nodes, deviation)))
    return jnp.log(deviation * mean) - middle**2 / 2 - deviation**2 / 8, 1 / mean


@jax.custom_jvp
def _mills_fall(x: Array) -> Array:
    """Minus the slope of Mills's ratio."""
    return _mills(x)[1]


@_mills_fall.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio, fall = _mills(primals[0])
    return fall, (primals[0] * fall - ratio) * tangents[0]


def _mills(x: Array) -> tuple[Array, Array]:
    """Mills's ratio, and minus its slope."""
    near, far = jnp.where(x < _FAR, x, 0), jnp.where(x < _FAR, _FAR, x)
    # The fraction's tail, times x, is kept as a quotient. Each division would be a kernel to compile.
    scale = far**-2
    above, below = jnp.full_like(x, 2 * _DEPTH), 1 + jnp.sqrt(1 + 4 * _DEPTH * scale)
    for depth in range(_DEPTH - 1, 0, -1):
        above, below = depth * below, below + above * scale
    ratio = jnp.where(x < _FAR, normal_cdf(-near) / normal_pdf(near), below / (far * (below + above * scale)))
    return ratio, jnp.where(x < _FAR, 1 - near * ratio, above * scale / (below + above * scale))
