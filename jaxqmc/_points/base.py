"""What every point set offers."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_count, as_power_of_two
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray, Key
from jaxqmc._points.inverse_normal import to_corner, to_normal, to_uniform
from jaxqmc._points.keys import as_key, subkey

PERIOD = 2**32

# A stream is called as `bits(start, first, stop)`. It gives coordinates `first` to `stop - 1` of the block of points
# that begins at index `start`, a multiple of the block size, as uint32 of shape (stop - first, block).
Stream = Callable[[Array, int, int], Array]


def as_paths(name: str, value: object) -> int:
    """A number of points: a power of two within the period."""
    paths = as_count(name, value)
    if paths > PERIOD:
        raise ValueError(f"{name} must be at most 2**32, the period of the points, got {paths}")
    return as_power_of_two(name, paths)


class Points(Node):
    """Base of the point sets."""

    def _stream(self, key: Array, dimension: int, block: int) -> Stream:
        """One replicate's points, in blocks of a power of two."""
        raise NotImplementedError

    def _generators(self, keys: AnyArray, dimension: int, digits: int) -> AnyArray | None:
        """For each of the keys ``(replicates, 2)``, what makes its first ``2**digits`` points with no more set-up.

        They stay on the host if the keys are there. None if the set-up is too little to be worth this.
        """
        return None

    def _stream_from(self, generators: Array, block: int) -> Stream:
        """The same as `_stream`, from one replicate's `_generators`."""
        raise NotImplementedError

    def _describe(self, dimension: int) -> str:
        """What `Estimate.method` must add about these points, if anything."""
        return ""

    @property
    def _randomised(self) -> bool:
        return True

    def uniform(self, key: Key | None, paths: int, dimension: int, *, start: int = 0) -> Array:
        """The points in the unit cube: those of the first replicate that `price` and `expect` draw with this key.

        Args:
            key: An integer or a JAX key. Points that are not randomised ignore it, and accept None.
            paths: The number of points, a power of two.
            dimension: The number of coordinates.
            start: The index of the first point, a multiple of `paths`.

        Returns:
            An array of shape ``(paths, dimension)``. Randomised points lie strictly between 0 and 1.
        """
        return self._draw(to_uniform if self._randomised else to_corner, key, paths, dimension, start)

    def normal(self, key: Key | None, paths: int, dimension: int, *, start: int = 0) -> Array:
        """The same points as `uniform`, through the inverse normal.

        Args:
            key: An integer or a JAX key. Points that are not randomised ignore it, and accept None.
            paths: The number of points, a power of two.
            dimension: The number of coordinates.
            start: The index of the first point, a multiple of `paths`.

        Returns:
            Finite standard normals, of shape ``(paths, dimension)``.
        """
        return self._draw(to_normal, key, paths, dimension, start)

    def _draw(
        self, convert: Callable[[Array], Array], key: Key | None, paths: int, dimension: int, start: int
    ) -> Array:
        paths, start = as_paths("paths", paths), as_count("start", start, 0)
        if start % paths or start + paths > PERIOD:
            raise ValueError(f"start must be a multiple of paths = {paths} below 2**32, got {start}")
        words = as_key(0 if key is None and not self._randomised else key)
        return _points(self, words, np.uint32(start), paths, as_count("dimension", dimension), convert)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _points(
    points: Points, key: Array, start: Array, paths: int, dimension: int, convert: Callable[[Array], Array]
) -> Array:
    return convert(points._stream(subkey(key, 0), dimension, paths)(start, 0, dimension)).T
