"""Several products as one."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, as_real, is_traced, known, show
from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import AnyArray, RealLike, Times
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.grid import merged
from jaxqmc._paths.line import Line
from jaxqmc._products.base import BuiltIn, Context, Product
from jaxqmc._products.members import LikeMembers, members_of
from jaxqmc._products.pricer import LinePricer, PathPricer, Weight, is_exact, line_smoothness, on_line
from jaxqmc._products.selection import Assets


class Portfolio(BuiltIn, built_in=True):
    """The sum of several products, priced on shared paths, with one error bar and one gradient.

    >>> from jaxqmc import European
    >>> call_spread = Portfolio([European(100.0, 1.0), European(110.0, 1.0)], quantities=[1, -1])

    Args:
        products: The members, which may end at different times.
        quantities: How many of each are held, negative for a short position. By default one of each.
    """

    products: Sequence[Product]
    quantities: RealLike | None = None

    _reads_spots: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.products, list | tuple) or not all(isinstance(item, Product) for item in self.products):
            raise TypeError(f"products must be a list of products, got {show(self.products)}")
        if not self.products:
            raise ValueError("products must hold at least one product, got none")
        count = len(self.products)
        quantities = as_real("quantities", np.ones(count) if self.quantities is None else self.quantities, (1,))
        if len(quantities) != count:
            raise ValueError(f"quantities must have one entry for each of the {count} products, got {show(quantities)}")
        self._set(products=tuple(self.products), quantities=quantities)
        self._check()

    @property
    def times(self) -> Times:
        return merged(time for product in self.products for time in product.times)

    @derived
    def fixings(self) -> Times:
        return merged(time for product in self.products for time in product.fixings)

    @derived
    def payments(self) -> Times | None:
        return merged(
            time for item in self.products for time in ([item.maturity] if item.payments is None else item.payments)
        )

    @derived
    def maturity(self) -> float:
        return max(product.maturity for product in self.products)

    def _reads_one_date(self) -> bool:
        return all(product._reads_one_date() for product in self.products)

    def _fixed_dates(self) -> Times:
        return [time for product in self.products for time in (*product._fixed_dates(), product.maturity)]

    def _dates(self, exact_bridge: bool) -> Times:
        return [time for product in self.products for time in (*product._dates(exact_bridge), product.maturity)]

    def _rules(self) -> list[Rule]:
        return [rule for product in self.products for rule in product._rules()]

    def _inner(self) -> Sequence[Product]:
        return self.products

    def _split(self) -> tuple[Assets, Product]:
        each = [product._split() for product in self.products]
        if all(assets is None for assets, _ in each) or self._holds_rights or not self._has_pricer:
            return None, self
        choices = {assets for assets, bare in each if any(part._reads_spots for part in bare._parts())}
        if len(choices) != 1 or None in choices:
            return None, self
        return choices.pop(), self._replace(products=tuple(bare for _, bare in each))

    def _pricer(self, context: Context) -> PathPricer:
        members = members_of(self.products, context)
        # One line serves all members only if none needs an asset to fall that another needs to rise.
        signs = [known(pricer.signs()) for pricer in filter(None, (on_line(member.pricer) for member in members))]
        rows = [row for row in signs if row is not None]
        agree = len(rows) == len(signs) > 0 and np.all(np.min(rows, axis=0) * np.max(rows, axis=0) >= 0)
        common = np.sign(np.sum(rows, axis=0)) if agree else None
        assert self.quantities is not None
        quantities, shapes = as_array(self.quantities), defaultdict(list)
        for index, member in enumerate(members):
            shapes[member.shape].append(index)
        groups = [LikeMembers.of([members[i] for i in like], quantities[np.array(like)]) for like in shapes.values()]
        twins = _first_equal([self.products[index] for like in shapes.values() for index in like])
        ends = context.grid.nodes([product.maturity for product in self.products])
        return PortfolioPricer(groups, common, twins, bool(ends.min() < ends.max()))


def _first_equal(products: Sequence[Product]) -> np.ndarray:
    """For each product, the index of the first that is known to be the same."""
    seen: dict[Hashable, int] = {}
    indices = []
    for index, product in enumerate(products):
        leaves, structure = jax.tree.flatten(product)
        numbers = tuple(id(leaf) if is_traced(leaf) else np.asarray(leaf).tobytes() for leaf in leaves)
        indices.append(seen.setdefault((structure, numbers), index))
    return np.array(indices, np.int32)


class PortfolioPricer(LinePricer):
    """Each member sees the paths up to its own maturity."""

    groups: list[LikeMembers]
    common_signs: AnyArray | None
    twins: AnyArray  # for each member of each group in turn, the first that equals it
    staggered: bool = static()  # whether the members end at different times

    @property
    def _examples(self) -> list[PathPricer]:
        return [group.example for group in self.groups]

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return [flow for group in self.groups for flow in group.cash_flows(paths)]

    @property
    def smoothness(self) -> int:
        return min(member.smoothness for member in self._examples)

    @property
    def pays_early(self) -> bool:
        return self.staggered or any(member.pays_early for member in self._examples)

    @property
    def bridge_normals(self) -> int:
        return max(member.bridge_normals for member in self._examples)

    @property
    def width(self) -> int:
        return max(group.width for group in self.groups)

    def notional(self, spot: Array) -> Array:
        sizes = jnp.concatenate([group.notionals(spot) for group in self.groups])
        # Opposite positions in one product are worth exactly 0.
        net = jax.ops.segment_sum(jnp.concatenate([group.quantities for group in self.groups]), self.twins, len(sizes))
        return jnp.sum(abs(net) * sizes)

    def inner_function(self, paths: Paths) -> Array | None:
        parts = [group.inner_function(paths) for group in self.groups]
        terms = [part for part in parts if part is not None]
        return sum(terms[1:], terms[0]) if len(terms) == len(parts) else None

    def influence(self, spot: Array, forwards: Array) -> Array | None:
        if not self.preintegrates:
            return None
        total = sum((group.influence(spot, forwards) for group in self.groups), jnp.zeros_like(forwards))
        return jnp.where(self.signs()[None] < 0, -total, total)

    @property
    def preintegrates(self) -> bool:
        return self.common_signs is not None and self.line_smoothness > JUMP

    @property
    def exact(self) -> bool:
        return all(map(is_exact, self._examples))

    @property
    def line_smoothness(self) -> int:
        return min(map(line_smoothness, self._examples))

    def signs(self) -> AnyArray:
        assert self.common_signs is not None
        return self.common_signs

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        means = [group.line_mean(line, interval, weight) for group in self.groups]
        return sum(means[1:], means[0])
