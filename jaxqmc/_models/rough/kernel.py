"""The memory of a rough process Y, the integral of ``sqrt(2 hurst) (t - s)**(hurst - 1/2) dB(s)``.

A power is a mixture of exponentials (Carmona and Coutin, 1998). The trapezoidal rule in the log of their rates is good
to about 1e-4, with one rate for each factor of e between the shortest step and the longest life. So the convolution is
a short recursion. Unlike an FFT, it takes steps of any lengths.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, safe_sqrt

# They resolve times from a few minutes to decades.
RATES = np.append(0, 2e-3 * np.exp(np.arange(21)))


class Memory(NamedTuple):
    """What a step does with the integrals of ``exp(-rate (t - s)) dB(s)``. Each array is ``(..., rates)``."""

    weights: Array  # of those at its start, in the mean of Y over the step
    decays: Array
    gains: Array  # of the step's normal, which is B's increment

    @classmethod
    def of(cls, hurst: Array, lengths: Array) -> Self:
        exponents = lengths[:, None] * jnp.asarray(RATES, lengths.dtype)[None]
        means = mean_decay(exponents)
        return cls(_mixture(hurst)[None] * means, jnp.exp(-exponents), means * safe_sqrt(lengths)[:, None])

    def read(self, integrals: Array) -> Array:
        """What earlier steps add to the mean of Y over this one, from their `integrals`, ``(rates, paths)``."""
        return jnp.sum(self.weights[:, None] * integrals, axis=0)

    def after(self, integrals: Array, normal: Array) -> Array:
        return self.decays[:, None] * integrals + self.gains[:, None] * normal[None]

    def variances(self) -> Array:
        """Those of `read` at each of the steps, which make a path in order."""

        def step(covariance: Array, own: Memory) -> tuple[Array, Array]:
            later = covariance * jnp.outer(own.decays, own.decays) + jnp.outer(own.gains, own.gains)
            return later, contract("a,ab,b->", own.weights, covariance, own.weights)

        return lax.scan(step, jnp.zeros_like(self.weights, shape=(len(RATES),) * 2), self)[1]


def mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x, accurate and smooth at 0."""
    near = abs(x) < 0.02
    small, far = jnp.where(near, x, 0), jnp.where(near, 1, x)
    return jnp.where(near, 1 - small / 2 * (1 - small / 3 * (1 - small / 4 * (1 - small / 5))), -jnp.expm1(-far) / far)


def _mixture(hurst: Array) -> Array:
    """The weight of each rate. Those beyond either end add up as geometric series, also for `hurst` above 1/2."""
    power, rates = 0.5 - hurst, jnp.asarray(RATES[1:], hurst.dtype)
    weights = power * rates**power
    # A slower decay lies between none and the slowest, and a faster one acts on the next step alone.
    slower, shared = rates[0] ** power / mean_decay(-power), weights[0] / jnp.expm1(1 + power)
    weights = weights.at[0].add(shared).at[-1].mul(1 + 1 / jnp.expm1(2 - power))
    return jnp.append(slower - shared, weights) * jnp.sqrt(2 * hurst) * jnp.exp(-jax.scipy.special.gammaln(1 + power))
