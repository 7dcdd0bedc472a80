"""What the derivatives of a user's product need beyond its operations: an audit, and its bends in today's spot."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import JUMP, constant
from jaxqmc._core.types import PyTree
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.jumps.audit import LINES, RESOLUTION, Specimen, audit, audited, find_breaks
from jaxqmc._paths.grid import Grid
from jaxqmc._paths.path import Path
from jaxqmc._points.pilot import PILOT_KEY
from jaxqmc._pricing.pilot import context_of
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.base import Context, Product
from jaxqmc._products.custom import PROBES, CustomPricer, is_custom, is_fitted
from jaxqmc._products.on_assets import placed_parts
from jaxqmc._products.selection import Assets
from jaxqmc._simulation.scheme import Scheme

_WIDEST = 2.5
# The lines reach this many of gamma's steps down and up. They differ, so that today's spot is on no cell's edge.
_DOWN, _UP = 2.113, 2.2
# A break counts as today's if this many paths have it at one spot.
_ALIKE = 3


def _own_parts(problem: Problem) -> Iterator[tuple[CustomPricer, Product, Assets]]:
    for part, assets in placed_parts(problem.product):
        if is_custom(part) and not any(map(is_fitted, part._parts())):
            context = _context(problem.scheme, problem.grid, assets)._replace(pilot=None)
            yield CustomPricer.of(part, context), part, assets


def _context(scheme: Scheme, grid: Grid, assets: Assets) -> Context:
    context = context_of(scheme, grid, PILOT_KEY)
    return context if assets is None else context.on(assets)[0]


def _sample(grid: Grid, part: Product, assets: Assets, inputs: tuple[CustomPricer, Scheme]) -> Specimen:
    pricer, scheme = inputs
    # With as many paths as the check of payments takes, this compiles nothing more.
    paths = _context(scheme, grid, assets).pilot_path(part, 2 * PROBES, _WIDEST)._replace(times=())
    return Specimen(
        pricer.function, (pricer.leaves,), _thinned(paths if pricer.takes_factors else paths._replace(factors=None))
    )


@set_up_jit
def _thinned(paths: Path) -> Path:
    return jax.tree.map(lambda x: x[:: PROBES // LINES], paths)


def with_audit(problem: Problem, estimate: Estimate) -> Estimate:
    """The price, whose derivatives are refused where the audit finds that they would be wrong."""
    for pricer, part, assets in _own_parts(problem) if is_traced((problem.pricer, problem.scheme)) else ():
        if pricer.function.needs_audit:
            estimate = audited(
                estimate, functools.partial(_sample, problem.grid, part, assets), (pricer, problem.scheme)
            )
    return estimate


def inspect(problem: Problem, steps: Array) -> tuple[PyTree, Array | None]:
    """Audit the first derivatives, and look for kinks and jumps within two of gamma's `steps` of today's spots.

    Returns the audit's flags, and how far the spots can fall and rise, ``(2, assets)``, if the payoff reads them.
    """
    flags, rooms = [], []
    for pricer, part, assets in _own_parts(problem):
        sample = _sample(problem.grid, part, assets, constant((pricer, problem.scheme)))
        flags += [audit(sample, 1)] if pricer.function.needs_audit else []
        at_start = np.asarray(problem.grid.nodes(part.fixings)) == 0
        if (pricer.reads_today or (pricer.reads_spots and at_start.any())) and pricer.function.has_forward_mode:
            own = slice(None) if assets is None else np.atleast_1d(assets)
            rooms.append(jnp.full((2, len(steps)), jnp.inf).at[:, own].set(_room(sample, at_start, steps[own])))
    return flags, functools.reduce(jnp.minimum, rooms) if rooms else None


@set_up_jit
def _room(sample: Specimen, at_start: Array, steps: Array) -> Array:
    paths = jax.tree.map(lambda x: x[::2], sample.points)
    spots = paths.today[0].reshape(-1)
    # The bends of later fixings lie elsewhere on each path. Half the paths move whole, and half only where they start.
    moves = (np.arange(LINES) % 2 == 0)[:, None] | at_start[None]

    def of_asset(step: Array) -> Array:
        def moved(distance: float) -> Path:
            factor = (1 + distance * step / spots).reshape(1, *paths.today.shape[1:])
            scaled = jnp.where(moves.reshape(*moves.shape, *(1,) * (factor.ndim - 1)), factor[:, None], 1)
            return paths._replace(spots=paths.spots * scaled, today=paths.today * factor)

        found = find_breaks(sample.value, moved(-_DOWN), moved(_UP), sample.function.smoothness == JUMP)
        broken = found.jumps | found.bends | found.explained
        shared = broken & (jnp.sum((found.place[:, None] == found.place[None]) & broken[None], axis=1) >= _ALIKE)
        distances = (found.place * (_DOWN + _UP) - _DOWN) * step.sum()
        gaps = jnp.maximum(abs(distances) - RESOLUTION * (_DOWN + _UP) * step.sum(), 0)
        return jnp.stack([jnp.where(shared & (side * distances > 0), gaps, jnp.inf).min() for side in (-1, 1)])

    return jax.lax.map(of_asset, jnp.diag(abs(steps))).T
