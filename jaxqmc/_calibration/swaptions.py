"""European swaptions that are quoted as normal volatilities, and their prices under Hull and White's model."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqmc._core.checks import as_array, as_real, enforce, positive, show
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.numerics import safe_sqrt
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray, RealLike
from jaxqmc._integration.lines.exponentials import Exponentials
from jaxqmc._integration.lines.interval import Interval
from jaxqmc._market.plausibility import warn_if_not_normal
from jaxqmc._models.base import Model
from jaxqmc._models.rates.hull_white import HullWhite
from jaxqmc._pricing.problem import as_floats
from jaxqmc._products.rates.swaption import Swaption
from jaxqmc._simulation.dynamics import traced

_HALVINGS, _MOST_VOLATILITY = 70, 1.0


class SwaptionQuotes(Node):
    """European swaptions with their normal volatilities, to which `calibrate` fits a `HullWhite`.

    >>> from jaxqmc import Swap, Swaption
    >>> quotes = SwaptionQuotes([Swaption(Swap(0.03, [2, 3], start=1), [1])], volatilities=[0.0095])

    Args:
        swaptions: Each has one time of exercise, after today.
        volatilities: Bachelier's, of each one's forward swap rate: 0.01 is 100 basis points.
    """

    swaptions: Sequence[Swaption]
    volatilities: RealLike

    def __post_init__(self) -> None:
        items = self.swaptions
        if not (isinstance(items, list | tuple) and items and all(isinstance(item, Swaption) for item in items)):
            raise TypeError(f"swaptions must be a list of at least one jaxqmc.Swaption, got {show(items)}")
        for index, item in enumerate(items):
            if len(item.times) > 1 or not item.maturity:
                raise ValueError(f"swaptions[{index}] must have one time, after today, got {show(item.times)}")
        self._set(swaptions=tuple(items), volatilities=(values := as_real("volatilities", self.volatilities, (1,))))
        if len(values) != len(items):
            raise ValueError(f"volatilities must have one entry for each of {len(items)} swaptions, got {len(values)}")
        enforce([positive("volatilities", values)])
        warn_if_not_normal("volatilities", values)


class SwaptionTargets(NamedTuple):
    """Each swap as a holding of bonds. The arrays of two axes are ``(swaptions, bonds)``, filled up with zeros."""

    expiries: AnyArray
    maturities: AnyArray
    holdings: AnyArray  # those that receive the fixed rate
    accruals: AnyArray
    volatilities: AnyArray

    @classmethod
    def of(cls, quotes: SwaptionQuotes) -> Self:
        width = max(len(item.swap.times) for item in quotes.swaptions) + 1
        rows = []
        for item in quotes.swaptions:
            periods = item.swap._periods._replace(sign=-1)
            chosen = periods.to_come(np.array([item.maturity]))
            own = periods.dates, periods.holdings(chosen)[0], np.append(0, chosen[0] * periods.accruals)
            rows.append([np.pad(np.asarray(x), (0, width - len(x))) for x in own])
        expiries = np.array([item.maturity for item in quotes.swaptions])
        maturities, holdings, accruals = np.swapaxes(rows, 0, 1)
        return cls(
            expiries, np.maximum(maturities, expiries[:, None]), holdings, accruals, as_array(quotes.volatilities)
        )

    def errors(self, model: Model) -> np.ndarray:
        """The model's normal volatilities less the quoted ones."""
        prices, distances = map(np.asarray, _time_values(self, as_floats(traced(model))))
        low, high = np.zeros_like(prices), _MOST_VOLATILITY * np.sqrt(self.expiries)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            d = distances / middle
            short = middle * (scipy.stats.norm.pdf(d) - d * scipy.special.ndtr(-d)) < prices
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(prices >= 0, low / np.sqrt(self.expiries) - self.volatilities, np.nan)


@set_up_jit
def _time_values(targets: SwaptionTargets, model: HullWhite) -> tuple[Array, Array]:
    """Over its annuity: the price of each option that is out of the money, and the size of its swap's value.

    Under the measure of the bond that matures at expiry, each bond is lognormal in one normal. The swap then changes
    its sign once, and the option is a sum of options on bonds (Jamshidian, 1989).
    """

    def one(expiry: Array, maturities: Array, holdings: Array, accruals: Array) -> tuple[Array, Array]:
        bonds = jax.vmap(lambda maturity: model.bond({"excess_rate": 0.0}, 0 * expiry, maturity))(maturities)
        slopes = model._duration(maturities - expiry) * safe_sqrt(model._variance(expiry))
        swap = Exponentials.of(holdings * bonds, slopes, signed=True)
        value, root, annuity = swap.means.sum(), swap.root(), jnp.sum(accruals * bonds)
        option = jnp.where(value > 0, -swap.mean(Interval(None, root)), swap.mean(Interval(root, None)))
        return jnp.maximum(option, 0) / annuity, abs(value) / annuity

    return jax.vmap(one)(*map(jnp.asarray, targets[:4]))
