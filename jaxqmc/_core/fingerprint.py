"""What a traced function computes, as a digest: its operations, its numbers and its derivative rules."""

import functools
import hashlib
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxqmc._core import derivatives
from jaxqmc._core.conditions import inner_programs
from jaxqmc._core.lifting import bind

# A rule may call functions that have rules of their own. Most soon come back to one that has been seen.
_DEEPEST_RULE = 4


def equations_in(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """The operations of a program, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner, _ in inner_programs(equation):
            yield from equations_in(inner)


def is_key(array: object) -> bool:
    """Whether it is an array of JAX's random keys."""
    return isinstance(array, Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def digest_of(jaxpr: core.Jaxpr, constants: Sequence[Array] = ()) -> bytes:
    """Of the operations and the numbers. It leaves out the Python code of callbacks and derivative rules."""
    digest = hashlib.blake2b(str(jaxpr).encode())
    for array in (*constants, *_arrays(jaxpr)):  # The text leaves out their entries.
        digest.update(np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes())
    return digest.digest()


def rule_digests(jaxpr: core.Jaxpr) -> tuple[bytes, ...] | None:
    """Those of the `custom_jvp` rules, of all orders. None if it holds Python code that cannot be traced."""
    digests: list[bytes] = []
    programs = [jaxpr]
    for _ in range(_DEEPEST_RULE + 1):
        hidden = [equation for program in programs for equation in equations_in(program) if _holds_code(equation)]
        if not hidden:
            return tuple(digests)
        programs = []
        for equation in hidden:
            if (traced := _traced_rule(equation)) is None:
                return None
            if traced[1] not in digests:
                programs.append(traced[0])
            digests.append(traced[1])
    return None


def _holds_code(equation: core.JaxprEqn) -> bool:
    return "custom_" in equation.primitive.name or "callback" in equation.primitive.name


def _traced_rule(equation: core.JaxprEqn) -> tuple[core.Jaxpr, bytes] | None:
    """The rule of a `custom_jvp` function and its digest. JAX keeps this trace for later derivatives."""
    # A rule that sees which tangents are zero has many traces, and the guards of derivatives warn when traced.
    if equation.primitive.name != "custom_jvp_call" or equation.params["symbolic_zeros"]:
        return None
    if equation.params["call_jaxpr"].jaxpr.debug_info.func_filename == derivatives.__file__:
        return None
    shapes = [atom.aval for atom in equation.invars]
    tangents = [shape.to_tangent_aval() for shape in shapes]
    try:
        closed = jax.make_jaxpr(functools.partial(jax.jvp, functools.partial(bind, equation)))(shapes, tangents)
        return closed.jaxpr, digest_of(closed.jaxpr, closed.consts)
    except Exception:  # A rule may refuse to run, or close over a tracer. A price does not need it.
        return None


def _arrays(jaxpr: core.Jaxpr) -> Iterator[Array]:
    """The numbers that are part of a program, at any depth."""
    for atom in (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)):
        if isinstance(atom, core.Literal):
            yield atom.val
    for equation in jaxpr.eqns:
        for inner, constants in inner_programs(equation):
            yield from constants
            yield from _arrays(inner)
