"""The regression algorithms for any function, with the vectors a = E[X h(X)] from a pilot run."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import as_count, as_flag, known, show, warn
from jaxqmc._core.derivatives import DerivativeError, constant
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, power_of_two_below
from jaxqmc._core.types import AnyArray, Key, PyTree, RealLike
from jaxqmc._integration.shrinkage import shrink
from jaxqmc._points.base import as_paths
from jaxqmc._points.keys import as_key
from jaxqmc._points.pilot import Purpose, plain_normals
from jaxqmc.transforms import DCT, Householder, Identity, Transform

PILOT_PATHS = 2**12
_FEWEST_PATHS = 2**6
_BLOCK_ENTRIES = 2**18


def regression_transform(
    h: Callable[[Array], RealLike],
    dimension: int,
    *,
    paths: int = PILOT_PATHS,
    key: Key = 0,
    gradients: bool | None = None,
    basis: Transform | None = None,
) -> Householder:
    """The reflections that turn the linear part of `h` into the first coordinates.

    This is the paper's algorithm 3.1 if `h` is the integrand f itself, and its algorithms 3.3 and 3.6 if `h` is the
    inner function of f = g(h(X)). A pilot run estimates the vectors E[X h_k(X)]. Its noise makes the transform less
    good, and never biases an integral.

    >>> regression_transform(lambda x: jnp.exp(0.3 * x[0] + 0.4 * x[1]), 2)([5, 0]).round(4).tolist()
    [3.0, 4.0]

    Args:
        h: A JAX function from one normal vector to a number, or to a vector of them.
        dimension: The length of the normal vector.
        paths: The points of the pilot run.
        key: Fixes those points, which are independent of what `expect` draws with the same key.
        gradients: Whether to average the gradient of `h`, which is right only if `h` has no jumps. By default its
            operations decide.
        basis: Without gradients, only what stands out from the noise in these coordinates is kept. By default they
            are the better of the given ones, for a sparse vector, and cosines, for a smooth one.

    Returns:
        The transform whose first columns are those vectors, orthonormalised in order. One that is zero, or in the
        span of earlier ones, is skipped.
    """
    dimension = as_count("dimension", dimension)
    function = Function.of_array("h", h, (dimension,))
    if len(function.shape) > 1 or function.shape == (0,):
        raise ValueError(f"h must return a number or a vector of numbers, got shape {function.shape}")
    if basis is not None and not isinstance(basis, Transform):
        raise TypeError(f"basis must be a transform or None, got {show(basis)}")
    if basis is not None and basis.dimension != dimension:
        raise ValueError(f"basis must have dimension {dimension}, got {basis.dimension}")
    vectors = pilot_vectors(
        lambda block: jnp.atleast_2d(function.over_paths(block)),
        dimension,
        as_key(key),
        paths=as_count("paths", as_paths("paths", paths), _FEWEST_PATHS),
        gradients=has_gradient(function, dimension) if gradients is None else as_flag("gradients", gradients),
        basis=basis,
    )
    values = known(vectors)
    if values is not None and not values.any():
        warn(
            f"regression_transform found no linear part of h in {paths} paths, and returns the identity. "
            "h may be even, not finite, or nearly always constant: raise paths, or pass an inner function"
        )
    return Householder.from_columns(vectors)


def has_gradient(function: Function, dimension: int) -> bool:
    """Whether the mean gradient of the function is E[X h(X)], as far as its operations tell."""
    if not function.has_gradient:
        return False
    try:
        jax.eval_shape(jax.jacrev(constant(function)), jnp.zeros(dimension))
    except DerivativeError:
        return False
    return True


def pilot_vectors(
    h: Callable[[Array], Array],
    dimension: int,
    key: AnyArray,
    *,
    paths: int = PILOT_PATHS,
    gradients: bool,
    basis: Transform | None = None,
) -> Array:
    """Estimates of E[X h(X)], for `h` from ``(dimension, paths)`` to ``(m, paths)``: ``(dimension, m)``.

    They are finite and have no derivative. A column is zero if nothing stands out from the noise. Mean
    gradients have little noise, and take a quarter of the `paths`; where they vanish, values take over.
    """
    block = min(paths // 4, max(16, power_of_two_below(_BLOCK_ENTRIES / dimension)), 256)
    function = Function.of_array("h", h, (dimension, block))
    bases = (Identity(dimension), DCT(dimension)) if basis is None else (basis,)
    # E f(UX) does not depend on U, so a caller's derivative need not pass through the pilot run.
    function, bases = constant((function, bases))
    return _pilot(function, bases, key, dimension, block, paths // block, gradients)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _pilot(
    h: Function,
    bases: tuple[Transform, ...],
    key: AnyArray,
    dimension: int,
    block: int,
    blocks: int,
    gradients: bool,
) -> Array:
    # Not Sobol points: among thousands of their coordinates a few follow the first one closely, and would
    # pass for signal. Independent points leave white noise of a known size, in every basis.
    key, offsets = Purpose.REGRESSION.key(key), jnp.arange(block, dtype=np.uint32)
    zeros = jnp.zeros((dimension, h.shape[0]))

    def total(term: Callable[[Array], PyTree], first: int | Array, stop: int | Array, start: PyTree) -> PyTree:
        def add(index: Array, sums: PyTree) -> PyTree:
            normals = plain_normals(key, dimension, jnp.asarray(index, np.uint32) * block + offsets)
            return jax.tree.map(jnp.add, sums, term(normals))

        return lax.fori_loop(first, stop, add, start)

    def refine(vectors: Array, span: Array) -> tuple[Array, None]:
        """Estimate what `vectors` miss: taking their linear part out of h takes out its noise too."""

        def moments(normals: Array) -> tuple[Array, Array]:
            rest = h(normals) - contract("nm,nb->mb", vectors, normals)
            # The first step leaves a constant exactly zero, which a rounded mean would not.
            rest -= rest[:, :1]
            rest -= rest.mean(axis=1, keepdims=True)
            return contract("nb,mb->nm", normals, rest), jnp.sum(rest**2, axis=1)

        products, squares = total(moments, span[0], span[1], (zeros, zeros[0]))
        count = (span[1] - span[0]).astype(zeros.dtype) * (block - 1)
        return _finite(shrink(vectors + products / count, jnp.sqrt(squares) / count, bases)), None

    def by_values() -> Array:
        return lax.scan(refine, zeros, jnp.array([[0, blocks // 4], [blocks // 4, blocks]], np.int32))[0]

    if not gradients:
        return by_values()

    def slopes(normals: Array) -> Array:
        return jax.jacrev(lambda shift: h(normals + shift[:, None]).mean(axis=1))(zeros[:, 0]).T

    # Stein's identity: E[X h(X)] is the mean gradient.
    vectors = _finite(total(slopes, 0, blocks // 4, zeros) / (blocks // 4))
    found = jnp.any(vectors != 0, axis=0, keepdims=True)
    return lax.cond(found.all(), lambda: vectors, lambda: jnp.where(found, vectors, by_values()))


def _finite(vectors: Array) -> Array:
    return jnp.where(jnp.isfinite(vectors).all(axis=0, keepdims=True), vectors, 0)
