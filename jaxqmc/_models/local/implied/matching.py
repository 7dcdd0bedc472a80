"""Steps that reproduce the distributions which rough smiles imply.

Where the local volatility changes many times over one step's range, no formula for the step gathers the right
variance, and halving the step repeats the error. But the smiles say what the spot's distribution must be at each time,
and the steps' own distribution can be worked out by quadrature. Two corrections follow from the difference.

Each step makes up for the variance that earlier ones have missed near its spot, so that errors do not add up, and it
stays a martingale. What remains are ripples finer than a step. A `Readout` puts those in where a path is observed.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, normal_cdf, normal_pdf
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._models.local.distribution import (
    FINER,
    NODES,
    READOUT_NODES,
    Axis,
    Readout,
    Tails,
    cell_widths,
    prices_of,
    quantile_moves,
    read,
)
from jaxqmc._models.local.implied.dupire import Period, local_variance
from jaxqmc._models.local.implied.smiles import Smile, Variance
from jaxqmc._models.local.move_table import TableSlice, golden_shares, look_up, table_nodes, table_offsets, tabulate
from jaxqmc._models.local.scheme import Move, visited
from jaxqmc._models.local.surface import Split
from jaxqmc._paths.grid import latest

# The quadrature over a step's normal has even points over about this range: so many in all, and so many at least.
_RANGE, _ALL_POINTS, _FEWEST_POINTS = 11.5, 2400, 31
# Beside a quadrature 16 times finer, options are then off by up to these shares of their volatility: on mildly rough
# smiles, and on the roughest.
_LEAST_ERROR, _MOST_ERROR = 5e-6, 3e-4
# At its widest, a step averages the surface over this many times the range that it visits.
_WIDEST = 3.5
# A step makes up for this share of the missing variance, and changes its own by at most this factor.
_GAIN, _MOST_CHANGE = 0.5, 4.0
# Where a step adds less than this to a price over the forward, the price says nothing.
_LEAST_RISE = 1e-12


class Treatment(NamedTuple):
    """How far the matched steps depart from the plain ones. Each number is from 0 to 1."""

    weight: Real
    widening: AnyArray  # (maturities,): of the range that a step averages over, in the period up to each


class _Step(NamedTuple):
    start: Array
    length: Array
    plain: Array  # its table, with the two numbers that place the nodes
    width: Array
    offset: Array
    normals: Array  # of the quadrature. Their spacing varies, so that the steps' points do not fall on one lattice.


class MatchedSlice(TableSlice):
    """A step's table, with the readout at its end."""

    readout: Readout

    @classmethod
    def of(
        cls, plain: TableSlice, smiles: Smile, treatment: Treatment, starts: Array, lengths: Array, forward: Split
    ) -> Self:
        """For a path through steps with these times from now, some of length 0. `forward` is that at their ends."""
        variances = (jnp.pad(x, (1, 0)) for x in (smiles.maturity, smiles.deviation**2))
        life = jnp.maximum(jnp.max(starts + lengths), 1e-6 * smiles.maturity[0])
        times = jnp.stack([jnp.minimum(smiles.maturity[0], life), life])
        axis = Axis.between(*jnp.sqrt(jnp.interp(times, *variances)))
        count = max(_ALL_POINTS // len(starts), _FEWEST_POINTS)
        normals = np.outer(_RANGE * (1 + golden_shares(len(starts)) / 5), (np.arange(count) + 0.5) / count - 0.5)
        offsets = table_offsets(plain.width)
        steps = _Step(starts, lengths, plain.table, plain.width, offsets, jnp.asarray(normals, starts.dtype))
        tables, moves, ripples = lax.cond(
            treatment.weight > 0,
            lambda: _matched(steps, smiles, treatment, axis),
            lambda: (plain.table, jnp.zeros((len(starts), READOUT_NODES), starts.dtype), jnp.zeros_like(starts)),
        )
        axes = jax.tree.map(lambda x: jnp.broadcast_to(x, starts.shape), axis)
        roughest = lax.cummax(jnp.asarray(treatment.widening))[jax.vmap(_period, (None, 0))(smiles, steps)]
        errors = jnp.maximum(_LEAST_ERROR, _MOST_ERROR * roughest) * treatment.weight
        return cls(plain.risky, plain.floor, plain.width, tables, Readout(*forward, axes, moves, errors, ripples))


def _period(smiles: Smile, step: _Step) -> Array:
    """The one in which the step ends."""
    return jnp.sum(latest(smiles.maturity[:-1]) < step.start + step.length)


def _matched(steps: _Step, smiles: Smile, treatment: Treatment, axis: Axis) -> tuple[Array, ...]:
    """For each step, its table, the moves of its readout, and their typical size."""
    nodes, finer = axis.nodes(), axis.nodes(READOUT_NODES)

    def take(step: _Step, masses: Array, missing: Array) -> tuple[tuple[Array, Array, Array], Array]:
        end = step.start + step.length
        reach = 1 + (_WIDEST - 1) * jnp.asarray(treatment.widening)[_period(smiles, step)]
        variances = step.length * local_variance(smiles, step.start, end, nodes)
        table = step.plain + treatment.weight * (_table(step, axis, reach, variances, masses, missing) - step.plain)
        masses = _stepped(step, table, axis, masses)
        # After the last maturity there is nothing to match.
        weight = jnp.where(end <= latest(smiles.maturity[-1]), treatment.weight, 0)
        smile = Period.around(smiles, end, finer).at(jnp.minimum(end, smiles.maturity[-1]))
        missing = black_prices(nodes, smile.value[::FINER]) - prices_of(nodes, masses)
        moves = quantile_moves(finer, masses, smile_tails(finer, smile))
        return (masses, weight * missing, weight * moves), table

    @jax.checkpoint
    def advance(last: tuple[Array, Array, Array], step: _Step) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        last, table = lax.cond(step.length > 0, lambda: take(step, *last[:2]), lambda: (last, step.plain))
        masses, _, moves = lax.stop_gradient(last)
        return last, (table, last[2], jnp.sqrt(jnp.sum(abs(masses) * moves[::FINER] ** 2)))

    zeros = jnp.zeros_like(nodes)
    return lax.scan(advance, (zeros.at[NODES // 2].set(1), zeros, jnp.zeros_like(finer)), steps)[1]


def _table(step: _Step, axis: Axis, reach: Array, variances: Array, masses: Array, missing: Array) -> Array:
    """One with the harmonic mean of the `variances` near each node, raised for the prices that are `missing` there."""
    nodes, points = axis.nodes(), table_nodes(step.width) + step.offset
    gaps = jnp.asarray(jnp.gradient(nodes))
    # Dupire's formula: a price rises by half the strike's square, times the density and the variance.
    rises = jnp.maximum(masses, 0) * jnp.exp(2 * nodes) / cell_widths(nodes) / 2
    columns = gaps[:, None] * jnp.stack([jnp.ones_like(nodes), 1 / variances, missing, rises], axis=1)
    inside, least = jnp.clip(points, nodes[0], nodes[-1]), read(gaps, axis.place(points))

    def averaged(deviation: Array) -> tuple[Array, Array, Array]:
        width = jnp.hypot(visited(reach * deviation), least / 2)
        distances = (nodes[None] - inside[:, None]) / width[:, None]
        kernel = jnp.exp(-(distances**2) / 2)
        sums = contract("kn,nc->ck", kernel, columns)
        centre, moment = contract("kn,nc->ck", kernel * distances, columns[:, :2]) / sums[:2]
        deviation = jnp.sqrt(sums[0] / sums[1])
        shortfall = sums[2] / (sums[3] * deviation**2 + _LEAST_RISE * sums[0])
        return deviation, (moment - centre) * visited(deviation) / width, shortfall

    deviation, tilt, shortfall = averaged(averaged(step.plain[:, 0])[0])
    most = float(np.log(_MOST_CHANGE))
    return tabulate(Move.tilted(deviation * jnp.exp(most / 2 * jnp.tanh(_GAIN * shortfall / most)), tilt))


def _stepped(step: _Step, table: Array, axis: Axis, masses: Array) -> Array:
    """The masses after the step. In the first all start from one point, so each node takes normals of its own."""
    is_first, stagger = masses[NODES // 2] == 1, (jnp.arange(NODES, dtype=masses.dtype) - NODES // 2) / NODES
    points, masses = jnp.where(is_first, 0, axis.nodes()), jnp.where(is_first, 1 / NODES, masses)
    normals = step.normals[:, None] + (step.normals[1] - step.normals[0]) * jnp.where(is_first, stagger, 0)[None]
    weights = jnp.exp(-(normals**2) / 2)
    logs = look_up(table, step.width, jnp.exp(points - step.offset)).log_growth(normals)
    return axis.masses(points[None] + logs, masses[None] * weights / weights.sum(axis=0, keepdims=True))


def black_prices(nodes: Array, variances: Array) -> Array:
    """Black's for the options out of the money, over the forward."""
    deviation, sign = jnp.sqrt(variances), jnp.where(nodes < 0, -1, 1).astype(nodes.dtype)
    first = deviation / 2 - nodes / deviation
    return sign * (normal_cdf(sign * first) - jnp.exp(nodes) * normal_cdf(sign * (first - deviation)))


def smile_tails(nodes: Array, smile: Variance) -> Tails:
    """The slopes of those prices in the strike."""
    deviation = jnp.sqrt(smile.value)
    distance = nodes / deviation + deviation / 2
    skew = normal_pdf(distance) * smile.slope / (2 * deviation)
    return Tails(normal_cdf(distance) + skew, normal_cdf(-distance) - skew)
