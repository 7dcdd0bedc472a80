"""The derivative of the fitted coefficients, which collateral needs since it is the fitted value itself.

The coefficients b make the mean of ``functions * (flows - b @ functions)`` zero. So they move by the inverse of the
functions' Gram matrix times the derivative of that mean. In reverse mode that is the gradient of one number, which the
sampling loop takes in constant memory, with what any jumps of the flows add.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.compiling import loop_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.types import PyTree
from jaxqmc._exercise.basis import Basis
from jaxqmc._exercise.regression import RIDGES, solver
from jaxqmc._exposure.netting import NettingPricer
from jaxqmc._exposure.pilot import observed_blocks, on_date, pilot_blocks
from jaxqmc._exposure.position import Position, ValueFit, fitted_values
from jaxqmc._exposure.scenarios import Scenarios
from jaxqmc._integration.sampling import Sampling
from jaxqmc._paths.block import Paths
from jaxqmc._pricing.checked import assemble
from jaxqmc._pricing.problem import Problem
from jaxqmc._simulation.scheme import Scheme


class ResidualPricer(NettingPricer):
    """The sum of all residuals, each times a function of the state. Each `fit` is a pair: the value's, and that one."""

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def value(self, paths: Paths, normals: Array | None = None) -> Array:
        def residuals(position: Position) -> Array:
            assert position.watch is not None and position.fit is not None
            seen, tracker, (fit, weights) = position.observed(paths), position.watch.tracker, position.fit  # type: ignore[misc]
            fitted = fitted_values(tracker, constant(fit), seen.state, position.live, None).values
            factors = fitted_values(*constant((tracker, weights, seen.state)), position.live, None).values
            return jnp.sum(seen.alive * factors * (seen.later - fitted), axis=0)

        return self.total(residuals, jnp.zeros_like(paths.returns[0, 0]))


@loop_jit
def _multipliers(group: Position, blocks: Paths, cotangents: Array) -> ValueFit:
    """The cotangents of a group's coefficients, times the inverses of their Gram matrices."""

    def of_position(case: tuple[Position, Array]) -> Array:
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


def with_derivative(problem: Problem, scenarios: Scenarios, count: int, sampling: Sampling) -> Problem:
    """The same problem, whose coefficients follow its inputs. They were fitted to `count` paths of the `scenarios`."""
    pricer = problem.pricer
    assert isinstance(pricer, NettingPricer)
    fitted = [group for group in pricer.groups if group.fit is not None]
    shell = ResidualPricer(**vars(pricer._replace(groups=fitted)))
    settings, paths = sampling._replace(key=None), max(sampling.paths // 2, 1)  # type: ignore[arg-type]

    def coefficients(inputs: PyTree, held: PyTree) -> list[Array]:
        return [group.fit.coefficients for group in inputs[1].groups]

    def backward(kept: PyTree, cotangents: list[Array]) -> tuple[PyTree, None]:
        inputs, (scenarios, method, key) = kept
        blocks = pilot_blocks(scenarios, inputs[1].clock, key, count).paths
        weights = [_multipliers(own, blocks, x) for own, x in zip(inputs[1].groups, cotangents, strict=True)]

        def mean(scheme: Scheme, pricer: ResidualPricer) -> Array:
            groups = [own._replace(fit=(own.fit, x)) for own, x in zip(pricer.groups, weights, strict=True)]
            integrand = assemble(method, scheme, pricer._replace(groups=groups), None)[0]
            return settings._replace(key=key).means(integrand, 0, paths).mean()

        return jax.grad(mean, (0, 1), allow_int=True)(*inputs), None

    moving = jax.custom_vjp(coefficients)
    moving.defvjp(lambda *arguments: (coefficients(*arguments), arguments), backward)
    found = iter(moving((problem.scheme, shell), (scenarios, problem.method, sampling.key)))
    groups = [own._replace(fit=own.fit and own.fit._replace(coefficients=next(found))) for own in pricer.groups]
    return problem._replace(pricer=pricer._replace(groups=groups))
