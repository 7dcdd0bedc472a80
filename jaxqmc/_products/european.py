"""European calls and puts on an asset, a basket or a spread."""

from jaxqmc._core.checks import as_optional, as_real, as_time
from jaxqmc._core.pytree import static
from jaxqmc._core.types import Real, RealLike
from jaxqmc._products.base import Context, Terminal, sign_of
from jaxqmc._products.basket import Basket
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.quantities import FinalValue


class EuropeanStyle(Terminal, built_in=True):
    """A call or a put that is exercised at maturity."""

    strike: Real
    maturity: float = static()
    kind: str = static(default="call")

    def __post_init__(self) -> None:
        sign_of(self.kind)
        self._set(strike=as_real("strike", self.strike), maturity=as_time("maturity", self.maturity))
        self._check()


class European(EuropeanStyle, built_in=True):
    """Pays ``max(B - strike, 0)`` for a call, or ``max(strike - B, 0)`` for a put, where B is the basket.

    >>> spread = European(strike=4.0, maturity=1.0, weights=[1, -1])

    Args:
        strike: The strike.
        maturity: The time of expiry and payment, in years.
        kind: ``"call"`` or ``"put"``.
        weights: Those of the assets in the basket. By default they are equal and sum to 1.
    """

    weights: RealLike | None = None

    def __post_init__(self) -> None:
        self._set(weights=as_optional("weights", self.weights, (1,)))
        super().__post_init__()

    @property
    def _weights(self) -> RealLike | None:
        return self.weights

    def _pricer(self, context: Context) -> PathPricer:
        return OptionPricer(FinalValue(Basket(self.weights, context.assets)), self.strike, sign_of(self.kind))
