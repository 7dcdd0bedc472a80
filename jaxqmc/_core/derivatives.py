"""Guards that stop JAX from returning a derivative that would be wrong."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqmc._core.checks import is_traced
from jaxqmc._core.types import PyTree

Tree = TypeVar("Tree")

# How smooth a function is: the lowest order of derivative whose pathwise mean is wrong.
JUMP, KINK, SMOOTH = 1, 2, 99


class DerivativeError(TypeError):
    """Raised in place of a derivative that automatic differentiation would get wrong."""


class DerivativeWarning(UserWarning):
    """Warns that the derivative of an `integrand` at single points leaves out what its jumps add to the mean."""


def constant(tree: Tree) -> Tree:
    """The same pytree, with no derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def declared_smooth(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function of pytrees, whose comparisons the search for jumps does not see."""
    hidden = jax.custom_jvp(function)
    hidden.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return hidden


def on_derivative(order: int, action: Callable[[], None], value: Array, inputs: PyTree) -> Array:
    """`value` unchanged, but `action()` runs when JAX takes a derivative of the given order in `inputs`.

    The action raises or warns. It watches the inputs, since JAX takes a jump for no dependence at all.
    """

    @jax.custom_jvp
    def one(inputs: PyTree) -> Array:
        return jnp.ones((), dtype)

    @one.defjvp
    def _(primals: tuple[PyTree], tangents: PyTree) -> tuple[Array, Array]:
        result = jnp.ones((), dtype)
        if order == 1:
            action()
            return result, jnp.zeros((), dtype)
        return on_derivative(order - 1, action, result, primals), jnp.zeros((), dtype)

    dtype = value.dtype
    traced = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    # The product keeps JAX from dropping the guard as dead code.
    return value * one(traced) if traced else value


def refuse_derivative(order: int, message: str, value: Array, inputs: PyTree) -> Array:
    """`value` unchanged, but a derivative of the given order raises `DerivativeError(message)`."""

    def refuse() -> None:
        raise DerivativeError(message)

    return on_derivative(order, refuse, value, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def spoil_derivative(order: int, value: Array, wrong: Array) -> Array:
    """`value` unchanged, but derivatives from the given order on are NaN if the traced flag `wrong` is set."""
    return value


@spoil_derivative.defjvp
def _(order: int, primals: tuple[Array, Array], tangents: tuple[Array, object]) -> tuple[Array, Array]:
    value, wrong = primals
    if order == 1:
        factor = jnp.where(wrong, jnp.nan, 1).astype(value.dtype)
    else:
        factor = spoil_derivative(order - 1, 1 + 0 * value, wrong)
    return spoil_derivative(order, value, wrong), tangents[0] * factor


@jax.custom_jvp
def infinite_derivative(value: Array, where: Array) -> Array:
    """`value` unchanged, but its derivative is not finite if the flag is set.

    Unlike a factor of NaN, this leaves the derivatives in other inputs intact in forward mode too.
    """
    return value


@infinite_derivative.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, object]) -> tuple[Array, Array]:
    value, where = primals
    huge = jnp.where(where, float(np.finfo(value.dtype).max), 1).astype(value.dtype)
    # Finite factors, one at a time, overflow everything but 0.
    tangent = tangents[0]
    for _ in range(3):
        tangent = jnp.where(where, tangent * huge, tangent)
    return infinite_derivative(value, where), tangent


def moving_tangents(tangents: PyTree) -> dict[int, Array]:
    """Those that a rule with symbolic zeros must heed, by their positions among the leaves."""
    given = enumerate(jax.tree.leaves(tangents))
    return {index: x for index, x in given if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0}
