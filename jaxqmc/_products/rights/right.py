"""What `Bermudan`, `American` and `Cancellable` share: a right to stop another product."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jax import Array

from jaxqmc._core.checks import as_times, show
from jaxqmc._core.pytree import derived, forwarded
from jaxqmc._core.types import AnyArray, Times
from jaxqmc._paths.grid import Grid, merged
from jaxqmc._paths.path import Path
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Context, Wrapping, require_times
from jaxqmc._products.custom import is_fitted, pricer_of
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.rights.pricer import Policy, RightPricer
from jaxqmc._products.rights.trackers import tracker_of
from jaxqmc._products.selection import SelectedPricer, Selection

BasisFunction = Callable[[Array], Array]


class Right(Wrapping, built_in=True):
    """One side may stop the `underlying` at some dates. Pricing fits a policy for that."""

    _has_policy: ClassVar[bool] = True
    _reads_spots: ClassVar[bool] = False
    _weights = forwarded("underlying")

    if TYPE_CHECKING:  # Each subclass declares these, last.

        @property
        def basis(self) -> BasisFunction | None: ...
        @property
        def policy(self) -> Policy | None: ...

    def _check_parts(self) -> None:
        self._check_type()
        for part in filter(is_fitted, self.underlying._parts()):
            raise ValueError(
                f"underlying must have no exercise right or fit of its own, since each would ignore the other, "
                f"got a {type(part).__name__}"
            )
        self._check_monitoring()
        if self.basis is not None and not callable(self.basis):
            raise TypeError(f"basis must be a function of the state, or None, got {show(self.basis)}")
        if self.policy is not None and not isinstance(self.policy, Policy):
            raise TypeError(f"policy must come from jaxqmc.exercise_policy, or be None, got {show(self.policy)}")
        if self.policy is not None and self.basis is not None and self.basis is not self.policy.basis:
            raise ValueError(f"basis must be None or that of the given policy, got {show(self.basis)}")

    def _check_monitoring(self) -> None:
        """A path gives only the chance of a hit between its nodes. That serves if a hit ends everything."""
        outermost = bare = self._bare
        while isinstance(outermost, Barrier) and outermost.knock == "out" and not outermost.continuous:
            outermost = outermost.underlying
        for part in bare._parts():
            if isinstance(part, Barrier) and part.continuous and (part is not outermost or part.knock == "in"):
                raise ValueError(
                    "continuous must be False for a barrier inside an exercise right, unless it knocks out the whole "
                    "underlying, since the policy could not see whether it was hit; got True. Pass times instead"
                )

    def _check_times(self) -> None:
        self._set(times=as_times("times", self.times))
        require_times(self.times)
        self._check_end("times", self.times)

    @derived
    def payments(self) -> Times | None:
        return merged([*self.times, *(self.underlying.payments or ()), self.maturity])

    def cash_flows(self, path: Path) -> Array:
        raise ValueError(
            f"a {type(self).__name__} must be fitted to a model, so it has no cash flows inside another product"
        )

    def _dates(self, exact_bridge: bool) -> Times:
        return [*self.times, *self.underlying._dates(exact_bridge)]

    def _selected(self, pricer: PathPricer, selection: Selection) -> PathPricer:
        if not isinstance(pricer, RightPricer):
            return super()._selected(pricer, selection)
        return pricer._replace(underlying=SelectedPricer(pricer.underlying, selection), selection=selection)

    def _on_nodes(self, context: Context, dates: AnyArray, **terms: object) -> RightPricer:
        """The pricer for a holder who may stop at these nodes. `terms` are other fields of it."""
        grid, underlying = context.grid, pricer_of(self.underlying, context)
        nodes, tracker = decision_nodes(grid, dates), tracker_of(self.underlying, underlying, context)
        pricer = RightPricer(
            underlying,
            tracker,
            nodes,
            (np.isin(nodes, dates) & (nodes < grid.last))[None],
            np.where(dates < grid.last, np.searchsorted(nodes, dates), len(nodes)).astype(np.int32),
            grid.last,
            self.policy,
            self.basis if self.policy is None else self.policy.basis,
            sees_spots=context.has_assets and not tracker.on_rates,
        )
        return pricer._replace(**terms)


def decision_nodes(grid: Grid, dates: AnyArray) -> np.ndarray:
    """Today's node, and those of the `dates` that come before maturity."""
    return np.union1d([0], np.asarray(dates)[dates < grid.last]).astype(np.int32)
