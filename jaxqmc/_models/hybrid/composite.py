"""What `Quanto` and `Hybrid` share: the contract of a model, met by the `Joint` of their members."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import Rule, as_array, enforce, show
from jaxqmc._core.subclassing import declared, with_fields
from jaxqmc._core.types import PyTree, Real, RealLike, Times
from jaxqmc._models.base import DYNAMICS, Model
from jaxqmc._models.hybrid.constituents import Constituents
from jaxqmc._models.hybrid.joint import Joint, joined_spots, most_steps
from jaxqmc._paths.path import State, Step

Chosen = TypeVar("Chosen", bound=Model)


class Composite(Model, built_in=True):
    """A model that holds others, in its first field."""

    def _composition(self) -> Constituents:
        raise NotImplementedError

    def _own_rules(self) -> list[Rule]:
        """Its own and those of the models inside, each taken alone."""
        raise NotImplementedError

    def _rules(self) -> list[Rule]:
        enforce(rules := self._own_rules())
        return rules + self._composition().rules(final=True)

    def _check(self) -> None:
        if not self._keeps_dynamics:
            raise TypeError(f"{type(self).__name__} must not redefine its steps. Redefine those of a model inside it")
        enforce(self._own_rules())
        enforce(self._composition().rules(final=False))

    @declared(about=(*DYNAMICS, "bond", "dates", "steps_per_year", "shift_volatility"), otherwise=False)
    def _keeps_dynamics(self) -> bool:
        return True

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._composition().shape

    @property
    def spot(self) -> RealLike:
        return joined_spots(self._composition().members, self._shape)

    if not TYPE_CHECKING:

        @property
        def normals_per_step(self) -> int:
            return sum(member.normals_per_step for member in self._composition().members)

        @property
        def steps_per_year(self) -> int | None:
            return most_steps(self._composition().members)

        @property
        def dates(self) -> Times:
            return self._joint().dates

    def _joint(self) -> Joint:
        return self._composition().joint()

    def _with_spot(self, spot: RealLike) -> Self:
        spots = as_array(spot).ravel()
        return map_members(self, lambda member, assets: member._with_spot(spots[assets].reshape(member._shape)))

    def shift_volatility(self, shift: Array) -> Mapping[str, PyTree]:
        """Vega is that of each asset's own model. The volatilities of rates and exchange rates stay."""
        shifts, changed = jnp.broadcast_to(shift, self._assets), []

        def shifted(member: Model, assets: slice) -> Model:
            changed.append(fields := member.shift_volatility(shifts[assets].reshape(member._shape)))
            return with_fields(member, "shift_volatility", fields)

        name = self._leaf_fields[0]
        members = getattr(map_members(self, shifted), name)
        return {name: members} if all(changed) else {}

    def start(self) -> State:
        return self._joint().start()

    def step(self, state: State, step: Step) -> State:
        return self._joint().step(state, step)

    def on_date(self, state: State, index: Array) -> State:
        return self._joint().on_date(state, index)

    def bond(self, factors: PyTree, time: Real, maturity: Real) -> Array:
        return self._joint().bond(factors, time, maturity)


def map_members(model: Chosen, change: Callable[[Model, slice], Model]) -> Chosen:
    """The model after a change of each in it that holds no others and has assets, whose places are given too."""
    first = 0

    def is_member(part: object) -> bool:
        return isinstance(part, Model) and not isinstance(part, Composite)

    def changed(part: PyTree) -> PyTree:
        nonlocal first
        return change(part, slice(first, first := first + part._assets)) if is_member(part) and part._assets else part

    return jax.tree.map(changed, model, is_leaf=is_member)


def composition_of(model: Model) -> Constituents:
    return model._composition() if isinstance(model, Composite) else Constituents.of(model)


def own_rules(model: Model) -> list[Rule]:
    return model._own_rules() if isinstance(model, Composite) else model._rules()


def joined(model: Model, stepped: bool = False) -> Model:
    """The model as pricing takes it. If it is to be `stepped`, all its normals are Brownian increments."""
    return (
        composition_of(model).joint()
        if stepped or isinstance(model, Composite) or not model._assets
        else model._for_pricing()
    )


def check_model(name: str, value: object) -> None:
    if not isinstance(value, Model):
        raise TypeError(f"{name} must be a model, such as jaxqmc.BlackScholes(...), got {show(value)}")
