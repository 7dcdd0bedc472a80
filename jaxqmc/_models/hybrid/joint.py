"""Several models side by side, as pricing takes a `Quanto`, a `Hybrid`, or a model of the rate alone.

Each member takes its own steps. The normals are mixed first, so that the members' Brownian motions are correlated,
and shifted, which is a quanto's change of measure. After a step, the spots in the payment currency grow by what the
short rate has earned beyond its curve. A discounted spot is then exactly the martingale that it was.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, is_traced
from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.numerics import contract, float_type, safe_divide, safe_sqrt
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, PyTree, Real, RealLike, Times
from jaxqmc._market.curve import Term, integrate_term, shift_term, term_knots
from jaxqmc._models.base import Model
from jaxqmc._models.black_scholes import NormalIncrements
from jaxqmc._models.gaussian import GaussianModel, Increments, is_lognormal
from jaxqmc._models.local.distribution import Readout
from jaxqmc._models.local.scheme import Move
from jaxqmc._models.local.tabulated import Advanced, TabulatedModel, as_tabulated, is_local
from jaxqmc._paths.path import State, Step


class Joint(TabulatedModel, built_in=True):
    """Without any assets it has one spot, which stays at 1 and which no product may read."""

    rate: Term  # that of the payment currency
    members: tuple[Model, ...]  # with no correlation of their own
    mixing: AnyArray | None  # (normals, normals): from independent ones to those that the members take
    factor: AnyArray | None  # (assets, motions): of the correlation of the spots' Brownian motions
    fx_volatilities: tuple[Term, ...]
    pulls: AnyArray | None  # (exchange rates, normals): how far each lowers the normals, for a deviation of 1
    events: AnyArray | None  # (dates, members): each member's own index of each date, or -1
    dates: Times = static()
    foreign: tuple[bool, ...] = static()  # for each member
    discounting: int | None = static()  # the member whose rate is random
    spot_shape: tuple[int, ...] = static()
    single: bool = static()  # whether the factors are the one member's, and not a tuple with each member's

    @property
    def spot(self) -> RealLike:
        return joined_spots(self.members, self.spot_shape) if self._has_assets else np.ones((), float_type())

    @property
    def normals_per_step(self) -> int:  # type: ignore[override]
        return sum(member.normals_per_step for member in self.members)

    @property
    def steps_per_year(self) -> int | None:  # type: ignore[override]
        return most_steps(self.members)

    def _placed(self) -> Iterator[tuple[Model, slice, slice]]:
        """Each member, with its assets and its normals."""
        assets = normals = 0
        for member in self.members:
            own = slice(assets, assets := assets + member._assets)
            yield member, own, slice(normals, normals := normals + member.normals_per_step)

    def _with(self, members: Iterable[Model]) -> Self:
        return self._replace(members=tuple(members))

    # One path, or a block of them on a last axis

    def start(self) -> State:
        return self._started([member.start() for member in self.members])

    def _started(self, states: list[State]) -> State:
        """From the members' own."""
        weights = [state.log_weight for state in states if state.log_weight is not None]
        spots = [jnp.ravel(state.spot) for state, member in zip(states, self.members, strict=True) if member._assets]
        return State(
            jnp.concatenate(spots or [jnp.ones(1)]).reshape(self._shape),
            states[0].factors if self.single else tuple(state.factors for state in states),
            discount=None if self.discounting is None else states[self.discounting].discount,
            log_weight=sum(weights[1:], weights[0]) if weights else None,
        )

    def _changed(self, state: State, change: Callable[[int, State], State]) -> State:
        """A block's state after each member has changed its part. That ignores any parts which it does not have."""
        spots, factors, moved = jnp.reshape(state.spot, (self._assets, -1)), [], []
        for index, (member, assets, _) in enumerate(self._placed()):
            spot = spots[assets].reshape(*member._shape, spots.shape[-1])
            own = change(
                index, state._replace(spot=spot, factors=state.factors if self.single else state.factors[index])
            )
            if own.log_weight is not None:
                state = state._replace(log_weight=own.log_weight)
            if own.discount is not None:
                state = state._replace(discount=own.discount)
            factors.append(own.factors)
            moved += [jnp.reshape(own.spot, (member._assets, -1))] if member._assets else []
        spots = jnp.concatenate(moved or [spots]).reshape(jnp.shape(state.spot))
        return state._replace(spot=spots, factors=factors[0] if self.single else tuple(factors))

    def _advanced(self, state: State, step: Step, advance: Callable[[int, State, Step], Advanced]) -> Advanced:
        """A step of a block, whose normals are mixed and shifted already."""
        places, variances, moves = list(self._placed()), [], []

        def change(index: int, own: State) -> State:
            member, assets, normals = places[index]
            carry = jnp.ravel(step.carry)[assets].reshape(member._shape)
            own, variance, move = advance(index, own, step._replace(normals=step.normals[normals], carry=carry))
            if member._assets:
                variances.append(None if variance is None else variance.reshape(member._assets, -1))
                moves.append(move)
            return own

        moved = self._changed(state, change)
        if self.discounting is not None and any(grows := self._earns_short_rate()):
            excess = excess_growth(self.rate, step, state, moved)
            growth = jnp.where(np.array(grows)[:, None], excess[None], 1).reshape(jnp.shape(moved.spot))
            moved = moved._replace(spot=moved.spot * growth)
        parts = [part for part in variances if part is not None]
        variance = jnp.concatenate(parts) if parts and len(parts) == len(variances) else None
        if any(move is None for move in moves) or not moves:
            return moved, variance, None
        return moved, variance, Move(*map(jnp.concatenate, zip(*(move[:2] for move in moves if move), strict=True)))

    def _earns_short_rate(self) -> list[bool]:
        """For each asset."""
        each = enumerate(zip(self.members, self.foreign, strict=True))
        return [not (far or index == self.discounting) for index, (member, far) in each for _ in range(member._assets)]

    def _dated(self, state: State, index: Array, apply: Callable[[int, State, Array], State]) -> State:
        """A block's state after the events of one date."""
        assert self.events is not None
        indices = jnp.asarray(self.events)[index].astype(np.int32)

        def change(member: int, own: State) -> State:
            if not self.members[member]._has_dates:
                return own
            after = apply(member, own, jnp.maximum(indices[member], 0))
            return jax.tree.map(lambda a, b: jnp.where(indices[member] >= 0, a, b), after, own._like(after))

        return self._changed(state, change)

    def step(self, state: State, step: Step) -> State:
        normals = step.normals if self.mixing is None else contract("ab,b->a", self.mixing, step.normals)
        if (drifts := self._drifts(jnp.asarray(step.time)[None], jnp.asarray(step.length)[None])) is not None:
            normals += drifts[0]

        def advance(index: int, own: State, step: Step) -> Advanced:
            member = self.members[index]
            own = member.step(_one(own._like(member.start())), step._replace(normals=step.normals[:, 0]))
            return _block(own._replace(variance=None)), _block(own.variance), None

        state, variance, _ = self._advanced(_block(state), step._replace(normals=normals[:, None]), advance)
        return _one(state)._replace(variance=None if variance is None else variance.reshape(self._shape))

    def on_date(self, state: State, index: Array) -> State:
        def apply(member: int, own: State, index: Array) -> State:
            return _block(self.members[member].on_date(_one(own._like(self.members[member].start())), index))

        return state if self.events is None else _one(self._dated(_block(state), index, apply))

    def bond(self, factors: PyTree, time: Real, maturity: Real) -> Array:
        if self.discounting is None:
            return super().bond(factors, time, maturity)
        return self.members[self.discounting].bond(
            factors if self.single else factors[self.discounting], time, maturity
        )

    # The set-up of a simulation

    def _mixing(self) -> Array | None:
        return None if self.mixing is None else jnp.asarray(self.mixing)

    def _correlation_factor(self) -> Array | None:
        return None if self.factor is None else jnp.asarray(self.factor)

    def _drifts(self, starts: Array, lengths: Array) -> Array | None:
        if self.pulls is None:
            return None
        ends = jnp.stack([starts, starts + lengths], axis=1).ravel()
        integrals = integrate_term(self.fx_volatilities, ends)[::2]
        return -contract("kq,qn->kn", safe_divide(integrals, safe_sqrt(lengths)[:, None]), self.pulls)

    def _rates(self, times: Array) -> tuple[Array, Array, Array]:
        carry = [member._rates(times)[1] for member in self.members if member._assets]
        spot, _, discounts = super()._rates(times)
        return spot, jnp.concatenate(carry, axis=1) if carry else jnp.zeros((len(times) - 1, 1)), discounts

    def _tables(self, starts: Array, lengths: Array, now: Array, taken: AnyArray | None = None) -> PyTree:
        return tuple(own and own._tables(starts, lengths, now, taken) for own in map(as_tabulated, self.members))

    def _readout(self, tables: PyTree) -> Readout:
        each = zip(map(as_tabulated, self.members), tables, strict=True)
        found = [own._readout(table) if own and own._reads_out else None for own, table in each]
        some = next(part for part in found if part is not None)
        still = jax.tree.map(jnp.zeros_like, some)._replace(risky=some.risky, axis=some.axis)

        def none(member: Model) -> Readout:
            return jax.tree.map(lambda x: jnp.repeat(x[:, :1], member._assets, axis=1), still)

        parts = [none(member) if part is None else part for member, part in zip(self.members, found, strict=True)]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *parts)

    def _alternatives(self, tables: PyTree) -> list[PyTree]:
        each = zip(map(as_tabulated, self.members), tables, strict=True)
        rows = itertools.zip_longest(*(own._alternatives(table) if own else [] for own, table in each))
        return [
            tuple(table if other is None else other for other, table in zip(row, tables, strict=True)) for row in rows
        ]

    def _spot_normals(self) -> tuple[int, ...]:
        each = [(as_tabulated(member), normals.start) for member, _, normals in self._placed()]
        return tuple(first + index for own, first in each if own for index in own._spot_normals())

    def _spot_shifts(self) -> Array:
        return jax.scipy.linalg.block_diag(*(own._spot_shifts() for own in map(as_tabulated, self.members) if own))

    def _breaks(self) -> list[float]:
        return [*super()._breaks(), *(time for member in self.members for time in member._breaks())]

    def _stops(self, horizon: float) -> list[float]:
        return [*self._breaks(), *(time for member in self.members for time in member._stops(horizon))]

    def _knots(self, horizon: float, continuous: bool) -> list[float]:
        # Two Brownian motions have the given correlation over a step only if their volatilities hold still.
        volatilities = (*self.fx_volatilities, *(getattr(member, "volatility", 0.0) for member in self.members))
        own = (member._knots(horizon, continuous) for member in self.members)
        return [*super()._knots(horizon, continuous), *term_knots(volatilities), *itertools.chain(*own)]

    # The Greeks

    def _rules(self) -> list[Rule]:
        return [rule for member in self.members for rule in member._rules()]

    def _with_spot(self, spot: RealLike) -> Self:
        spots = as_array(spot).ravel()
        return self._with(
            member._with_spot(spots[assets].reshape(member._shape)) if member._assets else member
            for member, assets, _ in self._placed()
        )

    def _with_rate_shift(self, shift: Array) -> Self:
        each = zip(self.members, self.foreign, strict=True)
        moved = self._with(member if foreign else member._with_rate_shift(shift) for member, foreign in each)
        return moved._replace(rate=shift_term(self.rate, shift))

    def _volatility_shifts(self, shift: Array) -> list[Array | None]:
        """Each member's part of vega's shift. The rate takes it only if there are no assets."""
        if not self._has_assets:
            return [shift]
        shifts = jnp.broadcast_to(shift, self._assets)
        return [shifts[own].reshape(member._shape) if member._assets else None for member, own, _ in self._placed()]

    def _without_vega(self) -> list[tuple[str, slice]]:
        each = [place for place in self._placed() if place[0]._assets] or [(self.members[0], slice(None), slice(None))]
        return [(name, assets) for member, assets, _ in each for name, _ in member._without_vega()]

    def _until(self, horizon: float) -> Self:
        return self._with(member._until(horizon) for member in self.members)

    def _refitted(self, now: Real) -> Self:
        return self._with(member._refitted(now) for member in self.members)

    # What the members' capabilities add up to

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.spot_shape

    @property
    def _name(self) -> str:
        return " with ".join(member._name for member in self.members)

    @property
    def _has_assets(self) -> bool:
        return any(member._assets for member in self.members)

    @property
    def _has_dates(self) -> bool:
        return self.events is not None

    @property
    def _random_rates(self) -> bool:  # type: ignore[override]
        return self.discounting is not None

    @property
    def _step_order(self) -> float | None:  # type: ignore[override]
        orders = [member._step_order for member in self.members if member.steps_per_year is not None]
        return None if None in orders else min(filter(None, orders), default=1.0)

    @property
    def _bridge_order(self) -> float:
        return min(member._bridge_order for member in self.members)

    @property
    def _is_martingale(self) -> bool:  # type: ignore[override]
        return self.pulls is None and all(member._is_martingale for member in self.members)

    @property
    def _is_markov(self) -> bool:  # type: ignore[override]
        return all(member._is_markov for member in self.members)

    @property
    def _has_tables(self) -> bool:  # type: ignore[override]
        return any(map(as_tabulated, self.members))

    @property
    def _is_local(self) -> bool:  # type: ignore[override]
        return all(map(is_local, self.members))

    @property
    def _reads_out(self) -> bool:
        return any(own._reads_out for own in map(as_tabulated, self.members) if own)

    @property
    def _table_smoothness(self) -> int:
        return min((own._table_smoothness for own in map(as_tabulated, self.members) if own), default=SMOOTH)

    def _lognormal_normals(self) -> tuple[int, ...]:
        places = [(member, normals) for member, _, normals in self._placed() if member._assets]
        if not all(is_lognormal(member) for member, _ in places):
            return ()
        return tuple(index for _, normals in places for index in range(normals.start, normals.stop))

    def _lognormal_deviations(self, times: Array) -> Array:
        members = [member for member in self.members if isinstance(member, GaussianModel)]
        return jnp.concatenate([member._increments(times, None).typical_deviation() for member in members], axis=1)


class LognormalJoint(Joint, GaussianModel, built_in=True):
    """One whose members are all lognormal, so that it is too."""

    _lognormal: ClassVar[bool] = True

    def _rates(self, times: Array) -> tuple[Array, Array, Array]:
        spot, carry, discounts = super()._rates(times)
        drifts = self._drifts(times[:-1], jnp.diff(times))
        return spot, carry if drifts is None else carry + drifts * self._lognormal_deviations(times), discounts

    def _increments(self, times: Array, layout: None) -> Increments:
        return NormalIncrements(self._lognormal_deviations(times), self._correlation_factor())


def most_steps(members: Iterable[Model]) -> int | None:
    return max(filter(None, (member.steps_per_year for member in members)), default=None)


def joined_spots(members: Iterable[Model], shape: tuple[int, ...]) -> AnyArray:
    """The members' spots in order, on the host if they are there."""
    spots = [(as_array(member.spot), member._assets) for member in members]
    xp = jnp if is_traced(spots) else np
    return xp.concatenate([xp.broadcast_to(spot, count) for spot, count in spots if count] or [np.zeros(0)]).reshape(
        shape
    )


def excess_growth(rate: Term, step: Step, before: State, after: State) -> Array:
    """What a random rate has earned over the step beyond its curve `rate`, as a factor."""
    interest = integrate_term(rate, jnp.stack([step.time, step.time + step.length]))[0, 0]
    return jnp.exp(-interest) * jnp.asarray(before.discount) / jnp.asarray(after.discount)


def _block(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float_type())[..., None], tree)


def _one(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., 0], tree)
