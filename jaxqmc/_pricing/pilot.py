"""Paths for the fit of a product, on points of their own."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.types import AnyArray, Times
from jaxqmc._paths.block import Paths
from jaxqmc._paths.grid import Grid
from jaxqmc._paths.path import Path
from jaxqmc._points.pilot import Purpose
from jaxqmc._simulation.scheme import Scheme


def pilot_paths(scheme: Scheme, grid: Grid, key: AnyArray, times: Times, count: int, widest: float) -> Path:
    """`count` paths at these times, along the first axis. Their normals are scaled by 1 / `widest` to `widest`."""
    paths = _simulate(constant(scheme), grid.nodes(times), key, np.geomspace(1 / widest, widest, count))
    return paths._replace(times=tuple(times))


@set_up_jit
def _simulate(scheme: Scheme, nodes: AnyArray, key: AnyArray, scales: AnyArray) -> Path:
    simulation = scheme.simulation()
    normals = Purpose.PRODUCT_FIT.normals(key, simulation.dimension, len(scales)) * scales[None]
    return as_path(simulation.simulate(normals), nodes, scheme.model._shape)


def as_path(paths: Paths, nodes: AnyArray, shape: tuple[int, ...]) -> Path:
    """A block of paths at some nodes, with the paths on the first axis of every array."""
    path, count = paths.at(nodes, shape), paths.returns.shape[-1]
    return jax.tree.map(lambda x: jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], count)), -1, 0), path)
