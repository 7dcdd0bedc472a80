"""The error of the fitted values, by nested simulation on a few dates, and the bias that it leaves.

Paths branch at a date into two independent sets of futures. Each set's mean flow, less the fitted value, is the fit's
error plus noise. So the product of the two has the error's square as its mean, whatever its cause: too few pilot paths,
too stiff a basis, or a state that the basis does not know.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.compiling import loop_jit
from jaxqmc._core.numerics import normal_cdf, normal_pdf, power_of_two_below, safe_divide, safe_sqrt
from jaxqmc._core.types import AnyArray
from jaxqmc._exposure.netting import NettingPricer
from jaxqmc._exposure.pilot import Pilot
from jaxqmc._exposure.scenarios import Scenarios
from jaxqmc._integration.sampling import SOBOL
from jaxqmc._points.pilot import Purpose

CHECKED_DATES = 4
_TRUNKS, _FEWEST_BRANCHES = 64, 16  # in each of the two sets
_PATHS_AT_ONCE = 128
_SHARE = 4  # All the branches together are this many times fewer than the main paths.
# The kernel of the quantile averages the error, and so leaves about this share of it.
_UNAVERAGED = 0.25


def _errors(scenarios: Scenarios, pricer: NettingPricer, key: AnyArray, checked: AnyArray, branches: int) -> Array:
    """For each `checked` time: the error over the surprises, and the share of an exposure that is wrong outright."""
    simulation, margining, size = scenarios.scheme.simulation(), pricer.margining, _PATHS_AT_ONCE
    at_once = size // branches
    stems, *futures = (
        scenarios.normals(SOBOL, Purpose.EXPOSURE_CHECK.key(key, turn), size if turn else at_once) for turn in range(3)
    )

    def block(time: Array, index: Array) -> Array:
        past = jnp.tile(jnp.repeat(stems(index), branches, axis=1), (1, 2))
        future = jnp.concatenate([draw(index) for draw in futures], axis=1)
        dates = jnp.stack([jnp.asarray(own)[time] for own in margining[: 1 + pricer.moves]])

        def branched(date: Array) -> tuple[Array, Array, Array]:
            normals = jnp.where((scenarios.steps < jnp.asarray(pricer.dates)[date])[:, None], past, future)
            fitted, sampled = pricer.values(simulation.simulate(normals), normals)
            uncovered, follows = (jnp.broadcast_to(x[time], 2 * size) for x in margining.uncovered(fitted))
            return (sampled - fitted)[date], uncovered, follows

        surprises, uncovered, follows = (x.reshape(len(dates), 2, -1, branches) for x in lax.map(branched, dates))
        errors = jnp.mean(surprises[0] - jnp.where(follows[0], surprises[-1], 0), axis=-1)
        value, direct = uncovered[0, 0, :, 0], jnp.where(follows[0, 0, :, 0], errors.mean(axis=0), 0)
        return jnp.stack([errors[0] * errors[1], jnp.mean(surprises[0] ** 2, axis=(0, 2)), direct * value, value**2])

    def on_date(case: tuple[Array, Array]) -> Array:
        blocks = _TRUNKS // at_once
        terms = lax.map(lambda index: block(case[0], case[1] * blocks + index), jnp.arange(blocks))
        means, noise = terms.mean(axis=(0, 2)), terms.std(axis=(0, 2)) / _TRUNKS**0.5
        return jnp.stack([safe_divide(x[np.array([0, 2])], means[np.array([1, 3])]) for x in (means, noise)])

    (squares, shares), noise = jnp.moveaxis(lax.map(on_date, (checked, jnp.arange(len(checked)))), 0, -1)
    # The dates are pooled, as far as their own noise allows.
    pooled = jnp.maximum(squares.mean(), 0) + jnp.linalg.norm(noise[0]) / len(checked)
    squares = jnp.clip(pooled, squares - noise[0], jnp.maximum(squares, 0) + noise[0])
    return jnp.stack([safe_sqrt(squares), abs(shares) + noise[1]])


def _biases(
    scenarios: Scenarios,
    pricer: NettingPricer,
    pilot: Pilot,
    times: AnyArray,
    checked: AnyArray,
    key: AnyArray,
    paths: int,
) -> Array:
    """``(3, times)``: those of the positive exposure, the negative one and the quantile. `paths` are the main ones."""
    uncovered, surprises, discounts, extremes = pilot
    branches = power_of_two_below(paths / (_SHARE * 2 * _TRUNKS * CHECKED_DATES))
    measured = _errors(scenarios, pricer, key, checked, int(np.clip(branches, _FEWEST_BRANCHES, _PATHS_AT_ONCE)))
    sizes, shares = jax.vmap(jnp.interp, (None, None, 0))(times, jnp.asarray(times)[checked], measured)
    # The error is taken to be large where the surprises are. Half of the time it has the sign that does harm.
    errors, marks = sizes[:, None] * abs(surprises), pricer.marks
    lost = jnp.mean(discounts * jnp.maximum(errors - abs(uncovered), 0), axis=1) / 2
    lost = jnp.where(extremes.all(axis=0), lost, 0)  # Flows of one sign leave no sign to get wrong.
    means = [lost + shares * jnp.mean(discounts * jnp.maximum(side * uncovered, 0), axis=1) for side in (1, -1)]
    assert marks is not None
    kernel = marks.kernel(uncovered)
    near = safe_sqrt(safe_divide(jnp.sum(kernel * errors**2, axis=1), kernel.sum(axis=1)))
    # An error that the fit does not know widens the distribution.
    hazard = normal_pdf(marks.score) / normal_cdf(-abs(marks.score))
    widening = jnp.minimum(safe_divide(hazard * near**2 / 2, marks.spread, jnp.inf), hazard * near)
    # Today's value is one number, which the kernel corrects in full.
    quantile = jnp.where(times > 0, widening + _UNAVERAGED * near, 0) + shares * abs(marks.middle)
    return jnp.stack([*means, quantile])


fit_biases = loop_jit(_biases, (6,))


def checked_times(pricer: NettingPricer, times: np.ndarray) -> np.ndarray | None:
    """Those at which paths branch, among the times at which a value is fitted. None if there are none."""
    fitted = np.zeros(len(times), bool)
    for group in pricer.groups:
        fitted |= False if group.live is None else np.any(group.live, axis=0)[pricer.margining.then]
    options = np.flatnonzero(fitted & (times > 0) if np.any(fitted & (times > 0)) else fitted)
    if not len(options):
        return None
    return options[((np.arange(CHECKED_DATES) + 0.5) * len(options) / CHECKED_DATES).astype(int)].astype(np.int32)
