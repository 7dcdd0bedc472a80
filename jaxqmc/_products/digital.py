"""Cash-or-nothing options."""

from jaxqmc._core.checks import as_optional, as_real
from jaxqmc._core.types import Real, RealLike
from jaxqmc._products.base import Context, sign_of
from jaxqmc._products.basket import Basket
from jaxqmc._products.european import EuropeanStyle
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.quantities import FinalValue


class Digital(EuropeanStyle, built_in=True):
    """Pays `cash` if the basket ends at or above the strike (a call), or below it (a put).

    >>> option = Digital(strike=100.0, maturity=1.0, kind="put", cash=10.0)

    Args:
        strike: The strike.
        maturity: The time of expiry and payment, in years.
        kind: ``"call"`` or ``"put"``.
        cash: The amount.
        weights: Those of the assets in the basket. By default they are equal and sum to 1.
    """

    cash: Real = 1.0
    weights: RealLike | None = None

    def __post_init__(self) -> None:
        self._set(cash=as_real("cash", self.cash), weights=as_optional("weights", self.weights, (1,)))
        super().__post_init__()

    @property
    def _weights(self) -> RealLike | None:
        return self.weights

    def _pricer(self, context: Context) -> PathPricer:
        return OptionPricer(
            FinalValue(Basket(self.weights, context.assets)), self.strike, sign_of(self.kind), self.cash
        )
