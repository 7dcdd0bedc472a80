"""Reading and running the programs that JAX traces."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxqmc._core.jax_internals import WHOLE_CALL


def inner_programs(equation: core.JaxprEqn) -> Iterator[tuple[core.Jaxpr, Sequence[Array]]]:
    """The programs that an operation runs, each with its constants."""
    if equation.primitive.name == WHOLE_CALL:
        (operation,) = (item for item in equation.params.values() if hasattr(item, "expand"))
        expand = jax.make_jaxpr(lambda *leaves: operation.expand(*jax.tree.unflatten(operation.in_tree, leaves)))
        expanded = expand(*(atom.aval for atom in equation.invars))
        yield expanded.jaxpr, expanded.consts
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple | list) else [parameter]:
            if isinstance(item, core.ClosedJaxpr):
                yield item.jaxpr, item.consts
            elif isinstance(item, core.Jaxpr):
                yield item, ()


def equations_in(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """The operations of a program, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner, _ in inner_programs(equation):
            yield from equations_in(inner)


def bind(equation: core.JaxprEqn, *operands: Array) -> list[Array]:
    """Run one operation."""
    bound = equation.primitive.get_bind_params(equation.params)
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)
    results = equation.primitive.bind(*functions, *operands, **parameters)
    return list(results) if equation.primitive.multiple_results else [results]


def is_kind(atom: core.Var | core.Literal, kind: type) -> bool:
    """Whether its type is of this kind, such as `jnp.floating`."""
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), kind)


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried. The rest are rows, which lose an axis."""
    ((body, _),) = inner_programs(equation)
    rows = sum(map(_differ_in_rank, equation.invars, body.invars))
    carried = len(body.outvars) - sum(map(_differ_in_rank, equation.outvars, body.outvars))
    return len(equation.invars) - rows - carried, carried


def _differ_in_rank(first: core.Var | core.Literal, second: core.Var | core.Literal) -> bool:
    return getattr(first.aval, "ndim", 0) != getattr(second.aval, "ndim", 0)
