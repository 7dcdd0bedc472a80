"""A law on [0, inf) with any mean and variance: a multiple of ``max(b + z, 0)**2`` for a standard normal z.

For a small variance it is the quadratic branch of Andersen's QE scheme. For a large one, b is negative and
most of the mass sits at 0, as in that scheme's exponential branch. Here one formula covers both, so a draw is
continuously differentiable in the mean and the variance.
"""

import functools
import math
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxqmc._core.exp_log import vector_log
from jaxqmc._core.numerics import normal_cdf, normal_pdf, polynomial

Values = TypeVar("Values", Array, np.ndarray)

LARGEST_RATIO = 1000.0  # of standard deviation to mean; a draw is then positive once in 10**5
_NEVER_CENSORED = 9.0  # the b from which z < -b does not happen
_DEGREE = 22


class CensoredSquare(NamedTuple):
    """The law of ``(level + ratio * slope * max(z, -b))**2``: mean 1 and standard deviation `ratio`.

    Keeping `ratio` out of `slope` leaves every field smooth as the ratio goes to 0.
    """

    level: Array
    slope: Array
    b: Array
    censored: Array  # the probability that z < -b


def censored_square(ratio: Array) -> CensoredSquare:
    """The law for a `ratio` from 0 to `LARGEST_RATIO`. Its mean is exact, and its deviation good to 1e-6."""
    scaled_b = 2 + ratio * polynomial(_correction(), _argument(vector_log(1 + ratio)))
    far = scaled_b > _NEVER_CENSORED * ratio
    b = jnp.where(far, _NEVER_CENSORED, scaled_b / jnp.where(far, 1.0, ratio))
    # The second moment is taken from the smaller side of -b, which keeps its relative accuracy.
    size = jnp.where(b > 0, b, -b)
    tail = normal_cdf(-size)
    beyond = ratio**2 * ((1 + b * b) * tail - size * normal_pdf(b))
    slope = lax.rsqrt(jnp.where(b > 0, ratio**2 + scaled_b**2 - beyond, beyond))
    return CensoredSquare(scaled_b * slope, slope, b, jnp.where(b > 0, tail, 1 - tail))


def log_mean_exp(law: CensoredSquare, linear: Array, quadratic: Array) -> Array:
    """log E exp(linear y + quadratic y**2) for y = max(z, -b), given that ``linear = 2 b quadratic``."""
    stretch = lax.rsqrt(1 - 2 * quadratic)
    free = stretch * jnp.exp(0.5 * (linear * stretch) ** 2) * normal_cdf(law.b * stretch)
    return vector_log(free + law.censored * jnp.exp(-quadratic * law.b**2))


def _argument(log: Values) -> Values:
    """``log(1 + ratio)``, mapped to [-1, 1] so that the bend at a ratio near 1/2 is well resolved."""
    return log / (1 + log) * (2 + 2 / math.log1p(LARGEST_RATIO)) - 1


@functools.cache
def _correction() -> tuple[float, ...]:
    """``b - 2 / ratio`` as a polynomial in `_argument`, constant term first.

    An error in it is one in the spot's variance, which shorter steps do not remove.
    """
    b = np.sinh(np.linspace(np.arcsinh(-4.4), np.arcsinh(1000.0), 2000))
    below, density = scipy.special.ndtr(b), np.exp(-0.5 * b * b) / np.sqrt(2 * np.pi)
    second = (1 + b**2) * below + b * density
    fourth = (3 + 6 * b**2 + b**4) * below + (5 * b + b**3) * density
    ratio = np.sqrt(fourth / second**2 - 1)
    sensitivity = abs(np.gradient(np.log(ratio), b))
    fit = np.polynomial.chebyshev.chebfit(_argument(np.log1p(ratio)), b - 2 / ratio, _DEGREE, w=sensitivity)
    return tuple(np.polynomial.chebyshev.cheb2poly(fit).tolist())
