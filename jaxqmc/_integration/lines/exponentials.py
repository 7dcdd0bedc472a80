"""Sums of exponentials of a standard normal x: where they cross zero, and their mean over a interval."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.exp_log import exp
from jaxqmc._core.numerics import safe_divide, safe_log, while_loop
from jaxqmc._core.types import Real
from jaxqmc._integration.lines.compression import Compression
from jaxqmc._integration.lines.interval import FAR, Interval

# A flatter line than this is taken for a constant.
_FLAT = 1e-10
# A root further than this from every term's centre has no mass beyond it.
_REACH = 14.0
_NEWTON_STEPS = 8
_MOST_STEPS = 80


def linear_root(gap: Array, slope: Array, tie: int = -1) -> Array:
    """The x at which ``slope * x`` reaches `gap`, for a slope that is not negative.

    A flat line gives an x far beyond ``FAR`` on the side of the gap, or on the side `tie` if there is no gap.
    """
    flat = slope <= _FLAT
    inverse = jnp.where(flat, 1e20, 1 / jnp.where(flat, 1, slope))
    return gap * inverse + jnp.where(flat, 2 * FAR * tie, 0).astype(slope.dtype)


def bounded(x: Array) -> Array:
    """`x`, moved to ``FAR`` from beyond it."""
    return jnp.where(abs(x) < FAR, x, FAR * lax.stop_gradient(jnp.sign(x)))


class Exponentials(NamedTuple):
    """The function ``constant + sum(means * exp(slopes * x - slopes**2 / 2))``, summed over the first axis.

    It must cross zero at most once, upwards. That holds if no negative term is steeper than a positive one,
    where the constant has slope 0. `positive` marks the terms of the positive part, or is None for all.
    """

    means: Array  # (terms, ..., paths)
    slopes: Array  # (terms, ..., paths or 1)
    constant: Array
    positive: Array | None

    @classmethod
    def of(cls, means: Array, slopes: Array, constant: Real = 0.0, signed: bool = False) -> "Exponentials":
        """The sum of these terms. Unless `signed`, no mean is negative."""
        return cls(means, slopes, jnp.asarray(constant, means.dtype), means > 0 if signed else None)

    def compressed(self, compression: Compression) -> "Exponentials":
        """The same function in fewer terms."""
        nodes = compression.nodes
        if self.positive is None:
            return Exponentials(compression(self.means), nodes, self.constant, None)
        parts = [compression(jnp.where(mask, self.means, 0)) for mask in (self.positive, ~self.positive)]
        positive = (jnp.arange(2 * len(nodes)) < len(nodes))[:, None]
        return Exponentials(jnp.concatenate(parts), jnp.concatenate([nodes, nodes]), self.constant, positive)

    def mean(self, interval: Interval) -> Array:
        """The mean of the function times the interval's indicator."""
        return jnp.sum(self.means * interval.mass(self.slopes), axis=0) + self.constant * interval.mass()

    def root(self, guess: Real = 0.0) -> Array:
        """The x from which on the function is not negative. It is ``-FAR`` or ``FAR`` if there is no crossing."""
        if len(self.means) > 1 or self.positive is not None:
            return _root(self.means, self.slopes, self.constant, self.positive, guess)
        mean, slope = self.means[0], self.slopes[0]
        # Beside a large number's logarithm, float32 would lose the distance to a near strike.
        unit = lax.stop_gradient(jnp.where(self.constant < 0, -self.constant, 1))
        root = bounded(linear_root(safe_log(-self.constant / unit) - safe_log(mean / unit) + 0.5 * slope**2, slope))
        return jnp.where(self.constant >= 0, -FAR, root)


def _growth(slopes: Array, x: Array) -> Array:
    return exp(slopes * (x[None] - 0.5 * slopes))


@jax.custom_jvp
def _root(means: Array, slopes: Array, constant: Array, positive: Array | None, guess: Real) -> Array:
    """Newton's method on the log of the ratio of the positive part to the negative, which is nearly linear."""
    reach = _REACH + abs(slopes).max()
    tolerance = 1e-5 if means.dtype == np.float64 else 2e-3

    def part(terms: Array, constant: Array) -> tuple[Array, Array]:
        total = terms.sum(axis=0) + jnp.maximum(constant, 0)
        return total, safe_divide((terms * slopes).sum(axis=0), total)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, x, low, high = state
        terms = means * _growth(slopes, x)
        if positive is None:
            (gain, gain_slope), loss, loss_slope = part(terms, constant), jnp.maximum(-constant, 0), jnp.zeros(())
        else:
            gain, gain_slope = part(jnp.where(positive, terms, 0), constant)
            loss, loss_slope = part(jnp.where(positive, 0, -terms), -constant)
        below = gain < loss
        low, high = jnp.where(below, x, low), jnp.where(below, high, x)
        # Newton's step means nothing on a flat line, or where a part is 0 or has overflowed.
        step = jnp.log(loss / gain) / (gain_slope - loss_slope)
        usable = (gain_slope - loss_slope > _FLAT) & jnp.isfinite(step)
        following = jnp.clip(jnp.where(usable, x + step, jnp.where(below, FAR, -FAR)), -reach, reach)
        settled = abs(following - x) <= tolerance
        # Halve the bracket if the step leaves it, and at every other step if progress is slow.
        halve = (following <= low) | (following >= high) | ((count >= _NEWTON_STEPS) & (count % 2 == 0))
        middle = (jnp.maximum(low, -reach) + jnp.minimum(high, reach)) / 2
        following = jnp.where(halve & ~settled, middle, following)
        return count + 1, jnp.max(abs(following - x)), following, low, high

    zero = jnp.zeros_like(means[0] + slopes[0] + constant + guess)
    start = jnp.where(jnp.abs(guess) < reach, guess, 0) + zero
    state: tuple[Array, ...] = (jnp.zeros((), np.int32), jnp.max(zero) + FAR, start, zero - FAR, zero + FAR)
    x = while_loop(lambda state: (state[0] < _MOST_STEPS) & (state[1] > tolerance), improve, state)[2]
    return jnp.where(abs(x) < reach, x, FAR * jnp.sign(x))


@_root.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    means, slopes, *_ = primals
    d_means, d_slopes, d_constant, *_ = tangents
    root = _root(*primals)
    crosses = abs(root) < FAR
    x = jnp.where(crosses, root, 0)
    growth = _growth(slopes, x)
    change = jnp.sum(growth * (d_means + means * (x[None] - slopes) * d_slopes), axis=0) + d_constant
    steepness = jnp.where(crosses, jnp.sum(means * slopes * growth, axis=0), 0)
    return root, change * safe_divide(-1, jnp.where(steepness > 1e-30, steepness, 0))
