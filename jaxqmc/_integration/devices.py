"""Units of work, run on devices: inside a JAX trace, or from the host on all cores."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

from jaxqmc._core.compiling import loop_options, program_for
from jaxqmc._core.jax_internals import is_mapped, is_staged
from jaxqmc._core.numerics import float_type, per_platform
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._integration.blocks import Job, Span, Unit, unit_sums
from jaxqmc._integration.layout import Devices, Layout, cores, cut, for_xla_threads, lay_out, longest_unit
from jaxqmc._points.seeds import Seeds

_AXIS = "jaxqmc_units"
# Less work than this, in numbers, is not worth starting threads for.
_THREADED_NUMBERS = 2**17
# A call from the host costs as much as a small unit, so it takes several.
_CPU_TURNS = 4


class Extent(NamedTuple):
    """Which points to sum, and where."""

    start: int
    stop: int
    replicates: int
    devices: Devices
    block: int | None


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def _run(layout: Layout, job: Job, units: Unit, span: Span) -> list[Array]:
    """The sums of each unit, ``(units, ...)``. Devices make their own points, so only these travel."""

    def local(job: Job, units: Unit, span: Span) -> list[Array]:
        def one(unit: Unit) -> list[Array]:
            return unit_sums(job, layout.block, unit, span._replace(blocks=blocks or span.blocks))

        # Or a reverse derivative would keep each unit's table of points, which on a GPU grows with the paths.
        each = jax.checkpoint(one) if blocks else one
        return lax.map(each, units, batch_size=layout.lanes if layout.lanes > 1 else None)

    # A loop of known length can be differentiated in reverse, so a Python number stays one.
    blocks = span.blocks if isinstance(span.blocks, int) else 0
    if len(layout.devices) == 1:
        return local(job, units, span)

    def shard(job: Job, units: Unit, span: Span) -> list[Array]:
        size = len(units.first) // len(layout.devices)
        mine = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, lax.axis_index(_AXIS) * size, size), units)
        return lax.all_gather(local(job, mine, span), _AXIS, tiled=True)

    everywhere = PartitionSpec()
    return jax.shard_map(shard, mesh=_mesh(layout.devices), in_specs=everywhere, out_specs=everywhere, check_vma=False)(
        job, units, jax.tree.map(lambda x: jnp.asarray(x, np.int32), span)
    )


def _rows(units: np.ndarray, multiple: int) -> np.ndarray:
    """The units as a list, filled up with repeats whose results are dropped."""
    return np.resize(units, (math.ceil(units.size / 2 / multiple) * multiple, 2))


def _units(rows: np.ndarray, seeds: Seeds) -> Unit:
    return Unit(rows[:, 1], jax.tree.map(lambda part: part[rows[:, 0]], seeds))


def _seeds(job: Job, extent: Extent) -> Seeds:
    return Seeds.of(job.points, job.key, extent.replicates, job.dimension, extent.stop)


def traced_means(job: Job, extent: Extent) -> list[Array]:
    """Each replicate's mean over the points from `start` up to `stop`, ``(..., replicates)``, as one program."""
    mapped = is_mapped(job)  # `vmap` makes the arrays large already
    return _traced_means(job, _seeds(job, extent), extent, mapped, is_staged())


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _traced_means(job: Job, seeds: Seeds, extent: Extent, mapped: bool, staged: bool) -> list[Array]:
    start, stop, replicates, devices, block = extent
    # Under the user's own mesh the devices are taken, and JAX places the work as the user's arrays are placed.
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(job))]
    devices = devices if all(mesh.empty for mesh in meshes) else devices[:1]

    def means(cpu: bool, job: Job, seeds: Seeds) -> list[Array]:
        layout = lay_out(cpu, job.integrand._width, stop - start, replicates, devices, block, job.least_block)
        if cpu and len(devices) == 1 and not (block or mapped):
            layout = layout._replace(block=for_xla_threads(layout.block, job.integrand._width))
        layout = layout._replace(block=min(layout.block, stop - start))
        units, span = cut(start, stop, replicates, layout, layout.width, math.inf)
        return [
            jnp.moveaxis(part[: units.size // 2].reshape(units.shape[:2] + part.shape[1:]).sum(axis=1), 0, -1)
            / float(stop - start)
            for part in _run(layout, job, _units(_rows(units, layout.width), seeds), span)
        ]

    # The barrier keeps XLA from spending compile time on folding constant seeds.
    seeds = lax.optimization_barrier(seeds)
    if not staged:  # It runs now, on these devices, so the other platform's loop need not be traced or differentiated.
        return means(devices[0].platform == "cpu", job, seeds)
    return per_platform(job, seeds, cpu=functools.partial(means, True), gpu=functools.partial(means, False))


def host_means(job: Job, extent: Extent, report: Callable[[float], None]) -> list[Array]:
    """The same as `traced_means`, for concrete inputs. `report` hears the share that is done.

    XLA leaves cores idle on blocks that fit the cache, so threads of this call's own run the units. The
    program takes any range of points and any number of replicates without compiling again.
    """
    # A mesh that the user has set would clash with the program's own devices.
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(_mesh(extent.devices)):
        means = _host_means(job, extent, report)
    return jax.device_put(means)


def _host_means(job: Job, extent: Extent, report: Callable[[float], None]) -> list[np.ndarray]:
    start, stop, replicates, devices, block = extent
    cpu, width = devices[0].platform == "cpu", job.integrand._width
    layout = lay_out(cpu, width, stop - start, replicates, devices, block, job.least_block)
    layout = layout._replace(turns=_CPU_TURNS if cpu else 1)
    large = max(stop - start, layout.block) * replicates * width >= _THREADED_NUMBERS
    threads = cores() if cpu and len(devices) == 1 and large else 1
    longest = longest_unit(cpu, width) / layout.turns
    units, span = cut(start, stop, replicates, layout, threads * layout.width, longest)
    batches, seeds = _rows(units, layout.width).reshape(-1, layout.width, 2), _seeds(job, extent)

    inputs, structure = jax.tree.flatten((job, Span(*np.array(span, np.int32))))
    leaves = _place(inputs, devices)
    generators = None if seeds.generators is None else seeds.generators.shape[1:]
    description = layout, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), generators
    # Threads do not inherit JAX's settings, so the loop is compiled before they start.
    program = program_for(description, lambda: _lower(*description), lambda: loop_options(devices[0].platform))

    def run(batch: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(part, np.float64) for part in program(leaves, _units(batch, seeds))]

    totals: list[np.ndarray] = []
    for index, parts in enumerate(_in_threads(run, batches, threads)):
        totals = totals or [np.zeros((replicates, *part.shape[1:])) for part in parts]
        own = batches[index, : units.size // 2 - index * layout.width, 0]
        for total, part in zip(totals, parts, strict=True):
            for replicate, sums in zip(own, part, strict=False):
                total[replicate] += sums
        report((index + 1) / len(batches))
    return [np.moveaxis(total / (stop - start), 0, -1).astype(float_type()) for total in totals]


def _everywhere(devices: Devices) -> Sharding:
    return (
        NamedSharding(_mesh(devices), PartitionSpec()) if len(devices) > 1 else jax.device_put(0, devices[0]).sharding
    )


def _place(leaves: list[Real], devices: Devices) -> list[AnyArray]:
    """The leaves in a form that the program takes without converting them again."""
    if len(devices) > 1:
        arrays, everywhere = [np.asarray(jnp.asarray(leaf)) for leaf in leaves], _everywhere(devices)
        return [jax.make_array_from_callback(x.shape, everywhere, x.__getitem__) for x in arrays]
    there = {devices[0]}

    def place(leaf: Real) -> AnyArray:
        # Placing a leaf costs as much as a block of a small job. Most are there already, or are a few integers.
        if isinstance(leaf, Array):
            return leaf if leaf.devices() == there else jax.device_put(leaf, devices[0])
        small = np.size(leaf) <= 2 and np.result_type(leaf) in (np.int32, np.uint32)
        return np.asarray(leaf) if small else jax.device_put(leaf, devices[0])

    return list(map(place, leaves))


def _lower(
    layout: Layout,
    structure: PyTreeDef,
    signature: tuple[tuple[tuple[int, ...], np.dtype], ...],
    generators: tuple[int, ...] | None,
) -> Lowered:
    def sampling_loop(leaves: list[Array], units: Unit) -> list[Array]:
        job, span = structure.unflatten(leaves)
        return _run(layout, job, units, span)

    def words(*shape: int) -> PyTree:
        return jax.ShapeDtypeStruct((layout.width, *shape), np.uint32, sharding=sharding)

    sharding = _everywhere(layout.devices)
    leaves = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in signature]
    units = Unit(words(), Seeds(words(2), None if generators is None else words(*generators)))
    return jax.jit(sampling_loop).lower(leaves, units)


def _in_threads(
    function: Callable[[np.ndarray], list[np.ndarray]], items: np.ndarray, threads: int
) -> Iterator[list[np.ndarray]]:
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, "jaxqmc")
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
