"""The geometric Asian as a control for the arithmetic one, under a model with a characteristic function.

Far from the Feller condition most of the noise comes from bursts of variance, which no choice of coordinates
smooths. They move both averages alike. The control's mean is that of the model itself, so it also takes away most
of the bias of the sub-steps.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import as_complex, safe_divide, safe_sqrt
from jaxqmc._core.running import remaining_sum
from jaxqmc._core.types import PyTree
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.control import Control
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.quantities import Arithmetic, Geometric

_PANELS = 384
_REACH = 200.0  # of the quadrature, over the standard deviation of the log of the average
# Beside the mean: the error with half the panels, which is 100 times that with all or more; and that of the tail.
_HALVED_TOLERANCE, _TAIL_TOLERANCE = 1e-4, 1e-6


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
    # With u = sinh(t) / 2, the trapezoidal rule in t converges exponentially.
    width = jnp.arcsinh(2 * _REACH / jnp.clip(deviation, 1e-4, 1)) / _PANELS
    t = width * jnp.arange(_PANELS + 1, dtype=width.dtype)
    powers = jnp.append(0.5 + 0.5j * as_complex(jnp.sinh(t)), 1)
    cumulants = simulation.cumulant(as_complex(weights)[:, None] * powers[None])
    finite = jnp.isfinite(cumulants).all()
    moneyness = jnp.log(simulation.spot[0] / strike) + jnp.sum(weights * simulation.carry[:, 0])
    # The moments of the average over the strike.
    moments = jnp.exp(jnp.where(finite, cumulants, 0) + powers * as_complex(moneyness))
    forward, terms = moments[-1].real, (2 / np.pi * width * moments[:-1].real / jnp.cosh(t)).at[0].divide(2)
    least = terms.sum()  # the mean of the lesser of that ratio and 1
    price = (forward if sign > 0 else 1) - least
    rounding = float(np.finfo(t.dtype).eps) * least
    halved, tail = abs(least - 2 * terms[::2].sum()), abs(moments[-_PANELS // 32 : -1]).max() / jnp.cosh(t[-1])
    converged = jnp.maximum(halved - _HALVED_TOLERANCE * price, tail - _TAIL_TOLERANCE * price) < 4 * rounding
    return strike * price, finite & converged & (price > 1e4 * rounding)
