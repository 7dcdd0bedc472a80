"""The default method for a payoff that it cannot integrate along a line: strata of that line, fitted to the payoff.

The first coordinate chooses one of some strata of x, which are narrow where the payoff jumps, bends or is large.
They are equally likely and a power of two in number, so that a Sobol net fills them evenly. A constant is taken out
of each, and so is the payoff's control if it helps.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxqmc._core.numerics import contract, finite, normal_pdf, safe_divide, widened
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.importance import is_rare
from jaxqmc._integration.integrand import Draws
from jaxqmc._integration.lines.interval import Interval
from jaxqmc._methods.auto.rotated import Rotated
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._points.pilot import Purpose

_STRATA, _LINES, _ROUNDS = 64, 32, 3
_REACH = 12.0
# This share of the strata follows the payoff. The others follow a wide normal, with a few for the far tails.
_ADAPTED, _WIDTH, _TAILS = 0.5, 1.4, 0.12
# A stratum is refined this far beyond its ends. A jump near one would otherwise be left in a sliver of a wide stratum,
# which no replicate sees.
_MARGIN = 0.3
# The control is kept if it leaves less than this share of the error.
_USEFUL = 0.3
# What it leaves may lie in the tails of the other components. Those are drawn this much wider in all, or else the
# replicates would be so skewed that intervals would cover too seldom.
_WIDENING = 1.3


class Strata(NamedTuple):
    """The strata, and what is taken out of the payoff in each."""

    edges: Array  # (strata + 1,)
    levels: Array  # (strata,)
    controlled: Array  # whether the control is taken out too
    rare: Array  # if so, x is just the first normal, for importance sampling to shift


class Stratified(Rotated):
    """The discounted payoff less the controls, weighted for its stratum, plus the controls' mean."""

    strata: Strata
    control_mean: Array
    widths: Array | None  # (components, 1); None if there is no control on the line

    @classmethod
    def of(cls, rotated: Rotated, strata: Strata) -> Self:
        simulation, control, widths = rotated.payoff.simulation, rotated.payoff.control, None
        mean = jnp.sum(strata.levels * Interval(strata.edges[:-1], strata.edges[1:]).mass())
        if control.widens and isinstance(simulation, GaussianSimulation):
            variances = lax.stop_gradient(jnp.sum(simulation.slopes(rotated.components) ** 2, axis=(0, 1)).at[0].set(0))
            widths = 1 + jnp.where(strata.controlled, _WIDENING * safe_divide(variances, variances.sum()), 0)[:, None]
            mean += jnp.where(strata.controlled, control.mean, 0)
        return cls(rotated.payoff, rotated.components, rotated.direction, strata, mean, widths)

    def _deal(self, draws: Draws) -> tuple[Array, Array, Array, Array]:
        leading, rest, conditioning, bridge = super()._deal(draws)
        return leading if self.widths is None else self.widths * leading, rest, conditioning, bridge

    def _values(self, draws: Draws) -> Array:
        edges, levels, controlled, rare = self.strata
        position = draws.uniform(0, 1)[0] * _STRATA
        stratum = jnp.minimum(position.astype(np.int32), _STRATA - 1)
        width = jnp.diff(edges)[stratum]
        x = edges[stratum] + width * (position - stratum.astype(position.dtype))
        x, weight = jnp.where(rare, draws.normal(0, 1)[0], x), jnp.where(rare, 1, _STRATA * width * normal_pdf(x))
        paths = self._paths(draws, x)
        rest, more = self.payoff.value(paths) - levels[stratum], 0 * x
        if self.widths is not None:
            control, more = lax.cond(controlled, lambda: self.payoff.control.on_line(paths, x), lambda: (0 * x, 0 * x))
            rest -= control
        # The far tails cannot matter, and a payoff need not be finite there.
        value = more + jnp.where(jnp.isfinite(rest) | (abs(x) < 7), weight * rest, 0)
        if self.widths is not None:
            value *= jnp.exp(widened(super()._deal(draws)[0], self.widths)[1].sum(axis=0))
        return self.control_mean + value


def fit_strata(rotated: Rotated, key: AnyArray, aims: bool) -> Strata:
    """The strata, from the payoff at their edges on a few lines.

    If pricing `aims` at rare conditions, that finds a far payoff's other ways to pay.
    """
    noise = Purpose.STRATA.normals(key, _LINES, rotated.dimension)
    plain = jnp.asarray(_plain_edges(), noise.dtype)

    def on_line(edges: Array, normals: Array) -> Array:
        """The payoff, and the payoff less the control."""
        paths = rotated._paths(Draws.of(normals[:, None]), edges)
        values = rotated.payoff.value(paths)
        return finite(jnp.stack([values, values - rotated.payoff.control.on_line(paths, edges)[0]]))

    def survey(edges: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        values, rests = jnp.moveaxis(lax.map(lambda normals: on_line(edges, normals), noise), 1, 0)
        masses = jnp.asarray(Interval(edges[:-1], edges[1:]).mass())
        ends, controlled = (jnp.stack([part[:, :-1], part[:, 1:]]) for part in (values, rests))  # (2, lines, strata)
        useful = jnp.sum(masses * _spread(controlled)) < _USEFUL * jnp.sum(masses * _spread(ends))
        nearest = jnp.minimum(abs(edges[:-1]), abs(edges[1:]))
        rare = is_rare(abs(ends).sum(axis=0) * masses[None], nearest, rotated.dimension > 1 and not aims)
        ends = jnp.where(useful, controlled, ends)
        return _edges(edges, masses * _spread(ends)), (edges, ends.mean(axis=(0, 1)), useful, rare)

    edges, levels, useful, rare = (part[-1] for part in lax.scan(survey, plain, length=_ROUNDS)[1])
    # If it is rare, importance sampling takes over, and needs the payoff as it is.
    return Strata(jnp.where(rare, plain, edges), jnp.where(rare, 0, levels), useful & ~rare, rare)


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
