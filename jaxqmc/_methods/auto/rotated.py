"""The integrands of the default method."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import known
from jaxqmc._core.numerics import contract, safe_divide, unit_vector, widened
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import PyTree
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._integration.lines.compression import Compression
from jaxqmc._integration.lines.exponentials import Exponentials
from jaxqmc._methods.base import DiscountedPayoff
from jaxqmc._methods.components import led_by, reflected
from jaxqmc._models.gaussian import GaussianSimulation, Moments
from jaxqmc._paths.block import Paths
from jaxqmc._paths.line import WIDENING, Line
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.pricer import LinePricer, PathPricer, is_exact


class Rotated(Integrand):
    """The discounted payoff, with its first coordinate along the `direction`.

    The first coordinates drive the principal `components`, the conditioning normals and those of the bridge, in
    turn. Later coordinates make a forward path, of which only what the components leave is kept. That costs
    O(components) a step on any grid. The components are reflected so that the first lies along the direction.
    """

    payoff: DiscountedPayoff
    components: Array  # (size, count), orthonormal or zero
    direction: Array  # (size,), of length 1 or 0

    _least_block = forwarded("payoff")
    _smoothness = forwarded("payoff")

    @classmethod
    def along(cls, payoff: DiscountedPayoff, components: Array, direction: Array, *others: PyTree) -> Self:
        """From components whose first need not lie along the direction, and any other fields."""
        return cls(payoff, led_by(direction, components), direction, *others)

    @property
    def _groups(self) -> tuple[int, int, int]:
        """How many of the first coordinates there are of each kind."""
        simulation = self.payoff.simulation
        conditioning = simulation.conditioning if isinstance(simulation, GaussianSimulation) else 0
        return self.components.shape[1], conditioning, self.payoff.pricer.bridge_normals

    @property
    def _path_dimension(self) -> int:
        size, count = self.components.shape
        return self.payoff.dimension + (count if count < size else 0)

    @property
    def dimension(self) -> int:
        return self._path_dimension

    @property
    def _width(self) -> int:
        return max(self.payoff.simulation.size + self.payoff.simulation.dimension, self.payoff.pricer.width)

    @property
    def _first_rank(self) -> int:
        """How many rounds of coordinates are dealt before the first component gets one."""
        return 0

    def _deal(self, draws: Draws) -> tuple[Array, Array, Array, Array]:
        """The normals of the components, of the forward path, of the conditioning and of the bridge."""
        ranks = [np.arange(size, dtype=float) for size in self._groups]
        ranks[0][0] = self._first_rank
        places = np.argsort(np.argsort(np.concatenate(ranks), kind="stable"))
        first = draws.normal(0, len(places))
        leading, conditioning, bridge = (first[rows] for rows in np.split(places, np.cumsum(self._groups)[:-1]))
        simulation = self.payoff.simulation
        minor = draws.single if simulation.single_precision and draws.single else draws.normal
        if isinstance(simulation, GaussianSimulation):
            conditioning, stop = simulation.increments.reorder(conditioning), self._path_dimension
        else:  # Those of dates inside the steps matter least.
            stop = self._path_dimension - simulation.conditioning
            conditioning = minor(stop, self._path_dimension)
        return leading, minor(len(places), stop), conditioning, bridge

    def _given(self, conditioning: Array) -> tuple[Moments | None, Array]:
        """The law of the steps, if they are Gaussian, and the direction given that: more variance counts for more."""
        simulation = self.payoff.simulation
        moments = simulation.increments.moments(conditioning) if isinstance(simulation, GaussianSimulation) else None
        if moments is None or not simulation.conditioning:
            return moments, self.direction[:, None]
        stretch = safe_divide(moments.deviation, simulation.deviations()[:, :, None]).reshape(simulation.size, -1)
        return moments, lax.stop_gradient(unit_vector(self.direction[:, None] * stretch, 0))

    def _across(self, direction: Array, leading: Array, rest: Array) -> Array:
        """The part ``(size, paths)`` of a standard normal vector orthogonal to the direction, as precise as `rest`."""
        # Without a direction, the first component keeps its own normal.
        free = ~jnp.any(direction != 0, axis=0, keepdims=True)
        leading = jnp.where((jnp.arange(len(leading)) > 0)[:, None] | free, leading, 0)
        components, leading = self.components.astype(rest.dtype), leading.astype(rest.dtype)
        if len(rest):
            leading -= contract("kn,np->kp", lax.optimization_barrier(components.T), rest)
        normals = contract("nk,kp->np", components, leading) + (rest if len(rest) else 0)
        simulation = self.payoff.simulation
        varies = isinstance(simulation, GaussianSimulation) and simulation.conditioning
        return reflected(normals, self.components[:, :1], direction) if varies else normals

    def _normals(self, draws: Draws) -> Array:
        leading, rest, conditioning, bridge = self._deal(draws)
        direction = self._given(conditioning)[1]
        return jnp.concatenate([self._across(direction, leading, rest) + direction * leading[:1], conditioning, bridge])

    @property
    def _plain(self) -> Integrand:
        return self.payoff

    def _paths(self, draws: Draws, x: Array) -> Paths:
        """The paths at x along the direction, in place of the first coordinate. One point may serve for every x."""
        leading, rest, conditioning, bridge = self._deal(draws)
        moments, direction = self._given(conditioning)
        normals, simulation = self._across(direction, leading, rest), self.payoff.simulation
        normals += direction.astype(normals.dtype) * x.astype(normals.dtype)[None]
        if moments is not None and isinstance(simulation, GaussianSimulation):
            return simulation.paths_given(moments, normals)._replace(bridge_normals=bridge)
        return simulation.paths(normals, conditioning)._replace(bridge_normals=bridge)

    def _values(self, draws: Draws) -> Array:
        # Without a direction the weight stays 1, so that a certain value stays exact.
        x = draws.normal(0, 1)[0]
        x, log_weight = widened(x, jnp.where(self.direction.any(), WIDENING, 1).astype(x.dtype))
        return jnp.exp(log_weight) * self.payoff.value(self._paths(draws, x))


class Preintegrated(Rotated):
    """The mean of the discounted payoff along the direction, less its control."""

    widths: Array | None = None  # (count,): factors on the components, if what the control leaves lies in the tails
    slope: Array | None = None  # (steps, assets, 1), if it is the same on all paths
    compression: Compression | None = None
    shifts: Array | None = None  # (count,): added to the components

    @property
    def _parts(self) -> tuple[Simulation, LinePricer]:
        simulation, pricer = self.payoff.simulation, self.payoff.pricer
        assert isinstance(pricer, LinePricer)
        return simulation, pricer

    @property
    def dimension(self) -> int:
        return self._path_dimension + (len(self.direction) if self.payoff.control.uniforms else 0)

    @property
    def _smoothness(self) -> int:
        return min(self._parts[0].smoothness, self._parts[1].line_smoothness)

    @property
    def _first_rank(self) -> int:
        # An integrated coordinate is drawn only on a flat line, which needs correlated assets.
        simulation, pricer = self._parts
        return 0 if not pricer.exact else 4 if simulation.correlation_factor is None else 1

    def _settled(self) -> Integrand:
        usable = None if self.compression is None or self.compression.usable is None else known(self.compression.usable)
        if self.compression is None or usable is None:
            return self
        return self._replace(compression=self.compression._replace(usable=None) if usable else None)

    def _values(self, draws: Draws) -> Array:
        (simulation, pricer), control = self._parts, self.payoff.control
        leading, rest, conditioning, bridge = self._deal(draws)
        weight: Array | float = 1.0
        if self.widths is not None:
            leading, log_weights = widened(leading, self.widths[:, None])
            weight = jnp.exp(log_weights.sum(axis=0))
        if (shifts := self.shifts) is not None:
            weight *= jnp.exp(-contract("k,kp->p", shifts, leading + shifts[:, None] / 2))
            leading += shifts[:, None]
        moments, direction = self._given(conditioning)
        normals, slope = self._across(direction, leading, rest), self.slope
        if moments is not None and isinstance(simulation, GaussianSimulation):
            base = simulation.paths_given(moments, normals)
            slope = running_sum(simulation.shocks(moments, direction)) if slope is None else slope
        else:
            base = simulation.paths(normals, conditioning)._replace(ratios=None)
        assert slope is not None
        line = Line(base._replace(bridge_normals=bridge), slope, leading[0], control.guess)

        def less_control(sums: Exponentials | None) -> Array:
            return control.line_mean(
                pricer, line._replace(sums=sums), draws.uniform(self._path_dimension, self.dimension)
            )

        sums = pricer.sums(line)
        if sums is None or self.compression is None:
            value = less_control(sums)
        elif self.compression.usable is None:
            value = less_control(sums.compressed(self.compression))
        else:
            short = sums.compressed(self.compression)
            # Without the checkpoint, a gradient would fill the large intermediates of the branch not taken with zeros.
            value = lax.cond(
                self.compression.usable, lambda: less_control(short), jax.checkpoint(lambda: less_control(sums))
            )
        return weight * value + control.mean


def describe_line(pricer: PathPricer, found: object) -> str:
    """How the line is integrated. `found` is None if a trace hides whether there is one."""
    return ("preintegration" if is_exact(pricer) else "conditional sampling") + ("" if found else " where valid")
