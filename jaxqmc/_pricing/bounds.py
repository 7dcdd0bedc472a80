"""A lower and an upper bound on the value of a product with exercise rights."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import show
from jaxqmc._core.compiling import compiled, set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import power_of_two_below
from jaxqmc._core.progress import Progress
from jaxqmc._core.pytree import Node
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._exercise.duality import DualityGap
from jaxqmc._exercise.martingale import PolicyRunner, map_rights, rights_in
from jaxqmc._exercise.policy import PolicyPricer
from jaxqmc._integration.estimate import Estimate, is_printable, summarise, with_error
from jaxqmc._integration.expect import settle
from jaxqmc._integration.layout import on_mesh_of
from jaxqmc._integration.sampling import Sampling, SamplingKeywords
from jaxqmc._methods.choice import MethodLike
from jaxqmc._models.base import Model
from jaxqmc._points.base import as_paths
from jaxqmc._points.pilot import Purpose
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.base import Product
from jaxqmc._products.rights.right import Right
from jaxqmc._simulation.scheme import Scheme

# Each point of a block starts branches at all its dates, so a block is small.
_BLOCK = 64


class Bounds(Node):
    """Estimates of two numbers between which the value with the best exercise lies.

    Attributes:
        lower: The value of the fitted policy if the holder decides, and the dual bound if the issuer does.
        upper: The other one.
    """

    lower: Estimate
    upper: Estimate

    def __repr__(self) -> str:
        if not all(isinstance(item, Estimate) and is_printable(item) for item in (self.lower, self.upper)):
            return f"Bounds(lower={self.lower!r}, upper={self.upper!r})"
        return f"lower  {with_error(self.lower)}\nupper  {with_error(self.upper)}"

    _repr_html_ = Estimate._repr_html_


def bounds(
    product: Product,
    model: Model,
    *,
    method: MethodLike = "auto",
    outer_paths: int | None = None,
    branches: int | None = None,
    **keywords: Unpack[SamplingKeywords],
) -> Bounds:
    """Bound the value from both sides: by the fitted policy, and by Andersen and Broadie's (2004) dual.

    No finite schedule bounds an `American` from above. Its dual bound adds the extrapolation over the dates, and has
    what that may leave as its `bias`.

    Args:
        product: A `Bermudan`, an `American`, a `Cancellable`, a `Swaption`, or a `Portfolio` that holds some.
        model, method, keywords: As for `price`. They apply to the value of the policy.
        outer_paths: The points in each replicate of the dual bound, a power of two. By default 64, and down to 8 for
            many dates.
        branches: How many paths branch off at each date of each of those, a power of two. More make the bound tighter.
            By default 256, and down to 16 for many dates.

    Returns:
        The two bounds, each with its error.
    """
    outer_paths = None if outer_paths is None else as_paths("outer_paths", outer_paths)
    branches = None if branches is None else as_paths("branches", branches)
    if isinstance(product, Product) and not any(isinstance(part, Right) for part in product._parts()):
        raise TypeError(f"product must have an exercise right, as a Bermudan has, got {show(product)}. Use price")
    with compiled(), on_mesh_of((product, model)):
        sampling = Sampling.of(**keywords)
        with Progress("jaxqmc bounds", 1, sampling.progress):
            problem = Problem.of(product, model, method, sampling.key)
        rights = rights_in(problem.pricer)
        lower = upper = _value(problem, sampling, -1)
        if any(pricer.right.mixture is not None for pricer, _ in rights):
            upper = _value(problem, sampling, 1)
        extrapolation, estimates = constant(abs(upper.value - lower.value)), {-1: lower, 1: upper}
        for index, (pricer, quantity) in enumerate(constant(rights)):
            key = Purpose.DUAL_BOUND.key(sampling.key, index)
            gap = _gap(constant(problem.scheme), pricer, sampling._replace(key=key), outer_paths, branches)
            for side, estimate in estimates.items():
                held = jnp.maximum(side * pricer.right.side * quantity, 0)
                bias = jnp.where(held > 0, pricer.right.error_ratio * extrapolation, 0)
                estimates[side] = _moved(estimate, side * held * gap, bias)
        return Bounds(estimates[-1], estimates[1])


def _value(problem: Problem, sampling: Sampling, side: int) -> Estimate:
    """That of the policies. An `American` is extrapolated only where that moves the bound outwards."""

    def bounded(pricer: PolicyPricer, quantity: Real) -> PolicyPricer:
        if (mixture := pricer.right.mixture) is None:
            return pricer
        mixture = jnp.where(side * quantity > 0, mixture, np.eye(len(mixture))[0])
        return pricer._replace(right=pricer.right._replace(mixture=mixture))

    problem = problem._replace(pricer=map_rights(bounded, problem.pricer))
    with Progress("jaxqmc bounds", 1, sampling.progress) as progress:
        return settle(problem.stages(sampling, progress, None), sampling)[0]


def _gap(scheme: Scheme, pricer: PolicyPricer, sampling: Sampling, paths: int | None, branches: int | None) -> Array:
    """The replicates of the distance from the policy's value to its dual bound."""
    # The work goes as the square of the number of dates.
    dates = len(pricer.right.nodes)
    paths = paths or min(max(power_of_two_below(2**10 / dates), 8), 64)
    branches = branches or min(max(power_of_two_below(2**11 / dates), 16), 256)
    integrand = _duality_gap(scheme, pricer, sampling.key)._replace(branches=branches)
    with Progress("jaxqmc dual bound", 1, sampling.progress) as progress:
        return sampling._replace(block_size=min(paths, _BLOCK)).means(integrand, 0, paths, progress.update)


@set_up_jit
def _duality_gap(scheme: Scheme, pricer: PolicyPricer, key: AnyArray) -> DualityGap:
    return DualityGap(PolicyRunner.of(scheme.simulation(), pricer), Purpose.DUAL_BOUND.key(key), 1)


@jax.jit
def _moved(estimate: Estimate, replicates: Array, bias: Array) -> Estimate:
    """The estimate plus an independent one."""
    value, stderr = summarise(replicates, estimate.stderr)
    return estimate._replace(
        value=estimate.value + value,
        stderr=stderr,
        replicate_values=estimate.replicate_values + replicates,
        bias=estimate.bias + bias,
    )
