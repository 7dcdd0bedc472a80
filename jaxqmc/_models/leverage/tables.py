"""The tables of a trade's steps, from those of the local volatility and a fitted leverage."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.long_set_up import long_set_up_jit
from jaxqmc._core.types import PyTree
from jaxqmc._models.leverage.drivers import Driver, HestonDriver
from jaxqmc._models.leverage.fit import Leverage
from jaxqmc._models.leverage.matching import GRID_ERROR, Matching
from jaxqmc._models.leverage.particles import Stretch
from jaxqmc._models.leverage.scheme import LeveredSlice, leverage
from jaxqmc._models.local.distribution import Readout
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.model import readout_of
from jaxqmc._models.local.move_table import TableSlice, table_nodes, table_offsets
from jaxqmc._models.local.scheme import Slice

# The checks are noisier than the fit, and their distances from it add up. With this share of each, the sum is about
# three of the fit's standard errors.
_CHECK_SHARE = 2 / 3
# A miss builds up over a path, so its mean over the steps is a small part of it.
_MISS_FACTOR = 10.0


class LeveredTables(NamedTuple):
    own: LeveredSlice  # with the assets on its second axis
    checks: Array  # (steps, assets, checks, nodes): the factor by which each changes the leverage
    readout: Readout | None


@long_set_up_jit
def levered_tables(
    local: TableSlice,
    smiles: Smile,
    driver: Driver,
    fit: Leverage,
    starts: Array,
    lengths: Array,
    now: Array,
    matching: Matching | None,
) -> LeveredTables:
    """One asset's."""
    stretches = Stretch.of(local, smiles, driver, starts, lengths, now)
    local = local if matching is None else matching.smoothed(local)

    def of_step(part: TableSlice, offset: Array, stretch: Stretch) -> tuple[LeveredSlice, Array]:
        length = stretch.step.length
        means = fit.read(stretch.elapsed + length / 2, table_nodes(part.width) + offset)
        main, others = (jax.tree.map(operator.itemgetter(rows), means) for rows in (0, slice(1, None)))
        checks = jax.vmap(functools.partial(leverage, part, length, excess=1))(others)
        return LeveredSlice.of(part, length, main, stretch.coefficients), checks / leverage(part, length, main)[None]

    own, checks = jax.vmap(of_step)(local, table_offsets(local.width), stretches)
    if matching is None:
        return LeveredTables(own, checks, None)
    assert isinstance(driver, HestonDriver)
    own, missed, readout = matching(own, local, stretches, smiles, driver)
    # A readout makes up for that at one date.
    checks = checks if matching.terminal else 1 + GRID_ERROR + _MISS_FACTOR * missed[:, None]
    return LeveredTables(own, checks, readout)


@functools.partial(set_up_jit, static_argnums=(1, 2))
def by_asset(local: PyTree, assets: int, reads_out: bool) -> list[tuple[TableSlice, Readout | None]]:
    """From the tables of the local volatility."""

    def part(tree: PyTree, asset: int) -> PyTree:
        return jax.tree.map(lambda x: x[:, asset], tree)

    slices = [part(local, asset) for asset in range(assets)] if isinstance(local, Slice) else local
    readout = readout_of(local) if reads_out else None
    return [(TableSlice(x.risky, x.floor, x.width, x.table), part(readout, asset)) for asset, x in enumerate(slices)]


@set_up_jit
def checked_tables(table: Array, checks: Array) -> list[Array]:
    """The table under each check."""
    return [table.at[..., 0].multiply(1 + _CHECK_SHARE * (check - 1)) for check in jnp.moveaxis(checks, 2, 0)]
