"""The prices of calls and puts with no sampling."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._calibration.implied import black_price, check_shapes, intrinsic_value, signs_of, where_valid
from jaxqmc._core.checks import ANY_RANK, as_real, finite_leaves, in_years, known, not_negative, positive, show, warn
from jaxqmc._core.compiling import compiled, loop_jit
from jaxqmc._core.numerics import float_type, safe_sqrt
from jaxqmc._core.types import AnyArray, RealLike
from jaxqmc._integration.fourier import Spectrum, powers_for, reach_of
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import GaussianModel, as_gaussian
from jaxqmc._pricing.problem import as_floats
from jaxqmc._simulation.dynamics import traced

# Jumps make the integrand wavy, so they take more panels.
_PANELS = {False: 96, True: 256}
_STRIKES_AT_ONCE = 64
# A price is NaN if its error may exceed this share of the forward.
_TOLERANCE = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-4}


@compiled()
def vanilla_price(
    model: Model, strike: RealLike, maturity: RealLike, kind: str | list[str] | np.ndarray = "call"
) -> Array:
    """The present value of European calls or puts, by a formula. Arrays broadcast.

    It is good to 1e-9 of the spot in float64. It is NaN, with a warning, where that cannot be reached.

    >>> from jaxqmc import Heston
    >>> model = Heston(100, 0.0, v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9)
    >>> [f"{value:.2f}" for value in vanilla_price(model, [60, 100, 140], maturity=10.0)]
    ['44.33', '13.08', '0.30']

    Args:
        model: `BlackScholes`, `Heston`, `Merton`, `Bates`, `VarianceGamma` or `NormalInverseGaussian`, on one asset
            and with no cash dividends.
        strike: The strike.
        maturity: The time of expiry and payment, in years.
        kind: ``"call"`` or ``"put"``, or an array of those.

    Returns:
        The prices, which can be differentiated in the model, the strike and the maturity.
    """
    if not has_formula(model):
        raise TypeError(
            "model must be BlackScholes, Heston, Merton, Bates, VarianceGamma or NormalInverseGaussian, on one asset "
            f"and with no cash dividends or steps of its own, got {show(model)}. Use price(European(...), model)"
        )
    strikes, signs = as_real("strike", strike, ANY_RANK), signs_of(kind)
    maturities = as_real("maturity", in_years("maturity", maturity), ANY_RANK)
    check_shapes(strike=strikes, maturity=maturities, kind=signs)
    rules = [positive("strike", strikes), not_negative("maturity", maturities)]
    rules += finite_leaves("model", model) + model._rules()
    prices = where_valid(rules, _prices(*as_floats((traced(model), strikes, maturities, signs))))
    if (shown := known(prices)) is not None and np.isnan(shown).any():
        warn(
            f"{np.isnan(shown).sum()} of the prices are NaN, since the formula does not converge for them under "
            f"{show(model)}. Use price(European(...), model)"
        )
    return prices


def has_formula(model: object) -> bool:
    return isinstance(model, Model) and as_gaussian(model) is not None and model._assets == 1 and model._is_markov


def forward_and_discount(model: Model, maturity: Array) -> tuple[Array, Array]:
    """For one asset with no cash dividends."""
    spot, carry, discounts = model._rates(jnp.stack([0 * maturity, maturity]))
    return spot[0] * jnp.exp(carry[0, 0]), discounts[1]


def formula(model: GaussianModel, maturity: Array, strikes: Array, signs: Array) -> Array:
    """The prices for one maturity, and a vector of strikes."""
    forward, discount = forward_and_discount(model, maturity)
    forwards, cumulant = jnp.full_like(strikes, forward), functools.partial(model._cumulant, maturity)
    if model._lognormal:
        variance = -8 * cumulant(jnp.full(1, 0.5 + 0j, np.result_type(strikes.dtype, np.complex64)))[0].real
        return discount * black_price(forwards, strikes, jnp.full_like(strikes, safe_sqrt(variance)), signs)
    powers = powers_for(reach_of(cumulant, strikes.dtype), _PANELS[model._jumps])
    spectrum, k = Spectrum.of(powers, cumulant(powers)), jnp.log(forwards / strikes)
    least = lax.map(lambda k: spectrum.capped_mean(k[None])[0], k, batch_size=min(_STRIKES_AT_ONCE, len(k)))
    prices, intrinsic = (
        jnp.where(signs > 0, forwards, strikes) - strikes * least,
        intrinsic_value(forwards, strikes, signs),
    )
    converged = strikes * spectrum.error(k) < _TOLERANCE[k.dtype] * forwards
    return (
        discount * jnp.where(prices < intrinsic, intrinsic, prices) * jnp.where(converged, 1, jnp.nan).astype(k.dtype)
    )


@loop_jit
def _prices(model: GaussianModel, strikes: AnyArray, maturities: AnyArray, signs: AnyArray) -> Array:
    """The strikes of each maturity are put in a row, since they share its cumulant."""
    shape = np.broadcast_shapes(strikes.shape, maturities.shape, signs.shape)
    if not math.prod(shape):
        return jnp.zeros(shape, float_type())
    own = (1,) * (len(shape) - maturities.ndim) + maturities.shape
    order = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    rows = (jnp.broadcast_to(x, shape).transpose(order).reshape(maturities.size, -1) for x in (strikes, signs))
    prices = lax.map(lambda row: formula(model, *row), (jnp.ravel(maturities), *rows))
    return prices.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist())
