"""The linear algebra of a quadratic program in JAX, whose matrix has a dense block for each smile and each pair."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqmc._core.numerics import contract, previous
from jaxqmc._core.types import AnyArray

_REFINEMENTS = 3


class Rows(NamedTuple):
    """Linear functions, each of a few unknowns of one smile and of the smile before."""

    values: AnyArray  # (smiles, rows), where all unknowns are 0
    slopes: AnyArray  # (smiles, rows, few)
    columns: AnyArray  # (smiles, rows, few): which unknowns, counting the earlier smile's first


class Blocks(NamedTuple):
    """Unknowns are ``(smiles, unknowns)``, and numbers of the conditions ``(smiles, conditions)``."""

    squares: Rows
    weights: AnyArray
    conditions: Rows
    unknowns: int
    damping: float

    def zeros(self) -> Array:
        return jnp.zeros((len(self.weights), self.unknowns), self.weights.dtype)

    def apply(self, x: AnyArray) -> Array:
        """The change in the conditions."""
        return _apply(self.conditions, x)

    def transpose(self, forces: AnyArray) -> Array:
        return self._transpose(self.conditions, forces)

    def gradient(self, x: AnyArray) -> Array:
        """That of the squares."""
        return self._transpose(self.squares, self.weights * (self.squares.values + _apply(self.squares, x)))

    def factor(self, stiffness: AnyArray) -> Callable[[AnyArray], Array]:
        """What solves Newton's equations, if the conditions are this stiff."""
        n, parts = self.unknowns, ((self.squares, self.weights), (self.conditions, stiffness))
        pairs = jnp.add(*(jax.vmap(self._products)(*part) for part in parts))
        diagonal, identity = pairs[:, n:, n:] + _following(pairs[:, :n, :n]), jnp.eye(n, dtype=pairs.dtype)[None]
        # An unknown that nothing depends on stays 0.
        diagonal += identity * jnp.where(diagonal == 0, 1, self.damping * diagonal)
        return _Factor.of(diagonal, pairs[:, n:, :n]).solve

    def solve_closely(self, stiffness: AnyArray, right: Array) -> Array:
        """Newton's equations, with refinements that undo the damping and the rounding."""
        solve, parts = self.factor(stiffness), ((self.squares, self.weights), (self.conditions, stiffness))

        def refined(x: Array, _: None) -> tuple[Array, None]:
            product = jnp.add(*(self._transpose(rows, weights * _apply(rows, x)) for rows, weights in parts))
            return x + solve(right - product), None

        return lax.scan(refined, jnp.zeros_like(right), length=1 + _REFINEMENTS)[0]

    def _transpose(self, rows: Rows, amounts: AnyArray) -> Array:
        def gathered(columns: AnyArray, terms: AnyArray) -> Array:
            return jnp.zeros(2 * self.unknowns, terms.dtype).at[columns].add(terms)

        on_earlier, on_own = jnp.split(jax.vmap(gathered)(rows.columns, rows.slopes * amounts[:, :, None]), 2, axis=1)
        return on_own + _following(on_earlier)

    def _products(self, rows: Rows, weights: AnyArray) -> Array:
        terms = (weights[:, None] * rows.slopes)[:, :, None] * rows.slopes[:, None]
        matrix = jnp.zeros((2 * self.unknowns,) * 2, terms.dtype)
        return matrix.at[rows.columns[:, :, None], rows.columns[:, None]].add(terms)


class _Factor(NamedTuple):
    """The Cholesky factor of a block tridiagonal matrix: its diagonal blocks, inverted, and those below."""

    inverses: Array
    below: Array

    @classmethod
    def of(cls, diagonal: Array, below: Array) -> Self:
        identity = jnp.eye(diagonal.shape[-1], dtype=diagonal.dtype)

        def row(inverse: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            left = contract("ik,jk->ij", blocks[1], inverse)
            root = jnp.linalg.cholesky(blocks[0] - contract("ik,jk->ij", left, left))
            inverse = solve_triangular(root, identity, lower=True)
            return inverse, (inverse, left)

        return cls(*lax.scan(row, jnp.zeros_like(diagonal[0]), (diagonal, below))[1])

    def solve(self, right: AnyArray) -> Array:
        def sweep(subscripts: str, below: Array, right: Array, reverse: bool) -> Array:
            def row(last: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                result = contract(subscripts, parts[0], parts[2] - contract(subscripts, parts[1], last))
                return result, result

            return lax.scan(row, jnp.zeros_like(right[0]), (self.inverses, below, right), reverse=reverse)[1]

        return sweep("ji,j->i", _following(self.below), sweep("ij,j->i", self.below, jnp.asarray(right), False), True)


def _apply(rows: Rows, x: AnyArray) -> Array:
    pairs = jnp.concatenate([previous(jnp.asarray(x)), x], axis=1)
    return jnp.sum(rows.slopes * jax.vmap(lambda pair, columns: pair[columns])(pairs, rows.columns), axis=2)


def _following(rows: Array) -> Array:
    return jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])
