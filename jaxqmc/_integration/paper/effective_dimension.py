"""The effective dimension in the truncation sense (Caflisch, Morokoff and Owen, 1997; Section 1 of the paper).

The first k coordinates carry the share V(E(f | X_1, ..., X_k)) / V(f) of the variance. The variance that they
leave unexplained is half the mean square of the change in f when the later coordinates are drawn afresh (Jansen,
1999). Estimating that, and not the share itself, keeps the error small at shares close to 1, where it matters.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import as_count, as_real
from jaxqmc._core.progress import Progress
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Key, Real
from jaxqmc._integration.integrand import Draws, Integrand, with_transform
from jaxqmc._integration.paper.diagnostics import as_scalar_integrand, check_variance, known_means
from jaxqmc._integration.sampling import SOBOL, Sampling
from jaxqmc._points.base import Points
from jaxqmc.transforms import Transform
from jaxqmc.transforms._base import read_only

# A cut is a number k of leading coordinates. Up to this dimension every cut is measured.
_ALL_UP_TO = 64
# In higher dimensions this many are measured one by one, and the others in a geometric sequence.
_FIRST = 16
_CUTS_PER_RUN = 8


class EffectiveDimension(Node):
    """The result of `effective_dimension`.

    Attributes:
        dimension: The fewest leading coordinates that carry more than ``1 - alpha`` of the variance.
        alpha: The share of the variance that may lie in later coordinates.
        variance: The variance of the function.
        coordinates: The numbers of leading coordinates that were measured. Up to 64 dimensions they are
            1, 2, ..., n. Beyond that they are 1 to 16, a geometric sequence up to n, and those near `dimension`.
        shares: For each of those numbers, the share of the variance that so many coordinates carry.
        stderr: The standard error of each share.
    """

    dimension: int = static()
    alpha: float = static()
    variance: float
    coordinates: np.ndarray
    shares: np.ndarray
    stderr: np.ndarray

    def __repr__(self) -> str:
        if not isinstance(self.shares, np.ndarray):  # A placeholder, as from `jax.tree.map`.
            return f"EffectiveDimension(dimension={self.dimension}, alpha={self.alpha})"
        return (
            f"effective dimension {self.dimension} of {self.coordinates[-1]} at alpha={self.alpha:g} "
            f"(the first coordinate carries {self.shares[0]:.2%} ± {self.stderr[0]:.2%} of the variance)"
        )


def effective_dimension(
    f: Callable[[Array], Real],
    dimension: int,
    *,
    transform: Transform | None = None,
    alpha: float = 0.01,
    paths: int = 2**10,
    replicates: int = 8,
    key: Key = 0,
    points: Points = SOBOL,
    progress: bool | None = None,
) -> EffectiveDimension:
    """How many leading coordinates of x -> f(U x) carry all but the share `alpha` of its variance.

    The result is an estimate, from at most about 80 values of `f` for each point; where the shares rise slowly,
    their `stderr` spans several dimensions. The search runs on the host, so it does not trace.

    Args:
        f: A JAX function from one normal vector to a number, or an `integrand`.
        dimension: The length of that vector.
        transform: The orthogonal U, by default the identity.
        alpha: The share of the variance that may lie in later coordinates, between 0 and 1.
        paths: Points in each replicate, a power of two.
        replicates: Independent randomisations, at least 2.
        key: An integer or a JAX key.
        points: The point set.
        progress: Whether a long run shows a bar, by default in a terminal or a notebook.

    Returns:
        The effective dimension, with the shares of the variance that were measured.

    >>> result = effective_dimension(lambda x: 2 * x[0] + x[1], 4)
    >>> result.dimension, result.shares.round(2).tolist()
    (2, [0.8, 1.0, 1.0, 1.0])
    """
    integrand = with_transform(as_scalar_integrand(f, dimension), transform)
    replicates = as_count("replicates", replicates, 2)
    sampling = Sampling.of(paths, replicates, key, points, progress=progress)
    alpha, n = float(as_real("alpha", alpha)), integrand.dimension
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.01, got {alpha}")

    # For each k, every replicate's estimate of the variance that the first k coordinates leave unexplained.
    unexplained = {n: np.zeros(replicates)}

    def measure(wanted: np.ndarray, progress: Progress) -> None:
        cuts = [k for k in np.unique(wanted.round().astype(int)).tolist() if k not in unexplained]
        for first in range(0, len(cuts), _CUTS_PER_RUN):
            # A short run is filled up with repeats, so that all runs use one compiled program.
            run = np.resize(cuts[first : first + _CUTS_PER_RUN], min(_CUTS_PER_RUN, n)).astype(np.int32)
            means = known_means(_Redrawn(integrand, run), sampling)
            unexplained.update(zip(run.tolist(), means, strict=True))
            progress.update(len(unexplained), "shares")

    with Progress("effective_dimension", None, sampling.progress) as bar:
        measure(_first_cuts(n), bar)
        variance = float(unexplained[0].mean())
        check_variance(variance, sampling)
        while True:
            enough = min(k for k, rest in unexplained.items() if rest.mean() < alpha * variance)
            too_few = max(k for k in unexplained if k < enough)
            if enough == too_few + 1:
                break
            measure(np.linspace(too_few, enough, _CUTS_PER_RUN + 2), bar)

    coordinates = np.array(sorted(unexplained)[1:])
    rests = np.array([unexplained[k] for k in coordinates]) / variance
    ratios = rests.mean(axis=1)
    stderr = np.std(rests - np.outer(ratios, unexplained[0] / variance), axis=1, ddof=1) / np.sqrt(replicates)
    shares = np.maximum.accumulate(np.maximum(1 - ratios, 0))
    return EffectiveDimension(enough, alpha, variance, *map(read_only, (coordinates, shares, stderr)))


def _first_cuts(n: int) -> np.ndarray:
    if n <= _ALL_UP_TO:
        return np.arange(n)
    return np.append(np.arange(_FIRST), np.geomspace(_FIRST, n, 2 * _CUTS_PER_RUN + 1))


class _Redrawn(Integrand):
    """For each cut k, half the squared change in `integrand` when the coordinates after k are redrawn."""

    integrand: Integrand
    cuts: AnyArray

    @property
    def dimension(self) -> int:
        return 2 * self.integrand.dimension

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.cuts.shape

    @property
    def _width(self) -> int:
        return self.integrand._width + self.integrand.dimension

    def _values(self, draws: Draws) -> Array:
        n = self.integrand.dimension
        # The two copies alternate, so that the leading coordinates of both get the most even points.
        pairs = draws.normal(0, 2 * n).reshape(n, 2, -1)

        def value(cut: Array) -> Array:
            normals = jnp.where(jnp.arange(n, dtype=np.int32)[:, None] < cut, pairs[:, 0], pairs[:, 1])
            return jnp.broadcast_to(self.integrand._values(Draws.of(normals)), normals.shape[1:])

        values = lax.map(value, jnp.append(self.cuts, np.int32(n)))
        return (values[:-1] - values[-1:]) ** 2 / 2
