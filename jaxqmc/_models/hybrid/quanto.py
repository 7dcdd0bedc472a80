"""Foreign assets whose payments are made in another currency, one unit for one."""

from jaxqmc._core.checks import Rule, as_array, as_real, not_negative, show
from jaxqmc._core.types import RealLike
from jaxqmc._market.curve import Term, as_term, term_values
from jaxqmc._market.plausibility import warn_if_percentage, warn_of_units
from jaxqmc._models.base import Model
from jaxqmc._models.hybrid.composite import Composite, check_model, composition_of, own_rules
from jaxqmc._models.hybrid.constituents import Constituents, Exchange


class Quanto(Composite, built_in=True):
    """The assets of `model` are foreign, and a product pays their numbers in another currency.

    Each spot's drift falls by ``correlation * fx_volatility`` times its own volatility at that moment. So under a
    smile the adjustment differs from strike to strike, which a changed dividend yield cannot match. Rho moves `rate`
    alone.

    >>> from jaxqmc import BlackScholes
    >>> model = Quanto(BlackScholes(100, 0.05, 0.2), rate=0.08, fx_volatility=0.1, correlation=0.3)

    Args:
        model: Any model whose rates are known. Its `rate` is that of the foreign currency.
        rate: That of the payment currency: a number or a `Curve`.
        fx_volatility: That of the exchange rate: a number or a `Curve`.
        correlation: That of the exchange rate, in the payment currency for one foreign unit, with each spot's Brownian
            motion: one number, or one for each asset.
    """

    model: Model
    rate: Term
    fx_volatility: Term
    correlation: RealLike

    def __post_init__(self) -> None:
        check_model("model", self.model)
        self._set(rate=as_term("rate", self.rate), fx_volatility=as_term("fx_volatility", self.fx_volatility))
        self._set(correlation=as_real("correlation", self.correlation, (0, 1)))
        inner = composition_of(self.model)
        for index in inner.discounting:
            name = type(inner.members[index]).__name__
            raise ValueError(
                f"model must not have a random rate, since foreign rates are known, got a {name}. For a random "
                "rate in the payment currency, put the Quanto and a HullWhite in a Hybrid"
            )
        if as_array(self.correlation).shape not in ((), (inner.motions,)):
            raise ValueError(
                f"correlation must be one number, or one for each of the {inner.motions} assets, "
                f"got {show(self.correlation)}"
            )
        self._check()
        warn_of_units("rate", self.rate)
        warn_if_percentage("fx_volatility", term_values(self.fx_volatility)[0])

    def _own_rules(self) -> list[Rule]:
        return [
            *own_rules(self.model),
            not_negative("fx_volatility", term_values(self.fx_volatility)[0]),
            Rule("correlation", self.correlation, lambda x: abs(x) <= 1, "between -1 and 1"),
        ]

    def _composition(self) -> Constituents:
        inner = composition_of(self.model)
        exchanges = *inner.exchanges, Exchange(self.fx_volatility, self.correlation, range(inner.motions))
        return inner._replace(foreign=(True,) * len(inner.members), exchanges=exchanges, rate=self.rate)
