"""The terms on which both sides post collateral."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, as_past_time, as_real, enforce, not_negative
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Real


class Collateral(Node):
    """Both sides post the value beyond `threshold`, as it stood `margin_period` earlier, or today if that is later.

    >>> terms = Collateral(threshold=5.0, margin_period=10 / 252)

    Args:
        threshold: The value, either way, up to which nothing is posted.
        margin_period: The years from the last collateral that arrives to the close-out after a default.
    """

    threshold: Real = 0.0
    margin_period: float = static(default=14 / 365)

    def __post_init__(self) -> None:
        self._set(threshold=as_real("threshold", self.threshold))
        self._set(margin_period=as_past_time("margin_period", self.margin_period))
        enforce([*self._rules(), Rule("margin_period", self.margin_period, _is_short, "from 0 to 1, in years")])

    def _rules(self) -> list[Rule]:
        return [not_negative("threshold", self.threshold)]

    def _held(self, values: Array) -> tuple[Array, Array]:
        """What is held for these values, and whether that moves with them."""
        follows = abs(values) >= self.threshold
        return jnp.where(follows, values - jnp.sign(values) * self.threshold, 0), follows


def _is_short(years: AnyArray) -> AnyArray:
    return (years >= 0) & (years <= 1)
