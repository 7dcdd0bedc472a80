"""A search for jumps and kinks that a function's operations do not show, as in ``x / abs(x)`` or a very steep ramp.

On a smooth stretch of a line, the function's change agrees with its slopes at the ends. So each line between two
sample points is halved again and again towards where it agrees least. A jump or a kink is what still stands out then.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqmc._core.checks import is_traced, known
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.conditions import with_conditions
from jaxqmc._core.derivatives import JUMP, SMOOTH, DerivativeError, constant
from jaxqmc._core.functions import Function
from jaxqmc._core.types import PyTree
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.jumps.crossings import NARROWEST
from jaxqmc._points.pilot import fixed_normals

LINES = 64
_CELLS, _HALVINGS = 16, 10
RESOLUTION = 1 / _CELLS / 2**_HALVINGS  # as a share of a line
# The search for jumps can tell rounded numbers apart while its last bracket holds fewer steps of others than this.
_MOST_CROWDED = 0.01

_MESSAGES = (
    "A derivative would miss a jump, and be wrong. Your function jumps, or all but jumps, where no comparison shows "
    "it: at a division such as x / abs(x), a test for NaN, arctan2 or a very steep ramp. Write the jump as a "
    "comparison, such as jnp.where(x > 0, 1, -1)",
    "A derivative would be wrong, since your function rounds several numbers to steps that are too fine to tell apart "
    "in this precision. Turn on x64, or leave the rounding out",
    "A second derivative would miss a kink, and be wrong. Your function has one where a root, a norm or a standard "
    "deviation reaches 0. Use jaxqmc.greeks for gamma, or take differences of jax.grad with a fixed key",
)


class _Point(NamedTuple):
    """The arrays have the lines on their first axis."""

    place: Array  # from 0 to 1
    value: Array
    slope: Array
    outcomes: Array  # (lines, conditions), as are the next two
    margins: Array
    margin_slopes: Array


class Breaks(NamedTuple):
    """The roughest place on each line."""

    place: Array
    jumps: Array  # whether the function jumps there
    bends: Array  # whether its slope does
    explained: Array  # whether a condition has its root there
    crowding: Array  # the roots on the line, but for those of the condition that has most


def find_breaks(function: Callable[[PyTree], Array], first: PyTree, second: PyTree, conditions: bool) -> Breaks:
    """On the lines from each of the `first` points to the `second`. They lie along the first axis."""
    count, dtype = len(jax.tree.leaves(first)[0]), jax.tree.leaves(first)[0].dtype
    directions = jax.tree.map(jnp.subtract, second, first)

    def total(point: PyTree) -> Array:
        results = function(point).ravel()
        return jnp.sum(results * jnp.linspace(1, 2, len(results)))  # so that the jumps of several do not cancel

    def points(places: Array) -> PyTree:
        return jax.tree.map(lambda a, b: a + places.reshape(-1, *(1,) * (a.ndim - 1)) * (b - a), first, second)

    def at(place: Array, point: PyTree, direction: PyTree) -> _Point:
        def evaluate(point: PyTree) -> tuple[tuple[Array, Array], Array]:
            value, found = with_conditions(total, point) if conditions else (total(point), [])
            margins, outcomes = (
                jnp.concatenate([jnp.zeros(1), *(item[part].ravel().astype(dtype) for item in found)])
                for part in (0, 1)
            )
            return (value, margins), outcomes

        (value, margins), slopes, outcomes = jax.jvp(evaluate, (point,), (direction,), has_aux=True)
        return _Point(place, value, slopes[0], outcomes, margins, slopes[1])

    # Each line prefers other cells, so that one large break does not hide the rest.
    likings = jnp.asarray(np.exp(2 * fixed_normals(_CELLS + 1, count)), dtype)

    def step(index: Array, state: PyTree) -> PyTree:
        low, high, last, best, size, roots, bends, place, inputs = state
        surveying = index <= _CELLS
        point = jax.vmap(at)(place, inputs, directions)
        score = jnp.where(surveying & (index > 0), _defect(last, point) * likings[jnp.minimum(index, _CELLS)], -1)
        left = ~surveying & (_defect(low, point) > _defect(point, high))
        better = score > best
        low = _where(better, last, _where(~surveying & ~left, point, low))
        high = _where(better | left, point, high)
        counted = surveying & (index > 0)
        size += jnp.where(counted, jnp.nan_to_num(abs(point.value - last.value), posinf=0), 0)
        roots += jnp.where(counted, jnp.nan_to_num(abs(point.outcomes - last.outcomes), posinf=0), 0)
        bends = jnp.concatenate([bends[1:], abs(high.slope - low.slope)[None]])
        # The loop carries the next inputs. Else XLA may work one out twice, round it in two ways, and make a jump.
        place = jnp.where(index < _CELLS, (index + 1).astype(dtype) / _CELLS, (low.place + high.place) / 2)
        return low, high, point, jnp.maximum(score, best), size, roots, bends, place, points(place)

    zero = jnp.zeros_like(jax.tree.leaves(first)[0], shape=(count,))
    blank = jax.tree.map(
        lambda x: jnp.zeros_like(zero, shape=x.shape), jax.eval_shape(jax.vmap(at), zero, first, directions)
    )
    state = blank, blank, blank, zero - 1, zero, blank.outcomes, jnp.tile(zero, (4, 1)), zero, first
    low, high, _, _, size, roots, bends, _, _ = lax.fori_loop(0, _CELLS + 1 + _HALVINGS, step, state)

    eps, change = float(np.finfo(dtype).eps), abs(high.value - low.value)
    # Over a short line, the last cell may be so narrow that rounding makes steps.
    moved = [abs(b - a).reshape(count, -1) / abs(a).reshape(count, -1) for a, b in _pairs(first, second)]
    resolved = jnp.nanmax(jnp.concatenate(moved, axis=1), axis=1) * RESOLUTION > 32 * eps
    least = 1e-4 * size.mean() + 30 * eps * abs(low.value)
    jumps = resolved & (_beyond_slopes(low, high) > jnp.maximum(change / 2, least))
    noise = 1e-4 * size.mean() + 1e4 * eps * (abs(low.slope) + abs(high.slope))
    steepest = jnp.maximum(abs(low.margin_slopes), abs(high.margin_slopes))
    near = jnp.minimum(abs(low.margins), abs(high.margins)) <= 2 * RESOLUTION * steepest
    explained = jnp.any((low.outcomes != high.outcomes) & near, axis=1)
    many = jnp.where(roots > _CELLS, roots, 0)
    return Breaks(
        (low.place + high.place) / 2,
        jumps,
        (bends[-1] > 0.75 * bends[0]) & (bends[-1] > noise) & jnp.isfinite(bends[-1]),
        explained,
        many.sum(axis=1) - many.max(axis=1),
    )


def _pairs(first: PyTree, second: PyTree) -> list[tuple[Array, Array]]:
    return list(zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True))


def _where(flags: Array, first: _Point, second: _Point) -> _Point:
    return jax.tree.map(lambda a, b: jnp.where(flags.reshape(-1, *(1,) * (a.ndim - 1)), a, b), first, second)


def _beyond_slopes(low: _Point, high: _Point) -> Array:
    """How far the change lies outside what the slopes at the two ends allow. That is 0 across a kink."""
    change = high.value - low.value
    rises = jnp.nan_to_num(jnp.stack([low.slope, high.slope])) * (high.place - low.place)[None]
    return jnp.nan_to_num(abs(change - jnp.clip(change, rises.min(axis=0), rises.max(axis=0))), posinf=0)


def _defect(low: _Point, high: _Point) -> Array:
    turn = jnp.nan_to_num(abs(high.slope - low.slope), posinf=0) * (high.place - low.place)
    # A cell in which a condition changes has most likely no other jump.
    return (_beyond_slopes(low, high) + 0.003 * turn) * jnp.where((low.outcomes != high.outcomes).any(axis=1), 0.01, 1)


class Specimen(NamedTuple):
    """A user's function of some `fixed` arguments and a last one, with ``2 * LINES`` values for that."""

    function: Function
    fixed: tuple[PyTree, ...]
    points: PyTree

    def value(self, point: PyTree) -> Array:
        return self.function(*self.fixed, point)


@set_up_jit
def _findings(sample: Specimen) -> Array:
    """Whether each of the `_MESSAGES` applies."""
    first, second = (jax.tree.map(lambda x, half=half: x[half::2], sample.points) for half in range(2))
    found = find_breaks(sample.value, first, second, sample.function.smoothness == JUMP)
    crowded = found.crowding.mean() * NARROWEST[found.place.dtype] > _MOST_CROWDED
    return jnp.stack([jnp.any(found.jumps & ~found.explained), crowded, found.bends.any()])


def audit(sample: Specimen, order: int) -> Array:
    """Whether the derivative of this order would be wrong. It raises instead, unless a trace hides the answer."""
    findings = _findings(constant(sample))[slice(2) if order == 1 else slice(2, 3)]
    if (flags := known(findings)) is not None and flags.any():
        raise DerivativeError(_MESSAGES[flags.argmax() + 2 * (order - 1)])
    return findings.any()


def audited(estimate: Estimate, sample_of: Callable[[PyTree], Specimen], inputs: PyTree) -> Estimate:
    """The estimate. A derivative in the `inputs` runs the `audit` of their sample, and is NaN if that fails."""
    if not is_traced(inputs):
        return estimate
    zero = _watch(sample_of, 1, estimate.value.dtype, inputs)
    return estimate._replace(value=estimate.value + zero, replicate_values=estimate.replicate_values + zero)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _watch(sample_of: Callable[[PyTree], Specimen], order: int, dtype: np.dtype, inputs: PyTree) -> Array:
    """0."""
    return jnp.zeros((), dtype)


@functools.partial(_watch.defjvp, symbolic_zeros=True)
def _(
    sample_of: Callable[[PyTree], Specimen], order: int, dtype: np.dtype, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    sample, zero = sample_of(constant(primals[0])), jnp.zeros((), dtype)
    wrong, goes_on = audit(sample, order), order == 1 and sample.function.smoothness == SMOOTH and is_traced(primals)
    if not (is_traced(wrong) or goes_on):
        return zero, zero
    factor = jnp.where(wrong, jnp.nan, zero) + (_watch(sample_of, 2, dtype, primals[0]) if goes_on else 0)
    moving = [x for x in jax.tree.leaves(tangents) if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0]
    return zero, factor * sum(jnp.sum(x) for x in moving)
