"""The weighted sum of the assets, on which most products are written, and the extremes of its terms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_array, is_traced, show
from jaxqmc._core.numerics import larger, safe_divide, safe_log
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Real, RealLike
from jaxqmc._integration.lines.exponentials import Exponentials, linear_root
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line

# How far below today's a log-spot is when the spot counts as 0.
_ZERO = 200.0


class Basket(Node):
    """The assets summed by `given` weights, or by equal ones that sum to 1."""

    given: RealLike | None
    assets: int = static()

    def __post_init__(self) -> None:
        if self.given is not None and len(as_array(self.given)) != self.assets:
            raise ValueError(
                f"weights must have one entry for each of the model's {self.assets} assets, got {show(self.given)}"
            )

    @property
    def single(self) -> bool:
        """Whether the basket is just one asset, whose log is linear in the returns."""
        return self.assets == 1 and self.given is None

    @property
    def weights(self) -> Array:
        return jnp.full(self.assets, 1 / self.assets) if self.given is None else jnp.asarray(self.given)

    def signs(self) -> AnyArray:
        """The signs of the weights, on the host if they are there."""
        return (
            jnp.sign(self.weights)
            if is_traced(self)
            else np.sign(np.ones(self.assets) if self.given is None else as_array(self.given))
        )

    def today(self, spot: Array) -> Array:
        return jnp.sum(self.weights * spot)

    def size(self, spot: Array) -> Array:
        """Today's value without netting."""
        return jnp.sum(abs(self.weights) * spot)

    def terms(self, paths: Paths, shares: Real = 1.0, rows: slice = slice(None)) -> Array:
        """Each asset's part of the basket after these steps, times each step's share: ``(rows, assets, paths)``."""
        return jnp.multiply(shares, (self.weights * paths.today)[None])[:, :, None] * paths.growth(rows)

    def values(self, paths: Paths, rows: slice = slice(None)) -> Array:
        """The basket after these steps: ``(rows, paths)``."""
        return self.terms(paths, rows=rows).sum(axis=1)

    def gaps(self, paths: Paths, level: Real) -> Array:
        """Numbers ``(steps, paths)`` with the sign of the level less the basket; log-distances for one asset."""
        if self.single and paths.ratios is None:
            return safe_log(level / paths.today[0]) - paths.returns[:, 0]
        return jnp.subtract(level, self.values(paths))

    def crossings(self, line: Line, level: Real, tie: int) -> Array:
        """The x at which the basket reaches the level after each step, ``(steps, paths)``. It may exceed FAR.

        Each weight times its slope must not be negative.
        """
        if self.single:
            return linear_root(self.gaps(line.base, level), line.slope[:, 0], tie)
        means, slopes = (jnp.moveaxis(part, 1, 0) for part in (self.terms(line.averaged()), line.slope))
        if tie < 0:
            return Exponentials.of(means, slopes, -level, self.given is not None).root()
        return -Exponentials.of(-means, -slopes, level, True).root()


class ExtremeSpot(Basket):
    """The greatest (`side` 1) or the least (-1) of the weighted spots. Without weights, of the spots themselves."""

    side: int = static()

    @property
    def weights(self) -> Array:
        return jnp.ones(self.assets) if self.given is None else jnp.asarray(self.given)

    def today(self, spot: Array) -> Array:
        return self.side * jnp.max(self.side * self.weights * spot)

    def values(self, paths: Paths, rows: slice = slice(None)) -> Array:
        return self.side * jnp.max(self.side * self.terms(paths, rows=rows), axis=1)

    def gaps(self, paths: Paths, level: Real) -> Array:
        if paths.ratios is not None:
            return super().gaps(paths, level)
        return self.side * jnp.min(self.side * self.log_gaps(paths.today, paths.returns, level), axis=1)

    def log_gaps(self, today: Array, returns: Array, level: Real) -> Array:
        """The log-distance ``(steps, assets, paths)`` from each weighted spot up to a level, or to one a step."""
        level, terms = jnp.reshape(level, (-1, 1, 1)), (self.weights * today)[None, :, None]
        signs = jnp.sign(terms)
        # A spot that falls to 0 reaches a level of 0, but none of the other sign.
        apart = jnp.sign(level - terms) * jnp.where(level == 0, _ZERO / 2, 2 * _ZERO)
        gaps = jnp.where(signs * level > 0, signs * safe_log(safe_divide(level, terms)), apart)
        return gaps - signs * larger(returns, -_ZERO)

    def crossings(self, line: Line, level: Real, tie: int) -> Array:
        gaps = self.log_gaps(line.base.today, line.base.returns, level)
        roots = linear_root(gaps, jnp.sign(self.weights)[None, :, None] * line.slope, tie)
        # The greatest reaches the level with the first asset, and the least with the last.
        return self.side * jnp.min(self.side * roots, axis=1)
