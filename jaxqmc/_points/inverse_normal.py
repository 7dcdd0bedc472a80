"""From 32 random bits to a uniform or a standard normal, without a branch.

The integer b stands for the centre of its cell, u = (b + 1/2) / 2^32. The normal is (2u - 1) times one
rational function of w = -log(4u(1 - u)). Both 2u - 1 and min(u, 1 - u) come from the integer, so the centre
and both tails keep their relative accuracy in float32. scripts/tools/fit_inverse_normal.py fits the coefficients.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import float_type, polynomial


class _Fit(NamedTuple):
    logarithm: tuple[float, ...]  # log(1 + x) for 1 + x between sqrt(1/2) and sqrt(2)
    numerator: tuple[float, ...]
    denominator: tuple[float, ...]


# fmt: off
_FLOAT32 = _Fit(
    logarithm=(9.17110577e-08, 1.00000388, -0.500025408, 0.333012478, -0.248704804, 0.206169818,
               -0.189677747, 0.118609425),
    numerator=(1.2533157, 0.606016203, 0.139502383, 0.0207651252, 0.00206266459, 1.44965205e-05),
    denominator=(1.0, 0.22176184, 0.0401051019, 0.00596515448, 0.00019379052),
)
_FLOAT64 = _Fit(
    logarithm=(-1.996570964113431e-11, 1.000000003771449, -0.4999999892348024, 0.3333325857445971,
               -0.25000049581288974, 0.20004203452374925, -0.16668594729226116, 0.14189147439200472,
               -0.12376042452749014, 0.12041715104345647, -0.11895386910978151, 0.06711331791461488),
    numerator=(1.2533141373149927, 0.3652884623983589, 0.0677220651308405, 0.008798523133421512,
               0.0007850854630730196, 4.9389836385381456e-05, 2.993623166858859e-06, 3.011127534932895e-07,
               9.831247460251193e-10),
    denominator=(1.0, 0.029658635112313418, 0.033237755943948136, 0.0005668950859640931,
                 0.0002675629667565583, 1.1413876154160165e-06, 1.1221223189073e-06,
                 1.9358732737001394e-08),
)
# fmt: on


def _negative_log(x: Array, coefficients: tuple[float, ...]) -> Array:
    """-log(x) from the exponent bits and a polynomial: XLA's float64 logarithm does not vectorise."""
    unsigned, digits = np.dtype(f"uint{8 * x.dtype.itemsize}"), np.finfo(x.dtype).nmant
    one, root, whole = (np.array(value, x.dtype).view(unsigned) for value in (1, math.sqrt(0.5), 2.0**digits))
    bits = lax.bitcast_convert_type(x, unsigned) + (one - root)
    # The exponent becomes the last digits of a float, since AVX2 cannot convert integers of 64 bits.
    biased = lax.bitcast_convert_type(bits >> digits | whole, x.dtype)
    mantissa = lax.bitcast_convert_type((bits & unsigned.type(2**digits - 1)) + root, x.dtype)
    return (2.0**digits + int(one >> digits) - biased) * math.log(2) - polynomial(coefficients, mantissa - 1)


def to_normal(bits: Array, single: bool = False) -> Array:
    """Standard normals from uint32 bits, to a relative error of 1e-9 (float64) or 5e-6 (float32 or `single`)."""
    dtype = np.dtype(np.float32) if single else float_type()
    fit = _FLOAT64 if dtype == np.float64 else _FLOAT32
    signed = lax.bitcast_convert_type(bits, np.int32)
    centred = (signed ^ np.int32(-(2**31))).astype(dtype) * 2.0**-31 + 2.0**-32  # 2u - 1
    # 2 min(u, 1 - u), or in float64, where that is exact, 2 (1 - u)
    tail = 1 - centred if dtype == np.float64 else (signed ^ (signed >> 31)).astype(dtype) * 2.0**-31 + 2.0**-32
    w = _negative_log(tail * (1 + centred if dtype == np.float64 else 2 - tail), fit.logarithm)
    # XLA recomputes cheap operations in each kernel that reads their result, but never a division. With the
    # division last, the normals are computed only once.
    return centred * polynomial(fit.numerator, w) / polynomial(fit.denominator, w)


def to_corner(bits: Array) -> Array:
    """The lower ends of the cells, in [0, 1): the unrandomised Sobol points start at the origin."""
    dtype = float_type()
    return jnp.minimum(bits.astype(dtype) * 2.0**-32, 1 - float(np.finfo(dtype).epsneg))


def to_uniform(bits: Array) -> Array:
    """The centres of the cells, strictly between 0 and 1."""
    return to_corner(bits) + 2.0**-33
