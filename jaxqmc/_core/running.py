"""Running sums and maxima over the first axis.

`cumsum` and `cummax` are fast on a GPU and slow on a CPU. There the sums are products with small triangles of ones,
which run as fast as a loop and compile sooner.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, per_platform

# The sides of the triangles: within a chunk of rows, and across the chunks.
_SHORTEST_CHUNK, _MOST_FOR_PRODUCT = 8, 32
_MOST_FOR_LOOP = 128


def running_sum(x: Array) -> Array:
    """For each row, the sum of it and all earlier rows."""
    return _sums(x, reverse=False)


def remaining_sum(x: Array) -> Array:
    """For each row, the sum of it and all later rows."""
    return _sums(x, reverse=True)


@jax.custom_jvp
def highest(x: Array) -> Array:
    """The maximum of the rows. The barrier keeps XLA from merging it with a later one, which would not vectorise."""
    return lax.optimization_barrier(x.max(axis=0))


@highest.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # XLA may work the rows out twice and round them differently, so none need equal the maximum.
    value = highest(primals[0])
    near = primals[0] >= (value - 64 * float(np.finfo(value.dtype).eps) * (1 + abs(value)))[None]
    return value, jnp.where(near, tangents[0], 0).sum(axis=0) / near.sum(axis=0, dtype=value.dtype)


def running_maximum(x: Array) -> Array:
    """For each row, the maximum of it and all earlier rows."""

    def step(highest: Array, row: Array) -> tuple[Array, Array]:
        highest = jnp.maximum(highest, row)
        return highest, highest

    def by_rows(x: Array) -> Array:
        return lax.scan(step, x[0], x)[1]

    def by_chunks(x: Array) -> Array:
        """A loop's turns cost more than its work, so it takes one row of every chunk at once."""
        length = math.isqrt(len(x))
        filled = jnp.concatenate([x, x[: -len(x) % length]])
        chunks = by_rows(filled.reshape(-1, length, *x.shape[1:]).swapaxes(0, 1))
        before = jnp.concatenate([x[:1], by_rows(chunks[-1])[:-1]])
        return jnp.maximum(chunks.swapaxes(0, 1), before[:, None]).reshape(filled.shape)[: len(x)]

    if len(x) <= 1:
        return x
    return per_platform(x, cpu=by_rows if len(x) <= _MOST_FOR_LOOP else by_chunks, gpu=lambda x: lax.cummax(x, axis=0))


def _sums(x: Array, reverse: bool) -> Array:
    def on_cpu(x: Array) -> Array:
        return _chunked_sums(x.reshape(len(x), -1), reverse).reshape(x.shape)

    if len(x) <= 1 or not x.size:
        return x
    return per_platform(x, cpu=on_cpu, gpu=lambda x: lax.cumsum(x, axis=0, reverse=reverse))


def _chunked_sums(x: Array, reverse: bool) -> Array:
    def triangle(size: int) -> np.ndarray:
        ones = np.tri(size, dtype=x.dtype)
        return ones.T if reverse else ones

    if len(x) <= _MOST_FOR_PRODUCT:
        return contract("ij,jp->ip", triangle(len(x)), x)
    length = min(range(_SHORTEST_CHUNK, 2 * _SHORTEST_CHUNK + 1), key=lambda length: -len(x) % length)
    chunks = lax.pad(x, np.zeros((), x.dtype), [(0, -len(x) % length, 0), (0, 0, 0)]).reshape(-1, length, x.shape[1])
    chunks = contract("cij,cjp->cip", np.tile(triangle(length), (len(chunks), 1, 1)), chunks)
    totals = chunks[:, 0 if reverse else -1]
    before = _chunked_sums(totals, reverse) - totals
    return (chunks + before[:, None]).reshape(-1, x.shape[1])[: len(x)]
