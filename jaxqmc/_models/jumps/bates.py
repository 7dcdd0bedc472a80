"""Bates's model: stochastic volatility with jumps."""

from typing import ClassVar

from jax import Array

from jaxqmc._core.pytree import static
from jaxqmc._core.types import Real
from jaxqmc._market.curve import Term
from jaxqmc._market.dividends import CashDividends
from jaxqmc._models.gaussian import Increments
from jaxqmc._models.heston.stochastic_variance import VARIANCE_PARAMETERS, StochasticVariance
from jaxqmc._models.jumps.jump_diffusion import JUMP_PARAMETERS, JUMP_RANGES, JumpDiffusion
from jaxqmc._paths.path import State, Step
from jaxqmc._paths.sub_steps import SubSteps


class Bates(JumpDiffusion, StochasticVariance, built_in=True):
    """`Heston` for one asset, with the jumps of `Merton` (Bates, 1996).

    Vega is the derivative in ``sqrt(v0)``. Continuous monitoring is refused.

    >>> model = Bates(100, 0.03, v0=0.04, kappa=2, theta=0.04, xi=0.5, rho=-0.7,
    ...               intensity=0.3, jump_mean=-0.15, jump_volatility=0.15)

    Args:
        spot, rate, v0, kappa, theta, xi, rho: As for `Heston`.
        intensity, jump_mean, jump_volatility: As for `Merton`.
        dividend, steps_per_year, cash_dividends: As for `Heston`.
    """

    spot: Real
    rate: Term
    v0: Real
    kappa: Real
    theta: Real
    xi: Real
    rho: Real
    intensity: Real
    jump_mean: Real
    jump_volatility: Real
    dividend: Term = 0.0
    steps_per_year: int = static(default=32)
    cash_dividends: CashDividends = None

    normals_per_step: ClassVar[int] = 4
    _ranges: ClassVar[dict[str, tuple[float, float]]] = StochasticVariance._ranges | JUMP_RANGES

    def __post_init__(self) -> None:
        self._accept(*VARIANCE_PARAMETERS, *JUMP_PARAMETERS)

    def step(self, state: State, step: Step) -> State:
        return self._jump(self._diffuse(state, step, step.normals[0], step.normals[1]), step)

    def _increments(self, times: Array, layout: SubSteps) -> Increments:
        return self._with_jumps(self._diffusion(times, layout), times)

    def _cumulant(self, maturity: Array, powers: Array) -> Array:
        return super()._cumulant(maturity, powers) + self._jump_cumulant(maturity, powers)
