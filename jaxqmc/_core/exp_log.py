"""An exponential and a logarithm for whole paths, in float64.

XLA's logarithm is a library call, which slows the whole kernel around it. Its exponential takes twice the time of
this one, which saves a tenth of a price with daily dates.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import polynomial

# Within half of log(2), (exp(x) - 1 - x) / x**2 is interpolated at nine Chebyshev nodes. That leaves 1e-15.
# fmt: off
_EXP_SERIES = (1.0, 1.0, 0.5, 0.1666666666664825, 0.04166666666665132, 0.008333333353761832, 0.0013888888905908563,
           0.0001984120866775592, 2.4801536334724617e-05, 2.762515151794848e-06, 2.7613836801372293e-07)
# fmt: on
# At these ends the power of two is infinite or 0, so the result is 0 or infinite.
_LEAST, _MOST = -709.7, 709.1
# Added to a small whole number, this leaves its biased exponent in the lowest bits.
_TO_EXPONENT = 2.0**52 + 1023
_LOG_SERIES = [2 / (2 * n + 1) for n in range(10)]  # of 2 atanh(s) / s in s**2, to rounding for |s| < 0.172


def exp(x: Array) -> Array:
    """`jnp.exp`, to about 1e-15 and the rounding of x, up to a result of 1e307."""
    return _exp(x) if x.dtype == np.float64 else jnp.exp(x)


@jax.custom_jvp
@jax.jit
def _exp(x: Array) -> Array:
    x = lax.select(x < _LEAST, lax.full_like(x, _LEAST), lax.select(x > _MOST, lax.full_like(x, _MOST), x))
    power = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    inverse = lax.bitcast_convert_type(lax.bitcast_convert_type(_TO_EXPONENT - power, np.int64) << 52, np.float64)
    # With a division last, XLA does not repeat the work in each kernel that reads the result.
    return polynomial(_EXP_SERIES, x - power * math.log(2)) / inverse


_exp.defjvps(lambda tangent, result, _: tangent * result)


@jax.custom_jvp
def vector_log(x: Array) -> Array:
    """The logarithm of a positive, finite number. That of any other is not finite."""
    return _from_bits(x) if x.dtype == np.float64 else jnp.log(x)


vector_log.defjvps(lambda tangent, _, x: tangent / x)


def log_of_ratio(ratio: Array) -> Array:
    """As `safe_log`: a spot that has reached 0 gets a very negative constant."""
    none = ratio <= np.finfo(ratio.dtype).tiny
    return jnp.where(none, -1e6, vector_log(jnp.where(none, 1.0, ratio)))


def _from_bits(x: Array) -> Array:
    # The number is 2**exponent times a factor between sqrt(1/2) and sqrt(2).
    exponent = (lax.bitcast_convert_type(x, np.int64) - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    factor = x * lax.bitcast_convert_type((1023 - exponent) << 52, np.float64)
    s = (factor - 1) / (factor + 1)
    log = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + s * polynomial(_LOG_SERIES, s * s)
    return jnp.where((x > 0) & (x < 2.0**1022), log, jnp.nan)
