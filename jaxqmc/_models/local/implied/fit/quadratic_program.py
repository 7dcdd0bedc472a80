"""Least squares under linear conditions, by a primal-dual interior-point method (Nocedal and Wright, 2006, 16.6).

One method runs on NumPy's arrays and on JAX's, each with its own linear algebra. The derivative of the solution comes
from the implicit function theorem, and not from the iterations.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import while_loop
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._models.local.implied.fit.blocks import Blocks, Rows
from jaxqmc._models.local.implied.fit.sparse import Sparse

_MOST_ITERATIONS = 100
_FIRST_GAP = 1e5  # Forces fall to their size in far fewer steps than they grow to it.


class _Precision(NamedTuple):
    give: float  # the least that a condition yields to a unit of force. It bounds the condition number.
    gap: float  # the least product of each slack and its force at the end
    damping: float  # on the diagonal, relative
    step: float  # a move that is too small to matter


_PRECISIONS = {4: _Precision(1e-9, 1e-6, 2e-6, 2e-5), 8: _Precision(1e-11, 1e-9, 1e-14, 1e-9)}


class Solution(NamedTuple):
    """The least point, and what its derivative needs of each condition."""

    x: AnyArray  # (smiles, unknowns)
    forces: AnyArray  # (smiles, conditions): Lagrange's multipliers
    stiffness: AnyArray  # how fast each force grows as its condition's value falls


class _Iterate(NamedTuple):
    steps: AnyArray
    done: AnyArray
    x: AnyArray
    # Two pairs of positive numbers for each condition, whose products go to 0: its slack and its force, and how far
    # it is broken and the force that it has left.
    distances: AnyArray  # (2, ...)
    forces: AnyArray


class QuadraticProgram(NamedTuple):
    """Minimise half the sum of ``weights * squares(x) ** 2``, where ``conditions(x) >= 0``.

    A condition may be soft: it yields by `gives` times the force on it, and breaks when that reaches its strength.
    """

    squares: Rows
    weights: AnyArray
    conditions: Rows  # Each one's slopes have length 1, or are 0.
    gives: AnyArray
    strengths: AnyArray  # They have no derivative.
    gap: Real = 0.0  # Above 0 the search ends sooner, and each condition repels with this force over its slack.

    def solve_on_host(self, unknowns: int) -> Solution:
        """With SciPy, in double precision. A smile has this many `unknowns`."""
        dtype, precision = self.weights.dtype, _PRECISIONS[8]
        program = jax.tree.map(lambda x: np.asarray(x, np.promote_types(np.asarray(x).dtype, int)), self)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(program)):  # An earlier round has run away.
            return Solution(
                np.full((len(self.gives), unknowns), np.nan, dtype), *np.zeros((2, *self.gives.shape), dtype)
            )
        system = Sparse(program.squares, program.weights, program.conditions, unknowns, precision.damping)
        terms = (x[system.used] for x in (program.conditions.values, program.gives, program.strengths))
        method = _InteriorPoint(np, system, precision, program.gap, *terms)
        at = method.start()
        with np.errstate(all="ignore"):
            while method.goes_on(at):
                at = method.improve(at)
        x, *others = method.solution(at)
        return Solution(system.by_smile(x).astype(dtype), *(system.by_condition(y).astype(dtype) for y in others))

    def solve(self, unknowns: int) -> Solution:
        """The same in JAX, with no derivative."""
        still = lax.stop_gradient(self)
        terms = still.conditions.values, still.gives, still.strengths
        method = _InteriorPoint(jnp, still._blocks(unknowns), self._precision, still.gap, *terms)
        return method.solution(while_loop(lambda at: jnp.asarray(method.goes_on(at)), method.improve, method.start()))

    def with_derivative(self, solution: Solution) -> Array:
        """The solution's x, which now follows the program's numbers to first order."""
        x, forces, stiffness = map(jnp.asarray, solution)
        system = self._blocks(x.shape[1])
        margins = self.conditions.values + system.apply(x) + self.gives * forces
        pull = system.transpose(forces - stiffness * (margins - lax.stop_gradient(margins))) - system.gradient(x)
        change = lax.stop_gradient(self)._blocks(x.shape[1]).solve_closely(stiffness, pull - lax.stop_gradient(pull))
        return x + jnp.where(jnp.isnan(change), 0, change)

    def _blocks(self, unknowns: int) -> Blocks:
        return Blocks(self.squares, self.weights, self.conditions, unknowns, self._precision.damping)

    @property
    def _precision(self) -> _Precision:
        return _PRECISIONS[np.dtype(self.weights.dtype).itemsize]


class _InteriorPoint(NamedTuple):
    xp: ModuleType
    system: Sparse | Blocks
    precision: _Precision
    gap: Real
    values: AnyArray
    gives: AnyArray
    strengths: AnyArray

    def start(self) -> _Iterate:
        xp, zero = self.xp, self.xp.zeros((), self.values.dtype)
        slacks = xp.maximum(self.values, 0) + 0.1
        forces = xp.minimum(_FIRST_GAP / slacks, self.strengths / 2)
        forces = xp.stack([forces, self.strengths - forces])
        return _Iterate(zero, zero > 0, self.system.zeros(), (slacks * forces[0])[None] / forces, forces)

    def goes_on(self, at: _Iterate) -> AnyArray:
        return ~at.done & (at.steps < _MOST_ITERATIONS)

    def improve(self, at: _Iterate) -> _Iterate:
        """A step of Mehrotra's predictor and corrector."""
        xp, system, stiffness = self.xp, self.system, self._stiffness(at)
        least = xp.maximum(self.gap, self.precision.gap)
        solve, force = system.factor(stiffness), at.forces[0]
        margins = self.values + system.apply(at.x) + (self.gives + self.precision.give) * force
        gradient = system.gradient(at.x)

        def newton(gaps: AnyArray | float) -> tuple[AnyArray, ...]:
            """The changes that bring the products to these `gaps`, and the share of them that keeps all positive."""
            aims = gaps / at.forces
            unmet = margins + aims[1] - aims[0]
            change = solve(system.transpose(force - stiffness * unmet) - gradient)
            more = -stiffness * (unmet + system.apply(change))
            forces = xp.stack([more, -more])
            growth = forces / at.forces
            distances = aims - at.distances * (1 + growth)
            fall = -xp.minimum((distances / at.distances).min(), growth.min())
            return change, distances, forces, 0.99 / xp.maximum(fall, 0.99)

        _, distances, forces, length = newton(0.0)
        now, then = (xp.mean((at.distances + x * distances) * (at.forces + x * forces)) for x in (0, length))
        gap = xp.maximum(now * xp.clip(then / now, 0.1, 0.9) ** 3, least)
        change, distances, forces, length = newton(gap - xp.where(now > 2 * least, length, 0) * distances * forces)
        done = (now <= 2 * least) & (gap == least) & (length == 1) & (xp.abs(change).max() < self.precision.step)
        # If rounding defeats the factorisation, the last iterate stands. The caller checks the result.
        failed = xp.isnan(length)
        pairs = zip((at.x, at.distances, at.forces), (change, distances, forces), strict=True)
        return _Iterate(at.steps + 1, done | failed, *(xp.where(failed, a, a + length * b) for a, b in pairs))

    def solution(self, at: _Iterate) -> Solution:
        return Solution(at.x, at.forces[0], self._stiffness(at))

    def _stiffness(self, at: _Iterate) -> AnyArray:
        return 1 / (self.gives + self.precision.give + (at.distances / at.forces).sum(axis=0))
