"""The prices of many trades of one shape, by one fit and one run of the sampling loop."""

from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.functions import functions_in
from jaxqmc._core.pytree import nodes_in
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._integration.estimate import Estimate, Terms, student_factor
from jaxqmc._integration.expect import describe, meets, summarise_means
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.layout import lay_out
from jaxqmc._integration.lines.compression import Compression
from jaxqmc._integration.sampling import Sampling
from jaxqmc._integration.stack import Stack, Wanted, map_stack
from jaxqmc._methods.auto.fit import Auto
from jaxqmc._methods.base import Fit
from jaxqmc._models.base import Model
from jaxqmc._pricing.plan import Plan
from jaxqmc._pricing.problem import assemble, fitted
from jaxqmc._products.base import Product
from jaxqmc._simulation.scheme import is_lognormal

# The trades in a group. A shorter one is filled up, so that all share their programs.
GROUP_SIZE = 32


def may_group(product: Product, model: Model) -> bool:
    """Whether a plan is worth making. That of an exercise right fits its policy, which pricing alone would repeat."""
    return is_lognormal(model) and not product._holds_rights


def shape_of(plan: Plan) -> Hashable | None:
    """What a group's plans share, of those that `may_group`. None for one with a bias, or with the user's code."""
    if not isinstance(plan.method, Auto) or plan.steps.counts is not None or functions_in(plan.pricer):
        return None
    leaves, structure = jax.tree.flatten((plan.method, plan.scheme, plan.pricer))
    return structure, tuple(map(np.shape, leaves))


def price_group(plans: Sequence[Plan], sampling: Sampling) -> list[Estimate | None]:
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
    results: list[Estimate | None] = [None] * len(plans)
    if not open_.any():
        return results
    members = jax.tree.map(_usable, members, is_leaf=lambda part: isinstance(part, Compression))
    fit, member = jax.tree.map(lambda x: np.asarray(x)[open_.argmax()], (fits, members))
    method = describe(fit.describe(plans[0].name, plans[0].pricer), member, sampling)
    start, stop, means = 0, sampling.first_paths(member._smoothness), None
    if cpu and sampling.starts_small:  # Most trades then stop within the usual block.
        usual = lay_out(cpu, member._width, stop, sampling.replicates, sampling.devices, None).block
        sampling = sampling._replace(block_size=min(usual, stop))
    while open_.any():
        stack = Stack(members, turns(open_), GROUP_SIZE, member.dimension, member._width)
        more = np.asarray(sampling.means(stack, start, stop))
        means = more if means is None else (means + more) / 2
        summary = summarise_means(jax.device_put(means), terms, payment_sizes, float(stop), member._smoothness == JUMP)
        value, stderr, rounding, bias = map(np.asarray, summary)
        done = open_.copy() if sampling.tolerance is None else open_ & meets(sampling, stop, value, stderr, bias)
        for index in np.flatnonzero(done & np.isfinite(value) & (means.any(axis=1) | (stderr == 0))):
            results[index] = Estimate(value[index], stderr[index], means[index], stop, method, bias=bias[index])
        if sampling.tolerance is None or stop >= sampling.max_paths:
            break
        open_ &= ~done & (student_factor(sampling.replicates) * rounding < sampling.tolerance)
        start, stop = stop, 2 * stop
    return results


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves + leaves[:1] * (GROUP_SIZE - len(leaves))), *trees)


def _usable(part: PyTree) -> PyTree:
    return part._replace(usable=None) if isinstance(part, Compression) else part


@set_up_jit
def _set_up(parts: PyTree, key: AnyArray, wanted: Wanted | None) -> tuple[Fit, tuple[Integrand, Terms, Array]]:
    def one(parts: PyTree) -> tuple[Fit, tuple[Integrand, Terms, Array]]:
        method, scheme, pricer = parts
        fit = fitted(method, scheme, pricer, key)
        return fit, assemble(fit, scheme, pricer, None)

    return map_stack(one, parts, wanted)
