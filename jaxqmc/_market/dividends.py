"""Dividends in cash."""

from collections.abc import Sequence
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_array, as_real, as_times, enforce, is_traced, not_negative, show, warn
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, RealLike, Times
from jaxqmc._paths.grid import merged

# A table has a multiple of this many rows, so that its shape seldom changes when a dividend has been paid.
_ROWS = 16


class Dividends(Node):
    """Dividends in cash, as the `cash_dividends` of a model.

    The spot drops by each amount at its time, and not below 0. A fixing at that time sees the spot after the drop.
    The gradient in `amounts` is the sensitivity to each dividend.

    >>> dividends = Dividends(times=[0.25, 0.75], amounts=[1.5, 1.6])

    Args:
        times: The ex-dividend times, in order. Leave today's out: one at time 0 is subtracted, with a warning.
        amounts: One amount for each time, in the units of the spot.
    """

    times: Times = static()
    amounts: RealLike

    def __post_init__(self) -> None:
        times, amounts = as_times("times", self.times), as_real("amounts", self.amounts, (1,))
        self._set(times=times, amounts=amounts)
        if len(times) != len(amounts):
            raise ValueError(f"amounts must have one entry for each of the {len(times)} times, got {len(amounts)}")
        enforce([not_negative("amounts", amounts)])
        if times and not times[0]:
            warn(
                "times has a dividend dated today, which is subtracted from the spot. A spot that is quoted on the "
                "ex-date has fallen already, so leave that dividend out, as a book's market does"
            )


# No dividends, the same for all assets, or those of each asset.
CashDividends: TypeAlias = Dividends | Sequence[Dividends | None] | None


def as_dividends(value: object) -> CashDividends:
    """Convert the argument `cash_dividends`. A list becomes a tuple."""
    if value is None or isinstance(value, Dividends):
        return value
    if isinstance(value, list | tuple) and all(item is None or isinstance(item, Dividends) for item in value):
        return tuple(value) if any(value) else None
    raise TypeError(
        f"cash_dividends must be jaxqmc.Dividends(times, amounts), or a list with one for each asset, got {show(value)}"
    )


class DividendTable(Dividends):
    """All assets' dividends as compiled programs take them. The times are leaves, and rows of zeros fill it up."""

    times: AnyArray  # type: ignore[assignment]  # (rows,): the `dividend_dates`, and then the last again
    amounts: AnyArray  # (rows, assets), or (rows,) if all assets pay the same

    @classmethod
    def of(cls, dividends: CashDividends) -> "DividendTable | None":
        """None if nothing is paid."""
        if isinstance(dividends, DividendTable):
            return dividends
        if not (dates := dividend_dates(dividends)):
            return None
        times = np.pad(dates, (0, -len(dates) % _ROWS), mode="edge")
        paying = [(asset, item) for asset, item in enumerate(_by_asset(dividends)) if item]
        rows = np.concatenate([np.searchsorted(dates, item.times, side="right") - 1 for _, item in paying])
        columns = np.concatenate([np.full(len(item.times), asset) for asset, item in paying])
        places = np.zeros((len(times), len(_by_asset(dividends)), len(rows)), float_type())
        places[rows, columns, np.arange(len(rows))] = 1
        places, amounts = (
            places.reshape(len(times), *dividend_shape(dividends), -1),
            [as_array(item.amounts) for _, item in paying],
        )
        table: AnyArray = _placed(places, amounts) if is_traced(amounts) else places @ np.concatenate(amounts)
        return cls._unchecked(times=times, amounts=table)

    def of_asset(self, asset: int) -> Self:
        return self._replace(amounts=self.amounts[:, asset]) if self.amounts.ndim > 1 else self


@jax.jit
def _placed(places: Array, amounts: list[Array]) -> Array:
    return contract("...n,n->...", places, jnp.concatenate([part.astype(places.dtype) for part in amounts]))


def dividend_shape(dividends: CashDividends) -> tuple[int, ...]:
    """``(assets,)`` if they are given asset by asset, else ``()``."""
    if isinstance(dividends, DividendTable):
        return dividends.amounts.shape[1:]
    return (len(dividends),) if isinstance(dividends, Sequence) else ()


def dividend_dates(dividends: CashDividends) -> tuple[float, ...]:
    """The times at which any asset pays."""
    return () if dividends is None else merged(time for item in _by_asset(dividends) if item for time in item.times)


def _by_asset(dividends: CashDividends) -> Sequence[Dividends | None]:
    return dividends if isinstance(dividends, Sequence) else [dividends]
