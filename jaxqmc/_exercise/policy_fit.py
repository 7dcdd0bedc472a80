"""The fit of an exercise policy: Longstaff and Schwartz's regression (2001), on hedged cash flows.

At each date, from the last, the later cash flows are regressed on the basis and on the basis times the martingale
increments together (Potters, Bouchaud and Sestovic, 2001). The second part is the control. With it taken out, the
flows that go on to earlier dates have little noise. A second regression, which weights the paths near the boundary,
then gives the decision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, power_of_two_below, safe_divide, safe_sqrt
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._exercise.basis import Basis, Scale, directions, state_vector
from jaxqmc._exercise.policy import Regression, margins_of, own_functions
from jaxqmc._exercise.regression import all_paths, hedged_fit, in_single_precision, least_squares
from jaxqmc._exercise.shocks import Shocks, Timeline, increments, responses
from jaxqmc._paths.block import Paths
from jaxqmc._paths.simulation import Simulation
from jaxqmc._points.pilot import Purpose, plain_normals
from jaxqmc._products.rights.pricer import ExerciseState, Payments, RightPricer
from jaxqmc._simulation.scheme import Scheme

# The paths start from this many spots, so that the policy also holds where gamma moves the spot. The first few
# are today's. The others spread by these shares of the deviation at maturity, for one asset and for several.
BLOCKS, _AT_TODAY, _SPREAD = 32, 9, (0.3, 0.15)
_LEAST_DEVIATION, _MOST_FOCUS = 1e-2, 100.0
_MOST_NUMBERS = 2**26  # that a fit keeps, in float32
FEWEST_PATHS = 2**10
_ITERATIONS = 14
LOCAL_RIDGE = 0.3  # Each coefficient of the decision is held towards 0 as by this many paths.


def plain_paths(simulation: Simulation, right: RightPricer, key: AnyArray, count: int) -> Paths:
    """Independent paths up to the right's maturity."""
    dimension = simulation.dimension + right.bridge_normals
    return simulation.simulate(plain_normals(key, dimension, jnp.arange(count, dtype=np.uint32))).until(right.last)


def default_paths(dates: int, variables: int, motions: int) -> int:
    """Fewer dates need more paths each, as do more variables. The memory is bounded."""
    wanted = min(max(power_of_two_below(1.5 * 2**19 / dates), 2 ** (11 + min(variables, 3))), 2**15)
    return max(min(wanted, power_of_two_below(_MOST_NUMBERS / (dates * (variables + motions + 5)))), FEWEST_PATHS)


def fit_policy(
    scheme: Scheme, right: RightPricer, own_basis: Function | None, key: AnyArray, count: int
) -> tuple[Regression, Array]:
    """The regression of each date from `count` paths, and the `responses` of the state."""
    simulation = scheme.simulation()
    timeline = Timeline.of(scheme, simulation, right.nodes, right.last)
    pilot, moves = _pilot(scheme, simulation, right, timeline, Purpose.POLICY_PILOT.key(key), count // BLOCKS)
    times = jnp.asarray(scheme.times)[timeline.nodes]
    ahead = safe_sqrt(safe_divide(times[-1] - times[:-1], times[:-1] + _SPREAD[0] ** 2 * times[-1]))

    # Early on, the paths from today's spot keep close together, and it is their decisions that set the price.
    focus = jnp.minimum(jnp.sqrt(1 + safe_divide(_SPREAD[0] ** 2 * times[-1], times[:-1], jnp.inf)), _MOST_FOCUS)
    from_today = np.arange(count) < _AT_TODAY * count // BLOCKS

    def back(later: _Later, date: tuple[Array, Array, Array]) -> tuple[_Later, Regression]:
        index, allowed, ahead = date
        payments, now, normals, jumps = jax.tree.map(lambda x: all_paths(x[:, index]), pilot)
        shocks = Shocks(normals, timeline.live[index], jnp.ones(()), jumps)
        terms = increments(shocks, directions(right.tracker, now.spots, moves))
        return _regress(
            right, own_basis, later, payments, now, terms, allowed, ahead, jnp.where(from_today, focus[index], 1)
        )

    nobody = jnp.zeros(count, bool)
    start = _Later(jnp.zeros((len(right.allowed), count)), nobody, nobody)
    dates = jnp.arange(len(right.nodes)), jnp.asarray(right.allowed).T, ahead
    return lax.scan(back, start, dates, reverse=True)[1], moves


def _pilot(
    scheme: Scheme, simulation: Simulation, right: RightPricer, timeline: Timeline, key: AnyArray, size: int
) -> tuple[PyTree, Array]:
    """What the regressions need of each block of paths, on a first axis, and the `responses`."""
    model, deviations = scheme.model, timeline.deviations(simulation)
    dimension = simulation.dimension + right.bridge_normals
    total = safe_sqrt(jnp.sum(deviations**2, axis=0))
    spread = _SPREAD[model._assets > 1] * jnp.where(total > 0, jnp.minimum(total, 1), _LEAST_DEVIATION)

    def block(case: tuple[Array, Array]) -> tuple[PyTree, Array]:
        first, offsets = case
        spot = (simulation.spot * jnp.exp(spread * offsets)).reshape(model._shape)
        own = scheme._replace(model=model._with_spot(spot)).simulation()
        normals = plain_normals(key, dimension, first + jnp.arange(size, dtype=np.uint32))
        paths = own.simulate(normals)
        shocks = timeline.shocks(own, deviations, normals, paths)
        paths = paths.until(right.last)
        payments = right.payments(paths)[1]
        kept = payments, right.exercise_state(paths, payments), shocks.normals, shocks.jumps
        return in_single_precision(kept), responses(timeline, paths, right.spots(paths, timeline.nodes), shocks)

    cases = np.arange(BLOCKS, dtype=np.uint32) * np.uint32(size), jnp.asarray(_offsets(model._assets))
    pilot, moves = lax.map(block, cases)
    return pilot, moves.mean(axis=0)


def _offsets(assets: int) -> np.ndarray:
    """Normal quantiles on a lattice, after some zeros: ``(BLOCKS, assets)``."""
    count = BLOCKS - _AT_TODAY  # a prime
    cells = np.arange(1, count + 1)[:, None] * (1 + 7 * np.arange(assets) % (count - 1)) % count
    normals = scipy.special.ndtri((cells + 0.5) / count)
    # One asset's get heavy tails, to find a boundary that few of today's paths reach, as after a large dividend.
    return np.pad(normals + (assets == 1) * normals**3 / 4, ((_AT_TODAY, 0), (0, 0)))


class _Later(NamedTuple):
    """What the next date hands back."""

    values: Array  # (schedules, paths): the present value from then on, less the control
    stops: Array  # (paths,)
    crossing: Array  # (paths,): whether the decision then differs from the one after


def _regress(
    right: RightPricer,
    own_basis: Function | None,
    later: _Later,
    payments: Payments,
    now: ExerciseState,
    terms: tuple[Array, np.ndarray],
    allowed: Array,
    ahead: Array,
    emphasis: Array,
) -> tuple[_Later, Regression]:
    flows, rewards, units = payments
    targets = safe_divide(later.values + flows[None], units[None])
    basis = Basis.of(right.tracker, now, ahead, later.crossing, targets[0])
    functions, weights = basis(right.tracker, now), safe_divide(units, units.mean())
    coefficients = hedged_fit(functions, *terms, targets[0], weights, _ITERATIONS)
    fitted = contract("tf,fp->tp", coefficients, functions)
    control = jnp.sum(fitted[1:] * terms[0], axis=0)
    targets, weights = targets - control[None], jnp.where(now.open, weights, 0)

    margins = right.side * (rewards - fitted[0])
    stopping = jnp.where(margins > 0, weights, 0)
    band = safe_divide(jnp.sum(stopping * margins), stopping.sum())
    noise = safe_sqrt(safe_divide(jnp.sum(weights * (targets[0] - fitted[0]) ** 2), weights.sum()))
    if own_basis is None:
        reach = band + 0.5 * noise
        weights *= emphasis * safe_divide(reach**2, reach**2 + margins**2, 1)
        scale, holding = None, least_squares(functions, targets - rewards[None], weights, LOCAL_RIDGE)
    else:
        scale = Scale.of(own_basis.over_paths(state_vector(now)))
        functions = own_functions(own_basis, scale, now)
        holding = least_squares(functions, targets, weights, 0.0, refinements=3)
    margins = margins_of(right, holding, functions, None if own_basis is None else rewards)
    stops = allowed[:, None] & now.open[None] & (margins > 0)
    values = jnp.where(stops, (units * rewards)[None], later.values + (flows - units * control)[None])
    error = jnp.where(allowed.any(), noise, 0) * jnp.sqrt(now.open.sum(dtype=noise.dtype)) / len(units)
    regression = Regression(basis, scale, holding, coefficients[1:], 0.7 * band, error)
    return _Later(values, stops[0], stops[0] != later.stops), regression
