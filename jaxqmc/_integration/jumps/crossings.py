"""The bracket around one root of one condition on a line of normals, with the chance of finding it.

The line is cut in two again and again, and one part is kept. A margin that is monotone has at most one root, which
Newton's method brackets in a few cuts. Any other may have several, and then the part is drawn at random, with a
chance that is positive if it may hold one. Weighting by the reciprocal of that chance is unbiased.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import safe_divide

REACH = 8.5  # how far along the line roots are sought
# How closely a root is located: well above the rounding in a margin, and well below any error bar.
NARROWEST = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 3e-5}
# How much a part counts if the outcome is the same at both its ends, but may have changed twice.
_SUSPECT = 0.15
_LEAST_CAUTION = 0.02
_TOO_SHORT = 1e-3  # a part that is not searched for two changes


class Point(NamedTuple):
    """A condition at one point of each line. The arrays are ``(paths,)``, and an unknown slope is NaN."""

    x: Array
    margin: Array
    slope: Array
    outcome: Array
    value: Array  # of the function, or the sum of its values

    def where(self, flags: Array, other: "Point") -> "Point":
        """This point where the flags are set, and else the other."""
        return Point(*(jnp.where(flags, a, b) for a, b in zip(self, other, strict=True)))


class Bracket(NamedTuple):
    """The part of each line that is kept."""

    low: Point
    high: Point
    monotone: Array
    chance: Array  # that it was kept, or 0 if it holds no root
    uniform: Array  # for further choices

    @property
    def is_open(self) -> Array:
        """Whether it may hold a root, and is too wide to locate it."""
        return (self.high.x - self.low.x > NARROWEST[self.chance.dtype]) & (self.chance > 0)

    @property
    def root(self) -> Array:
        forward, backward = _newton_steps(self.low, self.high)
        root = jnp.where(forward < backward, self.low.x + forward, self.high.x - backward)
        return jnp.where(jnp.isfinite(root), root, (self.low.x + self.high.x) / 2)

    def has_converged(self, step: Array) -> Array:
        """Whether it holds one root, and Newton's method would move by less than `step`."""
        single = (self.monotone | (self.high.x - self.low.x < _TOO_SHORT)) & (_roots(self.low, self.high) <= 1)
        return single & (jnp.minimum(*_newton_steps(self.low, self.high)) < step)

    def next_cut(self, newton: Array) -> Array:
        """Just past Newton's root, so that the bracket closes from both sides; or else midway."""
        low, high, past = self.low, self.high, NARROWEST[self.chance.dtype] / 3
        forward, backward = _newton_steps(low, high)
        root = jnp.where(forward < backward, low.x + forward + past, high.x - backward - past)
        usable = newton & (low.outcome != high.outcome) & (_roots(low, high) <= 1) & (low.x < root) & (root < high.x)
        return jnp.where(usable & (self.monotone | (high.x - low.x < 1)), root, (low.x + high.x) / 2)

    def cut(self, middle: Point, wanted: Array) -> "Bracket":
        """The part on one side of the point, if a cut is `wanted` and the bracket is open."""
        (low, high, monotone, chance, uniform), moves = self, wanted & self.is_open
        left, right = _prospect(low, middle, monotone), _prospect(middle, high, monotone)
        share = safe_divide(left, left + right)
        if low.outcome.dtype != bool:
            share = jnp.where(_roots(low, high) > 1, _guided(low, middle, high, share), share)
        goes_left = uniform < share
        kept = jnp.where(goes_left, share, 1 - share)
        return Bracket(
            middle.where(moves & ~goes_left, low),
            middle.where(moves & goes_left, high),
            monotone,
            jnp.where(moves, jnp.where(left + right > 0, chance * kept, 0), chance),
            # What is left of the uniform is uniform again, so that stratified uniforms stratify the roots.
            jnp.where(moves, below_one(jnp.where(goes_left, uniform, uniform - share) / kept), uniform),
        )


def below_one(uniform: Array) -> Array:
    return jnp.clip(uniform, 0, 1 - float(np.finfo(uniform.dtype).eps))


def _roots(low: Point, high: Point) -> Array:
    """About how many lie between two points. A rounded number's are as many as its steps."""
    if low.outcome.dtype == bool:
        return (low.outcome != high.outcome).astype(np.int32)
    return abs(high.outcome - low.outcome)


def _guided(low: Point, middle: Point, high: Point, share: Array) -> Array:
    """The left part's chance among many roots. Few of those may matter, so it goes by how much the function changes."""
    left, right = (abs(b.value - a.value) * part for a, b, part in ((low, middle, share), (middle, high, 1 - share)))
    guided = left / (left + right)
    # In a wide part, jumps may cancel.
    caution = jnp.clip((high.x - low.x) / 2, _LEAST_CAUTION, 0.5)
    return jnp.where(jnp.isfinite(guided), guided + caution * (share - guided), share)


def _newton_steps(low: Point, high: Point) -> tuple[Array, Array]:
    """How far inwards from each end Newton's method puts the root, or infinity if that is outside."""
    forward, backward = -low.margin / low.slope, high.margin / high.slope
    forward, backward = (
        jnp.where((step >= 0) & (step < high.x - low.x), step, jnp.inf) for step in (forward, backward)
    )
    return forward, backward


def _prospect(low: Point, high: Point, monotone: Array) -> Array:
    """About how much probability the roots between two points carry."""
    width = high.x - low.x
    secant = (high.margin - low.margin) / width
    least, most = jnp.minimum(low.slope, high.slope), jnp.maximum(low.slope, high.slope)
    slack = 1e-3 * abs(secant)
    steady = (least * most >= 0) & (least - slack <= secant) & (secant <= most + slack) & (width < 2.5)
    steepest, nearest = jnp.maximum(-least, most), jnp.minimum(abs(low.margin), abs(high.margin))
    far = (width < 0.6) & (nearest > width * jnp.maximum(steepest, abs(secant)))
    suspect = ~(monotone | steady | far) & (width > _TOO_SHORT) & jnp.isfinite(secant)
    # A margin that jumps across 0 has no root. That jump belongs to the condition that causes it.
    leaps = (width < _TOO_SHORT) & (nearest > 1000 * width * steepest)
    count = jnp.where(low.outcome != high.outcome, jnp.where(leaps, 0, 1), jnp.where(suspect, _SUSPECT, 0))
    return count.astype(width.dtype) * jnp.exp(-0.25 * jnp.clip(0, low.x, high.x) ** 2)
