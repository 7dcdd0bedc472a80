"""A frozen exercise policy, and the value of following it."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.derivatives import constant
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, safe_divide
from jaxqmc._core.pytree import forwarded, static
from jaxqmc._core.types import PyTree
from jaxqmc._exercise.basis import Basis, Scale, directions, state_vector
from jaxqmc._exercise.shocks import Shocks, Timeline, increments
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.rights.pricer import ExerciseState, Payments, Policy, RightPricer

# A policy that an earlier release pickled looks for its classes under this name.
sys.modules["jaxqmc._methods.policy"] = sys.modules[__name__]


class Regression(NamedTuple):
    """What has been learned about one date. In a policy, each array has a first axis for the dates."""

    basis: Basis
    own_scale: Scale | None  # of the user's basis
    holding: Array  # (schedules, functions): the value of holding on, as for `margins_of`
    hedge: Array  # (increments, functions): how much of each martingale increment that value has
    band: Array  # a difference between stopping and holding on that counts as small
    # The standard error of the mean value of holding on. A pickle of an earlier release has None.
    error: Array | None = None


class ExercisePolicy(Policy):
    """When to exercise, as `exercise_policy` gives it. It is a pytree, and can be passed to a product as `policy`.

    Attributes:
        basis: The user's basis, or None for the default.
        times: The dates of exercise. A date with a cash dividend appears twice for an `American`.
    """

    times: tuple[float, ...] = static()
    _layout: str = static()  # in words, the shapes that it was fitted to
    _regressions: Regression
    _responses: Array

    def __repr__(self) -> str:
        return f"<exercise policy for {len(self.times)} dates, {self._layout}>"


class PolicyRun(NamedTuple):
    """What happens on a block of paths. The arrays are ``(dates, paths)``, and describe the first schedule."""

    values: Array  # (schedules, paths): the present value under each schedule
    stops: Array  # whether the policy stops there, if it gets there
    margins: Array  # how much better stopping is thought to be than holding on, as an amount then
    gains: Array  # how much better it turns out to be, in present value
    open: Array
    units: Array


def own_functions(basis: Function, scale: Scale, now: ExerciseState) -> Array:
    """The user's basis, standardised, after a constant."""
    values = scale(basis.over_paths(state_vector(now)))
    return jnp.concatenate([jnp.ones_like(values[:1]), values])


def margins_of(right: RightPricer, holding: Array, functions: Array, rewards: Array | None) -> Array:
    """How much better stopping is than holding on, ``(schedules, paths)``, for the side that decides.

    A user's basis stands for the value of holding on. The default one stands for that less the reward, and gets no
    `rewards`: where it is flat, beyond the paths of the fit, the decision then stays as it was.
    """
    fitted = contract("sf,fp->sp", holding, functions)
    return right.side * (-fitted if rewards is None else rewards[None] - fitted)


class PolicyPricer(PathPricer):
    """A right that is exercised by a policy. Given the `shocks` of its paths, it subtracts the martingale control."""

    right: RightPricer
    regressions: Regression
    responses: Array
    own_basis: Function | None
    timeline: Timeline
    shocks: Shocks | None = None

    smoothness = forwarded("right")
    pays_early = True
    bridge_normals = forwarded("right")
    notional = forwarded("right")
    inner_function = forwarded("right")
    influence = forwarded("right")

    @property
    def width(self) -> int:
        return max(self.right.width, self.regressions.hedge.shape[-1])

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        values = self._plain_values(paths) if self.shocks is None else self.walk(paths).values
        if self.right.mixture is not None:
            values = jnp.sum(self.right.mixture[:, None] * values, axis=0, keepdims=True)
        # Nothing wraps a right but a sum, so its present value can stand for its flows.
        return [CashFlows(values, jnp.zeros(1, jnp.int32))]

    def _plain_values(self, paths: Paths) -> Array:
        """Without the control, and with decisions that hide their comparisons from the search for jumps."""
        settled, payments = self.right.payments(paths)

        def back(later: Array, date: tuple[Payments, Array]) -> tuple[Array, None]:
            own, stops = date
            return stops * (own.units * own.rewards)[None] + (1 - stops) * (own.flows[None] + later), None

        stops = decisions(self, paths)
        return settled[None] + lax.scan(back, jnp.zeros_like(stops[0]), (payments, stops), reverse=True)[0]

    def judge(self, regression: Regression, now: ExerciseState, rewards: Array) -> tuple[Array, Array]:
        """The default basis at one date, and the margins."""
        functions = regression.basis(self.right.tracker, now)
        if self.own_basis is None or regression.own_scale is None:
            return functions, margins_of(self.right, regression.holding, functions, None)
        own = own_functions(self.own_basis, regression.own_scale, now)
        return functions, margins_of(self.right, regression.holding, own, rewards)

    def walk(self, paths: Paths) -> PolicyRun:
        """Follow the policy backwards from maturity, with the control. The pricer must have its `shocks`."""
        right = self.right
        settled, payments = right.payments(paths)

        @jax.checkpoint
        def back(later: Array, date: PyTree) -> tuple[Array, PyTree]:
            regression, own, now, shocks, allowed, random = date
            functions, margins = self.judge(regression, now, own.rewards)
            terms = increments(shocks, directions(right.tracker, now.spots, self.responses))[0]
            control = own.units * jnp.sum(contract("tf,fp->tp", regression.hedge, functions) * terms, axis=0)
            held, stopped = later + (own.flows - control)[None], (own.units * own.rewards)[None]
            possible = allowed[:, None] & now.open[None]
            stops, gains = possible & (margins > 0), right.side * (stopped - held)
            surprise = jnp.where(possible & random, gains - own.units[None] * margins, 0)
            values = jnp.where(stops, stopped, held) + right.side * _boundary_term(margins, surprise, regression.band)
            return values, (stops[0], margins[0], gains[0], possible[0])

        # Today's decision is the same on all paths, so no path crosses a boundary there.
        random = jnp.cumsum(self.timeline.live) > self.timeline.live
        dates = self.regressions, payments, right.exercise_state(paths, payments), self.shocks, right.allowed.T, random
        start = jnp.zeros_like(settled, shape=(len(right.allowed), len(settled)))
        values, (stops, margins, gains, possible) = lax.scan(back, start, dates, reverse=True)
        return PolicyRun(settled[None] + values, stops, margins, gains, possible, payments.units)


@jax.custom_jvp
def _boundary_term(margins: Array, surprise: Array, band: Array) -> Array:
    """0, with the derivative that paths add by crossing the exercise boundary.

    At the best boundary they add nothing. At a fitted one they gain the error of the regression, so a pathwise
    derivative would be wrong to first order in that error. The `surprise` of the paths within the `band` estimates it.
    """
    return jnp.zeros_like(margins)


@_boundary_term.defjvp
def _(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    margins, surprise, band = primals
    kernel = safe_divide(jnp.maximum(band - abs(margins), 0), band**2)
    return jnp.zeros_like(margins), kernel * surprise * tangents[0]


@jax.custom_jvp
def decisions(pricer: PolicyPricer, paths: Paths) -> Array:
    """1 where the policy stops, and else 0: ``(dates, schedules, paths)``."""
    right = pricer.right
    payments = right.payments(paths)[1]

    def decide(date: tuple[Regression, ExerciseState, Array, Array]) -> Array:
        regression, now, rewards, allowed = date
        stops = allowed[:, None] & now.open[None] & (pricer.judge(regression, now, rewards)[1] > 0)
        return stops.astype(rewards.dtype)

    return lax.map(
        decide, (pricer.regressions, right.exercise_state(paths, payments), payments.rewards, right.allowed.T)
    )


@decisions.defjvp
def _(primals: tuple[PolicyPricer, Paths], tangents: PyTree) -> tuple[Array, Array]:
    stops = decisions(*constant(primals))
    return stops, jnp.zeros_like(stops)
