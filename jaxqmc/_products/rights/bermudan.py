"""Options that may be exercised at given dates."""

import numpy as np

from jaxqmc._core.checks import Rule, as_array
from jaxqmc._core.pytree import static
from jaxqmc._core.types import Times
from jaxqmc._paths.grid import latest, merged
from jaxqmc._products.asian import Asian
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Context, Product
from jaxqmc._products.cash import Cash
from jaxqmc._products.european import EuropeanStyle
from jaxqmc._products.rights.pricer import Policy, RightPricer
from jaxqmc._products.rights.right import BasisFunction, Right
from jaxqmc._products.rights.trackers import is_tracked_by_user


class Bermudan(Right, built_in=True):
    """The holder may stop at any of `times`, and is paid at once what the underlying would pay if it expired then.

    An `Asian` averages its fixings up to that date, with their weights scaled to sum to 1.

    >>> from jaxqmc import European, schedule
    >>> put = Bermudan(European(40.0, 1.0, "put"), schedule(1.0, 50))

    Args:
        underlying: A `European`, `Rainbow`, `Asian`, `Digital` or `Cash`, a `Barrier` around one of them, or a product
            of your own that defines `exercise_values`.
        times: The dates of exercise. The last is the underlying's maturity.
        basis: The functions on which the value of holding on is regressed, in place of the default splines: a JAX
            function from one vector (the spots, the model's factors and the product's states) to another.
        policy: One from `exercise_policy`, which is then used in place of a new fit.
    """

    underlying: Product
    times: Times = static()
    basis: BasisFunction | None = static(default=None)
    policy: Policy | None = None

    def __post_init__(self) -> None:
        self._check_parts()
        self._check_times()
        if latest(self.times[-1]) < self.maturity:
            raise ValueError(f"times must end at the underlying's maturity, {self.maturity}, got {self.times[-1]}")
        core = self._core
        if core._defines("exercise_values"):
            for time in self.times[:-1]:
                if len(merged([*core.fixings, time])) > len(core.fixings):
                    raise ValueError(f"times must be among the fixings of {type(core).__name__}, got {time}")
        elif is_tracked_by_user(core) or not isinstance(core, EuropeanStyle | Asian | Cash):
            raise TypeError(
                "underlying must be a European, Rainbow, Asian, Digital or Cash, a Barrier around one, or a Product "
                f"that defines exercise_values, got a {type(core).__name__}. Cancellable takes any product"
            )
        elif isinstance(core, Asian) and not self._fixed_by_first_time(core):
            raise ValueError(f"times must not start before the first fixing, {core.times[0]}, got {self.times[0]}")
        self._check()

    @property
    def _core(self) -> Product:
        """The underlying without its barriers."""
        core = self._bare
        while isinstance(core, Barrier) and not is_tracked_by_user(core):
            core = core.underlying
        return core

    def _fixed_by_first_time(self, asian: Asian) -> int:
        """How many fixings the average has at the first date of exercise."""
        return len(as_array(asian.past_fixings)) + int(np.sum(np.array(asian.times) <= latest(self.times[0])))

    def _rules(self) -> list[Rule]:
        core, rules = self._core, super()._rules()
        if isinstance(core, Asian) and core.fixing_weights is not None:
            first = as_array(core.fixing_weights)[: self._fixed_by_first_time(core)]
            rules.append(Rule("fixing_weights", first.sum(), lambda x: x > 0, "positive in sum by the first of times"))
        return rules

    def _pricer(self, context: Context) -> RightPricer:
        return self._on_nodes(context, context.grid.nodes(self.times))
