"""The rough Bergomi model."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_count, known, not_negative, positive
from jaxqmc._core.derivatives import SMOOTH
from jaxqmc._core.exp_log import exp
from jaxqmc._core.numerics import float_type, safe_sqrt
from jaxqmc._core.pytree import derived, static
from jaxqmc._core.types import AnyArray, PyTree, Real
from jaxqmc._market.curve import Term, as_term, integrate_term, term_values
from jaxqmc._market.plausibility import warn_if_percentage, warn_of_infinite_variance
from jaxqmc._models.gaussian import GaussianModel, Increments
from jaxqmc._models.local.tabulated import Advanced, TabulatedModel
from jaxqmc._models.rough.kernel import RATES
from jaxqmc._models.rough.scheme import RoughIncrements, RoughStep
from jaxqmc._paths.path import State, Step
from jaxqmc._paths.sub_steps import SubSteps, sub_step_counts


class RoughBergomi(GaussianModel, TabulatedModel, built_in=True):
    """A spot whose variance v is lognormal, and rougher than a Brownian motion (Bayer, Friz and Gatheral, 2016).

        dS / S = (rate - dividend) dt + sqrt(v) dW,    v(t) = variance(t) exp(eta Y(t) - eta**2 t**(2 hurst) / 2),

    where Y(t) is the integral of ``sqrt(2 hurst) (t - s)**(hurst - 1/2) dB(s)``, and W and B have correlation `rho`.
    Vega is the derivative in ``sqrt(variance)``. Early exercise is refused, since it would depend on the whole past.

    >>> model = RoughBergomi(spot=100, rate=0.03, variance=0.235**2, hurst=0.07, eta=1.9, rho=-0.9)

    Args:
        spot: Today's spot.
        rate: The interest rate: a number or a `Curve`.
        variance: The forward variance, which is the mean of v: a number or a `Curve`. 0.04 is a volatility of 20%.
        hurst: The Hurst exponent, between 0 and 1. Below 1/2 the variance is rough.
        eta: The volatility of the variance.
        rho: The correlation of the spot with its variance.
        dividend: The dividend yield: a number or a `Curve`.
        steps_per_year: The fewest time steps in a year. Early dates get twice that or more.
    """

    spot: Real
    rate: Term
    variance: Term
    hurst: Real
    eta: Real
    rho: Real
    dividend: Term = 0.0
    steps_per_year: int = static(default=32)

    _scheme_order: ClassVar[float | None] = 0.7  # It is 3 hurst + 1/2, up to 1.
    _deterministic_rates: ClassVar[bool] = True
    _is_markov: ClassVar[bool] = False
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {
        "variance": (1e-6, np.inf),
        "hurst": (0.01, 0.99),
        "eta": (1e-3, 10),
        "rho": (-0.999, 0.999),
    }

    def __post_init__(self) -> None:
        self._set(variance=as_term("variance", self.variance))
        self._set(steps_per_year=as_count("steps_per_year", self.steps_per_year))
        self._accept("hurst", "eta", "rho")
        warn_if_percentage("variance", term_values(self.variance)[0], power=2)
        if (tie := known(self.rho)) is not None and tie > 0:  # It is then no martingale either (Gassiat, 2019).
            warn_of_infinite_variance(f"rho = {tie:g} is positive")

    def _rules(self) -> list[Rule]:
        return [
            *super()._rules(),
            positive("variance", term_values(self.variance)[0]),
            Rule("hurst", self.hurst, lambda x: (x > 0) & (x < 1), "strictly between 0 and 1"),
            not_negative("eta", self.eta),
            Rule("rho", self.rho, lambda x: abs(x) < 1, "strictly between -1 and 1"),
        ]

    @derived
    def normals_per_step(self) -> int:
        """Those of W, of the rest of B, and of what the swings of the variance within a step add."""
        return 3

    @property
    def _bridge_order(self) -> float:
        """A path tends to cross a level in a burst of variance, which the bridge does not see."""
        return 0.25

    def step(self, state: State, step: Step) -> State:
        raise TypeError(f"{type(self).__name__}.step cannot be called, since each step depends on all those before it")

    def shift_volatility(self, shift: Array) -> dict[str, Term]:
        return {"variance": jax.tree.map(lambda x: x + shift * (2 * jnp.sqrt(x) + shift), self.variance)}

    def _tables(self, starts: Array, lengths: Array, now: Array, taken: AnyArray | None = None) -> RoughStep:
        assert taken is not None
        lengths = jnp.where(taken, lengths, 0)
        variances = integrate_term(self.variance, jnp.stack([starts, starts + lengths], axis=1).ravel())[::2, 0]
        parameters = (jnp.asarray(x, float_type()) for x in (self.hurst, self.eta, self.rho))
        return RoughStep.of(starts - now, lengths, variances, *parameters)

    def _layout(self, grid: np.ndarray) -> SubSteps:
        return SubSteps.of(sub_step_counts(grid, self.steps_per_year))

    def _increments(self, times: Array, layout: SubSteps) -> Increments:
        lengths = jnp.diff(times)[layout.step] * jnp.asarray(layout.fraction, times.dtype)
        starts = jnp.asarray(layout.times(times), times.dtype)[:-1]
        typical = safe_sqrt(integrate_term(self.variance, times)[:, 0])
        tables = self._tables(starts, lengths, times[0], lengths > 0)
        return RoughIncrements(tables, jnp.asarray(layout.elapsed == 0), jnp.asarray(layout.last), typical)

    def _begin(self) -> State:
        return self.start()._replace(factors={"_memory": jnp.zeros(len(RATES))})

    def _advance(self, state: State, step: Step, table: PyTree) -> Advanced:
        (own, other, hidden), rho = step.normals, jnp.asarray(self.rho, float_type())
        rest = jnp.sqrt(1 - rho**2)
        integrals, move, gaussian, whole = table.advance(state.factors["_memory"], rho * own + rest * other)
        normal = table.apart * (rest * own - rho * other) + safe_sqrt(1 - table.apart**2) * hidden
        spot = state.spot * exp(step.carry + move - 0.5 * gaussian + safe_sqrt(gaussian) * normal)
        return State(spot, {"_memory": integrals}), whole, None

    @property
    def _table_smoothness(self) -> int:
        return SMOOTH
