"""A user's function as a pytree."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef

from jaxqmc._core.checks import show
from jaxqmc._core.derivatives import JUMP, refuse_derivative
from jaxqmc._core.fingerprint import digest_of, is_key, rule_digests
from jaxqmc._core.grades import obstacle, smoothness
from jaxqmc._core.jax_internals import has_rule, is_from_jax
from jaxqmc._core.jaxprs import equations_in, inner_programs
from jaxqmc._core.lifting import lifted
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import Node, nodes_in, static
from jaxqmc._core.types import PyTree

# Operations that hide a gradient, or have none in reverse mode.
_NO_GRADIENT = {"stop_gradient", "while", "pure_callback", "io_callback"}
_traces = itertools.count(1)
# JAX's caches are keyed on the value of this context, which old releases of JAX lack. Made any later than at import,
# it would change the key of every program that has been compiled by then.
_trace_number = jax.make_user_context(0) if hasattr(jax, "make_user_context") else contextlib.nullcontext


class _Program:
    """A traced function. Two are equal, and share compiled code, only if they compute the same from their inputs."""

    def __init__(self, traced: core.Jaxpr, jaxpr: core.Jaxpr, code: object) -> None:
        # Only its structure may be read: its numbers can be those of another function that equals this one.
        self.traced = traced
        self.jaxpr = jaxpr  # what runs
        self.code = code  # the digests of its derivative rules, and the Python function unless they are complete
        self.operations = {equation.primitive.name for equation in equations_in(traced)}
        self.digest = digest_of(jaxpr)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.digest == other.digest and bool(self.code == other.code)

    @functools.cached_property
    def smoothness(self) -> int:
        return smoothness(self.traced)

    @functools.cached_property
    def obstacle(self) -> str | None:
        return obstacle(self.traced)


class Function(Node):
    """A function of pytrees, with its numbers and the arrays that it closes over as leaves.

    Leaves can be differentiated and sent to other devices. And since the function is traced anew for each
    call, a changed global variable changes the result, which it would not under a bare `jax.jit`.
    """

    program: _Program = static()
    result: PyTreeDef = static()
    key_kinds: tuple[object, ...] = static()  # for each constant, its generator if it is a JAX key
    constants: list[Array]

    @classmethod
    def trace(
        cls, name: str, function: Callable[..., PyTree], *examples: PyTree, source: object = None, lift: bool = True
    ) -> Self:
        """Trace `function` on arguments shaped like the `examples`. It calls the user's `source`, named `name`.

        Without `lift` its numbers stay in the program, which is faster where they never change.
        """

        def traced() -> tuple[core.ClosedJaxpr, PyTree, tuple[tuple[bytes, ...], bool]]:
            # A GPU would otherwise run a float32 matrix product as TF32, which keeps three digits.
            with jax.default_matmul_precision("highest"):
                closed, result = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
                return closed, result, rule_digests(closed.jaxpr)

        try:
            closed, result, (rules, complete) = traced()
            if any(map(_may_be_cached, equations_in(closed.jaxpr))):
                with _trace_number(next(_traces)):
                    closed, result, (rules, complete) = traced()
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{name} must be a JAX function, got {show(source or function)}. Use jax.numpy in place of NumPy or "
                "math, and jnp.where or jnp.maximum in place of Python's if and max"
            ) from error
        jaxpr, inputs = closed.jaxpr, closed.consts
        # Code that cannot be traced may read the same variables, so a change in them must give a new program.
        if lift and complete:
            jaxpr, inputs = lifted(jaxpr, inputs)
        kinds = tuple(jax.random.key_impl(x) if is_key(x) else None for x in inputs)
        constants = [jax.random.key_data(x) if is_key(x) else x for x in inputs]
        program = _Program(closed.jaxpr, jaxpr, (rules, None if complete else source or function))
        return cls(program, jax.tree.structure(result), kinds, constants)

    @classmethod
    def of_array(cls, name: str, function: object, shape: tuple[int, ...]) -> Self:
        """Trace a function from one float array of this shape to another."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {show(function)}")
        example = jax.ShapeDtypeStruct(shape, float_type())
        return cls.trace(name, lambda x: as_float(name, function(x)), example, source=function)

    def __call__(self, *arguments: PyTree) -> PyTree:
        constants = [
            x if kind is None else jax.random.wrap_key_data(x, impl=kind)  # type: ignore[arg-type]
            for x, kind in zip(self.constants, self.key_kinds, strict=True)
        ]
        count = len(self.program.jaxpr.constvars)
        results = jax.core.eval_jaxpr(
            self.program.jaxpr, constants[:count], *constants[count:], *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(self.result, results)

    def over_paths(self, x: Array) -> Array:
        """The function on a batch that lies along the last axis, of the argument and of the result."""
        return jax.vmap(self, in_axes=-1, out_axes=-1)(x)

    def reads(self) -> list[bool]:
        """For each leaf of its arguments, whether it uses that."""
        jaxpr = self.program.traced
        used = {id(atom) for atom in (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))}
        return [id(var) in used for var in jaxpr.invars]

    @property
    def example(self) -> PyTree:
        """The shapes of the result."""
        shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in self.program.jaxpr.outvars]  # type: ignore[attr-defined]
        return jax.tree.unflatten(self.result, shapes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result that is one array."""
        return self.example.shape

    @property
    def smoothness(self) -> int:
        """JUMP or KINK if its operations may cause one, else SMOOTH."""
        return self.program.smoothness

    @property
    def is_transparent(self) -> bool:
        """Whether reverse mode can see through all its operations."""
        return self.program.operations.isdisjoint(_NO_GRADIENT)

    @property
    def has_forward_mode(self) -> bool:
        return self.program.operations.isdisjoint({"custom_vjp_call", "pure_callback", "io_callback"})

    @property
    def needs_audit(self) -> bool:
        """Not if its derivatives are refused anyway, nor if the user has said what some derivative is."""
        ruled = [item for item in equations_in(self.program.traced) if has_rule(item)]
        foreign = any(not is_from_jax(inner) for item in ruled for inner, _ in inner_programs(item))
        return self.is_transparent and not foreign and self.program.obstacle is None

    @property
    def has_gradient(self) -> bool:
        """Whether its mean gradient is the gradient of its mean, and reverse mode can take it."""
        return self.smoothness > JUMP and self.is_transparent


def functions_in(tree: PyTree) -> list[Function]:
    """The user's functions inside a pytree."""
    return nodes_in(tree, Function)


def refusing_obstacles(values: Array, tree: PyTree) -> Array:
    """The values, whose derivative in the `tree` is refused if a function in that may jump unseen."""
    for reason in filter(None, (function.program.obstacle for function in functions_in(tree))):
        message = (
            f"A derivative could miss a jump, and be wrong, since your function uses {reason}. Write it with "
            "comparisons and smooth functions, or take differences of prices with a fixed key"
        )
        return refuse_derivative(JUMP, message, values, tree)
    return values


def as_float(name: str, result: PyTree) -> Array:
    """What the user's function `name` returned, as an array of the float type."""
    try:
        array = jnp.asarray(result)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return real numbers, got {show(result)}") from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must return real numbers, got {array.dtype}")
    return array.astype(float_type())


def _may_be_cached(equation: core.JaxprEqn) -> bool:
    """Whether JAX may have reused an old trace of the user's code here, with the old values of its globals."""
    for inner, _ in inner_programs(equation):
        if not is_from_jax(inner) or equation.primitive.name not in ("jit", "custom_jvp_call"):
            return True
    return False
