"""Heston's variance times a leverage that makes the quotes reprice."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from jaxqmc._core.checks import Rule, as_array, not_negative
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import RealLike
from jaxqmc._market.curve import Term
from jaxqmc._market.dividends import CashDividends
from jaxqmc._market.plausibility import warn_if_percentage
from jaxqmc._models.heston.cumulant import VarianceParameters
from jaxqmc._models.heston.model import Heston
from jaxqmc._models.heston.stochastic_variance import VARIANCE_PARAMETERS
from jaxqmc._models.leverage.base import LeverageModel
from jaxqmc._models.leverage.drivers import Driver, HestonDriver
from jaxqmc._models.leverage.levered import PARTICLES
from jaxqmc._models.local.implied.surface import ImpliedSurface


class StochasticLocalVolatility(LeverageModel, built_in=True):
    """Heston's model, times a leverage L of the time and the spot that makes the quotes reprice.

        dS / S = (rate - dividend) dt + L(t, S) sqrt(v) dW,    dv = kappa (theta - v) dt + mixing xi sqrt(v) dB,

    where W and B have correlation `rho`. L is fitted by particles, and the error of that fit is part of a price's
    `bias`. Every Greek holds the quotes fixed, so it includes the change in L. Vega raises all the quotes. A product
    sees v as ``path.factors["variance"]``. For several assets all but `rate` may be vectors, as in `Heston`.

    >>> surface = ImpliedSurface([0.5, 1.0], [80, 100, 120], [[0.25, 0.20, 0.18], [0.24, 0.21, 0.19]])
    >>> model = StochasticLocalVolatility(100, 0.03, surface, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)

    Args:
        spot: Today's spot, or a vector of them.
        rate: The interest rate: a number or a `Curve`.
        surface: An `ImpliedSurface`. For several assets, a list with one for each, or one for all.
        v0, kappa, theta, xi, rho: As in `Heston`.
        dividend: The dividend yield: a number or a `Curve`, or one for each asset.
        correlation: That of the spots' W: a matrix, one number for all pairs, or None for none.
        cash_dividends: `Dividends` that are paid besides the yield, or a list with one, or None, for each asset.
        mixing: The share of `xi` that is kept. With 0 the model is `LocalVolatility`.
        steps_per_year: The fewest time steps in a year. Those of the fit grow with it.
        particles: How many paths fit the leverage, a power of two.
    """

    spot: RealLike
    rate: Term
    surface: ImpliedSurface | Sequence[ImpliedSurface]
    v0: RealLike
    kappa: RealLike
    theta: RealLike
    xi: RealLike
    rho: RealLike
    dividend: Term = 0.0
    correlation: RealLike | None = None
    cash_dividends: CashDividends = None
    mixing: RealLike = 1.0
    steps_per_year: int = static(default=32)
    particles: int = static(default=PARTICLES)

    _by_asset: ClassVar[tuple[str, ...]] = ("spot", "surface", *VARIANCE_PARAMETERS, "dividend", "mixing")

    def __post_init__(self) -> None:
        self._accept_surfaces(*VARIANCE_PARAMETERS, "mixing")
        for name in ("v0", "theta"):
            warn_if_percentage(name, getattr(self, name), power=2)

    @derived
    def normals_per_step(self) -> int:
        return 2 * self._assets

    def _heston(self) -> Heston:
        """The model without its leverage, and with nothing that the variance does not need."""
        parameters = {name: getattr(self, name) for name in VARIANCE_PARAMETERS}
        parameters["xi"] = as_array(self.xi) * as_array(self.mixing)
        market = {
            "spot": np.ones(self._shape),
            "rate": 0.0,
            "dividend": 0.0,
            "correlation": None,
            "cash_dividends": None,
        }
        return Heston._unchecked(**market, **parameters, steps_per_year=self.steps_per_year)

    def _rules(self) -> list[Rule]:
        own = [
            not_negative("xi", self.xi),
            Rule("mixing", self.mixing, lambda x: (x >= 0) & (x <= 1), "between 0 and 1"),
        ]
        return [*super()._rules(), *own, *self._heston()._rules()]

    def _drivers(self) -> list[Driver]:
        parameters = self._heston()._variance()
        return [
            HestonDriver(VarianceParameters(*(x.ravel()[asset] for x in parameters))) for asset in range(self._assets)
        ]
