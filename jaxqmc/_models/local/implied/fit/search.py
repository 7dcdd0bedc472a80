"""The rounds of a fit: on the host if the numbers are known, else in JAX, and once more for the derivative.

Each round is a convex problem, and their number is fixed. So the result is continuous in the quotes and the forwards,
but for the `Choices`.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.long_set_up import long_set_up_jit
from jaxqmc._core.numerics import float_type, while_loop
from jaxqmc._core.types import AnyArray, PyTree, RealLike, Times
from jaxqmc._models.local.implied.arbitrage import is_clean, is_sound
from jaxqmc._models.local.implied.fit import repair, smoothing
from jaxqmc._models.local.implied.fit.quadratic_program import QuadraticProgram, Solution
from jaxqmc._models.local.implied.quotes import Quotes
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.surface import Forwards

# Leaving quotes out changes the fit a little, which may leave others outside their spreads.
_MOST_PASSES = 4


class QuotedSurface(Protocol):
    """What a fit reads of an `ImpliedSurface`."""

    @property
    def maturities(self) -> Times: ...
    @property
    def strikes(self) -> RealLike: ...
    @property
    def volatilities(self) -> RealLike: ...
    @property
    def spreads(self) -> RealLike | None: ...
    def _quotes(self, forwards: Forwards, left_out: AnyArray | None = None) -> Quotes: ...
    def _smiles(self, forwards: Forwards, moves: AnyArray, left_out: AnyArray | None = None) -> Smile: ...


class Choices(NamedTuple):
    """What a fit decides by yes or no. The Greeks keep today's at their bumped spots, and so see no jump."""

    left_out: AnyArray | None  # with spreads: which quotes, in the user's order
    borrows: AnyArray | None  # without: whether smiles with few quotes take their shapes from the others


class Search(NamedTuple):
    """Where the rounds ended, and how they got there."""

    choices: Choices
    moves: AnyArray  # as `Quotes.moved` takes them
    solutions: Solution  # of each round, on a first axis; 0 if it had nothing to do
    sound: AnyArray  # whether the smiles are free of arbitrage
    changes: AnyArray  # as `Quotes.changes`
    outside: AnyArray  # which quotes are not left out, though the smiles miss their spreads

    def can_improve(self) -> AnyArray:
        """Whether there are quotes to leave out, and others to keep."""
        return self.outside.any() & (~self.outside & (self.changes == self.changes)).any()  # type: ignore[return-value]

    def next_choices(self) -> Choices:
        """With the quotes that are outside left out too."""
        assert self.choices.left_out is not None
        return self.choices._replace(left_out=self.choices.left_out | self.outside)


def on_host(surface: QuotedSurface, forwards: Forwards, choices: Choices, final: bool) -> Search:
    """The fit with these choices, which may leave out more quotes unless they are `final`."""
    for _ in range(1 if final else _MOST_PASSES):
        quotes, smiles, moves = jax.device_get(_start(surface, forwards, choices))
        solutions = []
        for round_ in _method(quotes).ROUNDS:
            program, idle = jax.device_get(_program(quotes, smiles, moves, round_))
            solutions.append(_nothing(np, program, moves) if idle else program.solve_on_host(moves.shape[1]))
            moves = moves + solutions[-1].x
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *solutions)
        found = Search(choices, moves, stacked, *jax.device_get(_judged(quotes, smiles, moves)))
        if not found.can_improve():
            break
        choices = found.next_choices()
    return found


@functools.partial(jax.jit, static_argnums=(3,))
def traced(surface: QuotedSurface, forwards: Forwards, choices: Choices, final: bool) -> Search:
    """The same in JAX, with no derivative."""
    surface, forwards = lax.stop_gradient((surface, forwards))

    @jax.jit
    def one_pass(choices: Choices) -> Search:
        quotes, smiles, moves = _start(surface, forwards, choices)

        def one_round(moves: Array, round_: PyTree) -> tuple[Array, Solution]:
            program, idle = _program(quotes, smiles, moves, round_)
            solution = lax.cond(idle, lambda: _nothing(jnp, program, moves), lambda: program.solve(moves.shape[1]))
            return moves + solution.x, solution

        moves, solutions = lax.scan(one_round, moves, _rounds(quotes))
        return Search(choices, moves, solutions, *_judged(quotes, smiles, moves))

    if final or choices.left_out is None:
        return one_pass(choices)

    def again(state: tuple[Array, Search]) -> tuple[Array, Search]:
        passes, last = state
        return passes + 1, one_pass(last.next_choices())

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(one_pass, choices))
    start = jnp.zeros((), np.int32), blank._replace(choices=choices)
    return while_loop(lambda at: (at[0] == 0) | (at[0] < _MOST_PASSES) & at[1].can_improve(), again, start)[1]


@jax.jit
def first_choices(surface: QuotedSurface, forwards: Forwards) -> Choices:
    """Those from which a search starts."""
    quotes = lax.stop_gradient(surface._quotes(forwards))
    if quotes.spreads is None:
        return Choices(None, ~is_clean(quotes.smiles()))
    return Choices(quotes.impossible(), None)


@functools.partial(long_set_up_jit, small=True)
def with_derivative(surface: QuotedSurface, forwards: Forwards, choices: Choices, solutions: Solution) -> Array:
    """The moves of a search, as a function of the quotes and the forwards."""
    quotes, smiles, moves = _start(surface, forwards, choices)

    @jax.checkpoint  # or a gradient would store a round's matrices even if it is skipped
    def one_round(moves: Array, parts: tuple[PyTree, Solution]) -> tuple[Array, None]:
        round_, solution = parts
        move: Callable[[], Array] = lambda: _program(quotes, smiles, moves, round_)[0].with_derivative(solution)  # noqa: E731
        return moves + lax.cond(solution.forces.any(), move, lambda: jnp.zeros_like(moves)), None

    return lax.scan(one_round, moves, (_rounds(quotes), solutions))[0]


def _method(quotes: Quotes) -> ModuleType:
    return repair if quotes.spreads is None else smoothing


def _rounds(quotes: Quotes) -> PyTree:
    return jax.tree.map(lambda *parts: np.array(parts, float_type()), *_method(quotes).ROUNDS)


@set_up_jit
def _start(surface: QuotedSurface, forwards: Forwards, choices: Choices) -> tuple[Quotes, Smile, Array]:
    """The quotes, their smiles, and the moves before the first round."""
    quotes = surface._quotes(forwards, choices.left_out)
    smiles = quotes.smiles()
    if choices.borrows is None:
        return quotes, smiles, jnp.zeros_like(smiles.spline.knots)
    return quotes, smiles, jnp.where(choices.borrows, repair.borrowed_shapes(quotes, smiles), 0)


@set_up_jit
def _program(quotes: Quotes, smiles: Smile, moves: Array, round_: PyTree) -> tuple[QuadraticProgram, Array]:
    """A round's program, and whether its solution is plainly 0."""
    program = _method(quotes).program(quotes, quotes.moved(smiles, moves), round_)
    return program, ~(jnp.any(program.conditions.values < 0) | program.squares.values.any())


def _nothing(xp: ModuleType, program: QuadraticProgram, moves: AnyArray) -> Solution:
    return Solution(*map(xp.zeros_like, (moves, program.gives, program.gives)))


@set_up_jit
def _judged(quotes: Quotes, smiles: Smile, moves: Array) -> tuple[Array, Array, Array]:
    changes = quotes.changes(smiles, moves)
    limits = np.inf if quotes.spreads is None else quotes.unpacked(quotes.spreads)
    return is_sound(quotes.moved(smiles, moves), quotes.live), changes, abs(changes) > limits
