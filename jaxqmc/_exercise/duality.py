"""How far a policy is from the best one, by paths that branch off at its dates and follow it from there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import normal_cdf, normal_pdf, safe_divide, safe_sqrt
from jaxqmc._core.pytree import static
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray
from jaxqmc._exercise.basis import Scale
from jaxqmc._exercise.martingale import PolicyRunner
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._paths.block import at_nodes
from jaxqmc._paths.splice import continued
from jaxqmc._points.keys import threefry
from jaxqmc._points.pilot import Purpose, plain_normals

_BLOCK = 1024  # branches at once
# The estimate of the loss picks this many decisions from this many paths, and checks each with this many branches.
_CHECKS, _SURVEYED, _BRANCHES = 256, 1024, 64
# So few checks cannot tell errors of the regression from none if they are below this many standard errors of one.
_LEAST_ERROR = 0.3
# Nor do they see losses on few paths. Against lattices, those came to about this share of the regression's error.
_LEAST_LOSS = 0.5
# Beside its boundary, the error of a policy changes over about this share of the spot's deviation.
_LEAST_REACH = 0.04
_REMOTEST = 9.0  # the square of a distance in standard deviations


def _gains(runner: PolicyRunner, key: AnyArray, normals: Array, dates: Array, seeds: Array, count: int) -> Array:
    """How much better stopping is than following the policy, ``(decisions, count)``, on each of `count` branches.

    Each decision has a column of `normals`, a date at which its branches leave that path, and a seed.
    """
    timeline = runner.pricer.timeline
    counters = seeds[:, None] + jnp.arange(count, dtype=np.uint32)[None]
    fresh = plain_normals(key, len(normals), counters.ravel()).reshape(len(normals), *counters.shape)
    past = timeline.steps(runner.pricer.bridge_normals)[:, None] < timeline.nodes[dates][None]
    branches = jnp.where(past[:, :, None], normals[:, :, None], fresh).reshape(len(normals), -1)
    paths = runner.simulation.simulate(branches)
    if timeline.untimed:
        trunks = runner.simulation.simulate(jnp.repeat(normals, count, axis=1))
        paths = continued(trunks, paths, jnp.repeat(timeline.nodes[dates], count))
    gains = runner(branches, paths)[1].gains
    return gains.reshape(len(gains), *counters.shape)[dates, jnp.arange(len(dates))]


class DualityGap(Integrand):
    """How far Andersen and Broadie's (2004) dual bound lies beyond the value of the policy.

    It is never negative on any path. The noise of the branches only raises it, so the bound stays valid.
    """

    runner: PolicyRunner
    key: AnyArray
    branches: int = static()

    @property
    def dimension(self) -> int:
        return self.runner.dimension + 1

    def _values(self, draws: Draws) -> Array:
        normals = draws.normal(0, self.runner.dimension)
        words = (draws.uniform(self.runner.dimension, self.dimension) * 2.0**31).astype(np.uint32)
        walk = self.runner(normals)[1]
        dates, count = walk.open.shape
        seeds = threefry(self.key, words, jnp.arange(dates, dtype=np.uint32)[:, None])[0].ravel()
        # Only the open decisions need branches. They come first, and are worked off in groups.
        size = max(_BLOCK // self.branches, 1)
        order = jnp.pad(jnp.argsort(~walk.open.ravel()), (0, size), mode="edge")

        def work(group: Array, gains: Array) -> Array:
            chosen = lax.dynamic_slice_in_dim(order, group * size, size)
            date, path = jnp.divmod(chosen, count)
            found = _gains(self.runner, self.key, normals[:, path], date, seeds[chosen], self.branches)
            return gains.at[chosen].set(found.mean(axis=1))

        groups = -(-jnp.count_nonzero(walk.open) // size)
        gains = lax.fori_loop(0, groups, work, jnp.zeros_like(walk.gains.ravel())).reshape(dates, count)
        # Against the martingale, stopping gains what the policy misses there, less what its earlier stops gained.
        taken = jnp.where(walk.stops, gains, 0)
        earlier = running_sum(taken) - taken
        best = jnp.where(walk.open, gains - taken - earlier, -jnp.inf).max(axis=0)
        return jnp.maximum(best, -taken.sum(axis=0))


class Shortfall(NamedTuple):
    """What a price from a policy lacks."""

    policy: Array  # the loss by wrong decisions
    dates: Array  # the change in value from the first schedule to the last
    value: Array  # about that of the first
    reach: Array  # the spots' typical deviation up to exercise, over that up to maturity


def shortfall(runner: PolicyRunner, key: AnyArray) -> Shortfall:
    """An estimate of the duality gap that costs a fraction of a price.

    The best policy beats this one by at most the sum, over all dates, of the mean gain from reversing a decision there
    alone. Close decisions are checked by branches. Their noise would pass for gains, so it is taken out.
    """
    key = Purpose.POLICY_BIAS.key(key)
    normals = plain_normals(key, runner.dimension, jnp.arange(_SURVEYED, dtype=np.uint32))
    surveyed, walk = runner(normals)
    bands = runner.pricer.regressions.band[:, None]
    near = 0.3 * bands + 1e-3 * jnp.mean(jnp.where(walk.open, abs(walk.margins), 0), axis=1, keepdims=True)
    # The regression has seen few paths in the tails, so a decision there can be wrong though it does not look close.
    returns = at_nodes(surveyed.returns, runner.pricer.timeline.nodes[: len(bands)], 0)
    remoteness = jnp.minimum(Scale.of(returns)(returns) ** 2, _REMOTEST).mean(axis=1) ** 2 / 3
    chances = jnp.where(walk.open, safe_divide(walk.units * (1 + remoteness), abs(walk.margins) + near), 0).ravel()
    totals = jnp.cumsum(chances)
    picks = jnp.searchsorted(totals, totals[-1] * (jnp.arange(_CHECKS, dtype=totals.dtype) + 0.5) / _CHECKS)
    dates, paths = jnp.divmod(picks, _SURVEYED)

    def check(group: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gains = _gains(runner, key, normals[:, group[1]], group[0], group[2], _BRANCHES)
        return gains.mean(axis=1), gains.var(axis=1) / (_BRANCHES - 1)

    seeds = _SURVEYED + _BRANCHES * jnp.arange(_CHECKS, dtype=np.uint32)
    groups = jax.tree.map(lambda x: x.reshape(-1, _BLOCK // _BRANCHES), (dates, paths, seeds))
    gains, variances = (part.ravel() for part in lax.map(check, groups))
    expected = (walk.units * walk.margins)[dates, paths]
    # The share of a difference that is no noise: as in all the checks together, or more if this one stands out.
    scores = safe_divide((gains - expected) ** 2, variances, jnp.inf)
    pooled = jnp.maximum(jnp.minimum(scores, 9).mean(), 1 + _LEAST_ERROR**2)
    share = 1 - 1 / jnp.maximum(pooled, scores / 4)
    regret = jnp.where(expected > 0, -1, 1).astype(gains.dtype) * (expected + share * (gains - expected))
    losses = _mean_positive_part(regret, safe_sqrt(share * variances))
    loss = jnp.sum(safe_divide(losses, chances[picks])) * totals[-1] / (_CHECKS * _SURVEYED)
    if (error := runner.pricer.regressions.error) is not None:
        loss = jnp.maximum(loss, _LEAST_LOSS * error.max())

    variances = jnp.sum(runner.deviations**2, axis=1)
    elapsed = safe_sqrt(safe_divide(jnp.cumsum(variances) - variances, variances.sum(), 1))
    stopped = jnp.where(walk.stops, elapsed[:, None], 1).min(axis=0)
    reach = 1 / jnp.mean(1 / jnp.maximum(stopped, _LEAST_REACH))
    return Shortfall(loss, jnp.mean(walk.values[0] - walk.values[-1]), walk.values[0].mean(), reach)


def _mean_positive_part(mean: Array, deviation: Array) -> Array:
    """That of a normal."""
    distance = safe_divide(mean, deviation)
    smooth = mean * normal_cdf(distance) + deviation * normal_pdf(distance)
    return jnp.maximum(jnp.where(deviation > 0, smooth, mean), 0)
