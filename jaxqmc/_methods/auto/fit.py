"""The fit of the default method: the regression direction, principal components behind it, and a control."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_hidden, known
from jaxqmc._core.derivatives import KINK, constant
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import safe_divide, safe_sqrt, unit_vector
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.lines.compression import FEWEST_TERMS, Compression
from jaxqmc._methods.auto.direction import monotone_direction, pilot_direction
from jaxqmc._methods.auto.rotated import Preintegrated, Rotated, describe_line
from jaxqmc._methods.auto.stratified import Strata, Stratified, fit_strata
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._methods.components import asset_components, by_importance, time_components
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.line import Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._points.pilot import PILOT_KEY
from jaxqmc._products.control import Control
from jaxqmc._products.pricer import PathPricer, on_line
from jaxqmc._simulation.scheme import Scheme

# How many principal components come first. An average smooths the later ones away; an extremum does not.
_FEW_COMPONENTS, _MANY_COMPONENTS = 16, 32
# How much wider the normals of the components are drawn in all, shared out by their variances.
_WIDENING = 0.9


def shows_conditions(pricer: PathPricer) -> bool:
    """Whether it holds a user's function with jumps or kinks, whose margins have gradients."""
    functions = functions_in(pricer)
    return bool(functions) and pricer.smoothness <= KINK and all(function.is_transparent for function in functions)


class Auto(Node):
    """Fits the direction of the first coordinate, and the components that follow it."""

    in_time: AnyArray  # (steps, components)
    lengths: AnyArray  # (steps,)
    count: int = static()
    control: type[Control] = static()
    aims: bool = static()  # whether a search for rare conditions follows

    @classmethod
    def of(cls, scheme: Scheme, pricer: PathPricer, control: type[Control]) -> Self:
        times, motions = scheme.brownian_times(), scheme.motions
        count = _FEW_COMPONENTS if pricer.one_sum and motions == 1 else max(_MANY_COMPONENTS, 2 * motions)
        kept = min(count, (len(times) - 1) * motions)
        aims = shows_conditions(pricer) and not is_hidden(constant((scheme, pricer)))
        return cls(time_components(times, count), np.diff(times), kept, control, aims)

    def __call__(self, payoff: DiscountedPayoff, key: AnyArray) -> Fit:
        simulation, pricer, control = payoff.simulation, payoff.pricer, self.control
        gaussian = simulation if isinstance(simulation, GaussianSimulation) else None
        influence = pricer.influence(gaussian.spot, gaussian.forwards()) if gaussian else None
        components, variances = self._components(simulation, influence)
        if gaussian is None or influence is None:
            direction, if_rare = pilot_direction(payoff, components[:, 0], PILOT_KEY)
            fitted = control.fit(simulation, pricer, direction, key)
            payoff = payoff.less(control, fitted, _slope(simulation, direction))
            strata = fit_strata(Rotated.along(payoff, components, direction), PILOT_KEY, self.aims)
            return AutoFit(components, jnp.where(strata.rare, if_rare, direction), control, fitted, strata.rare, strata)
        if (capable := on_line(pricer)) is None:
            return AutoFit(components, unit_vector(gaussian.gradient(influence)), rare=pricer.seldom_pays(gaussian))
        variances = variances.at[0].set(0)
        widths = 1 + _WIDENING * safe_divide(variances, variances.sum()) if control.widens else None
        # Without any volatility the direction is that for a little, so that vega is exact there too.
        deviations = gaussian.deviations()
        deviations = jnp.where(deviations.any(), deviations, jnp.sqrt(self.lengths)[:, None])
        direction, found = monotone_direction(gaussian, deviations, influence, jnp.asarray(capable.signs()))
        fitted, rare = control.fit(gaussian, pricer, direction, key), pricer.seldom_pays(gaussian, direction)
        return AutoFit(
            components, direction, control, fitted, rare, preintegrates=True, has_direction=found, widths=widths
        )

    def _components(self, simulation: Simulation, influence: Array | None) -> tuple[Array, Array]:
        """The path's leading components as orthonormal columns ``(size, count)``, and about their variances."""
        in_time, motions = jnp.asarray(self.in_time), simulation.size // len(self.in_time)
        real = jnp.any(in_time != 0, axis=0)
        spectrum = jnp.where(real, 1 / (jnp.arange(len(real), dtype=in_time.dtype) + 0.5), 0)
        if motions == 1:
            return in_time, spectrum**2
        deviations, across = jnp.ones(motions), jnp.eye(motions)
        if isinstance(simulation, GaussianSimulation):
            # What the line leaves is about each asset's influence times the square of its log-return.
            largest = jnp.ones(motions) if influence is None else abs(influence).max(axis=0)
            deviations, across = asset_components(simulation, safe_sqrt(safe_divide(largest, largest.max(), 1)))
        time, motion = jnp.divmod(by_importance(spectrum, deviations)[: self.count], motions)
        columns = (in_time[:, None, time] * across[None, :, motion]).reshape(simulation.size, -1)
        return columns, (spectrum[time] * deviations[motion]) ** 2


def _slope(simulation: Simulation, direction: Array) -> Array | None:
    """That of the log-spots along the line, if it is the same on all paths."""
    if isinstance(simulation, GaussianSimulation) and simulation.lognormal:
        return simulation.slopes(direction[:, None])
    return None


def stepped_slope(simulation: Simulation, direction: Array) -> Array:
    """The same for a model that steps, along a line on which its log-spots are linear."""
    column = direction[:, None]
    return jax.jvp(lambda normals: simulation.simulate(normals).returns, (jnp.zeros_like(column),), (column,))[1]


class AutoFit(Fit):
    """A unit `direction`. If it `preintegrates`, that is 0 unless there is one on which the line's mean is valid."""

    components: Array
    direction: Array
    control: type[Control] = static(default=Control)
    fitted: PyTree = None  # what the control has learned
    rare: Array | None = None
    strata: Strata | None = None
    preintegrates: bool = static(default=False)
    has_direction: Array | None = None  # None where there always is one
    widths: Array | None = None
    shifts: Array | None = None

    def describe(self, name: str, pricer: PathPricer) -> str:
        found = True if self.has_direction is None else known(self.has_direction)
        if found is not None and not found:
            return f"{name}: PCA (the assets cannot all move with their weights, so no preintegration)"
        rare = self.rare is not None and known(self.rare)
        parts = ["regression", "PCA", *(["strata"] if self.strata and not rare else [])]
        parts += [describe_line(pricer, found)] if self.preintegrates else []
        return f"{name}: {' + '.join(parts + ([self.control.name] if self.control.name and not rare else []))}"

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        simulation, capable, slope = (
            payoff.simulation,
            on_line(payoff.pricer),
            _slope(payoff.simulation, self.direction),
        )
        rotated = Rotated.along(payoff.less(self.control, self.fitted, slope), self.components, self.direction)
        if self.strata is not None:
            return Stratified.of(rotated, self.strata)
        if not (self.preintegrates and capable):
            return rotated
        control, compression = rotated.payoff.control, None
        if (rare := self.rare) is not None:  # Importance sampling needs the payoff as it is.
            control = jax.tree.map(lambda x: jnp.where(rare, jnp.zeros_like(x), x), control)
        if not isinstance(simulation, GaussianSimulation):
            slope = stepped_slope(simulation, self.direction)
        elif slope is not None and simulation.size >= FEWEST_TERMS and capable.exact:
            sums = capable.sums(Line.of_means(simulation, slope))
            compression = Compression.of(slope) if sums and len(sums.means) == simulation.size else None
        payoff = payoff._replace(control=control)
        return Preintegrated(payoff, rotated.components, self.direction, self.widths, slope, compression, self.shifts)
