"""Where a product stands before maturity: its value on stopping, its state so far, and whether it has ended."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.numerics import larger, previous
from jaxqmc._core.pytree import Node, derived, forwarded, static
from jaxqmc._core.running import running_maximum, running_sum
from jaxqmc._core.types import AnyArray, Times
from jaxqmc._paths.block import Paths
from jaxqmc._paths.path import Path
from jaxqmc._products.autocallable.pricer import AutocallablePricer
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.barrier.discrete import BarrierPricer
from jaxqmc._products.base import Context, Product
from jaxqmc._products.cash import CashPricer
from jaxqmc._products.custom import CustomPricer, is_custom, pricer_of
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.portfolio import Portfolio, PortfolioPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.rainbow import RainbowPricer
from jaxqmc._products.rates.periods import EntryPricer, PeriodPricer, Remainder
from jaxqmc._products.selection import SelectedPricer, Selection

_REPORTS = ("exercise_values", "states", "ended")


def spots_at(paths: Paths, nodes: AnyArray | None = None) -> Array:
    """The spots at some nodes, or at all: ``(nodes, assets, paths)``."""
    growth = paths.growth()
    growth = jnp.concatenate([jnp.ones_like(growth[:1]), growth])
    return paths.today[None, :, None] * (growth if nodes is None else growth[nodes])


class Tracker(Node):
    """Follows a product. Each array is ``(nodes, paths or 1)``, and reads no later node. This one knows nothing."""

    def level(self, paths: Paths, nodes: AnyArray) -> Array | None:
        """The quantity that its value depends on most, which is 0 where the payoff bends."""
        return None

    def states(self, paths: Paths, nodes: AnyArray) -> list[Array]:
        """What else its future depends on, besides the model's state."""
        return []

    def alive(self, paths: Paths, nodes: AnyArray) -> Array | None:
        """The chance that it has not ended early. None if it cannot."""
        return None

    def exercise_values(self, paths: Paths, nodes: AnyArray) -> Array:
        """What it would pay if it expired there."""
        raise NotImplementedError

    def has_begun(self, nodes: AnyArray) -> Array | None:
        """Whether that is defined, ``(nodes,)``. None if it always is."""
        return None

    @property
    def complete(self) -> bool:
        """Whether `level` and `states` hold all that matters of the past."""
        return False

    @property
    def weights(self) -> Array | None:
        """Those of the spots in `level`, ``(assets,)``, if they are known."""
        return None

    @property
    def ranked(self) -> bool:
        """Whether `level` follows the greatest of the weighted spots, and not their sum."""
        return False

    @property
    def on_rates(self) -> bool:
        """Whether the product does not depend on the spots."""
        return False

    @property
    def never_negative(self) -> Array | bool:
        """Whether no payment can be negative, so that stopping for nothing is never better."""
        return False


class _Known(Tracker):
    complete = True


class _Cash(_Known):
    pricer: CashPricer

    def exercise_values(self, paths: Paths, nodes: AnyArray) -> Array:
        return jnp.broadcast_to(self.pricer.amount, (len(nodes), 1))


class _Option(_Known):
    pricer: OptionPricer

    def _so_far(self, paths: Paths) -> tuple[Array, Array | None]:
        return self.pricer.quantity.so_far(jnp.sum(self.weights[None, :, None] * spots_at(paths), axis=1))

    def level(self, paths: Paths, nodes: AnyArray) -> Array:
        return self._so_far(paths)[0][nodes] - self.pricer.strike

    def states(self, paths: Paths, nodes: AnyArray) -> list[Array]:
        state = self._so_far(paths)[1]
        return [] if state is None else [state[nodes]]

    def exercise_values(self, paths: Paths, nodes: AnyArray) -> Array:
        return self.pricer.payoff(self.level(paths, nodes))

    def has_begun(self, nodes: AnyArray) -> Array | None:
        begun = self.pricer.quantity.has_begun()
        return None if begun is None else begun[nodes]

    @property
    def weights(self) -> Array:
        return self.pricer.quantity.basket.weights

    @property
    def never_negative(self) -> Array | bool:
        return self.pricer.cash is None or jnp.greater_equal(self.pricer.cash, 0)


class _Interest(_Known):
    """Its level is the value of the swap that is left."""

    remainder: Remainder
    optional: bool = static()  # whether that is entered only if it pays

    on_rates = True

    def level(self, paths: Paths, nodes: AnyArray) -> Array:
        return self.remainder.values(paths, nodes)

    def exercise_values(self, paths: Paths, nodes: AnyArray) -> Array:
        return larger(self.remainder.periods.face * self.level(paths, nodes), 0)

    @property
    def never_negative(self) -> bool:
        return self.optional


class _Ranked(_Known):
    ranked = True

    def _greatest(self, paths: Paths, nodes: AnyArray) -> Array:
        assert self.weights is not None
        return jnp.max(self.weights[None, :, None] * spots_at(paths, nodes), axis=1)


class _Rainbow(_Ranked):
    pricer: RainbowPricer

    never_negative = True

    def level(self, paths: Paths, nodes: AnyArray) -> Array:
        return self.pricer.side * self._greatest(paths, nodes) - self.pricer.strike

    def exercise_values(self, paths: Paths, nodes: AnyArray) -> Array:
        return larger(self.pricer.sign * self.level(paths, nodes), 0)

    @property
    def weights(self) -> Array:
        return jnp.full(self.pricer.assets, float(self.pricer.side))


class _Autocallable(_Ranked):
    pricer: AutocallablePricer

    def level(self, paths: Paths, nodes: AnyArray) -> Array:
        note = self.pricer
        return -self._greatest(paths, nodes) - (note.autocall[-1] if note.knock_in is None else note.knock_in)

    def states(self, paths: Paths, nodes: AnyArray) -> list[Array]:
        note, states = self.pricer, []
        if note.memory:
            # What is owed is the coupons so far, less those up to the last one that was paid.
            paid = note.shortfalls(paths, note.coupon_barrier) <= 0
            last = running_maximum(jnp.where(paid, jnp.arange(1, len(paid) + 1, dtype=np.int32)[:, None], 0))
            totals = running_sum(jnp.asarray(note.coupon).at[0].mul(1 + note.missed))
            states.append(_latest(totals[:, None] - jnp.pad(totals, (1, 0))[last], note.nodes, nodes, 0))
        if note.knock_in is not None and note.watched is not None and not note.knocked_in:
            hit = running_maximum(note.depths(paths).max(axis=1)) > 0
            hit = _latest(hit.astype(paths.today.dtype), np.arange(1, len(hit) + 1, dtype=np.int32), nodes, 0)
            states.append(jnp.where(note.knocks_in_today(paths.today), 1, hit))
        return states

    def alive(self, paths: Paths, nodes: AnyArray) -> Array:
        note = self.pricer
        uncalled = running_maximum(-note.shortfalls(paths, note.autocall)) < 0
        return _latest(uncalled.astype(paths.today.dtype), note.nodes, nodes, 1)

    @property
    def weights(self) -> Array:
        return -1 / jnp.asarray(self.pricer.initial)


def _latest(rows: Array, own: AnyArray, nodes: AnyArray, before: float) -> Array:
    """At each of `nodes`, the last of the rows that stand for the nodes `own`, or `before` if there is none yet."""
    counts = jnp.sum(jnp.asarray(own)[None] <= nodes[:, None], axis=1)
    return previous(jnp.concatenate([rows, rows[-1:]]), before)[counts]


class _Barrier(Tracker):
    pricer: BarrierPricer
    inner: Tracker

    level = forwarded("inner")
    has_begun = forwarded("inner")
    complete = forwarded("inner")
    weights = forwarded("inner")
    ranked = forwarded("inner")

    def _unhit(self, paths: Paths, nodes: AnyArray) -> Array:
        return self.pricer._alive(paths)[nodes]

    def states(self, paths: Paths, nodes: AnyArray) -> list[Array]:
        return ([self._unhit(paths, nodes)] if self.pricer.knocks_in else []) + self.inner.states(paths, nodes)

    def alive(self, paths: Paths, nodes: AnyArray) -> Array | None:
        alive = self.inner.alive(paths, nodes)
        if self.pricer.knocks_in:
            return alive
        return self._unhit(paths, nodes) * (1 if alive is None else alive)

    def exercise_values(self, paths: Paths, nodes: AnyArray) -> Array:
        values = self.inner.exercise_values(paths, nodes)
        if not self.pricer.knocks_in:
            return values
        unhit = self._unhit(paths, nodes)
        return (1 - unhit) * values + unhit * (0 if self.pricer.rebate is None else self.pricer.rebate)

    @property
    def never_negative(self) -> Array:
        rebate = self.pricer.rebate
        return jnp.logical_and(self.inner.never_negative, rebate is None or jnp.greater_equal(rebate, 0))


class _Selected(Tracker):
    """A portfolio's member that is written on some of the assets."""

    inner: Tracker
    selection: Selection

    has_begun = forwarded("inner")
    complete = forwarded("inner")

    def level(self, paths: Paths, nodes: AnyArray) -> Array | None:
        return self.inner.level(self.selection.paths(paths), nodes)

    def states(self, paths: Paths, nodes: AnyArray) -> list[Array]:
        return self.inner.states(self.selection.paths(paths), nodes)

    def alive(self, paths: Paths, nodes: AnyArray) -> Array | None:
        return self.inner.alive(self.selection.paths(paths), nodes)

    @property
    def weights(self) -> Array | None:
        own = self.inner.weights
        return None if own is None or self.inner.ranked else jnp.asarray(self.selection.spread(own))


class _Portfolio(Tracker):
    """Its level is that of the member which lasts longest, among those that have one."""

    members: list[Tracker]
    maturities: tuple[int, ...] = static()  # as nodes
    leader: int = static()

    def _view(self, index: int, paths: Paths, nodes: AnyArray) -> tuple[Paths, Array]:
        return paths.until(self.maturities[index]), jnp.minimum(nodes, self.maturities[index])

    def _running(self, index: int, paths: Paths, nodes: AnyArray) -> Array:
        return jnp.asarray(nodes < self.maturities[index], paths.today.dtype)[:, None]

    def level(self, paths: Paths, nodes: AnyArray) -> Array | None:
        return self.members[self.leader].level(*self._view(self.leader, paths, nodes))

    def states(self, paths: Paths, nodes: AnyArray) -> list[Array]:
        states = []
        for index, member in enumerate(self.members):
            view = self._view(index, paths, nodes)
            own = [member.alive(*view), *member.states(*view)]
            # With one asset, another member's level is a function of the spot or of its states.
            if index != self.leader and (len(paths.today) > 1 or len(own) > 1):
                own.append(member.level(*view))
            states += [self._running(index, paths, nodes) * state for state in own if state is not None]
        return states

    def alive(self, paths: Paths, nodes: AnyArray) -> Array:
        alive = jnp.zeros((len(nodes), 1))
        for index, member in enumerate(self.members):
            own = member.alive(*self._view(index, paths, nodes))
            alive = larger(alive, self._running(index, paths, nodes) * (1 if own is None else own))
        return alive

    @property
    def complete(self) -> bool:
        return all(member.complete for member in self.members)

    @property
    def weights(self) -> Array | None:
        return self.members[self.leader].weights

    @property
    def ranked(self) -> bool:
        return self.members[self.leader].ranked


class _Report(Product, built_in=True):
    """One column of what a user's product reports, as cash flows at its fixings. So it cannot read the future."""

    product: Product
    times: Times
    member: str = static()
    column: int = static(default=0)

    def __post_init__(self) -> None:
        """The product inside has been checked."""

    @derived
    def payments(self) -> Times | None:
        return self.times

    bond_maturities = forwarded("product")

    def table(self, path: Path) -> Array:
        result = jnp.asarray(getattr(self.product, self.member)(path))
        if result.shape[:1] != (len(self.times),) or result.ndim > (2 if self.member == "states" else 1):
            raise ValueError(
                f"{self._source()[0]} must return one {'row' if self.member == 'states' else 'number'} for each of "
                f"the {len(self.times)} fixings, got shape {result.shape}"
            )
        return result.reshape(len(self.times), -1)

    def cash_flows(self, path: Path) -> Array:
        return self.table(path)[:, self.column]

    def _source(self) -> tuple[str, object]:
        return f"{type(self.product).__name__}.{self.member}", getattr(type(self.product), self.member)


class _Custom(Tracker):
    """Each report holds from its fixing to the next."""

    fixings: AnyArray  # their nodes
    reports: dict[str, list[CustomPricer]]
    fixes_today: bool = static()

    def _read(self, member: str, paths: Paths, nodes: AnyArray) -> list[Array]:
        pricers = self.reports.get(member, [])
        return [_latest(jnp.asarray(item.cash_flows(paths)[0].amounts), self.fixings, nodes, 0) for item in pricers]

    def states(self, paths: Paths, nodes: AnyArray) -> list[Array]:
        # A product that fixes today's spot is likely to be written on the performance since.
        growth = spots_at(paths, nodes) / paths.today[None, :, None]
        own = self._read("states", paths, nodes) + self._read("exercise_values", paths, nodes)
        return own + ([growth.mean(axis=1)] if self.fixes_today else [])

    def alive(self, paths: Paths, nodes: AnyArray) -> Array | None:
        ended = self._read("ended", paths, nodes)
        return 1 - running_maximum(ended[0]) if ended else None

    def exercise_values(self, paths: Paths, nodes: AnyArray) -> Array:
        return self._read("exercise_values", paths, nodes)[0]

    @property
    def complete(self) -> bool:
        return "states" in self.reports


def is_tracked_by_user(product: Product) -> bool:
    return is_custom(product) or any(product._defines(member) for member in _REPORTS)


def tracker_of(product: Product, pricer: PathPricer, context: Context) -> Tracker:
    """The tracker of a product that has this pricer on the context's grid."""
    assets, product = product._split()
    if assets is not None and isinstance(pricer, SelectedPricer):
        return _Selected(tracker_of(product, pricer.inner, context.on(assets)[0]), pricer.selection)
    if is_tracked_by_user(product):
        reports = {member: _columns(product, member, context) for member in _REPORTS if product._defines(member)}
        return _Custom(context.grid.nodes(product.fixings), reports, product.fixings[0] == 0)
    if isinstance(product, Barrier) and isinstance(pricer, BarrierPricer):
        return _Barrier(pricer, tracker_of(product.underlying, pricer.underlying, context))
    if isinstance(product, Portfolio) and isinstance(pricer, PortfolioPricer):
        # A member is tracked at every node, and not only at those that it is priced on.
        markets = [context._replace(grid=context.grid.until(item.maturity)) for item in product.products]
        members = [
            tracker_of(item, pricer_of(item, own), own) for item, own in zip(product.products, markets, strict=True)
        ]
        ends = tuple(own.grid.last for own in markets)
        merits = [(member.weights is not None, end) for member, end in zip(members, ends, strict=True)]
        return _Portfolio(members, ends, merits.index(max(merits)))
    if isinstance(pricer, OptionPricer):
        return _Option(pricer)
    if isinstance(pricer, EntryPricer):
        return _Interest(pricer.remainder, True)
    if isinstance(pricer, PeriodPricer):
        return _Interest(pricer.periods.remainder(context), False)
    if isinstance(pricer, RainbowPricer):
        return _Rainbow(pricer)
    if isinstance(pricer, AutocallablePricer):
        return _Autocallable(pricer)
    return _Cash(pricer) if isinstance(pricer, CashPricer) else Tracker()


def _columns(product: Product, member: str, context: Context) -> list[CustomPricer]:
    report, count = _Report(product, tuple(product.fixings), member), 1
    if member == "states":
        count = jax.eval_shape(jax.vmap(report.table), context.pilot_path(report, 1)).shape[-1]
    return [CustomPricer.of(report._replace(column=column), context) for column in range(count)]
