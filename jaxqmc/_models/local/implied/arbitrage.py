"""The conditions under which smiles are free of arbitrage, and the least change that meets them.

The density must be positive (no butterfly arbitrage), and the total variance must rise with the maturity at each
moneyness (no calendar arbitrage); see Gatheral and Jacquier (2014). Each has a margin, which keeps the local volatility
finite and positive. Smiles that keep both are left exactly as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, safe_divide
from jaxqmc._core.types import Real
from jaxqmc._models.local.implied.quadratic_program import QuadraticProgram
from jaxqmc._models.local.implied.smiles import Smile, unsquashed

# The local variance is then at most 20 times the forward variance.
LEAST_DENSITY = 0.05
_LEAST_RISE = 0.002


class _Round(NamedTuple):
    """One round meets its conditions to first order. If it finds them met, it does nothing."""

    share: Real  # of the margins
    quote_cost: Real  # how much more a quote costs to move than the curve beside it to bend
    leniency: Real  # how far it overlooks all but the calendar conditions among the quotes


# Smiles that cross are first moved apart whole, or they would wriggle to save each quote a little of its move. After
# that a quote moves only if it must. The margins shrink, so that a round which nearly met its own is the last.
_ROUNDS = (_Round(1.1, 30.0, 1e3), *(_Round(share, 1e6, 0.0) for share in (1.0, 0.85, 0.7, 0.55)))


def least_rise(earlier: Smile, smile: Smile) -> Array:
    """The margin on the rise in the log of the total variance. Close maturities get less."""
    gap = smile.maturity - earlier.maturity
    return _LEAST_RISE * gap / (gap + 0.1 * earlier.maturity)


def check_points(earlier: Smile, smile: Smile, parts: int) -> Array:
    """The log-moneyness of both smiles' knots, in order, with each gap cut into `parts`."""
    knots = jnp.sort(jnp.concatenate([unsquashed(each.spline.knots, each.scale) for each in (earlier, smile)]))
    # Cut evenly on a log scale, since the outermost gaps are very long.
    knots, shares = jnp.arcsinh(knots / smile.scale), jnp.arange(parts, dtype=knots.dtype) / parts
    return smile.scale * jnp.sinh(jnp.append(knots[:-1, None] + jnp.diff(knots)[:, None] * shares[None], knots[-1]))


def _conditions(earlier: Smile, smile: Smile, round_: _Round) -> Array:
    """Numbers that must not be negative, for the time between two smiles."""
    share, _, leniency = round_
    points = check_points(earlier, smile, 3)
    before, after = earlier(points), smile(points)
    rise = jnp.log(after.value / before.value) - share * least_rise(earlier, smile)
    rise += leniency * (earlier.outside(points) + smile.outside(points))
    # Over the variance, the density is nearly convex in the spline's values, so its linear part is a cautious guess.
    butterflies = [
        (variance.density(points) - share * LEAST_DENSITY) / variance.value * smile.deviation**2 + 1e3 * leniency
        for variance in (after, before.toward(after, 0.5))
    ]
    return jnp.concatenate([jnp.where(smile.maturity > earlier.maturity, rise, 1), *butterflies])


def _all_conditions(smiles: Smile, live: Array, round_: _Round) -> Array:
    return jnp.where(live[:, None], jax.vmap(_conditions, (0, 0, None))(smiles.earlier(), smiles, round_), 1)


def is_clean(smiles: Smile, live: Array, round_: _Round = _Round(_ROUNDS[0].share, 0.0, 0.0)) -> Array:  # noqa: B008
    """Whether the `live` smiles meet a round's conditions, by default those of all rounds."""
    return ~jnp.any(_all_conditions(lax.stop_gradient(smiles), live, round_) < 0)


def is_sound(smiles: Smile, live: Array) -> Array:
    """Whether the local variance is positive and finite, on a finer look than a repair takes."""

    def sound(earlier: Smile, smile: Smile) -> Array:
        points = check_points(earlier, smile, 12)
        before, after = earlier(points), smile(points)
        densities = jnp.stack([before.toward(after, share).density(points) for share in (0.25, 0.5, 0.75, 1)])
        rises = (after.value > before.value) | (smile.maturity == earlier.maturity)
        return rises.all() & (densities > LEAST_DENSITY / 10).all()

    return jnp.all(jax.vmap(sound)(smiles.earlier(), smiles) | ~live)


def faults(smiles: Smile, moneyness: Array) -> tuple[Array, Array]:
    """At each smile's points: the log of how far it crosses its neighbours within their quotes, and its density."""

    def one(earlier: Smile, smile: Smile, later: Smile, points: Array) -> tuple[Array, Array]:
        own = smile(points)

        def crossing(other: Smile) -> Array:
            excess = jnp.log(own.value / other(points).value) * jnp.sign(other.maturity - smile.maturity)
            return jnp.where(other.outside(points) < 0.1, excess, 0)

        return jnp.maximum(crossing(earlier), crossing(later)), own.density(points)

    later = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), smiles)
    return jax.vmap(one)(smiles.earlier(), smiles, later, moneyness)


def _costs(smile: Smile, weights: Array) -> Array:
    """The matrix that prices a move of the knots: by the quotes' `weights`, and by the move's size, slope and bend."""
    knots, size, *_ = smile.spline
    gaps, identity = jnp.diff(knots), jnp.eye(len(knots))
    real = jnp.arange(len(gaps), dtype=size.dtype) < size - 1
    slopes = jnp.where(real[:, None], jnp.diff(identity, axis=0) / gaps[:, None], 0)
    spans = (gaps[1:] + gaps[:-1]) / 2
    bends = jnp.where(real[1:, None], jnp.diff(slopes, axis=0) / spans[:, None], 0)
    rough = contract("k,ki,kj->ij", spans / 64, bends, bends) + contract("k,ki,kj->ij", gaps / 4, slopes, slopes)
    return rough + jnp.diag(weights + jnp.append(gaps, gaps[-1]))


def _mend(smiles: Smile, live: Array, weights: Array, round_: _Round) -> Smile:
    def slopes(earlier: Smile, smile: Smile) -> Array:
        def conditions(moves: Array) -> Array:
            return _conditions(earlier.moved(moves[0]), smile.moved(moves[1]), round_)

        return jax.jacfwd(conditions)(jnp.zeros((2, len(smile.spline.knots))))

    pairs = jnp.where(live[:, None, None, None], jax.vmap(slopes)(smiles.earlier(), smiles), 0)
    # The first smile stands before itself.
    pairs = pairs.at[0].set(jnp.stack([jnp.zeros_like(pairs[0, :, 0]), pairs[0].sum(axis=1)], axis=1))
    pairs = pairs.reshape(*pairs.shape[:2], -1)
    inverse = safe_divide(1, jnp.linalg.norm(lax.stop_gradient(pairs), axis=2))
    values = jnp.where(inverse > 0, _all_conditions(smiles, live, round_) * inverse, 1)
    program = QuadraticProgram(
        jax.vmap(_costs)(smiles, jnp.asarray(round_.quote_cost * weights)), values, pairs * inverse[:, :, None]
    )
    return jax.vmap(Smile.moved)(smiles, program.solve())


def repaired(smiles: Smile, live: Array, weights: Array) -> Smile:
    """The nearest smiles that keep the margins. `weights` are 0 but at the knots of the quotes."""

    @jax.checkpoint  # or a gradient would store a round's matrices even if it is skipped
    def one_round(smiles: Smile, round_: _Round) -> tuple[Smile, None]:
        mend = lambda: _mend(smiles, live, weights, round_)  # noqa: E731
        return lax.cond(is_clean(smiles, live, round_), lambda: smiles, mend), None

    return lax.scan(one_round, smiles, _Round(*np.array(_ROUNDS, weights.dtype).T))[0]
