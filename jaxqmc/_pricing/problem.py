"""A product, a model and a method, joined into one integrand."""

from collections.abc import Iterator
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_times, finite_leaves, holds, known, show
from jaxqmc._core.compiling import loop_jit, set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.functions import functions_in
from jaxqmc._core.numerics import float_type
from jaxqmc._core.progress import Progress
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._exercise.martingale import AUTO_TRANSFORM, MartingaleFit, rights_in
from jaxqmc._exercise.rights import policy_biases, with_exercise_times, with_policies
from jaxqmc._integration.estimate import Estimate, OwnBias
from jaxqmc._integration.expect import Stage, doublings, settle
from jaxqmc._integration.levels import Levels
from jaxqmc._integration.sampling import Sampling
from jaxqmc._market.curve import term_knots
from jaxqmc._methods.auto.blur import for_steps
from jaxqmc._methods.auto.importance import fit_importance
from jaxqmc._methods.auto.local import LocalAuto
from jaxqmc._methods.base import DiscountedPayoff, Fit, Method
from jaxqmc._methods.choice import MethodLike, choose_control, default_method, name_of, published_method
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import is_lognormal
from jaxqmc._models.hybrid.composite import joined
from jaxqmc._models.local.tabulated import as_tabulated
from jaxqmc._paths.grid import Grid, merged
from jaxqmc._pricing.checked import CheckedPayoff, assemble
from jaxqmc._pricing.pilot import context_of
from jaxqmc._pricing.rare_payments import with_rare_payments
from jaxqmc._pricing.steps import StepLevels, readings, time_steps
from jaxqmc._products.base import Product
from jaxqmc._products.custom import is_custom, pricer_of
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.coarsening import CoarseLevel
from jaxqmc._simulation.filling import FilledLevel
from jaxqmc._simulation.scheme import Scheme
from jaxqmc._simulation.time_steps import TimeSteps
from jaxqmc.transforms import Transform

# A tolerance multiplies the time steps by at most this.
_MOST_REFINEMENT = 32
_FEW_NORMALS = 32
_RARE_REACH = 0.2  # a chance five standard deviations out changes e-fold over a fifth of one


class Problem(NamedTuple):
    """All that is settled before any point is drawn."""

    product: Product
    model: Model
    grid: Grid
    scheme: Scheme  # with its tables, which hold for today's model and its own steps
    pricer: PathPricer
    method: Method  # a `Fit` once the problem is `fitted`
    name: str  # of the method that was asked for
    valid: Array | None  # whether the traced inputs keep their rules
    levels: StepLevels | None  # None where the time steps leave no bias
    refinement: int  # of the time steps
    unseen: Array | None = None  # the value of rare payments that the fit may miss

    @classmethod
    def of(
        cls, product: Product, model: Model, method: MethodLike, key: AnyArray, pad: bool = False, refinement: int = 1
    ) -> Self:
        """With `refinement` times as many time steps as the model asks for."""
        return cls.planned(product, model, method, key, pad, refinement).fitted(key)

    @classmethod
    def planned(
        cls, product: Product, model: Model, method: MethodLike, key: AnyArray, pad: bool = False, refinement: int = 1
    ) -> Self:
        """The same before the method is fitted: the checks, the grid, any policies, and the choice of a method."""
        check_types(product, model)
        name = name_of(method)
        rules = finite_leaves("product", product) + finite_leaves("model", model)
        auto, valid = name == "auto", holds(rules + product._rules() + model._rules())
        product, model = as_floats((product._reduced() if auto else product, model))
        if auto and product._reads_one_date() and not (product._holds_rights or any(map(is_custom, product._parts()))):
            model = model._for_one_date()  # A user's product may read the factors too.
        # Most of a rough model's variance lies in the conditioning normals, which the paper's transforms must reach.
        model = joined(model, stepped=not (auto or model._is_markov))
        if exercisable := product._holds_rights:
            check_markov(product, model)
            product = with_exercise_times(
                product, merged([*as_times("dates", model.dates), *term_knots(model._curves())])
            )
        continuous = any(part._continuous for part in product._parts())

        def on(steps: TimeSteps) -> tuple[Scheme, PathPricer]:
            scheme, grid = Scheme.of(model, steps, product._reads_one_date()), steps.grid
            if scheme.reads_out:
                scheme = scheme._replace(reading=readings(product, grid).best)
            if continuous:
                check_continuous(scheme)
            pricer = pricer_of(product, context_of(scheme := scheme.tabulated(), grid, key))
            return scheme, with_policies(pricer, grid, scheme, key) if exercisable else pricer

        scheme, pricer = on(steps := time_steps(product, model, auto, refinement))
        biased = steps.counts is not None
        if not auto or (exercisable and rights_in(pricer)):
            chosen = published_method(AUTO_TRANSFORM if auto else method, scheme)
        else:
            control = choose_control(scheme, pricer, biased)
            # Normals that follow those of the path would move with its length, and the result with them.
            fixed = pricer.bridge_normals or control.uniforms or functions_in(pricer) or exercisable
            if pad and is_lognormal(model) and not (biased or fixed):
                scheme, pricer = on(steps := steps._replace(grid=steps.grid.padded()))
            chosen = default_method(scheme, pricer, control, continuous)
        levels = StepLevels.of(product, model, steps, scheme, auto) if biased else None
        return cls(product, model, steps.grid, scheme, pricer, chosen, name, valid, levels, refinement)

    def fitted(self, key: AnyArray) -> Self:
        """With the method's fit, and with importance sampling if the product seldom pays."""
        still = constant((self.scheme, self.pricer))
        fit = self.method if isinstance(self.method, Fit) else fit_method(self.method, *still, key)
        if self.product._holds_rights and rights_in(self.pricer):
            return self._replace(method=MartingaleFit(fit))
        # A second program, which is compiled only where it may be needed.
        if fit.rare is not None and np.any(True if known(fit.rare) is None else fit.rare):
            fit = _fit_importance(fit, *still, key)
        unseen = None
        if self.name == "auto":
            fit, unseen = with_rare_payments(fit, *still, lambda fit: self._replace(method=fit).sampled()[0])
        return self._replace(method=fit, unseen=unseen)

    @property
    def fit(self) -> Fit:
        assert isinstance(self.method, Fit)
        return self.method

    @property
    def description(self) -> str:
        """The method that runs."""
        extrapolation = " + extrapolation" if self.levels and self.levels.extrapolates else ""
        steps = f", {self.refinement} times the time steps" if self.refinement > 1 else ""
        return self.fit.describe(self.name, self.pricer) + extrapolation + steps

    def tabulated(self, model: Model | None = None, now: Real | None = None) -> Scheme:
        """The scheme with its tables; under another `model`, or seen from another time."""
        if model is None and now is None and self.scheme.tables is not None:
            return self.scheme
        return (self.scheme if model is None else self.scheme._replace(model=model)).tabulated(now)

    def integrand(self, scheme: Scheme | None = None, now: Real | None = None) -> CheckedPayoff:
        """The discounted payoff; on another `tabulated` scheme, or seen from another time, with the same fit."""
        inner, terms, payment_size = assemble(self.fit, scheme or self.tabulated(), self.pricer, now)
        found = self.fit.has_direction
        shown = True if found is None else known(found)
        maybe_flat, flat = (~found, False) if found is not None and shown is None else (None, not shown)
        names = type(self.product).__name__, self.name
        inner = inner._settled()
        return CheckedPayoff(inner, terms, payment_size, self.valid, maybe_flat, flat, self.pricer.smoothness, *names)

    def on(self, level: CoarseLevel | FilledLevel, length: int = 1) -> Self:
        """The same pricer and fit, with that level's time steps, which are `length` times as long as its own."""
        tables = self.scheme.tables if self.levels and level is self.levels.own else None
        fit = for_steps(self.fit, length / self.refinement)
        return self._replace(scheme=self.scheme._replace(level=level, tables=tables), method=fit)

    def sampled(
        self, model: Model | None = None, now: Real | None = None, blurred: bool = False
    ) -> tuple[CheckedPayoff, Levels | None]:
        """`integrand`, in the form that shares a compiled program with the levels of its time steps; and those."""

        def of(problem: Problem, scheme: Scheme | None = None) -> CheckedPayoff:
            integrand = problem.integrand(scheme or problem.tabulated(model, now), now)
            return cast(CheckedPayoff, integrand._blurred()) if blurred else integrand

        if self.levels is None:
            return of(self), None
        own, levels, order, extrapolates, proven, extremes = self.levels
        fine, middle, coarse = (self.on(level, 2**index) for index, level in enumerate(levels))
        scheme = middle.tabulated(model, now)
        # Those two levels share their tables.
        shared = scheme._replace(level=levels[-1]) if scheme.filled and not scheme.reads_out else None
        finest = fine.tabulated(model, now)
        integrands = [of(fine, finest), of(middle, scheme), of(coarse, shared)]
        integrands += [of(fine, finest._replace(reading=reading)) for reading in extremes]
        if finest.tables is not None and (tabulated := as_tabulated(finest.model)):
            integrands += [of(fine, finest._replace(tables=other)) for other in tabulated._alternatives(finest.tables)]
        value = integrands[0] if own is levels[0] else of(self.on(own))
        return value, Levels(integrands, order, extrapolates, proven)

    def stages(self, sampling: Sampling, progress: Progress, bias: OwnBias | None) -> Iterator[Stage]:
        """The prices from more and more points, with this `bias` besides that of the time steps."""
        integrand, levels = self.sampled()
        return doublings(integrand, sampling, self.description, progress, None if bias is None else bias.size, levels)

    def own_bias(self, sampling: Sampling) -> OwnBias | None:
        """The bias of the price that is the product's own, if it has any."""
        parts = policy_biases(self.pricer, self.scheme, sampling.key) if self.product._holds_rights else []
        parts += [] if self.unseen is None else [OwnBias(self.unseen, _RARE_REACH)]
        if len(parts) < 2:
            return constant(parts[0]) if parts else None
        sizes, reaches = (jnp.array(column) for column in zip(*constant(parts), strict=True))
        return OwnBias(sizes.sum(), reaches.min())


def refined(
    product: Product, model: Model, method: MethodLike, sampling: Sampling, pad: bool
) -> tuple[Problem, Estimate]:
    """The price, and the problem with as many time steps as its tolerance took."""
    refinement = 1
    with Progress("jaxqmc", 1, sampling.progress) as progress:
        while True:
            problem = Problem.of(product, model, method, sampling.key, pad, refinement)
            # A transform that the user gives fixes the dimension.
            refinable = refinement < _MOST_REFINEMENT and not isinstance(method, Transform)
            stages = problem.stages(sampling, progress, problem.own_bias(sampling))
            estimate, refine = settle(stages, sampling, refinable)
            if not refine:
                return problem, estimate
            refinement, sampling = 2 * refinement, sampling._replace(paths=estimate.paths, starts_small=False)


def fit_method(method: Method, scheme: Scheme, pricer: PathPricer, key: AnyArray) -> Fit:
    """The method's fit. A pilot run through many time steps is worth the compiler's optimisations."""
    long = scheme.stepping and len(scheme.times) * scheme.motions > _FEW_NORMALS and not isinstance(method, LocalAuto)
    return (_long_fit if long else _short_fit)(method, scheme, pricer, key)


def _fit(method: Method, scheme: Scheme, pricer: PathPricer, key: AnyArray) -> Fit:
    assert callable(method)
    return method(DiscountedPayoff(scheme.simulation(), pricer), key)


_short_fit, _long_fit = set_up_jit(_fit), loop_jit(_fit)


@jax.jit
def _fit_importance(fit: Fit, scheme: Scheme, pricer: PathPricer, key: AnyArray) -> Fit:
    return fit_importance(fit, DiscountedPayoff(scheme.simulation(), pricer), key)


def check_types(product: object, model: object) -> None:
    if isinstance(product, Model) and isinstance(model, Product):
        raise TypeError(
            f"product comes before model, got a {type(product).__name__} as product and a "
            f"{type(model).__name__} as model. Swap them"
        )
    if not isinstance(product, Product):
        raise TypeError(f"product must be a product, such as jaxqmc.Asian(...), got {show(product)}")
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model, such as jaxqmc.BlackScholes(...), got {show(model)}")


def check_continuous(scheme: Scheme) -> None:
    advice, name = "Monitor at discrete times instead", scheme.model._name
    if not scheme.continuous:
        reason = "whose steps give no State.variance" if scheme.stepping else "which jumps"
        raise ValueError(f"continuous must be False under {name}, {reason}, got True. {advice}")


def check_markov(product: Product, model: Model) -> None:
    if not model._is_markov:
        raise ValueError(
            f"product must have no early exercise under {model._name}, since the best decision depends on the whole "
            f"past, got {type(product).__name__}(...)"
        )


def as_floats(tree: PyTree) -> PyTree:
    """Every leaf as an array of the one float type, so that no mix of numbers and arrays compiles anew."""
    dtype = float_type()

    def convert(leaf: Real) -> AnyArray:
        if not isinstance(leaf, jax.core.Tracer):
            return np.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)

    return jax.tree.map(convert, tree)
