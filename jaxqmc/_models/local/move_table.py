"""The coefficients of a local volatility's step, worked out once at nodes of the spot, and read by every path."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._models.local.scheme import Move, Slice
from jaxqmc._paths.path import Step

# A step's table has these many nodes, of which about half lie within this many standard deviations of the forward.
TABLE_NODES, _REACH = 192, 3.0


class TableSlice(Slice):
    """The coefficients of a step at nodes of the spot's risky part over its forward, linear in between."""

    risky: Array
    floor: Array | None
    width: Array
    table: Array  # (nodes, 2): the slope and the curvature

    def move(self, spot: Array, step: Step) -> Move:
        free = spot if self.floor is None else jnp.maximum(spot - self.floor, 0)
        ratio, width, table = (x.astype(step.normals.dtype) for x in (free / self.risky, self.width, self.table))
        return look_up(table, width, ratio)._replace(floor=0.0 if self.floor is None else self.floor)


def look_up(table: Array, width: Array, ratio: Array) -> Move:
    """The steps from these ratios to the forward, ``(paths,)``."""
    return Move(*read_rows(table, width, ratio))


def read_rows(table: Array, width: Array, ratio: Array) -> Array:
    """A table's columns at these ratios, linear between the nodes: ``(columns, paths)``."""
    cell, share = find(ratio, width)
    rows = jax.vmap(lambda at: lax.dynamic_slice_in_dim(table, at, 2, allow_negative_indices=False))(cell)
    # As a sum, the look-up gets a kernel of its own, and the rest of the step then vectorises.
    weights = jnp.where(np.array([[[True], [False]]]), 1 - share[:, None, None], share[:, None, None])
    return jnp.sum(rows * weights, axis=1).T


def interpolated(values: Array, ratios: Array, width: Array) -> Array:
    """Positive `values` between the nodes, by parabolas that stay positive."""
    bent, most = bends(values), 4 * jnp.minimum(values[:-1], values[1:])
    table = jnp.stack([values[:-1], jnp.diff(values), jnp.minimum((bent[:-1] + bent[1:]) / 2, most) / 2], axis=1)
    cell, share = find(ratios, width)
    rows = table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return rows[..., 0] + share * (rows[..., 1] - (1 - share) * rows[..., 2])


def table_width(variance: Array) -> Array:
    """For a log-spot of this variance."""
    return _REACH / 2 * jnp.sqrt(variance)


def table_nodes(width: Array) -> Array:
    """The log-moneyness of a table's nodes. The two at 0 and at infinity are taken a little inwards."""
    even = jnp.asarray(np.linspace(-1, 1, TABLE_NODES), width.dtype)
    return 2 * jnp.arctanh(jnp.clip(width * even / (1 + width - abs(even)), -0.999, 0.999))


def table_offsets(widths: Array) -> Array:
    """For each step, a shift of its nodes by up to half a cell, by the golden ratio.

    A surface's kinks move past the nodes with the spot. At the same place in every table, they would bias delta.
    """
    return jnp.asarray(golden_shares(len(widths)) * 4 / (TABLE_NODES - 1), widths.dtype) * widths / (1 + widths)


def golden_shares(count: int) -> np.ndarray:
    """Numbers between -1/2 and 1/2, of which any run is spread evenly."""
    return np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 - 0.5


def bends(values: Array) -> Array:
    """The second differences along the first axis. The two outermost nodes at each end are too far apart for one."""
    return jnp.pad(jnp.diff(values[1:-1], 2, axis=0), [(2, 2)] + [(0, 0)] * (values.ndim - 1))


def tabulate(move: Move) -> Array:
    """A chord lies above a convex curve by a twelfth of its second difference on average, which is taken off."""
    values = jnp.stack([move.slope, move.curvature], axis=1)
    return values - jnp.clip(bends(values) / 12, -abs(values) / 8, abs(values) / 8)


def find(ratio: Array, width: Array) -> tuple[Array, Array]:
    """The node below this ratio to the forward, and the share of the way to the next. One division finds the place."""
    span = abs(ratio - 1) + width * (ratio + 1)
    place = (span + (1 + width) * (ratio - 1)) * ((TABLE_NODES - 1) / 2) / span
    # From 256 to 512 a float's first eight bits count the whole numbers. To read them is faster than a conversion.
    # Rounding may take the place a little below 0.
    bits = lax.bitcast_convert_type(abs(lax.stop_gradient(place)) + 256, np.dtype(f"i{place.dtype.itemsize}"))
    cell = jnp.minimum(((bits >> np.finfo(place.dtype).nmant - 8) & 255).astype(np.int32), TABLE_NODES - 2)
    return cell, place - cell.astype(place.dtype)
