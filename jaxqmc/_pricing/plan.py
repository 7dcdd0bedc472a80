"""The part of pricing that runs on the host: checks, the time grid, and the choice of a method."""

import functools
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_times, finite_leaves, holds, show
from jaxqmc._core.derivatives import JUMP, KINK, constant
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._exercise.hedged import rights_in
from jaxqmc._exercise.rights import exercise_method, with_exercise_times, with_policies
from jaxqmc._market.curve import term_knots
from jaxqmc._methods.auto.fit import Auto
from jaxqmc._methods.auto.local import LocalAuto
from jaxqmc._methods.base import Method
from jaxqmc._methods.choice import MethodLike, name_of, published_method
from jaxqmc._methods.controls.barrier_hedge import hedged
from jaxqmc._methods.controls.lognormal import choose_control
from jaxqmc._models.base import Model
from jaxqmc._paths.grid import Grid, latest, merged
from jaxqmc._pricing.pilot import pilot_paths
from jaxqmc._products.base import Context, Product
from jaxqmc._products.custom import is_custom, is_fitted, pricer_of
from jaxqmc._products.pricer import PathPricer, on_line
from jaxqmc._simulation.scheme import Scheme, is_local, is_lognormal
from jaxqmc._simulation.time_steps import TimeSteps


class Plan(NamedTuple):
    """A product and a model on one grid, with the method that is still to be fitted."""

    product: Product
    model: Model
    grid: Grid
    scheme: Scheme
    tabulated: Scheme  # the same with its tables, which hold for today's model alone
    pricer: PathPricer
    method: Method
    name: str  # of the method that was asked for
    valid: Array | None  # whether the traced inputs keep their rules
    steps: TimeSteps

    @classmethod
    def of(
        cls, product: Product, model: Model, method: MethodLike, key: AnyArray, pad: bool = False, refinement: int = 1
    ) -> Self:
        """With `refinement` times as many time steps as the model asks for."""
        _check_types(product, model)
        name = name_of(method)
        rules = finite_leaves("product", product) + finite_leaves("model", model)
        valid = holds(rules + product._rules() + model._rules())
        product, model = _as_floats((product._reduced() if name == "auto" else product, model))
        if exercisable := product._holds_rights:
            dates = merged([*as_times("dates", model.dates), *term_knots(model._curves())])
            product = with_exercise_times(product, dates)

        def on(steps: TimeSteps) -> tuple[Scheme, Scheme, PathPricer]:
            scheme, grid = Scheme.of(model, steps), steps.grid
            if continuous:
                _check_continuous(scheme)
            still = constant(tabulated := scheme.tabulated())
            context = Context(grid, model._shape, scheme.factors, functools.partial(pilot_paths, still, grid, key))
            pricer = pricer_of(product, context)
            return scheme, tabulated, with_policies(pricer, grid, still, key) if exercisable else pricer

        continuous = any(part._continuous for part in product._parts())
        steps = _time_steps(product, model, name == "auto", refinement)
        scheme, tabulated, pricer = on(steps)
        if exercisable and rights_in(pricer):
            chosen = exercise_method(method, scheme)
        elif name == "auto":
            control = choose_control(scheme, pricer)
            # Normals that follow those of the path would move with its length, and the result with them.
            fixed = pricer.bridge_normals or (control and control.uniforms) or functions_in(pricer) or exercisable
            if pad and is_lognormal(model) and steps.counts is None and not fixed:
                scheme, tabulated, pricer = on(steps := steps._replace(grid=steps.grid.padded()))
            if steps.counts is not None and not exercisable:
                pricer = hedged(pricer, constant(tabulated), key)
            local = not continuous and LocalAuto.applies(scheme, pricer)
            chosen = LocalAuto.of(scheme, pricer) if local else Auto.of(scheme, pricer, control)
        else:
            chosen = published_method(method, scheme)
        return cls(product, model, steps.grid, scheme, tabulated, pricer, chosen, name, valid, steps)


def _time_steps(product: Product, model: Model, auto: bool, refinement: int) -> TimeSteps:
    parts, life = product._parts(), product.maturity
    watching = [part for part in parts if part._continuous]
    basket = any(model._assets > 1 or part._weights is not None for part in watching)
    given = product._dates(exact_bridge=False)
    needed = product._dates(exact_bridge=True) if watching else given
    # A date inside a merged step sees that step's end, so a policy would look ahead.
    whole = product._holds_rights
    if basket or (watching and model.steps_per_year is not None):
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
    pricer = pricer_of(product, Context(Grid.through(dates, life), model._shape, lambda: None, None))
    capable = on_line(pricer)
    if pricer.smoothness > JUMP or (capable and capable.line_smoothness > KINK):
        return None
    return TimeSteps.filled(model, dates, life, refinement, dense_only=not capable)


def _check_types(product: object, model: object) -> None:
    if isinstance(product, Model) and isinstance(model, Product):
        raise TypeError(
            f"product comes before model, got a {type(product).__name__} as product and a "
            f"{type(model).__name__} as model. Swap them"
        )
    if not isinstance(product, Product):
        raise TypeError(f"product must be a product, such as jaxqmc.Asian(...), got {show(product)}")
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model, such as jaxqmc.BlackScholes(...), got {show(model)}")


def _check_continuous(scheme: Scheme) -> None:
    advice, name = "Monitor at discrete times instead", type(scheme.model).__name__
    if not scheme.continuous:
        reason = "whose steps give no State.variance" if scheme.stepping else "which jumps"
        raise ValueError(f"continuous must be False under {name}, {reason}, got True. {advice}")


def _as_floats(tree: PyTree) -> PyTree:
    """Every leaf as an array of the one float type, so that no mix of numbers and arrays compiles anew."""
    dtype = float_type()

    def convert(leaf: Real) -> AnyArray:
        if not isinstance(leaf, jax.core.Tracer):
            return np.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)

    return jax.tree.map(convert, tree)
