"""How a note or a barrier ends, under the pricing measure: the chance of a hit, and the expected life."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, RealLike, Times
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.sampling import SamplingKeywords
from jaxqmc._models.base import Model
from jaxqmc._paths.path import Path
from jaxqmc._pricing.price import price
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Product
from jaxqmc._products.on_assets import on_assets
from jaxqmc._products.selection import Assets

_NODES = 12  # of the quadrature over a continuous barrier's window


class _Undiscounted(Product, built_in=True):
    """Payments that are worth their `amounts` today. Inside a knock-out, each counts with its chance of survival."""

    times: Times = static()
    amounts: AnyArray
    weights: RealLike | None  # of the basket that the barrier watches

    _may_read_ahead = False

    @property
    def payments(self) -> Times:  # type: ignore[override]
        return self.times

    @property
    def _weights(self) -> RealLike | None:
        return self.weights

    def cash_flows(self, path: Path) -> Array:
        return jnp.asarray(self.amounts) / path.discounts


def survival(barrier: Barrier, assets: Assets, model: Model, **keywords: Unpack[SamplingKeywords]) -> Estimate:
    """The chance that no level is hit."""
    return _while_unhit(barrier, np.eye(len(_watches(barrier)[0]))[-1], assets, model, keywords)


def watched_life(barrier: Barrier, assets: Assets, model: Model, **keywords: Unpack[SamplingKeywords]) -> Estimate:
    """The mean of the time from the first watch to a hit or to maturity."""
    return _while_unhit(barrier, _watches(barrier)[1], assets, model, keywords)


def first_watch(barrier: Barrier) -> float:
    return ((barrier.window or [0.0]) if barrier.continuous else barrier.times)[0]


def _while_unhit(
    barrier: Barrier, amounts: np.ndarray, assets: Assets, model: Model, keywords: SamplingKeywords
) -> Estimate:
    inner = _Undiscounted(tuple(_watches(barrier)[0].tolist()), amounts, barrier._weights)
    return price(on_assets(barrier._replace(underlying=inner, knock="out", rebate=0.0), assets), model, **keywords)


def _watches(barrier: Barrier) -> tuple[np.ndarray, np.ndarray]:
    """Times up to maturity, and the weights that integrate the chance of survival over them."""
    if barrier.continuous:
        start, end = barrier.window or (0.0, barrier.maturity)
        # That chance falls as the root of time at first, so Gauss's rule is taken in the root.
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        roots = (nodes + 1) / 2
        times = np.append(start + (end - start) * roots**2, end)
        lengths = np.append((end - start) * roots * weights, barrier.maturity - end)
    else:
        times = np.array(barrier.times)
        lengths = np.diff(times, append=barrier.maturity)
    if times[-1] < barrier.maturity:
        times, lengths = np.append(times, barrier.maturity), np.append(lengths, 0.0)
    return times, lengths
