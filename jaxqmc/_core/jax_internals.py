"""What the library assumes of JAX beyond its documentation. `tests/test_jax_internals.py` checks each assumption."""

import contextlib
import os
from collections.abc import Container

import jax
import jax.experimental
import numpy as np
from jax.extend import core

from jaxqmc._core.types import PyTree

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# The newest JAX keeps some functions, such as searchsorted, as one operation of this name.
WHOLE_CALL = "call_hi_primitive"
_ZERO = np.zeros((), np.float32)


def is_staged() -> bool:
    """Whether JAX is tracing a program, as under `jit`, so that even constants turn into tracers."""
    return isinstance(jax.lax.stop_gradient(_ZERO), jax.core.Tracer)


def is_mapped(tree: PyTree) -> bool:
    """Whether the innermost transformation of any leaf is `vmap`."""
    return any(hasattr(leaf, "batch_dim") for leaf in jax.tree.leaves(tree))


def is_from_jax(jaxpr: core.Jaxpr) -> bool:
    """Whether this is the trace of one of JAX's own functions."""
    return (jaxpr.debug_info.func_filename or "").startswith(JAX_FOLDER)


def is_called_by(equation: core.JaxprEqn, names: Container[str]) -> bool:
    """Whether one of JAX's own functions with these names made the operation, by the stack that it recorded."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(frame.function_name in names and frame.file_name.startswith(JAX_FOLDER) for frame in frames)


def has_rule(equation: core.JaxprEqn) -> bool:
    """Whether its author has supplied its derivative, as for softplus."""
    if equation.primitive.name == WHOLE_CALL:
        return any("Custom" in type(item).__name__ for item in equation.params.values())
    return equation.primitive.name.startswith("custom_") or equation.primitive.name == "linear_solve"


def is_relu(equation: core.JaxprEqn) -> bool:
    """Whether an operation that `has_rule` is `jax.nn.relu` or holds it, by its printed text."""
    return "relu" in str(equation)


def as_text(jaxpr: core.Jaxpr) -> str:
    """All of a program but the entries of its arrays and its Python code. Tracing it again gives the same text."""
    return str(jaxpr)


def path_axis(shape: tuple[int, ...], paths: int) -> int | None:
    """Where a value inside a function that is mapped over so many `paths` has them, if it depends on them.

    `vmap` keeps them as one axis, but does not say which. So their number must be one that no other axis has.
    """
    return shape.index(paths) if paths in shape else None


def in_double_precision() -> contextlib.AbstractContextManager[object]:
    """Turns x64 on for this thread. Older releases have it among their experimental names."""
    return vars(jax if "enable_x64" in vars(jax) else jax.experimental)["enable_x64"](True)
