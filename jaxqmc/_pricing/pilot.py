"""What a product learns of the model before pricing: its shapes, and paths on points of their own."""

import jax.numpy as jnp
import numpy as np

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.types import AnyArray, Times
from jaxqmc._paths.block import Paths
from jaxqmc._paths.grid import Grid
from jaxqmc._points.pilot import Purpose
from jaxqmc._products.base import Context
from jaxqmc._simulation.scheme import Scheme


def context_of(scheme: Scheme, grid: Grid, key: AnyArray) -> Context:
    def pilot(times: Times, count: int, widest: float) -> Paths:
        return _simulate(constant(scheme), grid.nodes(times), key, np.geomspace(1 / widest, widest, count))

    return Context(grid, scheme.model._shape, scheme.factors, pilot, scheme.bonds, scheme.model._has_assets)


@set_up_jit
def _simulate(scheme: Scheme, nodes: AnyArray, key: AnyArray, scales: AnyArray) -> Paths:
    simulation = scheme.simulation()
    normals = Purpose.PRODUCT_FIT.normals(key, simulation.dimension, len(scales)) * scales[None]
    return simulation.simulate(normals).through(jnp.pad(nodes, (1, 0)))
