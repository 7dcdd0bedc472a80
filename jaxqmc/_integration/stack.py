"""Many integrands of one shape as one, whose members share their normals."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.estimate import Terms
from jaxqmc._integration.integrand import Draws, Integrand

Result = TypeVar("Result")


class Wanted(NamedTuple):
    """Which members of a stack are worked out: the first `number` in this `order`."""

    order: AnyArray
    number: AnyArray

    @classmethod
    def of(cls, flags: np.ndarray) -> Self:
        return cls(np.argsort(~flags, kind="stable").astype(np.int32), np.asarray(flags.sum(), np.int32))


def map_stack(function: Callable[[PyTree], Result], stack: PyTree, wanted: Wanted | None) -> Result:
    """The function of all members at once, which fills a GPU; or of the `wanted` in turn, which fits a CPU's cache."""
    if wanted is None:
        return jax.vmap(function)(stack)
    function, order = jax.jit(function), jnp.asarray(wanted.order)

    def member(index: Array) -> PyTree:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), stack)

    def fill(turn: Array, results: Result) -> Result:
        index = order[turn]
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0), results, function(member(index))
        )

    shapes = jax.eval_shape(function, member(order[0]))
    zeros = jax.tree.map(lambda x: jnp.zeros((len(order), *x.shape), x.dtype), shapes)
    return lax.fori_loop(np.int32(0), wanted.number, fill, zeros)


class Stack(Integrand):
    """Its value holds that of each member. It has no derivative."""

    members: Integrand  # each leaf has one more axis, the first
    wanted: Wanted | None
    _terms: Terms
    _payment_size: Array  # (members,)
    dimension: int = static()  # that of a member, as are the next two
    member_width: int = static()
    _smoothness: int = static()

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._payment_size.shape

    @property
    def _width(self) -> int:
        return self.member_width * (len(self._payment_size) if self.wanted is None else 1)

    def _values(self, draws: Draws) -> Array:
        normals = draws.normal(0, self.dimension)
        shared = Draws(lambda first, stop: normals[first:stop], draws.uniform)
        return map_stack(
            lambda member: jnp.broadcast_to(member._values(shared), normals.shape[1:]), self.members, self.wanted
        )
