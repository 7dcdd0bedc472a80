"""Importance sampling of any integrand, by a mixture of shifts of its first coordinates.

The best density is proportional to ``|f| phi``. Particles are brought to it by sequential Monte Carlo, from a wide
normal in which f is not rare. A mixture of unit normals is fitted to them on the way, so that it can cover several
ways of paying. A few parts are fixed. One is not shifted, which bounds the weights. The others lie along the
first coordinate, so that a poor fit shows in the error bar.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import contract, normal_cdf, power_of_two_below, safe_divide
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws, Integrand, Wrapped, across
from jaxqmc._points.pilot import Purpose

_SHIFTED = 24  # coordinates
_PARTS = 12
_FIXED_SHIFTS, _FIXED_CHANCES = np.array([0, 2.5, -2.5, 5, -5]), np.array([2, 1, 1, 1, 1]) / 64
_WIDEST = 5.0
_STAGES, _MOVES, _FINAL = 26, 6, 10  # the last few stages are at the true width
# If fewer particles than this have found the region after a stage, it may be too thin for them to move in.
_FEW_FOUND = 0.1
# With shorter steps they have not left their ancestors, so only their first coordinate means anything.
_LEAST_STEP = 0.06
_PARTICLES, _NUMBERS = 1024, 2**23
# A function is rare if its lines' means have more than this variance, over their squared mean.
# So is one that is mostly beyond this x: lines that all pay alike in one way say nothing of its other ways.
_UNEVEN, _FAR = 5.0, 2.5


def is_rare(sizes: Array, x: Array, counts_far: bool = True) -> Array:
    """Whether a function needs a mixture, from its size times the normal density at some x on some lines.

    `sizes` is ``(lines, points)``.
    """
    means = sizes.sum(axis=1)
    means = safe_divide(means, means.max())
    far = jnp.sum(jnp.where(abs(x)[None] >= _FAR, sizes, 0)) > sizes.sum() / 2
    return (means.var() >= _UNEVEN * means.mean() ** 2) | (far & counts_far)


class Mixture(NamedTuple):
    """Unit normals around the columns of `shifts`."""

    shifts: Array  # (coordinates, parts)
    chances: Array  # (parts,)

    def draw(self, normals: Array, uniform: Array) -> Array:
        part = jnp.sum(jnp.cumsum(self.chances)[:-1, None] <= uniform[None], axis=0)
        return normals + self.shifts[:, part]

    def log_ratios(self, x: Array) -> Array:
        """The log of each part's share of the density, over the standard normal's: ``(parts, paths)``."""
        constants = jnp.log(self.chances) - 0.5 * jnp.sum(self.shifts**2, axis=0)
        return contract("km,kp->mp", self.shifts, x) + constants[:, None]

    def log_weight(self, x: Array) -> Array:
        return -jax.nn.logsumexp(self.log_ratios(x), axis=0)


class Shifted(Wrapped):
    """The integrand at shifted points, times their weights. One more coordinate, the last, chooses the part."""

    mixture: Mixture

    @property
    def dimension(self) -> int:
        return self.inner.dimension + 1

    def _choice(self, draws: Draws) -> Array:
        return draws.uniform(self.dimension - 1, self.dimension)[0]

    def _values(self, draws: Draws) -> Array:
        count = len(self.mixture.shifts)
        head = self.mixture.draw(draws.normal(0, count), self._choice(draws))

        def normal(first: int, stop: int) -> Array:
            return jnp.concatenate([head[first:stop], draws.normal(max(first, count), max(stop, count))])

        def uniform(first: int, stop: int) -> Array:
            return jnp.concatenate([normal_cdf(head[first:stop]), draws.uniform(max(first, count), max(stop, count))])

        return self.inner._values(Draws(normal, uniform)) * jnp.exp(self.mixture.log_weight(head))

    def _lines(self, draws: Draws, direction: Array) -> tuple[Array, Array]:
        """A line needs only the part of each shift that is across it."""
        mixture = self.mixture._replace(shifts=as_normals(self.inner, self.mixture.shifts))
        base = across(direction, mixture.draw(self.inner._normals(draws), self._choice(draws)))
        along = contract("km,kp->mp", mixture.shifts, direction)
        return base, jnp.exp(-jax.nn.logsumexp(mixture.log_ratios(base) + 0.5 * along**2, axis=0))


def as_normals(integrand: Integrand, shifts: Array) -> Array:
    """What shifts of the integrand's first coordinates do to the normals of its plain function."""
    return integrand._normals(Draws.of(jnp.pad(shifts, ((0, integrand.dimension - len(shifts)), (0, 0)))))


def no_shift(integrand: Integrand) -> Mixture:
    """The mixture that changes nothing."""
    parts = len(_FIXED_SHIFTS) + _PARTS
    return Mixture(jnp.zeros((min(integrand.dimension, _SHIFTED), parts)), jnp.zeros(parts).at[0].set(1))


class _Population(NamedTuple):
    x: Array  # (dimension, particles)
    logs: Array  # of |f| there
    step: Array  # of the local proposals
    mixture: Mixture  # of the first coordinates


def fit_mixture(integrand: Integrand, key: AnyArray) -> Mixture:
    """The mixture for a scalar integrand, or `no_shift` if no particle finds it other than 0."""
    dimension, shifted = integrand.dimension, min(integrand.dimension, _SHIFTED)
    count = max(min(_PARTICLES, power_of_two_below(_NUMBERS / integrand._width)), 64)
    # The width falls to 1, and the power of |f| rises to 1.
    progress = np.clip(np.arange(-1, _STAGES) / (_STAGES - _FINAL), 0, 1)
    stages = jnp.asarray(np.repeat(np.stack([_WIDEST ** (1 - progress) ** 1.3, progress], axis=1), _MOVES, axis=0))
    leading = (jnp.arange(dimension) < shifted)[:, None]

    def move(index: Array, population: _Population) -> _Population:
        x, logs, step, mixture = population
        (width, power), (earlier_width, earlier_power) = stages[index], stages[jnp.maximum(index - 1, 0)]
        noise = Purpose.IMPORTANCE.normals(key, dimension + 3, count, index)
        # The first two stages explore afresh with every particle, so that the later ones have many ancestors.
        # In a thin region the second is wide along the first coordinate alone, which leaves less far to move.
        exploring = index < 2 * _MOVES
        narrow = exploring & (index >= _MOVES) & ((logs > -jnp.inf).mean(dtype=x.dtype) < _FEW_FOUND)
        widths = jnp.where(jnp.where(narrow, jnp.arange(dimension)[:, None] == 0, leading), width, 1)
        uniforms, noise = normal_cdf(noise[dimension:]), noise[:dimension] * widths
        gains = (power - earlier_power) * logs + 0.5 * (earlier_width**-2 - width**-2) * jnp.sum(
            x[:shifted] ** 2, axis=0
        )
        parents = _resample(jnp.where(exploring, 0, jnp.where(logs > -jnp.inf, gains, -1e30)), uniforms[0, 0])
        x, logs = x[:, parents], logs[parents]
        mixture = lax.cond(index <= 2 * _MOVES, lambda: _spread_out(x[:shifted]), lambda: mixture)
        # At the true width the mixture moves ever less, which averages out its noise.
        rate = 1 / jnp.maximum((index - len(stages) + (_FINAL - 3) * _MOVES).astype(x.dtype) / 3, 1)
        mixture = _improved(mixture, x[:shifted], width, rate)

        # Half the proposals are local (Crank and Nicolson's, which keep the normal). Half are draws from the mixture.
        local = (jnp.arange(count, dtype=index.dtype) + index) % 2 == 0
        size = jnp.where(exploring, 1, step)
        drawn = jnp.concatenate([mixture.draw(noise[:shifted], uniforms[1]), noise[shifted:]])
        proposal = jnp.where((local | exploring)[None], jnp.sqrt(1 - size**2) * x + size * noise, drawn)
        proposed = jnp.log(abs(integrand._values(Draws.of(proposal))))
        scaled = mixture._replace(shifts=mixture.shifts / width)
        ratios = scaled.log_weight(proposal[:shifted] / width) - scaled.log_weight(x[:shifted] / width)
        odds = power * (proposed - logs) + jnp.where(local | exploring, 0, ratios)
        accepted = jnp.isfinite(proposed) & ((logs == -jnp.inf) | (jnp.log(uniforms[2]) <= odds))
        step = jnp.where(
            exploring, step, jnp.clip(step * jnp.exp(2 * (accepted & local).mean(dtype=x.dtype) - 0.3), 0.01, 1)
        )
        return _Population(jnp.where(accepted[None], proposal, x), jnp.where(accepted, proposed, logs), step, mixture)

    x = jnp.zeros((dimension, count))
    start = _Population(x, jnp.full(count, -jnp.inf), jnp.full((), 0.3), Mixture(x[:shifted, :_PARTS], x[0, :_PARTS]))
    _, logs, step, (shifts, chances) = lax.fori_loop(0, len(stages), move, start)
    shifts = jnp.where((step > _LEAST_STEP) | (jnp.arange(shifted) == 0)[:, None], shifts, 0)
    fixed, share = jnp.asarray(np.eye(shifted, 1) * _FIXED_SHIFTS[None], x.dtype), float(_FIXED_CHANCES.sum())
    fitted = Mixture(
        jnp.concatenate([fixed, shifts], axis=1),
        jnp.append(jnp.asarray(_FIXED_CHANCES, x.dtype), (1 - share) * chances),
    )
    return jax.tree.map(lambda ours, none: jnp.where(jnp.all(logs > -jnp.inf), ours, none), fitted, no_shift(integrand))


def _resample(log_weights: Array, uniform: Array) -> Array:
    """Systematic resampling. Equal weights keep every particle."""
    totals = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    places = (jnp.arange(len(totals), dtype=totals.dtype) + uniform) * (totals[-1] / len(totals))
    return jnp.minimum(jnp.searchsorted(totals, places), len(totals) - 1)


def _spread_out(particles: Array) -> Mixture:
    """Parts around particles from all over the population."""
    return Mixture(0.5 * particles[:, :: particles.shape[1] // _PARTS][:, :_PARTS], jnp.full(_PARTS, 1 / _PARTS))


def _improved(mixture: Mixture, particles: Array, width: Array, rate: Array) -> Mixture:
    """A step of expectation and maximisation, at this rate. Every part keeps some chance."""
    shares = jax.nn.softmax(mixture._replace(shifts=mixture.shifts / width).log_ratios(particles / width), axis=0)
    totals = shares.sum(axis=1)
    # A part with few particles leans on the mean of all.
    shifts = (contract("kp,mp->km", particles, shares) + particles.mean(axis=1, keepdims=True)) / (totals[None] + 1)
    fitted = Mixture(shifts, 0.9 * totals / totals.sum() + 0.1 / _PARTS)
    return jax.tree.map(lambda old, new: old + rate * (new - old), mixture, fitted)
