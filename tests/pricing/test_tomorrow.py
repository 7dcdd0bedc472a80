"""A day less, new market data and a new key compile nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.desk_trades import quotes
from compilations import count_compilations
from oracles import one_quick

import jaxqmc as jq

VARIANCE = 0.04, 1.5, 0.04, 0.5, -0.7


class Lognormal(jq.Model):
    """Its code reads the rate's times as Python numbers."""

    spot: float
    rate: jq.Curve

    def step(self, state, step):
        deviation = jnp.where(step.time < float(self.rate.times[0]), 0.2, 0.3) * jnp.sqrt(step.length)
        return state._replace(spot=state.spot * jnp.exp(step.carry + deviation * (step.normals[0] - deviation / 2)))


def market(name, day):
    passed, spot = day / 252, 100 + 0.1 * day
    rate = jq.Curve(np.array([0.5, 2]) - passed, [0.03, 0.031 + 1e-5 * day])
    cash = jq.Dividends(np.array([0.31, 0.81]) - passed, [1.0, 1.0])
    return {
        "cash dividends": lambda: jq.BlackScholes(spot, rate, 0.2, cash_dividends=cash),
        "Black-Scholes": lambda: jq.BlackScholes(spot, rate, 0.2),
        "quotes": lambda: jq.LocalVolatility(spot, rate, quotes(0.25 + 1e-4 * day, passed), cash_dividends=cash),
        "a user's own": lambda: Lognormal(spot, rate),
        "Heston": lambda: jq.Heston(spot, rate, *VARIANCE),
        "Bates": lambda: jq.Bates(spot, rate, *VARIANCE, 0.3, -0.1, 0.1),
        "Merton": lambda: jq.Merton(spot, rate, 0.2, 1.0, -0.1, 0.1),
        "variance gamma": lambda: jq.VarianceGamma(spot, rate, 0.12, 0.2, -0.14),
    }[name]()


@pytest.mark.parametrize(
    "name",
    one_quick(
        ["cash dividends", "Black-Scholes", "quotes", "Heston", "Bates", "Merton", "variance gamma", "a user's own"]
    ),
)
def test_at_most_one_day_in_a_month_compiles(name):
    def run(day):
        quarters, closes = np.arange(1, 5) / 4 - day / 252, np.arange(1, 253 - day) / 252
        note = jq.Autocallable(quarters, 100, coupon=0.02, knock_in=0.7, knock_in_times=closes)
        jq.price(note, market(name, day), paths=32, replicates=2, key=day)

    counts = [count_compilations(lambda day=day: run(day)) for day in range(22)]
    assert counts[0] > 0 and np.count_nonzero(counts[1:]) <= 1, counts


@pytest.mark.slow
def test_tomorrows_gradient_compiles_nothing():
    def run(day):
        option = jq.Asian(100, np.arange(1, 101 - day) / 252)
        jax.grad(lambda model: jq.price(option, model, paths=32, replicates=2).value)(market("quotes", day))

    assert count_compilations(lambda: run(0)) > 0
    assert count_compilations(lambda: run(1)) == 0


@pytest.mark.slow
def test_the_key_does_not_change_the_method():
    realised = jq.Payoff(lambda s: jnp.maximum(jnp.sum(jnp.diff(jnp.log(s)) ** 2) - 0.05, 0), jq.schedule(1, 52))
    model, methods = jq.Heston(100, 0.03, *VARIANCE), set()

    def run(keys):
        methods.update(jq.price(realised, model, paths=64, key=key).method for key in keys)

    run([0])
    assert count_compilations(lambda: run(range(1, 8))) == 0 and len(methods) == 1


def test_a_users_model_sees_each_days_own_times():
    for change in (0.25, 0.5):
        model = Lognormal(100.0, jq.Curve([change, 2], [0.03, 0.05]))
        log_return = jq.Payoff(lambda spots: jnp.log(spots[-1] / 100), jq.schedule(1, 4))
        mean = change * (0.03 - 0.02) + (1 - change) * (0.05 - 0.045)
        estimate = jq.price(log_return, model)
        assert abs(estimate.value - np.exp(0.02 * change - 0.05) * mean) < 4 * estimate.stderr < 4e-4


def test_a_users_vega_and_dividend_may_read_the_times_of_the_rate():
    class Scaled(jq.Model):
        spot: float
        rate: jq.Curve
        sigma: float

        steps_per_year = None

        def step(self, state, step):
            deviation = self.sigma * jnp.sqrt(step.length)
            return jq.State(state.spot * jnp.exp(step.carry + deviation * (step.normals[0] - deviation / 2)))

        def shift_volatility(self, shift):
            return {"sigma": self.sigma + shift * float(self.rate.times[0])}

    class Paying(Scaled):
        @property
        def dividend(self):
            return jq.Curve(self.rate.times, [0.01, 0.01])

    call, rate = jq.European(100, 1.0), jq.Curve([0.5, 2], [0.02, 0.04])
    for model, dividend in [(Scaled, 0), (Paying, 0.01)]:
        vega = jq.greeks(call, model(100.0, rate, 0.2), paths=256).vega
        d1 = (0.03 - dividend) / 0.2 + 0.1
        expected = 0.5 * 100 * np.exp(-dividend - d1**2 / 2) / np.sqrt(2 * np.pi)
        assert abs(vega.value - expected) < 4 * vega.stderr < 0.2
