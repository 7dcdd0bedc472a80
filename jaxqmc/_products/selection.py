"""A pricer on some of a model's assets."""

from typing import Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.pytree import Node, forwarded, static
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.lines.interval import WHOLE_LINE, Interval
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.basket import Basket
from jaxqmc._products.pricer import (
    Extremum,
    LinePricer,
    PathPricer,
    Regressor,
    Weight,
    is_exact,
    line_mean,
    line_smoothness,
    on_line,
)

# One asset, which a product then sees as plain numbers; several; or None for the model as it is.
Assets: TypeAlias = int | tuple[int, ...] | None


def within(outer: Assets, inner: Assets) -> Assets:
    """The model's assets that are the `inner` ones among the `outer` ones."""
    if outer is None or inner is None:
        return inner if outer is None else outer
    chosen = Selection.of(inner, np.size(outer))
    indices = np.atleast_1d(outer)[chosen.indices].tolist()
    return indices[0] if isinstance(inner, int) else tuple(indices)


class Selection(Node):
    """Some of the `total` assets. They are a leaf, so that a portfolio's like members share a program."""

    indices: AnyArray
    total: int = static()

    @classmethod
    def of(cls, assets: int | tuple[int, ...], total: int) -> Self:
        if np.max(assets) >= total:
            raise ValueError(f"assets must be less than the number of assets, {total}, got {assets}")
        return cls(np.atleast_1d(assets).astype(np.int32), total)

    def take(self, x: Array, axis: int = 0) -> Array:
        return jnp.take(x, self.indices, axis, mode="clip")

    def spread(self, x: AnyArray) -> AnyArray:
        """Numbers for these assets, on a last axis, with 0 for the others. They stay on the host if they are there."""
        places = self.indices[:, None] == np.arange(self.total, dtype=np.int32)[None]
        xp = jnp if is_traced((x, places)) else np
        return xp.where(places.reshape(*(1,) * (x.ndim - 1), *places.shape), x[..., None], 0).sum(axis=-2)

    def paths(self, paths: Paths) -> Paths:
        returns, variances, ratios = (
            None if x is None else self.take(x, 1) for x in (paths.returns, paths.variances, paths.ratios)
        )
        correlation = None if paths.correlation is None else self.take(self.take(paths.correlation), 1)
        own = paths._replace(today=self.take(paths.today), variances=variances, ratios=ratios, correlation=correlation)
        assert returns is not None
        return own._replace(returns=returns)

    def line(self, line: Line) -> Line:
        return Line(self.paths(line.base), self.take(line.slope, 1), line.normal, line.guess)

    def simulation(self, simulation: Simulation) -> Simulation:
        """Only what guides choices: it makes no paths."""
        factor = jnp.eye(self.total) if simulation.correlation_factor is None else simulation.correlation_factor
        own = self.take(simulation.spot), self.take(simulation.carry, 1), simulation.discounts
        return _Glimpse(*own, self.take(factor), self.take(simulation.deviations(), 1), simulation.lognormal)


class _Glimpse(Simulation):
    correlation_factor: Array
    sizes: Array
    is_lognormal: bool = static()

    @property
    def lognormal(self) -> bool:
        return self.is_lognormal

    def deviations(self) -> Array:
        return self.sizes


class SelectedPricer(LinePricer):
    """The `inner` pricer sees those assets alone. The others get no weight and no sign."""

    inner: PathPricer
    selection: Selection

    smoothness = forwarded("inner")
    pays_early = forwarded("inner")
    bridge_normals = forwarded("inner")
    width = forwarded("inner")
    main_nodes = forwarded("inner")
    one_sum = forwarded("inner")
    most_paid = forwarded("inner")
    linear = forwarded("inner")

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        return self.inner.cash_flows(self.selection.paths(paths))

    def most_chance(self, simulation: Simulation) -> Real:
        return self.inner.most_chance(self.selection.simulation(simulation))

    def seldom_pays(self, simulation: Simulation, direction: Array | None = None) -> Array | None:
        return self.inner.seldom_pays(self.selection.simulation(simulation), direction)

    def notional(self, spot: Array) -> Array | None:
        return self.inner.notional(self.selection.take(spot))

    def inner_function(self, paths: Paths) -> Array | None:
        return self.inner.inner_function(self.selection.paths(paths))

    def influence(self, spot: Array, forwards: Array) -> Array | None:
        own = self.inner.influence(self.selection.take(spot), self.selection.take(forwards, 1))
        return None if own is None else jnp.asarray(self.selection.spread(own))

    def regressors(self, spot: Array, forwards: Array) -> list[Regressor] | None:
        def spread(own: Regressor) -> Regressor:
            if isinstance(own, Extremum):
                return own._replace(basket=Basket(self.selection.spread(own.basket.weights), self.selection.total))
            return jnp.asarray(self.selection.spread(own))

        own = self.inner.regressors(self.selection.take(spot), self.selection.take(forwards, 1))
        return None if own is None else list(map(spread, own))

    @property
    def _capable(self) -> LinePricer:
        assert isinstance(self.inner, LinePricer)
        return self.inner

    @property
    def preintegrates(self) -> bool:
        return on_line(self.inner) is not None

    @property
    def exact(self) -> bool:
        return is_exact(self.inner)

    @property
    def line_smoothness(self) -> int:
        return line_smoothness(self.inner)

    def signs(self) -> AnyArray:
        return self.selection.spread(self._capable.signs())

    def exercised(self, line: Line, interval: Interval) -> Array:
        return self._capable.exercised(self.selection.line(line), interval)

    def support(self, line: Line) -> Interval:
        return self._capable.support(self.selection.line(line))

    def line_mean(self, line: Line, interval: Interval = WHOLE_LINE, weight: Weight = None) -> Array:
        assert weight is None  # A barrier around it has moved inside.
        return line_mean(self.inner, self.selection.line(line), interval)
