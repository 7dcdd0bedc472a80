"""The steps that an exercise right adds to pricing: the fit of its policy, and its bias."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import show
from jaxqmc._core.compiling import loop_jit, set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import safe_divide, safe_sqrt
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray, Real, Times
from jaxqmc._exercise.basis import state_vector
from jaxqmc._exercise.duality import shortfall
from jaxqmc._exercise.martingale import PolicyRunner, rights_in
from jaxqmc._exercise.policy import ExercisePolicy, PolicyPricer
from jaxqmc._exercise.policy_fit import default_paths, fit_policy, plain_paths
from jaxqmc._exercise.shocks import Timeline
from jaxqmc._integration.estimate import OwnBias
from jaxqmc._paths.block import Paths
from jaxqmc._paths.grid import Grid
from jaxqmc._points.pilot import Purpose
from jaxqmc._products.base import Product
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.rights.american import American
from jaxqmc._products.rights.pricer import Policy, RightPricer
from jaxqmc._simulation.scheme import Scheme

# The search for flows that are fixed early compares this many paths in pairs, whose moves are scaled by these factors.
PROBES = 512
_PROBE_SCALES = np.repeat(np.geomspace(0.02, 8.0, PROBES // 2), 2)


_fit_policy = loop_jit(fit_policy, (4,))


@set_up_jit
def _timeline(scheme: Scheme, right: RightPricer) -> Timeline:
    return Timeline.of(scheme, scheme.simulation(), right.nodes, right.last)


@jax.jit
def _state(scheme: Scheme, right: RightPricer, key: AnyArray) -> Array:
    paths = plain_paths(scheme.simulation(), right, key, 2)
    return state_vector(jax.tree.map(lambda x: x[0], right.exercise_state(paths, right.payments(paths)[1])))


@set_up_jit
def _fixing_dates(scheme: Scheme, right: RightPricer, key: AnyArray) -> list[Array] | None:
    paths = plain_paths(scheme.simulation(), right, Purpose.FIXING_PROBES.key(key), PROBES)
    return fixing_dates(right, paths, key)


def fixing_dates(right: RightPricer, paths: Paths, key: AnyArray) -> list[Array] | None:
    """`RightPricer.fixed`, from `PROBES` paths."""
    # Noise of their own makes the probes differ even where the model has none.
    steps, assets, count = paths.returns.shape
    noise = Purpose.FIXING_PROBES.normals(key, steps * assets, count, turn=1)
    noise = 0.2 * steps**-0.5 * running_sum(noise.reshape(steps, assets, count))
    returns = jnp.clip((paths.returns + noise) * jnp.asarray(_PROBE_SCALES)[None, None], -6, 6)
    paths = paths._replace(returns=returns, ratios=None if paths.ratios is None else jnp.exp(returns))
    return right.probed(paths).fixed


class Unfitted(Policy):
    """In place of a product's policy, it leaves the fit to the caller."""


def with_policy(
    right: RightPricer, grid: Grid, scheme: Scheme, key: AnyArray, paths: int | None = None
) -> tuple[PolicyPricer, ExercisePolicy]:
    """The right with the user's policy, or else with one that is fitted to this many paths."""
    policy, basis, scheme = right.policy, right.basis, constant(scheme)
    right = right._replace(policy=None, basis=None)
    if right.lags:
        right = right._replace(fixed=_fixing_dates(scheme, constant(right), key))
    timeline = _timeline(scheme, constant(right))
    variables, tracker = _state.eval_shape(scheme, constant(right), key).shape[0], right.tracker
    own_basis = None if basis is None else constant(_traced_basis(basis, variables))
    times = tuple(grid.times[np.append(right.nodes, right.last)[right.places]].tolist())
    spots = right.sees_spots * (scheme.model._assets if right.selection is None else len(right.selection.indices))
    layout = (
        f"spots: {spots}, other variables: {variables - spots}, "
        f"Brownian motions: {timeline.motions}, decided by the {'holder' if right.side > 0 else 'issuer'}"
        + (", jumps" if timeline.untimed else "")
        + (", ranked" if tracker.ranked else "")
        + (", extrapolated" if right.mixture is not None else "")
    )
    if policy is None:
        count = paths or default_paths(len(right.nodes), variables, timeline.motions)
        policy = ExercisePolicy(basis, times, layout, *_fit_policy(scheme, constant(right), own_basis, key, count))
    assert isinstance(policy, ExercisePolicy)
    if len(policy.times) != len(times) or not np.allclose(policy.times, times, rtol=1e-6, atol=1e-9):
        raise ValueError(f"policy must be for the times {show(times)}, got one for {show(policy.times)}")
    if policy._layout != layout:
        raise ValueError(f"policy must be for this kind of product and model ({layout}), got {policy}")
    return PolicyPricer(right, *constant((policy._regressions, policy._responses)), own_basis, timeline), policy


def _traced_basis(basis: Callable[[Array], Array], variables: int) -> Function:
    function = Function.of_array("basis", basis, (variables,))
    if len(function.shape) != 1 or not function.shape[0]:
        raise ValueError(f"basis must return a vector for the {variables} state variables, got shape {function.shape}")
    return function


@loop_jit
def _bias(scheme: Scheme, pricer: PolicyPricer, quantity: Real, key: AnyArray) -> OwnBias:
    loss, change, value, reach = shortfall(PolicyRunner.of(scheme.simulation(), pricer), key)
    # What extrapolation leaves is of a higher order, so it counts for more where the change is large.
    error_ratio = jnp.maximum(
        pricer.right.error_ratio, jnp.minimum(3 * safe_sqrt(abs(safe_divide(change, value))), 1.5)
    )
    return OwnBias(jnp.abs(quantity) * (loss + error_ratio * abs(change)), reach)


def with_exercise_times(product: Product, dates: Times, observed: Times = ()) -> Product:
    """The product, whose `American` parts may also be exercised at these `dates` of the model.

    An exposure is `observed` at some times.
    """

    def adapted(part: object) -> object:
        return part._with_times(dates, observed) if isinstance(part, American) else part

    return jax.tree.map(adapted, product, is_leaf=lambda part: isinstance(part, American))


def with_policies(pricer: PathPricer, grid: Grid, scheme: Scheme, key: AnyArray) -> PathPricer:
    """The pricer with a frozen policy for each right in it."""

    def fitted(part: object) -> object:
        if not isinstance(part, RightPricer) or isinstance(part.policy, Unfitted):
            return part
        # With no date before maturity there is no choice to make.
        return with_policy(part, grid, scheme, key)[0] if np.any(part.allowed) else part.underlying

    return jax.tree.map(fitted, pricer, is_leaf=lambda part: isinstance(part, RightPricer))


def policy_biases(pricer: PathPricer, scheme: Scheme, key: AnyArray) -> list[OwnBias]:
    """What each policy in the pricer loses, with the error of its schedule."""
    return [_bias(constant(scheme), *constant(right), key) for right in rights_in(pricer)]
