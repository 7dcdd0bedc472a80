"""The parts of an exposure's derivative that are taken in reverse mode, each as the gradient of one mean.

The sampling loop takes such a gradient on all cores and in constant memory, with what any jumps add.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqmc._core.compiling import loop_jit
from jaxqmc._core.derivatives import Tree, constant
from jaxqmc._core.numerics import safe_divide
from jaxqmc._core.pytree import with_leaves
from jaxqmc._core.types import PyTree
from jaxqmc._exercise.basis import Basis
from jaxqmc._exercise.boundary import Surprises, multipliers
from jaxqmc._exercise.martingale import MartingaleFit
from jaxqmc._exercise.policy import PolicyPricer, Regression
from jaxqmc._exercise.regression import RIDGES, solver
from jaxqmc._exposure.netting import NettingPricer
from jaxqmc._exposure.pilot import observed_blocks, on_date, pilot_blocks
from jaxqmc._exposure.position import NettedTrade, ValueFit, fitted_values
from jaxqmc._exposure.scenarios import Scenarios
from jaxqmc._integration.estimate import Estimate, mean_of
from jaxqmc._integration.sampling import Sampling
from jaxqmc._methods.base import Fit
from jaxqmc._paths.block import Paths
from jaxqmc._pricing.checked import assemble
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme


class ResidualPricer(NettingPricer):
    """The sum of all residuals, each times a function of the state. Each `fit` is a pair: the value's, and that one.

    The coefficients b make the mean of ``functions * (flows - b @ functions)`` zero. So they move by the inverse of the
    functions' Gram matrix times the derivative of that mean.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def value(self, paths: Paths, normals: Array | None = None) -> Array:
        def residuals(position: NettedTrade) -> Array:
            assert position.watch is not None and position.fit is not None
            seen, tracker, (fit, weights) = position.observed(paths), position.watch.tracker, position.fit  # type: ignore[misc]
            fitted = fitted_values(tracker, constant(fit), seen.state, position.live, None).values
            factors = fitted_values(*constant((tracker, weights, seen.state)), position.live, None).values
            return jnp.sum(factors * (seen.later - seen.known - seen.alive * fitted), axis=0)

        return self.total(residuals, jnp.zeros_like(paths.returns[0, 0]))


@loop_jit
def _multipliers(group: NettedTrade, blocks: Paths, cotangents: Array) -> ValueFit:
    """The cotangents of a group's coefficients, times the inverses of their Gram matrices."""

    def of_position(case: tuple[NettedTrade, Array]) -> Array:
        position, own = case
        assert position.watch is not None and position.fit is not None
        seen, tracker = observed_blocks(position, blocks), position.watch.tracker

        def solved(index: Array, basis: Basis, cotangent: Array) -> Array:
            now = on_date(seen, index)
            solve = solver(basis(tracker, now.state), now.alive, jnp.asarray(RIDGES[:1], now.alive.dtype))
            return len(now.alive) * solve(cotangent[None])[0]

        dates = jnp.arange(len(own)), position.fit.basis, own
        return lax.map(lambda date: lax.cond(date[2].any(), lambda: solved(*date), lambda: date[2]), dates)

    assert group.fit is not None
    bounds = jnp.broadcast_to(jnp.array([-jnp.inf, jnp.inf]), group.fit.bounds.shape)
    return group.fit._replace(coefficients=lax.map(of_position, (group, cotangents)), bounds=bounds)


Inputs = tuple[Scheme, PyTree]  # the second is a pricer
# From the inputs, what else is held, and a cotangent: a function of the inputs whose gradient is their cotangent.
Adjoint = Callable[[Inputs, PyTree, PyTree], Callable[[Scheme, PyTree], Array]]


def _with_gradient(value: Tree, inputs: Inputs, held: PyTree, adjoint: Adjoint) -> Tree:
    """The same value, which now depends on the inputs."""

    def forward(*arguments: PyTree) -> tuple[Tree, PyTree]:
        value, inputs, held = jax.tree.map(lambda x: x.value, arguments)
        given = enumerate(jax.tree.leaves(arguments[1]))
        return value, ({index: x.value for index, x in given if x.perturbed and jnp.size(x.value)}, inputs, held)

    def backward(kept: PyTree, cotangent: PyTree) -> PyTree:
        moving, inputs, held = kept
        cotangent = jax.tree.map(lambda x: jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x, cotangent)
        function = adjoint(inputs, held, cotangent)
        found = jax.grad(lambda moving: function(*with_leaves(inputs, moving)))(moving)
        return None, with_leaves(inputs, dict.fromkeys(range(len(jax.tree.leaves(inputs)))) | found), None

    @jax.custom_vjp
    def same(value: Tree, inputs: Inputs, held: PyTree) -> Tree:
        return value

    same.defvjp(forward, backward, symbolic_zeros=True)
    return same(constant(value), inputs, constant(held))


def _slopes(scheme: Scheme, pricer: PathPricer, method: Fit, sampling: Sampling) -> Array:
    """Those of each replicate, on half of the paths."""
    return sampling.slopes(assemble(method, scheme, pricer, None)[0], max(sampling.paths // 2, 1))


def moving_regressions(problem: Problem, pricer: PolicyPricer, sampling: Sampling) -> Regression:
    """Those of a policy that was fitted to this problem. Their boundary now follows its inputs."""
    settings = sampling._replace(paths=max(sampling.paths // 2, 1), key=None)  # type: ignore[arg-type]

    def adjoint(inputs: Inputs, held: PyTree, cotangents: Array) -> Callable[[Scheme, PolicyPricer], Array]:
        method, key = held
        factors, own = multipliers(*constant(inputs), cotangents[:, 0], key), settings._replace(key=key)
        return lambda scheme, pricer: _slopes(
            scheme, Surprises(**vars(pricer), multipliers=factors), method, own
        ).mean()

    inputs, held = (problem.scheme, pricer), (MartingaleFit(problem.fit), sampling.key)
    return pricer.regressions._replace(holding=_with_gradient(pricer.regressions.holding, inputs, held, adjoint))


def with_moving_fits(problem: Problem, scenarios: Scenarios, count: int, sampling: Sampling) -> Problem:
    """The same problem, whose coefficients follow its inputs. Collateral needs that, since it is the fitted value.

    They were fitted to `count` paths of the `scenarios`.
    """
    pricer, settings = problem.pricer, sampling._replace(key=None)  # type: ignore[arg-type]
    assert isinstance(pricer, NettingPricer)
    fitted = ResidualPricer(**vars(pricer._replace(groups=[group for group in pricer.groups if group.fit])))

    def adjoint(inputs: Inputs, held: PyTree, cotangents: list[Array]) -> Callable[[Scheme, NettingPricer], Array]:
        scenarios, method, key = held
        blocks = pilot_blocks(scenarios, inputs[1].clock, key, count).paths
        factors = [_multipliers(own, blocks, x) for own, x in zip(inputs[1].groups, cotangents, strict=True)]

        def residual(scheme: Scheme, pricer: NettingPricer) -> Array:
            groups = [own._replace(fit=(own.fit, x)) for own, x in zip(pricer.groups, factors, strict=True)]
            return _slopes(scheme, pricer._replace(groups=groups).blurred(), method, settings._replace(key=key)).mean()

        return residual

    coefficients = [group.fit.coefficients for group in fitted.groups if group.fit]
    found = iter(
        _with_gradient(coefficients, (problem.scheme, fitted), (scenarios, problem.fit, sampling.key), adjoint)
    )
    groups = [own._replace(fit=own.fit and own.fit._replace(coefficients=next(found))) for own in pricer.groups]
    return problem._replace(pricer=pricer._replace(groups=groups))


def with_jump_terms(rows: Estimate, problem: Problem, sampling: Sampling) -> Estimate:
    """The rows of a netting set that jumps, with their derivative. Jumps are sought in the one sum that is wanted."""
    settings = sampling._replace(paths=rows.paths, key=None)  # type: ignore[arg-type]

    def adjoint(inputs: Inputs, held: PyTree, cotangents: Array) -> Callable[[Scheme, NettingPricer], Array]:
        # A mean and a single replicate both weigh the rows alike in each replicate. Anything else gives NaN.
        weights = cotangents[..., jnp.argmax(abs(cotangents).sum(axis=(0, 1)))]
        weights = safe_divide(weights, abs(weights).max())
        shares = safe_divide(jnp.sum(weights[..., None] * cotangents, axis=(0, 1)), jnp.sum(weights**2))
        alike = abs(weights[..., None] * shares[None, None] - cotangents).max() <= 1e-4 * abs(cotangents).max()
        shares, own = jnp.where(alike, shares, jnp.nan), settings._replace(key=held[1])

        def total(scheme: Scheme, pricer: NettingPricer) -> Array:
            return jnp.sum(shares * _slopes(scheme, pricer._replace(weights=weights).blurred(), held[0], own))

        return total

    assert isinstance(problem.pricer, NettingPricer)
    inputs, held = (problem.scheme, problem.pricer), (problem.fit, sampling.key)
    replicates = _with_gradient(rows.replicate_values, inputs, held, adjoint)
    replicates *= 1 if problem.valid is None else jnp.where(problem.valid, 1.0, jnp.nan)
    return rows._replace(value=mean_of(replicates), replicate_values=replicates)
