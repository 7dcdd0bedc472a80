"""What the public models with a leverage share."""

from typing import TYPE_CHECKING, ClassVar

from jaxqmc._core.checks import as_count, as_power_of_two
from jaxqmc._core.subclassing import declared
from jaxqmc._models.base import DYNAMICS, Model
from jaxqmc._models.leverage.drivers import Driver
from jaxqmc._models.leverage.levered import Levered
from jaxqmc._models.local.model import LocalVolatility
from jaxqmc._models.local.surface_model import SurfaceModel, check_quoted
from jaxqmc._paths.path import State, Step

_FEWEST_PARTICLES = 2**10


class LeverageModel(SurfaceModel, built_in=True):
    """A model that declares the field `particles` too, and a driver for each asset."""

    _deterministic_rates: ClassVar[bool] = True

    if TYPE_CHECKING:

        @property
        def particles(self) -> int: ...

    def _drivers(self) -> list[Driver]:
        raise NotImplementedError

    def _check(self) -> None:
        if not self._keeps_dynamics:
            raise TypeError(f"{type(self).__name__} must not redefine its steps. Wrap a model of your own in Leveraged")
        self._set(particles=as_power_of_two("particles", as_count("particles", self.particles, _FEWEST_PARTICLES)))
        for surface in self._surfaces:
            check_quoted(surface, ", to whose quotes the leverage is fitted")
        super()._check()

    @declared(about=(*DYNAMICS, "dates", "shift_volatility"), otherwise=False)
    def _keeps_dynamics(self) -> bool:
        return True

    def _for_pricing(self) -> Levered:
        return Levered.of(self._name, self, self._drivers(), self.particles)

    def _for_one_date(self) -> Model:
        """The leverage is defined by that (Gyöngy, 1986). It says nothing of two assets together."""
        return self if self._assets > 1 else LocalVolatility._like(self)

    def start(self) -> State:
        return self._for_pricing().start()

    def step(self, state: State, step: Step) -> State:
        return self._for_pricing().step(state, step)
