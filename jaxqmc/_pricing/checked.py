"""A discounted payoff whose derivatives are right or refused, and whose value is NaN on bad traced input."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import JUMP, KINK, refuse_derivative, spoil_derivative
from jaxqmc._core.functions import functions_in, refusing_obstacles
from jaxqmc._core.pytree import static
from jaxqmc._integration.estimate import Terms
from jaxqmc._integration.integrand import Wrapped


class CheckedPayoff(Wrapped):
    """The discounted payoff as a function of a standard normal vector of length `dimension`."""

    terms: Terms
    payment_size: Array
    valid: Array | None  # whether the traced inputs keep their rules
    maybe_flat: Array | None  # the next, where a trace hides it
    flat: bool = static()  # whether preintegration found no direction
    bare_smoothness: int = static()  # of the payoff without preintegration
    product: str = static()
    method: str = static()

    def __repr__(self) -> str:
        return f"<discounted payoff of {self.dimension} normals>"

    def _terms(self) -> Terms:
        return self.terms

    def _payment_size(self) -> Array:
        return self.payment_size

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
