"""Black's volatility for an option's price."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import ANY_RANK, Rule, as_cells, as_real, holds, in_years, positive, show
from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import AnyArray, RealLike
from jaxqmc._market.black import deviation_for, log_price
from jaxqmc._products.base import sign_of


def implied_volatility(
    price: RealLike,
    forward: RealLike,
    strike: RealLike,
    maturity: RealLike,
    discount: RealLike = 1.0,
    kind: str | list[str] | np.ndarray = "call",
) -> Array:
    """The volatility at which Black's formula gives this price, to rounding. Arrays broadcast.

    >>> round(float(implied_volatility(7.9656, forward=100, strike=100, maturity=1.0)), 4)
    0.2

    Args:
        price: The option's present value, or NaN for a missing one.
        forward: That of the asset, at maturity.
        strike: The strike.
        maturity: The time of expiry, in years.
        discount: The discount factor to maturity.
        kind: ``"call"`` or ``"put"``, or an array of those.

    Returns:
        The volatilities. One is NaN if its price is below the discounted intrinsic value, or is not below the
        discounted forward for a call or the discounted strike for a put.
    """
    given = {"forward": forward, "strike": strike, "maturity": in_years("maturity", maturity), "discount": discount}
    rules = [positive(name, as_real(name, value, ANY_RANK)) for name, value in given.items()]
    prices, signs = as_cells("price", price, ANY_RANK), signs_of(kind)
    check_shapes(price=prices, kind=signs, **{rule.name: rule.value for rule in rules})
    return where_valid(rules, _implied(prices, signs, *(rule.value for rule in rules)))


def signs_of(kind: object) -> np.ndarray:
    """1 for each call, and -1 for each put."""
    kinds = np.asarray(kind, object)
    return np.array([sign_of(item) for item in kinds.flat], float).reshape(kinds.shape)


def check_shapes(**arguments: RealLike) -> None:
    shapes = {name: np.shape(value) for name, value in arguments.items() if np.ndim(value)}  # type: ignore[arg-type]
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"{' and '.join(shapes)} must broadcast together, got the shapes {show(shapes)}") from None


def where_valid(rules: list[Rule], values: Array) -> Array:
    """The values, or NaN if a traced number breaks its rule."""
    valid = holds(rules)
    return values if valid is None else values * jnp.where(valid, 1, jnp.nan).astype(values.dtype)


def _distance(forward: Array, strike: Array) -> Array:
    """Each side's formula holds at the money too, so its derivatives are right there."""
    above = forward > strike
    return jnp.log1p(jnp.where(above, (forward - strike) / strike, (strike - forward) / forward))


def intrinsic_value(forward: Array, strike: Array, signs: Array) -> Array:
    """Undiscounted. At the money it takes the side of `_distance`."""
    return jnp.where((forward > strike) == (signs > 0), signs * (forward - strike), 0)


def black_price(forward: Array, strike: Array, deviation: Array, signs: Array) -> Array:
    """Undiscounted, for arrays of one shape."""
    log = log_price(_distance(forward, strike), jnp.where(deviation > 0, deviation, 1))[0]
    time_value = jnp.where(deviation > 0, jnp.sqrt(forward * strike) * jnp.exp(log), 0 * deviation)
    return intrinsic_value(forward, strike, signs) + time_value


def black_deviation(price: Array, forward: Array, strike: Array, signs: Array) -> Array:
    """The inverse of `black_price`."""
    time_value = price - intrinsic_value(forward, strike, signs)
    inside = (time_value > 0) & (time_value < jnp.minimum(forward, strike))
    distance = _distance(forward, strike)
    log = jnp.where(inside, jnp.log(jnp.where(inside, time_value, 1) / jnp.sqrt(forward * strike)), -1 - distance)
    return jnp.where(inside, deviation_for(distance, log), jnp.where(time_value == 0, 0, jnp.nan).astype(log.dtype))


@jax.jit
def _implied(*arguments: AnyArray) -> Array:
    price, signs, forward, strike, maturity, discount = jnp.broadcast_arrays(
        *(jnp.asarray(x, float_type()) for x in arguments)
    )
    return black_deviation(price / discount, forward, strike, signs) / jnp.sqrt(maturity)
