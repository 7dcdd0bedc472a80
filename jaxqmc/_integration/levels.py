"""An integrand that takes time steps, at three lengths of step on common points: extrapolation, and what it leaves.

With the means P0, P1 and P2 at steps h, 2h and 4h, a bias b of order p makes P1 - P0 = b (r - 1), and P2 - P1 is r
times that, for r = 2**p. At first order, 2 P0 - P1 has none (Talay and Tubaro, 1990).
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import is_hidden, is_traced
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.conditions import Condition
from jaxqmc._core.derivatives import constant
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import power_of_two_below, safe_divide
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import Real
from jaxqmc._integration.estimate import summarise
from jaxqmc._integration.integrand import Draws, Integrand, Wrapped
from jaxqmc._integration.sampling import Sampling

# The ratios r of the orders 1/2 and 2, between which a scheme is taken to lie. One that states less stays below 1/2.
_SLOWEST, _FASTEST = math.sqrt(2), 4.0
# How many standard errors show that the order is not the expected one. It takes twice as many unless the levels
# differ clearly, since a single term of another order shows in their differences long before it shows in their ratio.
_SIGNIFICANT, _CLEAR = 2.5, 4
# For the terms of higher order, which three levels cannot see. They matter once the bias exceeds the noise.
_MARGIN = 0.25
# What extrapolation leaves of a proven scheme is of order 3/2, under a barrier or with a variance that reaches 0.
_NEXT = 2**1.5
# A bias is not reported as less than this share of its own standard error.
_RESOLUTION = 0.1
# Fewer points than this save no time, since a block has as many. A loop over time states its own.
_FEWEST_PATHS = 256


class Levels(NamedTuple):
    """Three integrands of one shape, each with steps twice as long as the one before.

    Any more differ from the first in an approximation that longer steps would not show. Their distances add up.
    """

    integrands: Sequence[Integrand]
    order: float  # that is expected
    extrapolates: bool  # whether the value comes from the first two, which needs order 1
    proven: bool  # whether that order is known to hold, so that extrapolation leaves only higher ones
    fewest: int = 1  # of the value's points that they take, if it has so many

    def paths(self, paths: int) -> int:
        """How many of the value's points they take. A bias is a fraction of their differences, as is its noise."""
        block = power_of_two_below(self.integrands[0]._least_block)
        fewest = min(paths, max(self.fewest, _FEWEST_PATHS if block == 1 else block))
        return max(paths // (1 if self.extrapolates or self.order < 0.5 else 4 if self.order == 1 else 8), fewest)

    def means(
        self,
        integrand: Integrand,
        sampling: Sampling,
        start: int,
        stop: int,
        report: Callable[[float], None],
        derivatives: bool = False,
    ) -> tuple[Array, Array | None]:
        """The replicates of the value for these points, and ``(levels, ..., replicates)`` of the levels for theirs.

        The levels may have no points there. They can be differentiated only if `derivatives` is set.
        """
        first, last = self.paths(start), self.paths(stop)
        # The finest level's points may be the value's first ones. In a trace each further range would compile.
        traced = is_hidden((integrand, sampling.key))
        shared = integrand is self.integrands[0] and not start and (not traced or (derivatives and last == stop))
        total, done = len(self.integrands) * (last - first), 0
        total += 0 if self.extrapolates else stop - (last if shared else start)

        def run(start: int, stop: int, integrand: Integrand) -> Array:
            nonlocal done
            before, done = done, done + stop - start
            return sampling.means(
                integrand, start, stop, lambda share: report((before + share * (stop - start)) / total)
            )

        def each(integrands: Sequence[Integrand]) -> Array:
            one = functools.partial(run, first, last)
            if is_staged() and len(integrands) > 1:  # A loop over those of one shape compiles once.
                runs = (list(alike) for _, alike in itertools.groupby(integrands, jax.tree.structure))
                return jnp.concatenate([lax.map(one, jax.tree.map(lambda *x: jnp.stack(x), *run)) for run in runs])
            means = list(map(one, integrands))
            return jnp.stack(means) if is_traced(means) else jax.device_put(np.stack(means))  # That compiles nothing.

        hold = (lambda tree: tree) if derivatives else constant
        if not (self.extrapolates or shared):
            return run(start, stop, integrand), each(hold(self.integrands)) if first < last else None
        if derivatives or shared:
            levels = each(self.integrands)
        else:
            levels = jnp.concatenate([each(self.integrands[:2]), each(constant(self.integrands[2:]))])
        if self.extrapolates or traced:
            # JAX may drop a guard that lies inside a loop, so it is attached again.
            value = _extrapolated(levels) if self.extrapolates else levels[0]
            return integrand._guard(value, pointwise=False), hold(levels)
        mean = np.asarray(levels)[0]
        while last < stop:
            mean, last = (mean + np.asarray(run(last, 2 * last, integrand))) / 2, 2 * last
        return jax.device_put(mean), levels

    def bias(self, means: Array, rounding: Real) -> Array:
        """The size of the value's bias, from the levels' replicates and the rounding error of one level."""
        return _bias(constant(means), constant(rounding), 2.0**self.order, self.extrapolates, self.proven)


@jax.jit
def _extrapolated(levels: Array) -> Array:
    return levels[0] + (levels[0] - levels[1])


def _shrunk(replicates: Array, rounding: Real, errors: Real = 1, power: int = 2) -> Array:
    """The mean, which fades where it is within so many standard errors of 0, since noise is no bias."""
    mean, stderr = summarise(replicates, rounding)
    return mean / (1 + safe_divide(errors * jnp.nan_to_num(stderr), abs(mean)) ** power)


@functools.partial(set_up_jit, static_argnums=(2, 3, 4))
def _bias(means: Array, rounding: Real, expected: float, extrapolates: bool, proven: bool) -> Array:
    near, far = means[1] - means[0], means[2] - means[1]
    # A scheme may break down on the longest steps, which then say nothing.
    broken = ~jnp.isfinite(far).all(axis=-1)
    far = jnp.where(broken[..., None], (1 if extrapolates else expected) * near, far)
    total, defect = _shrunk(near + far, rounding), far - expected * near
    clear = safe_divide(_shrunk(near + far, rounding, _CLEAR, 4), (near + far).mean(axis=-1))
    first = (total - _shrunk(defect, rounding, _SIGNIFICANT * (2 - clear), 4)) / (1 + expected)
    second = total - first
    # Differences that do not grow with the step come from terms that cancel, and not from one of low order.
    ratio = safe_divide(second, first)
    slowest, fastest, otherwise = (expected, _SLOWEST, expected) if expected < _SLOWEST else (_SLOWEST, _FASTEST, 2)
    ratio = jnp.where(ratio > 1, jnp.clip(ratio, slowest, fastest), otherwise)
    if extrapolates:
        size, samples = abs(_shrunk(defect, rounding)) / ((_NEXT if proven else ratio) - 1), defect
    else:  # The second is exact for any sum of terms of the orders 1 and 2.
        size = jnp.maximum(abs(first) / (ratio - 1), abs(5 * first - second) / 3)
        samples = (near + far) / (expected**2 - 1)
    size = jnp.maximum(size, _RESOLUTION * jnp.nan_to_num(summarise(samples, 0)[1]))
    size *= 1 + _MARGIN * safe_divide(size, size + jnp.nan_to_num(summarise(means[0], 0)[1]))
    if len(means) > 3:
        size += abs(_shrunk(means[3:] - means[:1], jnp.broadcast_to(rounding, size.shape)[None])).sum(axis=0)
    return jnp.where(jnp.isnan(size) & jnp.isfinite(means[0]).all(axis=-1), jnp.inf, size)


class Extrapolated(Wrapped):
    """The function whose mean is the extrapolated value. `inner` is the finest level."""

    coarse: Integrand

    _line_dimension = forwarded("inner")
    _line_steps = forwarded("inner")

    @property
    def _plain(self) -> Integrand:
        return Extrapolated(self.inner._plain, self.coarse._plain)

    def _values(self, draws: Draws) -> Array:
        return _extrapolated(jnp.stack([self.inner._values(draws), self.coarse._values(draws)]))

    def _conditions(self, normals: Array) -> tuple[Array, list[Condition]]:
        (fine, own), (coarse, others) = self.inner._conditions(normals), self.coarse._conditions(normals)
        return _extrapolated(jnp.stack([fine, coarse])), own + others
