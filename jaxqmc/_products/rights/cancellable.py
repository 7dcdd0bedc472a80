"""Products that the issuer may call, or the holder may put."""

import numpy as np

from jaxqmc._core.checks import as_array, as_choice, as_real, show
from jaxqmc._core.pytree import static
from jaxqmc._core.types import RealLike, Times
from jaxqmc._paths.grid import latest
from jaxqmc._products.asian import Asian
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Context, Product
from jaxqmc._products.custom import is_custom
from jaxqmc._products.rights.pricer import Policy, RightPricer
from jaxqmc._products.rights.right import BasisFunction, Right, decision_nodes


class Cancellable(Right, built_in=True):
    """At each of `times`, after that date's cash flow, one side may end the rest for an amount in cash.

    A flow whose fixings have all passed is still paid. One that reads no fixing, such as a bond's principal, is not.
    A `Swap` or a `Cap` keeps the periods that began before that date.
    The right lapses when the underlying ends: at an autocall, at a knock-out, and at maturity.

    >>> from jaxqmc import Autocallable
    >>> note = Autocallable([1, 2, 3], initial=100, autocall=1.1, coupon=0.08, coupon_barrier=0.7, knock_in=0.6)
    >>> callable_note = Cancellable(note, times=[1, 2], amount=1.0)

    Args:
        underlying: Any product without a right of its own.
        times: The dates at which it may be cancelled.
        amount: What the holder is then paid: one number, or one for each of `times`.
        by: ``"issuer"`` or ``"holder"``.
        basis, policy: As for `Bermudan`.
    """

    underlying: Product
    times: Times = static()
    amount: RealLike
    by: str = static(default="issuer")
    basis: BasisFunction | None = static(default=None)
    policy: Policy | None = None

    def __post_init__(self) -> None:
        self._check_parts()
        self._check_times()
        as_choice("by", self.by, ("issuer", "holder"))
        self._set(amount=as_real("amount", self.amount, (0, 1)))
        if as_array(self.amount).shape not in ((), (len(self.times),)):
            raise ValueError(f"amount must have one entry for each of {len(self.times)} times, got {show(self.amount)}")
        self._check()

    def _pricer(self, context: Context) -> RightPricer:
        dates = context.grid.nodes(self.times)
        amounts = as_array(self.amount) * np.ones(len(dates))
        return self._on_nodes(
            context,
            dates,
            amounts=amounts[np.minimum(np.searchsorted(dates, decision_nodes(context.grid, dates)), len(dates) - 1)],
            side=1 if self.by == "holder" else -1,
            lags=any(map(_may_fix_early, self.underlying._parts())),
        )


def _may_fix_early(product: Product) -> bool:
    """Whether a payment may come later than the last fixing that it reads."""
    if isinstance(product, Barrier) and product.continuous:
        return product.window is not None
    if isinstance(product, Asian | Barrier):
        return latest(max(product.times, default=0.0)) < product.maturity or is_custom(product)
    return is_custom(product)
