"""A block of paths on a grid, and the cash flows that a product pays on it. The paths are on the last axis."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.exp_log import exp
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._paths.path import Path

# The fields of `Paths` that have a row for each step, and for each node.
BY_STEP, BY_NODE = ("returns", "variances", "ratios"), ("discounts", "factors", "log_weights")


class CashFlows(NamedTuple):
    """Amounts ``(flows, paths or 1)``, and the node at which each is paid. None is the last node."""

    amounts: AnyArray
    nodes: AnyArray | None = None
    within_step: bool = False  # whether they were paid during the step to that node, and have earned interest since
    begun: AnyArray | None = None  # the node at which each one's period begins: stopping after that cancels it no more


class Corridor(NamedTuple):
    """The log-returns, or a basket's levels, ``(steps, 1)``, that bound a path during each step. None is no bound."""

    lower: Array | None
    upper: Array | None


class Paths(NamedTuple):
    """A block of paths. An array that is the same on all of them has a last axis of length 1."""

    today: Array  # (assets,): the spots at node 0
    returns: Array  # (steps, assets, paths): the log of each later spot over today's
    discounts: Array  # (steps + 1, paths)
    variances: Array | None = None  # (steps, assets, paths): of the log-spots over each step
    ratios: Array | None = None  # each spot over today's, where that may reach 0 and `returns` cannot follow
    factors: PyTree = None  # each (steps + 1, ..., paths)
    log_weights: Array | None = None  # (steps + 1, paths)
    bridge_normals: Array | None = None  # (count, paths): for what happens between the nodes
    corridor: Corridor | None = None  # within which a barrier around the product has already kept the paths
    correlation: Array | None = None  # (assets, assets): of the log-spots' moves at any instant; None if unknown

    def growth(self, rows: AnyArray | slice = slice(None)) -> Array:
        """The spots after these steps, over today's: ``(rows, assets, paths)``."""
        return exp(self.returns[rows]) if self.ratios is None else self.ratios[rows]

    @property
    def deflators(self) -> Array:
        """What 1 that is paid at each node counts for today: ``(steps + 1, paths)``."""
        return self.discounts if self.log_weights is None else self.discounts * jnp.exp(self.log_weights)

    def discounted(self, flow: CashFlows) -> Array:
        """Its amounts, as they count today."""
        return self.deflators[slice(-1, None) if flow.nodes is None else flow.nodes] * flow.amounts

    def present_value(self, flows: list[CashFlows]) -> Array:
        """The discounted sum of the cash flows: ``(paths,)``."""
        values = [jnp.sum(self.discounted(flow), axis=0) for flow in flows]
        return jnp.broadcast_to(sum(values[1:], values[0]), self.returns.shape[-1:])

    def map(self, function: Callable[[Array], Array]) -> Self:
        """With the function of each array that differs from path to path."""
        fields = {name: getattr(self, name) for name in (*BY_STEP, *BY_NODE, "bridge_normals")}
        return self._replace(**jax.tree.map(lambda x: function(x) if x.shape[-1] > 1 else x, fields))

    def until(self, node: int) -> Self:
        """The paths up to a node. Up to node 0 they have one step, which goes nowhere."""
        if node == 0:
            still = jax.tree.map(lambda x: jnp.zeros_like(x[:1]), (self.returns, self.variances))
            twice = jax.tree.map(lambda x: jnp.stack([x[0], x[0]]), (self.discounts, self.factors, self.log_weights))
            first = self.until(1)._replace(returns=still[0], variances=still[1], ratios=None)
            return first._replace(discounts=twice[0], factors=twice[1], log_weights=twice[2])
        sizes = dict.fromkeys((*BY_STEP, "corridor"), node) | dict.fromkeys(BY_NODE, node + 1)
        return self._replace(**{name: _first(size, getattr(self, name)) for name, size in sizes.items()})

    def through(self, nodes: AnyArray) -> Self:
        """The paths on a grid of these nodes alone, of which the first is 0. Nothing is known between them."""
        discounts, factors, weights = jax.tree.map(
            lambda x: jnp.asarray(x)[nodes], (self.discounts, self.factors, self.log_weights)
        )
        returns = at_nodes(self.returns, nodes[1:], 0)
        ratios = None if self.ratios is None else at_nodes(self.ratios, nodes[1:], 1)
        return type(self)(self.today, returns, discounts, None, ratios, factors, weights, correlation=self.correlation)

    def at(self, nodes: AnyArray | None, shape: tuple[int, ...]) -> Path:
        """The paths at some nodes, or at all but node 0, for spots of this `shape`. The paths stay on the last axis."""
        rows = slice(1, None) if nodes is None else nodes
        if nodes is None:
            growth = self.growth()
        else:
            growth = exp(at_nodes(self.returns, nodes, 0)) if self.ratios is None else at_nodes(self.ratios, nodes, 1)
        spots = (self.today[None, :, None] * growth).reshape(len(growth), *shape, -1)
        weights = jnp.zeros_like(self.discounts) if self.log_weights is None else self.log_weights
        discounts, factors, weights = jax.tree.map(lambda x: x[rows], (self.discounts, self.factors, weights))
        return Path((), spots, self.today.reshape(*shape, 1), discounts, factors, weights)

    def each(self, shape: tuple[int, ...]) -> Path:
        """The paths at all nodes but 0 as a user gets many: on the first axis of every array."""
        count = self.returns.shape[-1]
        return jax.tree.map(
            lambda x: jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], count)), -1, 0), self.at(None, shape)
        )


def at_nodes(by_step: Array, nodes: AnyArray, today: float) -> Array:
    """Rows of an array ``(steps, assets, paths)`` that leaves out node 0, where it is `today`."""
    return jnp.where((nodes > 0)[:, None, None], by_step[jnp.maximum(nodes - 1, 0)], today)


def _first(count: int, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[:count], tree)
