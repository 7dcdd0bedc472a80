"""A netting set's exposures over time, and the adjustments for default that follow from them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import Rule, as_real, finite_leaves, holds, not_negative
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import contract, float_type, safe_sqrt
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.estimate import Estimate, is_printable, summarise, with_error
from jaxqmc._market.curve import Term, as_term, integrate_term, term_values
from jaxqmc._market.dated import with_leaf_times
from jaxqmc._market.plausibility import warn_of_units


class Exposure(Node):
    """The profiles that `exposure` gives. V is the netting set's value less any collateral.

    Attributes:
        times: The dates of the profiles, in years.
        quantile: The level of `potential`.
        positive: The mean of ``max(V, 0)`` at each time, discounted to today.
        negative: The same for ``max(-V, 0)``.
        potential: The quantile of ``max(V, 0)``, under the pricing measure. It is not discounted.
    """

    times: tuple[float, ...] = static()
    quantile: float = static()
    positive: Estimate
    negative: Estimate
    potential: Estimate

    def cva(self, hazard: Term, recovery: Real = 0.4) -> Estimate:
        """The present value of the loss if the counterparty defaults, independently of the market.

        It is ``1 - recovery`` times the sum of `positive` at each time, times the chance of a default since the time
        before, or since today.

        Args:
            hazard: The counterparty's rate of default: a number or a `Curve`. It is about the credit spread over
                ``1 - recovery``.
            recovery: The share of an exposure that is recovered.

        Returns:
            The credit valuation adjustment, which is not negative.
        """
        return self._loss(self.positive, hazard, recovery)

    def dva(self, hazard: Term, recovery: Real = 0.4) -> Estimate:
        """The same for the counterparty's loss on your own default, from `negative`.

        Args:
            hazard, recovery: Your own, as for `cva`.

        Returns:
            The debit valuation adjustment, which is not negative.
        """
        return self._loss(self.negative, hazard, recovery)

    def _loss(self, profile: Estimate, hazard: Term, recovery: Real) -> Estimate:
        hazard, recovery = as_term("hazard", hazard), as_real("recovery", recovery)
        rules = [not_negative("hazard", term_values(hazard)[0]), Rule("recovery", recovery, _is_share, "from 0 to 1")]
        valid = holds([*finite_leaves("hazard", hazard), *rules])
        warn_of_units("hazard", term_values(hazard)[0])
        share = (1 - recovery) * (1.0 if valid is None else jnp.where(valid, 1.0, jnp.nan))
        return _weighted(profile, with_leaf_times(hazard), share, np.array([0, *self.times], float_type()))

    def __repr__(self) -> str:
        columns = {
            "positive": self.positive,
            "negative": self.negative,
            f"{self.quantile:g} quantile": self.potential,
        }
        if not all(isinstance(item, Estimate) and is_printable(item) for item in columns.values()):
            return f"Exposure(positive={self.positive!r}, negative={self.negative!r}, potential={self.potential!r})"
        profiles = jax.device_get(list(columns.values()))
        rows = [["time", *columns]]
        rows += [[f"{x:.4g}", *(with_error(own._entries(k)) for own in profiles)] for k, x in enumerate(self.times)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    _repr_html_ = Estimate._repr_html_


def _is_share(x: AnyArray) -> AnyArray:
    return (x >= 0) & (x <= 1)


@set_up_jit
def _weighted(profile: Estimate, hazard: Term, share: Real, times: AnyArray) -> Estimate:
    hazards = integrate_term(hazard, jnp.asarray(times))[:, 0]
    weights = share * jnp.exp(hazards - jnp.cumsum(hazards)) * -jnp.expm1(-hazards)
    replicates = contract("t,tr->r", weights, profile.replicate_values)
    # What the replicates do not show, such as rounding, may be the same at all times.
    unseen = safe_sqrt(jnp.nan_to_num(profile.stderr**2 - summarise(profile.replicate_values, 0)[1] ** 2))
    value, stderr = summarise(replicates, constant(jnp.sum(weights * unseen)))
    bias = constant(jnp.sum(weights * profile.bias))
    return profile._replace(value=value, stderr=stderr, replicate_values=replicates, bias=bias)
