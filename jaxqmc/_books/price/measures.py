"""The figures that a book adds up over its trades, and the keys that name them."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from jaxqmc._books.price.samples import Sample


class Scenario(NamedTuple):
    spot_shift: float  # as a share of each spot
    volatility_shift: float  # added to each volatility


class Axes(NamedTuple):
    """The layout of a surface. Trades that share it, and the underlying, share a grid of vegas."""

    times: tuple[float, ...]
    strikes: tuple[tuple[float | None, ...], ...]  # one row, or one for each time
    local: bool


class Distance(NamedTuple):
    """One of a trade's levels, in the units of what it watches."""

    title: str
    underlying: str
    level: float
    spot: float

    @property
    def share(self) -> float:
        """The relative move that takes the spot there."""
        return self.level / self.spot - 1 if self.spot > 0 else math.nan


class Outlook(NamedTuple):
    """The levels of a note or a barrier, and how it may end."""

    distances: Sequence[Distance]
    calls: Sequence[tuple[float, Sample]] = ()  # each time, with the chance of a call then
    knock_in: Sample | None = None
    knock_out: Sample | None = None
    life: Sample | None = None  # the mean, in years


# What is measured, and of what: ("value",), ("delta", name), ("gamma", name, other), ("quotes", name, axes), ...
Key: TypeAlias = tuple[str | Axes | Scenario, ...]
Contributions: TypeAlias = dict[Key, Sample]
# The key that says that a trade's grids were worked out, even if it has none.
GRIDS: Key = ("grids",)
