"""The derivative of the mean of a function that jumps.

Where a margin g passes through 0 and f jumps, a change in a parameter moves that boundary. Along a line z + x d,
with the root at x, this adds

    phi(x) * (f(x+) - f(x-)) * (dg / dparameter) / (dg / dx)

to the mean pathwise derivative. Each line draws one direction d, one condition and one of its roots, and is weighted by
the reciprocal of their chances. No one direction crosses every boundary, so a boundary is shared among them in
proportion to ``chance * (dg / dx)**2``, which also cancels the division. The pathwise derivative jumps at the root too,
so it is sampled in strata of the line on each side.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import normal_cdf, normal_pdf, power_of_two_below, safe_divide, safe_sqrt
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._integration.jumps.boundaries import Boundaries, Directions, crossing_directions, pick, varying_with
from jaxqmc._integration.jumps.crossings import REACH, below_one
from jaxqmc._integration.jumps.preferences import Preferences, Trials, draw_row
from jaxqmc._integration.jumps.search import Jump, Lines, find_jump
from jaxqmc._integration.lines.interval import quantile
from jaxqmc._points.pilot import Purpose

# A line stands for several paths if each of its points is a simulation: one for every so many normals. It then has more
# strata, which cost far less than a search and remove more noise than new lines would.
_NORMALS_PER_PATH, _LONG_PATH = 16, 512
_STRATA = {0.5: 2, 1: 2, 2: 3, 4: 4, 8: 5}
_FEWEST_LINES = 256
_PILOT_BLOCK, _PILOT_BLOCKS, _PROBES = 64, 24, 4
_LEAST_WIDTH, _FARTHEST = 1.3, 12.0


class _Pilot(NamedTuple):
    trials: Trials
    monotone: Array
    moments: Array  # of x under ``|f| phi``, of the orders 0, 1 and 2


class JumpTerms(Node):
    """Where to look for an integrand's jumps. The choices set the variance, and never the mean."""

    boundaries: Boundaries = static()
    paths_per_line: float = static()
    directions: Directions
    preferences: Preferences
    centre: Array  # of the normal that the strata divide evenly
    width: Array

    @classmethod
    def fit(cls, integrand: Integrand, key: AnyArray) -> Self | None:
        """None if no condition depends on the normals."""
        plain = integrand._plain
        boundaries = Boundaries.of(plain)
        if not (groups := boundaries.groups):
            return None
        directions = crossing_directions(boundaries, plain, key)
        most = max(_STRATA) if plain._line_steps >= _LONG_PATH else max(_STRATA) / 2
        paths_per_line = power_of_two_below(np.clip(plain._line_steps / _NORMALS_PER_PATH, 1, most))
        untried = Trials.none(groups)

        def learn(index: Array, pilot: _Pilot) -> _Pilot:
            normals = Purpose.JUMP_TRIALS.normals(key, integrand.dimension + 2, _PILOT_BLOCK, index)
            lines = _draw_lines(integrand, directions, Draws.of(normals[:-1]))
            places = np.arange(_PROBES, dtype=normals.dtype)[:, None] + normal_cdf(normals[-1:])
            x = REACH * (2 * places / _PROBES - 1)
            preferences = Preferences(untried.sizes(groups), pilot.monotone, directions.cosines)
            jump, survey = find_jump(plain, boundaries, preferences, lines, None, x)
            *probed, low, high, middle = survey.margins
            ascending = jnp.stack([low, *probed[: _PROBES // 2], middle, *probed[_PROBES // 2 :], high])
            changes = jnp.concatenate([survey.slopes, jnp.diff(ascending, axis=0)])
            turns = jnp.any(changes > 0, axis=0) & jnp.any(changes < 0, axis=0)
            masses = jnp.nan_to_num(abs(survey.values[:_PROBES]), posinf=0).mean(axis=1) * normal_pdf(x)
            return _Pilot(
                pilot.trials.add(jump.choice.kind, jnp.sum(jump.size**2, axis=0)),
                pilot.monotone & ~turns.any(axis=1),
                pilot.moments + jnp.stack([masses, masses * x, masses * x**2]).sum(axis=(1, 2)),
            )

        pilot = varying_with((integrand, key), _Pilot(untried, jnp.ones(sum(groups), bool), jnp.zeros(3)))
        trials, monotone, moments = lax.fori_loop(0, _PILOT_BLOCKS // paths_per_line, learn, pilot)
        # A function whose mass lies far along the line needs x drawn there, and that wide.
        centre, square = safe_divide(moments[1:], moments[0])
        preferences = Preferences(trials.sizes(groups), monotone, directions.cosines)
        width = jnp.maximum(safe_sqrt(square), _LEAST_WIDTH)
        return cls(boundaries, paths_per_line, directions, preferences, centre, width)

    def lines(self, paths: int) -> int:
        """How many lines give the derivative of the mean over so many paths."""
        return int(max(paths / self.paths_per_line, min(paths, _FEWEST_LINES / self.paths_per_line)))

    def denser(self) -> Self:
        """With twice as many lines for each path."""
        return self._replace(paths_per_line=self.paths_per_line / 2)

    def __call__(self, integrand: Integrand, draws: Draws) -> Array:
        """Numbers ``(*shape, lines)`` whose derivative in the integrand's leaves estimates that of its mean.

        `draws` has one coordinate more than the integrand.
        """
        still = constant(integrand)
        lines = _draw_lines(still, self.directions, draws)
        jump = find_jump(still._plain, self.boundaries, self.preferences, lines, self.directions)[0]
        x, weights = self._strata(jump)
        line = self.boundaries.along(integrand._plain, lines.base, lines.direction)

        # The root and the strata share one loop, and so one reverse sweep. The checkpoint spares it the forward one.
        @jax.checkpoint
        def term(point: tuple[Array, Array, Array]) -> Array:
            x, weight, at_root = point
            values, margins, _ = line(x)
            margin = pick(margins, jump.choice.row)
            return weight[None] * jnp.where(at_root, jump.size * margin[None], values)

        points = jnp.concatenate([jump.x[None], x]), jnp.concatenate([jump.weight[None], weights])
        terms = lax.map(term, (*points, np.arange(len(x) + 1) == 0)).sum(axis=0)
        return (terms * jnp.reshape(lines.weight, (1, -1))).reshape(*integrand._shape, -1)

    def _strata(self, jump: Jump) -> tuple[Array, Array]:
        """A point in each stratum and its weight, ``(strata, lines)``. The side that pays more gets more strata."""
        count, end = _STRATA[self.paths_per_line], (jump.x - self.centre) / self.width
        masses = normal_cdf(jnp.stack([end, -end]))
        stakes = masses * jnp.where(jump.size.any(axis=0)[None], abs(jump.sides).sum(axis=1), 1)
        lower = jnp.clip(jnp.round(count * jnp.nan_to_num(stakes[0] / stakes.sum(axis=0), nan=0.5)), 1, count - 1)[None]
        index = np.arange(count, dtype=end.dtype)[:, None]
        below, uniform = index < lower, below_one(jnp.maximum(jump.uniform, 2.0**-33))[None]
        # Each side is measured from its own tail, where the quantile is accurate.
        mass = jnp.where(below, masses[:1] / lower, masses[1:] / (count - lower))
        tail = mass * jnp.where(below, index + uniform, count - 1 - index + (1 - uniform))
        t = quantile(jnp.clip(tail, 1e-30, 1 - float(np.finfo(end.dtype).epsneg))) * jnp.where(below, 1, -1).astype(
            end.dtype
        )
        x = self.centre + self.width * t
        return jnp.clip(x, -_FARTHEST, _FARTHEST), mass * self.width * jnp.exp(0.5 * (t**2 - x**2))


def _draw_lines(integrand: Integrand, directions: Directions, draws: Draws) -> Lines:
    # The first coordinate is the best, and the line all but replaces it. So it makes the choices.
    last = integrand.dimension

    def swapped(source: Callable[[int, int], Array]) -> Callable[[int, int], Array]:
        return lambda first, stop: (
            source(first, stop) if first or not stop else jnp.concatenate([source(last, last + 1), source(1, stop)])
        )

    chosen, _, uniform = draw_row(directions.chances[:, None], draws.uniform(0, 1)[0])
    direction = directions.vectors[:, chosen]
    base, weight = integrand._lines(Draws(*map(swapped, draws[:2])), direction)
    return Lines(base, direction, weight, uniform)
