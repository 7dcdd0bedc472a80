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
from jaxqmc._core.jax_internals import as_text, has_rule
from jaxqmc._core.jaxprs import bind, equations_in, inner_programs

# A rule may call functions that have rules of their own. Most soon come back to one that has been seen.
_DEEPEST_RULE = 4


def is_key(array: object) -> bool:
    """Whether it is an array of JAX's random keys."""
    return isinstance(array, Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def digest_of(jaxpr: core.Jaxpr, constants: Sequence[Array] = ()) -> bytes:
    """Of the operations and the numbers. It leaves out the Python code of callbacks and derivative rules."""
    digest = hashlib.blake2b(as_text(jaxpr).encode())
    for array in (*constants, *_arrays(jaxpr)):  # The text leaves out their entries.
        digest.update(np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes())
    return digest.digest()


def rule_digests(jaxpr: core.Jaxpr) -> tuple[tuple[bytes, ...], bool]:
    """Those of the derivative rules, of all orders; and whether they fix all the Python code that it holds."""
    digests: list[bytes] = []
    programs, complete = [jaxpr], True
    for _ in range(_DEEPEST_RULE + 1):
        hidden = [equation for program in programs for equation in equations_in(program) if _holds_code(equation)]
        if not hidden:
            return tuple(digests), complete
        programs = []
        for equation in hidden:
            traced = _traced_rule(equation)
            # JAX keeps the trace of a plain `custom_jvp` rule. Any other may be traced again, in other ways.
            plain = equation.primitive.name == "custom_jvp_call" and not equation.params["symbolic_zeros"]
            complete &= plain and traced is not None
            if traced is not None:
                programs += [traced[0]] * (traced[1] not in digests)
                digests.append(traced[1])
    return tuple(digests), False


def _holds_code(equation: core.JaxprEqn) -> bool:
    return has_rule(equation) or "callback" in equation.primitive.name


def _traced_rule(equation: core.JaxprEqn) -> tuple[core.Jaxpr, bytes] | None:
    """An operation's derivative in all its inputs, and the digest of that."""
    # The guards of derivatives warn when traced.
    if any(inner.debug_info.func_filename == derivatives.__file__ for inner, _ in inner_programs(equation)):
        return None
    shapes, run = [atom.aval for atom in equation.invars], functools.partial(bind, equation)
    tangents, cotangents = (
        [atom.aval.to_tangent_aval() for atom in atoms] for atoms in (equation.invars, equation.outvars)
    )
    try:
        if equation.primitive.name == "custom_jvp_call":
            closed = jax.make_jaxpr(functools.partial(jax.jvp, run))(shapes, tangents)
        else:
            closed = jax.make_jaxpr(lambda inputs, results: jax.vjp(run, *inputs)[1](results))(shapes, cotangents)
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
