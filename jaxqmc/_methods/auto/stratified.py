"""The default method for a payoff that it cannot integrate along a line: strata of that line, fitted to the payoff.

The first coordinate chooses one of some strata of x, which are narrow where the payoff jumps, bends or is large.
They are equally likely and a power of two in number, so that a Sobol net fills them evenly. A constant is taken out
of each, and under a lognormal model the control of `Hinges` too.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxqmc._core.derivatives import KINK
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import contract, normal_pdf, safe_divide, widened
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws
from jaxqmc._integration.lines.interval import Interval
from jaxqmc._methods.auto.rotated import Rotated
from jaxqmc._methods.controls.hinges import Hinges, finite
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._points.pilot import Purpose

_STRATA, _LINES, _ROUNDS = 64, 32, 3
_REACH = 12.0
# This share of the strata follows the payoff. The others follow a wide normal, with a few for the far tails.
_ADAPTED, _WIDTH, _TAILS = 0.5, 1.4, 0.12
# A stratum is refined this far beyond its ends. A jump near one would otherwise be left in a sliver of a wide stratum,
# which no replicate sees.
_MARGIN = 0.3
# The hinges are kept if they leave less than this share of the error.
_USEFUL = 0.3
# What they leave lies in the tails of the other components. Those are drawn this much wider in all, or else the
# replicates would be so skewed that intervals would cover too seldom.
_WIDENING = 1.3
# A payoff is rare if its lines' values have more than this variance, over their squared mean.
# So is one that pays mostly beyond this x: lines that all pay alike in one way say nothing of its other ways.
_RARE, _FAR = 5.0, 2.5


class Strata(NamedTuple):
    """The strata, and the controls that are taken out of the payoff."""

    edges: Array  # (strata + 1,)
    levels: Array  # (strata,)
    hinges: Hinges | None
    unused: Array  # whether x is just the first normal, for importance sampling to shift


class Stratified(Rotated):
    """The discounted payoff less the controls, weighted for its stratum, plus the controls' mean."""

    strata: Strata
    control_mean: Array
    slopes: Array | None  # of the log-spots along the line, for the hinges
    widths: Array | None  # (components, 1), for the hinges too

    @classmethod
    def of(cls, rotated: Rotated, strata: Strata) -> Self:
        mean, slopes, widths = jnp.sum(strata.levels * Interval(strata.edges[:-1], strata.edges[1:]).mass()), None, None
        if strata.hinges is not None:
            slopes = _slopes(rotated, rotated.direction[:, None]).ravel()
            variances = lax.stop_gradient(jnp.sum(_slopes(rotated, rotated.components) ** 2, axis=0).at[0].set(0))
            widths = (
                1
                + jnp.where(strata.hinges.bends.any(), _WIDENING * safe_divide(variances, variances.sum()), 0)[:, None]
            )
            mean += strata.hinges.mean(jnp.exp(jnp.cumsum(rotated.payoff.simulation.carry, axis=0)).ravel(), slopes)
        return cls(rotated.payoff, rotated.components, rotated.direction, strata, mean, slopes, widths)

    def _deal(self, draws: Draws) -> tuple[Array, Array, Array, Array]:
        leading, rest, conditioning, bridge = super()._deal(draws)
        return leading if self.widths is None else self.widths * leading, rest, conditioning, bridge

    def _values(self, draws: Draws) -> Array:
        (edges, levels, hinges, unused), slopes = self.strata, self.slopes
        position = draws.uniform(0, 1)[0] * _STRATA
        stratum = jnp.minimum(position.astype(np.int32), _STRATA - 1)
        width = jnp.diff(edges)[stratum]
        x = edges[stratum] + width * (position - stratum.astype(position.dtype))
        x, weight = jnp.where(unused, draws.normal(0, 1)[0], x), jnp.where(unused, 1, _STRATA * width * normal_pdf(x))
        paths, more = self._paths(draws, x), 0 * x
        rest = self.payoff.pricer.value(paths) - levels[stratum]
        if hinges is not None and slopes is not None:
            control, more = lax.cond(
                hinges.tangent.any() | hinges.bends.any() | hinges.offsets.any(),
                lambda: hinges.values(paths, slopes, x),
                lambda: (0 * x, 0 * x),
            )
            rest -= control
        # The far tails cannot matter, and a payoff need not be finite there.
        value = more + jnp.where(jnp.isfinite(rest) | (abs(x) < 7), weight * rest, 0)
        if self.widths is not None:
            value *= jnp.exp(widened(super()._deal(draws)[0], self.widths)[1].sum(axis=0))
        return self.control_mean + value


def _slopes(rotated: Rotated, directions: Array) -> Array:
    """Of the log-spots along each direction: ``(steps * assets, directions)``."""
    simulation = rotated.payoff.simulation
    assert isinstance(simulation, GaussianSimulation)
    moments = simulation.increments.moments(jnp.zeros((0, 1)))
    return running_sum(simulation.shocks(moments, directions)).reshape(-1, directions.shape[1])


def fit_strata(rotated: Rotated, key: AnyArray, aims: bool) -> Strata:
    """The strata, from the payoff at their edges on a few lines. If pricing `aims`, it finds other ways to pay."""
    simulation, pricer = rotated.payoff.simulation, rotated.payoff.pricer
    noise = Purpose.STRATA.normals(key, _LINES, rotated.dimension)
    plain = jnp.asarray(_plain_edges(), noise.dtype)
    hinges = slopes = None
    lognormal = isinstance(simulation, GaussianSimulation) and not simulation.conditioning
    if lognormal and pricer.smoothness == KINK and all(function.is_transparent for function in functions_in(pricer)):
        x = jnp.linspace(-8, 8, _STRATA + 1)
        hinges = Hinges.fit(pricer, rotated._paths(Draws.of(0 * noise[:1].T), x), x)
        slopes = _slopes(rotated, rotated.direction[:, None]).ravel()

    def on_line(edges: Array, normals: Array) -> Array:
        """The payoff, and the payoff less the hinges."""
        paths = rotated._paths(Draws.of(normals[:, None]), edges)
        values = pricer.value(paths)
        control = 0 if hinges is None or slopes is None else hinges.values(paths, slopes, edges)[0]
        return finite(jnp.stack([values, values - control]))

    def survey(edges: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        values, rests = jnp.moveaxis(lax.map(lambda normals: on_line(edges, normals), noise), 1, 0)
        masses = jnp.asarray(Interval(edges[:-1], edges[1:]).mass())
        ends, controlled = (jnp.stack([part[:, :-1], part[:, 1:]]) for part in (values, rests))  # (2, lines, strata)
        totals = contract("elk,k->l", abs(ends), masses)
        totals = safe_divide(totals, totals.max())
        useful = jnp.sum(masses * _spread(controlled)) < _USEFUL * jnp.sum(masses * _spread(ends))
        bare, ends = ends, jnp.where(useful, controlled, ends)
        profile = abs(bare).sum(axis=(0, 1)) * masses
        far = jnp.sum(jnp.where(jnp.minimum(abs(edges[:-1]), abs(edges[1:])) > _FAR, profile, 0)) > profile.sum() / 2
        rare = (totals.var() >= _RARE * totals.mean() ** 2) | (far & (rotated.dimension > 1 and not aims))
        return _edges(edges, masses * _spread(ends)), (edges, ends.mean(axis=(0, 1)), useful, rare)

    edges, levels, useful, rare = (part[-1] for part in lax.scan(survey, plain, length=_ROUNDS)[1])
    # If it is rare, importance sampling takes over, and needs the payoff as it is.
    hinges = jax.tree.map(lambda part: jnp.where(useful & ~rare, part, 0), hinges)
    return Strata(jnp.where(rare, plain, edges), jnp.where(rare, 0, levels), hinges, rare)


def _spread(ends: Array) -> Array:
    """About the standard deviation within each stratum."""
    centred = ends - ends.mean(axis=(0, 1), keepdims=True)
    unit = abs(centred).max(axis=(0, 1))
    return unit * jnp.sqrt(jnp.mean(safe_divide(centred, unit[None, None]) ** 2, axis=(0, 1)))


@functools.cache
def _plain_edges() -> np.ndarray:
    x = np.linspace(-_REACH, _REACH, 2001)
    shares = (1 - _TAILS) * scipy.special.ndtr(x / _WIDTH) + _TAILS * (x + _REACH) / (2 * _REACH)
    return np.interp(np.linspace(0, 1, _STRATA + 1), shares, x)


def _edges(edges: Array, errors: Array) -> Array:
    """New edges, which are close where the old strata's errors are large (Neyman's allocation)."""
    plain, even = jnp.asarray(_plain_edges(), edges.dtype), jnp.linspace(0, 1, _STRATA + 1)
    low, high = edges[:-1] - _MARGIN * jnp.diff(edges), edges[1:] + _MARGIN * jnp.diff(edges)
    low, high = jnp.maximum(low, plain[0]), jnp.minimum(high, plain[-1])
    points, errors = jnp.sort(jnp.concatenate([low, high, plain])), safe_divide(errors, errors.max())
    passed = jnp.clip(safe_divide(points[:, None] - low[None], (high - low)[None]), 0, 1)
    adapted = contract("ps,s->p", passed, safe_divide(errors, errors.sum()))
    shares = (1 - _ADAPTED) * jnp.interp(points, plain, even) + _ADAPTED * adapted
    return jnp.concatenate([plain[:1], jnp.interp(even[1:-1] * shares[-1], shares, points), plain[-1:]])
