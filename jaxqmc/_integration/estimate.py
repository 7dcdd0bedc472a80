"""A mean with its error bar."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqmc._core.checks import as_real
from jaxqmc._core.numerics import safe_sqrt
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import Real

# In float64, root finding and the special functions limit the accuracy before the arithmetic does.
_BEST_ACCURACY = 1e-13


class Estimate(Node):
    """The mean of independent replicates, with its error.

    Attributes:
        value: The mean, with the shape of the quantity.
        stderr: Its standard error, from sampling and rounding. It is NaN for a single replicate.
        replicate_values: The mean of each replicate, along one more axis, the last.
        paths: The points in one replicate.
        method: What ran.
        converged: False if a tolerance was missed.
        bias: The size of the error that more paths would not remove, where that is estimated, and else 0.
    """

    value: Array
    stderr: Array
    replicate_values: Array
    paths: int = static()
    method: str = static()
    converged: bool = static(default=True)
    bias: Real = 0.0

    @property
    def replicates(self) -> int:
        """The number of independent randomisations."""
        return self.replicate_values.shape[-1]

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Student's confidence interval, widened by the bias.

        Args:
            level: The chance that it covers the true value.

        Returns:
            Its lower and upper end.
        """
        half_width = student_factor(self.replicates, level) * self.stderr + self.bias
        return self.value - half_width, self.value + half_width

    def _entries(self, index: int | slice) -> Self:
        return jax.tree.map(lambda x: x[index], self)

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError(f"float() needs an estimate of one number, got shape {np.shape(self.value)}")
        return float(self.value)

    def __format__(self, specification: str) -> str:
        return format(float(self), specification) if specification else str(self)

    def __repr__(self) -> str:
        if not is_printable(self):
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r}, method={self.method!r})"
        note = "" if self.converged else ", tolerance not met"
        return f"{with_error(self)} ({self.replicates} x {self.paths} paths, {self.method}{note})"

    def _repr_html_(self) -> str:
        import html

        return f"<pre>{html.escape(repr(self))}</pre>"


def is_printable(estimate: Estimate) -> bool:
    """Whether the leaves are numbers, and not tracers or placeholders."""
    leaves = (estimate.value, estimate.stderr, estimate.replicate_values)
    numbers = all(isinstance(x, Array | np.ndarray) and not isinstance(x, jax.core.Tracer) for x in leaves)
    return numbers and estimate.replicate_values.shape[:-1] == estimate.value.shape == estimate.stderr.shape


def with_error(estimate: Estimate) -> str:
    """``value ± stderr`` for each entry. A bias follows, and limits the digits of the value."""

    def text(value: float, stderr: float, bias: float) -> str:
        if not bias > 0:
            return " ± ".join(significant(value, stderr))
        digits = significant(value, stderr + bias / student_factor(estimate.replicates))[0]
        return f"{digits} ± {significant(value, stderr)[1]} ± {significant(value, bias)[1]} bias"

    parts = (np.asarray(part, float) for part in (estimate.value, estimate.stderr, estimate.bias))
    texts = np.vectorize(text, otypes=[object])(*parts)
    return np.array2string(texts, separator=", ", formatter={"all": str}) if texts.ndim else str(texts)


def significant(value: float, stderr: float) -> tuple[str, str]:
    """Both as text, rounded to the second digit of the error.

    >>> significant(5.538577115, 0.00123)
    ('5.5386', '0.0012')
    """
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        return f"{value:.{15 if stderr == 0 else 6}g}", f"{stderr:g}"
    place = int(f"{stderr:.1e}".split("e")[1]) - 1
    largest = max(abs(value), stderr)
    if 1e-5 <= largest < 1e15:
        text = f"{round(value, -place):.{max(-place, 0)}f}"
    else:
        text = f"{value:.{max(math.floor(math.log10(largest)) - place, 0)}e}"
    return text, f"{round(stderr, -place):.{max(-place, 0)}f}" if 1e-5 <= stderr < 1e15 else f"{stderr:.1e}"


def student_factor(replicates: int, level: float = 0.95) -> float:
    """The half-width of the confidence interval, in standard errors."""
    if not 0 < as_real("level", level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level}")
    return float(scipy.special.stdtrit(replicates - 1, 0.5 + level / 2)) if replicates > 1 else math.nan


class OwnBias(NamedTuple):
    """The size of an error in the price that neither more paths nor shorter time steps would remove."""

    size: Real
    reach: Real  # how far the spots must move to change it, over their deviation up to maturity


class Terms(NamedTuple):
    """What sets the rounding error of a value."""

    notional: Array | None = None  # the size of the terms behind it, if that is known
    leverage: Real = 1.0  # about its relative change for one in the spot, where rounding the spot matters


def rounding_error(value: Array, notional: Real, leverage: Real = 1.0) -> Array:
    """The error that rounding leaves in a `value` that is a difference of terms as large as `notional`.

    The terms of a far out-of-the-money option shrink with its price. A notional of 0 marks an exact value.
    """
    size = jax.lax.stop_gradient(2 * abs(value) + jnp.minimum(notional, jnp.maximum(1000, 4 * leverage) * abs(value)))
    return jnp.where(notional == 0, 0, size) * max(float(np.finfo(value.dtype).eps), _BEST_ACCURACY)


def shared_error(replicate_values: Array, terms: Terms, payment_size: Real) -> Array:
    """The error that the spread of the replicates cannot show: that of rounding, and that of payments not seen.

    If none of n paths pays, a chance of 3 / n may have been missed. `payment_size` is the size of a payment over n.
    """
    value = mean_of(replicate_values)
    # Sampled normals are good to 1e-9 in float64, which leaves a mean good to 1e-11.
    own = (100 if value.dtype == np.float64 else jnp.maximum(2, terms.leverage)) * abs(value)
    unseen = jnp.where(replicate_values.any(axis=-1), 0, 1.5 * jax.lax.stop_gradient(payment_size))
    return rounding_error(value, own if terms.notional is None else terms.notional, terms.leverage) + unseen


def mean_of(replicate_values: Array) -> Array:
    """The mean over the last axis. Equal replicates give exactly their value."""
    first = jnp.nan_to_num(jax.lax.stop_gradient(replicate_values[..., :1]), posinf=0, neginf=0)
    return first[..., 0] + jnp.mean(replicate_values - first, axis=-1)


def summarise(replicate_values: Array, shared: Real) -> tuple[Array, Array]:
    """The mean and its standard error, which includes an error that all replicates have `shared`."""
    count = replicate_values.shape[-1]
    value = mean_of(replicate_values)
    if count == 1:
        return value, jnp.full_like(value, jnp.nan)
    deviations = replicate_values - value[..., None]
    # The squares of a tiny price would underflow.
    unit = jax.lax.stop_gradient(abs(deviations).max(axis=-1) + shared)
    unit = jnp.where(unit > np.finfo(unit.dtype).tiny, unit, 1)
    variance = jnp.sum((deviations / unit[..., None]) ** 2, axis=-1) / (count * (count - 1))
    return value, unit * safe_sqrt(variance + (shared / unit) ** 2)
