"""The default method for a pricer that `mirrors`, such as a discrete barrier, on a few lognormal steps.

Preintegration leaves a function of the path's extremum, whose many small kinks no rotation brings into few
coordinates. But few dates make it cheap to use the normals again: the slow and the fast waves of a path are each
reflected, which makes four paths of one. Their mean has none of the terms that are odd in either part (Hammersley
and Morton's antithetic variates, 1956).
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import known
from jaxqmc._core.numerics import contract, safe_divide, unit_vector
from jaxqmc._core.pytree import Node
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._methods.auto.direction import monotone_direction
from jaxqmc._methods.auto.rotated import describe_line
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._methods.components import led_by, weighted_components
from jaxqmc._models.gaussian import GaussianSimulation, is_lognormal
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import Line
from jaxqmc._products.pricer import LinePricer, PathPricer, on_line
from jaxqmc._simulation.scheme import Scheme

# A path costs the square of its steps. The limits in steps are among the sizes to which grids are padded.
_FEWEST_STEPS, _MOST_STEPS, _MOST_ASSETS = 3, 64, 8
# The signs of the slow waves, of the fast waves and of the draw along the line, for each of the paths of one point.
_SIGNS = np.array([[1.0, -1, 1, -1], [1, -1, -1, 1], [1, -1, -1, 1]])
_SLOW_COORDINATES = 6
# How much a move of the assets against each other counts, beside one of all together.
_RELATIVE_MOVE = 0.6


class Mirroring(Node):
    """What the fit needs from the host."""

    waves: AnyArray  # (steps, steps): orthonormal columns, and zeros for the padding
    times: AnyArray  # (steps + 1,)
    places: AnyArray | None  # (steps, assets): the coordinate that drives each wave of each factor

    @staticmethod
    def applies(scheme: Scheme, pricer: PathPricer) -> bool:
        capable, steps = on_line(pricer), np.count_nonzero(np.diff(scheme.times))
        small = _FEWEST_STEPS <= steps <= _MOST_STEPS and scheme.motions <= _MOST_ASSETS
        return bool(capable and capable.mirrors and is_lognormal(scheme.model) and small)

    @classmethod
    def of(cls, scheme: Scheme) -> Self:
        times, assets = np.asarray(scheme.times), scheme.motions
        waves, deviations = _waves(times.tobytes())
        importance = np.outer(deviations, np.where(np.arange(assets) > 0, _RELATIVE_MOVE, 1))
        places = np.argsort(np.argsort(-importance.ravel(), kind="stable")).reshape(importance.shape).astype(np.int32)
        return cls(waves, times, None if assets == 1 else places)

    def __call__(self, payoff: DiscountedPayoff, key: AnyArray) -> Fit:
        simulation, pricer = payoff.simulation, payoff.pricer
        assert isinstance(simulation, GaussianSimulation) and isinstance(pricer, LinePricer)
        influence, rare = pricer.influence(simulation.spot, simulation.forwards()), pricer.seldom_pays(simulation)
        assert influence is not None
        # Without any volatility the direction is that for a little, so that vega is exact there too.
        deviations = simulation.deviations()
        variances = jnp.where(deviations.any(), jnp.mean(deviations**2, axis=1), jnp.diff(self.times))
        # A level is first reached after about the square of its distance. Until then the path counts most.
        # The powers here and in `_waves` are empirical. They change the variance, and never the mean.
        delays = jnp.cumsum(variances) + jnp.maximum(pricer.distance(simulation.spot), 0) ** 2
        line = (
            jnp.sqrt(variances) * safe_divide(influence[:, 0], influence[0, 0]) ** 0.75 * safe_divide(1, delays) ** 0.6
        )
        together, found = jnp.ones(1), None
        if self.places is not None:
            moving = (deviations.any(axis=0, keepdims=True) | ~deviations.any()).astype(deviations.dtype)
            together, found = monotone_direction(simulation, moving, jnp.ones_like(moving), jnp.ones_like(moving[0]))
        # Importance sampling needs the payoff as it is.
        signs = jnp.where(False if rare is None else rare, 1, jnp.asarray(_SIGNS))
        in_time, across = led_by(unit_vector(line), jnp.asarray(self.waves)), led_by(together, jnp.eye(len(together)))
        return MirroredFit(in_time, across, self.places, signs, line.any() & together.any(), found, rare)


@functools.lru_cache(maxsize=32)
def _waves(times_as_bytes: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The principal components of a path whose early dates count most, and their standard deviations."""
    times = np.frombuffer(times_as_bytes)
    lengths = np.trim_zeros(np.diff(times), "b")
    ends, padding = times[1 : len(lengths) + 1] / times[-1], (0, len(times) - 1 - len(lengths))
    deviations, waves = weighted_components(lengths, (1 - 0.5 * ends) * (ends + 0.02) ** -0.3)
    return np.pad(waves, padding), np.pad(deviations, padding)


class MirroredFit(Fit):
    """The Kronecker product of two orthogonal matrices. Its first column is the line, if that `moves`."""

    in_time: Array  # (steps, steps)
    across: Array  # (assets, assets)
    places: AnyArray | None
    signs: Array  # (3, copies)
    moves: Array
    has_direction: Array | None  # None where there always is a line
    rare: Array | None

    def describe(self, name: str, pricer: PathPricer) -> str:
        found, signs = (True if x is None else known(x) for x in (self.has_direction, self.signs))
        line = describe_line(pricer, found)
        if found is not None and not found:
            line = "no preintegration, since the assets cannot all rise together"
        mirrored = signs is None or np.min(signs) < 0
        return f"{name}: PCA + {'antithetic paths + ' if mirrored else ''}{line}"

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        simulation, pricer = payoff.simulation, payoff.pricer
        assert isinstance(simulation, GaussianSimulation) and isinstance(pricer, LinePricer)
        moments, factor = simulation.increments.moments(jnp.zeros((0, 1))), simulation.correlation_factor
        centre = jnp.cumsum(simulation.carry[:, :, None] + moments.drift, axis=0)
        median = Paths(simulation.spot, centre, simulation.discounts[:, None])
        factors = self.across if factor is None else contract("ab,bc->ac", factor, self.across)
        slope = jnp.cumsum(moments.deviation * self.in_time[:, None, :1], axis=0) * factors[None, :, :1]
        slope = jnp.where(self.moves, slope, 0)
        return Mirrored(
            pricer, median, slope, moments.deviation, factors, self.in_time, self.places, self.signs, self.moves
        )


class Mirrored(Integrand):
    """The mean of the discounted payoff along the line, over the reflections of one path."""

    pricer: LinePricer
    median: Paths
    slope: Array  # (steps, assets, 1)
    deviations: Array  # (steps, assets, 1)
    factors: Array  # (assets, assets): what each factor adds to each asset's Brownian motion
    in_time: Array
    places: AnyArray | None
    signs: Array
    moves: Array

    @property
    def dimension(self) -> int:
        return self.deviations.size

    @property
    def _width(self) -> int:
        return max(self.dimension, self.pricer.width)

    @property
    def _smoothness(self) -> int:
        return self.pricer.line_smoothness

    def _returns(self, waves: Array, normals: Array) -> Array:
        """What some waves ``(steps, count)`` add to the log-spots, given their normals ``(count, assets, paths)``."""
        if len(self.factors) == 1:  # Summing the waves once is cheaper than summing each path.
            return contract("kj,jap->kap", jnp.cumsum(self.deviations[:, 0] * waves, axis=0), normals)
        normals = jnp.sum(self.factors[None, :, :, None] * normals[:, None], axis=2)
        return running_sum(self.deviations * contract("kj,jap->kap", waves, normals))

    def _values(self, draws: Draws) -> Array:
        steps, assets, _ = self.deviations.shape
        normals, count = draws.normal(0, self.dimension), min(max(_SLOW_COORDINATES // assets, 2), steps)
        x, normals = normals[0], normals[:, None] if self.places is None else normals[self.places]
        on_line = self.moves & (np.arange(count * assets) == 0).reshape(count, assets, 1)
        slow = self._returns(self.in_time[:, :count], jnp.where(on_line, 0, normals[:count]))
        fast = self._returns(self.in_time[:, count:], normals[count:]) if steps > count else 0
        median = self.median

        def value(signs: Array) -> Array:
            base = median._replace(returns=median.returns + signs[0] * slow + signs[1] * fast)
            return self.pricer.line_mean(Line(base, self.slope, signs[2] * x))

        return jax.lax.map(value, self.signs.T).mean(axis=0)
