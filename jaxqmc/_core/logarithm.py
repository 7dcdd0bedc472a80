"""A logarithm that vectorises. In float64 XLA's own is a library call, which slows the whole kernel around it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import polynomial

_SERIES = [2 / (2 * n + 1) for n in range(10)]  # of 2 atanh(s) / s in s**2, to rounding for |s| < 0.172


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
    log = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + s * polynomial(_SERIES, s * s)
    return jnp.where((x > 0) & (x < 2.0**1022), log, jnp.nan)
