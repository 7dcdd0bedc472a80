"""Any diffusion times a leverage that makes the quotes reprice."""

from typing import TYPE_CHECKING, Self

import jax
from jax import Array

from jaxqmc._core.checks import Rule, known
from jaxqmc._core.derivatives import constant
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import static
from jaxqmc._core.types import RealLike
from jaxqmc._market.curve import Term
from jaxqmc._market.dividends import CashDividends
from jaxqmc._models.base import Model
from jaxqmc._models.hybrid.composite import Composite, check_model
from jaxqmc._models.hybrid.motions import Motions
from jaxqmc._models.leverage.base import LeverageModel
from jaxqmc._models.leverage.drivers import Driver, ModelDriver, TracedModel
from jaxqmc._models.leverage.levered import PARTICLES
from jaxqmc._models.local.implied.surface import ImpliedSurface


class Leveraged(LeverageModel, built_in=True):
    """The volatility of `model`, times a leverage of the time and the spot that makes the quotes reprice.

    It does for a model of your own what `StochasticLocalVolatility` does for Heston's. The spot, the rate, the dividend
    yield and the factors are those of `model`. Every Greek holds the quotes fixed, and vega raises them all.

    >>> from jaxqmc import Heston
    >>> surface = ImpliedSurface([0.5, 1.0], [80, 100, 120], [[0.25, 0.20, 0.18], [0.24, 0.21, 0.19]])
    >>> model = Leveraged(Heston(100, 0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7), surface)

    Args:
        model: One asset with a known rate, whose `step` gives a `State.variance`. For several assets or a random
            rate, put this model in a `Hybrid`.
        surface: An `ImpliedSurface`.
        cash_dividends: `Dividends` that are paid besides the yield.
        steps_per_year: The fewest time steps in a year, if `model` asks for no more. Those of the fit grow with it.
        particles: How many paths fit the leverage, a power of two.
    """

    model: Model
    surface: ImpliedSurface
    cash_dividends: CashDividends = None
    steps_per_year: int = static(default=32)
    particles: int = static(default=PARTICLES)

    def __post_init__(self) -> None:
        check_model("model", self.model)
        if isinstance(self.surface, list | tuple):
            raise TypeError(f"surface must be one ImpliedSurface, got a list of {len(self.surface)}")
        if reason := self._unfit():
            need, stop, advice = reason.partition(". ")
            raise ValueError(f"model must {need}, got a {type(self.model).__name__}{stop}{advice}")
        self._accept_surfaces()
        self._set(steps_per_year=max(self.steps_per_year, self.model.steps_per_year or 0))

    def _unfit(self) -> str | None:
        """What the model must do and does not, perhaps with advice after it."""
        model = self.model
        if isinstance(model, Composite):
            return "hold no other model. Put Leveraged inside the Quanto or the Hybrid"
        if model._shape != ():
            return "have one spot, given as a number. Put several Leveraged models in a Hybrid"
        if model._has_dates:
            return "leave dates and cash dividends to Leveraged"
        if model._has_random_rates():
            return "have a known rate. Put Leveraged and a model of the rate in a Hybrid"
        if model._needs_known_rates or not model._is_markov:
            return "step by its own parameters and state alone"
        moved = self._drivers()[0].traced().inner.functions[1].example  # type: ignore[attr-defined]
        if moved.variance is None or moved.log_weight is not None:
            return "give a State.variance, as a diffusion does, and no log_weight"
        follows = known(constant(Motions.of(constant(model))).follows)
        return None if follows is None or follows else "step on from State.spot, which the leverage changes"

    def _accept(self, *parameters: str) -> None:
        self._accept_dividends()
        self._check()

    @property
    def spot(self) -> RealLike:
        return self.model.spot

    @property
    def rate(self) -> Term:
        return self.model.rate

    if not TYPE_CHECKING:

        @property
        def dividend(self) -> Term:
            return self.model.dividend

        @property
        def normals_per_step(self) -> int:
            return self.model.normals_per_step

    @property
    def _name(self) -> str:
        return f"Leveraged {self.model._name}"

    @property
    def _moved_by(self) -> Model:
        return self.model

    def _rules(self) -> list[Rule]:
        return [*self.model._rules(), *super()._rules()]

    def _with_spot(self, spot: RealLike) -> Self:
        return self._replace(model=self.model._with_spot(spot))

    def _with_rate_shift(self, shift: Array) -> Self:
        return self._replace(model=self.model._with_rate_shift(shift))

    def _drivers(self) -> list[Driver]:
        model = jax.tree.map(lambda x: jax.numpy.asarray(x, float_type()), self.model)
        return [ModelDriver(TracedModel(model, Motions.of(self.model).loadings[0]))]
