"""Worst-of autocallable notes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, as_flag, as_real, as_times, known, not_negative, positive, show, warn
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import AnyArray, Real, RealLike, Times
from jaxqmc._paths.grid import latest, merged
from jaxqmc._products.autocallable.pricer import AutocallablePricer, OutcomePricer
from jaxqmc._products.base import BuiltIn, Context, Level
from jaxqmc._products.pricer import PathPricer

_PER_DATE = ("autocall", "coupon", "coupon_barrier")


class Autocallable(BuiltIn, built_in=True):
    """A note on the worst performance W, the least of each spot over its `initial` level.

    Its levels are fractions of `initial`, and its payments are fractions of `notional`. If it is never called it
    repays 1 at the last time, or ``min(1, W / put_strike)`` if it has knocked in.

    >>> note = Autocallable([0.5, 1.0], initial=[100, 50], coupon=0.04, coupon_barrier=0.8, knock_in=0.6)

    Args:
        times: The dates of observation and payment, all after today.
        initial: Each asset's level on the strike date.
        autocall: If W is at least this, the note pays its coupon, repays 1 and ends. One number, or one a date.
        coupon: The coupon of one date. One number, or one a date.
        coupon_barrier: If W is at least this, the coupon is paid. By default it is `autocall`.
        memory: Whether a coupon brings those that were missed since the last one paid.
        knock_in: It knocks in if W is below this at one of `knock_in_times`. None protects the capital.
        put_strike: The level from which the loss is counted.
        notional: The face value.
        missed_coupons: How many coupons were missed before today, for `memory`.
        knock_in_times: When `knock_in` is watched, by default at maturity alone. Today counts if they hold 0.
        knocked_in: Whether it has knocked in before today.
    """

    times: Times = static()
    initial: RealLike
    autocall: RealLike = 1.0
    coupon: RealLike = 0.0
    coupon_barrier: RealLike | None = None
    memory: bool = static(default=False)
    knock_in: Real | None = None
    put_strike: Real = 1.0
    notional: Real = 1.0
    missed_coupons: Real = 0.0
    knock_in_times: Times | None = static(default=None)
    knocked_in: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(times=as_times("times", self.times), memory=as_flag("memory", self.memory))
        if not len(self.times) or self.times[0] <= latest(0):
            raise ValueError(f"times must hold at least one time, all after today, got {show(self.times)}")
        for name in ("initial", *_PER_DATE, "knock_in", "put_strike", "notional", "missed_coupons"):
            value = getattr(self, name)
            if value is not None or name not in ("coupon_barrier", "knock_in"):
                value = as_real(name, value, (0, 1) if name in ("initial", *_PER_DATE) else (0,))
                self._set(**{name: value})
            if name in _PER_DATE and np.shape(value) not in ((), (len(self.times),)):
                raise ValueError(f"{name} must have one entry for each of {len(self.times)} times, got {show(value)}")
        self._check_knock_in()
        self._check()
        if self.knock_in is None and (strike := known(self.put_strike)) is not None and strike != 1:
            warn(f"put_strike = {strike:g} has no effect, since knock_in is None and the capital is protected")

    def _check_knock_in(self) -> None:
        times = None if self.knock_in_times is None else as_times("knock_in_times", self.knock_in_times)
        self._set(knock_in_times=times, knocked_in=as_flag("knocked_in", self.knocked_in))
        if self.knock_in is None and (times is not None or self.knocked_in):
            raise ValueError(
                f"knock_in must be given with {'knocked_in' if times is None else 'knock_in_times'}, got None"
            )
        if times is not None and not times and not self.knocked_in:
            raise ValueError("knock_in_times must hold at least one time, or be None for maturity alone, got none")
        if times and times[-1] > latest(self.times[-1]):
            raise ValueError(f"knock_in_times must end by the last of times, {self.times[-1]}, got {times[-1]}")

    @property
    def _watched(self) -> Times:
        """When the note can still knock in."""
        if self.knock_in is None or self.knocked_in:
            return ()
        return self.times[-1:] if self.knock_in_times is None else self.knock_in_times

    @derived
    def fixings(self) -> Times:
        return merged([*self.times, *self._watched])

    @derived
    def maturity(self) -> float:
        return self.times[-1]

    @derived
    def payments(self) -> Times | None:
        return self.times

    def _main_dates(self) -> Times:
        return self.times

    def _rules(self) -> list[Rule]:
        levels = [name for name in ("autocall", "coupon_barrier", "knock_in") if getattr(self, name) is not None]
        rules = [
            *(positive(name, getattr(self, name)) for name in ("initial", "put_strike")),
            *(not_negative(name, getattr(self, name)) for name in (*levels, "missed_coupons")),
        ]
        if not self.memory:
            rules.append(Rule("missed_coupons", self.missed_coupons, lambda x: x == 0, "0 without memory"))
        return rules

    def _levels(self) -> list[Level]:
        levels = [Level(first=self.times[0])]
        if len(self._watched):
            today = bool(self._watched[0] <= latest(0))
            levels.append(Level(self.knock_in, 1, today, 1 / as_array(self.initial), self._watched[0] or None))
        return levels

    def _pricer(self, context: Context) -> AutocallablePricer:
        grid, assets = context.grid, context.assets
        if as_array(self.initial).shape not in ((), (assets,)):
            raise ValueError(
                f"initial must have one entry for each of the model's {assets} assets, got {show(self.initial)}"
            )
        coupon_barrier = self.autocall if self.coupon_barrier is None else self.coupon_barrier
        watched = grid.counts(self._watched) > 0
        return AutocallablePricer(
            grid.nodes(self.times),
            _each(self.autocall, len(self.times)),
            _each(self.coupon, len(self.times)),
            _each(coupon_barrier, len(self.times)),
            _each(self.initial, assets),
            self.knock_in,
            self.put_strike,
            self.notional,
            self.missed_coupons,
            watched[1:] if watched[1:].any() else None,
            self.memory,
            self.knocked_in,
            bool(watched[0]),
        )


class Outcome(BuiltIn, built_in=True):
    """Is worth the probability of one of a note's ends, which is `chosen` by a 1: each call, and then the knock-in."""

    note: Autocallable
    chosen: AnyArray  # (dates + 1,)
    rare: bool = static(default=False)  # whether it asks for importance sampling

    @property
    def times(self) -> Times:
        return self.note.times

    @derived
    def fixings(self) -> Times:
        return self.note.fixings

    def __post_init__(self) -> None:
        pass

    def _rules(self) -> list[Rule]:
        return self.note._rules()

    def _pricer(self, context: Context) -> PathPricer:
        return OutcomePricer(self.note._pricer(context), self.chosen, self.rare)


def _each(value: RealLike, count: int) -> AnyArray:
    return jnp.broadcast_to(value, count) if isinstance(value, Array) else np.broadcast_to(as_array(value), count)
