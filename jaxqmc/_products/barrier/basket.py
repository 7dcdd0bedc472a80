"""A barrier that is watched at all times on a basket, or on the least or the greatest of several spots.

None of these is a Brownian motion, but over a short step each nearly is. So the chance of a hit between two nodes is
approximate, and its error vanishes with the step (Gobet, 2000, for the sum).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import contract, larger, previous, safe_divide, safe_log, safe_sqrt
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import Real
from jaxqmc._paths import bridge
from jaxqmc._paths.block import Corridor, Paths
from jaxqmc._products.barrier.continuous import ContinuousBarrierPricer
from jaxqmc._products.basket import ExtremeSpot

_OUT_OF_REACH = 1e15


class BasketBarrierPricer(ContinuousBarrierPricer):
    """Its `Corridor` holds the levels themselves, since they may be negative."""

    bridge_normals = forwarded("underlying")

    def _bound(self, paths: Paths, side: int, level: Real) -> Array:
        return jnp.where(self._watched_steps, level, side * _OUT_OF_REACH)

    def _stays_inside(self, corridor: Corridor, paths: Paths) -> Array:
        if paths.correlation is None and self.basket.assets > 1:
            raise ValueError(
                "continuous must be False for several assets under a model that does not state their correlation, "
                "got True. Monitor at discrete times instead"
            )
        correlation = jnp.ones((1, 1)) if paths.correlation is None else paths.correlation
        stays = self._extreme_stays if isinstance(self.basket, ExtremeSpot) else self._sum_stays
        # A short step hardly reaches both levels, so they count as independent.
        sides = ((-1, corridor.lower), (1, corridor.upper))
        chances = [stays(paths, correlation, side, levels) for side, levels in sides if levels is not None]
        return chances[0] if len(chances) == 1 else chances[0] * chances[1]

    def _sum_stays(self, paths: Paths, correlation: Array, side: int, levels: Array) -> Array:
        """The bridge is that of the log of the long part over the short part, where the level counts as short.

        That is exact for one asset, and for the ratio of two.
        """
        assert paths.variances is not None
        deviations, ends = safe_sqrt(paths.variances), self.basket.terms(paths)
        today = jnp.broadcast_to((self.basket.weights * paths.today)[None, :, None], ends[:1].shape)
        is_long = (self.basket.weights > 0)[None, :, None]

        def gap_and_deviation(terms: Array) -> tuple[Array, Array]:
            long = jnp.where(is_long, terms, 0).sum(axis=1) + larger(-levels, 0)
            short = jnp.where(is_long, 0, -terms).sum(axis=1) + jnp.where(levels >= 0, levels, 0)
            moves = deviations * safe_divide(terms, jnp.where(is_long, long[:, None], short[:, None]))
            return side * (safe_log(short) - safe_log(long)), safe_sqrt(_quadratic(correlation, moves))

        (start, first), (end, last) = gap_and_deviation(jnp.concatenate([today, ends[:-1]])), gap_and_deviation(ends)
        return bridge.stays_positive(start, end, first * last)

    def _extreme_stays(self, paths: Paths, correlation: Array, side: int, levels: Array) -> Array:
        assert isinstance(self.basket, ExtremeSpot) and paths.variances is not None
        signs = jnp.sign(self.basket.weights)
        correlation = correlation * jnp.outer(signs, signs)
        starts, ends = (
            side * self.basket.log_gaps(paths.today, returns, levels)
            for returns in (previous(paths.returns), paths.returns)
        )
        if side == self.basket.side:
            return _all_stay(bridge.stays_positive(starts, ends, paths.variances), correlation)
        deviations = jnp.sqrt(jnp.maximum(paths.variances, bridge.NO_VARIANCE))
        start, end = (_distance_to_corner(gaps / deviations, correlation) for gaps in (starts, ends))
        return bridge.stays_positive(start, end, jnp.ones_like(start))

    def _interest_before_node(self, alive: Array, paths: Paths) -> Array:
        """The hit counts as in the middle of its step."""
        return (alive[:-1] - alive[1:]) * (jnp.sqrt(paths.discounts[:-1] / paths.discounts[1:]) - 1)


def _quadratic(matrix: Array, vectors: Array) -> Array:
    """The form ``v' M v`` for vectors ``(steps, assets, paths)``."""
    return jnp.sum(vectors * contract("ab,kbp->kap", matrix, vectors), axis=1)


def _all_stay(chances: Array, correlation: Array) -> Array:
    """The chance that no asset is hit, from that ``(steps, assets, paths)`` of each.

    It is their product for independent assets, and their least for assets that move as one. In between it follows
    the correlation of the pairs that are likely to be hit together.
    """
    pairs = jnp.asarray(1 - np.eye(len(correlation)), chances.dtype)
    together = _quadratic(pairs * correlation, 1 - chances) / (_quadratic(pairs, 1 - chances) + 1e-12)
    product = jnp.prod(chances, axis=1)
    return larger(product + together * (chances.min(axis=1) - product), 0)


def _distance_to_corner(gaps: Array, correlation: Array) -> Array:
    """About how far the assets are from all being beyond the level at once, as their gaps are, in deviations.

    It is the distance to a plane that touches that region: one of its faces, or the one that the gaps point at.
    """
    farthest = larger(gaps.max(axis=1), 0)
    normal = larger(gaps, 0) / jnp.maximum(farthest, 1e-6)[:, None]
    length = jnp.sqrt(jnp.maximum(_quadratic(correlation, normal), 1e-6))
    return farthest * larger(jnp.sum(normal**2, axis=1) / length, 1)
