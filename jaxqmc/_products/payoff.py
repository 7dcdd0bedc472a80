"""The user's own payoff, and smooth stand-ins for the jumps and kinks in it."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_real, as_times, enforce, positive, show
from jaxqmc._core.numerics import float_type, normal_cdf, normal_pdf
from jaxqmc._core.pytree import static
from jaxqmc._core.types import Real, RealLike, Times
from jaxqmc._market.schedule import as_maturity
from jaxqmc._paths.path import Path
from jaxqmc._products.base import Product


class Payoff(Product, built_in=True):
    """Pays ``function(spots)``.

    >>> import jax.numpy as jnp
    >>> forward_start = Payoff(lambda spots: jnp.maximum(spots[1] - spots[0], 0), times=[0.5, 1.0])

    Args:
        function: A JAX function of one path of spots, shaped ``(times,)`` or ``(times, assets)``. It returns one
            number, or one amount for each of `payments`.
        times: The times of the fixings.
        maturity: When the one number is paid, by default at the last fixing.
        payments: The times of several payments. An amount that reads a fixing later than its payment is refused.
    """

    function: Callable[[Array], Array] = static()
    times: Times = static()
    maturity: float = static(default=None)
    payments: Times | None = static(default=None)

    _reads_factors: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be a function of a path, got {show(self.function)}")
        times = as_times("times", self.times)
        payments = None if self.payments is None else as_times("payments", self.payments)
        last = max((*times, *(payments or ()), 0.0))
        self._set(
            times=times,
            payments=payments,
            maturity=last if self.maturity is None else as_maturity(self.maturity, times),
        )
        self._check_dates()

    def cash_flows(self, path: Path) -> Array:
        return self.function(path.spots)

    def _source(self) -> tuple[str, object]:
        return "function", self.function


def smooth_step(x: RealLike, width: Real) -> Array:
    """The step from 0 to 1 at x = 0, blurred by a normal.

    It changes a price by an amount of the order of ``width**2``, which no error bar includes.

    >>> smooth_step([-9.0, 0.0, 9.0], width=0.5).round(6).tolist()
    [0.0, 0.5, 1.0]

    Args:
        x: Where to evaluate it.
        width: The standard deviation of the blur.

    Returns:
        Numbers from 0 to 1, shaped like `x`.
    """
    return normal_cdf(jnp.asarray(x, float_type()) / _as_width(width))


def smooth_maximum(x: RealLike, y: RealLike, width: Real) -> Array:
    """The maximum, blurred as in `smooth_step`.

    >>> smooth_maximum([3.0, -3.0], 0.0, width=0.1).round(6).tolist()
    [3.0, 0.0]

    Args:
        x: One operand.
        y: The other, which broadcasts with it.
        width: The standard deviation of the blur.

    Returns:
        Numbers that are at most 0.4 `width` above the maximum.
    """
    x, y = jnp.broadcast_arrays(jnp.asarray(x, float_type()), jnp.asarray(y, float_type()))
    width = _as_width(width)
    distance = (x - y) / width
    return x * normal_cdf(distance) + y * normal_cdf(-distance) + width * normal_pdf(distance)


def _as_width(width: Real) -> Real:
    width = as_real("width", width)
    enforce([positive("width", width)])
    return jnp.where(width > 0, width, jnp.nan) if isinstance(width, jax.Array) else width
