"""Gaussian integrals with error bars, to a fixed number of points or to a tolerance."""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import known, warn
from jaxqmc._core.compiling import compiled, set_up_jit, wants_nans_found
from jaxqmc._core.derivatives import JUMP, constant
from jaxqmc._core.numerics import float_type
from jaxqmc._core.progress import Progress
from jaxqmc._core.types import Key, Real, RealLike
from jaxqmc._integration.estimate import Estimate, Terms, mean_of, shared_error, student_factor, summarise
from jaxqmc._integration.integrand import Integrand, UserIntegrand, as_integrand, with_transform
from jaxqmc._integration.jumps.audit import LINES, Specimen, audited
from jaxqmc._integration.layout import on_mesh_of
from jaxqmc._integration.levels import Levels
from jaxqmc._integration.sampling import MAX_PATHS, PATHS, REPLICATES, SOBOL, Sampling
from jaxqmc._points.base import Points
from jaxqmc._points.pilot import fixed_normals
from jaxqmc.transforms import Transform

# With fewer points than the default, an estimate counts only if its relative error is below this. A larger one may
# rest on a few paths, and then a small sample does not show it.
_SETTLED = 0.003


def expect(
    f: Callable[[Array], RealLike],
    dimension: int,
    *,
    transform: Transform | None = None,
    paths: int | None = PATHS,
    replicates: int = REPLICATES,
    key: Key = 0,
    points: Points = SOBOL,
    tolerance: float | None = None,
    max_paths: int = MAX_PATHS,
    mesh: jax.sharding.Mesh | None = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """E f(U X) for a standard normal vector X of length `dimension` and the orthogonal `transform` U.

    The mean does not depend on U, but its error does. Its first derivatives in what `f` closes over are right
    even if `f` jumps.

    >>> import jax.numpy as jnp
    >>> round(float(expect(lambda x: jnp.cos(x.sum()), dimension=2)), 2)  # exp(-1)
    0.37

    Args:
        f: A JAX function from one vector to a number or an array.
        dimension: The length of that vector.
        transform: U, by default the identity.
        paths, replicates, key, points, tolerance, max_paths, mesh, block_size, progress: As for `price`.

    Returns:
        The mean, with its error.
    """
    sampling = Sampling.of(paths, replicates, key, points, tolerance, max_paths, mesh, block_size, progress)
    integrand = with_transform(as_integrand("f", f, dimension), transform)
    with compiled(), on_mesh_of(integrand):
        estimate = integrate(integrand, sampling, "no transform" if transform is None else type(transform).__name__)
        if isinstance(own := integrand._plain, UserIntegrand) and own.function.needs_audit:
            estimate = audited(estimate, _sample, own)
    if wants_nans_found() and (value := known(estimate.value)) is not None and np.isnan(value).any():
        # Op by op, JAX stops at the line that makes the NaN.
        jax.vmap(f)(2 * points.normal(key, PATHS, dimension))
        raise FloatingPointError("The mean of f is NaN, since f is at some point")
    return estimate


def _sample(integrand: UserIntegrand) -> Specimen:
    widths = np.geomspace(0.4, 2.5, 2 * LINES)[:, None]
    normals = widths * fixed_normals(2 * LINES, integrand.dimension)
    return Specimen(integrand.function, (), normals.astype(float_type()))


class Stage(NamedTuple):
    """An estimate, with the parts of its error that more paths would not remove."""

    estimate: Estimate
    rounding: Array
    step_bias: Array  # the part of its bias that shorter time steps would remove


def integrate(integrand: Integrand, sampling: Sampling, method: str) -> Estimate:
    """The estimate that the sampling keywords ask for. `method` describes the integrand."""
    with Progress("jaxqmc", 1, sampling.progress) as progress:
        return noting_no_payment(settle(doublings(integrand, sampling, method, progress), sampling)[0])


def noting_no_payment(estimate: Estimate) -> Estimate:
    """The estimate, which says so if it is 0 only because no path paid."""
    values = known(estimate.replicate_values)
    if values is None or values.any() or not np.any(constant(estimate.stderr)):
        return estimate
    warn(
        f"All {estimate.replicates} x {estimate.paths} paths are worth 0. The value may be small and not 0, so its "
        "error is only a rough bound"
    )
    return estimate._replace(method=f"{estimate.method}, no path paid")


def meets(sampling: Sampling, paths: int, value: np.ndarray, stderr: np.ndarray, bias: Real) -> np.ndarray:
    """Whether each entry of an estimate from so many `paths` can be trusted to be within the tolerance."""
    within = student_factor(sampling.replicates) * stderr + bias <= sampling.tolerance
    return within & ((paths >= sampling.paths) | (stderr <= _SETTLED * abs(value)))


def settle(stages: Iterator[Stage], sampling: Sampling, refinable: bool = False) -> tuple[Estimate, bool]:
    """The first estimate within the tolerance, or else the last of any use; and whether to go on with shorter steps."""
    if (tolerance := sampling.tolerance) is None:
        return next(stages).estimate, False
    factor = student_factor(sampling.replicates)
    while True:
        estimate, *parts = next(stages)
        value, stderr, bias, rounded, step_bias = map(known, (estimate.value, estimate.stderr, estimate.bias, *parts))
        if value is None or stderr is None or bias is None or rounded is None or step_bias is None:
            raise TypeError(
                f"tolerance={tolerance} needs the error's value, which jit and vmap hide. Find the number "
                "of paths with one call outside them, and pass it as paths"
            )
        noise, half_width = np.max(factor * stderr, initial=0), np.max(factor * stderr + bias, initial=0)
        if meets(sampling, estimate.paths, value, stderr, bias).all():
            return estimate, False
        if estimate.paths < sampling.paths and math.isfinite(half_width):
            continue
        own = bias - step_bias if np.isfinite(step_bias).all() else np.zeros_like(bias)
        # A bias that is smaller than the noise may itself be noise, so it does not yet count as a floor.
        last, stepped = estimate.paths >= sampling.max_paths, step_bias.max(initial=0)
        shown = stepped > noise or (last and noise + own.max(initial=0) < tolerance)
        lasting = bias if shown and not refinable else own
        floor = np.max(factor * rounded + lasting, initial=0)
        # More work is of use until rounding and lasting bias are most of the error.
        paid = bool(value.any())
        if tolerance <= floor and half_width < 2 * floor and paid:
            break
        if shown and refinable:
            return estimate, True
        if last or not math.isfinite(half_width):
            break
    advice = "Raise max_paths"
    if not math.isfinite(noise):
        advice = "The integrand is not finite on some path"
    elif tolerance <= lasting.max(initial=0):
        advice = f"The bias alone is {bias.max():.2g}" + (": raise steps_per_year" if shown and not refinable else "")
    elif tolerance <= floor and paid:
        advice = f"Rounding in {stderr.dtype} alone leaves {floor:.2g}"
        if stderr.dtype == np.float32:
            advice += ": turn on x64, with jax.config.update('jax_enable_x64', True)"
    warn(f"tolerance={tolerance:g} was not met: {estimate.paths} paths give {half_width:.2g}. {advice}")
    return estimate._replace(converged=False), False


def doublings(
    integrand: Integrand,
    sampling: Sampling,
    method: str,
    progress: Progress,
    bias: Real | None = None,
    levels: Levels | None = None,
) -> Generator[Stage, Integrand | None, None]:
    """Estimates from the first points, twice as many, and so on. No point is evaluated twice.

    `method` describes the integrand. It has this `bias`, and that of its time steps, which the `levels` measure.
    An integrand that is sent in takes its place from then on.
    """
    method = describe(method, integrand, sampling)
    # The levels need enough points to tell a bias from noise.
    first = sampling.first_paths(integrand._smoothness if levels is None else JUMP)
    start, stop, means, of_levels = 0, first, None, None

    def report(share: float) -> None:
        progress.update((start + share * (stop - start)) / stop, f"of {sampling.replicates} x {stop} paths")

    while True:
        if levels is None:
            more = sampling.means(integrand, start, stop, report)
        else:
            more, further = levels.means(integrand, sampling, start, stop, report)
            if further is not None:
                of_levels = further if of_levels is None else (of_levels + further) / 2
        means = more if means is None else (means + more) / 2
        terms = integrand._terms, integrand._payment_size, float(stop), integrand._smoothness == JUMP
        value, stderr, rounding, step_bias = _summarise_means(means, *terms)
        if levels is not None and of_levels is not None:
            step_bias = levels.bias(of_levels, rounding)
        total = step_bias if bias is None else step_bias + bias
        sent = yield Stage(Estimate(value, stderr, means, stop, method, bias=total), rounding, step_bias)
        integrand, start, stop = sent or integrand, stop, 2 * stop


def describe(method: str, integrand: Integrand, sampling: Sampling) -> str:
    """The method, with what there is to say about the points."""
    return ", ".join(filter(None, (method, sampling.points._describe(integrand.dimension))))


@set_up_jit
def _summarise_means(means: Array, terms: Terms, payment_size: Real, paths: float, jumps: bool) -> tuple[Array, ...]:
    """The value, its standard error, the part of that which more paths would not remove, and a bias of 0."""
    count = paths * means.shape[-1]
    rounding = shared_error(means, terms, payment_size / count)
    # Even points can put the same number of paths beyond a jump in every replicate, which hides one path's worth.
    hidden = jnp.where(jnp.logical_and(jumps, payment_size > 0), abs(constant(mean_of(means))), 0) / count
    return *summarise(means, rounding + hidden), rounding, jnp.zeros_like(rounding)
