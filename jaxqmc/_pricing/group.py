"""The prices of many trades of one shape, by one fit and one run of the sampling loop."""

from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.progress import Progress
from jaxqmc._core.pytree import nodes_in
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.estimate import Estimate, Terms, student_factor
from jaxqmc._integration.expect import doublings, meets
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.layout import lay_out
from jaxqmc._integration.lines.compression import Compression
from jaxqmc._integration.sampling import Sampling
from jaxqmc._integration.stack import Stack, Wanted, map_stack
from jaxqmc._methods.auto.fit import shows_conditions
from jaxqmc._methods.base import Fit
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import is_lognormal
from jaxqmc._pricing.checked import assemble
from jaxqmc._pricing.problem import Problem, fit_method
from jaxqmc._pricing.rare_payments import with_rare_payments
from jaxqmc._products.base import Product

# The trades in a group. A shorter one is filled up, so that all share their programs.
GROUP_SIZE = 32


def may_group(product: Product, model: Model) -> bool:
    """Whether a plan is worth making. That of an exercise right fits its policy, which pricing alone would repeat."""
    return is_lognormal(model) and not product._holds_rights


def shape_of(plan: Problem) -> Hashable | None:
    """What a group's plans share, of those that `may_group`. None for one with a bias."""
    if plan.name != "auto" or plan.levels is not None:
        return None
    leaves, structure = jax.tree.flatten((plan.method, plan.scheme, plan.pricer))
    return structure, tuple(map(np.shape, leaves))


def price_group(plans: Sequence[Problem], sampling: Sampling) -> list[Estimate | None]:
    """What `price` gives for each plan, to rounding. None if that takes a warning, or a program of its own."""
    cpu = sampling.devices[0].platform == "cpu"

    def turns(flags: np.ndarray) -> Wanted | None:
        return Wanted.of(flags) if cpu else None

    open_ = np.arange(GROUP_SIZE) < len(plans)
    parts = _stacked([(plan.method, plan.scheme, plan.pricer) for plan in plans])
    fits, (members, terms, payment_sizes) = _set_up(parts, sampling.key, turns(open_))
    conditions = [fits.has_direction, *(part.usable for part in nodes_in(members, Compression))]
    for flags in [*conditions, None if fits.rare is None else ~np.asarray(fits.rare)]:
        open_ &= True if flags is None else np.asarray(flags)
    for place in np.flatnonzero(open_).tolist() if shows_conditions(plans[0].pricer) else ():
        open_[place] = not _has_rare_payments(plans[place], _member(fits, place))
    results: list[Estimate | None] = [None] * len(plans)
    if not open_.any():
        return results
    members = jax.tree.map(_usable, members, is_leaf=lambda part: isinstance(part, Compression))
    fit, member = _member((fits, members), open_.argmax())
    if cpu and sampling.starts_small:  # Most trades then stop within the usual block.
        first = sampling.first_paths(member._smoothness)
        usual = lay_out(cpu, member._width, first, sampling.replicates, sampling.devices, None).block
        sampling = sampling._replace(block_size=min(usual, first))
    stack = Stack(members, turns(open_), terms, payment_sizes, member.dimension, member._width, member._smoothness)
    stages = doublings(stack, sampling, fit.describe(plans[0].name, plans[0].pricer), Progress("", enabled=False))
    estimate, rounding, _ = jax.tree.map(np.asarray, next(stages))
    while True:
        value, stderr = estimate.value, estimate.stderr
        done = open_ & (sampling.tolerance is None or meets(sampling, estimate.paths, value, stderr, estimate.bias))
        for index in np.flatnonzero(
            done & np.isfinite(value) & (estimate.replicate_values.any(axis=1) | (stderr == 0))
        ):
            results[index] = estimate._entries(index)
        if sampling.tolerance is None or estimate.paths >= sampling.max_paths:
            return results
        open_ &= ~done & (student_factor(sampling.replicates) * rounding < sampling.tolerance)
        if not open_.any():
            return results
        estimate, rounding, _ = jax.tree.map(np.asarray, stages.send(stack._replace(wanted=turns(open_))))


def _member(stack: PyTree, index: int | np.integer) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x)[index], stack)


def _has_rare_payments(plan: Problem, fit: Fit) -> bool:
    """Whether the user's payoff would be sampled otherwise, or have a bias, if it were priced alone."""
    other, unseen = with_rare_payments(
        fit, plan.scheme, plan.pricer, lambda fit: plan._replace(method=fit).sampled()[0]
    )
    return other is not fit or unseen is not None


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves + leaves[:1] * (GROUP_SIZE - len(leaves))), *trees)


def _usable(part: PyTree) -> PyTree:
    return part._replace(usable=None) if isinstance(part, Compression) else part


@set_up_jit
def _set_up(parts: PyTree, key: AnyArray, wanted: Wanted | None) -> tuple[Fit, tuple[Integrand, Terms, Array]]:
    def one(parts: PyTree) -> tuple[Fit, tuple[Integrand, Terms, Array]]:
        method, scheme, pricer = parts
        fit = fit_method(method, scheme, pricer, key)
        return fit, assemble(fit, scheme, pricer, None)

    return map_stack(one, parts, wanted)
