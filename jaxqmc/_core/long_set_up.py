"""Set-up programs that are long enough for the compiler's options to matter in their derivatives too.

JAX takes options only for an outermost program. Under a bare `grad` a derivative runs at once, as one, but its linear
map may also be kept and traced later. So that map is an operation of our own, which looks at that moment.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqmc._core.checks import is_traced, known
from jaxqmc._core.compiling import loop_jit, set_up_jit
from jaxqmc._core.derivatives import moving_tangents
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.pytree import with_leaves
from jaxqmc._core.types import AnyArray, PyTree, Real

Map = Callable[..., list[Array]]


def long_set_up_jit(function: Callable[..., PyTree], small: bool = False) -> Callable[..., PyTree]:
    """`jax.jit` for a function whose results are floats. Its derivatives work its value out again.

    If its arrays are `small`, it is compiled to start soon, and not to run fast.
    """
    jit = set_up_jit if small else loop_jit
    run = jit(function)

    def of_leaves(arguments: PyTree, moving: tuple[int, ...]) -> tuple[Map, list[Array]]:
        leaves = jax.tree.leaves(arguments)

        def flat(*chosen: Array) -> list[Array]:
            return jax.tree.leaves(function(*with_leaves(arguments, dict(zip(moving, chosen, strict=True)))))

        return flat, [leaves[index] for index in moving]

    def push(arguments: PyTree, moving: tuple[int, ...], *tangents: Array) -> list[Array]:
        flat, point = of_leaves(arguments, moving)
        return jax.jvp(flat, point, list(tangents))[1]

    def pull(arguments: PyTree, moving: tuple[int, ...], *cotangents: Array) -> list[Array]:
        flat, point = of_leaves(arguments, moving)
        return list(jax.vjp(flat, *point)[1](list(cotangents)))

    # A gradient pulls back once, so only its time to compile counts. The Greeks push forward many times.
    pushed, pulled = jit(push, (1,)), set_up_jit(pull, (1,))
    differentiable = jax.custom_jvp(run)

    @functools.partial(differentiable.defjvp, symbolic_zeros=True)
    def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        moving, value = moving_tangents(tangents), run(*primals)
        results, structure = jax.tree.flatten(value)
        forward, backward = (functools.partial(each, primals, tuple(moving)) for each in (pushed, pulled))
        if is_traced(primals):
            return value, jax.tree.unflatten(structure, forward(*moving.values()))
        inputs = [jax.tree.leaves(primals)[index] for index in moving]
        changes = _linear.bind(*moving.values(), map=_LinearMap(forward, backward, inputs, results))
        return value, jax.tree.unflatten(structure, changes)

    def call(*arguments: PyTree) -> PyTree:
        arguments = jax.tree.map(_strongly_typed, arguments)
        leaves = [leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
        eager = leaves and not is_staged() and all(known(leaf) is not None for leaf in leaves)
        return (differentiable if eager else run)(*arguments)

    return call


def _strongly_typed(leaf: Real) -> AnyArray:
    """A Python number would compile a program of its own."""
    if not isinstance(leaf, Array):
        return np.asarray(leaf)
    return leaf.astype(leaf.dtype) if leaf.weak_type else leaf


class _LinearMap:
    """A linear function of arrays that are shaped like the `inputs`, and its transpose."""

    def __init__(self, forward: Map, backward: Map, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        self.forward, self.backward, self.inputs, self.outputs = forward, backward, inputs, outputs

    def __call__(self, *arrays: Array) -> list[Array]:
        if not is_traced(arrays) and not any(np.any(array) for array in arrays):
            return [jnp.zeros_like(output) for output in self.outputs]
        return self.forward(*arrays)


def _transposed(cotangents: Sequence[Array], *_: object, map: _LinearMap) -> list[Array]:
    transpose = _LinearMap(map.backward, map.forward, map.outputs, map.inputs)
    return _linear.bind(*(ad.instantiate_zeros(x) for x in cotangents), map=transpose)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], map: _LinearMap) -> tuple[list[Array], list[int]]:
    """One direction at a time, which compiles nothing more and needs no more memory."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    if is_staged() or not size:
        return jax.vmap(map.forward, tuple(axes))(*arrays), [0] * len(map.outputs)
    rows = [[array] * size if axis is None else jnp.unstack(array, axis=axis) for array, axis in pairs]
    results = [_linear.bind(*row, map=map) for row in zip(*rows, strict=True)]
    return [jnp.stack(parts) for parts in zip(*results, strict=True)], [0] * len(map.outputs)


_linear = Primitive("linear_set_up")
_linear.multiple_results = True
_linear.def_impl(lambda *arrays, map: map(*arrays))
_linear.def_abstract_eval(lambda *_, map: [jax.typeof(output) for output in map.outputs])
ad.deflinear2(_linear, _transposed)
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(lambda *arrays, map: map.forward(*arrays), multiple_results=True))
