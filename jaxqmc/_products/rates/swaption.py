"""The right to enter a swap."""

from typing import ClassVar

import numpy as np

from jaxqmc._core.checks import Rule, as_times, not_negative, show
from jaxqmc._core.pytree import static
from jaxqmc._core.types import Times
from jaxqmc._paths.grid import latest
from jaxqmc._products.base import Context, Product, Terminal, require_times
from jaxqmc._products.custom import is_custom
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.rates.periods import EntryPricer
from jaxqmc._products.rates.swap import Swap
from jaxqmc._products.rights.pricer import Policy, RightPricer
from jaxqmc._products.rights.right import BasisFunction, Right


class Swaption(Right, built_in=True):
    """The right to enter, at one of `times`, the periods of `swap` that begin then or later.

    It is European with one time, and Bermudan with several.

    >>> bermudan = Swaption(Swap(0.034, times=[2, 3, 4, 5], start=1.0), times=[1, 2, 3, 4])

    Args:
        swap: The `Swap`, as the holder would have it.
        times: The dates of exercise.
        basis, policy: As for `Bermudan`. The basis gets the model's factors, and no spots.
    """

    swap: Swap
    times: Times = static()
    basis: BasisFunction | None = static(default=None)
    policy: Policy | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.swap, Swap) or is_custom(self.swap):
            raise TypeError(f"swap must be a jaxqmc.Swap with its own cash flows, got {show(self.swap)}")
        self._set(times=(times := as_times("times", self.times)))
        require_times(times)
        if not self.swap._periods.to_come(np.array(times[:1])).any():
            raise ValueError(f"times must start while a period of the swap is still to begin, got {times[0]}")
        if times[-1] > latest(self.swap.maturity):
            raise ValueError(f"times must end by the swap's maturity, {self.swap.maturity}, got {times[-1]}")
        self._check_parts()
        self._check()

    @property
    def underlying(self) -> Product:
        return _Entry._unchecked(swap=self.swap, maturity=self.times[-1])

    def _pricer(self, context: Context) -> RightPricer:
        return self._on_nodes(context, context.grid.nodes(self.times))


class _Entry(Terminal, built_in=True):
    """The right on one date, settled in cash."""

    swap: Swap
    maturity: float = static()

    _reads_spots: ClassVar[bool] = False

    def _rules(self) -> list[Rule]:
        # A negative one would turn the swap round, where the user may mean a short position.
        return [*self.swap._rules(), not_negative("swap.notional", self.swap.notional)]

    def _pricer(self, context: Context) -> PathPricer:
        return EntryPricer(self.swap._periods.remainder(context))
