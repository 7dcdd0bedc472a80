"""A netting set on a block of paths, and the function whose means make its profiles.

The fitted value decides only whether there is an exposure. Its size comes from the path's own later flows, whose
conditional mean is the true value. So an error of the fit moves a mean exposure, and the quantile, only to second
order. Where collateral follows the value, the errors at its two dates cancel, and the fitted values serve alone.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.derivatives import JUMP, KINK, constant, declared_smooth
from jaxqmc._core.numerics import safe_divide
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._exposure.collateral import Collateral
from jaxqmc._exposure.hedge import Clock
from jaxqmc._exposure.position import NettedTrade, Values
from jaxqmc._exposure.quantile import QUANTILE_ROWS, Marks
from jaxqmc._integration.integrand import Integrand
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._paths.block import Paths
from jaxqmc._products.pricer import PathPricer

_LEAST_BLOCK = 512
_LEAST_LINE_STEPS = 64  # Each point of a search for jumps values all trades, which costs at least as so many steps.
_LEAST_SCALE = 1e-12  # It keeps the sign.


class Margining(NamedTuple):
    """Which of the dates with values are those of exposure, and those of their collateral."""

    now: AnyArray
    then: AnyArray
    collateral: Collateral | None

    def uncovered(self, values: Array) -> tuple[Array, Array]:
        """The values less the collateral, and where that follows them."""
        if self.collateral is None:
            return values[self.now], jnp.zeros((len(self.now), 1), bool)
        held, follows = self.collateral._held(values[self.then])
        return values[self.now] - held, follows


class Scales(NamedTuple):
    """Of the summed fits and hedges, ``(dates, 1)``. They are about 1, but 0 where flows cancel and errors do not."""

    fitted: Array
    hedge: Array

    @classmethod
    def of(cls, values: Values) -> Self:
        unit = jnp.maximum(abs(values.fitted), abs(values.hedge)).max(axis=1, keepdims=True)
        fitted, later, hedge = (safe_divide(part, unit) for part in values)

        def total(x: Array) -> Array:
            return x.sum(axis=1, keepdims=True)

        hedges = (2 * total(later**2) > total(hedge**2)).astype(unit.dtype)
        slopes = safe_divide(total(fitted * (later - hedges * hedge)), total(fitted**2), 1)
        return cls(jnp.clip(slopes, _LEAST_SCALE, 1.5), hedges)

    def __call__(self, values: Values) -> tuple[Array, Array]:
        return self.fitted * values.fitted, values.later - self.hedge * values.hedge


class NettingPricer(PathPricer):
    """Its value has rows for the positive exposure, the negative one and the quantile, each over the times."""

    groups: list[NettedTrade]
    dates: AnyArray  # the nodes with values
    clock: Clock
    margining: Margining
    more_normals: int = static()  # for what happens between the nodes
    scales: Scales | None = None
    marks: Marks | None = None
    weights: Array | None = None  # If given, the value is the sum of the rows times these.

    @property
    def bridge_normals(self) -> int:
        return self.more_normals

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 + QUANTILE_ROWS, len(self.margining.now)) if self.weights is None else ()

    @property
    def smoothness(self) -> int:
        return min(KINK, *(group.smoothness for group in self.groups))

    @property
    def width(self) -> int:
        return 2 * len(self.dates)

    def blurred(self) -> Self:
        """For a derivative."""
        return self._replace(groups=[group._replace(blurred=True) for group in self.groups])

    def total(self, function: Callable[[NettedTrade], PyTree], zero: PyTree) -> PyTree:
        """The sum of the function over the trades, one at a time."""
        each = function if self.smoothness == JUMP else jax.checkpoint(function)
        for group in self.groups:
            zero = lax.scan(lambda total, own: (jax.tree.map(jnp.add, total, each(own)), None), zero, group)[0]
        return zero

    def values(self, paths: Paths, normals: Array | None) -> tuple[Array, Array]:
        """The fitted value and the sampled one. Jumps are sought without the `normals`, and so without the hedge."""
        assert self.scales is not None
        motions = None if normals is None else self.clock(normals)
        zero, moves = jnp.zeros_like(paths.returns[0, 0], shape=(len(self.dates), paths.returns.shape[-1])), self.moves
        return self.scales(self.total(lambda own: own.values(paths, motions, moves), Values(zero, zero, zero)))

    @property
    def moves(self) -> bool:
        """Whether the fitted values enter the exposures themselves, and not only their signs."""
        return self.margining.collateral is not None

    def value(self, paths: Paths, normals: Array | None = None) -> Array:
        nodes = jnp.asarray(self.dates)[self.margining.now]
        weights = jnp.ones((len(nodes), 1)) if paths.log_weights is None else jnp.exp(paths.log_weights[nodes])
        values = self.values(paths, normals)
        rows = _rows(self.margining, self.marks, *values, paths.discounts[nodes], weights)
        return rows if self.weights is None else jnp.sum(self.weights[:, :, None] * rows, axis=(0, 1))


@declared_smooth
def _rows(margining: Margining, marks: Marks, fitted: Array, sampled: Array, discounts: Array, weights: Array) -> Array:
    """Paths that change sign add nothing to a derivative, since they are worth 0."""
    guess, follows = margining.uncovered(fitted)
    size = guess + jnp.where(follows, 0, (sampled - fitted)[margining.now])
    # NaN has no sign, and must not pass for no exposure.
    means = [discounts * side * size * (side * guess > 0).astype(size.dtype) + 0 * guess for side in (1, -1)]
    return weights[None] * jnp.stack([*means, *marks.rows(constant(guess), size)])


class Profiles(DiscountedPayoff):
    """The rows of a `NettingPricer`."""

    @property
    def _shape(self) -> tuple[int, ...]:
        assert isinstance(self.pricer, NettingPricer)
        return self.pricer.shape

    def value(self, paths: Paths, normals: Array | None = None) -> Array:
        assert isinstance(self.pricer, NettingPricer)
        return self.pricer.value(paths, normals)

    @property
    def _least_block(self) -> int:
        return _LEAST_BLOCK

    @property
    def _line_steps(self) -> int:
        return max(super()._line_steps, _LEAST_LINE_STEPS)


class ProfileFit(Fit):
    """Another fit's transform, on those."""

    inner: Fit

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        return self.inner.integrand(Profiles(payoff.simulation, payoff.pricer))
