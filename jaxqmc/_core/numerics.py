"""Numerical primitives that are safe to differentiate and fast on every platform."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqmc._core.types import PyTree

Result = TypeVar("Result")


def float_type() -> np.dtype:
    """The float type that JAX's `jax_enable_x64` setting selects."""
    return jax.dtypes.canonicalize_dtype(float)


def contract(subscripts: str, *operands: ArrayLike) -> Array:
    """`einsum` in full precision: a GPU would otherwise run a float32 product as TF32."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def per_platform(*operands: PyTree, cpu: Callable[..., Result], gpu: Callable[..., Result]) -> Result:
    """Run the formulation that suits the platform for which JAX compiles."""
    return lax.platform_dependent(*operands, cpu=cpu, default=gpu)


def while_loop(goes_on: Callable[[Result], Array], step: Callable[[Result], Result], state: Result) -> Result:
    """`lax.while_loop`, which JAX cannot map over a sharded axis if the state holds a constant that is on no mesh."""
    if not jax.sharding.get_abstract_mesh().empty:
        state = jax.tree.map(lambda x: jnp.broadcast_to(x, (1, *jnp.shape(x)))[0], state)
    return lax.while_loop(goes_on, step, state)


def safe_sqrt(x: ArrayLike) -> Array:
    """The square root, with value and derivative 0 at and below 0."""
    none = jnp.less_equal(x, 0)
    return jnp.where(none, 0.0, jnp.sqrt(jnp.where(none, 1.0, x)))


def safe_log(x: ArrayLike) -> Array:
    """The logarithm, and a very negative constant at and below 0."""
    none = jnp.less_equal(x, 0)
    return jnp.where(none, -1e6, jnp.log(jnp.where(none, 1.0, x)))


def larger(first: ArrayLike, second: ArrayLike) -> Array:
    """The maximum. On a tie `second` gets the whole derivative, which `jnp.maximum` would split."""
    return jnp.where(jnp.greater(first, second), first, second)


def smaller(first: ArrayLike, second: ArrayLike) -> Array:
    """The minimum, as for `larger`."""
    return jnp.where(jnp.less(first, second), first, second)


def previous(rows: Array, first: float = 0) -> Array:
    """Each row's predecessor, with `first` before them all."""
    return jnp.concatenate([jnp.full_like(rows[:1], first), rows[:-1]])


def safe_divide(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, or `otherwise` (with a finite derivative) where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1.0, denominator))


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial, constant term first. Even and odd terms form two chains that a core overlaps."""
    # `lax` traces several times faster than the operators do.
    square, terms = lax.mul(x, x), np.asarray(coefficients, x.dtype)
    even, odd = (
        functools.reduce(lambda total, term: lax.add(lax.mul(total, square), term), part[::-1])
        for part in (terms[0::2], terms[1::2])
    )
    return lax.add(even, lax.mul(odd, x))


def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function, with full relative accuracy in the lower tail."""
    return 0.5 * lax.erfc(x * -math.sqrt(0.5))


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


def widened(normal: Array, factor: Array) -> tuple[Array, Array]:
    """A standard normal times `factor`, and the log of the weight that makes up for that.

    The weight vanishes in the tails. Without it, the one point in a Sobol net's outermost cell sets the error of
    a smooth integrand that grows there, and skews it so that intervals cover too seldom.
    """
    return factor * normal, jnp.log(factor) - 0.5 * (factor**2 - 1) * normal**2


def unit_vector(x: Array, axis: int | None = None) -> Array:
    """`x` scaled to length 1 over the given axes, or zeros."""
    x = safe_divide(x, abs(x).max(axis, keepdims=True))
    return safe_divide(x, safe_sqrt(jnp.sum(x * x, axis, keepdims=True)))


def as_complex(x: Array) -> Array:
    return x.astype(np.result_type(x.dtype, np.complex64))


def finite(x: Array) -> Array:
    """With 0 for each entry that is NaN or infinite."""
    return jnp.where(jnp.isfinite(x), x, 0)


def power_of_two_below(number: float) -> int:
    """The largest power of two that does not exceed `number`, and at least 1."""
    return 1 << max(int(number).bit_length() - 1, 0)
