"""The checks that `effective_dimension` and `linear_share` have in common."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.types import Real
from jaxqmc._integration.integrand import Integrand, as_integrand
from jaxqmc._integration.sampling import Sampling


def as_scalar_integrand(f: Callable[[Array], Real], dimension: int) -> Integrand:
    """The user's `f`, which must give one number."""
    integrand = as_integrand("f", f, dimension)
    if integrand._shape != ():
        raise ValueError(f"f must return one number, got shape {integrand._shape}")
    return integrand


def known_means(integrand: Integrand, sampling: Sampling) -> np.ndarray:
    """Each replicate's mean, finite and in float64 on the host: ``(..., replicates)``."""
    means = None if is_traced(integrand) else sampling.means(integrand, 0, sampling.paths)
    if means is None or is_traced(means):
        raise TypeError("this diagnostic of f is computed on the host: call it outside jit, vmap and grad")
    values = np.asarray(means, np.float64)
    if not np.isfinite(values).all():
        raise ValueError("f must have a finite variance, got NaN or infinity on some path")
    return values


def check_variance(variance: float, sampling: Sampling) -> None:
    """Refuse a function that is constant on the sample: shares of its variance would be 0 / 0."""
    if variance <= 0:
        raise ValueError(
            f"f has no variance to share: it is constant on {sampling.replicates} x {sampling.paths} paths. "
            "If it varies only on a rare event, raise paths"
        )
