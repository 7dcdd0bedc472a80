"""The least move that meets linear conditions, where each condition ties one row of unknowns to the row before.

This is a primal-dual interior-point method (Nocedal and Wright, 2006, section 16.6). Its matrices are block
tridiagonal. The derivative of the solution comes from the implicit function theorem, and not from the iterations.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqmc._core.numerics import contract, previous, while_loop

_MOST_ITERATIONS = 100


class _Precision(NamedTuple):
    give: float  # how far a condition yields to a unit of force. It bounds the condition number.
    gap: float  # the product of each slack and its force at the end
    damping: float  # on the diagonal, relative
    step: float  # a move that is too small to matter


_PRECISIONS = {4: _Precision(1e-9, 1e-6, 2e-6, 2e-5), 8: _Precision(1e-11, 1e-9, 1e-14, 1e-9)}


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

    def solve(self, right: Array) -> Array:
        def sweep(subscripts: str, below: Array, right: Array, reverse: bool) -> Array:
            def row(last: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                result = contract(subscripts, parts[0], parts[2] - contract(subscripts, parts[1], last))
                return result, result

            return lax.scan(row, jnp.zeros_like(right[0]), (self.inverses, below, right), reverse=reverse)[1]

        return sweep("ji,j->i", _following(self.below), sweep("ij,j->i", self.below, right, False), True)


class _Iterate(NamedTuple):
    steps: Array
    done: Array
    length: Array  # of the last step, as a share of Newton's
    x: Array
    slacks: Array
    forces: Array
    factor: _Factor


class QuadraticProgram(NamedTuple):
    """Minimise the sum over rows i of ``x[i] @ costs[i] @ x[i]``, where ``values + slopes @ (x[i - 1], x[i]) >= 0``."""

    costs: Array  # (rows, n, n), positive definite
    values: Array  # (rows, conditions)
    slopes: Array  # (rows, conditions, 2 n), each of length 1 or 0

    @property
    def _precision(self) -> _Precision:
        return _PRECISIONS[np.dtype(self.values.dtype).itemsize]

    def _apply(self, x: Array) -> Array:
        return contract("rcn,rn->rc", self.slopes, jnp.concatenate([previous(x), x], axis=1))

    def _transpose(self, forces: Array) -> Array:
        on_earlier, on_own = jnp.split(contract("rcn,rc->rn", self.slopes, forces), 2, axis=1)
        return on_own + _following(on_earlier)

    def _stiffness(self, at: _Iterate) -> Array:
        return at.forces / (at.slacks + self._precision.give * at.forces)

    def _factor(self, at: _Iterate) -> _Factor:
        n = self.costs.shape[-1]
        pairs = contract("rci,rcj->rij", self.slopes * self._stiffness(at)[:, :, None], self.slopes)
        diagonal = self.costs + pairs[:, n:, n:] + _following(pairs[:, :n, :n])
        return _Factor.of(
            diagonal * (1 + self._precision.damping * jnp.eye(n, dtype=pairs.dtype))[None], pairs[:, n:, :n]
        )

    def _newton(self, at: _Iterate, gap: Array | float) -> tuple[Array, Array]:
        """The changes in x and in the forces."""
        unmet = self.values + self._apply(at.x) + self._precision.give * at.forces - gap / at.forces
        stiffness = self._stiffness(at)
        change = at.factor.solve(
            self._transpose(at.forces - stiffness * unmet) - contract("rij,rj->ri", self.costs, at.x)
        )
        return change, -stiffness * (unmet + self._apply(change))

    def _improve(self, at: _Iterate) -> _Iterate:
        least = self._precision.gap
        gap = jnp.maximum(jnp.mean(at.slacks * at.forces) * jnp.clip((1 - at.length) ** 2, 0.03, 0.5), least)
        change, forces = self._newton(at, gap)
        slacks = (gap - at.slacks * forces) / at.forces - at.slacks
        fall = jnp.max(jnp.maximum(-slacks / at.slacks, -forces / at.forces))
        # The first pass has no factor yet, and only makes one.
        length = jnp.where(at.steps > 0, 0.99 / jnp.maximum(fall, 0.99), 0)
        done = (gap == least) & (length == 1) & (abs(change).max() < self._precision.step)
        moved = at.x + length * change, at.slacks + length * slacks, at.forces + length * forces
        # If rounding defeats the factorisation, the last iterate stands. The caller checks the result.
        failed = jnp.isnan(length)
        at = _Iterate(at.steps + 1, done | failed, length, jnp.where(failed, at.x, moved[0]), *moved[1:], at.factor)
        return at._replace(factor=self._factor(at))

    def solve(self) -> Array:
        """The solution x, ``(rows, n)``."""
        still = jax.tree.map(lax.stop_gradient, self)
        slacks, zeros = jnp.maximum(still.values, 0) + 0.1, jnp.zeros_like(still.costs)
        zero = zeros[0, 0, 0]
        start = _Iterate(zero, zero > 0, zero, zeros[:, 0], slacks, 100 / slacks, _Factor(zeros, zeros))
        end = while_loop(lambda at: ~at.done & (at.steps < _MOST_ITERATIONS), still._improve, start)
        change = self._newton(end, self._precision.gap)[0]
        return end.x + jnp.where(jnp.isnan(change), 0, change - lax.stop_gradient(change))


def _following(rows: Array) -> Array:
    return jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])
