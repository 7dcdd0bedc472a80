"""The conditions inside a JAX function: its comparisons, ranks and roundings, which are where it can jump.

Each condition has an outcome, which is constant between jumps, and a margin, which is continuous and passes
through 0 where the outcome changes. For ``a > b`` they are the flag and ``a - b``.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxqmc._core.derivatives import JUMP, DerivativeError
from jaxqmc._core.grades import CALLS, COMPARISONS, ROUNDINGS, graded
from jaxqmc._core.jax_internals import has_rule
from jaxqmc._core.jaxprs import bind, inner_programs, is_kind, scan_layout
from jaxqmc._core.types import PyTree

_EXTREMES = {"reduce_max": True, "reduce_min": False}


class Condition(NamedTuple):
    """Two arrays of one shape. At each root the outcome changes by at most 1, so a larger change means several."""

    margin: Array
    outcome: Array


def with_conditions(
    function: Callable[..., Array], *arguments: PyTree, order: int = JUMP
) -> tuple[Array, list[Condition]]:
    """The function's value, and the conditions that depend on its arguments. With KINK, those of `maximum` too."""
    closed = jax.make_jaxpr(function)(*arguments)
    (value,), conditions = _run(closed.jaxpr, closed.consts, jax.tree.leaves(arguments), order)
    return value, conditions


def _run(
    jaxpr: core.Jaxpr, constants: Sequence[Array], inputs: Sequence[Array], order: int
) -> tuple[list[Array], list[Condition]]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    conditions = []

    def read(atoms: Sequence[core.Var | core.Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation, grade in graded(jaxpr):
        operands = read(equation.invars)
        if grade <= order and any(inner_programs(equation)) and not has_rule(equation):
            results, found = _run_inside(equation, operands, order)
        else:
            results = _bind(equation, operands)
            find = _conditions if grade == JUMP else _kinks
            found = find(equation, list(map(jnp.asarray, operands)), results) if grade <= order else []
        conditions += found
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), conditions


def _bind(equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
    if equation.primitive.name in _EXTREMES and is_kind(equation.outvars[0], jnp.inexact) and equation.params["axes"]:
        return [_extreme(operands[0], tuple(equation.params["axes"]), _EXTREMES[equation.primitive.name])]
    return bind(equation, *operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _extreme(x: Array, axes: tuple[int, ...], greatest: bool) -> Array:
    """The maximum or the minimum.

    JAX's own derivative looks for the entry that equals the result. It finds none if the compiler computes the
    entries twice and fuses a multiplication with an addition only once, as it does for the points of a line.
    """
    return x.max(axes) if greatest else x.min(axes)


@_extreme.defjvp
def _(axes: tuple[int, ...], greatest: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _extreme(primals[0], axes, greatest)
    x, tangent = (
        jnp.moveaxis(part, axes, tuple(range(len(axes)))).reshape(-1, *value.shape) for part in (*primals, *tangents)
    )
    index = (lax.argmax if greatest else lax.argmin)(x, 0, np.int32)
    return value, jnp.where(lax.broadcasted_iota(np.int32, x.shape, 0) == index[None], tangent, 0).sum(axis=0)


def _run_inside(equation: core.JaxprEqn, operands: list[Array], order: int) -> tuple[list[Array], list[Condition]]:
    """Run a call, a loop or a branch, and bring out the conditions inside it."""
    name, programs = equation.primitive.name, list(inner_programs(equation))
    if name in CALLS:
        return _run(*programs[0], operands, order)
    if name == "cond":
        results, conditions = zip(*(_run(*program, operands[1:], order) for program in programs), strict=True)
        chosen = [lax.select_n(operands[0], *options) for options in zip(*results, strict=True)]
        return chosen, [condition for found in conditions for condition in found]
    if name != "scan" and order > JUMP:  # A price does without them.
        return bind(equation, *operands), []
    if name != "scan":
        raise DerivativeError(
            f"A derivative would miss the jumps of the comparisons inside a {name} operation, and be wrong. "
            "Write the loop with lax.scan, or take differences of prices with a fixed key"
        )
    (body, constants), (fixed, carried) = programs[0], scan_layout(equation)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], PyTree]:
        results, conditions = _run(body, constants, [*operands[:fixed], *carry, *row], order)
        return results[:carried], (results[carried:], conditions)

    start, inputs = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, (outputs, stacked) = lax.scan(step, start, inputs, equation.params["length"], equation.params["reverse"])
    return [*carry, *outputs], stacked


def _kinks(equation: core.JaxprEqn, operands: list[Array], results: list[Array]) -> list[Condition]:
    name = equation.primitive.name
    if name in ("max", "min", "clamp"):
        margins = [first - second for first, second in itertools.pairwise(operands)]
    else:
        margins = operands[-1:] if name == "abs" or has_rule(equation) else []
    return [Condition(margin, margin > 0) for margin in margins]


def _conditions(equation: core.JaxprEqn, operands: list[Array], results: list[Array]) -> list[Condition]:
    name, x = equation.primitive.name, operands[0]
    if name in COMPARISONS:
        return [Condition(x - operands[1], results[0])]
    if name == "bitcast_convert_type":
        return [Condition(x, x < 0)]
    if name == "sign" or results[0].dtype == bool:
        return [Condition(x, results[0] / 2 if name == "sign" else results[0])]
    if name == "round":
        return [Condition(x - jnp.floor(x) - 0.5, results[0])]
    if name in ROUNDINGS:
        x = x / operands[1] if name == "rem" else x
        return [Condition(x - jnp.round(x), jnp.trunc(x) if name == "rem" else results[0])]
    # A rank changes where the gap to the next in order closes.
    if name == "sort":
        axis, keys = equation.params["dimension"], results[: equation.params["num_keys"]]
        order = jnp.lexsort(operands[: len(keys)][::-1], axis=axis)
        ranks = lax.slice_in_dim(order, 1, None, axis=axis) / order.shape[axis]
        return [Condition(jnp.diff(key, axis=axis), ranks) for key in keys if jnp.issubdtype(key.dtype, jnp.floating)]
    axis, count = (
        (equation.params.get("axis", -1), equation.params["k"]) if name == "top_k" else (equation.params["axes"][0], 1)
    )
    x = jnp.moveaxis(-x if name == "argmin" else x, axis, -1)
    best, indices = lax.top_k(x, min(count + 1, x.shape[-1]))
    return [Condition(-jnp.diff(best), indices[..., :-1] / x.shape[-1])]
