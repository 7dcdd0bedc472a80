"""The time-stepping of the rough Bergomi model, on the increments of the variance's Brownian motion B alone.

A rough variance swings widely within any step, however short. Those swings average out, so they are not drawn. Given
the increments of B, a step's log-return is a quadratic in its own increment z, plus an independent Gaussian part that
takes up all the variance that the swings hide. The log of that part's variance is a quadratic in z too.

The forward is exact, and so is the mean of the integrated variance. The coefficients also match the third
moments of the return and z. Those carry the skew that is made within a step, which is about a tenth of all the skew on
64 steps with `hurst` 0.07.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.exp_log import exp, vector_log
from jaxqmc._core.numerics import larger, safe_divide, safe_log, safe_sqrt, smaller
from jaxqmc._models.gaussian import Increments, Moments
from jaxqmc._models.rough.kernel import RATES, Memory, mean_decay
from jaxqmc._models.rough.skew import own_weight, skew_within
from jaxqmc._paths.sub_steps import summed_by_step
from jaxqmc.transforms import BrownianBridge

# The spot has a finite variance only if the factor on z**2 is below 1/4.
_MOST_CURVATURE = 0.2
# A small Gaussian part cannot make up for all the skew that the quadratic misses.
_MOST_LEAN, _MOST_SPREAD = 2.5, 0.5


class RoughStep(NamedTuple):
    """What a step needs: numbers, or one for each step. Its deviation s is `level` times exp of what memory reads."""

    memory: Memory
    level: Array
    slope: Array  # the factor on z is slope * s - drag * s**2
    drag: Array
    bend: Array  # that on z**2 is bend * s
    share: Array  # the mean of the Gaussian part's variance, over s**2
    tilt: Array  # (3,): the quadratic in z that is the log of that ratio
    apart: Array  # the correlation of that part with the increment of the spot's own motion, less B

    @classmethod
    def of(cls, elapsed: Array, lengths: Array, variances: Array, hurst: Array, eta: Array, rho: Array) -> Self:
        """For a path's steps, which start after these times. The `variances` are their mean integrated ones."""
        memory = Memory.of(hurst, lengths)
        seen, swing = memory.variances(), eta * _power(lengths, hurst)
        # What z adds to the mean of the log-variance over its own step, and all that earlier steps leave unknown.
        own = swing * own_weight(hurst)
        unknown = larger(eta**2 * (_mean_power(elapsed, lengths, 2 * hurst) - seen), 2 * own**2)
        kept = jnp.exp(-unknown / 8)  # the mean volatility over the root of the mean variance
        explained = (rho * kept) ** 2
        share = 1 - explained * (1 + own**2 / 2)
        # The Gaussian part's variance follows the density of a normal of this mean and variance, over that of z.
        with_volatility, with_variance = skew_within(hurst, swing**2)
        lean = jnp.clip((1 + explained * (with_volatility - 2)) / share, 0, _MOST_LEAN)
        spread = (with_variance - explained * (1 + own**2 / 3)) / share - lean - (own * lean) ** 2 / 2
        lean, spread = own * lean, 1 + jnp.clip(spread, -_MOST_SPREAD, _MOST_SPREAD)
        tilt = jnp.log(share**2 / spread) - lean**2 / spread, 2 * lean / spread, 1 - 1 / spread
        mean_root = jnp.sqrt(2 * share * jnp.sqrt(spread) / (1 + spread)) * jnp.exp(-(lean**2) / (4 + 4 * spread))
        return cls(
            memory._replace(weights=eta / 2 * memory.weights),
            safe_sqrt(variances) * jnp.exp(-(eta**2) * seen / 4),
            slope=rho * kept,
            drag=(own - share * lean) / 2,
            bend=rho * kept * own / 2,
            share=share,
            tilt=jnp.stack(tilt, axis=1) / 2,
            apart=smaller(kept * jnp.sqrt(1 - rho**2) / mean_root, 1),
        )

    def advance(self, integrals: Array, normal: Array) -> tuple[Array, Array, Array, Array]:
        """The next integrals, the log of the martingale factor that z drives, the Gaussian variance and the whole."""
        deviation = self.level * exp(self.memory.read(integrals))
        slope, bend = deviation * (self.slope - self.drag * deviation), self.bend * deviation
        bend /= 1 + larger(bend, 0) / _MOST_CURVATURE
        move = normal * (slope + bend * normal) + (vector_log(1 - 2 * bend) - slope**2 / (1 - 2 * bend)) / 2
        gaussian = deviation**2 * exp(self.tilt[0] + normal * (self.tilt[1] + self.tilt[2] * normal))
        return self.memory.after(integrals, normal), move, gaussian, gaussian + (1 - self.share) * deviation**2


class RoughIncrements(Increments):
    """The log-returns on one grid. They take one conditioning normal for each sub-step."""

    sub_steps: RoughStep
    first: Array  # (sub-steps,): whether each is the first of its step
    last: Array  # (steps,): the last sub-step of each, or -1 if it has none
    typical: Array  # (steps,)

    @property
    def conditioning(self) -> int:
        return len(self.first)

    def moments(self, normals: Array) -> Moments:
        def take(integrals: Array, step: RoughStep, normal: Array) -> tuple[Array, ...]:
            return step.advance(integrals, normal)

        start = jnp.tile(jnp.zeros_like(normals[0]), (len(RATES), 1))
        sums = summed_by_step(take, start, self.sub_steps, normals, self.first, self.last, 3)[1]
        move, gaussian, whole = (part[:, None] for part in sums)
        return Moments(move - 0.5 * gaussian, safe_sqrt(gaussian), whole)

    def typical_deviation(self) -> Array:
        return self.typical[:, None]

    def reorder(self, normals: Array) -> Array:
        return BrownianBridge(self.conditioning)._apply(normals)


def _power(x: Array, power: Array) -> Array:
    return jnp.where(x > 0, jnp.exp(power * safe_log(x)), 0)


def _mean_power(starts: Array, lengths: Array, power: Array) -> Array:
    """The mean of t**power over each step, with no digits lost on a short one."""
    share = safe_divide(lengths, starts + lengths)
    first = share >= 1
    span = -jnp.log1p(-jnp.where(first, 0, share))
    ratio = jnp.where(first, 1 / (1 + power), mean_decay((1 + power) * span) / mean_decay(span))
    return _power(starts + lengths, power) * ratio
