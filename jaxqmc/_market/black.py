"""Black's formula and its inverse, for an option out of the money, over the root of its forward times its strike.

Its `distance` is the size of the log of the forward over the strike, and its `deviation` is that of the log-spot.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import contract, normal_cdf, normal_pdf, while_loop

# Beyond this point the continued fraction of Mills's ratio, cut off at this depth, is the more accurate form.
_FAR, _DEPTH = 4.0, 20
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_MOST_STEPS = 100


def log_price(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """The log of the price, and its slope in the deviation, which must be positive."""
    is_narrow = deviation < 1  # The plain formula then cancels.
    narrow, wide = jnp.where(is_narrow, deviation, 1), jnp.where(is_narrow, 1, deviation)
    (log, slope), middle = narrow_log_price(distance, narrow), jnp.where(is_narrow, 0, distance / wide)
    plain = normal_cdf(wide / 2 - middle) - jnp.exp(middle * wide) * normal_cdf(-wide / 2 - middle)
    return (
        jnp.where(is_narrow, log - _LOG_ROOT_TWO_PI, jnp.log(plain) - distance / 2),
        jnp.where(is_narrow, slope / narrow, normal_pdf(wide / 2 - middle) / plain),
    )


@jax.custom_jvp
def deviation_for(distance: Array, log: Array) -> Array:
    """The inverse of `log_price`, for a `log` below ``-distance / 2``.

    The log is concave, so Newton's method rises to the root from any lower bound.
    """

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, deviation, moving = state
        value, slope = log_price(distance, deviation)
        step = jnp.where(moving, (log - value) / slope, 0)
        return count + 1, deviation + step, step > 4 * float(np.finfo(log.dtype).eps) * deviation

    first = jnp.maximum(jnp.exp(log + _LOG_ROOT_TWO_PI), distance / jnp.sqrt(-2 * log))
    start = jnp.zeros((), np.int32), first, first > 0
    return while_loop(lambda state: (state[0] < _MOST_STEPS) & state[2].any(), improve, start)[1]


@deviation_for.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    deviation = deviation_for(*primals)
    (_, slope), (change, _) = jax.jvp(lambda distance: log_price(distance, deviation), primals[:1], tangents[:1])
    return deviation, (tangents[1] - change) / slope


def narrow_log_price(distance: Array, deviation: Array) -> tuple[Array, Array]:
    """The log of the out-of-the-money price over ``sqrt(forward * strike / 2 pi)``, and its slope in log(deviation).

    Black's formula is vega times a difference of two Mills ratios. As an integral, that loses no digits in the wings.
    It is good to rounding for a deviation up to 1.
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
