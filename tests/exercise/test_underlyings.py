"""Rights around other products, against quadrature or backward induction."""

import induction
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_agrees, black

import jaxqmc as jq

pytestmark = [pytest.mark.optimised, pytest.mark.slow]
RATE, VOLATILITY = 0.05, 0.3
MODEL, LAW, TIMES = jq.BlackScholes(100, RATE, VOLATILITY), induction.lognormal(RATE, VOLATILITY), jq.schedule(1, 4)


def assert_prices(product, expected, model=MODEL, resolution=0.003):
    estimate = jq.price(product, model)
    assert_agrees(estimate, expected, float(estimate.bias) + 1e-5 * abs(expected), resolution=resolution)


def roll_back(on_date, states=()):
    return induction.roll_back(100, RATE, LAW, TIMES, on_date, states)


def callable_note():
    """It pays 0.03 above 80, ends at 110, and loses with the spot below 70. The issuer may repay 1 on any date."""

    def on_date(index, spots, later):
        coupon, called = 0.03 * induction.above(spots, 80), induction.above(spots, 110)
        if index == len(TIMES) - 1:
            return coupon + 1 - (1 - induction.above(spots, 70)) * (1 - spots / 100)
        return coupon + called + (1 - called) * np.minimum(later, 1)

    return roll_back(on_date)


def test_an_autocallable():
    note = jq.Autocallable(TIMES, 100, 1.1, 0.03, 0.8, knock_in=0.7)
    assert_prices(jq.Cancellable(note, TIMES[:-1], 1.0), callable_note(), resolution=0.001)


class Note(jq.Product):
    """The same, as a user would write it."""

    times: tuple

    @property
    def payments(self):
        return self.times

    def ended(self, path):
        return jnp.cumsum(jnp.where(path.spots >= 110, 1, 0)) > 0

    def states(self, path):
        return jnp.zeros_like(path.spots)

    def cash_flows(self, path):
        alive, spots = jnp.append(True, ~self.ended(path)[:-1]), path.spots
        capital = jnp.where(spots >= 110, 1.0, 0).at[-1].set(jnp.where(spots[-1] < 70, spots[-1] / 100, 1))
        return jnp.where(alive, jnp.where(spots >= 80, 0.03, 0) + capital, 0)


def test_a_users_product_that_has_ended_is_not_cancelled():
    assert_prices(jq.Cancellable(Note(TIMES), TIMES[:-1], 1.0), callable_note(), resolution=0.001)


@pytest.mark.parametrize("knock", ["in", "out"])
def test_a_barrier(knock):
    def on_date(index, spots, later):
        """The rows are the paths that have not hit, and those that have."""
        unhit, put = induction.above(spots, 85), 105 - spots
        if knock == "out":
            return unhit * np.maximum(later, put)
        hit = np.maximum(later[1], put)
        return np.stack([unhit * later[0] + (1 - unhit) * hit, hit])

    barrier = jq.Barrier(jq.European(105, 1.0, "put"), knock, TIMES, lower=85)
    assert_prices(jq.Bermudan(barrier, TIMES), roll_back(on_date, (2,))[0], resolution=0.01)


def test_a_portfolio():
    def on_date(index, spots, later):
        if index == len(TIMES) - 1:
            return abs(spots - 100)
        return np.maximum(later, 18) + (2 * np.maximum(spots - 120, 0) if index == 1 else 0)

    legs = jq.Portfolio([jq.European(100, 1.0), jq.European(100, 1.0, "put"), jq.European(120, 0.5)], [1, 1, 2])
    assert_prices(jq.Cancellable(legs, TIMES[:-1], 18.0, by="holder"), roll_back(on_date))


def average_put():
    """On three fixings, with exercise at each. The last step is Black's, and the first two are quadratures."""
    x = np.linspace(-7, 7, 1401)
    weights, discount = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum(), np.exp(-RATE / 3)
    deviation = VOLATILITY / 3**0.5
    growth = np.exp(deviation * (x - deviation / 2)) / discount
    first = 100 * growth[:, None]
    second = first * growth[None]
    held = discount * black(second / discount, np.maximum(315 - first - second, 1e-9), deviation, "put") / 3
    held = discount * np.maximum(held, 105 - (first + second) / 2) @ weights
    return discount * np.maximum(held, 105 - first[:, 0]) @ weights


class Average(jq.Product):
    times: tuple

    def states(self, path):
        return jnp.cumsum(path.spots) / jnp.arange(1.0, len(self.times) + 1)

    def exercise_values(self, path):
        return jnp.maximum(105 - self.states(path), 0)

    def cash_flows(self, path):
        return self.exercise_values(path)[-1]


@pytest.mark.parametrize("build", [lambda times: jq.Asian(105, times, "put"), Average], ids=["built in", "a user's"])
def test_an_asian(build):
    times = jq.schedule(1, 3)
    assert_prices(jq.Bermudan(build(times), times), average_put())


REVERSION, SIGMA, FLAT = 0.05, 0.01, 0.03


class HullWhite(jq.Model):
    """The short rate is a factor plus what fits a flat curve. The spot plays no part."""

    spot: float
    rate: float

    def start(self):
        return jq.State(self.spot, factors={"x": 0.0}, discount=1.0)

    def step(self, state, step):
        x, decay = state.factors["x"], jnp.exp(-REVERSION * step.length)
        later = decay * x + SIGMA * jnp.sqrt((1 - decay**2) / (2 * REVERSION)) * step.normals[0]
        fitted = self.rate + (SIGMA / REVERSION * jnp.expm1(-REVERSION * (step.time + step.length / 2))) ** 2 / 2
        discount = state.discount * jnp.exp(-step.length * (fitted + (x + later) / 2))
        return jq.State(state.spot, {"x": later}, discount=discount)


def payer_swap(time, x, exp=np.exp):
    """The value at a year's end of the yearly swap at 3% up to year 10, on 100."""
    gaps = np.arange(1.0, 11 - time)
    slopes, shift = -np.expm1(-REVERSION * gaps) / REVERSION, (SIGMA / REVERSION * np.expm1(-REVERSION * time)) ** 2 / 2
    convexity = -(SIGMA**2) * np.expm1(-2 * REVERSION * time) / (4 * REVERSION) * slopes**2
    bonds = [exp(-FLAT * gap - b * (x + shift) - c) for gap, b, c in zip(gaps, slopes, convexity, strict=True)]
    return 100 * (1 - bonds[-1] - 0.03 * sum(bonds)) if bonds else 0 * x


class Swap(jq.Product):
    times: tuple

    def exercise_values(self, path):
        values = [payer_swap(time, path.factors["x"][row], jnp.exp) for row, time in enumerate(self.times)]
        return jnp.maximum(jnp.stack(values), 0)

    def cash_flows(self, path):
        return 0.0


def swaption_by_induction():
    """Under each year's forward measure the factor is Gaussian, and a year's bond discounts."""
    x, values = np.linspace(-0.2, 0.2, 2001), 0
    decay, slope = np.exp(-REVERSION), -np.expm1(-REVERSION) / REVERSION
    variance = SIGMA**2 * (1 - decay**2) / (2 * REVERSION)
    weights = np.exp(-((x[None] - decay * x[:, None] + (SIGMA * slope) ** 2 / 2) ** 2) / (2 * variance))
    for time in range(8, -1, -1):
        shift = (SIGMA / REVERSION * np.expm1(-REVERSION * time)) ** 2 / 2
        convexity = -(SIGMA**2) * np.expm1(-2 * REVERSION * time) / (4 * REVERSION) * slope**2
        later = weights @ np.maximum(values, payer_swap(time + 1, x)) / weights.sum(axis=1)
        values = np.exp(-FLAT - slope * (x + shift) - convexity) * later
    return values[len(x) // 2]


def test_a_swaption_whose_state_is_a_models_factor():
    years, expected = np.arange(1.0, 11), swaption_by_induction()
    assert expected == pytest.approx(4.6882, abs=1e-4)
    assert_prices(jq.Bermudan(Swap(years), years), expected, HullWhite(1.0, FLAT), resolution=0.001)
