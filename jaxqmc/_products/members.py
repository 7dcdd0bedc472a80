"""A portfolio's members of one shape, priced by one program that is mapped over them.

Members that end at different times would differ in shape on the portfolio's grid. So each is priced on a grid of its
own dates, and holds the nodes of those as a leaf: every European then has one step, wherever it ends.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.numerics import safe_divide
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.lines.interval import Interval
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.grid import Grid, round_up
from jaxqmc._paths.line import Line
from jaxqmc._products.base import Context, Product
from jaxqmc._products.custom import pricer_of
from jaxqmc._products.pricer import PathPricer, Weight, line_mean

View = TypeVar("View", Paths, Line)


class Member(NamedTuple):
    """One product of a portfolio, on its own grid."""

    pricer: PathPricer
    nodes: np.ndarray | None  # of the portfolio's grid, for each of its own; None if it has them all
    end: int | None  # its last node, if it has them all
    size: int  # about how many numbers it needs for one path
    shape: Hashable  # what it must have in common with others to share their program


def members_of(products: Sequence[Product], context: Context) -> list[Member]:
    """Each product's pricer."""
    grid = context.grid
    ends = grid.nodes([product.maturity for product in products]).tolist()
    # Members that end together are alike on the whole grid, which a barrier around them may need.
    nodes = [_own_nodes(product, grid) if len(set(ends)) > 1 else None for product in products]
    # Like numbers of dates are padded to one, by steps of length 0.
    lengths = {round_up(len(own) - 1): _lasting(own) for own in sorted((x for x in nodes if x is not None), key=len)}
    members = []
    for index, (product, own, end) in enumerate(zip(products, nodes, ends, strict=True)):
        if own is None:
            # One that lasts to the end keeps the grid's padding.
            own_grid, end = (grid, grid.steps) if end == grid.last > 0 else (grid.until(product.maturity), end)
        else:
            last = len(own) - 1 if end else 0
            own = np.pad(own, (0, lengths[round_up(len(own) - 1)] - len(own)), mode="edge")
            own_grid = Grid(grid.times[own], last)
        pricer = pricer_of(product, context._replace(grid=own_grid))
        leaves, structure = jax.tree.flatten(pricer)
        kinds = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        # Each right gets a policy of its own later.
        alone = index if product._holds_rights else None
        whole = end if own is None else None
        rows = 1 if len(product.fixings) == 1 and not _watches_every_step(product) else own_grid.steps
        size = max(rows * context.assets, pricer.width)
        members.append(Member(pricer, own, whole, size, (structure, kinds, own_grid.steps, whole, alone)))
    return members


def _lasting(nodes: np.ndarray) -> int:
    """At least as many nodes. If they are many, the number stays the same when a few have passed."""
    steps = len(nodes) - 1
    return 1 + steps + (0 if steps <= 12 else -steps % (8 if steps <= 64 else 32))


def _watches_every_step(product: Product) -> bool:
    return any(part._continuous or part._has_policy for part in product._parts())


def _own_nodes(product: Product, grid: Grid) -> np.ndarray | None:
    """Node 0 and those that the product reads, at least two in all. None if it reads every one."""
    if _watches_every_step(product):
        return None
    payments = () if product.payments is None else product.payments
    nodes = np.union1d(np.int32(0), grid.nodes([*product._dates(False), *product.fixings, *payments, product.maturity]))
    return np.resize(nodes, max(len(nodes), 2))


class LikeMembers(Node):
    """Members of one shape. Unless there is only one, the leaves of `pricer` have them on a first axis."""

    pricer: PathPricer
    quantities: AnyArray  # (members,)
    nodes: AnyArray | None  # (members, own steps + 1), or without the first axis if they agree
    end: int | None = static()  # their last node, if they have all nodes up to it
    width: int = static()

    @classmethod
    def of(cls, members: Sequence[Member], quantities: AnyArray) -> Self:
        first = members[0]
        pricer = first.pricer if len(members) == 1 else jax.tree.map(stacked_leaves, *(item.pricer for item in members))
        alike = first.nodes is None or all(np.array_equal(first.nodes, item.nodes) for item in members)  # type: ignore[arg-type]
        nodes = first.nodes if alike else stacked_leaves(*(item.nodes for item in members))
        return cls(pricer, quantities, nodes, first.end, sum(item.size for item in members))

    @property
    def example(self) -> PathPricer:
        """One member's pricer, of which only the structure may be read."""
        if len(self.quantities) == 1:
            return self.pricer
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self.pricer)

    def _map(self, function: Callable[[PathPricer, AnyArray | None], PyTree]) -> PyTree:
        """The function of each member's pricer and nodes, along a first axis."""
        if len(self.quantities) == 1:
            return jax.tree.map(lambda x: jnp.asarray(x)[None], function(self.pricer, self.nodes))
        axes = 0, (0 if np.ndim(self.nodes) == 2 else None)  # type: ignore[arg-type]
        return jax.vmap(function, axes, axis_size=len(self.quantities))(self.pricer, self.nodes)

    def _own(self, paths: View, nodes: AnyArray | None) -> View:
        """The paths or the lines on a member's grid."""
        if nodes is not None:
            return paths.through(nodes)
        assert self.end is not None
        return paths.until(self.end)

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        within_steps: list[bool] = []

        def flows(pricer: PathPricer, nodes: AnyArray | None) -> list[tuple[AnyArray, Array, Array | None]]:
            own = pricer.cash_flows(self._own(paths, nodes))
            within_steps.extend(flow.within_step for flow in own)
            places = jnp.arange((self.end or 0) + 1, dtype=np.int32) if nodes is None else jnp.asarray(nodes)
            # A period that began before today keeps its node -1.
            return [
                (
                    amounts,
                    places[-1:] if at is None else places[at],
                    None if begun is None else jnp.append(places, -1)[begun],
                )
                for amounts, at, _, begun in own
            ]

        quantities = jnp.asarray(self.quantities)[:, None, None]
        return [
            CashFlows(
                (quantities * amounts).reshape(-1, amounts.shape[-1]),
                nodes.ravel(),
                within_step,
                None if begun is None else begun.ravel(),
            )
            for (amounts, nodes, begun), within_step in zip(self._map(flows), within_steps, strict=True)
        ]

    def line_mean(self, line: Line, interval: Interval, weight: Weight) -> Array:
        assert weight is None or self.nodes is None
        means = self._map(lambda pricer, nodes: line_mean(pricer, self._own(line, nodes), interval, weight))
        return jnp.sum(jnp.asarray(self.quantities)[:, None] * means, axis=0)

    def notionals(self, spot: Array) -> Array:
        """Each member's, for a quantity of 1."""
        return self._map(lambda pricer, _: spot.max() if (size := pricer.notional(spot)) is None else size)

    def inner_function(self, paths: Paths) -> Array | None:
        values = self._map(lambda pricer, nodes: pricer.inner_function(self._own(paths, nodes)))
        return None if values is None else jnp.sum(jnp.abs(self.quantities)[:, None] * values, axis=0)

    def influence(self, spot: Array, forwards: Array) -> Array:
        """Every member counts alike, since each needs a slope at its own dates, whatever its size and sign."""
        steps = jnp.arange(len(forwards), dtype=np.int32)

        def influence(pricer: PathPricer, nodes: AnyArray | None) -> Array:
            if self.end == 0:
                return jnp.zeros_like(forwards)
            ends: AnyArray = steps[: self.end] + 1 if nodes is None else nodes[1:]
            own_forwards = forwards[jnp.maximum(ends - 1, 0)]
            own = pricer.influence(spot, own_forwards)
            own = jnp.ones_like(own_forwards) if own is None else abs(own)
            own = safe_divide(own, own.max())
            # Each of the portfolio's steps takes that of the member's step around it, and 0 after the last.
            around = jnp.sum(ends[None] <= steps[:, None], axis=1, dtype=np.int32)
            return jnp.pad(own, ((0, 1), (0, 0)))[around]

        return self._map(influence).sum(axis=0)


def stacked_leaves(*leaves: PyTree) -> AnyArray:
    return jnp.stack(leaves) if is_traced(leaves) else np.stack(leaves)
