"""From a netting set to its positions, on the host. Those of one shape are stacked, and share a program."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_array, is_traced
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._exercise.policy import PolicyPricer
from jaxqmc._exercise.rights import PROBES, fixing_dates
from jaxqmc._exposure.gradients import moving_regressions
from jaxqmc._exposure.hedge import Clock, Intervals
from jaxqmc._exposure.position import NettedTrade, OwnGrid, Watch
from jaxqmc._exposure.scenarios import Scenarios
from jaxqmc._exposure.swaps import SwapValue
from jaxqmc._integration.sampling import Sampling
from jaxqmc._models.base import Model
from jaxqmc._models.hybrid.joint import Joint
from jaxqmc._paths.grid import Grid
from jaxqmc._points.pilot import Purpose
from jaxqmc._pricing.exercise import fitted_right
from jaxqmc._products.barrier.continuous import ContinuousBarrierPricer
from jaxqmc._products.base import Context, Product
from jaxqmc._products.custom import is_custom, pricer_of, reads_factors
from jaxqmc._products.members import stacked_leaves
from jaxqmc._products.on_assets import on_assets
from jaxqmc._products.portfolio import Portfolio
from jaxqmc._products.rates.swap import Swap
from jaxqmc._products.rates.swaption import Swaption
from jaxqmc._products.rights.pricer import RightPricer
from jaxqmc._products.rights.trackers import tracker_of
from jaxqmc._products.selection import Assets, within

_FEWEST_DATES = 16


class Holding(NamedTuple):
    """A product that is no portfolio, on some of the assets."""

    product: Product
    assets: Assets
    quantity: Real


def holdings_of(product: Product, outer: Assets = None, quantity: Real = 1.0) -> Iterator[Holding]:
    inner, bare = product._split()
    assets = within(outer, inner)
    if not isinstance(bare, Portfolio) or is_custom(bare):
        yield Holding(bare, assets, quantity)
        return
    assert bare.quantities is not None
    for member, own in zip(bare.products, as_array(bare.quantities), strict=True):
        yield from holdings_of(member, assets, quantity * own)


def with_swaps(product: Product) -> list[Product]:
    """The product, and the swaps that its swaptions may become."""
    return [product, *(part.swap for part in product._parts() if isinstance(part, Swaption))]


class NettedTrades(NamedTuple):
    """What every position is made from."""

    scenarios: Scenarios
    context: Context
    dates: np.ndarray  # the nodes at which values are wanted
    clock: Clock
    model: Model  # as the user gave it
    sampling: Sampling

    def groups(self, holdings: Sequence[Holding]) -> list[NettedTrade]:
        """The leaves of each have its trades on a first axis."""
        shapes = defaultdict(list)
        for position in map(self._position, holdings):
            leaves, structure = jax.tree.flatten(position)
            shapes[structure, tuple(map(np.shape, leaves))].append(position)
        return [jax.tree.map(stacked_leaves, *alike) for alike in shapes.values()]

    def _position(self, holding: Holding) -> NettedTrade:
        product, assets, quantity = holding
        quantity = quantity if isinstance(quantity, Array) else np.asarray(quantity, float_type())
        context, selection = (self.context, None) if assets is None else self.context.on(assets)
        if isinstance(product, Swap) and not is_custom(product):
            return NettedTrade(quantity, SwapValue.of(product, context, self.dates))
        nodes, last, continuous = self._own_nodes(product)
        grid, end = Grid(context.grid.times[nodes], last), len(nodes) - 1
        view, own, live = OwnGrid(nodes, selection, continuous), context._replace(grid=grid), self.dates < nodes[last]
        pricer, policy, other, swap = pricer_of(product, own), None, None, None
        if isinstance(pricer, RightPricer):
            exercise = nodes[np.append(pricer.nodes, last)]
            swap = SwapValue.of(product.swap, context, self.dates, exercise) if isinstance(product, Swaption) else None
            policy, other = self._policies(holding, _with_drawn_hits(pricer)._replace(last=end), view)
            pricer, tracker = policy.right.underlying, policy.right.tracker
        else:
            pricer, tracker = _with_drawn_hits((pricer, tracker_of(product, pricer, own)))
        on_spots = context.has_assets and any(part._reads_spots for part in product._parts())
        dates = np.where(live, np.searchsorted(nodes, self.dates), end).astype(np.int32)
        watch = Watch.of(pricer, tracker, dates, end, on_spots)
        times = context.grid.times[self.dates]
        ahead = np.sqrt(np.maximum(product.maturity - times, 0) / np.maximum(times, 1e-9)).astype(float_type())
        factors = self._factors(assets if on_spots else (), reads_factors(pricer))
        spots = np.arange(self.context.assets) if selection is None else selection.indices
        drivers = np.concatenate([spots[: None if on_spots else 0], self.context.assets + factors]).astype(np.int32)
        intervals = Intervals.of(self.clock, context.grid.times, self.dates, nodes[last])
        return NettedTrade(quantity, swap, view, watch, live, ahead, factors, intervals, drivers, policy, other)

    def _own_nodes(self, product: Product) -> tuple[np.ndarray, int, bool]:
        """Its own and those of exposure, padded to one of a few lengths; its last; and whether it needs them all."""
        grid, continuous = self.context.grid, any(part._continuous for part in product._parts())
        end = grid.nodes([product.maturity])[0]
        if continuous:
            return np.minimum(np.arange(grid.steps + 1, dtype=np.int32), end), int(end), True
        own = grid.nodes([0, *product._dates(False), *product.fixings, *(product.payments or ()), product.maturity])
        events = np.flatnonzero(np.diff(grid.times) == 0) if product._holds_rights else np.zeros(0, int)
        own = np.union1d(own, [0, *events, *(events + 1)])
        nodes = np.union1d(own, self.dates)
        nodes = nodes[nodes <= end].astype(np.int32)
        length = len(self.dates) + max(1 << (len(own) - 1).bit_length(), _FEWEST_DATES)
        return np.pad(nodes, (0, length - len(nodes)), mode="edge"), len(nodes) - 1, False

    def _policies(self, holding: Holding, right: RightPricer, view: OwnGrid) -> tuple[PolicyPricer, PyTree]:
        """The right with the policy that `price` fits to it alone, and the regressions of a second fit."""
        is_given, key = right.policy is not None, self.sampling.key
        right = right._replace(policy=None, basis=None)
        if right.lags:
            right = right._replace(fixed=_fixing_dates(*constant((self.scenarios, right, view)), key))
        bare = PolicyPricer._unchecked(right=right, regressions=None, responses=None, own_basis=None, timeline=None)
        if not np.any(right.allowed):
            return bare, None
        trade = on_assets(holding.product, holding.assets), self.model
        problem, fitted, _ = fitted_right(*trade, key)
        policy = bare._replace(regressions=fitted.regressions, own_basis=fitted.own_basis)
        if is_given:
            return policy, None
        if is_traced(trade):
            policy = policy._replace(regressions=moving_regressions(problem, fitted, self.sampling))
        return policy, fitted_right(*constant(trade), Purpose.OTHER_POLICY.key(key))[1].regressions

    def _factors(self, assets: Assets, reads_all: bool) -> np.ndarray:
        """The rows of the model's factors that move these assets or the rate."""
        model, shapes = self.scenarios.scheme.model, self.context.factors()
        chosen, parts = [True], [shapes]
        if isinstance(model, Joint) and not (model.single or reads_all or assets is None):
            own, parts = np.atleast_1d(assets), shapes
            chosen = [
                index == model.discounting or bool(np.any((span.start <= own) & (own < span.stop)))
                for index, (_, span, _) in enumerate(model._placed())
            ]
        sizes = [sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(part)) for part in parts]
        return np.flatnonzero(np.repeat(chosen, sizes)).astype(np.int32)


def _with_drawn_hits(tree: PyTree) -> PyTree:
    """A netting set's value is not linear in a trade's, so each path must know whether it has hit a barrier."""

    def is_barrier(part: object) -> bool:
        return isinstance(part, ContinuousBarrierPricer)

    def drawn(part: PyTree) -> PyTree:
        return part._replace(underlying=_with_drawn_hits(part.underlying), sampled=True) if is_barrier(part) else part

    return jax.tree.map(drawn, tree, is_leaf=is_barrier)


@set_up_jit
def _fixing_dates(scenarios: Scenarios, right: RightPricer, view: OwnGrid, key: AnyArray) -> list[Array] | None:
    normals = Purpose.FIXING_PROBES.normals(key, len(scenarios.steps), PROBES)
    return fixing_dates(right, view(scenarios.scheme.simulation().simulate(normals)), key)
