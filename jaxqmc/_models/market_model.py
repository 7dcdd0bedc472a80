"""What the built-in models share: the market's arguments, their conversion and their rules."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, as_optional, as_real, not_negative
from jaxqmc._core.pytree import derived
from jaxqmc._core.types import RealLike, Times
from jaxqmc._market.correlation import asset_shape, correlation_factor, correlation_rules
from jaxqmc._market.curve import as_term, term_shape
from jaxqmc._market.dividends import CashDividends, DividendTable, as_dividends, dividend_dates, dividend_shape
from jaxqmc._models.base import Model
from jaxqmc._paths.path import State


class MarketModel(Model, built_in=True):
    """A model that may declare the field `cash_dividends`. One for several assets declares `correlation` too."""

    _by_asset: ClassVar[tuple[str, ...]] = ()  # the arguments that may have an entry for each asset

    @derived
    def correlation(self) -> RealLike | None:
        return None

    @derived
    def cash_dividends(self) -> CashDividends:
        return None

    @derived
    def dates(self) -> Times:
        return dividend_dates(self.cash_dividends)

    def on_date(self, state: State, index: Array) -> State:
        if (table := DividendTable.of(self.cash_dividends)) is None:
            return state
        return state._replace(spot=jnp.maximum(state.spot - jnp.asarray(table.amounts)[index], 0))

    def _accept(self, *parameters: str) -> None:
        """Convert and check the market's arguments, and these `parameters`, which are numbers."""
        for name in ("spot", *parameters):
            self._set(**{name: as_real(name, getattr(self, name), (0, 1) if name in self._by_asset else (0,))})
        several = bool(self._by_asset)
        self._set(rate=as_term("rate", self.rate), dividend=as_term("dividend", self.dividend, per_asset=several))
        if several:
            self._set(correlation=as_optional("correlation", self.correlation, (0, 2)))
        self._accept_dividends()
        self._check()

    def _accept_dividends(self) -> None:
        if self.cash_dividends is not None:
            self._set(cash_dividends=as_dividends(self.cash_dividends))

    @property
    def _shape(self) -> tuple[int, ...]:
        if not self._by_asset:
            return super()._shape
        shapes = {name: term_shape(getattr(self, name)) for name in self._by_asset}
        return asset_shape(shapes | {"cash_dividends": dividend_shape(self.cash_dividends)}, self.correlation)

    def _correlation_factor(self) -> Array | None:
        """A factor of the correlation of the spots' Brownian motions, or None if they are independent."""
        if self._assets == 1 or self.correlation is None:
            return None
        return correlation_factor(self.correlation, self._assets)

    def start(self) -> State:
        return State(jnp.broadcast_to(jnp.asarray(self.spot), self._shape))

    @property
    def _has_dates(self) -> bool:
        return isinstance(self.cash_dividends, DividendTable) or super()._has_dates

    def _with_leaf_times(self) -> Self:
        model, table = super()._with_leaf_times(), DividendTable.of(self.cash_dividends)
        return model if table is None else model._replace(cash_dividends=table)

    def _check(self) -> None:
        if dividend_shape(self.cash_dividends) not in ((), (self._assets,)):
            raise ValueError(
                f"cash_dividends must have one entry for each of the {self._assets} assets, "
                f"got {dividend_shape(self.cash_dividends)[0]}"
            )
        if (dates := dividend_dates(self.cash_dividends)) and dates != tuple(self.dates):
            raise ValueError(f"cash_dividends must be None, since {type(self).__name__} has dates of its own")
        super()._check()

    def _rules(self) -> list[Rule]:
        assets, rules = self._assets, super()._rules()  # The first checks the shapes.
        rules += [not_negative("cash_dividends.amounts", values) for values in jax.tree.leaves(self.cash_dividends)]
        correlation = self.correlation if self._by_asset else None
        return rules if correlation is None else rules + correlation_rules(correlation, assets)
