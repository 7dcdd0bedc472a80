"""Martingale increments between the dates of an exercise right, which have mean 0 under any model.

They are Hermite polynomials of the normals that drive each interval (Belomestny, Bender and Schoenmakers, 2009, use
the linear ones). Times any function of the past they make a control variate that cannot bias a price.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, safe_divide, safe_sqrt
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.block import Paths
from jaxqmc._paths.simulation import Simulation
from jaxqmc._paths.sub_steps import SubSteps
from jaxqmc._products.rights.trackers import spots_at
from jaxqmc._simulation.scheme import Scheme

# Up to this many Brownian motions, each gets a linear term of its own.
_FEW_MOTIONS = 16
# A direction is dropped if less than this share of it is new.
_LEAST_NEW = 1e-2


class Shocks(NamedTuple):
    """What drives the interval after each date. The dates are on the first axis."""

    normals: Array  # (motions, paths): independent and standard, or 0 in an interval without length
    live: Array  # (): 1 if the interval has a length, and else 0
    stretch: Array  # (): 1, with the derivative of the log of the interval's deviation
    jumps: Array  # (assets or 0, paths): the spots' own martingale increments, where normals explain them poorly


class _Stream(Node):
    """Consecutive normals: `width` for each of some intervals of time."""

    steps: Array  # the step of the grid in which each interval lies
    weights: Array  # such that those of one date add up to a standard normal
    width: int = static()


class Timeline(Node):
    """When each normal of a simulation acts.

    Some `untimed` normals may follow, for a clock or for jumps. Any of these may act at any time, but what they add to
    the log-spots is independent from step to step.
    """

    streams: list[_Stream]
    nodes: Array  # (dates + 1,): those of the dates, and that of maturity
    live: Array  # (dates,)
    untimed: int = static()

    @classmethod
    def of(cls, scheme: Scheme, simulation: Simulation, nodes: AnyArray, last: int) -> Self:
        ends, times = jnp.append(nodes, np.int32(last)), jnp.asarray(scheme.times)
        spans = jnp.diff(times[ends])

        def stream(width: int, sub_steps: SubSteps | None = None) -> _Stream:
            steps = jnp.arange(len(times) - 1, dtype=np.int32) if sub_steps is None else jnp.asarray(sub_steps.step)
            lengths = jnp.diff(times)[steps] * (1 if sub_steps is None else sub_steps.fraction)
            lengths, dates = jnp.where(steps < last, lengths, 0), _date_of(ends, steps)
            totals = jax.ops.segment_sum(lengths, dates, len(nodes))
            return _Stream(steps, safe_sqrt(safe_divide(lengths, totals[dates])), width)

        streams = [stream(scheme.motions, scheme.layout.sub_steps if scheme.stepping else None)]
        if isinstance(scheme.layout, SubSteps):  # The first conditioning normals drive the variances.
            streams.append(stream(scheme.motions, scheme.layout))
        untimed = simulation.dimension - sum(item.width * len(item.steps) for item in streams)
        assert untimed == 0 or (untimed > 0 and not scheme.stepping)
        return cls(streams, ends, (spans > 0).astype(times.dtype), untimed)

    @property
    def motions(self) -> int:
        return sum(stream.width for stream in self.streams)

    def steps(self, bridge_normals: int) -> Array:
        """The step in which each normal acts, and then each of the bridge. An untimed one counts as after the last."""
        steps = [jnp.repeat(stream.steps, stream.width) for stream in self.streams]
        return jnp.concatenate(
            [*steps, jnp.full(self.untimed, self.nodes[-1]), jnp.arange(bridge_normals, dtype=np.int32)]
        )

    def deviations(self, simulation: Simulation) -> Array:
        """About the standard deviation of the log-spots after each date: ``(dates, assets)``."""
        variances = simulation.deviations() ** 2
        steps = jnp.arange(len(variances), dtype=np.int32)
        variances = jnp.where((steps < self.nodes[-1])[:, None], variances, 0)
        return safe_sqrt(jax.ops.segment_sum(variances, _date_of(self.nodes, steps), len(self.live)))

    def shocks(self, simulation: Simulation, deviations: Array, normals: Array, paths: Paths) -> Shocks:
        """Those of the paths that these normals made."""
        sums, first = [], 0
        for stream in self.streams:
            stop = first + stream.width * len(stream.steps)
            own = normals[first:stop].reshape(len(stream.steps), stream.width, -1) * stream.weights[:, None, None]
            dates = _date_of(self.nodes, stream.steps)
            sums.append(jax.ops.segment_sum(own, dates, len(self.live), indices_are_sorted=True))
            first = stop
        jumps = jnp.zeros_like(sums[0][:, :0])
        if self.untimed and isinstance(simulation, GaussianSimulation):
            forwards = jnp.concatenate([simulation.spot[None], simulation.forwards()])[self.nodes]
            ratios = spots_at(paths, self.nodes) / forwards[:, :, None]
            jumps = safe_divide(safe_divide(ratios[1:], ratios[:-1], 1) - 1, deviations[:, :, None])
            if paths.log_weights is not None:
                jumps *= jnp.exp(jnp.diff(paths.log_weights[self.nodes], axis=0))[:, None]
        # With the stretch, the control takes noise out of vega and theta too.
        size = deviations.sum(axis=1)
        stretch = safe_divide(size, lax.stop_gradient(size), 1)
        return Shocks(jnp.concatenate(sums, axis=1), self.live, stretch, lax.stop_gradient(jumps))


def _date_of(ends: Array, steps: Array) -> Array:
    """The last date before each step."""
    return jnp.sum(ends[None, 1:-1] <= steps[:, None], axis=1, dtype=np.int32)


def increments(shocks: Shocks, directions: list[Array], few: bool = False) -> tuple[Array, np.ndarray]:
    """Those of one date, ``(terms, paths)``, and their degrees, which are high in the first `directions`.

    They are about orthonormal. Each direction is ``(motions, paths or 1)``, and must be known at that date. If they
    are to be `few`, all directions but the first are linear, and no other motion has a term.
    """
    normals, variance = shocks.stretch * shocks.normals, shocks.live * shocks.stretch**2
    motions = len(normals)
    units = [jnp.ones((1, 1))] if motions == 1 else _orthonormal(lax.stop_gradient(directions[:motions]))
    leading = [jnp.sum(unit * normals, axis=0) for unit in units]
    powers = [_hermite(z, variance * jnp.sum(unit**2, axis=0)) for z, unit in zip(leading, units, strict=True)]
    terms = list(enumerate(powers[0]))[1:]
    if few:
        terms, powers = terms + [(1, z) for z in leading[1:]], powers[:1]
    if len(powers) > 1:
        terms += [(a + b, powers[0][a] * powers[1][b]) for a in range(4) for b in range(1, 5 - a)]
    for index, own in enumerate(powers[2:]):
        terms += [(1, own[1]), (2, own[2]), *((2, own[1] * z) for z in leading[: 2 if index == 0 else 1])]
    rest = []
    if len(units) < motions <= _FEW_MOTIONS and not few:
        rest = [normals - sum(unit * z[None] for z, unit in zip(leading, units, strict=True))]
    degrees, polynomials = zip(*terms, strict=True)
    rows = jnp.concatenate([jnp.stack(polynomials), *rest, shocks.jumps])
    return rows, np.pad(degrees, (0, len(rows) - len(degrees)), constant_values=1)


def _hermite(z: Array, variance: Array) -> list[Array]:
    """The polynomials of degree 0 to 4 that are orthogonal for a normal of this variance, orthonormal if it is 1."""
    polynomials = [jnp.ones_like(z), z]
    for degree in range(1, 4):
        polynomials.append(z * polynomials[-1] - degree * variance * polynomials[-2])
    return [polynomial / math.sqrt(math.factorial(degree)) for degree, polynomial in enumerate(polynomials)]


def _orthonormal(directions: list[Array]) -> list[Array]:
    """Gram and Schmidt's, on each path. A direction that adds nothing becomes 0."""
    units: list[Array] = []
    for direction in directions:
        length = jnp.sum(direction**2, axis=0, keepdims=True)
        for unit in units:
            direction = direction - unit * jnp.sum(unit * direction, axis=0, keepdims=True)
        left = jnp.sum(direction**2, axis=0, keepdims=True)
        new = left > _LEAST_NEW**2 * length
        units.append(jnp.where(new, direction * lax.rsqrt(jnp.where(new, left, 1)), 0))
    return units


def responses(timeline: Timeline, paths: Paths, spots: Array, shocks: Shocks) -> Array:
    """About how the log of each of the `spots`, and each factor, moves with each motion: ``(those, motions)``."""
    count = shocks.normals.shape[-1]
    moves = [safe_divide(jnp.diff(spots, axis=0), abs(spots[1:]) + abs(spots[:-1]))]
    for factor in jax.tree.leaves(paths.factors):
        move = jnp.diff(factor[timeline.nodes], axis=0).reshape(len(spots) - 1, -1, factor.shape[-1])
        moves.append(jnp.broadcast_to(move, (*move.shape[:2], count)))
    return contract("kvp,kmp->vm", jnp.concatenate(moves, axis=1), shocks.normals) / count
