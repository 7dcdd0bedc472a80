"""How the points are cut into units of work, for the cores or devices at hand."""

import contextlib
import os
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxqmc._core.checks import is_traced, show
from jaxqmc._core.numerics import power_of_two_below
from jaxqmc._core.types import PyTree
from jaxqmc._integration.blocks import Span

# Numbers in one array of a block. On a CPU a few such arrays stay in a core's cache. On a GPU they fill the
# device, and all arrays of a gradient together take a few GiB at most.
CPU_BLOCK_NUMBERS = 2**16
GPU_BLOCK_NUMBERS = 2**24
_CPU_BLOCK_RANGE = (32, 1024)
# A loop over time may outgrow the cache up to this.
_LOOP_NUMBERS = 2**19
# Inside the user's program only XLA can use the other cores, and it splits none but larger arrays among them.
_SPLIT_GROWTH, _SPLIT_NUMBERS = 4, 2**20
# A unit is cut short after about a second, so that progress shows and Ctrl-C is heard.
_UNIT_NUMBERS = {True: 2**26, False: 2**32}

Devices: TypeAlias = tuple[jax.Device, ...]  # type: ignore[name-defined]


class Layout(NamedTuple):
    """The shape of one call of the compiled loop."""

    block: int  # points in a block
    lanes: int  # units that one device sums at once
    devices: Devices
    turns: int = 1  # how many times it does so in one call

    @property
    def width(self) -> int:
        """How many units one call sums on all devices."""
        return self.lanes * self.turns * len(self.devices)


def devices_of(mesh: jax.sharding.Mesh | None) -> Devices:
    """The devices of the user's mesh, or else the local ones."""
    if mesh is not None:
        if not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {show(mesh)}")
        return tuple(mesh.devices.flat)
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    return tuple(jax.local_devices(backend=chosen))


def on_mesh_of(inputs: PyTree) -> contextlib.AbstractContextManager[object]:
    """JAX can map a loop over an array that is sharded on a mesh only while that mesh is set."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs) if is_traced(leaf))
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lay_out(
    cpu: bool, width: int, paths: int, replicates: int, devices: Devices, block: int | None, least: int = 1
) -> Layout:
    """The layout for an integrand that needs `width` numbers a point, with the user's `block` if any.

    On a CPU the integrand asks for at `least` so many points in a block.
    """
    if cpu:
        smallest, largest = _CPU_BLOCK_RANGE
        # Past a million numbers a point, memory matters more than vector width.
        smallest = power_of_two_below(min(max(smallest, min(least, _LOOP_NUMBERS / width)), GPU_BLOCK_NUMBERS / width))
        return Layout(block or min(max(power_of_two_below(CPU_BLOCK_NUMBERS / width), smallest), largest), 1, devices)
    share = power_of_two_below(paths * replicates / len(devices))
    block = block or min(power_of_two_below(GPU_BLOCK_NUMBERS / width), paths, share)
    lanes = min(GPU_BLOCK_NUMBERS / (width * block), max(paths // block, 1) * replicates / len(devices))
    return Layout(block, power_of_two_below(lanes), devices)


def for_xla_threads(block: int, width: int) -> int:
    """A CPU's block, grown so that all cores share each of its kernels."""
    grown = min(_SPLIT_GROWTH * block, _CPU_BLOCK_RANGE[1], power_of_two_below(_SPLIT_NUMBERS / width))
    return max(block, grown) if cores() > 1 else block


def cut(
    start: int, stop: int, replicates: int, layout: Layout, workers: int, longest: float
) -> tuple[np.ndarray, Span]:
    """Units ``(replicates, segments, 2)`` that cover the points from `start` up to `stop`, and their span.

    There are enough to keep the workers about evenly busy, and each has at most about `longest` points. The
    number of points is a power of two, and divides `start`.
    """
    low = start % layout.block
    blocks = max((stop - start) // layout.block, 1)
    segments = 1
    while segments < blocks and (
        (replicates * segments % workers and replicates * segments < 8 * workers) or (stop - start) / segments > longest
    ):
        segments *= 2
    firsts = start - low + np.arange(segments) * (blocks // segments * layout.block)
    units = np.stack(np.meshgrid(np.arange(replicates), firsts, indexing="ij"), axis=-1)
    return units.astype(np.uint32), Span(blocks // segments, low, min(low + stop - start, layout.block))


def longest_unit(cpu: bool, width: int) -> float:
    """The most points that a unit should have when the host drives the loop."""
    return _UNIT_NUMBERS[cpu] / width
