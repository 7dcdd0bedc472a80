"""Results that are kept by the values of their arguments."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxqmc._core.compiling import outside_traces
from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import PyTree

Result = TypeVar("Result")


def kept_by_value(function: Callable[..., Result], size: int, static: int = 0) -> Callable[..., Result]:
    """The function, run once for equal arguments. The last `static` ones are hashable, and the others' leaves known."""

    @functools.lru_cache(maxsize=size)
    def kept(
        structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], np.dtype, bytes], ...], *others: Hashable
    ) -> Result:
        arrays = [np.frombuffer(data, dtype).reshape(shape) for shape, dtype, data in leaves]
        with outside_traces():
            return function(*jax.tree.unflatten(structure, arrays), *others)

    def call(*arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments[: len(arguments) - static])
        arrays = [x.astype(float_type()) if x.dtype.kind == "f" else x for x in map(np.asarray, leaves)]
        return kept(
            structure, tuple((x.shape, x.dtype, x.tobytes()) for x in arrays), *arguments[len(arguments) - static :]
        )

    return call
