"""How far a product is from paying, for its `seldom_pays`.

These are rough distances in standard deviations. They cost no pilot run, and a wrong answer costs only accuracy.
"""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import contract, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.types import Real
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.basket import Basket, ExtremeSpot
from jaxqmc._products.pricer import Extremum, PathPricer

# A level this many standard deviations away is reached by about one path in a hundred.
_FAR = 2.5
# The line moves all assets together, so by itself it reaches a level that all must pass as far away as this.
_FAR_FOR_ALL = 4.5
# A basket's strike is as well served by the line until the log of the chance of exercise varies this much among lines.
_UNEVEN = 1.0
# Further along it than this, a line that was fitted at the forwards misses the likeliest way to pay.
_FAR_FOR_BASKET = 7.0


def _covariance(simulation: Simulation) -> Array:
    """That of the log-spots at maturity."""
    deviations, correlation = simulation.deviations(), simulation.correlation()
    return contract("ka,kb->ab", deviations, deviations) * (1 if correlation is None else correlation)


def needs_far_level(simulation: Simulation, pricer: PathPricer) -> Array | None:
    """Whether a basket's running extremum must reach a far level."""
    extrema = [h for h in pricer.regressors(simulation.spot, simulation.forwards()) or () if isinstance(h, Extremum)]
    if not extrema:
        return None
    deviation, spot = jnp.sqrt(jnp.sum(simulation.deviations() ** 2, axis=0)).max(), simulation.spot
    distances = [h.side * safe_log(1 + (h.level - h.basket.today(spot)) / h.basket.size(spot)) for h in extrema]
    return (jnp.stack(distances).min() > _FAR * deviation) & (deviation > 0)


def extreme_is_far(simulation: Simulation, extreme: ExtremeSpot, side: int, level: Real) -> Array:
    """Whether it is rare for the greatest or the least spot to reach a level on this side."""
    gaps = extreme.log_gaps(simulation.spot, jnp.zeros((1, extreme.assets, 1)), level)
    return is_far(simulation, side * gaps.ravel(), side == extreme.side)


def is_far(simulation: Simulation, distances: Array, one_suffices: bool) -> Array:
    """Whether it is rare for one log-spot, or else for all, to move by these distances."""
    covariance = _covariance(simulation)
    deviations = safe_sqrt(jnp.diagonal(covariance))
    if one_suffices:
        return jnp.all(distances > _FAR * deviations) & deviations.any()
    # If all pass their levels, then so does their sum.
    together = distances.sum() > _FAR_FOR_ALL * safe_sqrt(covariance.sum())
    return (together | jnp.any(distances > _FAR * deviations + jnp.maximum(distances.min(), 0))) & deviations.any()


def is_uneven(simulation: Simulation, basket: Basket, strike: Real, sign: int, direction: Array) -> Array:
    """Whether a basket reaches a far strike mostly on a few lines, as when one asset can get there alone."""
    deviations, factor = simulation.deviations(), simulation.correlation_factor
    moves = direction.reshape(len(deviations), -1)
    slopes = jnp.sum(deviations * (moves if factor is None else contract("kb,ab->ka", moves, factor)), axis=0)
    means = basket.weights * simulation.forwards()[-1] * jnp.exp(-0.5 * slopes**2)
    # The basket's mean rises along the line, so a coarse grid finds where it passes the strike.
    grid = jnp.linspace(-8.0, 8.0, 65)
    short = jnp.sum(means[None] * jnp.exp(slopes[None] * grid[:, None]), axis=1) < strike
    root = 16 * short.astype(grid.dtype).mean() - 8
    terms = means * jnp.exp(slopes * root)
    # Only assets that must rise can get there alone, since a fall stops at 0.
    rising = jnp.where(sign * terms > 0, terms, 0)
    variance = jnp.sum(jnp.outer(rising, rising) * jnp.expm1(_covariance(simulation) - jnp.outer(slopes, slopes)))
    # The root varies by the basket's deviation over its slope, and the log of its tail by the root times that.
    unevenness = abs(root) * safe_divide(safe_sqrt(variance), jnp.sum(terms * slopes))
    uneven = (sign * root > _FAR) & (unevenness > _UNEVEN) & (jnp.count_nonzero(rising) > 1)
    return (uneven | (sign * root > _FAR_FOR_BASKET)) & slopes.any()
