"""The joint cumulant of Heston's log-returns over the steps of a grid.

It is ``A + B v0``, where back through a step with the power p (Heston, 1993),

    B' = p (p - 1) / 2 - (kappa - rho xi p) B + xi**2 B**2 / 2,    A' = kappa theta B.

The solution is written as a change from the step's end, which stays accurate for a short step and a small xi.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.numerics import as_complex, polynomial, safe_divide

_LEAST_DISCRIMINANT = {4: 1e-12, 8: 1e-22}  # by the bytes of a float; at 0 its root has no derivative


class VarianceParameters(NamedTuple):
    """The parameters of Heston's variance."""

    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array


def heston_cumulant(variance: VarianceParameters, lengths: Array, powers: Array) -> Array:
    """`Increments.cumulant` for steps of these `lengths`."""
    v0, kappa, theta, xi, rho = map(as_complex, variance)
    lengths, half = as_complex(lengths)[:, None], 0.5 * xi**2
    source, reversion = 0.5 * powers * (powers - 1), kappa - rho * xi * powers
    root = jnp.sqrt(reversion**2 - 4 * half * source + _LEAST_DISCRIMINANT[variance.v0.dtype.itemsize])
    memory = -jnp.expm1(-root * lengths) / root
    # The level to which B tends, by whichever formula does not cancel.
    reverts = reversion.real >= 0
    limit = safe_divide(jnp.where(reverts, 2 * source, reversion - root), jnp.where(reverts, reversion + root, xi**2))

    def back(b: Array, row: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        source, reversion, memory, limit = row
        return b + memory * (source - b * (reversion - half * b)) / (1 - half * memory * (b - limit)), b

    today, ends = lax.scan(back, jnp.zeros_like(limit[0]), (source, reversion, memory, limit), reverse=True)
    excess = memory * (ends - limit)
    return kappa * theta * jnp.sum(limit * lengths + excess * _log_ratio(half * excess), axis=0) + today * v0


def _log_ratio(x: Array) -> Array:
    """-log(1 - x) / x, accurate and smooth at 0."""
    near = abs(x) < 0.1
    far = jnp.where(near, 0.5, x)
    return jnp.where(near, polynomial([1 / n for n in range(1, 15)], jnp.where(near, x, 0)), -jnp.log(1 - far) / far)
