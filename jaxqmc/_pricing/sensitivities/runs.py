"""The simulations behind the Greeks, and how the paths are shared among them."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.compiling import running_at_once, set_up_jit
from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.progress import Progress
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.levels import Levels
from jaxqmc._integration.sampling import Sampling
from jaxqmc._models.base import Model
from jaxqmc._pricing.problem import Problem
from jaxqmc._pricing.sensitivities.bumps import BLURRED
from jaxqmc._simulation.dynamics import shifted

_FEWEST_TO_HALVE = 2**10
_LONG_SEARCH = 200  # normals


def share_paths(
    sampling: Sampling, integrand: Integrand, smoothness: int, accurate: bool, assets: int, levels: Levels | None
) -> tuple[Sampling, int]:
    """The sampling of today's point, and the paths of gamma's: fewer if it is `accurate` anyway, or slow."""
    slow = smoothness == JUMP and integrand.dimension >= _LONG_SEARCH
    if not (slow or accurate or smoothness == BLURRED) or sampling.paths < _FEWEST_TO_HALVE:
        return sampling, sampling.paths
    if slow and assets > 2:  # With an eighth of the points, as the levels take, the finest level is gamma's value.
        return sampling, sampling.paths // (4 if levels is None else 8)
    if slow and levels is None and sampling.jumps is not None:
        # Theta is the noisiest. Today's point takes twice the lines, which the bumped ones give up.
        return sampling._replace(jumps=sampling.jumps.denser()), sampling.paths // 8
    return sampling, sampling.paths // 2


class Runs(NamedTuple):
    """The simulations behind the Greeks: at today's point, and at gamma's."""

    problem: Problem
    sampling: Sampling
    gamma_paths: int
    smoothness: int
    eager: bool
    reads_all: bool  # whether more than delta is read at the bumped spots

    def at(self, points: Array, progress: Progress) -> tuple[list[Array], list[Array]]:
        """The `means` and their derivatives, with the points on the first axis."""
        paths, assets = self.sampling.paths, self.problem.scheme.model._assets

        def first_order(paths: int, index: int, point: AnyArray) -> tuple[list[Array], list[Array]]:
            at = functools.partial(self.means, paths, lambda share: progress.update((index + share) / len(points)))
            # Tables skip a direction of zeros.
            wanted = np.arange(len(point)) < (assets if index and not self.reads_all else len(point))
            directions, at = np.diag(wanted).astype(point.dtype), functools.partial(at, index)
            return jax.vmap(lambda tangent: jax.jvp(at, (point,), (tangent,)), out_axes=(None, 0))(directions)

        if self.gamma_paths == paths:
            return self._map(functools.partial(first_order, paths), points)
        here = self._map(functools.partial(first_order, paths), points, slice(1))
        values, slopes = self._map(functools.partial(first_order, self.gamma_paths), points, slice(1, None))
        if self.smoothness == JUMP:  # Prices need no search, so their differences still take all the points.
            values = self._map(functools.partial(self.means, paths, lambda share: None), points, slice(1, None))
        return jax.tree.map(lambda *parts: (np if self.eager else jnp).concatenate(parts), here, (values, slopes))

    def means(self, paths: int, report: Callable[[float], None], index: int, point: Array) -> list[Array]:
        """The replicates of the price and of any levels, at the point with this index."""
        given = self.problem.model
        model = shifted(self.problem.scheme.model, given, point[given._assets : -2].reshape(given._shape))
        model, now = _moved(model, point)
        integrand, levels = self.problem.sampled(model._refitted(now), now, self.smoothness == BLURRED)
        # Gamma's bias needs no half bumps, which come last. There the price stands in for the levels.
        if levels is None or (index > 2 * given._assets and not levels.extrapolates):
            return [self.sampling.means(integrand, 0, paths, report)] * (1 + len(levels.integrands if levels else ()))
        if paths == levels.paths(self.sampling.paths):
            levels = levels._replace(fewest=paths)
        value, of_levels = levels.means(integrand, self.sampling, 0, paths, report, derivatives=True)
        assert of_levels is not None
        return [value, *of_levels]

    def _map(self, function: Callable[[int, AnyArray], PyTree], points: Array, rows: slice = slice(None)) -> PyTree:
        """The function takes a point's index too. In a trace one body serves all points, and is told 0."""
        if not self.eager:
            return jax.lax.map(functools.partial(function, 0), points[rows])
        with running_at_once():
            results = itertools.starmap(function, list(enumerate(np.asarray(points)))[rows])
            return jax.tree.map(lambda *parts: np.stack(parts), *results)


@set_up_jit
def _moved(model: Model, point: Array) -> tuple[Model, Array]:
    """The model with a point's spots and rate, and its time."""
    spot = jnp.asarray(model.spot) + point[: model._assets].reshape(model._shape)
    return model._with_spot(spot)._with_rate_shift(point[-2]), point[-1]
