"""Which time steps serve a product under a model, and the longer ones on which their bias is measured."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxqmc._core.checks import as_times
from jaxqmc._core.derivatives import JUMP, KINK
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import is_lognormal
from jaxqmc._models.local.tabulated import as_tabulated, is_local
from jaxqmc._paths.grid import Grid, latest
from jaxqmc._products.base import Context, Product
from jaxqmc._products.custom import is_custom, is_fitted, pricer_of
from jaxqmc._products.on_assets import placed_parts
from jaxqmc._products.pricer import on_line
from jaxqmc._simulation.coarsening import CoarseLevel
from jaxqmc._simulation.dynamics import known_bonds
from jaxqmc._simulation.filling import FilledLevel
from jaxqmc._simulation.readout import Reading, Readings
from jaxqmc._simulation.scheme import Scheme
from jaxqmc._simulation.time_steps import TimeSteps


def time_steps(product: Product, model: Model, auto: bool, refinement: int) -> TimeSteps:
    """`refinement` times as many as the model asks for. Only `auto` may skip dates, fill them in or pad them."""
    parts, life = product._parts(), product.maturity
    watching = [(part, assets) for part, assets in placed_parts(product) if part._continuous]
    basket = any(
        (model._assets if own is None else np.size(own)) > 1 or part._weights is not None for part, own in watching
    )
    given = product._dates(exact_bridge=False)
    needed = product._dates(exact_bridge=True) if watching else given
    # A date inside a merged step sees that step's end, so a policy would look ahead.
    whole = product._holds_rights
    local = as_tabulated(model) if auto and not whole and is_local(model) else None
    if local and product._reads_one_date() and 0 < life <= latest(local._matched_until):
        return TimeSteps.few(model, given, life, refinement).lasting(model, ())
    if basket or (watching and (model.steps_per_year is not None or model._has_random_rates())):
        dates, steps = given, TimeSteps.exact(model, needed, life, True).watched(model, given, refinement, basket)
    else:
        dates = needed if auto and is_lognormal(model) else given
        if (
            auto
            and is_local(model)
            and not any(map(is_fitted, parts))
            and (filled := _filled(product, model, refinement))
        ):
            return filled
        steps = TimeSteps.exact(model, dates, life, bool(watching)).divided(model, refinement, whole)
    if whole:
        fixed = [*product._fixed_dates(), *as_times("dates", model.dates), *model._knots(life, bool(watching)), life]
        steps = steps._replace(anchor=min((time for time in fixed if time > latest(0)), default=None))
    # A user's function takes all its dates at once, so it compiles anew when one has passed.
    return steps.lasting(model, () if any(map(is_custom, parts)) else dates) if auto and not whole else steps


def _filled(product: Product, model: Model, refinement: int) -> TimeSteps | None:
    """Longer steps, for a payoff that jumps. For any other, their bias would exceed its small sampling error."""
    dates, life = product._dates(exact_bridge=False), product.maturity
    grid = Grid.through(dates, life)
    pricer = pricer_of(product, Context(grid, model._shape, lambda: None, None, lambda: known_bonds(model)))
    capable = on_line(pricer)
    if pricer.smoothness > JUMP or (capable and capable.line_smoothness > KINK):
        return None
    return TimeSteps.filled(model, dates, life, refinement, dense_only=not capable)


def readings(product: Product, grid: Grid) -> Readings:
    """Where a product's dates stand apart."""
    parts = product._parts()
    main = [time for part in parts for time in part._main_dates()]
    return Readings.of(grid, product._fixed_dates(), main, [part.maturity for part in parts])


class StepLevels(NamedTuple):
    """The levels on which the bias of the time steps is measured."""

    own: CoarseLevel | FilledLevel  # the scheme's own steps, in the shape of the others
    levels: Sequence[CoarseLevel | FilledLevel]
    order: float
    extrapolates: bool
    proven: bool  # whether the order is known to hold
    extremes: Sequence[Reading]  # of any readout

    @classmethod
    def of(cls, product: Product, model: Model, steps: TimeSteps, scheme: Scheme, auto: bool) -> Self:
        extremes = readings(product, steps.grid)[1:] if scheme.reads_out else ()
        if steps.events is not None:
            times = scheme.brownian_times()
            # A date inside a step across a break would see the wrong variance, which the fine steps never do.
            broken = np.diff(np.searchsorted(np.sort(model._breaks()), latest(times))) > 0
            filled = FilledLevel.doubling(np.diff(times), broken | (steps.events >= 0))
            return cls(filled[0], filled, steps.order, False, True, extremes)
        own, levels = CoarseLevel.all_of(steps, scheme.layout)
        # What a basket's bridge leaves on exact paths is small, and of no one order.
        extrapolates = auto and steps.order == 1 and own is levels[0] and scheme.model.steps_per_year is not None
        # Merged normals do not keep a step's jumps in their places, so extrapolation would multiply their noise.
        if extrapolates and scheme.stepping and not steps.continuous:
            extrapolates = jax.eval_shape(Scheme.simulation, scheme).smoothness > JUMP
        return cls(own, levels, steps.order, extrapolates, model._step_order is not None, extremes)
