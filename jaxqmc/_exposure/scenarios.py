"""A model on a grid through some dates, whose every normal acts at a known time."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import power_of_two_below
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._methods.base import Transformation
from jaxqmc._methods.choice import published_method
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import as_gaussian, is_lognormal
from jaxqmc._models.hybrid.composite import joined
from jaxqmc._paths.block import Paths
from jaxqmc._points.base import Points
from jaxqmc._points.inverse_normal import to_normal
from jaxqmc._pricing.problem import check_continuous
from jaxqmc._pricing.steps import readings, time_steps
from jaxqmc._products.base import Product
from jaxqmc._simulation.scheme import Scheme
from jaxqmc._simulation.time_steps import TimeSteps
from jaxqmc.transforms import Transform

_BLOCK_NUMBERS, _BLOCK_RANGE = 2**19, (64, 1024)


def stepped(model: Model) -> Model:
    """The model with Brownian increments alone. The bridge then orders them all, and a path can branch at any date."""
    return joined(model, not model._is_markov or (as_gaussian(model) is not None and not is_lognormal(model)))


class Scenarios(NamedTuple):
    """Paths by the Brownian bridge."""

    scheme: Scheme
    bridge: Transform
    steps: AnyArray  # the step in which each normal acts, those for what happens between the nodes included

    @classmethod
    def of(cls, product: Product, model: Model) -> tuple[Self, TimeSteps]:
        """Through the dates of the `product`, for a `stepped` model."""
        steps = time_steps(product, model, False, 1)
        scheme, grid = Scheme.of(model, steps), steps.grid
        if scheme.reads_out:
            scheme = scheme._replace(reading=readings(product, grid).best)
        own = np.repeat(scheme.layout.sub_steps.step if scheme.stepping else np.arange(grid.steps), scheme.motions)
        if any(part._continuous for part in product._parts()):
            check_continuous(scheme)
            own = np.concatenate([own, np.repeat(np.arange(grid.steps), model._assets), [grid.steps] * 2])
        method = published_method("bridge", scheme)
        assert isinstance(method, Transformation) and method.transform is not None
        return cls(scheme.tabulated(), method.transform, own.astype(np.int32)), steps

    @property
    def bridge_normals(self) -> int:
        return len(self.steps) - self.bridge.dimension

    def block(self, count: int) -> int:
        """How many of `count` paths to make at once."""
        return min(int(np.clip(power_of_two_below(_BLOCK_NUMBERS / len(self.steps)), *_BLOCK_RANGE)), count)

    def normals(self, points: Points, key: AnyArray, block: int) -> Callable[[Array], Array]:
        """The normals of the block with a given number, in the order of time."""
        size, stream = self.bridge.dimension, points._stream(jnp.asarray(key), len(self.steps), block)

        def draw(index: Array) -> Array:
            normals = to_normal(stream(index.astype(np.uint32) * np.uint32(block), 0, len(self.steps)))
            return jnp.concatenate([self.bridge._apply(normals[:size]), normals[size:]])

        return draw

    def map(self, function: Callable[[Paths, Array], PyTree], points: Points, key: AnyArray, count: int) -> PyTree:
        """The function of each block of `count` paths and of its normals, along a first axis."""
        simulation, block = self.scheme.simulation(), self.block(count)
        draw = self.normals(points, key, block)

        @jax.checkpoint
        def one(index: Array) -> PyTree:
            return function(simulation.simulate(normals := draw(index)), normals)

        return lax.map(one, jnp.arange(count // block))
