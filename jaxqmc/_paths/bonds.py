"""The prices of zero-coupon bonds along a path."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import Node, nodes_in, static
from jaxqmc._core.types import AnyArray, PyTree


class Bonds(Node):
    """A model's `bond`, as a pricer holds it."""

    model: PyTree  # the one that discounts
    function: Function | None  # its method, if that is the user's
    member: int | None = static()  # which of the factors are its own; None for all
    random: bool = static()

    @property
    def smoothness(self) -> int:
        return SMOOTH if self.function is None else self.function.smoothness

    def __call__(self, factors: PyTree, times: AnyArray, maturities: AnyArray) -> Array:
        """The prices ``(dates, count, paths or 1)``, for `maturities` ``(dates, count)``. One that has passed gives 1.

        The `factors` have the dates on their first axis, and the paths on their last.
        """

        def price(own: PyTree, time: Array, maturity: Array) -> Array:
            arguments = own, time, jnp.maximum(maturity, time)
            return self.model.bond(*arguments) if self.function is None else self.function(self.model, *arguments)

        def of_path(own: PyTree) -> Array:
            dates = (jnp.asarray(x, float_type()) for x in (times, maturities))
            return jax.vmap(jax.vmap(price, (None, None, 0)))(own, *dates)

        own = None if not self.random else factors if self.member is None else factors[self.member]
        return jax.vmap(of_path, -1, -1)(own) if jax.tree.leaves(own) else of_path(own)[:, :, None]


def reads_bonds(tree: PyTree) -> bool:
    return bool(nodes_in(tree, Bonds))


def with_bonds(tree: PyTree, bonds: Bonds) -> PyTree:
    """The pytree with these in place of its own, of which a portfolio holds a stack."""

    def is_bonds(part: object) -> bool:
        return isinstance(part, Bonds)

    def replaced(own: Bonds) -> Bonds:
        return jax.tree.map(lambda old, new: jnp.broadcast_to(new, jnp.shape(old)), own, bonds)

    return jax.tree.map(lambda part: replaced(part) if is_bonds(part) else part, tree, is_leaf=is_bonds)
