"""The normal inverse Gaussian model."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, known, positive, warn
from jaxqmc._core.numerics import as_complex
from jaxqmc._core.types import Real
from jaxqmc._market.curve import Term
from jaxqmc._market.plausibility import LARGEST_USUAL_VOLATILITY, warn_if_infinite_variance
from jaxqmc._models.gaussian import GaussianModel, Increments
from jaxqmc._models.levy.clocks import inverse_gaussian_table
from jaxqmc._models.levy.subordinated import subordinated_increments


class NormalInverseGaussian(GaussianModel, built_in=True):
    """A Levy model with tail steepness `alpha`, asymmetry `beta` and scale `delta` a year.

    With ``gamma = sqrt(alpha**2 - beta**2)`` and an inverse Gaussian clock G of mean ``delta t / gamma`` and
    variance ``delta t / gamma**3``,

        log S(t) = log S(0) + (rate - dividend + omega) t + beta G(t) + W(G(t)),

    where ``omega = delta (sqrt(alpha**2 - (beta + 1)**2) - gamma)`` makes the forward right.
    Vega is the derivative in the yearly standard deviation
    ``alpha sqrt(delta / gamma**3)``, moved through `delta`. Paths jump, so continuous monitoring is refused.

    >>> model = NormalInverseGaussian(spot=100, rate=0.05, alpha=15, beta=-5, delta=0.5)

    Args:
        spot: Today's spot.
        rate: The interest rate: a number or a `Curve`.
        alpha: The steepness of the tails.
        beta: The asymmetry.
        delta: The scale, for one year.
        dividend: The dividend yield: a number or a `Curve`.
    """

    spot: Real
    rate: Term
    alpha: Real
    beta: Real
    delta: Real
    dividend: Term = 0.0

    _deterministic_rates: ClassVar[bool] = True
    _jumps: ClassVar[bool] = True
    _diffuses: ClassVar[bool] = False
    normals_per_step: ClassVar[int] = 2
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"alpha": (0.5, 1e4), "delta": (0, np.inf)}

    def __post_init__(self) -> None:
        self._accept("alpha", "beta", "delta")
        volatility = known(self._volatility)
        if volatility is not None and volatility > LARGEST_USUAL_VOLATILITY:
            warn(
                f"alpha, beta and delta mean a volatility of {volatility:.0%}. Were they fitted to returns "
                "as percentages? If so, multiply alpha and beta by 100 and divide delta by 100"
            )
        warn_if_infinite_variance("alpha - beta - 2", self.alpha - self.beta - 2)

    def _gamma(self, power: int = 0) -> Real:
        """The gamma of the law tilted by this power of the spot."""
        return ((self.alpha - self.beta - power) * (self.alpha + self.beta + power)) ** 0.5

    @property
    def _volatility(self) -> Real:
        return self.alpha / self._gamma() * (self.delta / self._gamma()) ** 0.5

    def _rules(self) -> list[Rule]:
        return [
            *super()._rules(),
            positive("alpha", self.alpha),
            positive("delta", self.delta),
            positive("alpha - abs(beta)", self.alpha - abs(self.beta)),
            Rule(
                "alpha - beta",
                self.alpha - self.beta,
                lambda x: x > 1,
                "above 1, or the spot has no finite forward",
            ),
        ]

    def _increments(self, times: Array, layout: None) -> Increments:
        gamma = jnp.asarray(self._gamma())
        omega = -self.delta * (2 * self.beta + 1) / (gamma + self._gamma(1))
        mean = self.delta / gamma
        return subordinated_increments(times, inverse_gaussian_table, self.delta * gamma, omega, self.beta * mean, mean)

    def _cumulant(self, maturity: Array, powers: Array) -> Array:
        alpha, beta, scale = (
            as_complex(jnp.asarray(x, maturity.dtype)) for x in (self.alpha, self.beta, self.delta * maturity)
        )

        def rate(p: Array | int) -> Array:
            """gamma less that of the tilted law, in a form that does not cancel."""
            gammas = (jnp.sqrt((alpha - beta - power) * (alpha + beta + power)) for power in (0, p))
            return p * (2 * beta + p) / jnp.add(*gammas)

        return scale * (rate(powers) - powers * rate(1))

    def shift_volatility(self, shift: Array) -> dict[str, Real]:
        return {"delta": self.delta * (1 + shift / self._volatility) ** 2}
