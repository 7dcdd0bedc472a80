"""The Black-Scholes model, for one asset or several."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, not_negative
from jaxqmc._core.numerics import as_complex, safe_divide, safe_sqrt
from jaxqmc._core.types import RealLike
from jaxqmc._market.curve import Term, as_term, integrate_term, term_knots, term_values
from jaxqmc._market.dividends import CashDividends
from jaxqmc._market.plausibility import warn_if_percentage
from jaxqmc._models.gaussian import GaussianModel, Increments, Moments


class BlackScholes(GaussianModel, built_in=True):
    """Geometric Brownian motions: ``dS / S = (rate - dividend) dt + volatility dW``.

    For several assets, `spot`, `volatility` and `dividend` are vectors, and plain numbers stand for all assets.

    >>> model = BlackScholes(spot=[100, 96], rate=0.04, volatility=[0.2, 0.1], correlation=0.5)

    Args:
        spot: Today's spot.
        rate: The continuously compounded interest rate: a number or a `Curve`.
        volatility: As a fraction: 0.2 is 20%. A `Curve` may stand for it, or for one asset's entry.
        dividend: The continuous dividend yield, in the same forms as `volatility`.
        correlation: A matrix, one number for all pairs, or None for independent assets.
        cash_dividends: `Dividends` that are paid besides the yield, or a list with one, or None, for each asset.
    """

    spot: RealLike
    rate: Term
    volatility: Term
    dividend: Term = 0.0
    correlation: RealLike | None = None
    cash_dividends: CashDividends = None

    _deterministic_rates: ClassVar[bool] = True
    _lognormal: ClassVar[bool] = True
    _by_asset: ClassVar[tuple[str, ...]] = ("spot", "volatility", "dividend")
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"volatility": (0, np.inf)}

    def __post_init__(self) -> None:
        self._set(volatility=as_term("volatility", self.volatility, per_asset=True))
        self._accept()
        for values in term_values(self.volatility):
            warn_if_percentage("volatility", values)

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), *(not_negative("volatility", values) for values in term_values(self.volatility))]

    def _knots(self, horizon: float, continuous: bool) -> list[float]:
        # The correlation of two assets' moves over a step is the given one only if their volatilities hold still.
        return super()._knots(horizon, continuous) + (term_knots(self.volatility) if self._assets > 1 else [])

    def _increments(self, times: Array, layout: None) -> Increments:
        return NormalIncrements(deviations(self.volatility, times, self._assets), self._correlation_factor())

    def _cumulant(self, maturity: Array, powers: Array) -> Array:
        return lognormal_cumulant(self.volatility, maturity, powers)


def lognormal_cumulant(volatility: Term, maturity: Array, powers: Array) -> Array:
    variance = integrate_term(volatility, jnp.stack([0 * maturity, maturity]), power=2)[0, 0]
    return 0.5 * as_complex(variance) * powers * (powers - 1)


def deviations(volatility: Term, times: Array, assets: int) -> Array:
    """The standard deviations of the log-returns between the times: ``(steps, assets)``."""
    if assets == 1 and term_knots(volatility):
        deviation = safe_sqrt(integrate_term(volatility, times, power=2))
    else:  # Linear in the volatility, so that vega is right at 0 too.
        deviation = safe_divide(integrate_term(volatility, times), safe_sqrt(jnp.diff(times))[:, None])
    return jnp.broadcast_to(deviation, (len(deviation), assets))


class NormalIncrements(Increments):
    """Steps of known standard deviation ``(steps, assets)``."""

    deviation: Array
    correlation_factor: Array | None

    def moments(self, normals: Array) -> Moments:
        deviation = self.deviation[:, :, None]
        return Moments(-0.5 * deviation**2, deviation, deviation**2)

    def typical_deviation(self) -> Array:
        return self.deviation

    def cumulant(self, powers: Array) -> Array:
        return 0.5 * jnp.sum(as_complex(self.deviation**2) * powers * (powers - 1), axis=0)
