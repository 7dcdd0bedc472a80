"""The term of a contract that gives it a target price: a secant search on common points, kept inside any bracket."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_real, is_hidden, known, show
from jaxqmc._core.derivatives import constant
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import float_type, while_loop
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._integration.estimate import Estimate

_MOST_TRIALS = 30
# Until two values clearly differ, the trials go to each side in turn: this share of the start, and then further.
_FIRST_STEP, _WIDENING = 0.02, -2.5
_CLEAR = 5  # standard errors of a difference
_NEAR = 0.5  # standard errors. The last secant covers the rest of the way.
_LOCAL = 0.1  # a share of x, or of a slope
_ROUNDING = 100  # units in the last place
_FURTHEST = 100  # times the span of the trials so far


class _Trials(NamedTuple):
    """Each x so far, with its replicates less the target. Both are NaN beyond `number`, and the gaps if it failed."""

    number: AnyArray
    xs: AnyArray
    gaps: AnyArray  # (trials, replicates)
    errors: AnyArray  # the standard errors
    target: Real
    precision: Real  # that of the function's float type

    @classmethod
    def none(cls, xp: ModuleType, first: Estimate, target: Real, dtype: np.dtype) -> "_Trials":
        blank, gaps = (xp.full(shape, np.nan, dtype) for shape in (_MOST_TRIALS, (_MOST_TRIALS, first.replicates)))
        numbers = (xp.asarray(x, dtype) for x in (target, np.finfo(first.replicate_values.dtype).eps))
        return cls(xp.zeros((), np.int32), blank, gaps, blank, *numbers)

    def plus(self, xp: ModuleType, x: Real, estimate: Estimate) -> "_Trials":
        here = xp.arange(_MOST_TRIALS, dtype=self.number.dtype) == self.number
        replicates, stderr = map(xp.asarray, constant((estimate.replicate_values, estimate.stderr)))
        return self._replace(
            number=self.number + 1,
            xs=xp.where(here, x, self.xs),
            gaps=xp.where(here[:, None], replicates[None] - self.target, self.gaps),
            errors=xp.where(here, stderr, self.errors),
        )


class _Verdict(NamedTuple):
    best: AnyArray  # the trial that is nearest the target
    slope: AnyArray  # there, or NaN if no other value is clearly different
    found: AnyArray
    following: AnyArray  # the x to try next


def solve(function: Callable[[Real], Estimate], target: Real, start: Real) -> Estimate:
    """The x at which the estimate ``function(x)`` has the value `target`, such as a par coupon or a zero-cost strike.

    It takes a few prices. With one `key` for all they share their points, and a new number compiles nothing.

    >>> import jaxqmc as jq
    >>> model = jq.BlackScholes(100.0, 0.05, 0.2)
    >>> strike = jq.solve(lambda x: jq.price(jq.European(x, 1.0), model), target=8.0214, start=100.0)
    >>> f"{strike:.2f}"
    '105.00'

    Args:
        function: From a number to the `Estimate` of one number. An x that it refuses with a `ValueError` is avoided.
        target: The value that is wanted.
        start: A first guess of the right size. If several x would do, one near it is found.

    Returns:
        The solution. Its errors are the price's, over the slope there. Under `jit`, it is NaN if none is found.

    Raises:
        ValueError: No solution was found.
    """
    if not callable(function):
        raise TypeError(f"function must take a number and return a jaxqmc.Estimate, got {show(function)}")
    target, start = as_real("target", target), as_real("start", start)

    def at(x: Real) -> Estimate:
        estimate = function(x)
        if not isinstance(estimate, Estimate) or np.ndim(estimate.value):
            raise TypeError(f"function must return the jaxqmc.Estimate of one number, got {show(estimate)}")
        return estimate

    first = at(start if (plain := known(start)) is None else float(plain))
    hidden = is_staged() or any(known(x) is None for x in (first.value, target, start))
    x, slope, last = (_traced if hidden else _on_host)(at, first, *constant((target, start)))
    # On the host, NumPy spares even the compilation of these few operations.
    if is_hidden((last, target)):
        parts = last.value, last.stderr, last.replicate_values, last.bias
    else:
        parts = jax.device_get((last.value, last.stderr, last.replicate_values, last.bias))
    value, stderr, replicates, bias = parts
    size, extent = (cast(Real, abs(number)) for number in (slope, x))
    fields = {
        "value": x - (value - target) / slope,
        "stderr": stderr / size + 4 * float(np.finfo(stderr.dtype).eps) * extent,
        "replicate_values": x - (replicates - target) / slope,
        "bias": bias / size,
    }
    return last._replace(**{name: jax.device_put(part) for name, part in fields.items()})


def _on_host(at: Callable[[Real], Estimate], first: Estimate, target: Real, start: Real) -> tuple[Real, Real, Estimate]:
    """The best x, the slope there, and its estimate."""
    trials, x, estimates = _Trials.none(np, first, target, np.dtype(float)), float(start), [first]
    while True:
        trials = trials.plus(np, x, estimates[-1])
        with np.errstate(all="ignore"):
            best, slope, found, following = _judge(np, trials)
        if found:
            return float(trials.xs[best]), float(slope), estimates[best]
        if trials.number == _MOST_TRIALS or not math.isfinite(x := float(following)):
            raise ValueError(_failure(trials, int(best)))
        try:
            estimates.append(at(x))
        except ValueError:
            estimates.append(first._replace(replicate_values=np.full(first.replicates, np.nan)))


def _traced(at: Callable[[Real], Estimate], first: Estimate, target: Real, start: Real) -> tuple[Real, Real, Estimate]:
    def plus(trials: _Trials, x: Array, estimate: Estimate) -> tuple[_Trials, _Verdict]:
        return (trials := trials.plus(jnp, x, estimate)), _judge(jnp, trials)

    trials, verdict = while_loop(
        lambda state: jnp.isfinite(state[1].following) & ~state[1].found & (state[0].number < _MOST_TRIALS),
        lambda state: plus(state[0], x := jnp.asarray(state[1].following), at(x)),
        plus(_Trials.none(jnp, first, target, float_type()), jnp.asarray(start, float_type()), first),
    )
    x = trials.xs[verdict.best]
    return x, jnp.where(verdict.found, verdict.slope, jnp.nan), at(x)


def _judge(xp: ModuleType, trials: _Trials) -> _Verdict:
    _, xs, gaps, errors, target, precision = trials
    means = gaps.mean(axis=1)
    misses = xp.where(xp.isfinite(means), xp.abs(means), np.inf)
    best = _MOST_TRIALS - 1 - misses[::-1].argmin()
    moves, rises, scale = xs - xs[best], means - means[best], xp.maximum(xp.abs(xs[best]), xp.abs(xs[0]))
    rounding = _ROUNDING * precision
    noise = (gaps - gaps[best][None]).std(axis=1) / gaps.shape[1] ** 0.5 + rounding * (xp.abs(target) + misses)
    apart = xp.abs(moves) > 10 * rounding * scale
    clear = apart & (xp.abs(rises) > _CLEAR * noise)
    other = xp.where(clear, xp.abs(moves), np.inf).argmin()
    slope = xp.where(clear.any(), rises[other] / moves[other], np.nan)

    # A value near 0 may be a difference of far larger terms, whose size the slope and the first trials show.
    terms = xp.abs(target) + xp.minimum(xp.abs(slope) * scale, misses[:2].max() / _FIRST_STEP)
    near = clear.any() & (misses[best] <= xp.fmax(_NEAR * errors[best], rounding * terms))
    # The error bar needs the slope at the solution. One from afar must be confirmed, and may hide a flat stretch.
    between = apart & xp.isfinite(means) & (moves * moves[other] > 0) & (xp.abs(moves) < xp.abs(moves[other]))
    straight = (clear & (xp.abs(rises / (slope * moves) - 1) < _LOCAL)).sum() > 1
    local = (xp.abs(moves[other]) <= _LOCAL * scale) | straight | between.any()
    flat = (between & (xp.abs(slope * moves) > 3 * _CLEAR * noise)).any()
    closer = xp.where(flat, np.nan, xs[best] + _LOCAL * moves[other])
    following = xp.where(near, closer, _following(xp, trials, misses, best, slope))
    return _Verdict(best, slope, near & local & ~flat, xp.where(xp.isfinite(means[0]), following, np.nan))


def _following(xp: ModuleType, trials: _Trials, misses: AnyArray, best: AnyArray, slope: AnyArray) -> AnyArray:
    """The next x, while the target is still missed."""
    number, xs, means = trials.number, trials.xs, trials.gaps.mean(axis=1)
    moves, reach = xs - xs[best], _FURTHEST * (xp.nanmax(xs) - xp.nanmin(xs))
    step = xp.clip(-means[best] / slope, -reach, reach)
    # A step never passes an earlier trial, which was worse or failed.
    passed = xp.where((moves * step > 0) & (xp.abs(moves) <= xp.abs(step)), xp.abs(moves), np.inf).min()
    secant = xs[best] + xp.where(xp.isfinite(passed), xp.sign(step) * passed / 2, step)
    # Once the target is enclosed, a secant that leaves the bracket, or that has stalled, gives way to its middle.
    widths = xp.where((means[:, None] < 0) & (means[None] > 0), xp.abs(xs[:, None] - xs[None]), np.inf)
    low, high = xs[widths.min(axis=1).argmin()], xs[widths.min(axis=0).argmin()]
    earlier = xp.arange(_MOST_TRIALS, dtype=number.dtype) < number - 1
    stalled = misses[best] > xp.where(earlier, misses, np.inf).min() / 2
    halves = xp.isfinite(widths.min()) & (stalled | ~((secant - low) * (secant - high) < 0))
    shares = xp.asarray(_FIRST_STEP * _WIDENING ** np.arange(_MOST_TRIALS), xs.dtype)
    wider = xs[0] + xp.where(xs[0] == 0, 1, xs[0]) * shares[number - 1]
    return xp.where(xp.isnan(slope), wider, xp.where(halves, (low + high) / 2, secant))


def _failure(trials: _Trials, best: int) -> str:
    values = trials.gaps.mean(axis=1) + (target := float(trials.target))
    if not np.isfinite(values[0]):
        return f"start must give a finite value, got {values[0]} at {trials.xs[0]:g}"
    return (
        f"target must be a value that the function passes through, got {target:g}. From start = {trials.xs[0]:g}, "
        f"the nearest of {trials.number} trials was {values[best]:.6g}, at {trials.xs[best]:.6g}"
    )
