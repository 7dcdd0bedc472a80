"""Options that may be exercised at any time."""

import math
import numbers

import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import as_time, is_date
from jaxqmc._core.pytree import static
from jaxqmc._core.types import Times
from jaxqmc._paths.grid import latest, merged, round_up
from jaxqmc._products.asian import Asian
from jaxqmc._products.barrier.continuous import ContinuousBarrierPricer
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Context, Product
from jaxqmc._products.cash import Cash
from jaxqmc._products.european import European
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.rainbow import Rainbow
from jaxqmc._products.rights.pricer import Policy, RightPricer
from jaxqmc._products.rights.right import BasisFunction, Right, decision_nodes
from jaxqmc._products.rights.trackers import is_tracked_by_user

# The number of dates for a year, which goes with the root of the maturity, and its limits.
_DATES, _FEWEST_DATES, _MOST_DATES = 64, 32, 256
# The dates crowd towards today, where a spot that is near the boundary needs them most.
_CROWDING = 1.5
# The earliest ones grow by at most this rate, from this share of the life. Exercise may be a matter of minutes.
_GROWTH, _FIRST = 0.35, 2e-6
# The error that extrapolation leaves, over the change from halving the dates. It is of a higher order where the value
# meets the payoff smoothly. Exercise on a ridge of the payoff converges as the root of the spacing, which leaves 1.41.
_SMOOTH_ERROR_RATIO, _RIDGE_ERROR_RATIO = 0.1, 1.5
# This share of a time is a moment before it, which float32 still tells apart.
_JUST_BEFORE = 1 - 2e-5
_ROUNDING = 16


class American(Right, built_in=True):
    """The holder may stop at any time, from `start` on, for what the underlying would pay if it expired then.

    The price is extrapolated from two schedules, one twice as fine as the other (Geske and Johnson, 1984). Both hold
    the moments before and after each cash dividend and each fixing of an average, and the times of the model's curves.

    >>> put = American(European(40.0, 1.0, "put"))

    Args:
        underlying: A `European`, `Rainbow`, `Asian` or `Cash`, or a continuous knock-out `Barrier` around a `European`.
            An `Asian` can be exercised from its first fixing on, and a barrier up to the moment before its hit.
        basis, policy: As for `Bermudan`. A number in place of `basis` is taken for `start`.
        start: The first time of exercise.
    """

    underlying: Product
    basis: BasisFunction | None = static(default=None)
    policy: Policy | None = None
    start: float = static(default=0.0)

    def __post_init__(self) -> None:
        if isinstance(self.basis, numbers.Real) or is_date(self.basis):
            self._set(start=self.basis, basis=None)
        self._set(start=as_time("start", self.start))
        self._check_parts()
        underlying = self._bare
        if isinstance(underlying, Barrier):
            inside = underlying.underlying
            if not (underlying.continuous and underlying.on is None and isinstance(inside, European)):
                raise TypeError(
                    "underlying must be continuous and on the basket of a European if it is a Barrier, got a Barrier "
                    f"around a {type(inside).__name__} with continuous={underlying.continuous}. Use a Bermudan"
                )
        known = isinstance(underlying, European | Rainbow | Asian | Cash | Barrier)
        if not known or any(map(is_tracked_by_user, underlying._parts())):
            raise TypeError(
                f"underlying must be a European, Rainbow, Asian, Cash or Barrier, got a {type(underlying).__name__}. "
                "Use a Bermudan, or for an American digital a continuous Barrier with a rebate"
            )
        if self.start > latest(self.maturity):
            raise ValueError(f"start must not be after the maturity, {self.maturity}, got {self.start}")
        self._check()

    @property
    def times(self) -> Times:
        return merged([*self._schedule(), *self._special_times()])

    def _special_times(self) -> list[float]:
        """Those at which the reward or its drift jumps, so that exercise bunches there."""
        underlying = self._bare
        fixings = [self.maturity] if isinstance(underlying, Barrier) else underlying.times
        before = [_JUST_BEFORE * time for time in fixings] if isinstance(underlying, Asian) else []
        opening = underlying.window[:1] if isinstance(underlying, Barrier) and underlying.window else ()
        return [self.start, *fixings, *before, *(_JUST_BEFORE * time for time in opening)]

    def _fixed_dates(self) -> Times:
        return [*self._special_times(), *self.underlying._fixed_dates()]

    def _with_times(self, times: Times, observed: Times = ()) -> "American":
        """The same option, whose schedules both hold these `times`, and which suits being `observed` at those."""
        times = tuple(time for time in times if 0 < time < self.maturity)
        observed = tuple(x for x in observed if latest(self.start) < latest(x) < self.maturity)
        if observed and self.policy is not None:
            raise ValueError(
                "policy must be None for an American in an exposure, which fits one on dates of exercise that suit "
                f"its times, got {self.policy}"
            )
        fields = self.underlying, self.basis, self.policy, self.start
        return _Scheduled(*fields, times, observed) if times or observed else self

    def _schedule(self) -> list[float]:
        life = max(self.maturity - self.start, 0)
        count = min(round_up(max(math.ceil(_DATES * math.sqrt(life)), _FEWEST_DATES)), _MOST_DATES)
        shares = np.linspace(0, 1, count + 1) ** _CROWDING
        if not self.start:
            # The count stays even, so that every second date makes a schedule of the same kind.
            kept = 2 * round(_CROWDING / _GROWTH / 2)
            early = 2 * round(math.log(shares[kept] / _FIRST) / _GROWTH / 2) + 1
            shares = np.concatenate([[0], shares[kept] * np.exp(_GROWTH * np.arange(-early, 0)), shares[kept:]])
        return (self.start + life * shares).tolist()

    def _pricer(self, context: Context) -> RightPricer:
        grid, underlying = context.grid, self.underlying
        events = np.flatnonzero(np.diff(grid.times[: grid.last + 1]) == 0)
        always = np.concatenate([[0], events, events + 1, grid.nodes(self._special_times())])
        fine, coarse = (np.union1d(always, grid.nodes(self._schedule()[::stride])) for stride in (1, 2))
        first = grid.nodes([self.start])[0] if self.start else 0
        fine, coarse = fine[fine >= first], coarse[coarse >= first]
        nodes = decision_nodes(grid, fine)
        ridge = (
            isinstance(underlying, Rainbow)
            and context.assets > 1
            and (underlying.on == "min") == (underlying.kind == "call")
        )
        pricer = self._on_nodes(
            context,
            fine,
            allowed=np.stack([np.isin(nodes, own) & (nodes < grid.last) for own in (fine, coarse)]),
            mixture=np.array([2.0, -1.0]),
            error_ratio=_RIDGE_ERROR_RATIO if ridge else _SMOOTH_ERROR_RATIO,
        )
        if not isinstance(barrier := pricer.underlying, ContinuousBarrierPricer):
            return pricer
        # A hit pays the better of the rebate and of exercise a moment before, unless the spot gets there by a leap.
        option, rebate = barrier.underlying, 0.0 if barrier.rebate is None else barrier.rebate
        assert isinstance(option, OptionPricer)
        gains = jnp.stack([option.payoff(jnp.asarray(level - option.strike)) - rebate for _, level in barrier.levels])
        open_ = (np.diff(grid.times) > 0) & (np.arange(grid.steps) >= first)
        extras = jnp.where(open_[:, None], jnp.maximum(gains, 0)[None], 0)
        return pricer._replace(underlying=barrier._replace(rebate=rebate, extras=extras))


class _Scheduled(American, built_in=True):
    """One that knows the model's times."""

    model_times: Times = static(default=())
    observed: Times = static(default=())

    def __post_init__(self) -> None:
        """The option has been checked."""

    def _special_times(self) -> list[float]:
        return [*super()._special_times(), *self.model_times]

    def _with_times(self, times: Times, observed: Times = ()) -> American:
        """It keeps those at which it is observed."""
        return self._replace(model_times=tuple(time for time in times if 0 < time < self.maturity))

    def _schedule(self) -> list[float]:
        """Exercise on a date stands for that up to halfway to the next. So each observed time lies halfway."""
        plain, seen = np.array(super()._schedule()), np.array(self.observed)
        if not len(seen):
            return plain.tolist()
        spacing = np.interp(seen, (plain[1:] + plain[:-1]) / 2, np.diff(plain))
        gaps = np.diff([plain[0], *seen, plain[-1]])
        reach = np.minimum(spacing, np.minimum(gaps[1:], gaps[:-1])) / 2
        clear = np.all(abs(plain[:, None] - seen) > reach + spacing / 2, axis=1)
        dates = np.array(merged([plain[0], *plain[clear], *(seen - reach), *(seen + reach), plain[-1]]))
        while len(dates) % _ROUNDING:  # so that options of like maturities share their programs
            widest = np.argmax(np.where(np.diff(np.searchsorted(seen, dates)), 0, np.diff(dates)))
            dates = np.insert(dates, widest + 1, (dates[widest] + dates[widest + 1]) / 2)
        return dates.tolist()
