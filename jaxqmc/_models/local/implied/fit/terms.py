"""What a fit asks of each smile and of the one before, and the quadratic program that asks it to first order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import safe_divide
from jaxqmc._core.types import PyTree, Real
from jaxqmc._models.local.implied.fit.blocks import Rows
from jaxqmc._models.local.implied.fit.quadratic_program import QuadraticProgram
from jaxqmc._models.local.implied.smiles import Smile, squashed
from jaxqmc._models.local.implied.splines import Spline

_UNBREAKABLE = 1e12
_LOCAL = 4  # coefficients fix a cubic spline between two knots


class Square(NamedTuple):
    """Numbers that should be small. Each depends on the two smiles only between the knots around its point."""

    points: Array  # of log-moneyness
    values: Array
    weights: Real


class Inequality(NamedTuple):
    """Numbers that must not be negative, at their points as for a `Square`."""

    points: Array
    values: Array
    counts: Array | bool = True
    gives: Real = 0.0  # how far below 0 each goes under a unit of force
    strength: float = _UNBREAKABLE  # the force at which it breaks


# From the earlier smile, the smile, the spline by which that has just moved, and its part of some data.
Terms = Callable[[Smile, Smile, Spline, PyTree], tuple[Sequence[Square], Sequence[Inequality]]]


def linearised(terms: Terms, smiles: Smile, live: Array, data: PyTree, gap: Real = 0.0) -> QuadraticProgram:
    """The program for the moves of the `live` smiles. Only the terms' values may depend on those moves."""
    unknowns, dtype = smiles.spline.knots.shape[1], smiles.scale.dtype
    # No term depends on two coefficients that are four apart, so one derivative serves every fourth.
    combs = np.arange(unknowns) % _LOCAL == np.arange(_LOCAL)[:, None]
    directions = np.kron(np.eye(2), combs).reshape(2 * _LOCAL, 2, unknowns).astype(dtype)

    def pair(earlier: Smile, smile: Smile, live: Array, is_first: Array, data: PyTree) -> QuadraticProgram:
        def values(moves: Array) -> tuple[list[Array], PyTree]:
            # The first smile stands before itself.
            before, move = earlier.moved(jnp.where(is_first, moves[1], moves[0])), smile.spline.like(moves[1])
            squares, conditions = terms(before, smile.plus(move), move, data)
            both = _joined(squares, dtype), _joined(conditions, dtype)
            return [part.values for part in both], both

        def along(direction: Array) -> tuple[list[Array], PyTree]:
            return jax.jvp(values, (jnp.zeros_like(direction),), (direction,), has_aux=True)[1:]

        slopes, (squares, conditions) = jax.vmap(along, out_axes=(1, None))(jnp.asarray(directions))

        def rows(part: Square | Inequality, slopes: Array, counts: Array) -> Rows:
            columns = [_columns(earlier, part.points), unknowns + _columns(smile, part.points)]
            kept = jnp.where(counts, part.values, 0), jnp.where(counts[:, None], slopes, 0)
            return Rows(*kept, jnp.concatenate(columns, axis=1))

        weights = jnp.where(live, squares.weights, 0)
        found = rows(conditions, slopes[1], live & (conditions.counts > 0))
        inverse = safe_divide(1, jnp.linalg.norm(lax.stop_gradient(found.slopes), axis=1))
        return QuadraticProgram(
            rows(squares, slopes[0], weights > 0),
            weights,
            Rows(jnp.where(inverse > 0, found.values * inverse, 1), found.slopes * inverse[:, None], found.columns),
            conditions.gives * inverse**2,
            safe_divide(conditions.strength, inverse, _UNBREAKABLE),
        )

    program = jax.vmap(pair)(smiles.earlier(), smiles, live, np.arange(len(live)) == 0, data)
    return program._replace(gap=gap)


def _joined(parts: Sequence[PyTree], dtype: np.dtype) -> PyTree:
    """One term of the same kind, with an array of floats in each field."""
    full = [[jnp.broadcast_to(jnp.asarray(field, dtype), part.points.shape) for field in part] for part in parts]
    return type(parts[0])(*map(jnp.concatenate, zip(*full, strict=True)))


def _columns(smile: Smile, points: Array) -> Array:
    """At each point, the one coefficient of each comb that the smile depends on."""
    first = smile.spline.cells(squashed(points, smile.scale))[:, None] - 1
    columns = first + (np.arange(_LOCAL, dtype=first.dtype)[None] - first) % _LOCAL
    return jnp.clip(columns, 0, smile.spline.size.astype(first.dtype) - 1)
