"""The part of a model that pays dividends in cash."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, not_negative
from jaxqmc._core.pytree import derived
from jaxqmc._core.types import Times
from jaxqmc._market.dividends import CashDividends, DividendTable, dividend_dates, dividend_shape
from jaxqmc._models.base import Model
from jaxqmc._paths.path import State


class DividendModel(Model, built_in=True):
    """A model that may declare the field `cash_dividends`, which it converts by `as_dividends`."""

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
        amounts = jax.tree.leaves(self.cash_dividends)
        return [*super()._rules(), *(not_negative("cash_dividends.amounts", values) for values in amounts)]
