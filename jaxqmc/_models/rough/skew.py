"""How much of a rough model's skew is made at lags shorter than a few steps.

A return's covariance with the later variance is an integral over the lag u of the kernel times
``exp(-eta**2 gamma(u) / 2)``, where gamma is half the variance of Y's move over u. That with the later volatility has
1/4 for 1/2. Steps see only a mean gamma at each whole lag. They get the long lags right, and the rest falls to a step's
own coefficients. It is worked out here for even steps of length 1, far from today.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import contract

# The lags that are matched, and those from which the steps' own gamma is summed.
_LAGS, _PAST = 4, 32


def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes in the lag, which crowd towards 0, and their weights, which fade over the last step."""
    (near, first), (far, later) = (np.polynomial.legendre.leggauss(count) for count in (16, 4))
    near, far = (near + 1) / 2, np.add.outer(np.arange(1, _LAGS + 1), (far + 1) / 2).ravel()
    weights = np.append(3 * near**5 * first, np.tile(later / 2, _LAGS) * np.minimum(_LAGS + 1 - far, 1))
    return np.append(near**6, far), weights


def own_weight(hurst: Array) -> Array:
    """That of a step's normal in the mean of Y over the same step."""
    return jnp.sqrt(2 * hurst) / ((hurst + 0.5) * (hurst + 1.5))


def skew_within(hurst: Array, swings: Array) -> Array:
    """What falls to each step, over what would without those exponentials. `swings` is eta**2 times h**(2 hurst)."""
    own, whole = own_weight(hurst), jnp.arange(1, _PAST + 2, dtype=hurst.dtype)
    weights = own * jnp.diff(jnp.pad(whole ** (hurst + 1.5), (1, 0)), 2)  # of the earlier steps, by lag
    unknown = jnp.diff(whole[-2:] ** (2 * hurst + 1))[0] / (2 * hurst + 1) - jnp.sum(weights**2)
    padded = jnp.pad(weights, (_LAGS, 0))
    seen = jnp.stack([jnp.sum((weights - padded[_LAGS - lag : -lag]) ** 2) / 2 for lag in range(1, _LAGS + 1)])
    lags, rule = (jnp.asarray(part, hurst.dtype) for part in _rule())
    gammas = jnp.exp(2 * jax.scipy.special.gammaln(hurst + 0.5) - jax.scipy.special.gammaln(2 * hurst + 1))
    true = hurst * gammas / jnp.sin(np.pi * hurst) * lags ** (2 * hurst)
    rates = jnp.outer(jnp.array([1 / 4, 1 / 2], hurst.dtype), swings)[:, :, None]
    kernel, near = jnp.sqrt(2 * hurst) * lags ** (hurst - 0.5), weights[:_LAGS]
    exact = contract("pku,u->pk", jnp.exp(rates * (unknown - true)[None, None]), rule * kernel)
    stepped = jnp.exp(-rates * seen[None, None]) * (1 + rates * own * near[None, None])
    return (exact - contract("pkl,l->pk", stepped, near)) / own
