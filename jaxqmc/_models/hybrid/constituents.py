"""A `Quanto` or a `Hybrid`, laid out flat: its rules, and the `Joint` that simulates it."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqmc._core.checks import Rule, as_array, as_times, is_traced, known
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import contract, float_type
from jaxqmc._core.types import AnyArray, PyTree, RealLike
from jaxqmc._market.correlation import correlation_factor, correlation_matrix, correlation_rules, factor_led_by
from jaxqmc._market.curve import Term
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import is_lognormal
from jaxqmc._models.hybrid.joint import Joint, LognormalJoint
from jaxqmc._models.hybrid.motions import Motions
from jaxqmc._models.leverage.levered import with_short_rate
from jaxqmc._models.market_model import MarketModel
from jaxqmc._paths.grid import merged

_DATE_ROWS = 16  # The table of events has a multiple of so many, so that its shape seldom changes as they pass.
_INDEPENDENT = 0.02  # the largest correlation that may be an error of a user's scheme


class Exchange(NamedTuple):
    """One exchange rate."""

    volatility: Term
    correlation: RealLike  # with each of the `motions`
    motions: range


class Constituents(NamedTuple):
    """Models that hold no others. Each has a Brownian motion for each asset, or else one for its rate."""

    members: tuple[Model, ...]
    foreign: tuple[bool, ...]
    exchanges: tuple[Exchange, ...]
    correlation: RealLike | None  # of all the motions
    rate: Term  # that of the payment currency
    shape: tuple[int, ...]  # of the spot
    single: bool  # as in `Joint`

    @classmethod
    def of(cls, model: Model) -> Self:
        """That of one model. The correlation of a built-in one moves out of it."""
        shape, correlation = model._shape, None
        if isinstance(model, MarketModel) and model.correlation is not None and not model._has_own_step:
            spot = as_array(model.spot) + np.zeros(shape, float_type())
            model, correlation = model._replace(spot=spot, correlation=None), model.correlation
        return cls((model,), (False,), (), correlation, model.rate, shape, True)

    @property
    def motions(self) -> int:
        return sum(max(member._assets, 1) for member in self.members)

    @property
    def discounting(self) -> list[int]:
        """The members whose rates are random."""
        return [index for index, member in enumerate(self.members) if member._has_random_rates()]

    def _rows(self) -> Iterator[range]:
        """Each member's motions."""
        first = 0
        for member in self.members:
            yield range(first, first := first + max(member._assets, 1))

    def rules(self, final: bool) -> list[Rule]:
        """Unless it is `final`, a `Hybrid` may still give the assets a correlation."""
        motions = [constant(Motions.of(constant(member._moved_by))) for member in self.members]
        rules = [] if self.correlation is None else correlation_rules(self.correlation, self.motions)
        correlation, ties = constant((self.correlation, [item.correlation for item in self.exchanges]))
        xp = jnp if is_traced((motions, correlation, ties)) else np
        motions, ties = jax.tree.map(xp.asarray, (motions, ties))
        matrix = _own_correlation(motions) if correlation is None else correlation_matrix(correlation, self.motions)
        links = (
            [xp.zeros((1, self.motions))] if correlation is None else [matrix - np.eye(len(matrix), dtype=matrix.dtype)]
        )
        for exchange, tie in zip(self.exchanges, ties, strict=True):
            own, row = slice(exchange.motions.start, exchange.motions.stop), xp.broadcast_to(tie, len(exchange.motions))
            links.append(xp.pad(row, (own.start, self.motions - own.stop))[None])
            if final or correlation is not None:
                whole = xp.block([[matrix[own, own], row[:, None]], [row[None], xp.ones((1, 1))]])
                name = "the smallest eigenvalue of the correlation of a Quanto's assets and its exchange rate"
                rules.append(correlation_rules(whole, len(whole))[-1]._replace(name=name))
        rough = [rows[0] for member, rows in zip(self.members, self._rows(), strict=True) if not member._is_markov]
        if len(rough) > 1 and correlation is not None:
            reason = "0 between two rough models, whose variances would swing together within each step"
            rules.append(Rule("correlation", links[0][np.ix_(rough, rough)], lambda x: x == 0, reason))
        linked = abs(xp.concatenate(links)).max(axis=0)
        random = self.discounting
        for index, (member, rows, own) in enumerate(zip(self.members, self._rows(), motions, strict=True)):
            earns = bool(random) and index not in random and not self.foreign[index]
            rules += _member_rules(
                member._moved_by, own, linked[rows.start : rows.stop], correlation is not None, earns
            )
        return rules

    def _for_pricing(self, motions: list[Motions]) -> Iterator[Model]:
        """The members. One that was fitted to quotes is fitted again if it earns a random rate."""
        rows = list(self._rows())
        for member, foreign, own in zip(self.members, self.foreign, rows, strict=True):
            if foreign or not (self.discounting and member._needs_known_rates):
                yield member._for_pricing()
                continue
            index = self.discounting[0]
            matrix = correlation_matrix(0.0 if self.correlation is None else self.correlation, self.motions)
            ties = [matrix[row, rows[index][0]] for row in own]
            yield with_short_rate(member, self.members[index], motions[index].loadings[0], ties)

    def joint(self) -> Joint:
        motions, random = [Motions.of(member._moved_by) for member in self.members], self.discounting
        rate_row = next(
            (rows[0] for member, rows in zip(self.members, self._rows(), strict=True) if not member._assets), None
        )
        mixing = factor = pulls = None
        if self.exchanges or (self.correlation is not None and self.motions > 1):
            ties, spans = [item.correlation for item in self.exchanges], tuple(item.motions for item in self.exchanges)
            correlation = self.correlation if self.motions > 1 else None
            oblique = any(member._has_own_step and member._assets > 1 for member in self.members)
            mixing, factor, pulls = _mixed(motions, correlation, ties, spans, rate_row, oblique)
        own_dates = [as_times("dates", member.dates) for member in self.members]
        dates = merged(time for times in own_dates for time in times)
        events = np.full((len(dates) + -len(dates) % _DATE_ROWS, len(own_dates)), -1, float_type())
        for index, times in enumerate(own_dates):
            events[np.searchsorted(dates, times, side="right") - 1, index] = np.arange(len(times))
        return (LognormalJoint if all(map(is_lognormal, self.members)) else Joint)._unchecked(
            rate=self.members[random[0]].rate if random else self.rate,
            members=tuple(self._for_pricing(motions)),
            mixing=mixing,
            factor=factor,
            fx_volatilities=tuple(item.volatility for item in self.exchanges),
            pulls=pulls,
            events=events if dates else None,
            dates=dates,
            foreign=self.foreign,
            discounting=random[0] if random else None,
            spot_shape=() if self.shape == (0,) else self.shape,
            single=self.single,
        )


def _own_correlation(motions: list[Motions]) -> AnyArray:
    """That which the members' steps make by themselves."""
    xp = jnp if is_traced(motions) else np
    blocks = [xp.where(xp.eye(len(own.loadings), dtype=bool), 1, _products(own)) for own in motions]
    return (jax.scipy if xp is jnp else scipy).linalg.block_diag(*blocks)


def _products(motions: Motions) -> AnyArray:
    return (motions.loadings[:, None] * motions.loadings[None]).sum(axis=2)


def _member_rules(member: Model, motions: Motions, linked: AnyArray, correlated: bool, earns: bool) -> list[Rule]:
    """`linked` is the largest correlation of each of its motions with another, and it `earns` a random short rate."""
    name, xp = type(member).__name__, jnp if is_traced((motions, linked)) else np

    def zero_unless(holds: AnyArray, reason: str) -> Rule:
        return Rule("correlation", xp.where(holds, 0, linked).max(), lambda x: x == 0, f"0 for {name}, {reason}")

    rules = [zero_unless(motions.exists, "which no Brownian motion moves")]
    if not member._has_own_step:
        return rules
    rules += [
        zero_unless(motions.steady, "whose spots take other shares of the normals as its state changes"),
        zero_unless(motions.unweighted, "whose log_weight depends on its Brownian motion, or is no running sum"),
    ]
    if correlated:
        own = abs(xp.triu(_products(motions), 1)).max()
        rules.append(Rule(f"the correlation of {name}'s own spots", own, lambda x: x < _INDEPENDENT, "0 in a Hybrid"))
    if earns and (shown := known(motions.follows)) is not None and not shown:
        raise ValueError(
            f"models must step on from State.spot, which a random rate changes, got a {name} that does not"
        )
    return [*rules, Rule("models", motions.follows, lambda x: x, "")] if earns else rules


@functools.partial(set_up_jit, static_argnums=(3, 4, 5))
def _mixed(
    motions: list[Motions],
    correlation: RealLike | None,
    ties: list[PyTree],
    spans: tuple[range, ...],
    rate_row: int | None,
    oblique: bool,
) -> tuple[Array | None, Array | None, Array | None]:
    """The `mixing`, the `factor` and the `pulls` of a `Joint`. If `oblique`, a member may correlate its own spots."""
    loadings = jax.scipy.linalg.block_diag(*(own.loadings for own in motions))
    exists, (count, normals) = jnp.concatenate([own.exists for own in motions]), loadings.shape
    # The least change of the normals that moves each Brownian motion by 1.
    moves = jnp.linalg.pinv(loadings, rtol=1e-4) if oblique else loadings.T
    mixing = factor = pulls = None
    if correlation is not None:
        matrix = jnp.where(exists[:, None] & exists[None], correlation_matrix(correlation, count), jnp.eye(count))
        # With the rate first, the spots' own normals leave it alone.
        factor = correlation_factor(matrix, count) if rate_row is None else factor_led_by(rate_row, matrix)
        mixing = jnp.eye(normals) + contract("na,ab,bm->nm", moves, factor - jnp.eye(count), loadings)
        factor = factor if rate_row is None else jnp.delete(factor, rate_row, axis=0) if count > 2 else None
    if spans:
        rows = [jnp.zeros(count).at[span.start : span.stop].set(tie) for span, tie in zip(spans, ties, strict=True)]
        pulls = contract("qa,na->qn", jnp.where(exists[None], jnp.stack(rows), 0), moves)
    return mixing, factor, pulls
