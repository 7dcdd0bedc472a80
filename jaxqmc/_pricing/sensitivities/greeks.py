"""Greeks with error bars."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_flag, is_traced, known, warn
from jaxqmc._core.compiling import is_staged, running_at_once, set_up_jit
from jaxqmc._core.debugging import compiled
from jaxqmc._core.derivatives import JUMP, KINK, SMOOTH, Tree, constant
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import float_type, safe_divide
from jaxqmc._core.progress import Progress
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._integration.estimate import (
    Estimate,
    Terms,
    is_printable,
    mean_of,
    rounding_error,
    shared_error,
    summarise,
    with_error,
)
from jaxqmc._integration.expect import describe, noting_no_payment
from jaxqmc._integration.jumps.crossings import NARROWEST
from jaxqmc._integration.layout import on_mesh_of
from jaxqmc._integration.sampling import Sampling, SamplingKeywords, blurred_paths
from jaxqmc._market.curve import shift_term
from jaxqmc._methods.choice import MethodLike
from jaxqmc._models.base import Model
from jaxqmc._pricing.diagnosis import diagnose
from jaxqmc._pricing.own_payoffs import inspect
from jaxqmc._pricing.problem import Problem, solve
from jaxqmc._pricing.sensitivities.bumps import BLURRED, Bumps, choose_bumps, gamma_from
from jaxqmc._pricing.sensitivities.carried_bias import carried_bias, room_for
from jaxqmc._pricing.sensitivities.peak import checked_gamma
from jaxqmc._pricing.sensitivities.score_gamma import with_score_gamma
from jaxqmc._products.base import Product
from jaxqmc._simulation.dynamics import refitted, shifted
from jaxqmc._simulation.scheme import Scheme, is_lognormal

_FEWEST_TO_HALVE = 2**10
_LONG_SEARCH = 200  # normals


class Greeks(Node):
    """A price and its sensitivities, each an `Estimate`, per unit and not per percent.

    Attributes:
        price: The present value.
        delta: Its derivative in the spot: a vector for several assets.
        gamma: The second derivative: a matrix for several assets.
        vega: The derivative in a parallel shift of each asset's volatility, as the model defines that.
        rho: The derivative in a parallel shift of the rate.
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
            problem, price = solve(product, model, method, sampling, pad)
            sampling = sampling._replace(paths=price.paths)
        with Progress("jaxqmc greeks", 1, sampling.progress) as progress:
            problem = problem or Problem.of(product, model, method, sampling.key, pad)
            result = _greeks(problem, sampling, price, progress)
    diagnose(problem, result.price.value, sampling.key)
    return result


class _Summary(NamedTuple):
    value: Array
    stderr: Array
    replicates: Array
    rounding: Array
    zero: Array


class _Runs(NamedTuple):
    """The simulations behind the Greeks: at today's point, and at gamma's."""

    problem: Problem
    sampling: Sampling
    gamma_paths: int  # fewer where smooth deltas make gamma accurate, and where a long search for jumps makes it slow
    smoothness: int
    eager: bool
    reads_all: bool  # whether more than delta is read at the bumped spots

    def at(self, points: Array, progress: Progress) -> tuple[list[Array], list[Array]]:
        """The `means` and their derivatives, with the points on the first axis."""
        paths, assets = self.sampling.paths, self.problem.scheme.model._assets

        def first_order(paths: int, index: int, point: AnyArray) -> tuple[list[Array], list[Array]]:
            at = functools.partial(self.means, paths, lambda share: progress.update((index + share) / len(points)))
            # Tables skip a direction of zeros.
            wanted = np.arange(len(point)) < (assets if index and not self.reads_all else len(point))
            directions, at = np.diag(wanted).astype(point.dtype), functools.partial(at, index)
            return jax.vmap(lambda tangent: jax.jvp(at, (point,), (tangent,)), out_axes=(None, 0))(directions)

        if self.gamma_paths == paths:
            return self._map(functools.partial(first_order, paths), points)
        here = self._map(functools.partial(first_order, paths), points, slice(1))
        values, slopes = self._map(functools.partial(first_order, self.gamma_paths), points, slice(1, None))
        if self.smoothness == JUMP:  # Prices need no search, so their differences still take all the points.
            values = self._map(functools.partial(self.means, paths, lambda share: None), points, slice(1, None))
        return jax.tree.map(lambda *parts: (np if self.eager else jnp).concatenate(parts), here, (values, slopes))

    def means(self, paths: int, report: Callable[[float], None], index: int, point: Array) -> list[Array]:
        """The replicates of the price and of any levels, at the point with this index."""
        given = self.problem.model
        model = shifted(self.problem.scheme.model, given, point[given._assets : -2].reshape(given._shape))
        model, now = _moved(model, point)
        integrand, levels = self.problem.sampled(refitted(model, now), now, self.smoothness == BLURRED)
        # Gamma's bias needs no half bumps, which come last. There the price stands in for the levels.
        if levels is None or (index > 2 * given._assets and not levels.extrapolates):
            return [self.sampling.means(integrand, 0, paths, report)] * (1 if levels is None else 4)
        if paths == levels.paths(self.sampling.paths):
            levels = levels._replace(fewest=paths)
        value, of_levels = levels.means(integrand, self.sampling, 0, paths, report, derivatives=True)
        assert of_levels is not None
        return [value, *of_levels]

    def _map(self, function: Callable[[int, AnyArray], PyTree], points: Array, rows: slice = slice(None)) -> PyTree:
        """The function takes a point's index too. In a trace one body serves all points, and is told 0."""
        if not self.eager:
            return jax.lax.map(functools.partial(function, 0), points[rows])
        with running_at_once():
            results = itertools.starmap(function, list(enumerate(np.asarray(points)))[rows])
            return jax.tree.map(lambda *parts: np.stack(parts), *results)


def _greeks(problem: Problem, sampling: Sampling, price: Estimate | None, progress: Progress) -> Greeks:
    """`price` is the one that a tolerance has led to, if any."""
    model, product, (forward, levels) = problem.scheme.model, problem.product, problem.sampled()
    given = problem.model
    has_vega = not problem.scheme.stepping or jax.eval_shape(lambda: given.shift_volatility(jnp.zeros(model._shape)))
    if not has_vega:
        warn(f"vega is NaN, since {type(model).__name__} has no field volatility and no method shift_volatility")

    # Heavy tails make a tiny step unsafe where the scale of the steps is random.
    smooth = forward._smoothness == SMOOTH and not forward.flat and forward.maybe_flat is None and is_lognormal(model)
    smooth = smooth and not functions_in(problem.pricer) and float_type() == np.float64
    smoothness, converged = SMOOTH if smooth else min(forward._smoothness, KINK), price is None or price.converged
    if (blurred := forward._blurred()) is None:
        price = None
    else:  # The Greeks come from that, and the price from the payoff itself.
        progress.update(0, "price")
        price = price or next(problem.stages(sampling, Progress("", enabled=False), None)).estimate
        smoothness, sampling = BLURRED, sampling._replace(paths=blurred_paths(blurred, sampling.paths))
    times = product.times
    horizon = times[-1] if len(times) and times[-1] > 0 else product.maturity
    bends = [(part._weights, level) for part in product._parts() for level in part._levels()]
    choose = functools.partial(_choose_bumps, *constant((problem.tabulated(), horizon, bends)))
    bumps, points = choose(np.full((2, model._assets), np.inf, float_type()), smoothness)
    wrong, room = inspect(problem, bumps.step)
    own_bias = problem.own_bias(sampling)
    if room is not None or own_bias is not None:
        bumps, points = choose(room_for(bumps, model.spot, room, own_bias), smoothness)
    if smoothness == JUMP:
        sampling = sampling.with_jumps_of(forward)
    slow, accurate = smoothness == JUMP and forward.dimension >= _LONG_SEARCH, smooth and not bends
    gamma_paths = sampling.paths
    if (slow or accurate or smoothness == BLURRED) and sampling.paths >= _FEWEST_TO_HALVE:
        # With an eighth of the points, as the levels take, the finest level is gamma's value.
        gamma_paths //= (4 if levels is None else 8) if slow and model._assets > 2 else 2
        if slow and model._assets <= 2 and levels is None and sampling.jumps is not None:
            # Theta is the noisiest. Today's point takes twice the lines, which the bumped ones give up.
            sampling, gamma_paths = sampling._replace(jumps=sampling.jumps.denser()), gamma_paths // 4
    eager = not (is_traced((points, forward, sampling.key)) or is_staged())
    results = _Runs(problem, sampling, gamma_paths, smoothness, eager, own_bias is not None).at(points, progress)
    name = describe(problem.description, forward, sampling)
    share = 1 / (sampling.paths * sampling.replicates)
    # A policy's prices are too rough for gamma's correction.
    order = BLURRED if smoothness == KINK and own_bias is not None else smoothness
    # The levels take the plain difference over whole bumps. Its noise is a third of the extrapolated one's.
    orders = [order, *3 * [BLURRED if order == JUMP else order]]
    terms = bumps, model.spot, horizon, forward._terms(), forward._payment_size(), share
    runs = zip(zip(*results, strict=True), orders, strict=False)
    fields = zip(*(_summarise(result, *terms, order, model._shape) for result, order in runs), strict=True)

    def estimate(own: _Summary, *of_levels: _Summary) -> Estimate:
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
    return result if has_vega else result._replace(vega=jax.tree.map(lambda x: x * np.nan, result.vega))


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


@set_up_jit
def _moved(model: Model, point: Array) -> tuple[Model, Array]:
    """The model with a point's spots and rate, and its time."""
    spot = jnp.asarray(model.spot) + point[: model._assets].reshape(model._shape)
    return model._replace(spot=spot, rate=shift_term(model.rate, point[-2])), point[-1]


@functools.partial(set_up_jit, static_argnums=(7, 8))
def _summarise(
    results: PyTree,
    bumps: Bumps,
    spot: PyTree,
    horizon: float,
    terms: Terms,
    payment_size: Real,
    share: float,
    smoothness: int,
    shape: tuple[int, ...],
) -> list[_Summary]:
    """Each field of `Greeks`. One path is this `share` of all."""
    (values, slopes), assets = results, len(bumps.step)
    deltas, vegas, rho, theta = slopes[:, :assets], slopes[0, assets:-2], slopes[0, -2], slopes[0, -1]
    value = mean_of(values[0])
    rounding = of_price = shared_error(values[0], terms, payment_size * share)
    if smoothness == JUMP:  # A root is located only so closely.
        rounding += NARROWEST[value.dtype] * abs(value)
    # A derivative's rounding error is the price's, over the change in its input that matters.
    deviation, years = jnp.minimum(bumps.deviation, 1), jnp.where(horizon > 0, horizon, 1)
    # That change is more than a tiny deviation where the price is straight, as it is away from a strike.
    bend = abs(jnp.diagonal(deltas[1 : 1 + assets].mean(axis=-1)) - deltas[0].mean(axis=-1)) * spot**2 / abs(bumps.step)
    straight = safe_divide(abs(value) + abs(deltas[0].mean(axis=-1)) * spot, bend, 1)
    deviation = jnp.maximum(deviation, jnp.minimum(straight, 0.1))
    delta_rounding = rounding / (spot * deviation)
    there = values[1:].reshape(-1, assets, *values.shape[1:]), deltas[1:].reshape(-1, assets, *deltas.shape[1:])
    # Across a jump, even points can put the same whole number of paths on each side in every replicate.
    grain = jnp.where(payment_size > 0, share, 0) if smoothness == JUMP else 0
    shared = rounding + grain * abs(value), delta_rounding + grain * abs(mean_of(deltas[0]))
    gamma, gamma_error = gamma_from(bumps, smoothness, (values[0], deltas[0]), there, shared)
    fields = [
        (values[0], of_price, ()),
        (deltas[0], delta_rounding, shape),
        (gamma, gamma_error, 2 * shape),
        (vegas, rounding * jnp.sqrt(years) / deviation, shape),
        (rho, rounding * years / deviation.min(), ()),
        (theta, rounding / years, ()),
    ]
    summaries: list[_Summary] = []
    for replicates, error, axes in fields:
        replicates = replicates.reshape(*axes, -1)
        # Each Greek has a rounding error of its own too.
        mean = mean_of(replicates)
        own = rounding_error(mean, 2 * abs(mean)) if summaries else 0
        summary = summarise(replicates, error.reshape(axes) + own + grain * abs(mean))
        summaries.append(_Summary(*summary, replicates, rounding_error(mean, 2 * abs(mean)), jnp.zeros_like(mean)))
    return summaries
