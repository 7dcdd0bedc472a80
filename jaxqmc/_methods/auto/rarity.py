"""Whether a built-in product pays so seldom, away from the line, that it needs importance sampling.

These are rough distances in standard deviations. They cost no pilot run, and a wrong answer costs only accuracy.
"""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import contract, normal_cdf, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.types import Real
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._products.autocallable.pricer import OutcomePricer
from jaxqmc._products.barrier.discrete import BarrierPricer
from jaxqmc._products.basket import ExtremeSpot
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import Extremum, PathPricer
from jaxqmc._products.quantities import FinalValue
from jaxqmc._products.rainbow import RainbowPricer

# A level this many standard deviations away is reached by about one path in a hundred.
_FAR = 2.5
# The line moves all assets together, so by itself it reaches a level that all must pass as far away as this.
_FAR_FOR_ALL = 4.5
# A basket's strike is as well served by the line until the log of the chance of exercise varies this much among lines.
_UNEVEN = 1.0
# Further along it than this, a line that was fitted at the forwards misses the likeliest way to pay.
_FAR_FOR_BASKET = 7.0


def seldom_pays(simulation: GaussianSimulation, pricer: PathPricer, direction: Array | None = None) -> Array | None:
    """The answer, given the line's `direction` if there is one. None if it is no in every market."""
    if isinstance(pricer, OutcomePricer):
        return jnp.ones((), bool) if pricer.rare else None
    if isinstance(pricer, RainbowPricer) and pricer.assets > 1:
        distances = pricer.sign * (safe_log(pricer.strike / simulation.spot) - simulation.carry.sum(axis=0))
        return _is_far(simulation, distances, pricer.sign == pricer.side)
    if isinstance(pricer, OptionPricer):
        basket = isinstance(pricer.quantity, FinalValue) and pricer.quantity.basket.assets > 1
        return _is_uneven(simulation, pricer, direction) if basket and direction is not None else None
    if not isinstance(pricer, BarrierPricer):
        return _needs_far_level(simulation, pricer)
    reasons = [_needs_far_level(simulation, pricer) if pricer.knocks_in else None]
    if isinstance(pricer.underlying, RainbowPricer):
        reasons.append(seldom_pays(simulation, pricer.underlying))
    if pricer.knocks_in and isinstance(pricer.basket, ExtremeSpot):
        sides = [_extreme_is_far(simulation, pricer.basket, side, level) for side, level in pricer.levels]
        reasons.append(jnp.stack(sides).all())
    flags = [reason for reason in reasons if reason is not None]
    return jnp.stack(flags).any() & (pricer.rebate is None or pricer.rebate == 0) if flags else None


def most_chance(simulation: GaussianSimulation, pricer: PathPricer) -> Real:
    """A bound on the chance that anything is paid. A knock-out must survive each of its dates, even the worst."""
    if type(pricer) is not BarrierPricer or simulation.conditioning or not pricer.basket.single:
        return 1.0
    if pricer.knocks_in or pricer.rebate is not None or pricer.pays_early:
        return 1.0
    variances = jnp.cumsum(simulation.deviations()[:, 0] ** 2)
    medians = jnp.cumsum(simulation.carry[:, 0]) - variances / 2
    room = jnp.stack([side * (safe_log(level / simulation.spot[0]) - medians) for side, level in pricer.levels])
    return jnp.where(
        pricer.watched[1:], normal_cdf(safe_divide(room.min(axis=0), safe_sqrt(variances), jnp.inf)), 1
    ).min()


def _covariance(simulation: GaussianSimulation) -> Array:
    """That of the log-spots at maturity."""
    deviations, factor = simulation.deviations(), simulation.increments.correlation_factor
    correlation = jnp.eye(deviations.shape[1]) if factor is None else contract("ac,bc->ab", factor, factor)
    return contract("ka,kb->ab", deviations, deviations) * correlation


def _needs_far_level(simulation: GaussianSimulation, pricer: PathPricer) -> Array | None:
    """Whether a basket's running extremum must reach a far level."""
    extrema = [h for h in pricer.regressors(simulation.spot, simulation.forwards()) or () if isinstance(h, Extremum)]
    if not extrema:
        return None
    deviation, spot = jnp.sqrt(jnp.sum(simulation.deviations() ** 2, axis=0)).max(), simulation.spot
    distances = [h.side * safe_log(1 + (h.level - h.basket.today(spot)) / h.basket.size(spot)) for h in extrema]
    return (jnp.stack(distances).min() > _FAR * deviation) & (deviation > 0)


def _extreme_is_far(simulation: GaussianSimulation, extreme: ExtremeSpot, side: int, level: Real) -> Array:
    gaps = extreme.log_gaps(simulation.spot, jnp.zeros((1, extreme.assets, 1)), level)
    return _is_far(simulation, side * gaps.ravel(), side == extreme.side)


def _is_far(simulation: GaussianSimulation, distances: Array, one_suffices: bool) -> Array:
    """Whether it is rare for one log-spot, or else for all, to move by these distances."""
    covariance = _covariance(simulation)
    deviations = safe_sqrt(jnp.diagonal(covariance))
    if one_suffices:
        return jnp.all(distances > _FAR * deviations) & deviations.any()
    # If all pass their levels, then so does their sum.
    together = distances.sum() > _FAR_FOR_ALL * safe_sqrt(covariance.sum())
    return (together | jnp.any(distances > _FAR * deviations + jnp.maximum(distances.min(), 0))) & deviations.any()


def _is_uneven(simulation: GaussianSimulation, option: OptionPricer, direction: Array) -> Array:
    """Whether a basket reaches a far strike mostly on a few lines, as when one asset can get there alone."""
    deviations, factor = simulation.deviations(), simulation.increments.correlation_factor
    moves = direction.reshape(deviations.shape)
    slopes = jnp.sum(deviations * (moves if factor is None else contract("kb,ab->ka", moves, factor)), axis=0)
    means = option.quantity.basket.weights * simulation.forwards()[-1] * jnp.exp(-0.5 * slopes**2)
    # The basket's mean rises along the line, so a coarse grid finds where it passes the strike.
    grid = jnp.linspace(-8.0, 8.0, 65)
    short = jnp.sum(means[None] * jnp.exp(slopes[None] * grid[:, None]), axis=1) < option.strike
    root = 16 * short.astype(grid.dtype).mean() - 8
    terms = means * jnp.exp(slopes * root)
    # Only assets that must rise can get there alone, since a fall stops at 0.
    rising = jnp.where(option.sign * terms > 0, terms, 0)
    variance = jnp.sum(jnp.outer(rising, rising) * jnp.expm1(_covariance(simulation) - jnp.outer(slopes, slopes)))
    # The root varies by the basket's deviation over its slope, and the log of its tail by the root times that.
    unevenness = abs(root) * safe_divide(safe_sqrt(variance), jnp.sum(terms * slopes))
    uneven = (option.sign * root > _FAR) & (unevenness > _UNEVEN) & (jnp.count_nonzero(rising) > 1)
    return (uneven | (option.sign * root > _FAR_FOR_BASKET)) & slopes.any()
