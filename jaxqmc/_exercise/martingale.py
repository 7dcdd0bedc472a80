"""The rights in a pricer, and the control variate that their policies bring."""

from collections.abc import Callable
from typing import Self

from jax import Array

from jaxqmc._core.pytree import Node
from jaxqmc._core.types import PyTree, Real
from jaxqmc._exercise.policy import PolicyPricer, PolicyRun
from jaxqmc._integration.integrand import Integrand
from jaxqmc._methods.base import DiscountedPayoff, Fit
from jaxqmc._paths.block import Paths
from jaxqmc._paths.simulation import Simulation
from jaxqmc._products.control import Control
from jaxqmc._products.portfolio import PortfolioPricer
from jaxqmc._products.pricer import PathPricer

# What the control leaves has no leading direction to regress on or to integrate along, so this is the default.
AUTO_TRANSFORM = "bridge"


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
        return self.simulation.dimension + self.pricer.bridge_normals

    def __call__(self, normals: Array, paths: Paths | None = None) -> tuple[Paths, PolicyRun]:
        """The paths that these normals drive, by default forwards, and what the policy does on them."""
        paths = self.simulation.simulate(normals) if paths is None else paths
        shocks = self.pricer.timeline.shocks(self.simulation, self.deviations, normals, paths)
        paths = paths.until(self.pricer.right.last)
        return paths, self.pricer._replace(shocks=shocks).walk(paths)


class Martingale(Control):
    """What each policy has learned to hold of the martingale increments. Jumps are sought without it."""

    deviations: list[Array]  # for each right

    @classmethod
    def of(cls, simulation: Simulation, pricer: PathPricer, fitted: PyTree = None, slope: Array | None = None) -> Self:
        return cls([right.timeline.deviations(simulation) for right, _ in rights_in(pricer)])

    def value(self, simulation: Simulation, pricer: PathPricer, paths: Paths, normals: Array | None) -> Array:
        if normals is None:
            return pricer.value(paths)
        deviations = iter(self.deviations)

        def with_shocks(right: PolicyPricer, _: Real) -> PolicyPricer:
            return right._replace(shocks=right.timeline.shocks(simulation, next(deviations), normals, paths))

        return map_rights(with_shocks, pricer).value(paths)


class MartingaleFit(Fit):
    """Another fit's transform, with that control."""

    inner: Fit

    def integrand(self, payoff: DiscountedPayoff) -> Integrand:
        return self.inner.integrand(payoff.less(Martingale))

    def describe(self, name: str, pricer: PathPricer) -> str:
        transform = f"auto: {AUTO_TRANSFORM}" if name == "auto" else self.inner.describe(name, pricer)
        return f"{transform} + exercise policy + martingale control"
