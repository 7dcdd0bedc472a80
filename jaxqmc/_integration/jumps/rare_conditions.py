"""Conditions that hardly any path crosses: where each is most easily crossed, and what that would change.

A condition's design point is the nearest normal vector at which its margin is 0 (Hasofer and Lind, 1974). It may have
several, as the least of many returns has, so each condition is followed from several random starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.conditions import with_conditions
from jaxqmc._core.derivatives import KINK
from jaxqmc._core.jax_internals import path_axis
from jaxqmc._core.numerics import contract, finite, normal_cdf, safe_divide, safe_sqrt, unit_vector
from jaxqmc._core.types import PyTree
from jaxqmc._integration.jumps.boundaries import pick
from jaxqmc._points.pilot import PILOT_KEY, Purpose

# A function from a block of normals to its values, ``(paths,)``, and the margins of its conditions, ``(rows, paths)``.
Margins = Callable[[Array], tuple[Array, Array]]

_TO_DESIGN, _TO_ROOT = 6, 3  # steps of Newton's method
# In standard deviations: nearer conditions are not rare, and further ones do not count.
_NEAREST, _FARTHEST = 3.0, 9.0
# Directions with this cosine are the same.
_ALIKE = 0.95


def condition_margins(function: Callable[[PyTree], Array], block: PyTree, count: int) -> tuple[Array, Array]:
    """The function on a block of `count` paths, and the margins of its jumps and kinks."""
    values, conditions = with_conditions(function, block, order=KINK)
    margins = [(item.margin, axis) for item in conditions if (axis := path_axis(item.margin.shape, count)) is not None]
    rows = [jnp.moveaxis(x, axis, -1).reshape(-1, count).astype(values.dtype) for x, axis in margins]
    return values, jnp.concatenate([jnp.zeros((0, count), values.dtype), *rows])


def uncrossed(margins: Array) -> Array:
    """Which of these conditions are on one side on all paths but one, and may be within reach."""
    fewest = jnp.minimum(jnp.count_nonzero(margins > 0, axis=1), jnp.count_nonzero(margins < 0, axis=1))
    moving = jnp.count_nonzero(margins, axis=1) > margins.shape[1] // 2
    return (fewest < 2) & moving & (abs(margins.mean(axis=1)) < 10 * _FARTHEST * margins.std(axis=1))


class Designs(NamedTuple):
    """One design point for each start. Those that have ended at the same one share its mass."""

    points: Array  # (dimension, starts)
    leading: Array  # whether it is the first of those
    masses: Array  # the chance of crossing, times the size of what that changes; 0 if strata see it
    squares: Array  # the same, times the square
    totals: Array  # the mass of the design point, over all its starts, seen or not

    def hidden(self, paths: int) -> Array:
        """About the error that these conditions add to the mean of so many plain paths."""
        return jnp.minimum(self.masses.sum(), jnp.sqrt(self.squares.sum() / paths))


def find_designs(margins: Margins, rows: Array, direction: Array, count: int) -> Designs:
    """From `count` starts, shared among the flagged `rows`. Strata see those along the `direction` already."""
    total, starts = jnp.count_nonzero(rows), jnp.arange(count)
    rank = jnp.where(total > count, starts * total // count, starts % jnp.maximum(total, 1))
    row = jnp.searchsorted(jnp.cumsum(rows.astype(rank.dtype)), rank, side="right")
    row = jnp.minimum(row, len(rows) - 1).astype(starts.dtype)
    noise = Purpose.RARE_CONDITIONS.normals(PILOT_KEY, len(direction), count)

    def on_line(unit: Array, place: Array) -> Array:
        return noise + unit * (place - jnp.sum(unit * noise, axis=0))[None]

    # One loop does it all, so that the function is compiled once: to the design point, to the root on a parallel line
    # through the start, and to three points around that root.
    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, unit, distance, root, values = state
        (value, margin), pull = jax.vjp(margins, point)
        chosen = (jnp.arange(len(margin))[:, None] == row[None]).astype(margin.dtype)
        gradient, own = finite(pull((jnp.zeros_like(value), chosen))[0]), pick(margin, row)
        nearest = gradient * safe_divide(jnp.sum(gradient * point, axis=0) - own, jnp.sum(gradient**2, axis=0))[None]
        designing, length = index < _TO_DESIGN, safe_sqrt(jnp.sum(nearest**2, axis=0))
        unit = jnp.where(designing, unit_vector(nearest, 0), unit)
        distance = jnp.where(designing, jnp.minimum(length, _FARTHEST), distance)
        newton = jnp.clip(root - safe_divide(own, jnp.sum(gradient * unit, axis=0), -jnp.inf), 0, _FARTHEST)
        root = jnp.where(designing, distance, jnp.where(index < _TO_DESIGN + _TO_ROOT, newton, root))
        # A path that crosses at the distance x overshoots by about 1 / x.
        offset = jnp.asarray(offsets)[index] / jnp.maximum(root, 1)
        point = jnp.where(index + 1 < _TO_DESIGN, unit * distance[None], on_line(unit, root + offset))
        return point, unit, distance, root, jnp.concatenate([values[1:], value[None]])

    offsets = np.append(np.zeros(_TO_DESIGN + _TO_ROOT - 1), [-1.1, -0.1, 0.9, 0]).astype(noise.dtype)
    zero = jnp.zeros(count)
    _, unit, distance, root, values = lax.fori_loop(
        0, len(offsets), step, (noise, noise, zero, zero, jnp.zeros((3, count)))
    )

    size = jnp.nan_to_num(abs(values[2] - 2 * values[1] + values[0]), posinf=0)
    counts = (distance > _NEAREST) & (distance < _FARTHEST)
    same = row[:, None] == row[None]
    alike = same & (contract("np,nq->pq", unit, unit) > _ALIKE) | (starts[:, None] == starts[None])
    company, tries = (flags.sum(axis=1, dtype=root.dtype) for flags in (alike, same))
    # Design points that only one start has found stand for those that none has (Good, 1953).
    found = jnp.maximum(jnp.sum(same & (company > 1)[None], axis=1, dtype=root.dtype), 1) / tries
    share = jnp.maximum(total, count).astype(root.dtype) / count / company / found
    masses = jnp.where(counts & (total > 0), jnp.nan_to_num(normal_cdf(-root)) * share * size, 0)
    totals = jnp.sum(jnp.where(alike, masses[None], 0), axis=1)
    masses = jnp.where(abs(contract("n,np->p", direction, unit)) < _ALIKE, masses, 0)
    return Designs(unit * distance[None], alike.argmax(axis=1) == starts, masses, masses * size, totals)
