"""Options on an average."""

import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import Rule, as_array, as_choice, as_optional, as_real, as_times, is_traced, show
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import Real, RealLike, Times
from jaxqmc._market.schedule import as_maturity
from jaxqmc._paths.grid import merged
from jaxqmc._products.base import BuiltIn, Context, sign_of
from jaxqmc._products.basket import Basket
from jaxqmc._products.option import OptionPricer
from jaxqmc._products.pricer import PathPricer
from jaxqmc._products.quantities import Arithmetic, Geometric, Quantity

_WEIGHTS = "zero or positive, and not all zero"


class Asian(BuiltIn, built_in=True):
    """A call or a put on the average A of the basket. The call pays ``max(A - strike, 0)``.

    >>> seasoned = Asian(strike=100.0, times=[0.25, 0.5], past_fixings=[98.0, 103.0])

    Args:
        strike: The strike. None floats it: the call then pays ``max(B - A, 0)``, for the basket B at maturity.
        times: The times of the fixings to come.
        kind: ``"call"`` or ``"put"``.
        average: ``"arithmetic"`` or ``"geometric"``.
        maturity: The time of expiry and payment, by default the last fixing.
        past_fixings: The basket's values at the fixings before today.
        weights: Those of the assets in the basket. By default they are equal and sum to 1.
        fixing_weights: One weight for each of `past_fixings` and `times`, in that order. They are scaled to sum
            to 1, and are equal by default.
    """

    strike: Real | None
    times: Times = static()
    kind: str = static(default="call")
    average: str = static(default="arithmetic")
    maturity: float = static(default=None)
    past_fixings: RealLike = ()
    weights: RealLike | None = None
    fixing_weights: RealLike | None = None

    def __post_init__(self) -> None:
        sign_of(self.kind)
        as_choice("average", self.average, ("arithmetic", "geometric"))
        times, past = as_times("times", self.times), as_real("past_fixings", self.past_fixings, (1,))
        if not times and not len(past):
            raise ValueError("times and past_fixings must hold at least one fixing between them, got none")
        self._set(
            strike=as_optional("strike", self.strike),
            times=times,
            maturity=as_maturity(self.maturity, times),
            past_fixings=past,
            weights=as_optional("weights", self.weights, (1,)),
            fixing_weights=as_optional("fixing_weights", self.fixing_weights, (1,)),
        )
        if self.fixing_weights is not None and len(as_array(self.fixing_weights)) != len(past) + len(times):
            raise ValueError(
                f"fixing_weights must have one entry for each of the {len(past)} past_fixings and {len(times)} times, "
                f"got {show(self.fixing_weights)}"
            )
        self._check()

    @derived
    def fixings(self) -> Times:
        return merged([*self.times, self.maturity]) if self.strike is None else self.times

    @property
    def _weights(self) -> RealLike | None:
        return self.weights

    def _dates(self, exact_bridge: bool) -> Times:
        return self.times

    def _rules(self) -> list[Rule]:
        weights = [("fixing_weights", self.fixing_weights, _WEIGHTS)]
        rules = []
        if self.average == "geometric":
            weights.append(("weights", self.weights, f"{_WEIGHTS}, for a geometric average"))
            rules.append(Rule("past_fixings", self.past_fixings, lambda x: x > 0, "positive for a geometric average"))
        return rules + [
            Rule(name, value, lambda x: (x >= 0) & (x != 0).any(), text)
            for name, value, text in weights
            if value is not None
        ]

    def _pricer(self, context: Context) -> PathPricer:
        grid, basket, floating = context.grid, Basket(self.weights, context.assets), self.strike is None
        past = as_array(self.past_fixings)
        weights = np.ones(len(past) + len(self.times)) if self.fixing_weights is None else as_array(self.fixing_weights)
        weights = weights / weights.sum()
        shares = grid.totals(self.times, weights[len(past) :])
        elapsed = weights[: len(past)].sum() + shares.cumsum()
        quantity: Quantity
        if self.average == "geometric":
            logs = jnp.log(past) if is_traced(past) else np.log(past)
            quantity = Geometric(basket, (weights[: len(past)] * logs).sum(), shares, floating, elapsed)
        else:
            known = (weights[: len(past)] * past).sum()
            known, shares = (-known, grid.counts([self.maturity]) - shares) if floating else (known, shares)
            quantity = Arithmetic(basket, known, shares, floating, elapsed)
        return OptionPricer(quantity, 0.0 if self.strike is None else self.strike, sign_of(self.kind))
