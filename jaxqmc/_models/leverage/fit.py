"""The fit of a leverage by particles (Guyon and Henry-Labordère, 2012).

The quotes reprice if the leverage's square is the local variance over the driver's mean variance at that spot. Under a
random rate, the local variance first loses the part that the rate supplies. Both means depend on the leverage so far,
so many paths are stepped together, and each step takes its means from them.

The fit's time steps are even in the root of the time, up to the last quote, so one fit serves all products that end by
then. Checks measure its error: they are the same fit with fewer particles, more smoothing and half the steps.
"""

import operator
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import constant
from jaxqmc._core.long_set_up import long_set_up_jit
from jaxqmc._core.numerics import float_type, larger, safe_sqrt
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._models.leverage.drivers import Driver, HestonDriver, ShortRate
from jaxqmc._models.leverage.merging import MergedParticles
from jaxqmc._models.leverage.particles import Particles, Stretch
from jaxqmc._models.leverage.regression import SPLINES, at_nodes
from jaxqmc._models.leverage.scheme import Conditional, LeveredSlice
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.implied.surface import FittedSurface
from jaxqmc._models.local.move_table import TableSlice, read_rows, table_nodes, table_offsets
from jaxqmc._models.local.surface import Forwards

_COARSER = 4  # A check smooths so many times more.


class Leverage(NamedTuple):
    """One asset's means given the spot, as coefficients of splines: ``(1 + checks, times, splines)``."""

    log_variance: AnyArray
    of_rate: AnyArray | None
    widths: AnyArray  # (times,): of the tables on whose nodes the splines lie
    life: AnyArray  # from now to the last of the times

    def read(self, elapsed: Array, moneyness: Array) -> Conditional:
        """Those of the fit and of each check."""
        last = len(self.widths) - 1
        place = last * safe_sqrt(jnp.minimum(elapsed / self.life, 1))
        row = jnp.minimum(lax.stop_gradient(place).astype(np.int32), last - 1)

        def between(rows: AnyArray) -> Array:
            low, high = lax.dynamic_slice_in_dim(rows, row, 2)
            return low + (place - row.astype(place.dtype)) * (high - low)

        parts = jax.tree.map(jax.vmap(between), (self.log_variance, self.of_rate))
        return jax.vmap(_conditional, (0, None, None))(parts, between(self.widths), moneyness)


def _conditional(coefficients: tuple[Array, Array | None], width: Array, moneyness: Array) -> Conditional:
    log_variance, of_rate = coefficients
    columns = [jnp.exp(at_nodes(log_variance)), *([] if of_rate is None else [at_nodes(of_rate)])]
    variance, *others = read_rows(jnp.stack(columns, axis=1), width, jnp.exp(moneyness))
    return Conditional(variance, others[0] if others else None)


def merges(driver: Driver, rate: ShortRate | None) -> TypeGuard[HestonDriver]:
    """Whether the particles can."""
    return isinstance(driver, HestonDriver) and rate is None


def fit_leverage(
    surface: FittedSurface,
    forwards: Forwards,
    driver: Driver,
    rate: ShortRate | None,
    reach: Real,
    steps: int,
    particles: int,
) -> Leverage:
    """Up to `reach` times the last maturity, in an even number of `steps`. `particles` is a power of two."""
    life = reach * surface.source.maturities[-1] - forwards.now
    motions = driver.motions + (0 if rate is None else rate.inner.model.normals_per_step)
    normals = (MergedParticles if merges(driver, rate) else Particles).normals(steps, motions, particles)
    counts = [steps] if normals[1] is None else [steps, steps // 2]
    shares = [np.linspace(0, 1, count + 1, dtype=float_type()) ** 2 for count in counts]
    starts, lengths = (np.concatenate([part(x) for x in shares]) for part in (lambda x: x[:-1], np.diff))
    timing = jnp.asarray(forwards.now + life * starts), jnp.asarray(life * lengths)
    return _fitted(surface._slices(forwards, *timing), surface._smiles(forwards), *timing, driver, rate, normals)


@long_set_up_jit
def _fitted(
    local: TableSlice,
    smiles: Smile,
    starts: Array,
    lengths: Array,
    driver: Driver,
    rate: ShortRate | None,
    normals: tuple[Array, Array | None],
) -> Leverage:
    """The fit's steps come first, and then those of the checks."""
    count, offsets = len(normals[0]), table_offsets(local.width)
    stretches = Stretch.of(local, smiles, driver, starts, lengths, starts[0])

    def run(part: slice, normals: Array) -> tuple[Array, Array | None]:
        own, *others = jax.tree.map(operator.itemgetter(part), (stretches, local, offsets))
        rows = own._replace(step=own.step._replace(normals=normals)), *others
        return _run(rows, driver, rate, _COARSER if part.start else 1)

    def joined(main: Array, checks: Array) -> Array:
        halves = jnp.stack([checks[:, :-1], (checks[:, :-1] + checks[:, 1:]) / 2], axis=2)
        checks = jnp.concatenate([halves.reshape(len(checks), count, -1), checks[:, -1:]], axis=1)
        return jnp.concatenate([main[None], checks])

    found = run(slice(count), normals[0])
    if normals[1] is None:
        found = jax.tree.map(lambda x: x[None], found)
    else:
        found = jax.tree.map(joined, found, lax.map(lambda own: run(slice(count, None), own), normals[1]))
    widths = jnp.append(stretches.widths[0, 0], stretches.widths[:count, 2])
    return Leverage(found[0], found[1], widths, stretches.elapsed[count - 1] + lengths[count - 1])


def _run(rows: PyTree, driver: Driver, rate: ShortRate | None, coarseness: int) -> tuple[Array, Array | None]:
    """The coefficients at the start of each step, and at the end of the last."""

    def advance(carry: PyTree, inputs: tuple[tuple[Stretch, TableSlice, Array], Array]) -> tuple[PyTree, PyTree]:
        (particles, before), ((stretch, local, offset), is_first) = carry, inputs
        cloud = particles.cloud(driver, rate, stretch)
        guess = jnp.where(is_first, jnp.log(larger(cloud.sums[0].sum() / cloud.weights.sum(), 1e-12)), before[0])
        sharp, smooth = (coarseness * size for size in particles.smoothing)
        logs = cloud.log_mean(0, guess, smooth)
        if sharp < smooth:
            logs += constant(constant(cloud).log_mean(0, constant(guess), sharp) - logs)
        now = logs, None if rate is None else 2 * cloud.covariance(1, sharp)
        middle = jax.tree.map(lambda now, before: now + jnp.where(is_first, 0, now - before) / 2, now, before)
        means = _conditional(middle, stretch.widths[1], table_nodes(local.width) + offset)
        table = LeveredSlice.of(local, stretch.step.length, means, stretch.coefficients)
        return (particles.after(driver, rate, stretch, table), now), now

    first = jax.tree.map(operator.itemgetter(0), rows[0])
    particles: Particles | MergedParticles
    particles = MergedParticles.today(driver) if merges(driver, rate) else Particles.today(driver, rate, first)
    zeros = jnp.zeros(SPLINES)
    inputs = rows, np.arange(len(rows[-1])) == 0
    found = lax.scan(jax.checkpoint(advance, prevent_cse=False), (particles, (zeros, rate and zeros)), inputs)[1]
    return jax.tree.map(lambda x: jnp.concatenate([x, 2 * x[-1:] - x[-2:-1]]), found)
