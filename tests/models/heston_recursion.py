"""The time-step bias of Heston's scheme on European calls, free of sampling error.

Given the variance v, the scheme's E exp(p * log-return) over the remaining sub-steps is a function of v.
One more sub-step is an integral over one normal, which acts on a spline of that function as a matrix.
"""

import jax
import numpy as np
from fourier_prices import heston_cumulant
from scipy import interpolate, stats

from jaxqmc._models.heston.scheme import advance, sub_step


@jax.jit
def _sub_step(model, length, variance, normal):
    step = sub_step(length, model.kappa, model.theta, model.xi, model.rho)
    following, move, integrated = advance(step, model.xi, variance, normal)
    return following, move, step.gaussian_share * integrated


def bias(model, strikes, maturity, knots=60, nodes=301):
    """The scheme's call prices less the exact ones."""
    count = len(model._layout(np.array([0.0, maturity])).step)
    axis, normal = np.linspace(0, np.arcsinh(np.sqrt(8 / 1e-3)), knots), np.linspace(-7, 7, nodes)
    variance = 1e-3 * np.sinh(axis) ** 2
    following, move, gaussian = map(np.asarray, _sub_step(model, maturity / count, variance[:, None], normal[None]))
    spline = interpolate.make_interp_spline(axis, np.eye(knots), k=5)
    ahead, today = (spline(np.arcsinh(np.sqrt(np.minimum(v, variance[-1]) / 1e-3))) for v in (following, model.v0))

    points, weights = np.polynomial.legendre.leggauss(64)
    u, du = 20 * (1 + points) ** 2, 40 * (1 + points) * weights
    p = 0.5 + 1j * u
    factors = np.exp(p[:, None] * move[:, None] + (p * (p - 1) / 2)[:, None] * gaussian[:, None])
    mass = stats.norm.pdf(normal)
    matrices = ((factors * (mass / mass.sum())) @ ahead).swapaxes(0, 1)
    values = np.ones((len(p), knots), complex)
    for _ in range(count):
        values = np.einsum("pij,pj->pi", matrices, values)

    own = (model.v0, model.kappa, model.theta, model.xi, model.rho)
    error = values @ today - np.exp(heston_cumulant(p, maturity, *own))
    forward = model.spot * np.exp((model.rate - model.dividend) * maturity)
    terms = (error * (forward / np.asarray(strikes)[:, None]) ** p).real * du / (u * u + 0.25)
    return -np.exp(-model.rate * maturity) * np.asarray(strikes) / np.pi * terms.sum(axis=1)
