"""An exercise policy on its own, and when it exercises."""

from typing import Unpack

import jax
import jax.numpy as jnp

from jaxqmc._core.checks import show
from jaxqmc._core.compiling import compiled, set_up_jit
from jaxqmc._core.progress import Progress
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Key
from jaxqmc._exercise.events import Exercises
from jaxqmc._exercise.policy import ExercisePolicy, PolicyPricer
from jaxqmc._exercise.policy_fit import FEWEST_PATHS
from jaxqmc._exercise.rights import Unfitted, with_policy
from jaxqmc._integration.estimate import Estimate, is_printable, with_error
from jaxqmc._integration.expect import integrate
from jaxqmc._integration.layout import on_mesh_of
from jaxqmc._integration.sampling import Sampling, SamplingKeywords
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._models.base import Model
from jaxqmc._points.base import as_paths
from jaxqmc._points.keys import as_key
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.base import Product
from jaxqmc._products.on_assets import on_assets
from jaxqmc._products.rights.pricer import Policy, RightPricer
from jaxqmc._products.rights.right import Right
from jaxqmc._simulation.scheme import Scheme


class ExerciseProbabilities(Node):
    """When a right is exercised by its policy, under the pricing measure. The events exclude each other.

    Attributes:
        times: The dates of exercise. For an `American` they are those of its finer schedule, where the time of a
            cash dividend appears twice: before the drop, and after it.
        exercise: For each date, the probability of exercise then. At maturity that is the probability that an option
            is still held and pays, and 0 for a `Cancellable`.
    """

    times: tuple[float, ...] = static()
    exercise: Estimate

    def __repr__(self) -> str:
        if not (isinstance(self.exercise, Estimate) and is_printable(self.exercise)):
            return f"ExerciseProbabilities(exercise={self.exercise!r})"
        rows = map(self.exercise._entries, range(len(self.times)))
        return "\n".join(f"at {time:<9.4g} {with_error(row)}" for time, row in zip(self.times, rows, strict=True))

    _repr_html_ = Estimate._repr_html_


def fitted_right(
    product: Product, model: Model, key: AnyArray, paths: int | None = None, keep: bool = True
) -> tuple[Problem, PolicyPricer, ExercisePolicy]:
    """One right with a policy, even where it has no choice to make. That is its own, if it has one to `keep`."""
    assets, own = product._split() if isinstance(product, Product) else (None, product)
    if not isinstance(own, Right):
        raise TypeError(f"product must be a Bermudan, an American, a Cancellable or a Swaption, got {show(product)}")
    given: Policy | None = own.policy
    unfitted = own._replace(policy=Unfitted(own.basis if given is None else given.basis))
    problem = Problem.of(on_assets(unfitted, assets), model, "bridge", key)
    if not isinstance(problem.pricer, RightPricer):
        raise TypeError(f"product must not redefine its cash flows, got a {type(product).__name__}")
    right = problem.pricer._replace(policy=given if keep else None)
    return problem, *with_policy(right, problem.grid, problem.scheme, key, paths)


@compiled()
def exercise_policy(product: Product, model: Model, *, paths: int | None = None, key: Key = 0) -> ExercisePolicy:
    """Fit the rule for when to exercise, to keep it or to fit it to more paths.

    Pass the result to the product as `policy`. Pricing then fits nothing, whatever the model's numbers are.

    Args:
        product: A `Bermudan`, an `American`, a `Cancellable` or a `Swaption`.
        model: As for `price`.
        paths: How many paths the fit takes, a power of two from 1024 on. By default 2**12 to 2**15, as in `price`.
        key: As for `price`, which fits the same policy from the same key.

    Returns:
        The policy, a pytree.
    """
    if paths is not None and (paths := as_paths("paths", paths)) < FEWEST_PATHS:
        raise ValueError(f"paths must be at least {FEWEST_PATHS} to fit a policy, got {paths}")
    with Progress("jaxqmc policy", 1):
        problem, _, policy = fitted_right(product, model, as_key(key), paths, keep=False)
    valid = problem.valid
    return policy if valid is None else jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), policy)


def exercise_probabilities(
    product: Product, model: Model, **keywords: Unpack[SamplingKeywords]
) -> ExerciseProbabilities:
    """The probability that the right is exercised on each of its dates.

    They are those of the fitted policy. Near the boundary stopping and holding on are worth about the same, so another
    key moves them by more than it moves the price, and by more than their error bars.

    Args:
        product: A `Bermudan`, an `American`, a `Cancellable` or a `Swaption`.
        model, keywords: As for `price`.

    Returns:
        The probabilities, which are not discounted, with their sampling errors.
    """
    with compiled(), on_mesh_of((product, model)):
        sampling = Sampling.of(**keywords)
        with Progress("jaxqmc policy", 1, sampling.progress):
            problem, pricer, policy = fitted_right(product, model, sampling.key)
        integrand = _exercises(problem.fit, problem.scheme, pricer, problem.valid)
        return ExerciseProbabilities(policy.times, integrate(integrand, sampling, "bridge + exercise policy"))


@set_up_jit
def _exercises(fit: Fit, scheme: Scheme, pricer: PolicyPricer, valid: jax.Array | None) -> Exercises:
    simulation = scheme.simulation()
    return Exercises(fit.integrand(DiscountedPayoff(simulation, pricer)), simulation, pricer, valid)
