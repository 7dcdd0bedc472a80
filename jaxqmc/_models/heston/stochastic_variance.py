"""Heston's variance and the spot that it drives: what `Heston` and `Bates` share."""

import math
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, as_count, known, not_negative, warn
from jaxqmc._core.derivatives import infinite_derivative, spoil_derivative
from jaxqmc._core.numerics import float_type, safe_sqrt
from jaxqmc._core.types import AnyArray, RealLike
from jaxqmc._market.plausibility import warn_if_percentage, warn_of_infinite_variance
from jaxqmc._models.gaussian import GaussianModel, Increments
from jaxqmc._models.heston.cumulant import VarianceParameters, heston_cumulant
from jaxqmc._models.heston.scheme import HestonIncrements, advance, sub_step
from jaxqmc._paths.path import State, Step
from jaxqmc._paths.sub_steps import SubSteps, sub_step_counts

VARIANCE_PARAMETERS = VarianceParameters._fields


class StochasticVariance(GaussianModel, built_in=True):
    """A model that declares the fields `VARIANCE_PARAMETERS` and `steps_per_year`."""

    _deterministic_rates: ClassVar[bool] = True
    _has_cumulant: ClassVar[bool] = True
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {
        "v0": (0, np.inf),
        "kappa": (1e-3, 100),
        "theta": (0, 10),
        "xi": (1e-3, np.inf),
        "rho": (-0.999, 0.999),
    }

    if TYPE_CHECKING:

        @property
        def steps_per_year(self) -> int: ...  # type: ignore[override]

    def _given(self) -> list[AnyArray]:
        return [as_array(getattr(self, name)) for name in VARIANCE_PARAMETERS]

    def _check(self) -> None:
        self._set(steps_per_year=as_count("steps_per_year", self.steps_per_year))
        super()._check()
        for name in ("v0", "theta"):
            warn_if_percentage(name, getattr(self, name), power=2)

    def _rules(self) -> list[Rule]:
        v0, kappa, theta, xi, rho = self._given()
        return [
            *super()._rules(),
            *(not_negative(name, getattr(self, name)) for name in ("v0", "kappa", "theta", "xi")),
            Rule(
                "v0 + kappa * theta",
                v0 + kappa * theta,
                lambda x: x > 0,
                "positive, or there is no variance at all (use BlackScholes with volatility 0)",
            ),
            # At -1 or 1 the spot has no noise of its own left, on which the Greeks of a jump rest.
            Rule("rho", rho, lambda x: abs(x) < 1, "strictly between -1 and 1"),
            # Far beyond the first the scheme means little, and beyond the second its drift becomes infinite.
            self._resolved("xi", xi, 4),
            self._resolved("rho * xi", rho * xi, 10),
        ]

    def _resolved(self, name: str, value: AnyArray, steps: int) -> Rule:
        limit = self.steps_per_year / steps
        return Rule(name, value, lambda x: x <= limit, f"at most steps_per_year / {steps} = {limit:g}")

    def _known_dynamics(self) -> list[list[float]]:
        """Each asset's kappa, xi and rho, unless a trace hides them."""
        values = [known(getattr(self, name)) for name in ("kappa", "xi", "rho")]
        shown = [np.broadcast_to(value, self._assets) for value in values if value is not None]
        return np.transpose(shown).tolist() if len(shown) == len(values) else []

    def _knots(self, horizon: float, continuous: bool) -> list[float]:
        for kappa, xi, rho in self._known_dynamics():
            _warn_if_explosive(kappa, xi, rho, horizon)
        return super()._knots(horizon, continuous)

    def _variance(self) -> VarianceParameters:
        v0, kappa, theta, xi, rho = (jnp.broadcast_to(jnp.asarray(x, float_type()), self._shape) for x in self._given())
        # Without inflow the variance sticks at 0. Paths that a little inflow would revive are never drawn.
        sticks = (kappa * theta == 0) & (xi > 0)
        kappa = spoil_derivative(1, kappa, sticks & (theta > 0))
        theta = spoil_derivative(1, theta, sticks & (kappa > 0))
        return VarianceParameters(v0, kappa, theta, xi, rho)

    def start(self) -> State:
        return super().start()._replace(factors={"variance": jnp.broadcast_to(self._given()[0], self._shape)})

    def _diffuse(self, state: State, step: Step, own: Array, other: Array) -> State:
        """The state after a step, given the normals of the spot's Brownian motion and of an independent one."""
        _, kappa, theta, xi, rho = self._variance()
        rest = jnp.sqrt(1 - rho**2)
        of_variance, apart = rho * own + rest * other, rest * own - rho * other
        coefficients = sub_step(step.length, kappa, theta, xi, rho)
        variance, move, integrated = advance(coefficients, xi, state.factors["variance"], of_variance)
        gaussian = coefficients.gaussian_share * integrated
        spot = state.spot * jnp.exp(step.carry + move - 0.5 * gaussian + safe_sqrt(gaussian) * apart)
        return state._replace(spot=spot, factors=state.factors | {"variance": variance}, variance=integrated)

    def _layout(self, grid: np.ndarray) -> SubSteps:
        layout = SubSteps.of(sub_step_counts(grid, self.steps_per_year))
        for kappa, xi, _ in self._known_dynamics():
            _warn_if_coarse(kappa, xi, np.max(np.diff(grid)[layout.step] * layout.fraction), self.steps_per_year)
        return layout

    def _diffusion(self, times: Array, layout: SubSteps) -> Increments:
        lengths, variance = jnp.diff(times), self._variance()
        v0, kappa, theta, xi, rho = variance
        sub_steps = sub_step(lengths[layout.step] * jnp.asarray(layout.fraction, times.dtype), kappa, theta, xi, rho)
        typical = safe_sqrt(lengths * (theta + (v0 - theta) * jnp.exp(-kappa * (times[1:] - 0.5 * lengths))))
        first, last = jnp.asarray(layout.elapsed == 0), jnp.asarray(layout.last)
        return HestonIncrements(variance, lengths, sub_steps, first, last, typical)

    def _cumulant(self, maturity: Array, powers: Array) -> Array:
        variance = VarianceParameters(*(jnp.asarray(x, float_type()) for x in self._given()))
        # The terms of these two derivatives cancel as both go to 0.
        still = variance.kappa + variance.xi < float(np.finfo(maturity.dtype).eps) ** (1 / 4)
        kappa, xi = (infinite_derivative(x, still) for x in (variance.kappa, variance.xi))
        return heston_cumulant(variance._replace(kappa=kappa, xi=xi), maturity[None], powers[None])

    def shift_volatility(self, shift: Array) -> dict[str, RealLike]:
        v0 = self._given()[0]
        return {"v0": v0 + shift * (2 * safe_sqrt(v0) + shift)}


def _warn_if_coarse(kappa: float, xi: float, longest: float, steps_per_year: int) -> None:
    """Warn where sub-steps of length `longest` bias a call by about a basis point of spot, as measured."""
    needed = max(kappa / 0.3, xi / 0.1)
    if xi > 0 and needed * longest > 1:
        warn(
            f"With kappa = {kappa:g} and xi = {xi:g}, steps_per_year = {steps_per_year} may bias a price by "
            f"over a basis point of spot. Use steps_per_year={math.ceil(needed)}"
        )


def _warn_if_explosive(kappa: float, xi: float, rho: float, horizon: float) -> None:
    """Warn if a moment of the spot is infinite by `horizon` (Andersen and Piterbarg, 2007)."""
    power = 1.75  # not 2, since error bars still hold when the variance is only just infinite
    growth = rho * xi * power - kappa
    discriminant = growth**2 - xi**2 * power * (power - 1)
    root = math.sqrt(abs(discriminant))
    if discriminant < 0:
        explosion = 2 * math.atan2(root, growth) / root
    elif growth > 0:
        explosion = 2 * math.atanh(root / growth) / root if root else 2 / growth
    else:
        return
    if explosion < horizon:
        warn_of_infinite_variance(
            f"kappa = {kappa:g}, xi = {xi:g} and rho = {rho:g} make it explode within {explosion:.3g} years"
        )
