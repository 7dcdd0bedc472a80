"""The time-stepping of Heston's variance, and of the part of the log-spot that it drives.

Over a sub-step of length h the variance goes from v to v', a censored square with the exact conditional mean
and variance. With ``w = tanh(kappa h / 2) / kappa``, the rest is regressed on v':

- the integrated variance is ``w (v + v') + theta (h - 2 w)``, which has the exact mean;
- the integral of sqrt(v) against the variance's Brownian motion is ``(1 + kappa w) (v' - mean) / xi``, plus a
  residual with the share ``1 - 2 w / h`` of the integrated variance, which joins the Gaussian part.

The drift is corrected by the exact moment generating function of v', so the spot is a martingale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import normal_pdf, safe_sqrt
from jaxqmc._models.gaussian import Increments, Moments
from jaxqmc._models.heston.censored_square import LARGEST_RATIO, CensoredSquare, censored_square, log_mean_exp
from jaxqmc._models.heston.cumulant import VarianceParameters, heston_cumulant
from jaxqmc._paths.sub_steps import summed_by_step
from jaxqmc.transforms import BrownianBridge

_LEAST_MOTION = 1e-2  # of kappa + xi, below which the terms of the cumulant's derivatives cancel
_NO_VARIANCE = 1e-15


class SubStep(NamedTuple):
    """What a sub-step needs besides the variance v at its start: numbers, or one for each sub-step."""

    decay: Array  # the mean of v' is decay * v + inflow
    inflow: Array
    memory: Array  # the variance of v' is xi**2 * memory * (decay * v + inflow / 2)
    weight: Array  # the integrated variance is weight * (v + v') + excess
    excess: Array
    sensitivity: Array  # of the log-spot to (v' - mean) / xi
    gaussian_share: Array  # of the integrated variance


def sub_step(length: Array, kappa: Array, theta: Array, xi: Array, rho: Array) -> SubStep:
    """The coefficients for sub-steps of the given lengths."""
    half = 0.5 * kappa * length
    shortfall = _tanh_shortfall(half)
    weight = 0.5 * length * (1 - shortfall)
    memory = 2 * weight / (1 + kappa * weight)
    explained = rho**2 * (1 - shortfall)
    return SubStep(
        decay=jnp.exp(-2 * half),
        inflow=kappa * theta * memory,
        memory=memory,
        weight=weight,
        excess=theta * length * shortfall,
        sensitivity=rho * (1 + kappa * weight) - 0.5 * explained * weight * xi,
        gaussian_share=1 - explained,
    )


def next_law(step: SubStep, xi: Array, variance: Array) -> tuple[Array, CensoredSquare, Array]:
    """The mean of v', the law of v' over that, and its slope for each unit of xi."""
    mean = step.decay * variance + step.inflow
    spread = step.memory * (mean - 0.5 * step.inflow)
    still = (mean < _NO_VARIANCE) | (step.memory <= 0)
    # The standard deviation of v' over its mean, per unit of xi: nothing below divides by xi.
    unit = jnp.where(still, 0.0, jnp.sqrt(jnp.where(still, 1.0, spread)) / jnp.where(still, 1.0, mean))
    unit = unit / jnp.maximum(1, unit * xi / LARGEST_RATIO)
    law = censored_square(xi * unit)
    return mean, law, unit * law.slope


def advance(step: SubStep, xi: Array, variance: Array, normal: Array) -> tuple[Array, Array, Array]:
    """The next variance, the log of the martingale factor that it drives, and the integrated variance."""
    mean, law, slope = next_law(step, xi, variance)
    censored = jnp.maximum(normal, -law.b)
    following = mean * (law.level + xi * slope * censored) ** 2
    linear, quadratic = (step.sensitivity * mean * slope * factor for factor in (2 * law.level, xi * slope))
    move = censored * (linear + quadratic * censored) - log_mean_exp(law, linear, quadratic)
    return following, move, step.weight * (variance + following) + step.excess


def innovation(step: SubStep, xi: Array, variance: Array, normal: Array) -> tuple[Array, Array]:
    """The next variance, and its distance from its mean over xi."""
    mean, law, slope = next_law(step, xi, variance)
    censored, density = jnp.maximum(normal, -law.b), normal_pdf(law.b)
    first = density - law.b * law.censored
    second = 1 - law.censored - law.b * first
    surprise = mean * slope * (2 * law.level * (censored - first) + xi * slope * (censored**2 - second))
    return mean * (law.level + xi * slope * censored) ** 2, surprise


class HestonIncrements(Increments):
    """Heston's log-returns on one grid. They take one conditioning normal for each sub-step."""

    variance: VarianceParameters
    lengths: Array  # (steps,)
    sub_steps: SubStep
    first: Array  # (sub-steps,): whether each is the first of its step
    last: Array  # (steps,): the last sub-step of each, or -1 if it has none
    typical: Array  # (steps,)

    @property
    def conditioning(self) -> int:
        return len(self.first)

    def moments(self, normals: Array) -> Moments:
        def take(variance: Array, step: SubStep, normal: Array) -> tuple[Array, ...]:
            return advance(step, self.variance.xi, variance, normal)

        today = jnp.zeros_like(normals[0]) + self.variance.v0
        variances, (move, integrated) = summed_by_step(take, today, self.sub_steps, normals, self.first, self.last, 2)
        gaussian = self.sub_steps.gaussian_share[self.last][:, None] * integrated
        factors = {"variance": jnp.concatenate([today[None], variances])}
        return Moments((move - 0.5 * gaussian)[:, None], safe_sqrt(gaussian)[:, None], integrated[:, None], factors)

    def typical_deviation(self) -> Array:
        return self.typical[:, None]

    def reorder(self, normals: Array) -> Array:
        # As good as PCA where the variance stays positive, better where it does not, and cheaper.
        return BrownianBridge(self.conditioning)._apply(normals)

    def cumulant(self, powers: Array) -> Array:
        moves = self.variance.kappa + self.variance.xi > _LEAST_MOTION
        return jnp.where(moves, heston_cumulant(self.variance, self.lengths, powers), jnp.nan)


def _tanh_shortfall(x: Array) -> Array:
    """1 - tanh(x) / x, accurate and smooth at 0."""
    near = x < 0.1
    square, far = jnp.where(near, x, 0.0) ** 2, jnp.where(near, 1.0, x)
    series = square * (1 / 3 - square * (2 / 15 - square * (17 / 315 - square * (62 / 2835))))
    return jnp.where(near, series, 1 - jnp.tanh(far) / far)
