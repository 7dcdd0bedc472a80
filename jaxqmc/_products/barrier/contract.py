"""Knock-in and knock-out barriers around another product."""

import numpy as np

from jaxqmc._core.checks import (
    Rule,
    as_array,
    as_choice,
    as_flag,
    as_optional,
    as_real,
    as_times,
    is_traced,
    known,
    show,
    warn,
)
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import Real, RealLike, Times
from jaxqmc._paths.grid import latest, merged
from jaxqmc._products.barrier.basket import BasketBarrierPricer
from jaxqmc._products.barrier.continuous import ContinuousBarrierPricer
from jaxqmc._products.barrier.discrete import BarrierPricer
from jaxqmc._products.base import Context, Level, Product, Terminal, Wrapping, require_times, sign_of
from jaxqmc._products.basket import Basket, ExtremeSpot
from jaxqmc._products.cash import Cash
from jaxqmc._products.custom import is_fitted, pricer_of
from jaxqmc._products.european import European
from jaxqmc._products.on_assets import placed_parts
from jaxqmc._products.pricer import PathPricer


class Barrier(Wrapping, built_in=True):
    """A product that starts or ends when its basket touches a level.

    A knock-out keeps the cash flows that are paid strictly before the hit, and a knock-in gets the others.

    >>> from jaxqmc import European, schedule
    >>> option = Barrier(European(100.0, 1.0), "out", times=schedule(1.0, 52), lower=90.0)

    Args:
        underlying: Any product.
        knock: ``"in"`` or ``"out"``.
        times: When the levels are watched, by default at the underlying's `times`.
        upper: A level that is touched from below.
        lower: A level that is touched from above. Both together make a double barrier.
        rebate: What a knock-out pays at the hit, and a knock-in at maturity if there was no hit.
        continuous: Whether the levels are watched at all times. `times` is then only the simulation grid.
        window: ``(start, end)``: when a continuous barrier is watched, by default from today to maturity.
        on: ``"min"`` or ``"max"`` watches the least or the greatest of the spots, in place of the basket. Each is
            first multiplied by its weight, if the underlying has `weights`.
    """

    underlying: Product
    knock: str = static()
    times: Times = static(default=None)
    upper: Real | None = None
    lower: Real | None = None
    rebate: Real = 0.0
    continuous: bool = static(default=False)
    window: Times | None = static(default=None)
    on: str | None = static(default=None)

    def __post_init__(self) -> None:
        self._check_type()
        as_choice("knock", self.knock, ("in", "out"))
        if self.on is not None:
            as_choice("on", self.on, ("min", "max"))
        if self.upper is None and self.lower is None:
            raise ValueError("upper or lower must be given, got None for both")
        given = self.times is not None
        self._set(
            times=as_times("times", self.times if given else self.underlying.times),
            upper=as_optional("upper", self.upper),
            lower=as_optional("lower", self.lower),
            rebate=as_real("rebate", self.rebate),
            continuous=as_flag("continuous", self.continuous),
            window=None if self.window is None else as_times("window", self.window),
        )
        self._check_dates()
        self._check_underlying()
        self._check()
        self._warn_of_monitoring(given)

    def _check_dates(self) -> None:
        if not self.continuous:
            require_times(self.times)
        if self.window is not None and not self.continuous:
            raise ValueError(f"window must be None for a discrete barrier, which has times for that, got {self.window}")
        if self.window is not None and len(self.window) != 2:
            raise ValueError(f"window must be a pair (start, end), got {show(self.window)}")
        self._check_end("times", self.times)
        self._check_end("window", self.window or ())

    def _check_underlying(self) -> None:
        for part in self.underlying._parts():
            name = type(part).__name__
            if is_fitted(part):
                raise ValueError(f"underlying must not be fitted, since its fit would ignore the barrier, got a {name}")
            if self.continuous and part._continuous and not isinstance(part, Barrier):
                raise ValueError(f"continuous must be False around a {name} that is monitored continuously, got True")
            if self.continuous and isinstance(part, Barrier) and part.continuous and part.on != self.on:
                raise ValueError(f"on must be {part.on!r}, as for the continuous Barrier inside, got {self.on!r}")
        choices = {assets for part, assets in placed_parts(self._bare) if part._reads_spots}
        if choices - {None}:
            raise ValueError(f"underlying must have one basket to watch, got members on the assets {show(choices)}")
        baskets = [None if part._weights is None else show(known(part._weights)) for part in self._members()]
        if len(set(baskets)) > 1:
            raise ValueError(
                f"underlying must have one basket to watch, got the weights {', '.join(map(str, baskets))}"
            )

    def _warn_of_monitoring(self, times_given: bool) -> None:
        if self.continuous and self.window is None and times_given and len(self.times):
            if latest(self.times[-1]) < self.maturity:
                warn(
                    f"times end at {self.times[-1]:g}, but a continuous barrier is watched from today to maturity, "
                    f"{self.maturity:g}. To watch part of that, pass window=(start, end)"
                )
        elif not self.continuous and not times_given and all(isinstance(part, Terminal) for part in self._members()):
            warn(
                f"This barrier is watched at maturity alone, since times is None. Pass times, such as "
                f"jaxqmc.schedule({self.maturity:g}, 52) or [{self.maturity:g}], or continuous=True"
            )

    def _members(self) -> list[Product]:
        """The products inside that wrap no others."""
        return [part for part in self._parts() if not part._inner()]

    @derived
    def payments(self) -> Times | None:
        inner = self.underlying.payments
        if self.knock == "in" and inner is None:
            return None
        return merged([*(() if inner is None else inner), *(self.times if self.knock == "out" else ()), self.maturity])

    @property
    def _continuous(self) -> bool:
        return self.continuous

    @property
    def _weights(self) -> RealLike | None:
        return self._members()[0]._weights

    def _rules(self) -> list[Rule]:
        rules = self.underlying._rules()
        if self.upper is not None and self.lower is not None:
            requirement = "positive: lower must be below upper" + (
                "" if is_traced((self.lower, self.upper)) else f", and they are {self.lower} and {self.upper}"
            )
            rules.append(Rule("upper - lower", self.upper - self.lower, lambda x: x > 0, requirement))
        # Which of two continuous barriers is hit first would need more than the chance of surviving each step.
        requirement = "0 for a continuous knock-out inside another continuous Barrier"
        for part in self.underlying._parts() if self.continuous else ():
            if isinstance(part, Barrier) and part.continuous and part.knock == "out":
                rules.append(Rule("rebate", part.rebate, lambda x: x == 0, requirement))
        return rules

    def _dates(self, exact_bridge: bool) -> Times:
        own = () if self.continuous and exact_bridge else self.times
        return [*own, *(self.window or ()), *self.underlying._dates(exact_bridge)]

    def _reduced(self) -> Product:
        """An option that pays only beyond a level which is watched at maturity has always hit it."""
        option, watched = self.underlying, (self.window or [self.maturity]) if self.continuous else self.times
        plain = self._built_in and option._built_in and self.on is None
        if not (plain and isinstance(option, European)) or is_traced(self):
            return self
        sign = sign_of(option.kind)
        level = self.upper if sign > 0 else self.lower
        if (
            level is None
            or self.rebate != 0
            or sign * (option.strike - level) < 0
            or latest(watched[-1]) < self.maturity
        ):
            return self
        return option if self.knock == "in" else Cash(0.0, self.maturity)

    def _levels(self) -> list[Level]:
        today = bool(((self.window or [0.0]) if self.continuous else self.times)[0] <= latest(0))
        scales = None if self.on is None else 1.0 if self._weights is None else self._weights
        sides = ((self.upper, 1), (self.lower, -1))
        return [Level(level, side, today, scales) for level, side in sides if level is not None]

    def _pricer(self, context: Context) -> PathPricer:
        grid = context.grid
        watched = grid.counts(self.times) > 0
        if self.continuous:
            first, last = (0, grid.steps) if self.window is None else grid.nodes(self.window)
            watched = (first <= np.arange(grid.steps + 1)) & (np.arange(grid.steps + 1) <= last)
        basket = Basket(self._weights, context.assets)
        if self.on is not None and context.assets > 1:
            basket = ExtremeSpot(self._weights, context.assets, 1 if self.on == "max" else -1)
        fields = (
            pricer_of(self.underlying, context),
            basket,
            self.upper,
            self.lower,
            self.rebate if is_traced(self.rebate) or as_array(self.rebate) != 0 else None,
            watched,
            self.knock == "in",
        )
        if not self.continuous:
            return BarrierPricer(*fields)
        # The chance of survival jumps where a window opens, and at an event such as a cash dividend.
        events = (np.diff(grid.times[: grid.last + 1]) == 0).any()
        abrupt = bool(events or (not watched[0] and fields[0].pays_early))
        pricer = ContinuousBarrierPricer if basket.single else BasketBarrierPricer
        return pricer(*fields, any(part._continuous for part in self.underlying._parts()), abrupt, None)
