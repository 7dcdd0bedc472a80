"""The longer time steps on which the bias of a scheme's own is measured."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxqmc._core.derivatives import JUMP
from jaxqmc._models.base import Model
from jaxqmc._paths.grid import latest
from jaxqmc._simulation.coarsening import CoarseLevel
from jaxqmc._simulation.filling import FilledLevel
from jaxqmc._simulation.scheme import Scheme
from jaxqmc._simulation.time_steps import TimeSteps


class StepLevels(NamedTuple):
    """The levels on which the bias of the time steps is measured."""

    own: CoarseLevel | FilledLevel  # the scheme's own steps, in the shape of the others
    levels: Sequence[CoarseLevel | FilledLevel]
    order: float
    extrapolates: bool
    proven: bool  # whether the order is known to hold

    @classmethod
    def of(cls, model: Model, steps: TimeSteps, scheme: Scheme, auto: bool) -> Self:
        if steps.events is not None:
            times = scheme.brownian_times()
            # A date inside a step across a break would see the wrong variance, which the fine steps never do.
            broken = np.diff(np.searchsorted(np.sort(model._breaks()), latest(times))) > 0
            filled = FilledLevel.doubling(np.diff(times), broken | (steps.events >= 0))
            return cls(filled[0], filled, steps.order, False, True)
        own, levels = CoarseLevel.all_of(steps, scheme.layout)
        # What a basket's bridge leaves on exact paths is small, and of no one order.
        extrapolates = auto and steps.order == 1 and own is levels[0] and scheme.model.steps_per_year is not None
        # Merged normals do not keep a step's jumps in their places, so extrapolation would multiply their noise.
        if extrapolates and scheme.stepping and not steps.continuous:
            extrapolates = jax.eval_shape(Scheme.simulation, scheme).smoothness > JUMP
        return cls(own, levels, steps.order, extrapolates, model._step_order is not None)
