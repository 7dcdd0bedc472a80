"""The integrand of a product with exercise rights: the discounted payoff less the martingale control of each."""

from collections.abc import Callable
from typing import Self

from jax import Array

from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Real
from jaxqmc._exercise.policy import PolicyPricer, PolicyRun
from jaxqmc._exercise.policy_fit import simulate
from jaxqmc._integration.integrand import Draws, Integrand, Wrapped
from jaxqmc._methods.base import DiscountedPayoff, Fit, Method
from jaxqmc._models.simulation import Simulation
from jaxqmc._paths.block import Paths
from jaxqmc._products.portfolio import PortfolioPricer
from jaxqmc._products.pricer import PathPricer


def rights_in(pricer: PathPricer, quantity: Real = 1.0) -> list[tuple[PolicyPricer, Real]]:
    """Each right that has a policy, with how many of it are held."""
    if isinstance(pricer, PortfolioPricer):
        # A member that holds a right is a group of its own.
        alone = [group for group in pricer.groups if len(group.quantities) == 1]
        return [right for group in alone for right in rights_in(group.pricer, quantity * group.quantities[0])]
    return [(pricer, quantity)] if isinstance(pricer, PolicyPricer) else []


def map_rights(
    change: Callable[[PolicyPricer, Real], PathPricer], pricer: PathPricer, quantity: Real = 1.0
) -> PathPricer:
    """The pricer with each of those rights changed."""
    if isinstance(pricer, PortfolioPricer):
        groups = [
            group._replace(pricer=map_rights(change, group.pricer, quantity * group.quantities[0]))
            if len(group.quantities) == 1
            else group
            for group in pricer.groups
        ]
        return pricer._replace(groups=groups)
    return change(pricer, quantity) if isinstance(pricer, PolicyPricer) else pricer


class PolicyRunner(Node):
    """One right under one simulation."""

    simulation: Simulation
    pricer: PolicyPricer
    deviations: Array

    @classmethod
    def of(cls, simulation: Simulation, pricer: PolicyPricer) -> Self:
        return cls(simulation, pricer, pricer.timeline.deviations(simulation))

    @property
    def dimension(self) -> int:
        return self.simulation.size + self.simulation.conditioning + self.pricer.bridge_normals

    def __call__(self, normals: Array, paths: Paths | None = None) -> tuple[Paths, PolicyRun]:
        """The paths that these normals drive, by default forwards, and what the policy does on them."""
        paths = simulate(self.simulation, normals) if paths is None else paths
        shocks = self.pricer.timeline.shocks(self.simulation, self.deviations, normals, paths)
        paths = paths.until(self.pricer.right.last)
        return paths, self.pricer._replace(shocks=shocks).walk(paths)


class Hedged(Wrapped):
    """It reads the normals of the `inner` integrand after their transform. Jumps are sought in that one."""

    deviations: list[Array]  # for each right

    def _values(self, draws: Draws) -> Array:
        payoff = self.inner
        while not isinstance(payoff, DiscountedPayoff):
            assert isinstance(payoff, Wrapped)
            payoff = payoff.inner
        simulation, normals, deviations = payoff.simulation, self.inner._normals(draws), iter(self.deviations)
        paths = simulate(simulation, normals)

        def with_shocks(right: PolicyPricer, _: Real) -> PolicyPricer:
            return right._replace(shocks=right.timeline.shocks(simulation, next(deviations), normals, paths))

        return map_rights(with_shocks, payoff.pricer).value(paths)


class HedgedFit(Fit):
    """Another fit's transform, with the control."""

    inner: Fit
    name: str | None = static(default=None)  # of that transform, if the user left the choice open

    def integrand(self, simulation: Simulation, pricer: PathPricer) -> Integrand:
        deviations = [right.timeline.deviations(simulation) for right, _ in rights_in(pricer)]
        return Hedged(self.inner.integrand(simulation, pricer), deviations)

    def describe(self, name: str, pricer: PathPricer) -> str:
        transform = self.inner.describe(name, pricer) if self.name is None else f"{name}: {self.name}"
        return f"{transform} + exercise policy + martingale control"


class Hedging(Node):
    """Fits a method's transform, and adds the control."""

    method: Method
    name: str | None = static()

    def __call__(self, simulation: Simulation, pricer: PathPricer, key: AnyArray) -> Fit:
        method = self.method
        return HedgedFit(method if isinstance(method, Fit) else method(simulation, pricer, key), self.name)
