"""Sums of exponentials of a normal vector, whose regression has a closed form (Example 3.2 of the paper)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_real
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.types import AnyArray, RealLike
from jaxqmc._integration.integrand import Draws, Integrand


class ExponentialSum(Integrand):
    """The function ``weights @ exp(loadings @ x)`` of the paper's Example 3.2.

    An average of lognormal prices has this form. A constant in an exponent is a factor of its weight.

    Args:
        weights: The factor of each of the m terms, of shape ``(m,)``.
        loadings: The coefficients of the n normals in each exponent, of shape ``(m, n)``: the paper's c.

    >>> f = ExponentialSum([2.0], [[0.6, 0.8]])
    >>> (f.regression_vector() / f.mean()).round(4).tolist()
    [0.6, 0.8]
    """

    weights: AnyArray
    loadings: AnyArray

    def __init__(self, weights: RealLike, loadings: RealLike) -> None:
        self._set(weights=as_real("weights", weights, (1,)), loadings=as_real("loadings", loadings, (2,)))
        if len(self.loadings) != len(self.weights) or self.loadings.size == 0:
            raise ValueError(
                f"loadings must have a row for each of the {len(self.weights)} weights and not be empty, "
                f"got shape {self.loadings.shape}"
            )

    @property
    def dimension(self) -> int:
        return self.loadings.shape[-1]

    @property
    def _width(self) -> int:
        return max(np.shape(self.loadings))

    def _values(self, draws: Draws) -> Array:
        exponents = contract("mn,nb->mb", self._matrix(), draws.normal(0, self.dimension))
        return contract("m,mb->b", jnp.asarray(self.weights, float_type()), jnp.exp(exponents))

    def mean(self) -> Array:
        """The mean, in closed form.

        Returns:
            E f(X), a scalar.
        """
        return self._term_means().sum()

    def variance(self) -> Array:
        """The variance, in closed form and in O(m^2 n).

        Returns:
            V f(X), a scalar.
        """
        means = self._term_means()
        return contract("j,jk,k->", means, self._relative_covariance(), means)

    def regression_vector(self) -> Array:
        """The slopes of the best linear approximation, in closed form.

        Returns:
            a = E[X f(X)], of shape ``(n,)``.
        """
        return contract("m,mn->n", self._term_means(), self._matrix())

    def _matrix(self) -> Array:
        return jnp.asarray(self.loadings, float_type())

    def _term_means(self) -> Array:
        return jnp.asarray(self.weights, float_type()) * jnp.exp(jnp.sum(self._matrix() ** 2, axis=1) / 2)

    def _relative_covariance(self) -> Array:
        """The covariance of the terms, each divided by its mean: ``(m, m)``."""
        return jnp.expm1(contract("jn,kn->jk", self._matrix(), self._matrix()))
