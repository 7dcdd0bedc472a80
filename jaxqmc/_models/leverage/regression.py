"""Means given the spot, from particles: cubic splines with a penalty on their bends (Eilers and Marx, 1996).

The particles are shared among the nodes of a table first. Every step is then smooth in them, as bins would not be.
Where there are no particles, the penalty continues the spline in a straight line.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqmc._core.numerics import contract, float_type
from jaxqmc._models.local.move_table import TABLE_NODES, find, table_nodes

SPLINES = 32
# A bend of 1 in the coefficients costs as much as an error of 1 on so many particles.
_STIFFNESS = 30.0
_ROUNDS = 3


@functools.cache
def _splines() -> np.ndarray:
    """At the nodes: ``(nodes, SPLINES)``."""
    places = np.linspace(0, SPLINES - 3, TABLE_NODES)
    return scipy.interpolate.BSpline.design_matrix(places, np.arange(-3, SPLINES + 1.0), 3).toarray()


def at_nodes(coefficients: Array) -> Array:
    return contract("nk,k->n", _splines().astype(float_type()), coefficients)


class Cloud(NamedTuple):
    """Sums over the particles at each node: of their weights, and of other columns times those."""

    weights: Array
    sums: Array  # (columns, nodes)
    width: Array

    @classmethod
    def of(cls, ratios: Array, width: Array, weights: Array, *columns: Array) -> Self:
        """For particles at these `ratios` to the forward."""
        cell, share = find(ratios, width)
        values = [weights, *(weights * column for column in columns)]
        parts = jnp.stack([*values, *(share * value for value in values)], axis=1)
        sums = jnp.zeros((TABLE_NODES, parts.shape[1]), parts.dtype).at[cell].add(parts, mode="promise_in_bounds")
        whole, upper = jnp.split(sums.T.astype(float_type()), 2)
        shared = whole - upper + jnp.roll(upper, 1, axis=1)
        return cls(shared[0], shared[1:], width)

    def log_mean(self, column: int, guess: Array, smoothing: float) -> Array:
        """The coefficients of the log of a positive column's mean.

        The column over that mean then averages 1 under each spline, which is just what reprices the quotes.
        """
        penalty = self._penalty(smoothing)

        def improve(_: Array, guess: Array) -> Array:
            scaled = self.sums[column] * jnp.exp(-at_nodes(guess))
            score = _under_splines(scaled - self.weights) - contract("kl,l->k", penalty, guess)
            # Halfway between Newton's method and Fisher's, no step overshoots.
            return guess + _solve((scaled + self.weights) / 2, penalty, score)

        return jax.lax.fori_loop(0, _ROUNDS, improve, guess)

    def covariance(self, column: int, smoothing: float) -> Array:
        """The coefficients of the c for which a column's covariance with any h(log-spot) is the mean of c h'."""
        splines, nodes = jnp.asarray(_splines(), float_type()), table_nodes(self.width)
        areas = jnp.cumsum(jnp.diff(nodes)[:, None] * (splines[1:] + splines[:-1]) / 2, axis=0)
        centred = self.sums[column] - self.weights * (self.sums[column].sum() / self.weights.sum())
        return _solve(self.weights, self._penalty(smoothing), contract("nk,n->k", areas, centred[1:]))

    def _penalty(self, smoothing: float) -> Array:
        """`smoothing` times the particles nearby add to the stiffness. The slopes' keeps one point's fit determined."""
        slopes, bends = (np.diff(np.eye(SPLINES, dtype=float_type()), order, axis=0) for order in (1, 2))
        costs = _STIFFNESS + smoothing * _under_splines(self.weights)[1:-1]
        on_slopes = 1e-3 * _STIFFNESS * contract("jk,jl->kl", slopes, slopes)
        return contract("jk,jl->kl", bends * costs[:, None], bends) + on_slopes


def _under_splines(values: Array) -> Array:
    return contract("nk,n->k", _splines().astype(float_type()), values)


def _solve(weights: Array, penalty: Array, target: Array) -> Array:
    splines = jnp.asarray(_splines(), float_type())
    matrix = contract("nk,nl->kl", splines * weights[:, None], splines) + penalty
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), target)
