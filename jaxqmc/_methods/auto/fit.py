"""The fit of the default method: the regression direction, principal components behind it, and a control."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced, known
from jaxqmc._core.derivatives import KINK, constant
from jaxqmc._core.functions import functions_in
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import safe_divide, safe_sqrt, unit_vector
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.lines.compression import FEWEST_TERMS, Compression
from jaxqmc._integration.lines.interval import FAR
from jaxqmc._methods.auto.direction import monotone_direction, pilot_direction
from jaxqmc._methods.auto.mirrored import Mirroring
from jaxqmc._methods.auto.rarity import seldom_pays
from jaxqmc._methods.auto.rotated import Preintegrated, Rotated
from jaxqmc._methods.auto.stratified import Strata, Stratified, fit_strata
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._methods.components import asset_components, by_importance, time_components
from jaxqmc._methods.controls.base import Control, mean_line
from jaxqmc._methods.controls.lognormal import FixedThreshold
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._models.simulation import Simulation
from jaxqmc._points.pilot import PILOT_KEY
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import LinePricer, PathPricer, is_exact, on_line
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
    control: type[Control] | None = static()
    mirroring: Mirroring | None = None
    aims: bool = static(default=False)  # whether a search for rare conditions follows

    @classmethod
    def of(cls, scheme: Scheme, pricer: PathPricer, control: type[Control] | None) -> Self:
        mirroring = Mirroring.of(scheme, pricer) if Mirroring.applies(scheme, pricer) else None
        times, motions = scheme.brownian_times(), scheme.motions
        few = isinstance(pricer, OptionPricer) and motions == 1
        count = _FEW_COMPONENTS if few else max(_MANY_COMPONENTS, 2 * motions)
        kept = min(count, (len(times) - 1) * motions)
        aims = shows_conditions(pricer) and not (is_traced(constant((scheme, pricer))) or is_staged())
        return cls(time_components(times, count), np.diff(times), kept, control, mirroring, aims)

    def __call__(self, simulation: Simulation, pricer: PathPricer, key: AnyArray) -> Fit:
        gaussian = simulation if isinstance(simulation, GaussianSimulation) else None
        if self.mirroring is not None:
            assert gaussian is not None and isinstance(pricer, LinePricer)
            return self.mirroring.fit(gaussian, pricer, seldom_pays(gaussian, pricer))
        influence = pricer.influence(gaussian.spot, gaussian.forwards()) if gaussian else None
        components, variances = self._components(simulation, influence)
        if gaussian is None or influence is None:
            payoff = DiscountedPayoff(simulation, pricer)
            direction, if_rare = pilot_direction(payoff, components[:, 0], PILOT_KEY)
            strata = fit_strata(Rotated.along(payoff, components, direction), PILOT_KEY, self.aims)
            direction = jnp.where(strata.unused, if_rare, direction)
            return AutoFit(components, direction, strata=strata, rare=strata.unused)
        if (capable := on_line(pricer)) is None:
            direction = unit_vector(gaussian.gradient(influence))
            return AutoFit(components, direction, rare=seldom_pays(gaussian, pricer))
        widths = None
        if self.control is not None and self.control.widens:
            variances = variances.at[0].set(0)
            widths = 1 + _WIDENING * safe_divide(variances, variances.sum())
        # Without any volatility the direction is that for a little, so that vega is exact there too.
        deviations = gaussian.deviations()
        deviations = jnp.where(deviations.any(), deviations, jnp.sqrt(self.lengths)[:, None])
        direction, found = monotone_direction(gaussian, deviations, influence, jnp.asarray(capable.signs()))
        rare = seldom_pays(gaussian, pricer, direction)
        fitted = None if self.control is None else self.control.fit(gaussian, pricer)
        return AutoFit(components, direction, True, found, widths, self.control, rare=rare, fitted=fitted)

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


def _switched_off(control: Control | None, pricer: PathPricer) -> Control | None:
    """A control of the same form that is 0 on every path, as is its mean."""
    zeros: Control | None = jax.tree.map(jnp.zeros_like, control)
    if isinstance(zeros, FixedThreshold) and isinstance(pricer, OptionPricer):
        return zeros._replace(threshold=zeros.threshold + pricer.sign * FAR)
    return zeros


class AutoFit(Fit):
    """A unit `direction`. If it `preintegrates`, that is 0 unless there is one on which the line's mean is valid."""

    components: Array
    direction: Array
    preintegrates: bool = static(default=False)
    has_direction: Array | None = None  # None where there always is one
    widths: Array | None = None
    control: type[Control] | None = static(default=None)
    strata: Strata | None = None
    rare: Array | None = None
    fitted: Array | None = None  # what the control has learned

    def describe(self, name: str, pricer: PathPricer) -> str:
        found = True if self.has_direction is None else known(self.has_direction)
        if found is not None and not found:
            return f"{name}: PCA (the assets cannot all move with their weights, so no preintegration)"
        rare = self.rare is not None and known(self.rare)
        parts = ["regression", "PCA", *(["strata"] if self.strata and not rare else [])]
        if self.preintegrates:
            parts.append(
                ("preintegration" if is_exact(pricer) else "conditional sampling") + ("" if found else " where valid")
            )
        return f"{name}: {' + '.join(parts + ([self.control.name] if self.control and not rare else []))}"

    def integrand(self, simulation: Simulation, pricer: PathPricer) -> Integrand:
        payoff = DiscountedPayoff(simulation, pricer)
        rotated = Rotated.along(payoff, self.components, self.direction)
        if self.strata is not None:
            return Stratified.of(rotated, self.strata)
        if not (self.preintegrates and isinstance(simulation, GaussianSimulation)):
            return rotated
        if simulation.conditioning:
            # The slope differs from path to path, so a control gets the direction in its place.
            control = None if self.control is None else self.control.of(simulation, pricer, self.direction, self.fitted)
            return Preintegrated(payoff, rotated.components, self.direction, control=control)
        moments = simulation.increments.moments(jnp.zeros((0, 1)))
        slope = running_sum(simulation.shocks(moments, self.direction[:, None]))
        control = None if self.control is None else self.control.of(simulation, pricer, slope)
        if (rare := self.rare) is not None:  # Importance sampling needs the payoff as it is.
            control = jax.tree.map(lambda off, on: jnp.where(rare, off, on), _switched_off(control, pricer), control)
        compression, capable = None, on_line(pricer)
        if simulation.size >= FEWEST_TERMS and capable and capable.exact:
            sums = capable.sums(mean_line(simulation, slope))
            compression = Compression.of(slope) if sums and len(sums.means) == simulation.size else None
        return Preintegrated(payoff, rotated.components, self.direction, self.widths, slope, control, compression)
