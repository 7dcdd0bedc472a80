"""The quotes that a model is fitted to, and its prices for them: by a formula if it has one, and else by simulation."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._calibration.implied import black_deviation, black_price
from jaxqmc._calibration.vanilla import formula
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.numerics import normal_cdf
from jaxqmc._core.pytree import forwarded
from jaxqmc._core.running import running_sum
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Draws, Integrand
from jaxqmc._integration.sampling import Sampling
from jaxqmc._market.curve import integrate_term
from jaxqmc._market.dividends import DividendTable
from jaxqmc._methods.base import DiscountedPayoff
from jaxqmc._methods.choice import published_method
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import GaussianModel, GaussianSimulation
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.surface import Forwards
from jaxqmc._models.market_model import MarketModel
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.payoff import Payoff

_BELOW_BOUND = 1 - 1e-12


class Targets(NamedTuple):
    """The options out of the money. The arrays are ``(maturities, strikes)``. A missing quote is one at the money."""

    maturities: AnyArray  # (maturities,)
    strikes: AnyArray
    signs: AnyArray
    forwards: AnyArray
    discounts: AnyArray
    volatilities: AnyArray

    @classmethod
    def of(cls, surface: ImpliedSurface, model: Model) -> Self:
        maturities, volatilities = np.array(surface.maturities), np.asarray(surface.volatilities)
        table = DividendTable.of(model.cash_dividends) if isinstance(model, MarketModel) else None
        curve = Forwards(0.0, np.reshape(model.spot, ()), model.rate, model.dividend, table and table.of_asset(0))  # type: ignore[arg-type]
        forwards, discounts = (
            np.broadcast_to(np.asarray(x)[:, None], volatilities.shape) for x in _market(curve, maturities)
        )
        missing = np.isnan(volatilities)
        strikes = np.where(missing, forwards, np.asarray(surface.strikes))
        signs = np.where(strikes < forwards, -1.0, 1.0)
        return cls(maturities, strikes, signs, forwards, discounts, np.where(missing, 0.2, volatilities))

    def errors(self, prices: Array, floor: float) -> tuple[Array, Array]:
        """The volatilities of these present values less the quoted ones: as the fit counts them, and as they are.

        The fit first adds this share of the forward to both prices, so that a price of 0 still has a volatility.
        The second result is NaN where the price is too small to be known.
        """
        roots, prices = jnp.sqrt(self.maturities)[:, None], prices / self.discounts
        forwards, strikes, signs = map(jnp.asarray, (self.forwards, self.strikes, self.signs))
        quoted, least = black_price(forwards, strikes, roots * self.volatilities, signs), floor * forwards

        def implied(prices: Array) -> Array:
            prices = jnp.minimum(prices, _BELOW_BOUND * jnp.minimum(forwards, strikes))
            return black_deviation(prices, forwards, strikes, signs) / roots

        raised, target, own = jax.vmap(implied)(jnp.stack([prices + least, quoted + least, prices]))
        return raised - target, jnp.where(prices > least / 100, own - self.volatilities, jnp.nan)

    def by_formula(self, model: GaussianModel) -> Array:
        return jax.lax.map(lambda row: formula(model, *row), (self.maturities, self.strikes, self.signs))

    def by_simulation(self, model: Model, sampling: Sampling) -> Array:
        """All on the same paths, and extrapolated over the time steps where `price` would be."""
        problem = Problem.planned(Payoff(jnp.sum, np.asarray(self.maturities)), model, "auto", sampling.key)
        # Given the conditioning normals, an option under a Gaussian model has Black's price.
        kind = _Options if problem.scheme.stepping else _ConditionalOptions
        problem = problem._replace(method=published_method("bridge", problem.scheme))
        (value, levels), nodes = problem.sampled(), problem.grid.nodes(np.asarray(self.maturities))

        def prices(payoff: Integrand) -> np.ndarray:
            options = kind(payoff, nodes, self.strikes, self.signs)
            return np.asarray(sampling.means(options, 0, sampling.paths)).mean(axis=-1)

        if levels is None or not levels.extrapolates:
            return jnp.asarray(np.maximum(prices(value), 0))
        return jnp.asarray(np.maximum(2 * prices(levels.integrands[0]) - prices(levels.integrands[1]), 0))


@set_up_jit
def _market(curve: Forwards, maturities: AnyArray) -> tuple[Array, Array]:
    """The forwards and the discount factors."""
    interest = integrate_term(curve.rate, jnp.pad(maturities, (1, 0)))[:, 0]
    return jnp.add(*curve.split(maturities, maturities[-1])), jnp.exp(-jnp.cumsum(interest))


class _Options(Integrand):
    """The discounted payoffs of all the options, on the paths of another `payoff`."""

    payoff: Integrand
    nodes: AnyArray
    strikes: AnyArray
    signs: AnyArray

    dimension = forwarded("payoff")
    _least_block = forwarded("payoff")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.strikes.shape

    @property
    def _width(self) -> int:
        return self.payoff._width + self.strikes.size

    def _values(self, draws: Draws) -> Array:
        plain = self.payoff._plain
        assert isinstance(plain, DiscountedPayoff)
        paths = plain.simulation.simulate(self.payoff._normals(draws))
        excess = paths.today[0] * paths.growth(self.nodes - 1) - self.strikes[:, :, None]
        return paths.deflators[self.nodes][:, None] * jnp.maximum(self.signs[:, :, None] * excess, 0)


class _ConditionalOptions(_Options):
    """Their means given the conditioning normals, less the forward times about their deltas."""

    @property
    def _simulation(self) -> GaussianSimulation:
        plain = self.payoff._plain
        assert isinstance(plain, DiscountedPayoff) and isinstance(plain.simulation, GaussianSimulation)
        return plain.simulation

    @property
    def dimension(self) -> int:  # type: ignore[override]
        return self._simulation.conditioning

    def _values(self, draws: Draws) -> Array:
        simulation, rows, signs = self._simulation, self.nodes - 1, self.signs[:, :, None]
        moments = simulation.increments.moments(simulation.increments.reorder(draws.normal(0, self.dimension)))
        variances = running_sum(moments.deviation**2)[rows]
        means, strikes = simulation.forwards()[rows][:, :, None], self.strikes[:, :, None]
        growth = running_sum(moments.drift)[rows] + variances / 2
        forwards, deviations = means * jnp.exp(growth), jnp.sqrt(variances)
        upper: Array = (jnp.log(means / strikes) + growth) / deviations + deviations / 2
        values = forwards * normal_cdf(upper * signs) - strikes * normal_cdf((upper - deviations) * signs)
        typical = jnp.sqrt(jnp.cumsum(simulation.deviations() ** 2, axis=0))[rows][:, :, None]
        hedges = normal_cdf(jnp.log(means / strikes) / typical * signs) * (forwards - means)
        return simulation.discounts[self.nodes][:, None, None] * signs * (values - hedges)
