"""Heston's stochastic volatility model, for one asset or several."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.numerics import contract
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import RealLike
from jaxqmc._market.curve import Term
from jaxqmc._market.dividends import CashDividends
from jaxqmc._models.gaussian import Increments
from jaxqmc._models.heston.stochastic_variance import VARIANCE_PARAMETERS, StochasticVariance
from jaxqmc._paths.path import State, Step
from jaxqmc._paths.sub_steps import SubSteps


class Heston(StochasticVariance, built_in=True):
    """A spot whose variance v starts at `v0` and reverts to `theta`.

        dS / S = (rate - dividend) dt + sqrt(v) dW,    dv = kappa (theta - v) dt + xi sqrt(v) dB,

    where W and B have correlation `rho`. The Feller condition need not hold. Vega is the derivative in ``sqrt(v0)``.
    A product sees v as ``path.factors["variance"]``.

    For several assets all but `rate` may be vectors, and plain numbers stand for all assets. Each has its own
    variance, with ``B = rho W + sqrt(1 - rho**2) Z`` for a Z that is independent of everything else.

    >>> model = Heston(spot=100, rate=0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)

    Args:
        spot: Today's spot.
        rate: The interest rate: a number or a `Curve`.
        v0: Today's variance: 0.04 is a volatility of 20%.
        kappa: The speed at which the variance reverts.
        theta: The variance to which it reverts.
        xi: The volatility of the variance.
        rho: The correlation of the spot with its variance.
        dividend: The dividend yield: a number or a `Curve`.
        steps_per_year: The fewest sub-steps that the variance takes in a year. Early dates get more.
        correlation: That of the spots' W: a matrix, one number for all pairs, or None for independent assets.
        cash_dividends: `Dividends` that are paid besides the yield, or a list with one, or None, for each asset.
    """

    spot: RealLike
    rate: Term
    v0: RealLike
    kappa: RealLike
    theta: RealLike
    xi: RealLike
    rho: RealLike
    dividend: Term = 0.0
    steps_per_year: int = static(default=32)
    correlation: RealLike | None = None
    cash_dividends: CashDividends = None

    _by_asset: ClassVar[tuple[str, ...]] = ("spot", *VARIANCE_PARAMETERS, "dividend")

    def __post_init__(self) -> None:
        self._accept(*VARIANCE_PARAMETERS)

    @derived
    def normals_per_step(self) -> int:
        return 2 * self._assets

    @property
    def _stepped(self) -> bool:
        # Given several variance paths, the spots' correlation over a step differs from path to path.
        return super()._stepped or self._shape != ()

    def step(self, state: State, step: Step) -> State:
        assets = self._assets
        own, other = step.normals[:assets], step.normals[assets : 2 * assets]
        if (factor := self._correlation_factor()) is not None:
            own = contract("ab,b->a", factor, own)
        return self._diffuse(state, step, jnp.reshape(own, self._shape), jnp.reshape(other, self._shape))

    def _increments(self, times: Array, layout: SubSteps) -> Increments:
        return self._diffusion(times, layout)
