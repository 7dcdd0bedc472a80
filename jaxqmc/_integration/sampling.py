"""The sampling keywords, and the differentiable replicate means that they define."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypedDict

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxqmc._core.checks import as_count, as_flag, as_real, enforce, is_hidden, is_traced, positive, show
from jaxqmc._core.compiling import compiled, set_up_jit
from jaxqmc._core.derivatives import JUMP, KINK, SMOOTH, constant, moving_tangents
from jaxqmc._core.overlap import while_compiling
from jaxqmc._core.pytree import with_leaves
from jaxqmc._core.types import AnyArray, Key
from jaxqmc._integration.blocks import Job
from jaxqmc._integration.devices import Extent, host_means, traced_means
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.jumps.terms import JumpTerms
from jaxqmc._integration.layout import Devices, devices_of
from jaxqmc._points.base import Points, as_paths
from jaxqmc._points.keys import as_key
from jaxqmc._points.sobol import Sobol


class _Default(int):
    """A number that the user did not give."""


PATHS = _Default(2**12)
REPLICATES = 16
MAX_PATHS = 2**20
SOBOL = Sobol()
# The rougher an integrand, the more points it takes until the replicates show its error.
_FIRST_PATHS = {SMOOTH: 2**5, KINK: 2**8, JUMP: 2**10}
_SHORT_BLOCK = _FIRST_PATHS[SMOOTH]
_LINE_BLOCK = 128
_FEWEST_BLURRED, _MANY_NORMALS = 256, 1000


class SamplingKeywords(TypedDict, total=False):
    """The sampling keywords, for a function that passes them on."""

    paths: int | None
    replicates: int
    key: Key
    points: Points
    tolerance: float | None
    max_paths: int
    mesh: Mesh | None
    block_size: int | None
    progress: bool | None


class Sampling(NamedTuple):
    """Checked sampling keywords. `jaxqmc.price` documents them."""

    paths: int
    replicates: int
    key: AnyArray
    points: Points
    tolerance: float | None
    max_paths: int
    devices: Devices
    block_size: int | None
    progress: bool | None
    starts_small: bool  # whether a tolerance may be met with fewer than `paths`
    jumps: JumpTerms | None = None  # where derivatives look for jumps, if that is settled already

    @classmethod
    def of(
        cls,
        paths: int | None = PATHS,
        replicates: int = REPLICATES,
        key: Key = 0,
        points: Points = SOBOL,
        tolerance: float | None = None,
        max_paths: int = MAX_PATHS,
        mesh: Mesh | None = None,
        block_size: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        if not isinstance(points, Points):
            raise TypeError(f"points must be a point set, such as Sobol() or PseudoRandom(), got {show(points)}")
        if not points._randomised:
            raise ValueError(f"points must be randomised to have an error bar, got {points}. Use Sobol()")
        replicates = as_count("replicates", replicates)
        if tolerance is not None:
            tolerance = float(as_real("tolerance", tolerance))
            enforce([positive("tolerance", tolerance)])
            if replicates == 1:
                raise ValueError("replicates must be at least 2 to meet a tolerance, got 1")
        max_paths = as_paths("max_paths", max_paths)
        starts_small = tolerance is not None and (paths is None or paths is PATHS)
        return cls(
            min(int(PATHS), max_paths) if starts_small else as_paths("paths", PATHS if paths is None else paths),
            replicates,
            as_key(key),
            points,
            tolerance,
            max_paths,
            devices_of(mesh),
            None if block_size is None else as_paths("block_size", block_size),
            None if progress is None else as_flag("progress", progress),
            starts_small,
        )

    def first_paths(self, smoothness: int) -> int:
        """Where the doubling starts, for an integrand of this smoothness."""
        return min(self.paths, _FIRST_PATHS[smoothness]) if self.starts_small else self.paths

    def with_jumps_of(self, integrand: Integrand) -> Self:
        """For the derivatives of many integrands that are much like this one. They then share one search plan."""
        return self._replace(jumps=_fit_jumps(constant(integrand), self.key))

    @compiled()
    def means(
        self,
        integrand: Integrand,
        start: int,
        stop: int,
        report: Callable[[float], None] = lambda share: None,
    ) -> Array:
        """Each replicate's mean over the points from `start` up to `stop`: ``(..., replicates)``."""
        job = Job(integrand, self.points, self.key)
        # The usual block would be mostly waste. Other sizes stay with it, so that they compile nothing more.
        short = stop <= 4 * _SHORT_BLOCK if self.starts_small else self.paths == stop == _SHORT_BLOCK
        extent = Extent(
            start, stop, self.replicates, self.devices, self.block_size or (_SHORT_BLOCK if short else None)
        )
        means = _differentiable(extent, report, job, self.jumps) if is_traced(job) else _means(extent, report, job)
        return integrand._guard(means[0], pointwise=False)

    @compiled()
    def slopes(self, integrand: Integrand, paths: int) -> Array:
        """Numbers whose derivatives are those of `means` over so many `paths`. Their values mean nothing."""
        jumps = _fit_jumps(constant(integrand), self.key) if integrand._smoothness == JUMP else None
        # A CPU's usual block may hold more lines than there are.
        block = self.block_size or (_LINE_BLOCK if jumps and self.devices[0].platform == "cpu" else None)
        extent = Extent(0, jumps.lines(paths) if jumps else paths, self.replicates, self.devices, block)
        job = Job(integrand, self.points, self.key, jumps)
        means = _differentiable(extent, lambda share: None, job, None)[0]
        return integrand._guard(means, pointwise=False)


def _means(extent: Extent, report: Callable[[float], None], job: Job) -> list[Array]:
    return traced_means(job, extent) if is_hidden(job) else host_means(job, extent, report)


_fit_jumps = set_up_jit(JumpTerms.fit)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(extent: Extent, report: Callable[[float], None], job: Job, jumps: JumpTerms | None) -> list[Array]:
    return _means(extent, report, job)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(
    extent: Extent, report: Callable[[float], None], primals: tuple[Job, JumpTerms | None], tangents: tuple[Job, object]
) -> tuple[list[Array], list[Array]]:
    """One pass gives a scalar's value and whole gradient, on all cores and in constant memory.

    An integrand that jumps takes two: the value's, and one for the derivative, which is blurred or seeks the jumps.
    """
    job, jumps = primals
    if job.jumps is not None or job.integrand._smoothness != JUMP:
        return _with_derivative(extent, report, job, tangents)
    if (blurred := job.integrand._blurred()) is not None:
        other, paths = job._replace(integrand=blurred), blurred_paths(blurred, extent.stop - extent.start)
    elif (jumps := jumps or _fit_jumps(constant(job.integrand), job.key)) is not None:
        other, paths = job._replace(jumps=jumps), jumps.lines(extent.stop - extent.start)
    else:
        return _with_derivative(extent, report, job, tangents)
    values = functools.cache(lambda: _differentiable(extent, lambda share: None, job, None))
    with contextlib.nullcontext() if is_hidden(job) else while_compiling(values):
        slopes = _with_derivative(extent._replace(stop=extent.start + paths), report, other, tangents)[1]
    return values(), slopes


def blurred_paths(blurred: Integrand, paths: int) -> int:
    """How many points of a blurred integrand give the derivative of the mean over so many. Each is two paths."""
    return max(paths // (4 if blurred.dimension > _MANY_NORMALS else 2), min(paths, _FEWEST_BLURRED))


def _with_derivative(
    extent: Extent, report: Callable[[float], None], job: Job, tangents: tuple[Job, object]
) -> tuple[list[Array], list[Array]]:
    leaves = jax.tree.leaves(job)  # the integrand's come first
    moving = moving_tangents(tangents[0])
    if job.gradients or job.integrand._shape:

        def means(chosen: dict[int, Array]) -> list[Array]:
            return traced_means(with_leaves(job, chosen), extent)

        return jax.jvp(means, ({index: jnp.asarray(leaves[index]) for index in moving},), (moving,))
    value, *gradients = _differentiable(extent, report, job._replace(gradients=tuple(moving)), None)
    return [value], [_chain(gradients, list(moving.values()), value)]


@set_up_jit
def _chain(gradients: list[Array], tangents: list[Array], value: Array) -> Array:
    terms = (
        jnp.sum(gradient * tangent[..., None], axis=tuple(range(tangent.ndim)))
        for gradient, tangent in zip(gradients, tangents, strict=True)
    )
    return sum(terms, jnp.zeros_like(value))
