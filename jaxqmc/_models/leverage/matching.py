"""Steps that reprice the quotes under a leverage, whatever their lengths.

Far from the Feller condition the leverage is steep, and steps of a week miss the quotes by 30 basis points. But merged
particles give the distribution that the steps really make. As on a rough smile, each step then makes up for the
variance that earlier ones have missed near its spot. It also keeps a share of their corrections, so no lasting error
remains. On rough smiles, and for a payoff of one date, a `Readout` removes the rest. Where no leverage can reach the
quotes, what is missed goes into the bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import contract, larger
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._models.leverage.drivers import HestonDriver
from jaxqmc._models.leverage.merging import FINE_GRID, GRID, MergedParticles, axis_of
from jaxqmc._models.leverage.particles import Stretch
from jaxqmc._models.leverage.scheme import LeveredSlice
from jaxqmc._models.local.distribution import READOUT_NODES, Axis, Readout, cell_widths, prices_of, quantile_moves, read
from jaxqmc._models.local.implied.dupire import Period
from jaxqmc._models.local.implied.matching import black_prices, smile_tails
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.move_table import TABLE_NODES, TableSlice, table_nodes, table_offsets, table_width
from jaxqmc._models.local.scheme import visited
from jaxqmc._paths.grid import latest

# A step makes up for the first share of the missing variance, and hands the second on to all later steps.
_GAIN, _KEPT = 0.7, 0.2
_MOST_CHANGE = 2.0  # of the log-variance, by what is handed on
# A step that is shorter than this share of the time so far does only its part of that.
_USUAL_STEP = 0.01
# A miss below this share of the volatility shrinks with the steps, whose bias holds it. A larger one may be stuck.
_SMALL_MISS = 0.01
_SMOOTHING = 5.0  # in nodes of a table
_WIDEST = 0.25  # On a rough smile, corrections are smooth over this share of a table's width.
_LEAST_RISE = 1e-10
# The grid leaves far options off by about this share of their volatility, and those near the money by less.
GRID_ERROR = 1e-3


class Matching(Node):
    """Which steps make a path, and how closely they are matched."""

    taken: AnyArray
    readout: Readout | None  # that of the local volatility, whose moves are replaced
    weight: Real  # of those moves, as in `Treatment`
    terminal: bool = static()
    fine: bool = static()  # whether it takes the finer grid

    def smoothed(self, local: TableSlice) -> TableSlice:
        """The steps without the ripples of a rough smile, which the grid would not resolve."""
        if self.readout is None:
            return local
        bells = np.exp(-0.5 * (np.subtract.outer(*[np.arange(TABLE_NODES)] * 2) / _SMOOTHING) ** 2)
        kernel = jnp.asarray(bells / bells.sum(axis=0), local.table.dtype)
        # A diffusion gathers the harmonic mean of the variances.
        slopes = lax.rsqrt(contract("kn,nm->km", local.table[:, :, 0] ** -2, kernel))
        smooth = jnp.stack([slopes, contract("kn,nm->km", local.table[:, :, 1], kernel)], axis=2)
        return local._replace(table=local.table + self.weight * (smooth - local.table))

    def __call__(
        self, own: LeveredSlice, local: TableSlice, stretches: Stretch, smiles: Smile, driver: HestonDriver
    ) -> tuple[LeveredSlice, Array, Readout | None]:
        """The matched slices; at their nodes, about the share of the volatility that is still missed; the readout."""

        def take(last: _Progress, row: _MatchedStep) -> tuple[_Progress, Array, Array]:
            part, stretch = row.own, row.stretch
            shortfall, share, missed = _shortfall(last, row, self.weight)
            kept = jnp.clip(last.kept + _KEPT * share * shortfall, -_MOST_CHANGE, _MOST_CHANGE)
            table = part.table.at[:, 0].multiply(jnp.exp((kept + _GAIN * shortfall) / 2))
            particles = last.particles.after(driver, None, stretch, part._replace(table=table))

            masses, axis = particles.weights.sum(axis=0), axis_of(stretch.widths[2])
            end, moves = stretch.elapsed + stretch.step.length, None
            nodes = axis.nodes(len(masses) if last.moves is None else READOUT_NODES)
            smile = Period.around(smiles, end, nodes).at(jnp.minimum(end, smiles.maturity[-1]))
            every, quoted = (len(nodes) - 1) // (len(masses) - 1), end <= latest(smiles.maturity[-1])
            missing = black_prices(nodes[::every], smile.value[::every]) - prices_of(nodes[::every], masses)
            if last.moves is not None:
                moves = self.weight * quantile_moves(nodes, masses, smile_tails(nodes, smile))
            # After the last maturity there is nothing to match.
            missing, moves = jax.tree.map(lambda x: jnp.where(quoted, x, 0), (missing, moves))
            return _Progress(particles, axis, kept, missing, moves), table, missed

        @jax.checkpoint
        def advance(last: _Progress, row: _MatchedStep) -> tuple[_Progress, PyTree]:
            last, *found = lax.cond(row.taken, lambda: take(last, row), lambda: (last, row.own.table, 0 * last.kept))
            return last, (*found, last.axis, last.moves)

        particles = MergedParticles.today(driver, FINE_GRID if self.fine else GRID)
        zeros = jnp.zeros(TABLE_NODES), jnp.zeros_like(particles.weights[0]), self.readout and jnp.zeros(READOUT_NODES)
        rows = _MatchedStep(own, local.table[:, :, 0], stretches, table_offsets(own.width), self.taken)
        first = _Progress(particles, axis_of(stretches.widths[0, 0]), *zeros)
        tables, missed, axes, moves = lax.scan(advance, first, rows)[1]
        missed = constant(missed**2 / (missed + _SMALL_MISS))
        if self.readout is None:
            return own._replace(table=tables), missed, None
        error = jnp.maximum(self.readout.error, GRID_ERROR * self.weight)
        return own._replace(table=tables), missed, self.readout._replace(axis=axes, moves=moves, error=error)


class _MatchedStep(NamedTuple):
    own: LeveredSlice
    deviations: Array  # of the local volatility's step
    stretch: Stretch
    offset: Array  # of the table's nodes
    taken: AnyArray


class _Progress(NamedTuple):
    particles: MergedParticles
    axis: Axis  # theirs
    kept: Array  # at a table's nodes: the log of the factor on the variance
    missing: Array  # at the particles' spots: the prices that the steps so far have missed
    moves: Array | None  # of the readout


def _shortfall(last: _Progress, row: _MatchedStep, roughness: Real) -> tuple[Array, Array, Array]:
    """The missing variance over a usual step's; this step's share of one; and the missing volatility over the whole."""
    masses, length = last.particles.weights.sum(axis=0), row.stretch.step.length
    nodes, share = last.axis.nodes(len(masses)), length / larger(length, _USUAL_STEP * row.stretch.elapsed)
    # Dupire's formula: a price rises by half the strike's square, times the density and the variance.
    rises, gaps = larger(masses, 0) * jnp.exp(2 * nodes) / cell_widths(nodes) / 2, jnp.asarray(jnp.gradient(nodes))
    points = jnp.clip(table_nodes(row.own.width) + row.offset, nodes[0], nodes[-1])
    deviations = row.deviations / jnp.sqrt(share)
    width = jnp.hypot(visited(deviations), read(gaps, last.axis.place(points)))
    width = jnp.hypot(width, _WIDEST * roughness * row.stretch.widths[0])
    kernel = gaps[None] * jnp.exp(-(((nodes[None] - points[:, None]) / width[:, None]) ** 2) / 2)
    missing, rise = (contract("kn,n->k", kernel, part) for part in (last.missing, rises))
    shortfall = missing / (rise * deviations**2 + _LEAST_RISE * width)
    whole = deviations**2 / (deviations**2 + (row.stretch.widths[0] / table_width(jnp.ones(()))) ** 2)
    return jnp.tanh(shortfall), share, jnp.tanh(abs(shortfall) * whole) / 2
