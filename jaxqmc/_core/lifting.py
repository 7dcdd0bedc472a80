"""Lifts the numbers out of a traced function, so that functions which differ only in them share a program.

JAX writes a Python number, such as a strike that a payoff closes over, into the trace. Here it becomes an input.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core, source_info_util

from jaxqmc._core.jax_internals import is_from_jax
from jaxqmc._core.jaxprs import bind, inner_programs, is_kind, scan_layout
from jaxqmc._core.types import AnyArray

# XLA replaces these powers by products and roots, which are many times faster.
_FAST_POWERS = (-1, -0.5, 0, 0.5, 1, 2, 3)
# Operations that are faster when XLA knows their whole numbers.
_INDEXING = ("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "while", "cond")
# With more numbers than this, as from a Python loop over the dates, equal ones share an input.
_MOST_APART = 64


class _Lifted(NamedTuple):
    """Stands for one of the lifted numbers."""

    position: int


_Atom = core.Var | core.Literal | _Lifted
# A program that takes the lifted numbers, and then its own arguments.
_Runner = Callable[..., list[Array]]


def lifted(jaxpr: core.Jaxpr, constants: Sequence[AnyArray]) -> tuple[core.Jaxpr, list[AnyArray]]:
    """An equivalent program, and the arrays that it takes before the arguments: its constants, then the numbers."""
    numbers: list[AnyArray] = []
    run = _runner(jaxpr, numbers)
    firsts = _first_equal(numbers) if len(numbers) > _MOST_APART else range(len(numbers))
    kept = {first: numbers[first] for first in firsts}
    shapes = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]

    def program(constants: list[Array], kept: dict[int, Array], arguments: list[Array]) -> list[Array]:
        return run([kept[first] for first in firsts], *constants, *arguments)

    closed = jax.make_jaxpr(program)(shapes[: len(constants)], kept, shapes[len(constants) :])
    return closed.jaxpr, [*closed.consts, *constants, *jax.tree.leaves(kept)]


def _first_equal(numbers: list[AnyArray]) -> list[int]:
    seen: dict[object, int] = {}
    return [seen.setdefault((x.dtype, x.shape, x.tobytes()), position) for position, x in enumerate(numbers)]


def _runner(jaxpr: core.Jaxpr, numbers: list[AnyArray]) -> _Runner:
    """The program, with its constants as its first arguments. The numbers that it lifts are added to `numbers`."""

    def lift(atom: core.Var | core.Literal, whole: bool, fixed: Sequence[float] = ()) -> _Atom:
        if not isinstance(atom, core.Literal):
            return atom
        if not (is_kind(atom, jnp.floating) or (whole and is_kind(atom, jnp.signedinteger))):
            return atom
        value = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        # As an input, a NaN that is never used would stop JAX's search for NaNs.
        if not np.isfinite(value).all() or (fixed and np.isin(value, fixed).all()):
            return atom
        numbers.append(value)
        return _Lifted(len(numbers) - 1)

    steps = []
    for equation, indexes in zip(jaxpr.eqns, _feeds_an_index(jaxpr), strict=True):
        fixed = [(), _FAST_POWERS] if equation.primitive.name == "pow" else [()] * len(equation.invars)
        operands = list(map(lift, equation.invars, itertools.repeat(not indexes), fixed))
        steps.append((equation, operands, _operation(equation, numbers)))
    outputs = [lift(atom, False) for atom in jaxpr.outvars]

    def run(given: list[Array], *arguments: Array) -> list[Array]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

        def read(atom: _Atom) -> Array:
            if isinstance(atom, _Lifted):
                return given[atom.position]
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation, operands, operation in steps:
            # The user's line is needed for messages, and to recognise JAX's smooth functions.
            with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
                values.update(zip(equation.outvars, operation(given, *map(read, operands)), strict=True))
        return list(map(read, outputs))

    return run


def _operation(equation: core.JaxprEqn, numbers: list[AnyArray]) -> _Runner:
    """One operation. The user's loops, branches and jitted functions are rebuilt around their lifted programs."""
    name, count = equation.primitive.name, len(numbers)
    programs = list(inner_programs(equation)) if name in _REBUILDERS else []
    if name == "jit" and is_from_jax(programs[0][0]):
        programs = []
    runners = [_closed_runner(*program, numbers) for program in programs]
    if len(numbers) == count and not any(len(constants) for _, constants in programs):
        return lambda _, *operands: bind(equation, *operands)

    def rebuilt(given: list[Array], *operands: Array) -> list[Array]:
        return _REBUILDERS[name](equation, list(operands), *(functools.partial(run, given) for run in runners))

    return rebuilt


def _closed_runner(jaxpr: core.Jaxpr, constants: Sequence[AnyArray], numbers: list[AnyArray]) -> _Runner:
    # Tracing the lifted program moves these constants to its top.
    run = _runner(jaxpr, numbers)
    return lambda given, *arguments: run(given, *constants, *arguments)


def _call(_: core.JaxprEqn, operands: list[Array], body: _Runner) -> list[Array]:
    return body(*operands)


def _cond(_: core.JaxprEqn, operands: list[Array], *branches: _Runner) -> list[Array]:
    return lax.switch(operands[0], branches, *operands[1:])


def _scan(equation: core.JaxprEqn, operands: list[Array], body: _Runner) -> list[Array]:
    (fixed, carried), parameters = scan_layout(equation), equation.params

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*operands[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    start, inputs = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, outputs = lax.scan(step, start, inputs, parameters["length"], parameters["reverse"], parameters["unroll"])
    return [*carry, *outputs]


def _while(equation: core.JaxprEqn, operands: list[Array], *programs: _Runner) -> list[Array]:
    named = dict(zip((name for name in equation.params if name.endswith("_jaxpr")), programs, strict=True))
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: named["cond_jaxpr"](*operands[:first], *carry)[0],
        lambda carry: named["body_jaxpr"](*operands[first:second], *carry),
        operands[second:],
    )


_REBUILDERS: dict[str, _Runner] = {"jit": _call, "cond": _cond, "scan": _scan, "while": _while}


def _feeds_an_index(jaxpr: core.Jaxpr) -> list[bool]:
    """For each operation, whether its whole numbers may end up as an index or a loop's counter."""
    indices = {id(atom) for atom in jaxpr.outvars if is_kind(atom, jnp.integer)}
    flags = []
    for equation in reversed(jaxpr.eqns):
        flags.append(_indexes(equation) or any(id(var) in indices for var in equation.outvars))
        if flags[-1]:
            indices.update(id(atom) for atom in equation.invars if not is_kind(atom, jnp.inexact))
    return flags[::-1]


def _indexes(equation: core.JaxprEqn) -> bool:
    inside = (item for inner, _ in inner_programs(equation) for item in inner.eqns)
    return equation.primitive.name.startswith(_INDEXING) or any(map(_indexes, inside))
