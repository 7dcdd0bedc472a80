"""What a netting set will be worth on future dates, and so what a default would cost."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqmc._core.checks import Rule, as_real, as_times, enforce, finite_leaves, holds, is_traced, show
from jaxqmc._core.compiling import compiled, set_up_jit
from jaxqmc._core.derivatives import JUMP, constant
from jaxqmc._core.numerics import float_type, power_of_two_below, safe_divide
from jaxqmc._core.progress import Progress
from jaxqmc._core.types import AnyArray, Times
from jaxqmc._exercise.rights import with_exercise_times
from jaxqmc._exposure.collateral import Collateral
from jaxqmc._exposure.fit_error import checked_times, fit_biases
from jaxqmc._exposure.gradients import with_jump_terms, with_moving_fits
from jaxqmc._exposure.hedge import Clock
from jaxqmc._exposure.netting import Margining, NettingPricer, ProfileFit
from jaxqmc._exposure.pilot import fit_group, netted, no_values, pilot_blocks
from jaxqmc._exposure.profiles import Exposure
from jaxqmc._exposure.quantile import QUANTILE_ROWS, Marks
from jaxqmc._exposure.scenarios import Scenarios, stepped
from jaxqmc._exposure.simulate import Observations
from jaxqmc._exposure.trades import NettedTrades, holdings_of, with_swaps
from jaxqmc._integration.estimate import Estimate, summarise
from jaxqmc._integration.expect import doublings, settle
from jaxqmc._integration.layout import on_mesh_of
from jaxqmc._integration.sampling import Sampling, SamplingKeywords
from jaxqmc._market.curve import term_knots
from jaxqmc._methods.base import Transformation
from jaxqmc._models.base import Model
from jaxqmc._paths.grid import merged
from jaxqmc._points.base import as_paths
from jaxqmc._pricing.pilot import context_of
from jaxqmc._pricing.problem import Problem, as_floats, check_markov, check_types
from jaxqmc._pricing.steps import StepLevels
from jaxqmc._products.base import Product, require_times
from jaxqmc._products.portfolio import Portfolio

# A quantile needs so many paths beyond it, in all replicates together and in the pilot.
_TAIL_PATHS, _PILOT_TAIL_PATHS = 64, 16
# The default pilot grows with the paths. Beyond the middle size it does so only on few dates, to bound its memory.
_PILOT_SIZES, _PILOT_NUMBERS = (2**12, 2**13, 2**15), 2**19
_FEWEST_PILOT_PATHS = 2**10
_SURE = 4  # standard errors


def exposure(
    product: Product,
    model: Model,
    times: Times,
    *,
    quantile: float = 0.975,
    collateral: Collateral | None = None,
    pilot_paths: int | None = None,
    **keywords: Unpack[SamplingKeywords],
) -> Exposure:
    """The profiles of V(t): the value at t of the flows that are paid strictly after t, given the path so far.

    >>> from jaxqmc import BlackScholes, European
    >>> profiles = exposure(European(100.0, 1.0), BlackScholes(100.0, 0.03, 0.2), [0.25, 0.5, 0.75])
    >>> f"{profiles.cva(hazard=0.02):.3f}"
    '0.084'

    Args:
        product: Any product. A `Portfolio` is a netting set.
        model: As for `price`.
        times: The dates of the profiles, in years from today or as dates.
        quantile: The level of the potential exposure, under the pricing measure.
        collateral: The terms of any `Collateral`.
        pilot_paths: How many paths fit the trades' values, a power of two. By default 2**12 to 2**15.
        keywords: As for `price`. A `tolerance` is for the two mean exposures.

    Returns:
        The profiles, whose `bias` holds the errors of the regressions and of any time steps.
    """
    check_types(product, model)
    require_times(times := as_times("times", times))
    if collateral is not None and not isinstance(collateral, Collateral):
        raise TypeError(f"collateral must be a jaxqmc.Collateral, or None, got {show(collateral)}")
    sampling = Sampling.of(**keywords)._replace(starts_small=False)
    quantile = as_level(quantile)
    count = pilot_size(pilot_paths, quantile, sampling, len(times) * (1 + (collateral is not None)))
    score = np.asarray(scipy.special.ndtri(quantile), float_type())
    with compiled(), on_mesh_of((product, model)), Progress("jaxqmc exposure", 1, sampling.progress) as progress:
        problem, scenarios = _planned(product, model, times, collateral, sampling)
        problem, biases, sizes = _fitted(problem, scenarios, np.array(times), score, count, sampling, progress)
        integrand, levels = problem.sampled()
        jumps = integrand._smoothness == JUMP and is_traced(integrand)
        integrand = (constant(integrand) if jumps else integrand)._replace(_payment_size=sizes)
        bias = jnp.pad(biases[:2], ((0, QUANTILE_ROWS), (0, 0))) + _policy_bias(problem, sampling)
        stages = doublings(integrand, sampling, "bridge + regression", progress, bias, levels)
        assert isinstance(problem.pricer, NettingPricer) and problem.pricer.marks is not None
        rows = settle(stages, sampling)[0]
        rows = with_jump_terms(rows, problem, sampling) if jumps else rows
        return Exposure(times, quantile, *_profiles(rows, problem.pricer.marks, biases[2], sizes[0] != 0))


def as_level(quantile: object) -> float:
    if is_traced(quantile):
        raise TypeError("quantile must be a plain number, since it sets the size of the pilot, got a traced one")
    level = float(as_real("quantile", quantile))
    enforce([Rule("quantile", level, lambda x: (x > 0) & (x < 1), "between 0 and 1, such as 0.975")])
    return level


def pilot_size(given: int | None, quantile: float, sampling: Sampling, dates: int = 1) -> int:
    """It refuses a quantile that the paths cannot resolve."""

    def needed(paths: float) -> int:
        return 2 * power_of_two_below(paths / min(quantile, 1 - quantile) * (1 - 1e-9))

    if sampling.paths < (paths := needed(_TAIL_PATHS / sampling.replicates)):
        raise ValueError(
            f"paths must be at least {paths} to resolve quantile={quantile:g} with {sampling.replicates} replicates, "
            f"got {sampling.paths}"
        )
    fewest = max(needed(_PILOT_TAIL_PATHS), _FEWEST_PILOT_PATHS)
    if given is None:
        most = np.clip(_PILOT_NUMBERS / dates, *_PILOT_SIZES[1:])
        wanted = np.clip(sampling.paths * sampling.replicates / 8, _PILOT_SIZES[0], most)
        return max(int(power_of_two_below(wanted)), fewest)
    if (count := as_paths("pilot_paths", given)) < fewest:
        raise ValueError(f"pilot_paths must be at least {fewest} for quantile={quantile:g}, got {count}")
    return count


def _planned(
    product: Product, model: Model, times: Times, collateral: Collateral | None, sampling: Sampling
) -> tuple[Problem, Scenarios]:
    """The problem before the values are fitted."""
    rules = finite_leaves("product", product) + finite_leaves("model", model) + finite_leaves("collateral", collateral)
    valid = holds(rules + product._rules() + model._rules() + (collateral._rules() if collateral else []))
    product, given, collateral = as_floats((product, model, collateral))
    model = stepped(given)
    earlier = np.maximum(np.array(times) - (collateral.margin_period if collateral else 0), 0)
    observed = merged([*times, *earlier])
    if product._holds_rights:
        check_markov(product, given)
        events = merged([*as_times("dates", model.dates), *term_knots(model._curves())])
        product = with_exercise_times(product, events, observed)
    holdings = list(holdings_of(product))
    whole = Portfolio._unchecked(products=(*with_swaps(product), Observations(observed)), quantities=None)
    scenarios, steps = Scenarios.of(whole, model)
    grid, scheme = steps.grid, scenarios.scheme
    dates, places = np.unique(grid.nodes([*times, *earlier]), return_inverse=True)
    clock = Clock.of(scenarios, np.union1d(dates, grid.nodes([0, *(holding.product.maturity for holding in holdings)])))
    context = context_of(scheme, grid, sampling.key)
    groups = NettedTrades(scenarios, context, dates, clock, given, sampling).groups(holdings)
    now, then = np.split(places.astype(np.int32), 2)
    pricer = NettingPricer(groups, dates, clock, Margining(now, then, collateral), scenarios.bridge_normals)
    levels = None if steps.counts is None else StepLevels.of(whole, model, steps, scheme, False)
    fit = ProfileFit(Transformation(scenarios.bridge))
    return Problem(product, model, grid, scheme, pricer, fit, "bridge", valid, levels, 1), scenarios


def _fitted(
    problem: Problem,
    scenarios: Scenarios,
    times: np.ndarray,
    score: AnyArray,
    count: int,
    sampling: Sampling,
    progress: Progress,
) -> tuple[Problem, Array, Array]:
    """With its fits; the three biases that those leave; and what a path may add to a row that no path adds to."""
    pricer, still, key = problem.pricer, constant(scenarios), sampling.key
    assert isinstance(pricer, NettingPricer)
    blocks = pilot_blocks(still, pricer.clock, key, count)
    totals, groups = no_values(blocks.paths, len(pricer.dates)), []
    for index, group in enumerate(pricer.groups):
        progress.update(index / len(pricer.groups), "fitting")
        totals, learned = fit_group(constant(group), blocks, totals)
        groups.append(group._replace(**learned))
    scales, marks, pilot = netted(constant(pricer._replace(groups=[])), blocks.paths, totals, score)
    pricer = pricer._replace(groups=groups, scales=scales, marks=marks)
    biases = jnp.zeros((3, len(times)))
    if (checked := checked_times(pricer, times)) is not None:
        paths = sampling.paths * sampling.replicates
        biases = fit_biases(still, constant(pricer), pilot, times.astype(float_type()), checked, key, paths)
    problem = problem._replace(pricer=pricer)
    if checked is not None and pricer.moves and is_traced((problem.scheme, problem.product)):
        problem = with_moving_fits(problem, still, count, sampling)
    return problem, biases, jnp.pad(pilot.extremes, ((0, QUANTILE_ROWS), (0, 0)))


def _policy_bias(problem: Problem, sampling: Sampling) -> Array | float:
    """How far a second fit of the exercise policies moves each row, on a quarter of the paths."""
    pricer = problem.pricer
    assert isinstance(pricer, NettingPricer)
    if all(group.other_policy is None for group in pricer.groups):
        return 0.0
    others = [group.with_other_policy() for group in pricer.groups]
    first, second = (
        sampling.means(constant(problem._replace(pricer=own).sampled()[0]), 0, max(sampling.paths // 4, 1))
        for own in (pricer, pricer._replace(groups=others))
    )
    return abs(first - second).mean(axis=-1)


@set_up_jit
def _profiles(rows: Estimate, marks: Marks, bias: Array, gains: Array) -> list[Estimate]:
    """At a time when no path of the pilot `gains`, the quantile is surely 0."""
    replicates, own = marks.quantiles(rows.replicate_values[2:], jnp.asarray(rows.bias)[2:])
    kept = gains.astype(bias.dtype)
    replicates, bias = kept[:, None] * replicates, kept * (own + bias)
    value, stderr = summarise(replicates, 100 * float(np.finfo(bias.dtype).eps) * kept * abs(marks.middle))
    potential = rows._replace(value=value, stderr=stderr, replicate_values=replicates, bias=bias)
    return [_not_negative(each) for each in (rows._entries(0), rows._entries(1), potential)]


def _not_negative(profile: Estimate) -> Estimate:
    """Raised to 0. The errors shrink by as much, since the truth must first get that far."""
    below = jnp.where(profile.value < 0, -profile.value, 0)
    share = constant(jnp.maximum(1 - safe_divide(below, _SURE * jnp.nan_to_num(profile.stderr) + profile.bias), 0))
    value = profile.value + below
    replicates = value[:, None] + share[:, None] * (profile.replicate_values - profile.value[:, None])
    return profile._replace(
        value=value, stderr=share * profile.stderr, replicate_values=replicates, bias=share * profile.bias
    )
