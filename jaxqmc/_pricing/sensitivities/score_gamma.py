"""Gamma of a user's payoff that jumps, under Black-Scholes, from the density of its first fixing.

A payoff that does not read today's spots depends on them only through that density. To raise one log-spot by 1 is to
move the normals by a vector u, so with x along u the price's first two derivatives are the means of ``f |u| x`` and
``f |u|**2 (x**2 - 1)`` (Broadie and Glasserman, 1996). Each path sums them over strata of x, with one random
offset in all. That removes most of the noise, and has no step to bias it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import SMOOTH, constant
from jaxqmc._core.numerics import contract
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.estimate import Estimate, mean_of, rounding_error, summarise
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._integration.jumps.crossings import below_one
from jaxqmc._integration.lines.interval import quantile
from jaxqmc._integration.sampling import Sampling
from jaxqmc._methods.base import DiscountedPayoff
from jaxqmc._models.gaussian import GaussianSimulation, is_lognormal
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.custom import CustomPricer

# The strata divide a normal of this width evenly, so that they reach into the tails.
_STRATA, _WIDTH, _FARTHEST = 10, 2.5, 12.0
# The two estimates of gamma agree if they are within this many standard errors of their difference.
_AGREEMENT = 4
# Standard errors are noisy too, so this one must be smaller by a margin.
_GAIN = 1.5
# A path's jump is up to about this many times the root mean square of all paths.
_GRAIN = 5


class _Scores(Integrand):
    """Numbers whose mean is each asset's own gamma, and their squares. Its last coordinate is the offset."""

    payoff: Integrand
    shifts: Array  # (assets, normals): the vectors u
    spot: Array

    _width = forwarded("payoff")
    _smoothness = SMOOTH

    @property
    def dimension(self) -> int:
        return self.payoff.dimension + 1

    @property
    def _shape(self) -> tuple[int, ...]:
        return 2, len(self.spot)

    def _values(self, draws: Draws) -> Array:
        offset = draws.uniform(self.payoff.dimension, self.dimension)
        t = quantile(below_one((offset + np.arange(_STRATA, dtype=offset.dtype)[:, None]) / _STRATA))
        x = jnp.clip(_WIDTH * t, -_FARTHEST, _FARTHEST)
        masses = _WIDTH / _STRATA * jnp.exp(0.5 * (t**2 - (_WIDTH * t) ** 2))

        def of_asset(shift: Array) -> Array:
            length = jnp.linalg.norm(shift)
            base, weight = self.payoff._lines(draws, shift[:, None] / length)
            line = self.payoff._plain._line(base, shift[:, None] / length)
            # The scores have the mean 0, so the value at 0 may be taken off.
            values = lax.map(lambda x: line(x)[0], jnp.pad(x, ((1, 0), (0, 0))))
            return weight * jnp.sum((values[1:] - values[:1]) * masses * length * (length * (x**2 - 1) - x), axis=0)

        gammas = lax.map(of_asset, self.shifts) / self.spot[:, None] ** 2
        return jnp.stack([gammas, gammas**2])


def with_score_gamma(gamma: Estimate, problem: Problem, payoff: Integrand, sampling: Sampling) -> Estimate:
    """`gamma`, with this method's diagonal where that has clearly less error. If they disagree, the error grows."""
    pricer = problem.pricer
    if not (isinstance(pricer, CustomPricer) and is_lognormal(problem.scheme.model)):
        return gamma
    first = problem.grid.nodes(problem.product.fixings).min()
    if not first or pricer.reads_today:
        return gamma
    scores = _scores(constant(payoff), np.arange(problem.grid.steps) < first)
    share = 1 / (sampling.paths * sampling.replicates)
    value, stderr, replicates = _better(gamma, scores, sampling.means(scores, 0, sampling.paths), share)
    return gamma._replace(value=value, stderr=stderr, replicate_values=replicates)


@set_up_jit
def _scores(payoff: Integrand, early: AnyArray) -> _Scores:
    """`early` marks the steps up to the first fixing."""
    plain = payoff._plain
    assert isinstance(plain, DiscountedPayoff) and isinstance(plain.simulation, GaussianSimulation)
    simulation, assets = plain.simulation, jnp.eye(len(plain.simulation.spot))
    gradients = jax.vmap(lambda asset: simulation.gradient(jnp.where(early[:, None], asset[None], 0)))(assets)
    shifts = jnp.linalg.solve(contract("an,bn->ab", gradients, gradients), gradients)
    # Where the spots are tied together, or have no volatility, no move of the normals raises one alone.
    exists = abs(contract("an,bn->ab", shifts, gradients) - assets).max() < 1e-3
    return _Scores(payoff, jnp.where(exists, shifts, jnp.nan), simulation.spot)


@set_up_jit
def _better(gamma: Estimate, scores: _Scores, means: Array, share: float) -> tuple[Array, Array, Array]:
    """The value, the standard error and the replicates. One path is this `share` of all."""
    (replicates, squares), assets = means, len(scores.spot)
    # Even offsets can put the same number of paths beyond a jump in every replicate. That number may be 0.
    unseen = scores.payoff._payment_size * jnp.sum(scores.shifts**2, axis=1) / scores.spot**2
    grain = share * jnp.where(squares.any(axis=-1), _GRAIN * jnp.sqrt(squares.mean(axis=-1)), unseen)
    value, stderr = summarise(replicates, grain + rounding_error(mean_of(replicates), jnp.inf))
    old, old_stderr = (jnp.diagonal(x.reshape(assets, assets)) for x in (gamma.value, gamma.stderr))
    disagree = abs(value - old) > _AGREEMENT * jnp.hypot(stderr, old_stderr)
    better = (_GAIN * stderr < old_stderr) & ~disagree

    def placed(flags: Array, new: Array, old: Array) -> Array:
        matrix = old.reshape(assets, assets, -1)
        return jnp.where(jnp.diag(flags)[:, :, None], new.reshape(1, assets, -1), matrix).reshape(old.shape)

    return (
        placed(better, value, gamma.value),
        placed(better | disagree, jnp.where(disagree, abs(value - old) / 2, stderr), gamma.stderr),
        placed(better, replicates, gamma.replicate_values),
    )
