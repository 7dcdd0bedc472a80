"""Swaps of a fixed rate for a floating one, and caps and floors on that."""

from jaxqmc._core.checks import as_choice
from jaxqmc._core.pytree import static
from jaxqmc._core.types import Real, RealLike, Times
from jaxqmc._market.plausibility import warn_of_units
from jaxqmc._products.base import Context, sign_of
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.rates.periods import OnPeriods, Periods


class Swap(OnPeriods, built_in=True):
    """A fixed rate against each period's simple rate, which is set when the period begins. Both are paid at its end.

    >>> payer = Swap(fixed_rate=0.034, times=[2, 3, 4, 5], start=1.0)

    Args:
        fixed_rate: The simple rate of the fixed leg.
        times: The ends of the periods. Each begins at the time before.
        start: When the first period begins. If that is in the past, give its `running_rate`.
        pay: The leg that the holder pays: ``"fixed"`` or ``"floating"``.
        notional: The amount on which the interest is paid.
        running_rate: The floating rate of the first period, if it has been set.
        accruals: Each period's year fraction, as from `year_fraction`. By default its length in years of 365 days.
    """

    fixed_rate: Real
    times: Times = static()
    start: float = static(default=0.0)
    pay: str = static(default="fixed")
    notional: Real = 1.0
    running_rate: Real | None = None
    accruals: RealLike | None = None

    def __post_init__(self) -> None:
        as_choice("pay", self.pay, ("fixed", "floating"))
        self._accept("fixed_rate")
        warn_of_units("fixed_rate", self.fixed_rate)

    @property
    def _periods(self) -> Periods:
        return self._terms(self.fixed_rate, 1 if self.pay == "fixed" else -1)

    def _pricer(self, context: Context) -> PathPricer:
        return self._periods.pricer(context, optional=False)


class Cap(OnPeriods, built_in=True):
    """On each period of a `Swap`, the interest at its simple rate less that at `strike`, if that is positive.

    >>> floor = Cap(strike=0.03, times=[1.0, 1.5, 2.0], start=0.5, kind="put")

    Args:
        strike: A simple rate.
        times, start, notional, running_rate, accruals: As for `Swap`. A period that begins today counts.
        kind: ``"call"`` for a cap, or ``"put"`` for a floor.
    """

    strike: Real
    times: Times = static()
    start: float = static(default=0.0)
    kind: str = static(default="call")
    notional: Real = 1.0
    running_rate: Real | None = None
    accruals: RealLike | None = None

    def __post_init__(self) -> None:
        sign_of(self.kind)
        self._accept("strike")
        warn_of_units("strike", self.strike)

    @property
    def _periods(self) -> Periods:
        return self._terms(self.strike, sign_of(self.kind))

    def _pricer(self, context: Context) -> PathPricer:
        return self._periods.pricer(context, optional=True)
