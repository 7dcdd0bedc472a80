"""The rounds of a fit: on the host if the numbers are known, else in JAX, and once more for the derivative.

Each round is a convex problem, and their number is fixed. So the result is continuous in the quotes and the forwards,
but for the `Choices`.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, Protocol, Self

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
from jaxqmc._models.local.implied.smiles import FEW_QUOTES, Smile
from jaxqmc._models.local.surface import Forwards

# Leaving quotes out changes the fit a little, which may leave others outside their spreads.
_MOST_PASSES, _WORST_SHARE = 4, 0.1
# A maturity is stale, and goes whole, if the fit misses this share of its quotes on one side.
_STALE_SHARE = 0.6
# Wild quotes can bend a smile so sharply that it has an arbitrage between the points of its conditions. They are then
# held this much less firmly, in at most so many more passes.
_LOOSER, _MORE_PASSES = 0.1, 4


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
    """What a fit decides in steps. The Greeks keep today's at their bumped spots, and so see no jump."""

    left_out: AnyArray | None = None  # with spreads: which quotes, in the user's order
    firmness: AnyArray | None = None  # with spreads: how firmly the others are held, which is 1 unless that fails
    borrows: AnyArray | None = None  # without: whether smiles with few quotes take their shapes from the others

    @classmethod
    def leaving_out(cls, quotes: AnyArray) -> Self:
        return cls(quotes, np.ones((), float_type()))


class Search(NamedTuple):
    """Where the rounds ended, and how they got there."""

    choices: Choices
    moves: AnyArray  # as `Quotes.moved` takes them
    solutions: Solution  # of each round, on a first axis; 0 if it had nothing to do
    sound: AnyArray  # whether the smiles are free of arbitrage
    changes: AnyArray  # as `Quotes.changes`
    outside: AnyArray  # which quotes are not left out, though the smiles miss their spreads

    def goes_on(self, passes: AnyArray | int) -> AnyArray:
        """Whether a fit to spreads takes another pass after so many."""
        kept = ~self.outside & (self.changes == self.changes)
        drops = self.outside.any() & kept.any() & (passes < _MOST_PASSES)
        return drops | ~self.sound & (passes < _MOST_PASSES + _MORE_PASSES)

    def next_choices(self, passes: AnyArray | int, xp: ModuleType) -> Choices:
        """Those for that pass."""
        left_out, firmness, _ = self.choices
        assert left_out is not None and firmness is not None
        # The worst go first, since they may be all that keeps the others outside.
        misses = xp.where(self.outside & self.sound, abs(self.changes), 0)
        worst = misses > xp.where(passes == 1, _WORST_SHARE * misses.max(), 0)
        quoted, signs = self.changes == self.changes, xp.where(misses > 0, xp.sign(self.changes), 0)
        share = abs(signs.sum(axis=1)) / xp.maximum(quoted.sum(axis=1), FEW_QUOTES + 2).astype(signs.dtype)
        stale = quoted & (share > _STALE_SHARE)[:, None]
        worst = xp.where(stale.any() & (quoted & ~stale).any(), stale, worst)
        return Choices(left_out | worst, xp.where(self.sound, firmness, _LOOSER * firmness))


def on_host(surface: QuotedSurface, forwards: Forwards, choices: Choices, final: bool) -> Search:
    """The fit with these choices. Unless they are `final`, it may leave out more quotes, or give up a repair."""
    passes = 0
    while True:
        quotes, smiles, moves = jax.device_get(_start(surface, forwards, choices))
        solutions = []
        over: bool | Array = False
        for round_ in _rounds(quotes):
            if not over:
                program, idle = jax.device_get(_program(quotes, smiles, moves, round_, choices.firmness))
            solutions.append(_nothing(np, program, moves) if over or idle else program.solve_on_host(moves.shape[1]))
            moves = moves + solutions[-1].x
            if quotes.spreads is None and not over:
                over = round_.covers_the_rest if idle else not final and _is_hopeless(quotes, smiles, moves)
        found = Search(choices, moves, _stacked(solutions), *jax.device_get(_judged(quotes, smiles, moves)))
        passes += 1
        if final or choices.left_out is None or not found.goes_on(passes):
            return found
        choices = found.next_choices(passes, np)


@functools.partial(jax.jit, static_argnums=(3,))
def traced(surface: QuotedSurface, forwards: Forwards, choices: Choices, final: bool) -> Search:
    """The same in JAX, with no derivative."""
    surface, forwards = lax.stop_gradient((surface, forwards))

    @jax.jit
    def one_pass(choices: Choices) -> Search:
        quotes, smiles, moves = _start(surface, forwards, choices)
        clean = choices.borrows is not None and jnp.logical_not(choices.borrows) & is_clean(smiles)

        def one_round(moves: Array, round_: PyTree) -> tuple[Array, Solution]:
            program, idle = _program(quotes, smiles, moves, round_, choices.firmness)
            solution = lax.cond(
                idle | clean, lambda: _nothing(jnp, program, moves), lambda: program.solve(moves.shape[1])
            )
            return moves + solution.x, solution

        moves, solutions = lax.scan(one_round, moves, _stacked(_rounds(quotes)))
        return Search(choices, moves, solutions, *_judged(quotes, smiles, moves))

    if final or choices.left_out is None:
        return one_pass(choices)

    def again(state: tuple[Array, Search]) -> tuple[Array, Search]:
        passes, last = state
        return passes + 1, one_pass(last.next_choices(passes, jnp))

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(one_pass, choices))
    start = jnp.zeros((), np.int32), blank._replace(choices=choices, sound=jnp.array(True))
    return while_loop(lambda at: (at[0] == 0) | at[1].goes_on(at[0]), again, start)[1]


@jax.jit
def first_choices(surface: QuotedSurface, forwards: Forwards) -> Choices:
    """Those from which a search starts."""
    quotes = lax.stop_gradient(surface._quotes(forwards))
    if quotes.spreads is None:
        return Choices(borrows=~is_clean(quotes.smiles()))
    return Choices.leaving_out(quotes.impossible())


@functools.partial(long_set_up_jit, small=True)
def with_derivative(surface: QuotedSurface, forwards: Forwards, choices: Choices, solutions: Solution) -> Array:
    """The moves of a search, as a function of the quotes and the forwards."""
    quotes, smiles, moves = _start(surface, forwards, choices)

    @jax.checkpoint  # or a gradient would store a round's matrices even if it is skipped
    def one_round(moves: Array, parts: tuple[PyTree, Solution]) -> tuple[Array, None]:
        round_, solution = parts

        def move() -> Array:
            return _program(quotes, smiles, moves, round_, choices.firmness)[0].with_derivative(solution)

        return moves + lax.cond(solution.forces.any(), move, lambda: jnp.zeros_like(moves)), None

    return lax.scan(one_round, moves, (_stacked(_rounds(quotes)), solutions))[0]


def _rounds(quotes: Quotes) -> Sequence[PyTree]:
    return repair.ROUNDS if quotes.spreads is None else smoothing.ROUNDS


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: np.array(parts, float_type()), *trees)


@set_up_jit
def _start(surface: QuotedSurface, forwards: Forwards, choices: Choices) -> tuple[Quotes, Smile, Array]:
    """The quotes, their smiles, and the moves before the first round."""
    quotes = surface._quotes(forwards, choices.left_out)
    smiles = quotes.smiles()
    if choices.borrows is None:
        return quotes, smiles, jnp.zeros_like(smiles.spline.knots)
    return quotes, smiles, jnp.where(choices.borrows, repair.borrowed_shapes(quotes, smiles), 0)


@set_up_jit
def _program(
    quotes: Quotes, smiles: Smile, moves: Array, round_: PyTree, firmness: AnyArray | None
) -> tuple[QuadraticProgram, Array]:
    """A round's program, and whether its solution is plainly 0."""
    inputs = quotes, quotes.moved(smiles, moves), round_
    program = repair.program(*inputs) if firmness is None else smoothing.program(*inputs, firmness)
    return program, ~(jnp.any(program.conditions.values < 0) | program.squares.values.any())


def _nothing(xp: ModuleType, program: QuadraticProgram, moves: AnyArray) -> Solution:
    return Solution(*map(xp.zeros_like, (moves, program.gives, program.gives)))


@set_up_jit
def _is_hopeless(quotes: Quotes, smiles: Smile, moves: Array) -> Array:
    return jnp.any(abs(quotes.changes(smiles, moves)) > repair.HOPELESS_MOVE)


@set_up_jit
def _judged(quotes: Quotes, smiles: Smile, moves: Array) -> tuple[Array, Array, Array]:
    changes = quotes.changes(smiles, moves)
    limits = np.inf if quotes.spreads is None else quotes.unpacked(quotes.spreads)
    return is_sound(quotes.moved(smiles, moves), quotes.live), changes, abs(changes) > limits
