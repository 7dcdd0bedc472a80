"""A product on some of a model's assets."""

import numbers
from collections.abc import Iterator, Sequence
from typing import ClassVar

from jaxqmc._core.checks import Rule, as_count, entries, show
from jaxqmc._core.pytree import forwarded, static
from jaxqmc._products.base import BuiltIn, Product
from jaxqmc._products.portfolio import Portfolio
from jaxqmc._products.selection import Assets, within


class OnAssets(BuiltIn, built_in=True):
    """The product as if the model had only these assets. A `Barrier` or a right around it sees only those too.

    >>> from jaxqmc import European
    >>> on_the_second = OnAssets(European(100.0, 1.0), 1)

    Args:
        product: Any product.
        assets: The index of one asset, counted from 0, or a list of them in the order that the product takes.
    """

    product: Product
    assets: int | Sequence[int] = static()

    times = forwarded("product")
    fixings = forwarded("product")
    payments = forwarded("product")
    maturity = forwarded("product")
    bond_maturities = forwarded("product")
    _dates = forwarded("product")
    _fixed_dates = forwarded("product")
    _reads_one_date = forwarded("product")
    _reads_spots: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.product, Product):
            raise TypeError(f"product must be a product, such as jaxqmc.European(...), got {show(self.product)}")
        listed = None if isinstance(self.assets, numbers.Number) else entries(self.assets)
        if listed is None:
            self._set(assets=as_count("assets", self.assets, 0))
        else:
            self._set(assets=(indices := tuple(as_count("assets", item, 0) for item in listed)))
            if not 0 < len(set(indices)) == len(indices):
                raise ValueError(f"assets must hold at least one index, and none twice, got {show(listed)}")
        self._split()
        self._check()

    def _inner(self) -> Sequence[Product]:
        return (self.product,)

    def _rules(self) -> list[Rule]:
        return self.product._rules()

    def _reduced(self) -> Product:
        return self._replace(product=self.product._reduced())

    def _split(self) -> tuple[Assets, Product]:
        inner, bare = self.product._split()
        if isinstance(bare, Portfolio) and bare._holds_rights:  # Each right stays a member, and gets its policy.
            return None, bare._replace(products=tuple(self._replace(product=item) for item in bare.products))
        return within(self.assets if isinstance(self.assets, int) else tuple(self.assets), inner), bare


def on_assets(product: Product, assets: Assets) -> Product:
    """The inverse of `Product._split`."""
    return product if assets is None else OnAssets._unchecked(product=product, assets=assets)


def placed_parts(product: Product, outer: Assets = None) -> Iterator[tuple[Product, Assets]]:
    """The product and all those inside it, each with the assets that it sees."""
    inner, bare = product._split()
    yield bare, (assets := within(outer, inner))
    for part in bare._inner():
        yield from placed_parts(part, assets)
