"""The default method for a barrier or a note under a local volatility. It needs no pilot run of the model.

The first coordinates drive the path's principal components, in which the product's main dates count most. The very
first is shifted to where the payoff varies most, which a lognormal model with the same variances shows. A poor choice
costs accuracy, and never changes the mean.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.derivatives import JUMP, KINK, constant
from jaxqmc._core.numerics import contract, finite, float_type, safe_divide, safe_sqrt, unit_vector
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.importance import is_rare
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._methods.auto.blur import WIDTH, Blur
from jaxqmc._methods.auto.direction import monotone_direction
from jaxqmc._methods.auto.rotated import Rotated
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._methods.components import asset_components, by_importance, weighted_components
from jaxqmc._models.black_scholes import NormalIncrements
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._models.local.tabulated import as_tabulated, is_local
from jaxqmc._paths.block import Paths
from jaxqmc._points.pilot import fixed_normals
from jaxqmc._products.pricer import PathPricer, on_line
from jaxqmc._simulation.scheme import Scheme

_COMPONENTS, _MOST_STEPS = 16, 384
# The weight of the whole path, beside that of the main dates; and of the assets' moves against each other.
_PATH_SHARE, _RELATIVE_MOVE = 0.05, 1.4
_VARIANCE_MOVE = 0.4  # the weight of a variance's own normal, beside that of its spot's
# The lognormal payoff is surveyed on this many lines, at these values of the first coordinate.
_LINES, _SURVEY = 16, np.linspace(-5, 5, 21)
# The survey is rough, so the shift goes only this share of the way, up to this x.
_CAUTION, _FAR = 0.7, 2.0


class LocalAuto(Node):
    """What the fit needs from the host."""

    waves: AnyArray  # (Brownian steps, count): the components in time, orthonormal or zero
    spectrum: AnyArray  # (count,): their standard deviations
    times: AnyArray  # (steps,): the grid's, after today
    first: AnyArray  # (steps,): the Brownian motion that the first wave makes
    lines: AnyArray  # (steps, assets, lines): independent Brownian motions without that wave
    spot_normals: tuple[int, ...] = static()  # as the model's, as is the next; None unless it has other normals too
    spot_shifts: Array | None

    @staticmethod
    def applies(scheme: Scheme, pricer: PathPricer) -> bool:
        """Whether the pricer jumps on several dates, and can integrate a line on which no spot falls."""
        capable = on_line(pricer)
        if not (capable and capable.smoothness == JUMP and capable.line_smoothness == KINK and is_local(scheme.model)):
            return False
        return not is_traced(signs := capable.signs()) and bool(np.all(signs >= 0) and scheme.times[-1] > 0)

    @classmethod
    def of(cls, scheme: Scheme, pricer: PathPricer) -> Self:
        grid, ends, model = np.asarray(scheme.times), scheme.brownian_times(), as_tabulated(scheme.model)
        assert model is not None
        main = None if pricer.main_nodes is None else grid[pricer.main_nodes]
        spectrum, waves = _waves(ends, main, max(_COMPONENTS, 2 * scheme.motions))
        first = np.interp(grid, ends, np.append(0, np.cumsum(np.sqrt(np.diff(ends)) * waves[:, 0])))
        roots = np.sqrt(np.diff(grid))
        direction = np.divide(np.diff(first), roots, out=np.zeros(len(roots)), where=roots > 0)
        half = fixed_normals(len(roots), model._assets, _LINES // 2)
        normals = np.concatenate([half, -half], axis=2)
        normals = normals - np.multiply.outer(direction, np.tensordot(direction, normals, 1))
        lines = np.cumsum(roots[:, None, None] * normals, axis=0)
        shifts = constant(constant(model)._spot_shifts()) if scheme.motions > model._assets else None
        return cls(waves, spectrum, grid[1:], first[1:], lines, model._spot_normals(), shifts)

    def __call__(self, payoff: DiscountedPayoff, key: AnyArray) -> Fit:
        simulation, pricer = payoff.simulation, payoff.pricer
        assets, variances = len(simulation.spot), jnp.sum(simulation.deviations() ** 2, axis=0)
        # Without any volatility the directions are those for a little.
        deviations = safe_sqrt(jnp.where(variances.any(), variances, 1e-4))[None]
        carry = simulation.carry.sum(axis=0, keepdims=True)
        increments = NormalIncrements(deviations, simulation.correlation_factor)
        lognormal = GaussianSimulation(simulation.spot, carry, jnp.ones(2), increments)
        together, across, sizes, found = jnp.ones(1), jnp.ones((1, 1)), jnp.ones(1), None
        if assets > 1:
            ones = jnp.ones_like(deviations)
            together, found = monotone_direction(lognormal, ones, ones, ones[0])
            sizes, across = asset_components(lognormal)
            sizes, together = sizes.at[1:].multiply(_RELATIVE_MOVE), jnp.where(together.any(), together, across[:, 0])
        leading = blurred = together
        if self.spot_shifts is not None:
            sizes, across, leading, blurred = self._with_variances(
                sizes, across, together, simulation.correlation_factor
            )
        count = min(max(_COMPONENTS, 2 * len(sizes)), len(self.spectrum) * len(sizes))
        wave, motion = jnp.divmod(by_importance(self.spectrum, sizes)[:count], len(sizes))
        components = (jnp.asarray(self.waves)[:, None, wave] * across[None, :, motion]).reshape(simulation.size, -1)
        direction, line = (jnp.outer(self.waves[:, 0], part).ravel() for part in (leading, blurred))
        blur = Blur(line if found is None else jnp.where(found, line, jnp.nan), jnp.asarray(WIDTH, carry.dtype))
        shift, level, rare = _shift(self._survey(lognormal, pricer, together))
        # A certain value stays exact.
        return LocalFit(
            components, direction, blur, jnp.where(variances.any(), shift, 0), level, rare & variances.any()
        )

    def _with_variances(self, sizes: Array, across: Array, together: Array, factor: Array | None) -> tuple[Array, ...]:
        """The first three among all the normals, and the blur's direction.

        That leaves the variances alone. Otherwise a spot could fall along it.
        """
        assert self.spot_shifts is not None
        own, count = np.array(self.spot_normals), len(self.spot_shifts)
        others, place = (
            np.delete(np.eye(count, dtype=sizes.dtype), own, axis=1),
            np.eye(count, dtype=sizes.dtype)[:, own],
        )
        moves = together if factor is None else contract("ab,b->a", factor, together)
        return (
            jnp.pad(sizes, (0, count - len(own)), constant_values=_VARIANCE_MOVE * sizes[0] / len(own) ** 0.5),
            jnp.concatenate([contract("na,ab->nb", place, across), others], axis=1),
            contract("na,a->n", place, together),
            unit_vector(contract("na,a->n", self.spot_shifts, moves).at[own].set(together)),
        )

    def _survey(self, lognormal: GaussianSimulation, pricer: PathPricer, together: Array) -> Array:
        """The undiscounted payoff, ``(points, lines)``, under a model of one step that is spread over the grid."""
        factor, life = lognormal.correlation_factor, self.times[-1]
        deviations = lognormal.deviations()[0]
        loadings = deviations[:, None] * (jnp.eye(len(deviations)) if factor is None else factor) / jnp.sqrt(life)
        drift = jnp.outer(self.times / life, lognormal.carry[0] - deviations**2 / 2)
        base = drift[:, :, None] + contract("ab,kbl->kal", loadings, self.lines)
        slope = jnp.outer(self.first, contract("ab,b->a", loadings, together))
        returns = base[:, :, None] + (slope[:, :, None] * _SURVEY.astype(float_type())[None, None])[..., None]
        paths = Paths(lognormal.spot, returns.reshape(*slope.shape, -1), jnp.ones((len(slope) + 1, 1)))
        return finite(pricer.value(paths)).reshape(len(_SURVEY), -1)


def _waves(times: np.ndarray, main: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations and the normals of a path's leading components, whose `main` dates count most."""
    lengths, steps = np.diff(times), len(times) - 1
    weights = lengths / times[-1]
    if main is None:
        weights[-1] += 1 / 3
    else:  # An early date decides whether the later ones matter.
        dates = np.bincount(np.minimum(np.searchsorted(times[1:], main), steps - 1), 1 / main, steps)
        weights = _PATH_SHARE * weights + dates / dates.sum()
    # Very many steps are taken in runs, on each of which a wave has one slope.
    run = np.arange(steps) * min(steps, _MOST_STEPS) // steps
    spans, later = np.bincount(run, lengths), np.cumsum(np.bincount(run, weights)[::-1])[::-1]
    deviations, vectors = weighted_components(spans, later)
    shares = np.divide(lengths, spans[run], out=1 / np.bincount(run)[run], where=spans[run] > 0)
    waves = np.sqrt(shares)[:, None] * vectors[run, :count]
    return deviations[:count], waves * np.sign(waves[:, 0].sum())


def _shift(values: Array) -> tuple[Array, Array, Array]:
    """From the survey: the shift, the constant that is best taken out of the payoff, and whether that is rare."""
    x = jnp.asarray(_SURVEY, values.dtype)
    density, unit = jnp.exp(-0.5 * x**2), abs(values).max()
    values = safe_divide(values, unit)
    # Points do most good where the spread is large (Neyman's allocation).
    means = values.mean(axis=1)
    spread = density * (values.std(axis=1) + abs(jnp.asarray(jnp.gradient(means))))
    centre = safe_divide(jnp.sum(spread * x), spread.sum())
    rare = is_rare(abs(values.T) * density[None], x)
    shift = jnp.where(rare, 0, _CAUTION * jnp.clip(centre, -_FAR, _FAR))
    weights = density * jnp.exp(-shift * x)
    return shift, jnp.where(rare, 0, unit * jnp.sum(weights * means) / weights.sum()), rare


class LocalFit(Fit):
    """The first coordinate is moved by `shift`, and `level` is taken out of the payoff before it is weighted back."""

    components: Array
    direction: Array
    blur: Blur
    shift: Array
    level: Array
    rare: Array

    def describe(self, name: str, pricer: PathPricer) -> str:
        return f"{name}: PCA + shift"

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        return Tilted.along(payoff, self.components, self.direction, self.blur, self.shift, self.level)


class Tilted(Rotated):
    """The integrand of a `LocalFit`."""

    blur: Blur
    shift: Array
    level: Array
    blurs: bool = static(default=False)  # whether this is the blurred payoff, which takes one more coordinate

    @property
    def dimension(self) -> int:
        return self._path_dimension + self.blurs

    @property
    def _least_block(self) -> int:
        return self.payoff._least_block // (3 if self.blurs else 1)

    @property
    def _smoothness(self) -> int:
        return KINK if self.blurs else JUMP

    def _blurred(self) -> Integrand:
        return self._replace(blurs=True)

    def _values(self, draws: Draws) -> Array:
        first = draws.normal(0, 1)[0]
        x, weight = first + self.shift, jnp.exp(-self.shift * (first + self.shift / 2))
        if not self.blurs:
            return self.level + weight * (self.payoff.value(self._paths(draws, x)) - self.level)
        leading, rest, conditioning, _ = self._deal(draws)
        direction = self.direction[:, None]
        normals = self._across(direction, leading, rest).astype(x.dtype) + direction * x[None]
        draw = draws.normal(self._path_dimension, self.dimension)[0]
        return self.level + weight * (self.blur.mean(self.payoff, normals, conditioning, draw) - self.level)
