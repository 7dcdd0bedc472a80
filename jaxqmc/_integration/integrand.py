"""What the sampling loop integrates."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import as_count, show, warn
from jaxqmc._core.conditions import Condition, with_conditions
from jaxqmc._core.derivatives import JUMP, KINK, SMOOTH, DerivativeWarning, constant, on_derivative, refuse_derivative
from jaxqmc._core.functions import Function, refusing_obstacles
from jaxqmc._core.numerics import float_type, normal_cdf
from jaxqmc._core.pytree import Node, derived, forwarded, static
from jaxqmc._core.types import Real, RealLike
from jaxqmc._integration.estimate import Terms
from jaxqmc.transforms import Transform


class Draws(NamedTuple):
    """A block of points. ``normal(first, stop)`` gives those coordinates, shaped ``(stop - first, paths)``."""

    normal: Callable[[int, int], Array]
    uniform: Callable[[int, int], Array]
    single: Callable[[int, int], Array] | None = None  # the same normals in single precision, if that is quicker

    @classmethod
    def of(cls, normals: Array) -> Self:
        """The block with these normals, of shape ``(dimension, paths)``."""
        return cls(lambda first, stop: normals[first:stop], lambda first, stop: normal_cdf(normals[first:stop]))


class Integrand(Node):
    """A function of a standard normal vector that can be evaluated on whole blocks of points."""

    @derived
    def dimension(self) -> int:
        """The length of the normal vector."""
        raise NotImplementedError

    @property
    def _shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return ()

    @property
    def _width(self) -> int:
        """About how many numbers one point needs at once. It sets the block size."""
        return self.dimension

    @property
    def _least_block(self) -> int:
        """The fewest points that keep a CPU busy. A loop over time needs many, since each turn has a fixed cost."""
        return 1

    @derived
    def _smoothness(self) -> int:
        """JUMP if the derivative of its mean needs jump terms, for which the next methods serve."""
        return SMOOTH

    @property
    def _plain(self) -> "Integrand":
        """The function f that this one stands for, without transform, weight or control. Jumps are sought in that."""
        return self

    def _blurred(self) -> "Integrand | None":
        """One with the same leaves, nearly the same mean and no jump, if there is one. It then gives the derivative."""
        return None

    def _normals(self, draws: Draws) -> Array:
        """The standard normals ``(n, paths)`` for the next three methods of `_plain`, after any transform."""
        return draws.normal(0, self.dimension)

    def _lines(self, draws: Draws, direction: Array) -> tuple[Array, Array | float]:
        """Those normals without their part along each path's unit direction, and a weight for each such line."""
        return across(direction, self._normals(draws)), 1.0

    def _conditions(self, normals: Array) -> tuple[Array, list[Condition]]:
        """The function at those normals, and the conditions inside it."""
        return with_conditions(lambda normals: self._values(Draws.of(normals)), normals)

    def _line(self, base: Array, direction: Array) -> Callable[[Array], tuple[Array, list[Condition]]]:
        """The same at ``base + direction * x``, as a function of x."""
        return lambda x: self._conditions(base + direction * x[None])

    @property
    def _line_dimension(self) -> int:
        """How many of those normals, from the first, a line may move."""
        return self.dimension

    @property
    def _line_steps(self) -> int:
        """How many normals a simulation steps through for each point of a line, or 0 if a line needs no such loop."""
        return 0

    def _values(self, draws: Draws) -> Array:
        """The function on a block: ``(*_shape, paths)``."""
        raise NotImplementedError

    def _guard(self, values: Array, pointwise: bool) -> Array:
        """Attach what a wrong derivative must trigger, outside the loop: to single values, or else to their means."""
        values = values if pointwise else refusing_obstacles(values, self)
        if pointwise and self._smoothness == JUMP:
            return on_derivative(1, _warn_of_jumps, values, self)
        if self._smoothness <= KINK and not pointwise:
            message = (
                "A second derivative of the mean of f would miss its kinks or jumps, and be wrong. Write them with "
                "jaxqmc.smooth_maximum or jaxqmc.smooth_step, or take differences of jax.grad with a fixed key"
            )
            return refuse_derivative(KINK, message, values, self)
        return values

    def _settled(self) -> "Integrand":
        """The same function, without the branches that its known numbers rule out. It compiles sooner."""
        return self

    @derived
    def _terms(self) -> Terms:
        """What sets the rounding error of a value."""
        return Terms()

    @derived
    def _payment_size(self) -> Real:
        """About what a path may be worth if all that are drawn are worth 0. It is 0 if that cannot be."""
        return float(self._smoothness <= KINK)

    def __call__(self, x: RealLike) -> Array:
        """The function at `x`, of shape ``(..., dimension)``."""
        x = jnp.asarray(x, float_type())
        if x.shape[-1:] != (self.dimension,):
            raise ValueError(f"x must have a last axis of length {self.dimension}, got shape {x.shape}")
        values = self._guard(_evaluate(self, x.reshape(-1, self.dimension).T), pointwise=True)
        return jnp.moveaxis(values, -1, 0).reshape(x.shape[:-1] + self._shape)


def across(direction: Array, normals: Array) -> Array:
    """The part of each column that is orthogonal to its unit direction."""
    return normals - direction * jnp.sum(direction * normals, axis=0, keepdims=True)


@jax.jit
def _evaluate(integrand: Integrand, normals: Array) -> Array:
    return integrand._values(Draws.of(normals))


def _warn_of_jumps() -> None:
    warn(
        "This integrand may jump, so the mean of its derivative is not the derivative of its mean. Differentiate "
        "jaxqmc.price or jaxqmc.expect, which add what the jumps contribute",
        DerivativeWarning,
    )


class UserIntegrand(Integrand):
    """A user's function of one normal vector."""

    function: Function
    dimension: int = static()

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.function.shape

    @property
    def _smoothness(self) -> int:
        return self.function.smoothness

    def _values(self, draws: Draws) -> Array:
        return self.function.over_paths(draws.normal(0, self.dimension))


class Wrapped(Integrand):
    """An integrand that is another, but for what a subclass changes."""

    inner: Integrand

    dimension = forwarded("inner")
    _shape = forwarded("inner")
    _width = forwarded("inner")
    _least_block = forwarded("inner")
    _smoothness = forwarded("inner")
    _plain = forwarded("inner")
    _guard = forwarded("inner")
    _terms = forwarded("inner")
    _payment_size = forwarded("inner")

    def _draws(self, draws: Draws) -> Draws:
        return draws

    def _blurred(self) -> Integrand | None:
        inner = self.inner._blurred()
        return None if inner is None else self._replace(inner=inner)

    def _normals(self, draws: Draws) -> Array:
        return self.inner._normals(self._draws(draws))

    def _lines(self, draws: Draws, direction: Array) -> tuple[Array, Array | float]:
        return self.inner._lines(self._draws(draws), direction)

    def _values(self, draws: Draws) -> Array:
        return self.inner._values(self._draws(draws))


class Transformed(Wrapped):
    """x -> f(U x), where U may act on the first coordinates alone."""

    transform: Transform

    def _blurred(self) -> None:
        """A blurred integrand has one more coordinate than the transform."""

    def _draws(self, draws: Draws) -> Draws:
        size = self.transform.dimension
        head = self.transform._apply(draws.normal(0, size))
        return Draws.of(head if size == self.dimension else jnp.concatenate([head, draws.normal(size, self.dimension)]))


def as_integrand(name: str, function: object, dimension: int) -> Integrand:
    """What the user passed as `name`: an integrand already, or a function of one normal vector."""
    dimension = as_count("dimension", dimension)
    if not isinstance(function, Integrand):
        return UserIntegrand(Function.of_array(name, function, (dimension,)), dimension)
    if function.dimension != dimension:
        raise ValueError(f"dimension must be {function.dimension}, that of {name}, got {dimension}")
    return function


def with_transform(integrand: Integrand, transform: Transform | None) -> Integrand:
    """x -> f(U x), or f itself if `transform` is None."""
    if transform is None:
        return integrand
    if not isinstance(transform, Transform):
        raise TypeError(f"transform must be one of jaxqmc.transforms, got {show(transform)}")
    if transform.dimension != integrand.dimension:
        raise ValueError(f"transform must have dimension {integrand.dimension}, got {transform.dimension}")
    # The mean does not depend on U, so this is exact.
    return Transformed(integrand, constant(transform))
