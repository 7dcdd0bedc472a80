"""Greeks with error bars."""

import dataclasses
import functools
import itertools
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_flag, is_hidden, is_traced, known, warn
from jaxqmc._core.compiling import compiled, set_up_jit
from jaxqmc._core.derivatives import JUMP, KINK, SMOOTH, Tree, constant
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import float_type
from jaxqmc._core.progress import Progress
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray, PyTree, Real, RealLike
from jaxqmc._integration.estimate import (
    Estimate,
    is_printable,
    with_error,
)
from jaxqmc._integration.expect import describe, noting_no_payment
from jaxqmc._integration.layout import on_mesh_of
from jaxqmc._integration.sampling import Sampling, SamplingKeywords, blurred_paths
from jaxqmc._methods.choice import MethodLike
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import is_lognormal
from jaxqmc._pricing.checked import CheckedPayoff
from jaxqmc._pricing.diagnosis import diagnose
from jaxqmc._pricing.own_payoffs import inspect
from jaxqmc._pricing.problem import Problem, refined
from jaxqmc._pricing.sensitivities.bumps import BLURRED, Bumps, choose_bumps
from jaxqmc._pricing.sensitivities.carried_bias import carried_bias, room_for
from jaxqmc._pricing.sensitivities.peak import checked_gamma
from jaxqmc._pricing.sensitivities.runs import Runs, share_paths
from jaxqmc._pricing.sensitivities.score_gamma import with_score_gamma
from jaxqmc._pricing.sensitivities.summary import Summary, summarise_runs
from jaxqmc._products.base import Level, Product
from jaxqmc._products.basket import Basket
from jaxqmc._products.on_assets import placed_parts
from jaxqmc._products.selection import Selection
from jaxqmc._simulation.scheme import Scheme


class Greeks(Node):
    """A price and its sensitivities, each an `Estimate`, per unit and not per percent.

    Attributes:
        price: The present value.
        delta: Its derivative in the spot: a vector for several assets.
        gamma: The second derivative: a matrix for several assets.
        vega: The derivative in a parallel shift of each asset's volatility, as the model defines that. A model
            of the rate alone has one for its own volatility, and an empty delta and gamma.
        rho: The derivative in a parallel shift of the rate, in the payment currency.
        theta: The change per year as time passes, with the spot and the contract's dates held.
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    rho: Estimate
    theta: Estimate

    def __repr__(self) -> str:
        estimates = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if not all(isinstance(item, Estimate) and is_printable(item) for item in estimates.values()):
            return f"Greeks(price={self.price!r}, ...)"
        lines = [f"{name:<6} " + with_error(item).replace("\n", "\n" + 7 * " ") for name, item in estimates.items()]
        return "\n".join([f"price  {self.price}", *lines[1:]])

    _repr_html_ = Estimate._repr_html_


def greeks(
    product: Product,
    model: Model,
    *,
    method: MethodLike = "auto",
    pad: bool = False,
    **keywords: Unpack[SamplingKeywords],
) -> Greeks:
    """The price with delta, gamma, vega, rho and theta.

    >>> from jaxqmc import BlackScholes, Digital
    >>> f"{greeks(Digital(100.0, 1.0), BlackScholes(100.0, 0.04, 0.2)).delta:.4f}"
    '0.0191'

    Args:
        product, model, method, pad, keywords: As for `price`. A `tolerance` applies to the price, and the Greeks take
            the same points and time steps.

    Returns:
        The six, each with its standard error and the bias that any time steps leave.
    """
    with compiled(), on_mesh_of((product, model)):
        sampling, pad, price, problem = Sampling.of(**keywords), as_flag("pad", pad), None, None
        if sampling.tolerance is not None:
            problem, price = refined(product, model, method, sampling, pad)
            sampling = sampling._replace(paths=price.paths)
        with Progress("jaxqmc greeks", 1, sampling.progress) as progress:
            problem = problem or Problem.of(product, model, method, sampling.key, pad)
            result = _greeks(problem, sampling, price, progress)
    diagnose(problem, result.price.value, sampling.key)
    return result


def _greeks(problem: Problem, sampling: Sampling, price: Estimate | None, progress: Progress) -> Greeks:
    """`price` is the one that a tolerance has led to, if any."""
    model, product, (forward, levels) = problem.scheme.model, problem.product, problem.sampled()
    has_vega, smooth = _vega_factors(problem.model), _takes_tiny_step(problem, forward)
    smoothness, converged = SMOOTH if smooth else min(forward._smoothness, KINK), price is None or price.converged
    if (blurred := forward._blurred()) is None:
        price = None
    else:  # The Greeks come from that, and the price from the payoff itself.
        progress.update(0, "price")
        price = price or next(problem.stages(sampling, Progress("", enabled=False), None)).estimate
        smoothness, sampling = BLURRED, sampling._replace(paths=blurred_paths(blurred, sampling.paths))
    times = product.times
    horizon = times[-1] if len(times) and times[-1] > 0 else product.maturity
    bends = _bends(product, model._assets)
    choose = functools.partial(_choose_bumps, *constant((problem.scheme, horizon, bends)))
    bumps, points = choose(np.full((2, model._assets), np.inf, float_type()), smoothness)
    wrong, room = inspect(problem, bumps.step)
    own_bias = problem.own_bias(sampling)
    if room is not None or own_bias is not None:
        bumps, points = choose(room_for(bumps, model.spot, room, own_bias), smoothness)
    if smoothness == JUMP:
        sampling = sampling.with_jumps_of(forward)
    sampling, gamma_paths = share_paths(sampling, forward, smoothness, smooth and not bends, model._assets, levels)
    eager = not is_hidden((points, forward, sampling.key))
    results = Runs(problem, sampling, gamma_paths, smoothness, eager, own_bias is not None).at(points, progress)
    name = describe(problem.description, forward, sampling)
    share = 1 / (sampling.paths * sampling.replicates)
    # A policy's prices are too rough for gamma's correction.
    order = BLURRED if smoothness == KINK and own_bias is not None else smoothness
    # The levels take the plain difference over whole bumps. Its noise is a third of the extrapolated one's.
    orders = itertools.chain([order], itertools.repeat(BLURRED if order == JUMP else order))
    terms = bumps, model.spot, horizon, forward._terms, forward._payment_size, share
    runs = zip(zip(*results, strict=True), orders, strict=False)
    fields = zip(*(summarise_runs(result, *terms, order, model._shape) for result, order in runs), strict=True)

    def estimate(own: Summary, *of_levels: Summary) -> Estimate:
        means = [level.replicates for level in of_levels]
        bias = own.zero if levels is None else levels.bias(jnp.stack(means), own.rounding)
        return Estimate(own.value, own.stderr, own.replicates, sampling.paths, name, converged, bias)

    result = Greeks(*itertools.starmap(estimate, fields))
    if own_bias is not None:
        parts = zip(
            vars(result).values(), carried_bias(own_bias, bumps, model.spot, horizon, results[1][0]), strict=True
        )
        result = Greeks(*(item._replace(bias=item.bias + more) for item, more in parts))
    result = result._replace(price=noting_no_payment(price or result.price))
    result = result._replace(gamma=checked_gamma(result.gamma._replace(paths=gamma_paths), problem, bumps, horizon))
    if smoothness == JUMP:
        result = result._replace(
            gamma=with_score_gamma(result.gamma, problem, forward, sampling._replace(paths=gamma_paths))
        )
    if room is not None:
        result = result._replace(gamma=_unless_on_bend(result.gamma, room.min() == 0))
    for flag in filter(is_traced, wrong):
        result = _spoiled(result, flag)._replace(price=result.price)
    if not model._has_assets:
        result = result._replace(delta=_of_no_assets(result.delta, 1), gamma=_of_no_assets(result.gamma, 2))
    return result._replace(vega=_times(result.vega, has_vega)) if np.isnan(has_vega).any() else result


def _vega_factors(model: Model) -> np.ndarray:
    """1 for each asset, or NaN with a warning if its model does not say what vega means."""
    factors = np.ones(model._assets, float_type())
    for name, assets in model._without_vega():
        warn(f"vega is NaN, since {name} has no field volatility and no method shift_volatility")
        factors[assets] = np.nan
    return factors.reshape(model._shape)


def _bends(product: Product, total: int) -> list[tuple[RealLike | None, Level]]:
    """The levels of all its parts, each with the weights of its basket among the model's `total` assets."""
    bends: list[tuple[RealLike | None, Level]] = []
    for part, assets in placed_parts(product):
        for level in part._levels():
            if assets is None:
                bends.append((part._weights, level))
                continue
            spread, count = Selection.of(assets, total).spread, int(np.size(assets))
            scales = None if level.scales is None else spread(jnp.broadcast_to(jnp.asarray(level.scales), count))
            bends.append((spread(Basket(part._weights, count).weights), level._replace(scales=scales)))
    return bends


def _times(estimate: Estimate, factors: np.ndarray) -> Estimate:
    return jax.tree.map(lambda x: x * factors.reshape(factors.shape + (1,) * (np.ndim(x) - factors.ndim)), estimate)


def _of_no_assets(estimate: Estimate, axes: int) -> Estimate:
    return jax.tree.map(lambda x: jnp.zeros((0,) * axes + np.shape(x)), estimate)


def _takes_tiny_step(problem: Problem, payoff: CheckedPayoff) -> bool:
    """Whether gamma may. Heavy tails make that unsafe where the scale of the time steps is random."""
    smooth = payoff._smoothness == SMOOTH and not payoff.flat and payoff.maybe_flat is None
    return (
        smooth
        and is_lognormal(problem.scheme.model)
        and not functions_in(problem.pricer)
        and float_type() == np.float64
    )


def _unless_on_bend(gamma: Estimate, on_bend: Array) -> Estimate:
    if known(on_bend):
        warn(
            "gamma is NaN, since the payoff has a kink or a jump exactly at today's spot, which it reads. Delta there "
            "is that of one side, or lies between the two. Move the spot a little to the side that you mean"
        )
    return _spoiled(gamma, on_bend)


def _spoiled(tree: Tree, flag: Array) -> Tree:
    return jax.tree.map(lambda x: jnp.where(flag, jnp.nan, x), tree)


@functools.partial(set_up_jit, static_argnums=(4,))
def _choose_bumps(
    scheme: Scheme, horizon: Real, levels: PyTree, room: AnyArray, smoothness: int
) -> tuple[Bumps, Array]:
    """The bumps, and today's point before theirs. A point holds moves of the spots, volatilities, rate and time."""
    bumps = choose_bumps(scheme, horizon, levels, room, smoothness)
    assets = len(bumps.step)
    return bumps, jnp.pad(bumps.offsets(smoothness).reshape(-1, assets), ((1, 0), (0, assets + 2)))
