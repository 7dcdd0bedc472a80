"""Help with a price that is NaN, and with a payoff under JAX's debugging switches."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import known, warn
from jaxqmc._core.compiling import compiled, wants_nans_found, wants_no_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.functions import functions_in
from jaxqmc._core.types import AnyArray, Key
from jaxqmc._models.base import Model
from jaxqmc._paths.path import Path
from jaxqmc._points.keys import as_key
from jaxqmc._points.pseudo_random import PseudoRandom
from jaxqmc._pricing.pilot import context_of
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.base import Product
from jaxqmc._products.custom import is_custom, is_fitted
from jaxqmc._products.on_assets import on_assets, placed_parts
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme

_BLOCK = 2**10
# Pricing reaches further into the tails than a small plain sample, so the search widens the normals by these.
_WIDTHS = np.repeat([1.0, 1.5, 2.0, 3.0], 16)


def nan_path(product: Product, model: Model, *, key: Key = 0) -> Path | None:
    """Find a path on which the product's value is NaN or infinite.

    >>> import jax.numpy as jnp
    >>> from jaxqmc import BlackScholes, Payoff
    >>> path = nan_path(Payoff(lambda spots: jnp.sqrt(150 - spots[0]), [1.0]), BlackScholes(100.0, 0.04, 0.2))
    >>> bool(path.spots[0] > 150)
    True

    Args:
        product, model, key: As for `price`.

    Returns:
        The path at the product's `fixings`, or None if there is none among 65,536, of which most are wider than
        the model's.
    """
    with compiled():
        return _search(Problem.of(*constant((product, model)), "forward", as_key(key)), key)


def _search(problem: Problem, key: Key) -> Path | None:
    scheme, pricer = problem.scheme, problem.pricer
    times, dimension = tuple(problem.product.fixings), problem.integrand().dimension
    for index, width in enumerate(_WIDTHS):
        normals = float(width) * PseudoRandom().normal(key, _BLOCK, dimension, start=index * _BLOCK).T
        finite, paths = _evaluate(scheme, pricer, normals, problem.grid.nodes(times))
        if not finite.all():
            path = jax.tree.map(operator.itemgetter(finite.argmin()), paths)._replace(times=times)
            return _with_bonds(path, problem.product, scheme)
    return None


def _with_bonds(path: Path, product: Product, scheme: Scheme) -> Path:
    """One path at the product's fixings, with the bond prices that it reads."""
    if (maturities := product._bond_table()) is None:
        return path
    factors = jax.tree.map(lambda x: x[..., None], path.factors)
    return path._replace(bonds=constant(scheme.bonds())(factors, np.array(path.times), maturities)[:, :, 0])


@jax.jit
def _evaluate(scheme: Scheme, pricer: PathPricer, normals: Array, nodes: AnyArray) -> tuple[Array, Path]:
    paths = scheme.simulation().simulate(normals)
    return jnp.isfinite(pricer.value(paths)), paths.through(jnp.pad(nodes, (1, 0))).each(scheme.model._shape)


def diagnose(problem: Problem, value: Array, key: AnyArray) -> None:
    """Say how to look into a NaN. Under a debugging switch, run the user's code op by op on one path."""
    finds_nans, no_jit = wants_nans_found(), wants_no_jit()
    if not (finds_nans or functions_in((problem.pricer, problem.scheme))):
        return
    with compiled():
        shown = known(value)
        failed, path = shown is not None and np.isnan(shown), None
        if failed and (finds_nans or no_jit):
            path = nan_path(problem.product, problem.model, key=key)
        elif shown is not None and no_jit:
            paths = context_of(problem.scheme, problem.grid, key).pilot_path(problem.product, 1)
            path = jax.tree.map(lambda x: x[0], paths)
    for part, assets in placed_parts(problem.product) if path else ():
        if path and is_custom(part) and not is_fitted(part):
            own = _with_bonds(path.at(part.fixings), part, problem.scheme)
            constant(on_assets(part, assets)).cash_flows(own)
    if failed and finds_nans:
        raise FloatingPointError(f"The price is NaN. One path on which the value is not finite is {path}")
    if failed:
        warn("The price is NaN, since the value is on some path. jaxqmc.nan_path(product, model) finds such a path")
