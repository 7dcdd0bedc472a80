"""Merton's jump diffusion."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, known, not_negative
from jaxqmc._core.types import Real
from jaxqmc._market.curve import Term, as_term, term_values
from jaxqmc._market.dividends import CashDividends
from jaxqmc._market.plausibility import warn_if_percentage
from jaxqmc._models.black_scholes import NormalIncrements, deviations, lognormal_cumulant
from jaxqmc._models.gaussian import Increments
from jaxqmc._models.jumps.jump_diffusion import JUMP_PARAMETERS, JUMP_RANGES, JumpDiffusion
from jaxqmc._paths.path import State, Step


class Merton(JumpDiffusion, built_in=True):
    """Black-Scholes for one asset, with lognormal jumps at Poisson times (Merton, 1976).

    The drift makes up for the jumps, so the forward is that of Black-Scholes. Vega is the derivative in `volatility`.
    Continuous monitoring is refused.

    >>> model = Merton(spot=100, rate=0.05, volatility=0.15, intensity=0.3, jump_mean=-0.2, jump_volatility=0.1)

    Args:
        spot: Today's spot.
        rate: The interest rate: a number or a `Curve`.
        volatility: That of the diffusion: a number or a `Curve`.
        intensity: The mean number of jumps in a year.
        jump_mean: The mean of the log of a jump: -0.1 is a fall of about 10%.
        jump_volatility: The standard deviation of that log.
        dividend: The dividend yield: a number or a `Curve`.
        cash_dividends: `Dividends` that are paid besides the yield.
    """

    spot: Real
    rate: Term
    volatility: Term
    intensity: Real
    jump_mean: Real
    jump_volatility: Real
    dividend: Term = 0.0
    cash_dividends: CashDividends = None

    normals_per_step: ClassVar[int] = 3
    _ranges: ClassVar[dict[str, tuple[float, float]]] = JUMP_RANGES | {"volatility": (0, np.inf)}

    def __post_init__(self) -> None:
        self._set(volatility=as_term("volatility", self.volatility))
        self._accept(*JUMP_PARAMETERS)
        warn_if_percentage("volatility", term_values(self.volatility)[0])

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), not_negative("volatility", term_values(self.volatility)[0])]

    def _peaked_until(self, jumps: bool) -> Real:
        """Without volatility, all paths that do not jump are the same."""
        volatilities = term_values(self.volatility)[0]
        shown = known(volatilities)
        return 0.0 if shown is not None and shown.all() else jnp.where(jnp.ravel(volatilities)[0] == 0, jnp.inf, 0)

    def step(self, state: State, step: Step) -> State:
        deviation = deviations(self.volatility, jnp.stack([step.time, step.time + step.length]), 1)[0, 0]
        spot = state.spot * jnp.exp(step.carry + deviation * (step.normals[0] - 0.5 * deviation))
        return self._jump(state._replace(spot=spot), step)

    def _increments(self, times: Array, layout: None) -> Increments:
        return self._with_jumps(NormalIncrements(deviations(self.volatility, times, 1), None), times)

    def _cumulant(self, maturity: Array, powers: Array) -> Array:
        return lognormal_cumulant(self.volatility, maturity, powers) + self._jump_cumulant(maturity, powers)
