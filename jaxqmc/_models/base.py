"""The contract of a model: a starting state, and a step."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, as_count, enforce, positive
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import Node, derived, nodes_in
from jaxqmc._core.subclassing import convert_fields, declared
from jaxqmc._core.types import PyTree, Real, RealLike, Times
from jaxqmc._market.curve import Curve, Term, as_term, integrate_term, shift_term, term_knots
from jaxqmc._market.dated import with_leaf_times
from jaxqmc._market.plausibility import warn_of_units
from jaxqmc._paths.path import State, Step

# The members that say how the paths move.
DYNAMICS = ("start", "step", "on_date")


class Model(Node, built_in=True):
    """Base of all models. A subclass is a frozen dataclass and a pytree, whose fields can be differentiated.

    It declares the fields `spot` and `rate`, perhaps `dividend`, and its own parameters, and it defines `step`.
    Every other member has a default. All methods see one path, and must be JAX functions. A model of the rate
    alone declares no `spot`. Its state has a `discount`, and it defines `bond`.

    >>> import jaxqmc as jq
    >>> class Bachelier(jq.Model):
    ...     spot: float
    ...     rate: float
    ...     volatility: float
    ...     def step(self, state, step):
    ...         move = self.volatility * jnp.sqrt(step.length) * step.normals[0]
    ...         return jq.State(state.spot * jnp.exp(step.carry) + move)
    >>> f"{jq.price(jq.European(100, 1.0), Bachelier(100, 0.0, 20.0)):.2f}"
    '7.98'

    Attributes:
        spot: Today's spot, or a vector of them.
        rate: The interest rate: a number or a `Curve`.
        dividend: The dividend yield, by default 0.
        normals_per_step: How many normals a step takes, by default one for each asset.
        steps_per_year: The fewest steps in a year, by default 32; early dates get twice that or more. None says
            that a step of any length is exact. The bias that they leave is a price's `bias`.
        dates: Times of the model's own, at which a step must end and `on_date` is called. By default none.
    """

    _always_static: ClassVar[tuple[str, ...]] = ("normals_per_step", "steps_per_year", "dates")
    # What a built-in class states of its own dynamics. `_step_order` and `_is_martingale` say whether it still holds.
    _scheme_order: ClassVar[float | None] = None
    _deterministic_rates: ClassVar[bool] = False
    _is_markov: ClassVar[bool] = True  # whether a few factors hold all that a path's future depends on
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {}  # within which `calibrate` keeps the parameters
    _fitted_curves: ClassVar[tuple[str, ...]] = ()  # those that it fits
    _diffuses: ClassVar[bool] = True  # whether a step's first normals are those of the spots' or the rate's motions

    if TYPE_CHECKING:  # Each subclass declares these two, in its own order.

        @property
        def spot(self) -> RealLike: ...
        @property
        def rate(self) -> Term: ...

    else:

        @derived
        def spot(self) -> RealLike:
            return np.zeros(0)

    @derived
    def dividend(self) -> Term:
        return 0.0

    @derived
    def normals_per_step(self) -> int:
        return max(self._assets, 1)

    @derived
    def steps_per_year(self) -> int | None:
        return 32

    @derived
    def dates(self) -> Times:
        return ()

    def __post_init__(self) -> None:
        if not ({"rate"} if self._defines_bond else {"spot", "rate"}) <= set(self._leaf_fields):
            raise TypeError(f"{type(self).__name__} must declare the fields spot and rate, got {self._leaf_fields}")
        convert_fields(self)
        self._set(rate=as_term("rate", self.rate))
        as_count("normals_per_step", self.normals_per_step)
        if self.steps_per_year is not None:
            as_count("steps_per_year", self.steps_per_year)
        if "spot" not in self._leaf_fields and not self._has_random_rates():
            raise TypeError(f"{type(self).__name__}.start must give a State.discount, since it has no spot, got None")
        self._check()

    def start(self) -> State:
        """Where every path begins.

        Returns:
            The state today. By default it is the spot alone.
        """
        return State(as_array(self.spot))

    def step(self, state: State, step: Step) -> State:
        """Advance one path by one time step, under the pricing measure.

        Args:
            state: Where the path stands at the start of the step.
            step: The step's time, length, normals and carry.

        Returns:
            The state at its end, with the same parts as that of `start`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(self, state, step)")

    def on_date(self, state: State, index: Array) -> State:
        """Apply the event of one of the model's `dates`, such as a cash dividend.

        Args:
            state: Where the path stands on reaching that date.
            index: Its position in `dates`, as a JAX integer.

        Returns:
            The state after the event, which is what a fixing on that date sees. By default nothing happens.
        """
        return state

    def bond(self, factors: PyTree, time: Real, maturity: Real) -> Array:
        """The price of a zero-coupon bond on one path. A model whose `State.discount` is random defines it.

        Args:
            factors: The path's `State.factors` at `time`.
            time: When the bond is priced.
            maturity: When it pays 1, which is no earlier.

        Returns:
            The price at `time`. By default it follows from `rate`.
        """
        return jnp.exp(-integrate_term(self.rate, jnp.asarray([time, maturity], float_type()))[0, 0])

    def shift_volatility(self, shift: Array) -> Mapping[str, PyTree]:
        """Say what vega means.

        Args:
            shift: A rise in volatility, shaped like the spot.

        Returns:
            The fields that it changes, by name. By default it raises the field `volatility`. Without such a
            field, vega is NaN.
        """
        if "volatility" not in self._leaf_fields:
            return {}
        volatility: Term = vars(self)["volatility"]
        return {"volatility": shift_term(volatility, jnp.asarray(shift))}

    def _check(self) -> None:
        """Refuse invalid numbers, and warn of implausible ones."""
        enforce(self._rules())
        warn_of_units("rate", self.rate)
        warn_of_units("dividend", self.dividend)

    def _rules(self) -> list[Rule]:
        """The conditions on the leaves."""
        return [positive("spot", self.spot)]

    @property
    def _shape(self) -> tuple[int, ...]:
        """``(assets,)``, or ``()`` for one asset given by plain numbers."""
        return np.shape(as_array(self.spot))

    @property
    def _assets(self) -> int:
        return self._shape[0] if self._shape else 1

    @property
    def _name(self) -> str:
        """For messages."""
        return type(self).__name__

    @property
    def _has_assets(self) -> bool:
        return self._assets > 0

    @property
    def _defines_bond(self) -> bool:
        return type(self).bond is not Model.bond

    @declared(about=("step",), otherwise=True)
    def _has_own_step(self) -> bool:
        """Whether that is the user's."""
        return False

    @declared(about=("start",), otherwise=None)
    def _random_rates(self) -> bool | None:
        """Whether its state has a discount. None if only `start` can tell."""
        return False

    def _has_random_rates(self) -> bool:
        if (stated := self._random_rates) is not None:
            return stated
        return getattr(jax.eval_shape(self.start), "discount", None) is not None

    @property
    def _needs_known_rates(self) -> bool:
        """Whether it was fitted to prices on that condition."""
        return False

    @property
    def _has_dates(self) -> bool:
        return len(self.dates) > 0

    @declared(about=DYNAMICS, otherwise=None)
    def _step_order(self) -> float | None:
        """The power of the step's length that the bias goes as, if that is known."""
        return self._scheme_order

    @property
    def _bridge_order(self) -> float:
        """The same where a Brownian bridge watches the path between the steps."""
        return min(self._step_order or 1, 1)

    @derived
    def _step_smoothness(self) -> int | None:
        """How smooth `step` and `on_date` are, whose comparisons only choose between formulas. None if unknown."""
        return None

    def _peaked_until(self, jumps: bool) -> Real:
        """The time before which the density's peak is too sharp for the gamma of a payoff that bends, or `jumps`."""
        return 0.0

    @declared(about=DYNAMICS, otherwise=False)
    def _is_martingale(self) -> bool:
        """Whether each spot over its forward is one, with rates that are known today."""
        return self._deterministic_rates and not self._has_dates

    def _rates(self, times: Array) -> tuple[Array, Array, Array]:
        """The fields of a `Simulation` on the grid `times`, whose first entry is now."""
        interest = integrate_term(self.rate, times)
        carry = interest - integrate_term(self.dividend, times)
        return (
            jnp.broadcast_to(jnp.asarray(self.spot, float_type()), (self._assets,)),
            jnp.broadcast_to(carry, (len(carry), self._assets)),
            jnp.exp(-jnp.pad(jnp.cumsum(interest[:, 0]), (1, 0))),
        )

    def _mixing(self) -> Array | None:
        """A matrix by which the loop over time multiplies each step's normals first."""
        return None

    def _drifts(self, starts: Array, lengths: Array) -> Array | None:
        """What it then adds to them: ``(steps, normals_per_step)``."""
        return None

    def _lognormal_normals(self) -> tuple[int, ...]:
        """Each asset's normal, if the spots are lognormal given all the others."""
        return ()

    def _lognormal_deviations(self, times: Array) -> Array:
        """The standard deviations ``(steps, assets)`` that the spots' own volatilities then make."""
        raise NotImplementedError

    def _with_spot(self, spot: RealLike) -> Self:
        return self._replace(spot=spot)

    def _with_rate_shift(self, shift: Array) -> Self:
        """The model as rho moves it."""
        return self._replace(rate=shift_term(self.rate, shift))

    def _without_vega(self) -> list[tuple[str, slice]]:
        """The names and the assets of the models in it that do not say what vega means."""
        if self._built_in or jax.eval_shape(
            lambda: self.shift_volatility(jnp.zeros(self._shape if self._assets else ()))
        ):
            return []
        return [(type(self).__name__, slice(None))]

    @property
    def _moved_by(self) -> "Model":
        """The model whose Brownian motions are its own."""
        return self

    def _for_pricing(self) -> "Model":
        """The model that takes its steps."""
        return self

    def _for_one_date(self) -> "Model":
        """A simpler model whose spots have the same distribution at any one time."""
        return self

    def _until(self, horizon: float) -> Self:
        """The model with any fit of its own reaching this far."""
        return self

    def _traced(self, terminal: bool = False) -> Self:
        """The model with the user's functions traced, as their globals are now. See `traced`."""
        return self

    def _refitted(self, now: Real) -> Self:
        """A traced model whose numbers have moved since, with what was fitted to them brought up to date."""
        return self

    def _with_leaf_times(self) -> Self:
        """The model as compiled programs take it, so that they serve tomorrow too. See `Dated`."""
        return with_leaf_times(self)

    def _curves(self) -> tuple[Curve, ...]:
        """The parameters that depend on time."""
        return tuple(nodes_in(self, Curve))

    def _breaks(self) -> list[float]:
        """The times at which a parameter jumps."""
        return term_knots(self._curves())

    def _stops(self, horizon: float) -> list[float]:
        """The times at which a parameter jumps or bends."""
        return self._breaks()

    def _knots(self, horizon: float, continuous: bool) -> list[float]:
        """Times that must join a product's grid; `continuous` if the product watches the path between nodes."""
        # A Brownian bridge holds the parameters still, so its steps end where a curve changes.
        return term_knots(self._curves()) if continuous else []


class KnownRates(Model, built_in=True):
    """The bond prices of any model that discounts at its `rate`."""

    rate: Term
