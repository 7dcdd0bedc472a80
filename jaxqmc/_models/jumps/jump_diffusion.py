"""Lognormal jumps at Poisson times (Merton, 1976), added to a diffusion of one asset.

Given how many jumps each step has, their sum is normal, so the model stays Gaussian.
"""

from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import Rule, enforce, known, not_negative, warn
from jaxqmc._core.numerics import as_complex, float_type, previous, safe_divide, safe_sqrt
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import Real
from jaxqmc._market.plausibility import LARGEST_USUAL_VOLATILITY, warn_if_percentage
from jaxqmc._models.gaussian import GaussianModel, Increments, Moments
from jaxqmc._models.jumps.poisson import (
    LARGEST_MEAN,
    TIMED_JUMPS,
    CountTable,
    LikelihoodRatio,
    reference_mean,
    running_counts,
)
from jaxqmc._paths.path import State, Step

JUMP_PARAMETERS = ("intensity", "jump_mean", "jump_volatility")
JUMP_RANGES = {"intensity": (0.0, LARGEST_MEAN), "jump_mean": (-3.0, 3.0), "jump_volatility": (0.0, 3.0)}


class JumpDiffusion(GaussianModel, built_in=True):
    """A model that declares the fields `JUMP_PARAMETERS`. The last two normals of a step are for its jumps."""

    _deterministic_rates: ClassVar[bool] = True
    _jumps: ClassVar[bool] = True
    _has_cumulant: ClassVar[bool] = True

    if TYPE_CHECKING:

        @property
        def intensity(self) -> Real: ...
        @property
        def jump_mean(self) -> Real: ...
        @property
        def jump_volatility(self) -> Real: ...

    def _check(self) -> None:
        super()._check()
        warn_if_percentage("jump_volatility", self.jump_volatility)
        if (mean := known(self.jump_mean)) is not None and abs(mean) > LARGEST_USUAL_VOLATILITY:
            warn(f"jump_mean = {mean:g} is the log of a jump. Is it a percentage? A fall of 10% is about -0.1")

    def _rules(self) -> list[Rule]:
        own = [not_negative(name, getattr(self, name)) for name in ("intensity", "jump_volatility")]
        return [*super()._rules(), *own, self._countable("intensity", 1)]

    def _countable(self, name: str, years: float) -> Rule:
        return Rule(name, self.intensity * years, lambda x: x <= LARGEST_MEAN, f"at most {LARGEST_MEAN} jumps")

    def _knots(self, horizon: float, continuous: bool) -> list[float]:
        enforce([self._countable("intensity * maturity", horizon)])
        return super()._knots(horizon, continuous)

    def _jump_law(self) -> tuple[Array, Array, Array, Array]:
        """The three parameters, and the drift a year that makes up for the jumps."""
        intensity, mean, volatility = (jnp.asarray(getattr(self, name), float_type()) for name in JUMP_PARAMETERS)
        return intensity, mean, volatility, -intensity * jnp.expm1(mean + 0.5 * volatility**2)

    def _jump_cumulant(self, maturity: Array, powers: Array) -> Array:
        intensity, mean, volatility, drift = self._jump_law()
        return _jump_cumulant(powers, intensity * maturity, drift * maturity, mean, volatility)

    def _with_jumps(self, diffusion: Increments, times: Array) -> Increments:
        intensity, mean, volatility, drift = self._jump_law()
        lengths, elapsed = jnp.diff(times), lax.stop_gradient(times[1:] - times[0])
        total = jnp.where(elapsed[-1] > 0, reference_mean(intensity * elapsed[-1]), 0)
        means, references = intensity * lengths, safe_divide(total * lax.stop_gradient(lengths), elapsed[-1])
        ends = jnp.where(elapsed < elapsed[-1], safe_divide(elapsed, elapsed[-1]), 1)
        table, ratio = CountTable.of(total), LikelihoodRatio.of(means, references)
        return JumpIncrements(diffusion, table, ratio, ends, means, references, mean, volatility, drift * lengths)

    def start(self) -> State:
        return super().start()._replace(log_weight=0.0)

    def _jump(self, state: State, step: Step) -> State:
        """The state after the step's jumps."""
        intensity, mean, volatility, drift = self._jump_law()
        # A step does not know the product's life, so the reference is chosen for a year.
        reference = reference_mean(intensity) * lax.stop_gradient(step.length)
        count = CountTable.of(reference).draw(step.normals[-1])
        per_jump, offset = LikelihoodRatio.of(intensity * step.length, reference)
        move = drift * step.length + count * mean + jnp.sqrt(count) * volatility * step.normals[-2]
        log_weight = jnp.asarray(state.log_weight) + count * per_jump + offset
        return state._replace(spot=state.spot * jnp.exp(move), variance=None, log_weight=log_weight)


class JumpIncrements(Increments):
    """The conditioning normals are those of the diffusion, one for the number of jumps, and some for their times."""

    diffusion: Increments
    table: CountTable  # of the number of jumps on the whole grid
    ratio: LikelihoodRatio  # (steps,), as are the next three
    ends: Array  # the share of the grid that has passed
    means: Array  # of the counts
    references: Array  # at which they are drawn
    jump_mean: Array
    jump_volatility: Array
    drift: Array  # (steps,)

    @property
    def conditioning(self) -> int:
        return self.diffusion.conditioning + 1 + (TIMED_JUMPS if len(self.ends) > 1 else 0)

    def moments(self, normals: Array) -> Moments:
        first = self.diffusion.conditioning
        diffusion, counts = self.diffusion.moments(normals[:first]), self.table.draw(normals[first])[None]
        if len(self.ends) > 1:
            running = running_counts(counts[0], normals[first + 1 :], self.ends)
            counts = running - previous(running)
        drift = diffusion.drift + (self.drift[:, None] + counts * self.jump_mean)[:, None]
        deviation = safe_sqrt(diffusion.deviation**2 + counts[:, None] * self.jump_volatility**2)
        log_weights = running_sum(counts * self.ratio.per_jump[:, None] + self.ratio.offset[:, None])
        return Moments(drift, deviation, None, diffusion.factors, jnp.pad(log_weights, ((1, 0), (0, 0))))

    def typical_deviation(self) -> Array:
        # Paths without jumps set the finest scale of a price, if they move at all.
        diffusion = self.diffusion.typical_deviation()
        return jnp.where(diffusion > 0, diffusion, jnp.sqrt(self.references)[:, None] * self.jump_volatility)

    def reorder(self, normals: Array) -> Array:
        # The count takes the first normal. The diffusion and the times then take turns.
        first = self.diffusion.conditioning
        ranks = np.concatenate([np.arange(first) + 0.5, np.arange(len(normals) - first)])
        normals = normals[np.argsort(np.argsort(ranks))]
        return jnp.concatenate([self.diffusion.reorder(normals[:first]), normals[first:]])

    def cumulant(self, powers: Array) -> Array:
        jumps = _jump_cumulant(powers, self.means[:, None], self.drift[:, None], self.jump_mean, self.jump_volatility)
        return self.diffusion.cumulant(powers) + jumps.sum(axis=0)


def _jump_cumulant(powers: Array, *law: Array) -> Array:
    """The `law` is the mean number of jumps, the drift that makes up for them, and their mean and volatility."""
    count, drift, mean, volatility = map(as_complex, law)
    return count * jnp.expm1(powers * (mean + 0.5 * volatility**2 * powers)) + drift * powers
