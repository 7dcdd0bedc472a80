"""The boundaries at which an integrand may jump, and the directions that cross them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.conditions import Condition
from jaxqmc._core.derivatives import Tree
from jaxqmc._core.jax_internals import path_axis
from jaxqmc._core.numerics import finite, float_type, safe_divide, safe_sqrt, unit_vector, while_loop
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.integrand import Integrand
from jaxqmc._points.pilot import Purpose

_PILOT_PATHS = 64
_SKETCHES = 8  # random directions that measure the gradients, and as many that stand for those the main one misses
_POWER_STEPS = 6
# The main direction serves alone if its cosine with every margin's gradient is at least this over sqrt(dimension).
_LEAST_COSINE = 0.25
_MARKER = 8191  # a number of paths for `path_axis`
_FEWEST_IN_GROUP, _MOST_GROUPS = 4, 6

# The values (values, paths), and the margins and the outcomes (conditions, paths).
Table = tuple[Array, Array, Array]


def pick(rows: Array, row: Array) -> Array:
    """One entry of each column."""
    return jnp.take_along_axis(rows, row[None], axis=0, mode="clip")[0]


class Boundaries(NamedTuple):
    """A plain integrand's conditions as rows, in groups: one for each long array, and one for the rest."""

    shape: tuple[int, ...]  # of the integrand's value
    places: tuple[tuple[int, int], ...]  # for each array in its turn: its position, and its axis of the paths
    groups: tuple[int, ...]  # their numbers of rows
    two_outcomes: bool  # whether every outcome is a flag, and none a rank or a rounded number

    @classmethod
    def of(cls, plain: Integrand) -> Self:
        block = jax.ShapeDtypeStruct((plain.dimension, _MARKER), float_type())
        conditions = jax.eval_shape(plain._conditions, block)[1]
        margins = [condition.margin for condition in conditions]
        axes = {index: axis for index, x in enumerate(margins) if (axis := path_axis(x.shape, _MARKER)) is not None}
        sizes = {index: margins[index].size // _MARKER for index in axes}
        order = sorted(filter(sizes.get, sizes), key=lambda index: -sizes[index])
        long = [sizes[index] for index in order if sizes[index] >= _FEWEST_IN_GROUP][: _MOST_GROUPS - 1]
        places = tuple((index, axes[index]) for index in order)
        groups = tuple(filter(None, [*long, sum(sizes.values()) - sum(long)]))
        return cls(plain._shape, places, groups, all(conditions[index].outcome.dtype == bool for index in order))

    @property
    def outcome_type(self) -> np.dtype:
        return np.dtype(bool) if self.two_outcomes else float_type()

    def table(self, evaluated: tuple[Array, list[Condition]], paths: int) -> Table:
        values, conditions = evaluated
        rows = [
            [
                jnp.moveaxis(part.astype(dtype), axis, -1).reshape(-1, paths)
                for part, dtype in zip(conditions[index], (values.dtype, self.outcome_type), strict=True)
            ]
            for index, axis in self.places
        ]
        margins, outcomes = map(jnp.concatenate, zip(*rows, strict=True))
        return jnp.broadcast_to(values, (*self.shape, paths)).reshape(-1, paths), margins, lax.stop_gradient(outcomes)

    def at(self, plain: Integrand, normals: Array) -> Table:
        return self.table(plain._conditions(normals), normals.shape[-1])

    def along(self, plain: Integrand, base: Array, direction: Array) -> Callable[[Array], Table]:
        line = plain._line(base, direction)
        return lambda x: self.table(line(x), len(x))


class Directions(NamedTuple):
    """Unit vectors, of which the first is the main one."""

    vectors: Array  # (n, count)
    chances: Array  # that a path takes each
    cosines: Array  # (conditions,): the typical one between the main direction and each margin's gradient


class _Iteration(NamedTuple):
    steps: Array
    squares: Array  # (conditions, paths): about each gradient's squared length
    slopes: Array  # (conditions, paths): along the main direction
    vectors: Array  # (count, n)


def crossing_directions(boundaries: Boundaries, plain: Integrand, key: AnyArray, main_only: bool = False) -> Directions:
    """The direction that crosses the boundaries best, and others if it runs along some of them.

    Random directions measure the margins' gradients. Power iteration then finds the direction with the largest sum of
    squared cosines, and random sums of the gradients that it misses are the others. All three share one loop, so that
    the function's derivative is compiled once in each mode.
    """
    size, moving = plain.dimension, plain._line_dimension
    pilot = Purpose.BOUNDARY_PATHS.normals(key, size, _PILOT_PATHS) * jnp.linspace(0.5, 2.5, _PILOT_PATHS)[None]
    head, rest = pilot[:moving], pilot[moving:]
    margins, push = jax.linearize(lambda head: boundaries.at(plain, jnp.concatenate([head, rest]))[1], head)
    pull = jax.linear_transpose(push, head)
    sketches, main_found = Purpose.BOUNDARY_SKETCHES.normals(key, _SKETCHES, moving), _SKETCHES + _POWER_STEPS

    def missed(state: _Iteration) -> Array:
        return state.slopes**2 * moving < _LEAST_COSINE**2 * state.squares

    def goes_on(state: _Iteration) -> Array:
        if main_only:
            return state.steps < main_found
        return (state.steps <= main_found) | (state.steps < main_found + _SKETCHES) & missed(state).any()

    def step(state: _Iteration) -> _Iteration:
        count, squares, _, vectors = state
        measuring = count < _SKETCHES
        direction = jnp.where(measuring, sketches[count % _SKETCHES], vectors[0])
        slopes = finite(push(jnp.broadcast_to(direction[:, None], head.shape)))
        state = _Iteration(count + 1, squares + jnp.where(measuring, slopes**2 / _SKETCHES, 0), slopes, vectors)

        def combined() -> Array:
            inverse = safe_divide(1, squares)
            weights = slopes * inverse
            if not main_only:
                noise = Purpose.OTHER_DIRECTIONS.normals(key, len(slopes), _PILOT_PATHS, count)
                weights = jnp.where(count < main_found, weights, jnp.where(missed(state), noise * jnp.sqrt(inverse), 0))
            vector = unit_vector(finite(pull(weights)[0]).sum(axis=1))
            return lax.dynamic_update_index_in_dim(vectors, vector, jnp.maximum(count + 1 - main_found, 0), 0)

        return state._replace(vectors=lax.cond(measuring, lambda: vectors, combined))

    start = jnp.pad(unit_vector(1 + 0.1 * sketches[:1]), ((0, 0 if main_only else _SKETCHES), (0, 0)))
    zeros = jnp.zeros_like(margins)
    state = while_loop(goes_on, step, varying_with((plain, key), _Iteration(jnp.int32(0), zeros, zeros, start)))
    vectors, chances = state.vectors, jnp.ones(1)
    if not main_only:
        # A margin that is flat on all pilot paths may move anywhere, so random directions look for it.
        unseen, misses = jnp.any(jnp.all(state.squares == 0, axis=1)), missed(state)
        others = unit_vector(vectors[1:] + jnp.where(unseen, unit_vector(sketches, 1), 0), 1)
        # The kinds of condition mean the same on lines that point the same way.
        others = jnp.where(jnp.sum(others * vectors[:1], axis=1, keepdims=True) < 0, -others, others)
        vectors = jnp.concatenate([vectors[:1], others])
        share = jnp.where(unseen | misses.any(), jnp.clip(2 * misses.mean(dtype=zeros.dtype), 0.125, 0.5), 0)
        chances = jnp.append(1 - share, jnp.full(_SKETCHES, share / _SKETCHES))
    cosines = safe_sqrt(safe_divide(jnp.sum(state.slopes**2, axis=1), state.squares.sum(axis=1), 1))
    return Directions(jnp.pad(vectors.T, ((0, size - moving), (0, 0))), chances, cosines)


def varying_with(inputs: PyTree, state: Tree) -> Tree:
    """A loop's first state. Inside a user's `shard_map`, it must vary over every device that the inputs vary over."""
    flag = functools.reduce(jnp.logical_or, (jnp.zeros_like(leaf, bool, shape=()) for leaf in jax.tree.leaves(inputs)))
    return jax.tree.map(lambda x: jnp.where(flag, x, x), state)
