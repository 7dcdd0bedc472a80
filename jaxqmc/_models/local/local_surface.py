"""Local volatilities on a grid of times and spots."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.checks import Rule, as_array, as_real, as_times, enforce, not_negative
from jaxqmc._core.long_set_up import long_set_up_jit
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, Real, RealLike, Times
from jaxqmc._market.dated import Dated
from jaxqmc._market.plausibility import warn_if_percentage
from jaxqmc._models.local.move_table import TableSlice, table_nodes, table_width, tabulate
from jaxqmc._models.local.scheme import Move
from jaxqmc._models.local.surface import Forwards, Surface, increasing

# Up to this many nodes, comparing a spot with all of them is faster than a search.
_FEW_NODES = 64
# Without volatility a table still has a width.
_LEAST_VARIANCE = 1e-4


class LocalSurface(Surface, Dated):
    """Local volatilities: linear in time and in the spot between the nodes, and flat outside.

    >>> surface = LocalSurface(times=[0, 1], spots=[80, 100, 120], volatilities=[[0.3, 0.2, 0.15], [0.26, 0.2, 0.17]])

    Args:
        times: The times of the rows, in order.
        spots: The spots of the columns, in order.
        volatilities: As fractions, ``(times, spots)``. The gradient in them is vega by node.
    """

    times: Times = static()
    spots: RealLike
    volatilities: RealLike

    def __post_init__(self) -> None:
        times, spots = as_times("times", self.times), as_real("spots", self.spots, (1,))
        volatilities = as_real("volatilities", self.volatilities, (2,))
        self._set(times=times, spots=spots, volatilities=volatilities)
        if volatilities.shape != (len(times), len(spots)) or not volatilities.size:
            raise ValueError(
                f"volatilities must have a row for each of the {len(times)} times and a column for each of the "
                f"{len(spots)} spots, at least one of each, got shape {volatilities.shape}"
            )
        enforce(self._rules())
        warn_if_percentage("volatilities", volatilities)

    def _stops(self, horizon: float, spot: Real) -> Times:
        return self.times

    _knots = _stops

    def _rules(self) -> list[Rule]:
        return [
            not_negative("spots", self.spots),
            increasing("spots", self.spots),
            not_negative("volatilities", self.volatilities),
        ]

    def _shifted(self, shift: Array) -> Self:
        return self._replace(volatilities=jnp.asarray(self.volatilities) + shift)

    def _with_leaf_times(self) -> "LocalSurface":
        return _LeafGrid._unchecked(**vars(self) | {"times": as_array(self.times)})

    def _rows(self, times: Array) -> Array:
        """The volatilities at these times: ``(times, spots)``."""
        known = jnp.asarray(self.times, float_type())
        return jax.vmap(lambda column: jnp.interp(times, known, column), 1, 1)(jnp.asarray(self.volatilities))

    @functools.partial(long_set_up_jit, small=True)
    def _slices(self, forwards: Forwards, starts: Array, lengths: Array) -> TableSlice:
        spots, middles = jnp.asarray(self.spots), starts + lengths / 2
        rows, early, late = self._rows(middles), forwards.growth(starts), forwards.growth(middles)
        # Where the nodes lie changes no price, so it needs no derivative.
        centres = lax.stop_gradient(early * forwards.spot)
        variances = lax.stop_gradient(jax.vmap(_linear, (None, 0, 0))(spots, rows, centres) ** 2 * lengths)
        widths = table_width(jnp.cumsum(variances) + _LEAST_VARIANCE)

        def tabulated(row: Array, length: Array, middle: Array, width: Array) -> Array:
            nodes = table_nodes(width)

            def volatility(distance: Array) -> Array:
                return _linear(spots, row, middle * jnp.exp(nodes[None] + distance))

            return tabulate(Move.of(volatility, jnp.full_like(nodes, length)))

        return TableSlice(centres, None, widths, jax.vmap(tabulated)(rows, lengths, centres * late / early, widths))

    def _local(self, forwards: Forwards, times: Array, spots: Array) -> Array:
        return jax.vmap(_linear, (None, 0, 0))(jnp.asarray(self.spots), self._rows(times), spots)


class _LeafGrid(LocalSurface):
    times: AnyArray  # type: ignore[assignment]


def _linear(spots: Array, values: Array, spot: Array) -> Array:
    """Linear between the `spots`, and flat outside."""
    if len(spots) == 1:
        return values[0] + jnp.zeros_like(spot)
    cell = jnp.searchsorted(spots[1:-1], spot, method="compare_all" if len(spots) <= _FEW_NODES else "scan")
    low, high, first, second = jnp.moveaxis(jnp.stack([spots[:-1], spots[1:], values[:-1], values[1:]], 1)[cell], -1, 0)
    return first + (second - first) * jnp.clip((spot - low) / (high - low), 0, 1)
