"""Importance sampling that is aimed at the conditions of a user's payoff that hardly any path crosses.

A common payment hides a rare one from the pilot runs of the default method, and a payoff with many rare ways to pay
shows them only a few. Either leaves an error bar that is far too small. Two cheap checks come first, since most
payoffs have no such condition: on pilot paths, and then under a Gaussian model with their covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.compiling import loop_jit, set_up_jit
from jaxqmc._core.numerics import contract, float_type, power_of_two_below, unit_vector
from jaxqmc._integration.importance import Mixture, Shifted, as_normals
from jaxqmc._integration.integrand import Draws, Integrand, Wrapped
from jaxqmc._integration.jumps.rare_conditions import Designs, condition_margins, find_designs, uncrossed
from jaxqmc._methods.auto.fit import AutoFit
from jaxqmc._methods.auto.rotated import Rotated
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._paths.block import Paths
from jaxqmc._points.pilot import PILOT_KEY, Purpose
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme

# The numbers of paths are primes, for `path_axis`.
_PILOT_PATHS, _FEW_STARTS, _STARTS = 503, 67, (2053, 509, 131)
_MOST_NUMBERS = 2**22  # in the normals of all starts
_LEAST_RETURN = -10.0
# The other paths keep the first share, or the second if most of the value is at the design points.
_KEPT = 0.5, 0.125
_EVEN = 0.1  # this share of the rest is spread evenly


class Survey(NamedTuple):
    """Pilot paths, and what they show."""

    paths: Paths
    rows: Array  # which conditions none of them crosses
    along: Array  # (paths,): each one's normal along the fit's direction


@set_up_jit
def survey(scheme: Scheme, pricer: PathPricer, direction: Array) -> Survey:
    payoff = DiscountedPayoff(scheme.simulation(), pricer)
    normals = Purpose.AIMING.normals(PILOT_KEY, payoff.dimension, _PILOT_PATHS)
    paths = payoff.simulation.simulate(normals)
    rows = uncrossed(condition_margins(pricer.value, paths, _PILOT_PATHS)[1])
    return Survey(paths, rows, contract("n,np->p", direction, normals[: len(direction)]))


@set_up_jit
def rough_designs(found: Survey, pricer: PathPricer) -> Designs:
    """Those of a model whose paths are sums of the pilot paths' deviations from their mean, with normal weights."""
    pilot = found.paths._replace(returns=jnp.maximum(found.paths.returns, _LEAST_RETURN), ratios=None)

    def margins(weights: Array) -> tuple[Array, Array]:
        def mixed(x: Array) -> Array:
            mean = x.mean(axis=-1, keepdims=True)
            return mean + contract("...p,pq->...q", x - mean, weights) * _PILOT_PATHS**-0.5

        return condition_margins(pricer.value, pilot.map(mixed), _FEW_STARTS)

    return find_designs(margins, found.rows, unit_vector(found.along - found.along.mean()), _FEW_STARTS)


@loop_jit
def designs(scheme: Scheme, pricer: PathPricer, rows: Array, direction: Array) -> Designs:
    """Those of the model itself."""
    payoff = DiscountedPayoff(scheme.simulation(), pricer)
    count = next((count for count in _STARTS if count * payoff.dimension <= _MOST_NUMBERS), _STARTS[-1])

    def margins(normals: Array) -> tuple[Array, Array]:
        return condition_margins(pricer.value, payoff.simulation.simulate(normals), count)

    return find_designs(margins, rows, jnp.pad(direction, (0, payoff.dimension - len(direction))), count)


@set_up_jit
def shifts_of(fit: AutoFit, mixture: Mixture, scheme: Scheme, pricer: PathPricer) -> Mixture:
    """A mixture of the fit's first coordinates, as one of the payoff's normals."""
    rotated = Rotated.along(DiscountedPayoff(scheme.simulation(), pricer), fit.components, fit.direction)
    return mixture._replace(shifts=as_normals(rotated, mixture.shifts))


def aimed(fit: AutoFit, found: Designs, other: Mixture | None, value: float) -> Fit:
    """The fit with paths around the design points. The `other` paths are unshifted by default.

    `value` is about what those show.
    """
    points, leading, _, _, totals = map(np.asarray, found)
    kept = leading & (totals > 0)
    chances = totals[kept] / totals[kept].sum()
    share = _KEPT[int(abs(value) < 2 * totals[kept].sum())]
    chances = (1 - share) * ((1 - _EVEN) * chances + _EVEN / len(chances))
    shifts, weights = (np.zeros((len(points), 1)), np.ones(1)) if other is None else map(np.asarray, other)
    shifts, chances = np.concatenate([shifts, points[:, kept]], axis=1), np.append(share * weights, chances)
    # Spare parts let mixtures of about one size share a program.
    spare = max(2 * power_of_two_below(len(chances)), 64) - len(chances)
    mixture = Mixture(np.pad(shifts, ((0, 0), (spare, 0))), np.pad(chances, (spare, 0)))  # type: ignore[arg-type]
    return AimedFit(fit.components, fit.direction, jax.tree.map(lambda x: x.astype(float_type()), mixture))


class AimedFit(Fit):
    """The default rotation, after which the normals are shifted."""

    components: Array
    direction: Array
    mixture: Mixture

    def describe(self, name: str, pricer: PathPricer) -> str:
        return f"{name}: regression + PCA + importance sampling at rare conditions"

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        return _Driven(Shifted(payoff, self.mixture), Rotated.along(payoff, self.components, self.direction))


class _Driven(Wrapped):
    """The first coordinate chooses the shift, and the others go through the `rotation`."""

    rotation: Rotated

    @property
    def dimension(self) -> int:
        return self.rotation.dimension + 1

    def _draws(self, draws: Draws) -> Draws:
        rest = Draws(*(lambda first, stop, source=source: source(first + 1, stop + 1) for source in draws[:2]))
        return Draws.of(jnp.concatenate([self.rotation._normals(rest), draws.normal(0, 1)]))
