"""How a fitted exercise boundary moves with the inputs. A price does not feel that, but an exposure does.

A margin is the regression of what stopping gains. So its coefficients move by the inverse of the functions' Gram matrix
times the derivative of the mean of ``functions * (gain - margin)``. Only the paths near the boundary count.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.compiling import loop_jit
from jaxqmc._core.derivatives import constant, declared_smooth
from jaxqmc._core.numerics import contract, safe_divide
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._exercise.policy import PolicyPricer, Regression, decisions, own_functions
from jaxqmc._exercise.policy_fit import LOCAL_RIDGE, plain_paths
from jaxqmc._exercise.regression import solver
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._points.pilot import Purpose
from jaxqmc._products.rights.pricer import ExerciseState, Payments
from jaxqmc._simulation.scheme import Scheme

_PILOT_PATHS = 2**13


class Surprises(PolicyPricer):
    """The sum over the dates of each gain less its margin, times the functions with these `multipliers`."""

    multipliers: Array | None = None  # (dates, functions)

    def cash_flows(self, paths: Paths) -> list[CashFlows]:
        payments = self.right.payments(paths)[1]
        gains = self._plain_gains(paths, payments) if self.shocks is None else self.walk(paths).gains
        margins, factors = _margins_and_factors(self, paths, payments)
        total = jnp.sum(factors * (gains - payments.units * margins), axis=0, keepdims=True)
        return [CashFlows(total, jnp.zeros(1, jnp.int32))]

    def _plain_gains(self, paths: Paths, payments: Payments) -> Array:
        def back(later: Array, date: tuple[Payments, Array]) -> tuple[Array, Array]:
            own, stops = date
            gain = own.units * own.rewards - (held := own.flows + later)
            return held + stops * gain, self.right.side * gain

        stops = decisions(self, paths)[:, 0]
        return lax.scan(back, jnp.zeros_like(stops[0]), (payments, stops), reverse=True)[1]


def _judged(pricer: PolicyPricer, regression: Regression, now: ExerciseState, rewards: Array) -> tuple[Array, ...]:
    """The functions that decide on one date, the margins, and how near the boundary each path is."""
    functions, margins = pricer.judge(regression, now, rewards)
    if pricer.own_basis is not None and regression.own_scale is not None:
        functions = own_functions(pricer.own_basis, regression.own_scale, now)
    square = regression.band**2
    return functions, margins[0], jnp.where(now.open, safe_divide(square, square + margins[0] ** 2), 0)


@declared_smooth
def _margins_and_factors(pricer: Surprises, paths: Paths, payments: Payments) -> tuple[Array, Array]:
    @jax.checkpoint
    def on_date(date: PyTree) -> tuple[Array, Array]:
        functions, margins, nearness = _judged(pricer, *date[1:])
        return margins, constant(nearness * contract("f,fp->p", date[0], functions))

    states = pricer.right.exercise_state(paths, payments)
    return lax.map(on_date, (pricer.multipliers, pricer.regressions, states, payments.rewards))


@loop_jit
def multipliers(scheme: Scheme, pricer: PolicyPricer, cotangents: Array, key: AnyArray) -> Array:
    """Those whose `Surprises` have the gradient that these cotangents of the finest schedule's coefficients give."""
    right = pricer.right
    paths = plain_paths(scheme.simulation(), right, Purpose.BOUNDARY_MOVE.key(key), _PILOT_PATHS)
    payments = right.payments(paths)[1]

    def solved(date: PyTree) -> Array:
        cotangent, regression, now, own = date
        functions, _, nearness = _judged(pricer, regression, now, own.rewards)
        solve = solver(functions, nearness * own.units, jnp.full(1, LOCAL_RIDGE, nearness.dtype))
        return -right.side * _PILOT_PATHS * solve(cotangent[None])[0]

    return lax.map(solved, (cotangents, pricer.regressions, right.exercise_state(paths, payments), payments))
