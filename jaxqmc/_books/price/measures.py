"""The figures that a book adds up over its trades, and the keys that name them."""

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


# What is measured, and of what: ("value",), ("delta", name), ("gamma", name, other), ("quotes", name, axes), ...
Key: TypeAlias = tuple[str | Axes | Scenario, ...]
Contributions: TypeAlias = dict[Key, Sample]
# The key that says that a trade's grids were worked out, even if it has none.
GRIDS: Key = ("grids",)
