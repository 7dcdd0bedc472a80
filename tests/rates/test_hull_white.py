"""Bonds, swaps and caps under a random short rate, and a user's own products and models of it."""

import dataclasses
import re

import gaussian_rates as exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import count_compilations
from contracts.manual import HoLee
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import FIRST_ORDER, ROOT, assert_agrees, derivative, mean_of, one_quick
from scipy import stats

import jaxqmc as jq

FLAT = jq.HullWhite(0.035, 0.04, 0.012)
CURVED = jq.HullWhite(jq.Curve([1, 3, 7], [0.01, 0.03, 0.05]), 0.1, jq.Curve([1.5, 3, 9], [0.008, 0.015, 0.01]))
CAP = jq.Cap(0.03, [2, 3, 4], start=1, notional=100)


def gallery():
    """The gallery's two products on rates, and their model."""
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "gallery.md").read_text(), re.M | re.S)
    names = {}
    exec(re.sub(r"^print.*", "", "\n".join([blocks[0], *blocks[-2:]]), flags=re.M), names)
    return names


@jax.jit
def mean_bond(model, start, length, maturity):
    """Discounted over one step, by Gauss's rule in its two normals, from a state with a known rate."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    state = model.start()._replace(factors={"excess_rate": 0.01})

    def value(normals):
        moved = model.step(state, jq.Step(start, length, normals, jnp.zeros(0)))
        return moved.discount * model.bond(moved.factors, start + length, maturity)

    values = jax.vmap(value)(np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2))
    return values @ np.outer(weights, weights).ravel() / (2 * np.pi), model.bond(state.factors, start, maturity)


@settings(max_examples=40)
@given(st.sampled_from([-0.05, 0.0, 1e-9, 0.03, 0.5, 3.0]), st.floats(0, 10), st.floats(1e-3, 15), st.floats(0, 10))
def test_a_discounted_bond_is_a_martingale_over_any_step(reversion, start, length, rest):
    mean, before = mean_bond(jq.HullWhite(CURVED.rate, reversion, 0.01), start, length, start + length + rest)
    assert float(mean) == pytest.approx(float(before), rel=1e-12)


@pytest.mark.parametrize("model", one_quick([CURVED, jq.HullWhite(-0.005, 0.0, 0.01)]))
def test_the_initial_curve_is_matched(model):
    estimate = jq.price(jq.Cash(1, 12), model)
    assert_agrees(estimate, exact.discount(model.rate, 12), resolution=2e-5)
    assert estimate.bias == 0


@pytest.mark.parametrize("method", one_quick(["auto", "forward", "bridge", "pca", "lt", "regression"]))
def test_a_cap_is_puts_on_bonds(method):
    assert_agrees(jq.price(CAP, CURVED, method=method), exact.cap(CURVED, CAP))


@pytest.mark.slow
def test_a_cap_less_a_floor_is_a_swap_whose_value_is_the_curves():
    terms = {"times": [0.2, 0.7, 1.2, 5], "start": -0.3, "running_rate": 0.05, "accruals": [0.51, 0.5, 0.52, 3.9]}
    bonds = np.array([exact.discount(CURVED.rate, time) for time in terms["times"]])
    value = 0.05 * 0.51 * bonds[0] + bonds[0] - bonds[-1] - 0.02 * bonds @ terms["accruals"]
    both = jq.Portfolio([jq.Cap(0.02, **terms), jq.Cap(0.02, kind="put", **terms)], [1, -1])
    for product in (both, jq.Swap(0.02, pay="floating", notional=-1, **terms)):
        assert_agrees(jq.price(product, CURVED), value, resolution=1e-4)
    known = jq.price(jq.Swap(0.02, **terms), jq.BlackScholes(100, CURVED.rate, 0.2))
    assert known.value == pytest.approx(value, rel=1e-9)


@pytest.mark.slow
def test_the_greeks_and_every_bucket():
    def moved(name, shift):
        own = getattr(CURVED, name)
        new = own + shift if name == "mean_reversion" else jq.Curve(own.times, own.values + shift)
        return exact.cap(dataclasses.replace(CURVED, **{name: new}), CAP)

    risk = jq.greeks(CAP, CURVED)
    assert risk.delta.value.shape == (0,) and risk.gamma.value.shape == (0, 0)
    assert_agrees(risk.vega, derivative(lambda x: moved("volatility", x), 0, 1e-5))
    assert_agrees(risk.rho, derivative(lambda x: moved("rate", x), 0, 1e-5))
    assert_agrees(risk.theta, derivative(lambda now: exact.cap(CURVED, CAP, now), 0, 1e-3))
    gradients = [jax.grad(lambda model, key: jq.price(CAP, model, key=key).value)(CURVED, key) for key in range(64)]
    for name in ("rate", "volatility"):
        buckets = [derivative(lambda x, row=row, name=name: moved(name, x * row), 0, 1e-5) for row in np.eye(3)]
        mean = mean_of([getattr(gradient, name).values for gradient in gradients])
        assert_agrees(mean, buckets, 1e-8, resolution=0, floor=1e-3 * max(np.abs(buckets)))
    mean = mean_of([gradient.mean_reversion for gradient in gradients])
    assert_agrees(mean, derivative(lambda x: moved("mean_reversion", x), 0, 1e-4), resolution=5e-3)


@pytest.mark.slow
def test_the_theta_of_a_swap_that_is_set_today_is_its_interest():
    risk = jq.greeks(jq.Swap(0.01, [1, 2, 3]), FLAT)
    assert_agrees(risk.theta, 0.035 * (1 - np.exp(-0.105) - 0.01 * np.exp(-0.035 * np.arange(1, 4)).sum()))


@pytest.mark.slow
def test_the_gallerys_range_accrual_and_its_rho():
    names = gallery()
    model, times = names["rates"], np.array(names["weekly"])

    def value(rate):
        """Under the measure of the bond that matures with it, Hagan's state has a known mean."""
        h, variances = exact.duration(model, times), np.array([exact.zeta(model, time) for time in times])
        gaps = exact.duration(model, times + 0.25) - h
        means = 0.25 * rate + gaps * variances * (h + gaps / 2 - exact.duration(model, 1.0))
        below = [stats.norm.cdf(np.log1p(0.25 * level), means, gaps * np.sqrt(variances)) for level in (0.03, 0.04)]
        return np.exp(-rate) * np.mean(below[1] - below[0])

    assert_agrees(jq.price(names["rate_accrual"], model), value(0.035))
    rho = jq.greeks(names["rate_accrual"], dataclasses.replace(model, rate=0.028)).rho
    assert_agrees(rho, derivative(value, 0.028, 1e-5), resolution=2 * FIRST_ORDER)


@pytest.mark.slow
def test_the_gallerys_callable_bond_is_the_bond_less_a_swaption():
    names = gallery()
    right = jq.Swaption(jq.Swap(0.04, np.arange(4, 11), 3, "floating", 100), np.arange(3, 10))
    value = 4 * np.exp(-0.035 * np.arange(1, 11)).sum() + 100 * np.exp(-0.35) - exact.swaption(names["rates"], right)
    estimate = jq.price(names["callable_bond"], names["rates"])
    assert_agrees(estimate, value, estimate.bias, resolution=2e-4)


class Caplet(jq.Product):
    """It is settled when its rate is set. Its fit learns the mean price of its bond."""

    times: tuple
    bond_maturities: tuple
    mean: float = 0.0

    def fit(self, paths):
        return {"mean": paths.bonds[:, 0, 1].mean()}

    def cash_flows(self, path):
        return jnp.maximum(path.bonds[0, 0] - 1.03 * path.bonds[0, 1], 0) + jnp.maximum(
            abs(self.mean - 0.965) - 0.002, 0
        )


@pytest.mark.parametrize("model", one_quick([HoLee(0.035, 0.01), jq.HullWhite(0.035, 0, 0.01)]))
def test_a_users_product_reads_bonds_and_a_users_model_supplies_them(model):
    estimate, value = (
        jq.price(Caplet([2], [1, 3]), model),
        exact.cap(jq.HullWhite(0.035, 0, 0.01), jq.Cap(0.03, [3], 2)),
    )
    assert_agrees(estimate, value, estimate.bias)


@pytest.mark.slow
def test_a_users_model_of_the_rate_has_greeks():
    risk, twin = jq.greeks(CAP, HoLee(0.035, 0.01)), lambda rate, v: exact.cap(jq.HullWhite(rate, 0, v), CAP)
    assert_agrees(risk.rho, derivative(lambda x: twin(x, 0.01), 0.035, 1e-5), risk.rho.bias)
    assert_agrees(risk.vega, derivative(lambda x: twin(0.035, x), 0.01, 1e-5), risk.vega.bias)


def test_new_numbers_and_dates_compile_nothing():
    jq.price(CAP, CURVED)
    later = jq.HullWhite(jq.Curve([0.9, 2.9, 6.9], [0.02] * 3), 0.2, jq.Curve([1.4, 2.9, 8.9], [0.01] * 3))
    assert not count_compilations(lambda: jq.price(jq.Cap(0.02, [1.9, 2.9, 3.9], 0.9), later))


class NoBonds(jq.Model):
    spot: float
    rate: float

    def start(self):
        return jq.State(self.spot, discount=1.0)

    def step(self, state, step):
        return state


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jq.HullWhite(0.03, 0.1, -0.01), ValueError, "volatility must be zero or positive, got -0.01"),
        (lambda: jq.HullWhite(0.03, np.nan, 0.01), ValueError, "mean_reversion must be finite"),
        (lambda: jq.price(jq.European(1, 1), FLAT), ValueError, "model must have an asset for a European"),
        (lambda: jq.price(jq.Payoff(jnp.sum, [1]), FLAT), ValueError, "model must have an asset for a Payoff"),
        (lambda: jq.price(jq.OnAssets(CAP, 0), FLAT), ValueError, "less than the number of assets, 0"),
        (lambda: jq.price(CAP, NoBonds(1, 0.03)), TypeError, "NoBonds must define bond"),
        (lambda: jq.price(Caplet([2], [[1, 3], [1, 3]]), FLAT), ValueError, "a row for each of the 1 fixings"),
        (lambda: jq.Swap(0.03, [1, 2], start=1), ValueError, "times must all be after start, 1.0"),
        (lambda: jq.Swap(0.03, [1, 2], start=-0.5), ValueError, "running_rate must be given"),
        (lambda: jq.Swap(0.03, [2], 1, running_rate=0.03), ValueError, "running_rate must be None until the start"),
        (lambda: jq.Swap(0.03, [1, 2], pay="float"), ValueError, "pay must be one of"),
        (lambda: jq.Cap(0.03, [1, 2], accruals=[1]), ValueError, "accruals must have one entry for each of 2"),
        (lambda: jq.Cap(0.03, [1], accruals=[0]), ValueError, "accruals must be positive"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_percentages_are_noticed_and_dates_are_taken():
    with pytest.warns(UserWarning, match="2,000 basis points"):
        jq.HullWhite(0.03, 0.1, 0.2)
    with pytest.warns(UserWarning, match="fixed_rate = 3.4 means 340%"):
        jq.Swap(3.4, [1])
    with jq.valuation_date("2026-06-30"):
        swap = jq.Swap(0.03, ["2027-06-30"], start="2026-04-18", running_rate=0.02)
    assert (swap.start, swap.times, swap.fixings) == (-0.2, (1.0,), ())
