"""How a model is simulated: through its Gaussian capability if it has that, and step by step otherwise."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import GaussianModel, GaussianSimulation, as_gaussian
from jaxqmc._models.local.tabulated import as_tabulated
from jaxqmc._paths.bonds import Bonds
from jaxqmc._paths.simulation import Simulation
from jaxqmc._paths.sub_steps import SubSteps
from jaxqmc._simulation.coarsening import CoarseLevel
from jaxqmc._simulation.dynamics import dynamics_of, known_bonds, traced
from jaxqmc._simulation.filling import FilledLevel, FilledSimulation
from jaxqmc._simulation.readout import Reading, ReadOut
from jaxqmc._simulation.stepping import NO_LENGTH, SteppingLayout, SteppingSimulation
from jaxqmc._simulation.time_steps import TimeSteps


class Scheme(NamedTuple):
    """A model and a grid, prepared on the host. The dates are leaves, so only their number decides what compiles."""

    model: Model
    times: AnyArray  # (steps + 1,)
    layout: PyTree
    level: CoarseLevel | FilledLevel | None = None  # the steps to take in place of the layout's
    anchor: Real | None = None  # the nodes before this time are no dates, and close up as time passes
    tables: PyTree = None  # those of a `TabulatedModel` for all the above, if they are at hand already
    reading: Reading | None = None  # of the model's readout, if it has one

    @classmethod
    def of(cls, model: Model, steps: TimeSteps, terminal: bool = False) -> Self:
        grid, counts = steps.grid, steps.counts
        prepared = traced(model._until(float(grid.times[-1])), terminal)
        layout: PyTree
        level = None
        if gaussian := as_gaussian(model):
            layout = gaussian._layout(grid.times)
            layout = SubSteps.of(counts) if counts is not None and isinstance(layout, SubSteps) else layout
        elif steps.events is None:
            layout = SteppingLayout.of(dynamics_of(prepared, model), grid, counts)
        else:
            assert counts is not None
            moves = np.diff(grid.times[:: grid.steps // len(counts)]) > 0
            layout = SteppingLayout(dynamics_of(prepared, model), SubSteps.of(counts), moves, steps.events)
            level = FilledLevel.doubling(np.ones(len(moves)), np.ones(len(moves), bool))[0]
        return cls(prepared, grid.times, layout, level, None if steps.anchor is None else np.asarray(steps.anchor))

    @property
    def stepping(self) -> bool:
        return isinstance(self.layout, SteppingLayout)

    @property
    def filled(self) -> bool:
        """Whether the model steps over nodes of the grid, whose spots are then filled in."""
        return isinstance(self.level, FilledLevel)

    @property
    def reads_out(self) -> bool:
        """Whether the model's tables hold a readout. No two levels can then share theirs."""
        return (model := as_tabulated(self.model)) is not None and model._reads_out

    def simulation(self) -> Simulation:
        model = as_tabulated(self.model)
        if model is None or self.reading is None:
            return self._plain_simulation()
        scheme = self.tabulated() if self.tables is None else self
        if isinstance(self.level, FilledLevel):
            rows = jnp.repeat(self.level.table, (len(self.times) - 1) // len(self.level.table))
        else:
            layout = (self.level or self).layout
            rows = jnp.asarray(layout.sub_steps.last) % len(layout.moves)  # Padding has none, and takes the last.
        return ReadOut.of(scheme._plain_simulation(), model._readout(scheme.tables), rows, self.reading)

    def _plain_simulation(self) -> Simulation:
        times = jnp.asarray(self.times, float_type())
        if isinstance(self.level, FilledLevel):
            return FilledSimulation.of(self.model, times, self.layout, self.level, self.tables)
        if isinstance(self.level, CoarseLevel):
            return self.level.simulation(self.model, times, self._passed(self.level.times, times[0]), self.tables)
        if isinstance(self.model, GaussianModel) and not self.stepping:
            return GaussianSimulation.of(self.model, times, self.layout)
        return SteppingSimulation.of(self.model, times, self.layout, self.tables)

    def tabulated(self, now: Real | None = None) -> Self:
        """The scheme with its tables, as seen from the time `now`.

        They are the bulk of the set-up, to compile and to run. So a program of their own makes them for all others.
        """
        if not (self.stepping and (model := as_tabulated(self.model))):
            return self
        return self._replace(tables=model._tables(*_sub_steps(self._replace(model=None, tables=None), now)))  # type: ignore[arg-type]

    def seen_from(self, now: Real) -> Self:
        """The same scheme after some time has passed."""
        return self._replace(times=self._passed(self.times, now))

    def _passed(self, times: AnyArray, now: Real) -> Array:
        """These nodes, once it is `now`. If the first step alone shrank, theta would be far noisier."""
        times = jnp.asarray(times, float_type())
        return times.at[0].set(now) if self.anchor is None else times + now * jnp.maximum(1 - times / self.anchor, 0)

    @property
    def motions(self) -> int:
        """How many Brownian motions the transforms act on."""
        return self.model.normals_per_step if self.stepping else self.model._assets

    def brownian_times(self) -> np.ndarray:
        """The times, from today on, between which those motions take their increments."""
        if self.filled:
            return np.asarray(self.times)[:: (len(self.times) - 1) // len(self.layout.moves)]
        return np.asarray(self.layout.sub_steps.times(self.times) if self.stepping else self.times)

    @property
    def continuous(self) -> bool:
        """Whether the paths can be watched between the nodes."""
        if self.stepping:
            return self.layout.dynamics.gives_variance
        return isinstance(self.model, GaussianModel) and not self.model._jumps

    def factors(self) -> PyTree:
        """The shapes of `State.factors`."""
        if self.stepping:
            return self.layout.dynamics.factors
        return jax.eval_shape(lambda model: model.start().factors, self.model)

    def bonds(self) -> Bonds:
        return self.layout.dynamics.bonds(self.model) if self.stepping else known_bonds(self.model)


@set_up_jit
def _sub_steps(scheme: Scheme, now: Real | None) -> tuple[Array, Array, Array, AnyArray]:
    """The arguments of `TabulatedModel._tables`."""
    scheme = scheme if now is None else scheme.seen_from(now)
    times, layout = jnp.asarray(scheme.times, float_type()), scheme.layout
    if isinstance(scheme.level, FilledLevel):
        starts, spans = scheme.level.spans(times)
        return starts, jnp.where(layout.moves, spans, NO_LENGTH), starts[0], layout.moves & scheme.level.read
    if isinstance(scheme.level, CoarseLevel):
        times, layout = scheme._passed(scheme.level.times, times[0]), scheme.level.layout
    times = layout.times(times)
    return times[:-1], layout.lengths(times), times[0], layout.moves
