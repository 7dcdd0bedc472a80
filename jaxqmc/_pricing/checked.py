"""A discounted payoff whose derivatives are right or refused, and whose value is NaN on bad traced input."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import JUMP, KINK, constant, refuse_derivative, spoil_derivative
from jaxqmc._core.functions import functions_in, refusing_obstacles
from jaxqmc._core.pytree import static
from jaxqmc._core.types import Real
from jaxqmc._integration.estimate import Terms
from jaxqmc._integration.integrand import Integrand, Wrapped
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.bonds import reads_bonds, with_bonds
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme

_MOST_PATHS = 2.0**32  # in all replicates together
_LEAST_DEVIATION = 1e-4


class CheckedPayoff(Wrapped):
    """The discounted payoff as a function of a standard normal vector of length `dimension`."""

    _terms: Terms
    _payment_size: Array
    valid: Array | None  # whether the traced inputs keep their rules
    maybe_flat: Array | None  # the next, where a trace hides it
    flat: bool = static()  # whether preintegration found no direction
    bare_smoothness: int = static()  # of the payoff without preintegration
    product: str = static()
    method: str = static()

    def __repr__(self) -> str:
        return f"<discounted payoff of {self.dimension} normals>"

    def _guard(self, values: Array, pointwise: bool) -> Array:
        order = self.bare_smoothness if self.flat else self._smoothness
        values = values if pointwise else refusing_obstacles(values, self.inner)
        if order == JUMP and self.flat:
            message = (
                f"A derivative of this {self.product} would miss its jump, and be wrong. The assets cannot all move "
                "with their weights, so method 'auto' cannot integrate the jump. Use method='pca'"
            )
            values = refuse_derivative(JUMP, message, values, self.inner)
        elif order == JUMP and pointwise and functions_in(self.inner):
            values = self.inner._guard(values, pointwise)
        elif order == JUMP and pointwise:
            message = (
                f"A derivative of this {self.product} at single points would miss its jump, and be wrong. "
                "Differentiate jaxqmc.price, or jaxqmc.expect of this integrand itself"
            )
            values = refuse_derivative(JUMP, message, values, self.inner)
        elif order <= KINK:
            message = (
                f"A second derivative of this {self.product} under method {self.method!r} would miss a kink, and be "
                "wrong. Use jaxqmc.greeks for gamma, or take differences of jax.grad with a fixed key"
            )
            values = refuse_derivative(KINK, message, values, self.inner)
        if self.maybe_flat is not None and self.bare_smoothness < order:
            values = spoil_derivative(self.bare_smoothness, values, self.maybe_flat)
        return values if self.valid is None else values * jnp.where(self.valid, 1, jnp.nan).astype(values.dtype)


@set_up_jit
def assemble(fit: Fit, scheme: Scheme, pricer: PathPricer, now: Real | None) -> tuple[Integrand, Terms, Array]:
    """The integrand as seen from the time `now`, with its terms and the size of a payment."""
    scheme = scheme if now is None else scheme.seen_from(now)
    simulation = scheme.simulation()
    pricer = with_bonds(pricer, scheme.bonds()) if reads_bonds(pricer) else pricer
    integrand, notional = fit.integrand(DiscountedPayoff(simulation, pricer)), pricer.notional(simulation.spot)
    payment_size = (simulation.spot.max() if notional is None else notional) * float(integrand._smoothness <= KINK)
    payment_size = payment_size if (most := pricer.most_paid()) is None else jnp.minimum(payment_size, most)
    if not isinstance(simulation, GaussianSimulation):
        return integrand, Terms(notional), payment_size
    # A payment that no path has made counts as one path's, unless its chance is known to be smaller still.
    payment_size *= jnp.minimum(_MOST_PATHS * constant(pricer.most_chance(simulation)), 1)
    deviations = simulation.deviations()
    return (
        integrand,
        _terms(notional, deviations, pricer.smoothness == JUMP),
        jnp.where(deviations.any(), payment_size, 0),
    )


def _terms(notional: Array | None, deviations: Array, jumps: bool) -> Terms:
    """In float32, the last digit of a spot can be a noticeable share of how far it moves, as within an hour."""
    if deviations.dtype == np.float64:
        return Terms(notional)
    deviation = constant(jnp.sqrt(jnp.sum(deviations**2, axis=0)).max())
    leverage = jnp.where(deviation > 0, 1 / jnp.maximum(deviation, _LEAST_DEVIATION), 1)
    # A jump's size is a quarter of its notional, and the density is at most 0.4.
    return Terms(notional * jnp.maximum(leverage / 10, 1) if jumps and notional is not None else notional, leverage)
