"""The variance gamma model."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, positive
from jaxqmc._core.numerics import as_complex
from jaxqmc._core.types import Real
from jaxqmc._market.curve import Term
from jaxqmc._market.plausibility import warn_if_infinite_variance, warn_if_percentage
from jaxqmc._models.gaussian import GaussianModel, Increments
from jaxqmc._models.levy.clocks import gamma_table
from jaxqmc._models.levy.subordinated import subordinated_increments


class VarianceGamma(GaussianModel, built_in=True):
    """Brownian motion with drift `theta` and volatility `sigma`, on a gamma clock of variance `nu` a year.

    With a clock G of mean t and variance ``nu t``,

        log S(t) = log S(0) + (rate - dividend + omega) t + theta G(t) + sigma W(G(t)),

    where ``omega = log(1 - theta nu - sigma**2 nu / 2) / nu`` makes the forward right.
    Vega is the derivative in `sigma`. Paths jump, so continuous monitoring is refused.

    >>> model = VarianceGamma(spot=100, rate=0.1, sigma=0.12, nu=0.2, theta=-0.14)

    Args:
        spot: Today's spot.
        rate: The interest rate: a number or a `Curve`.
        sigma: The volatility of the Brownian motion.
        nu: The variance of the clock after a year.
        theta: The drift of the Brownian motion.
        dividend: The dividend yield: a number or a `Curve`.
    """

    spot: Real
    rate: Term
    sigma: Real
    nu: Real
    theta: Real
    dividend: Term = 0.0

    _deterministic_rates: ClassVar[bool] = True
    _jumps: ClassVar[bool] = True
    _diffuses: ClassVar[bool] = False
    normals_per_step: ClassVar[int] = 2
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"sigma": (1e-4, np.inf), "nu": (1e-6, 100)}

    def __post_init__(self) -> None:
        self._accept("sigma", "nu", "theta")
        warn_if_percentage("sigma", self.sigma)
        warn_if_infinite_variance(
            "1 - 2 * nu * (theta + sigma**2)", 1 - 2 * self.nu * (self.theta + self.sigma * self.sigma)
        )

    @property
    def _growth(self) -> Real:
        """The growth rate of the spot's mean per unit of clock, before the martingale correction."""
        return self.theta + 0.5 * self.sigma * self.sigma

    def _rules(self) -> list[Rule]:
        return [
            *super()._rules(),
            positive("sigma", self.sigma),
            positive("nu", self.nu),
            Rule(
                "nu * (theta + sigma**2 / 2)",
                self.nu * self._growth,
                lambda x: x < 1,
                "below 1, or the spot has no finite forward",
            ),
        ]

    def _increments(self, times: Array, layout: None) -> Increments:
        omega = jnp.log1p(-self.nu * self._growth) / self.nu
        return subordinated_increments(times, gamma_table, 1 / self.nu, omega, self.theta, self.sigma**2)

    def _cumulant(self, maturity: Array, powers: Array) -> Array:
        sigma, nu, theta, time = (
            as_complex(jnp.asarray(x, maturity.dtype)) for x in (self.sigma, self.nu, self.theta, maturity)
        )
        tilted, forward = (jnp.log1p(-nu * p * (theta + 0.5 * sigma**2 * p)) for p in (powers, 1))
        return time / nu * (powers * forward - tilted)

    def _peaked_until(self, jumps: bool) -> Real:
        # Beside the peak at time t, a call's gamma goes as distance**(2 t / nu - 1), and a digital's as its
        # derivative. From these times on, gamma's bumps err by less than 0.1%.
        return self.nu * (2 if jumps else 1.25)

    def shift_volatility(self, shift: Array) -> dict[str, Real]:
        return {"sigma": self.sigma + shift}
