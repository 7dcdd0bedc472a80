"""The one sampling loop: the sum of an integrand over consecutive blocks of one replicate's points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import Node, static, with_leaves
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._integration.jumps.terms import JumpTerms
from jaxqmc._points.base import Points
from jaxqmc._points.inverse_normal import to_normal, to_uniform
from jaxqmc._points.seeds import Seeds


class Job(Node):
    """An integrand and its points.

    Its sums are a list: that of the values, and then their gradient in each leaf that `gradients` numbers.
    A gradient is taken block by block, so its memory does not grow with the paths. With `jumps` only derivatives mean
    anything, and a list with gradients starts with 0.
    """

    integrand: Integrand
    points: Points
    key: AnyArray
    jumps: JumpTerms | None = None  # for a derivative of an integrand that jumps
    gradients: tuple[int, ...] = static(default=())

    @property
    def least_block(self) -> int:
        """As for the integrand. A search has large arrays of its own, and few lines."""
        return self.integrand._least_block // (1 if self.jumps is None else 3)

    @property
    def dimension(self) -> int:
        return self.integrand.dimension + (self.jumps is not None)


class Unit(NamedTuple):
    """Consecutive blocks of one replicate. Several units lie along a first axis."""

    first: AnyArray  # the index of its first point
    seeds: Seeds


class Span(NamedTuple):
    """How much a unit of work sums: some blocks, and in each the points from `low` up to `high`."""

    blocks: int | AnyArray
    low: int | AnyArray
    high: int | AnyArray


def unit_sums(job: Job, block: int, unit: Unit, span: Span) -> list[Array]:
    """The sums over one unit."""
    leaves, stream = jax.tree.leaves(job.integrand), unit.seeds.stream(job.points, job.dimension, block)
    offsets = jnp.arange(block, dtype=np.int32)
    wanted = (offsets >= span.low) & (offsets < span.high)
    # Inside a user's `shard_map`, this zero varies over every device that an input varies over.
    zero = sum(jnp.zeros_like(leaf, float_type(), shape=()) for leaf in [*leaves, job.key])

    def block_sum(chosen: list[Array], start: Array) -> Array:
        integrand = with_leaves(job.integrand, dict(zip(job.gradients, chosen, strict=True)))
        draws = Draws(
            lambda *rows: to_normal(stream(start, *rows)),
            lambda *rows: to_uniform(stream(start, *rows)),
            lambda *rows: to_normal(stream(start, *rows), single=True),
        )
        if job.jumps is None:
            values = jnp.broadcast_to(integrand._values(draws), (*integrand._shape, block))
        else:
            values = job.jumps(integrand, draws)
        return jnp.sum(jnp.where(jnp.broadcast_to(wanted, values.shape), values, 0), axis=-1)

    @jax.checkpoint  # for derivatives that JAX takes through the loop
    def sums(start: Array) -> list[Array]:
        if not job.gradients:
            return [block_sum([], start)]
        value, gradient = jax.value_and_grad(block_sum)([leaves[i] + zero for i in job.gradients], start)
        return [value if job.jumps is None else jnp.asarray(zero), *gradient]

    def add(_: Array, state: tuple[Array, list[Array], list[Array]]) -> tuple[Array, list[Array], list[Array]]:
        start, totals, errors = state
        totals, errors = zip(*map(_compensated_sum, totals, errors, sums(start)), strict=True)  # type: ignore[assignment]
        return start + np.uint32(block), list(totals), list(errors)

    shapes = [job.integrand._shape, *(jnp.shape(leaves[index]) for index in job.gradients)]
    zeros = [jnp.broadcast_to(zero, shape) for shape in shapes]
    return lax.fori_loop(0, span.blocks, add, (unit.first, zeros, zeros))[1]


def _compensated_sum(total: Array, error: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's step: without it, float32 loses the later blocks of a long run."""
    term = term - error
    following = total + term
    return following, _if_finite((following - total) - term)


@jax.custom_jvp
def _if_finite(error: Array) -> Array:
    """Else 0. Its derivative needs no value, so a reverse derivative need not sum the blocks once more."""
    return jnp.where(jnp.isfinite(error), error, 0)


_if_finite.defjvp(lambda primals, tangents: (_if_finite(*primals), tangents[0]))
