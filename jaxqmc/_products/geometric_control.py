"""The geometric Asian as a control for the arithmetic one, under a model with a characteristic function.

Far from the Feller condition most of the noise comes from bursts of variance, which no choice of coordinates
smooths. They move both averages alike. The control's mean is that of the model itself, so it also takes away most
of the bias of the sub-steps.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import as_complex, finite, safe_divide, safe_sqrt
from jaxqmc._core.running import remaining_sum
from jaxqmc._core.types import PyTree
from jaxqmc._integration.fourier import Spectrum, powers_for
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.control import Control
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.quantities import Arithmetic, Geometric

_PANELS = 32
_REACH = 200.0  # of the quadrature, over the standard deviation of the log of the average
_TOLERANCE = 1e-6  # of its error, beside the mean


class GeometricAverage(Control):
    """The same option on the geometric average of the future fixings (Kemna and Vorst, 1990).

    Its mean is Lewis's (2001) Fourier integral. Where that has not converged, the control is left out.
    """

    mean: Array
    option: OptionPricer
    quantity: Array  # of that option; 0 where the control is left out

    name: ClassVar[str] = "geometric control"

    @staticmethod
    def applies(pricer: PathPricer, times: np.ndarray) -> bool:
        if not isinstance(pricer, OptionPricer) or len(times) < 3:
            return False
        average = pricer.quantity
        return isinstance(average, Arithmetic) and average.basket.single and not average.floating

    @classmethod
    def of(
        cls, simulation: Simulation, pricer: OptionPricer, fitted: PyTree = None, slope: Array | None = None
    ) -> Self:
        assert isinstance(pricer.quantity, Arithmetic)
        average = pricer.quantity
        spot, shares = simulation.spot[0], jnp.asarray(average.shares)
        future = shares[1:].sum()
        strike = safe_divide(pricer.strike - average.known - shares[0] * spot, future)
        uncertain = strike > 0
        strike, shares = jnp.where(uncertain, strike, spot), safe_divide(shares.at[0].set(0), future)
        price, converged = _geometric_price(simulation, remaining_sum(shares[1:]), strike, pricer.sign)
        quantity = jnp.where(uncertain & converged, future, 0)
        option = OptionPricer(Geometric(average.basket, 0.0, shares, False, shares.cumsum()), strike, pricer.sign)
        return cls(jnp.where(quantity > 0, quantity * simulation.discounts[-1] * price, 0), option, quantity)

    def line_mean(self, pricer: OptionPricer, line: Line, uniforms: Array) -> Array:
        return pricer.line_mean(line) - self.quantity * self.option.line_mean(line._replace(sums=None))


def _geometric_price(simulation: Simulation, weights: Array, strike: Array, sign: int) -> tuple[Array, Array]:
    """The undiscounted option on the spot times exp(sum of weighted log-returns), and whether that is accurate."""
    deviation = lax.stop_gradient(safe_sqrt(jnp.sum((weights * simulation.deviations()[:, 0]) ** 2)))
    moneyness = jnp.log(simulation.spot[0] / strike) + jnp.sum(weights * simulation.carry[:, 0])
    powers = powers_for(_REACH / jnp.clip(deviation, 1e-4, 1), _PANELS)
    cumulants = simulation.cumulant(as_complex(weights)[:, None] * jnp.append(powers, 1)[None])
    usable, cumulants = jnp.isfinite(cumulants).all(), finite(cumulants)
    # The means of the average over the strike, and of the lesser of that and 1.
    spectrum = Spectrum.of(powers, cumulants[:-1])
    forward, least = jnp.exp(cumulants[-1].real + moneyness), spectrum.capped_mean(moneyness[None])[0]
    price, rounding = (forward if sign > 0 else 1) - least, float(np.finfo(least.dtype).eps) * least
    converged = spectrum.error(moneyness) < _TOLERANCE * price + 100 * rounding
    return strike * price, usable & converged & (price > 1e4 * rounding)
