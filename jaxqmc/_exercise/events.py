"""Where a policy stops: the integrand of the probabilities of exercise, and a sample of its decisions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import JUMP, refuse_derivative
from jaxqmc._core.numerics import previous
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.types import AnyArray
from jaxqmc._exercise.policy import PolicyPricer, decisions
from jaxqmc._exercise.policy_fit import plain_paths
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._paths.simulation import Simulation
from jaxqmc._simulation.scheme import Scheme


class Exercises(Integrand):
    """For each of a right's times, the chance that it is exercised then and not before, given the path."""

    payoff: Integrand  # that of the right, behind a transform
    simulation: Simulation
    pricer: PolicyPricer
    valid: Array | None  # whether the traced inputs keep their rules

    dimension = forwarded("payoff")
    _width = forwarded("payoff")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.pricer.right.places.shape

    def _values(self, draws: Draws) -> Array:
        right, paths = self.pricer.right, self.simulation.simulate(self.payoff._normals(draws))
        stops, nodes = decisions(self.pricer, paths)[:, 0], jnp.append(right.nodes, np.int32(right.last))
        at_maturity = jnp.zeros_like(stops[:1])  # A right to cancel lapses then.
        if right.amounts is None:
            at_maturity += (right.tracker.exercise_values(right.tracked(paths), nodes[-1:]) > 0).astype(stops.dtype)
        stops = jnp.concatenate([stops, at_maturity])
        chances = stops * previous(jnp.cumprod(1 - stops, axis=0), 1)
        if (alive := right.tracker.alive(right.tracked(paths), nodes)) is not None:
            chances *= alive
        if paths.log_weights is not None:
            chances *= jnp.exp(paths.log_weights[nodes])
        # A policy that is NaN never stops, which must not pass for a decision.
        return chances[right.places] + 0 * self.pricer.regressions.holding.sum()

    def _guard(self, values: Array, pointwise: bool) -> Array:
        message = (
            "A derivative of the probabilities of exercise would miss the move of the boundary, and be wrong. "
            "Take differences with a fixed key"
        )
        values = refuse_derivative(JUMP, message, values, self)
        return values if self.valid is None else values * jnp.where(self.valid, 1, jnp.nan).astype(values.dtype)


class Decisions(NamedTuple):
    """What a policy would do at each date if it got there. The arrays are ``(dates, paths)``."""

    stops: Array
    alive: Array
    level: Array  # the spot, if there is only one


def sample_decisions(scheme: Scheme, pricer: PolicyPricer, key: AnyArray, count: int) -> tuple[Decisions, int]:
    """The decisions on `count` paths, and how many variables they depend on."""
    right = pricer.right
    paths = plain_paths(scheme.simulation(), right, key, count)
    payments = right.payments(paths)[1]
    now = right.exercise_state(paths, payments)
    variables = now.spots.shape[1] + now.factors.shape[1] + now.states.shape[1]
    level = now.spots[:, 0] if now.spots.shape[1] == 1 else now.level
    return Decisions(decisions(pricer, paths)[:, 0] > 0, payments.units > 0, level), variables
