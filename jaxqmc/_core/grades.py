"""How smooth a traced function is, from its operations. One that is not listed here has no derivative of its mean."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax.extend import core

from jaxqmc._core.derivatives import JUMP, KINK, SMOOTH
from jaxqmc._core.jax_internals import WHOLE_CALL, has_rule, is_called_by, is_relu
from jaxqmc._core.jaxprs import inner_programs, is_kind

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"}
ROUNDINGS = {"floor", "ceil", "round", "rem", "convert_element_type"}
CALLS = {"jit", "closed_call", "core_call", "call", "eval_jaxpr", "checkpoint", "remat", "remat2", WHOLE_CALL}
_JUMPS = COMPARISONS | ROUNDINGS | {"sign", "bitcast_convert_type", "argmax", "argmin"}
_KINKS = {
    *("max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"),
    *("reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"),
}
# These are smooth inside their domains. `audit.py` looks for what happens at the edges, as in `x / abs(x)`.
_FORMULAS = {
    *("add", "add_any", "sub", "neg", "mul", "div", "integer_pow", "square", "pow", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log2", "log1p", "logistic", "is_finite", "real", "imag", "complex", "conj"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "exp2m1", "log2p1"),
    *("polynomial", "fma", "fmuladd", "one_minus_square"),
    *("erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma", "zeta", "igamma", "igammac"),
    *("bessel_i0e", "bessel_i1e", "regularized_incomplete_beta"),
    *("reduce_sum", "reduce_prod", "reduce_window_sum", "cumsum", "cumprod", "cumlogsumexp"),
    *("dot_general", "conv_general_dilated", "fft", "triangular_solve", "tridiagonal_solve"),
    *("cholesky", "lu", "qr", "eigh", "svd"),
}
_MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "select_n", "copy", "stage"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "concatenate", "split", "stack", "unstack"),
    *("gather", "scatter", "scatter-add", "scatter-sub", "scatter-mul", "zeros_like"),
    *("device_put", "sharding_constraint", "reshard", "pvary", "optimization_barrier", "name", "stop_gradient"),
    *("debug_callback", "debug_print", "check", "pure_callback", "io_callback"),  # JAX refuses the last two itself.
}
_CONTAINERS = CALLS | {"scan", "cond", "while"}
# JAX's own functions that compare only to choose between formulas.
_SMOOTH_FUNCTIONS = {"ndtr", "log_ndtr", "ndtri", "logsumexp", "softmax", "log_softmax", "var", "std"}
_SMOOTH_FUNCTIONS |= {"sinc", "elu", "hypot"}
_UNKNOWN = 0


def smoothness(jaxpr: core.Jaxpr) -> int:
    """JUMP or KINK if an operation on the program's arguments may cause one, else SMOOTH."""
    return min((order for _, order in graded(jaxpr)), default=SMOOTH)


def graded(jaxpr: core.Jaxpr) -> Iterator[tuple[core.JaxprEqn, int]]:
    """Each operation with its smoothness. An `obstacle` counts as a kink, which any method can price."""
    return ((equation, order or KINK) for equation, order in _graded(jaxpr))


def obstacle(jaxpr: core.Jaxpr) -> str | None:
    """In words, an operation that may jump where no search would find it."""
    jumps = smoothness(jaxpr) == JUMP
    for equation, order in _moving(jaxpr):
        if order == _UNKNOWN:
            return f"the operation {equation.primitive.name}, which is not known to be smooth"
        if equation.primitive.name == "convert_element_type" and is_kind(equation.outvars[0], jnp.floating):
            old, new = (atom.aval.dtype for atom in (equation.invars[0], equation.outvars[0]))  # type: ignore[attr-defined]
            # The steps of float32 are too small to matter, unless a comparison makes a jump of one.
            if new.itemsize < old.itemsize and (jumps or new.itemsize < 4):
                return f"a cast to {new}, which rounds"
    return None


def _moving(jaxpr: core.Jaxpr) -> Iterator[tuple[core.JaxprEqn, int]]:
    """The operations on floats that move with the arguments, at any depth that is graded."""
    for equation, order in _graded(jaxpr, only_moving=True):
        yield equation, order
        if equation.primitive.name in _CONTAINERS and not has_rule(equation):
            for inner, _ in inner_programs(equation):
                yield from _moving(inner)


def _graded(jaxpr: core.Jaxpr, only_moving: bool = False) -> Iterator[tuple[core.JaxprEqn, int]]:
    """An operation is smooth unless it acts on floats that move continuously with the arguments."""
    moving = {var for var in jaxpr.invars if is_kind(var, jnp.inexact)}
    used = {atom for item in jaxpr.eqns for atom in item.invars if isinstance(atom, core.Var)}
    used.update(atom for atom in jaxpr.outvars if isinstance(atom, core.Var))
    for equation in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in moving for atom in equation.invars):
            moving.update(var for var in equation.outvars if is_kind(var, jnp.inexact))
            order = _smoothness_of(equation, used)
            yield equation, SMOOTH if order < SMOOTH and is_called_by(equation, _SMOOTH_FUNCTIONS) else order
        elif not only_moving:
            yield equation, SMOOTH


def _smoothness_of(equation: core.JaxprEqn, used: set[core.Var]) -> int:
    name = equation.primitive.name
    if has_rule(equation):  # Only relu hides a kink in there.
        return KINK if is_relu(equation) else SMOOTH
    if name == "convert_element_type" and is_kind(equation.outvars[0], jnp.inexact):
        return SMOOTH
    if name in ("sort", "top_k"):
        # The sorted values are continuous, and what is carried along with them is not.
        return JUMP if used.intersection(equation.outvars[1:]) else KINK
    if name in _JUMPS:
        # A value that is compared with itself is tested for NaN.
        return SMOOTH if name in COMPARISONS and equation.invars[0] is equation.invars[1] else JUMP
    if name in _CONTAINERS:
        return min((smoothness(inner) for inner, _ in inner_programs(equation)), default=SMOOTH)
    return KINK if name in _KINKS else SMOOTH if name in _FORMULAS | _MOVES else _UNKNOWN
