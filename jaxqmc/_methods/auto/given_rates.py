"""The default method where the spots are lognormal, given the path of a random rate.

The line runs along the spots' own normals. The discount factors stand still on it, so a pricer integrates it as it
does under known rates. What the rate does to the spots and to the discount takes the next two coordinates.
The first of those is shifted to where the value lies, and the second so that its weight cancels the last discount.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.numerics import contract, finite, normal_pdf, previous, safe_divide, safe_log, unit_vector
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray
from jaxqmc._methods.auto.direction import monotone_direction
from jaxqmc._methods.auto.fit import AutoFit, stepped_slope
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._methods.components import by_importance, time_components
from jaxqmc._models.black_scholes import NormalIncrements
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.line import Line
from jaxqmc._paths.sub_steps import SubSteps
from jaxqmc._products.pricer import LinePricer, PathPricer, line_mean, on_line
from jaxqmc._simulation.scheme import Scheme
from jaxqmc._simulation.stepping import SteppingSimulation

_COMPONENTS = 32
# The first of those is drawn so much wider, since the value grows exponentially along it.
_WIDENING = 1.5
_SURVEY = np.linspace(-4, 4, 17)
# How much the first of the rate's normals counts beside a spot's, and how much any others do.
_RATE_SHARES = 0.5, 0.02


class GivenRates(Node):
    """What the fit needs from the host."""

    in_time: AnyArray  # (sub-steps, components)
    sub_steps: SubSteps
    times: AnyArray  # (steps + 1,)
    own: tuple[int, ...] = static()  # each asset's normal, among those of a step

    @staticmethod
    def applies(scheme: Scheme, pricer: PathPricer) -> bool:
        stepped = scheme.stepping and scheme.layout.dynamics.smoothness > JUMP
        return bool(stepped and scheme.model._lognormal_normals() and on_line(pricer))

    @classmethod
    def of(cls, scheme: Scheme) -> Self:
        in_time = time_components(scheme.brownian_times(), _COMPONENTS)
        return cls(in_time, scheme.layout.sub_steps, scheme.times, scheme.model._lognormal_normals())

    def __call__(self, payoff: DiscountedPayoff, key: AnyArray) -> Fit:
        simulation, pricer, own = payoff.simulation, payoff.pricer, np.array(self.own)
        assert isinstance(simulation, SteppingSimulation) and isinstance(pricer, LinePricer)
        lognormal, signs = self._given_rates(simulation), jnp.asarray(pricer.signs())
        influence, deviations = pricer.influence(lognormal.spot, lognormal.forwards()), lognormal.deviations()
        assert influence is not None
        line, found = monotone_direction(lognormal, deviations, influence, signs)
        # A spot that the rate alone moves would keep its jumps.
        still = (jnp.cumsum(lognormal.slopes(line[:, None])[:, :, 0] ** 2, axis=0) == 0) & (influence != 0)
        flat = jnp.any(still & (self.times[1:] > 0)[:, None])
        found = ~flat if found is None else found & ~flat
        line = jnp.where(found, line, 0)

        spread = jnp.sqrt(self.sub_steps.fraction)[:, None] * line.reshape(deviations.shape)[self.sub_steps.step]
        direction = jnp.zeros((len(spread), simulation.size // len(spread))).at[:, own].set(spread).ravel()
        components, discount = self._components(simulation, direction := unit_vector(direction), influence)
        places, rare = np.arange(components.shape[1]), pricer.seldom_pays(lognormal, line)
        shifts = jnp.where(places > 0, contract("nk,n->k", components, discount), 0)
        moves = (places == 1) & discount.any()  # A certain value stays exact.
        shifts = jnp.where(moves, _centre(payoff, direction, components[:, 1]), shifts)
        widths = jnp.where(moves, _WIDENING, jnp.ones_like(shifts))
        fields = {"rare": rare, "has_direction": found, "widths": widths, "shifts": shifts}
        return AutoFit(components, direction, preintegrates=True)._replace(**fields)

    def _given_rates(self, simulation: SteppingSimulation) -> GaussianSimulation:
        """The spots on the grid, if the rate's normals are 0."""
        own, mixing, times = np.array(self.own), simulation.mixing, jnp.asarray(self.times)
        factor = None if mixing is None else mixing[own][:, own]
        increments = NormalIncrements(simulation.model._lognormal_deviations(times), factor)
        return GaussianSimulation(*simulation.model._rates(times), increments)

    def _components(self, simulation: SteppingSimulation, direction: Array, influence: Array) -> tuple[Array, Array]:
        """Orthonormal columns: the line, the gradients of the spots and of the discount, and principal components.

        Also gives that gradient of the log of the last discount.
        """

        def moves(normals: Array) -> Array:
            paths = simulation.simulate(normals[:, None])
            spots = jnp.sum(influence * (paths.returns - previous(paths.returns))[:, :, 0])
            return jnp.stack([spots, safe_log(paths.discounts[-1, 0])])

        gradients = finite(jax.jacrev(moves)(jnp.zeros_like(direction)))
        in_time, motions = jnp.asarray(self.in_time), simulation.size // len(self.in_time)
        shares = np.ones(motions)
        of_rate = np.setdiff1d(np.arange(motions), self.own)
        shares[of_rate] = np.where(of_rate == of_rate[0], *_RATE_SHARES)
        spectrum = jnp.where(in_time.any(axis=0), 1 / (jnp.arange(in_time.shape[1], dtype=in_time.dtype) + 0.5), 0)
        wave, motion = jnp.divmod(by_importance(spectrum, jnp.asarray(shares, in_time.dtype)), motions)
        count = min(max(_COMPONENTS, 2 * motions), len(wave))
        waves = in_time[:, None, wave[:count]] * jnp.eye(motions)[None, :, motion[:count]]
        columns = jnp.concatenate(
            [direction[:, None], unit_vector(gradients, 1).T, waves.reshape(len(direction), -1)[:, 1:]], axis=1
        )
        return jnp.linalg.qr(columns[:, :count])[0], gradients[1]


def _centre(payoff: DiscountedPayoff, direction: Array, column: Array) -> Array:
    """The mean of the normal along a column, weighted by the size of the lines' values."""
    simulation, pricer, places = payoff.simulation, payoff.pricer, jnp.asarray(_SURVEY, column.dtype)
    paths = simulation.simulate(jnp.outer(jnp.pad(column, (0, pricer.bridge_normals)), places))._replace(ratios=None)
    values = line_mean(pricer, Line(paths, stepped_slope(simulation, direction), jnp.zeros_like(places)))
    weights = abs(finite(values)) * normal_pdf(places)
    return safe_divide(jnp.sum(weights * places), weights.sum())
