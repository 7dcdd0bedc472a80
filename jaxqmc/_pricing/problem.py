"""A product, a model and a method, joined into one integrand."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import known
from jaxqmc._core.compiling import loop_jit, set_up_jit
from jaxqmc._core.derivatives import JUMP, KINK, constant
from jaxqmc._core.progress import Progress
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._exercise.rights import policy_biases
from jaxqmc._integration.estimate import Estimate, OwnBias, Terms
from jaxqmc._integration.expect import Stage, doublings, settle
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.levels import Levels
from jaxqmc._integration.sampling import Sampling
from jaxqmc._methods.auto.blur import for_steps
from jaxqmc._methods.auto.importance import fit_importance
from jaxqmc._methods.auto.local import LocalAuto
from jaxqmc._methods.auto.rarity import most_chance
from jaxqmc._methods.base import Fit, Method
from jaxqmc._methods.choice import MethodLike
from jaxqmc._methods.controls.barrier_hedge import HedgedBarrier
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import GaussianSimulation
from jaxqmc._paths.grid import Grid, latest
from jaxqmc._pricing.checked import CheckedPayoff
from jaxqmc._pricing.plan import Plan
from jaxqmc._pricing.rare_payments import with_rare_payments
from jaxqmc._products.base import Product
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.coarsening import CoarseLevel
from jaxqmc._simulation.filling import FilledLevel
from jaxqmc._simulation.scheme import Scheme
from jaxqmc._simulation.time_steps import TimeSteps
from jaxqmc.transforms import Transform

# A tolerance multiplies the time steps by at most this.
_MOST_REFINEMENT = 32
_FEW_NORMALS = 32
_MOST_PATHS = 2.0**32  # in all replicates together
_LEAST_DEVIATION = 1e-4
_RARE_REACH = 0.2  # a chance five standard deviations out changes e-fold over a fifth of one


class Stepping(NamedTuple):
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


class Problem(NamedTuple):
    """All that is settled before any point is drawn."""

    product: Product
    model: Model
    grid: Grid
    scheme: Scheme
    pricer: PathPricer
    fit: Fit
    method: str  # what was asked for
    valid: Array | None  # whether the traced inputs keep their rules
    stepping: Stepping | None = None  # None where the time steps leave no bias
    refinement: int = 1  # of the time steps
    tables: PyTree = None  # those of the scheme, for today's model and its own steps
    unseen: Array | None = None  # the value of rare payments that the fit may miss

    @classmethod
    def of(
        cls, product: Product, model: Model, method: MethodLike, key: AnyArray, pad: bool = False, refinement: int = 1
    ) -> Self:
        """The `Plan` for these arguments, with its fit."""
        product, model, grid, scheme, tabulated, pricer, chosen, name, valid, steps = Plan.of(
            product, model, method, key, pad, refinement
        )
        still = constant(tabulated)
        fit = chosen if isinstance(chosen, Fit) else fitted(chosen, still, constant(pricer), key)
        # A second program, which is compiled only where it may be needed.
        if fit.rare is not None and np.any(True if known(fit.rare) is None else fit.rare):
            fit = _fit_importance(fit, still, constant(pricer), key)
        stepping = None if steps.counts is None else Stepping.of(model, steps, scheme, name == "auto")
        problem = cls(product, model, grid, scheme, pricer, fit, name, valid, stepping, refinement, tabulated.tables)
        if name != "auto":
            return problem
        aimed, unseen = with_rare_payments(fit, still, constant(pricer), lambda: problem.sampled()[0])
        return problem._replace(fit=aimed, unseen=unseen)

    @property
    def description(self) -> str:
        """The method that runs."""
        extrapolation = " + extrapolation" if self.stepping and self.stepping.extrapolates else ""
        steps = f", {self.refinement} times the time steps" if self.refinement > 1 else ""
        return self.fit.describe(self.method, self.pricer) + extrapolation + steps

    def tabulated(self, model: Model | None = None, now: Real | None = None) -> Scheme:
        """The scheme with its tables; under another `model`, or seen from another time."""
        if model is None and now is None and self.tables is not None:
            return self.scheme._replace(tables=self.tables)
        return (self.scheme if model is None else self.scheme._replace(model=model)).tabulated(now)

    def integrand(self, scheme: Scheme | None = None, now: Real | None = None) -> CheckedPayoff:
        """The discounted payoff; on another `tabulated` scheme, or seen from another time, with the same fit."""
        inner, terms, payment_size = assemble(self.fit, scheme or self.tabulated(), self.pricer, now)
        found = self.fit.has_direction
        shown = True if found is None else known(found)
        maybe_flat, flat = (~found, False) if found is not None and shown is None else (None, not shown)
        names = type(self.product).__name__, self.method
        inner = inner._settled()
        return CheckedPayoff(inner, terms, payment_size, self.valid, maybe_flat, flat, self.pricer.smoothness, *names)

    def on(self, level: CoarseLevel | FilledLevel, length: int = 1) -> Self:
        """The same pricer and fit, with that level's time steps, which are `length` times as long as its own."""
        tables = self.tables if self.stepping and level is self.stepping.own else None
        fit = for_steps(self.fit, length / self.refinement)
        return self._replace(scheme=self.scheme._replace(level=level), fit=fit, tables=tables)

    def sampled(
        self, model: Model | None = None, now: Real | None = None, blurred: bool = False
    ) -> tuple[CheckedPayoff, Levels | None]:
        """`integrand`, in the form that shares a compiled program with the levels of its time steps; and those."""

        def of(problem: Problem, scheme: Scheme | None = None) -> CheckedPayoff:
            integrand = problem.integrand(scheme or problem.tabulated(model, now), now)
            return cast(CheckedPayoff, integrand._blurred()) if blurred else integrand

        if self.stepping is None:
            return of(self), None
        own, levels, order, extrapolates, proven = self.stepping
        fine, middle, coarse = (self.on(level, 2**index) for index, level in enumerate(levels))
        scheme = middle.tabulated(model, now)
        shared = scheme._replace(level=levels[-1]) if scheme.filled else None  # Those two levels share their tables.
        integrands = [of(fine), of(middle, scheme), of(coarse, shared)]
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


def solve(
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


def fitted(method: Method, scheme: Scheme, pricer: PathPricer, key: AnyArray) -> Fit:
    """The method's fit. A pilot run through many time steps is worth the compiler's optimisations."""
    long = scheme.stepping and len(scheme.times) * scheme.motions > _FEW_NORMALS and not isinstance(method, LocalAuto)
    return (_long_fit if long else _short_fit)(method, scheme, pricer, key)


def _fit(method: Method, scheme: Scheme, pricer: PathPricer, key: AnyArray) -> Fit:
    assert callable(method)
    return method(scheme.simulation(), pricer, key)


_short_fit, _long_fit = set_up_jit(_fit), loop_jit(_fit)


@jax.jit
def _fit_importance(fit: Fit, scheme: Scheme, pricer: PathPricer, key: AnyArray) -> Fit:
    return fit_importance(fit, scheme.simulation(), pricer, key)


@set_up_jit
def assemble(fit: Fit, scheme: Scheme, pricer: PathPricer, now: Real | None) -> tuple[Integrand, Terms, Array]:
    """The integrand as seen from the time `now`, with its terms and the size of a payment."""
    scheme = scheme if now is None else scheme.seen_from(now)
    simulation = scheme.simulation()
    pricer = pricer.under(scheme) if isinstance(pricer, HedgedBarrier) else pricer
    integrand, notional = fit.integrand(simulation, pricer), pricer.notional(simulation.spot)
    payment_size = (simulation.spot.max() if notional is None else notional) * float(integrand._smoothness <= KINK)
    payment_size = payment_size if (most := pricer.most_paid()) is None else jnp.minimum(payment_size, most)
    if not isinstance(simulation, GaussianSimulation):
        return integrand, Terms(notional), payment_size
    # A payment that no path has made counts as one path's, unless its chance is known to be smaller still.
    payment_size *= jnp.minimum(_MOST_PATHS * constant(most_chance(simulation, pricer)), 1)
    deviations = simulation.deviations()
    return (
        integrand,
        _terms(notional, deviations, pricer.smoothness == JUMP),
        jnp.where(deviations.any(), payment_size, 0),
    )


def _terms(notional: Array | None, deviations: Array, jumps: bool) -> Terms:
    """In float32, the last digit of a spot can be a noticeable share of how far it moves, as within an hour."""
    if deviations.dtype == np.float64:
        return Terms(notional)
    deviation = constant(jnp.sqrt(jnp.sum(deviations**2, axis=0)).max())
    leverage = jnp.where(deviation > 0, 1 / jnp.maximum(deviation, _LEAST_DEVIATION), 1)
    # A jump's size is a quarter of its notional, and the density is at most 0.4.
    return Terms(notional * jnp.maximum(leverage / 10, 1) if jumps and notional is not None else notional, leverage)
