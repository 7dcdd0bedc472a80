"""Derivatives of payoffs that jump, with no change to their code."""

import math
import re

import jax
import jax.numpy as jnp
import likelihood_ratio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from models import fourier_prices
from oracles import FIRST_ORDER, ROOT, SECOND_ORDER, assert_agrees, derivative, discrete_knock_out, one_quick
from scipy import stats

import jaxqmc as jq

MODEL = jq.BlackScholes(100, 0.04, 0.2)
PAIR = jq.BlackScholes([100, 100], 0.04, [0.2, 0.2], correlation=0.5)
TIMES = jq.schedule(1, 4)


@pytest.fixture(autouse=True)
def _as_users_write():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def risk(value, *arguments):
    """The derivatives of an estimate in its arguments, as estimates with the error of one path in 2^16 added."""

    def summary(slopes):
        slopes = np.moveaxis(slopes, 0, -1)
        return jq.Estimate(
            slopes.mean(axis=-1), stats.sem(slopes, axis=-1) + abs(slopes.mean(axis=-1)) / 2**16, slopes, 0, ""
        )

    slopes = jax.jacfwd(lambda *x: value(*x).replicate_values, tuple(range(len(arguments))))(*arguments)
    return [summary(part) for part in slopes]


def first(estimate):
    return jax.tree.map(lambda x: x[(0,) * estimate.value.ndim] if np.ndim(x) else x, estimate)


def assert_matches_likelihood_ratio(payoff, model=MODEL, method="auto", resolution=0.1, floors=(0, 0), paths=2**12):
    def value(spot, volatility):
        moved = jq.BlackScholes(spot, 0.04, volatility, correlation=model.correlation)
        return jq.price(payoff, moved, method=method, paths=paths)

    expected = likelihood_ratio.estimates(payoff, model)
    for name, estimate, floor in zip(("delta", "vega"), risk(value, model.spot, model.volatility), floors, strict=True):
        assert_agrees(first(estimate), expected[name][0], 4 * expected[name][1], resolution=resolution, floor=floor)


def digital(spot=100, volatility=0.2, rate=0.04, strike=105):
    return math.exp(-rate) * stats.norm.cdf((math.log(spot / strike) + rate) / volatility - volatility / 2)


DIGITALS = {
    "where": lambda s, k: jnp.where(s[-1] > k, 1.0, 0.0),
    "equal to zero": lambda s, k: jnp.where(jnp.maximum(s[-1] - k, 0) == 0, 0, 1),
    "count_nonzero": lambda s, k: jnp.count_nonzero(jnp.maximum(s[-1:] - k, 0)),
    "argsort": lambda s, k: jnp.argsort(jnp.array([s[-1], k]))[0],
    "top_k": lambda s, k: lax.top_k(jnp.array([k, s[-1]]), 1)[1][0],
    "argmin": lambda s, k: jnp.argmin(jnp.array([s[-1], k])),
    "signbit": lambda s, k: jnp.signbit(k - s[-1]),
    "sign": lambda s, k: (1 + jnp.sign(s[-1] - k)) / 2,
    "heaviside": lambda s, k: jnp.heaviside(s[-1] - k, 0.5),
    "cond": lambda s, k: lax.cond(s[-1] > k, lambda: 1.0, lambda: 0.0),
    "twice": lambda s, k: (s[-1] > k) * (jnp.log(s[-1]) > jnp.log(k)) * (1 - (s[-1] <= k)),
    "after a jump": lambda s, k: jnp.where(s[-1] > k, s[-1], 0) > 50,
    "searchsorted": lambda s, k: jnp.searchsorted(jnp.array([k, 1e6]), s[-1]),
    "floor": lambda s, k: jnp.minimum(jnp.floor(s[-1] / k), 1),
}


@pytest.mark.compatibility
@pytest.mark.parametrize("form", one_quick(list(DIGITALS)))
def test_a_digital_however_it_is_written(form):
    def value(spot, volatility, rate, strike):
        payoff = jq.Payoff(lambda spots: DIGITALS[form](spots, strike), TIMES)
        return jq.price(payoff, jq.BlackScholes(spot, rate, volatility), method="auto" if form == "where" else "bridge")

    inputs = {"spot": 100.0, "volatility": 0.2, "rate": 0.04, "strike": 105.0}
    for (name, x), estimate in zip(inputs.items(), risk(value, *inputs.values()), strict=True):
        expected = derivative(lambda x, name=name: digital(**{name: x}), x, 1e-3 * x)
        assert_agrees(estimate, expected, 1e-8, resolution=4e-4 if form == "where" else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "forward"])
def test_a_knock_out_has_the_greeks_of_quadrature(method):
    times = jq.schedule(1, 16)

    def expected(spot=100, volatility=0.2):
        return discrete_knock_out(lambda s: np.maximum(s - 95, 0), spot, 0.04, volatility, times, 30, 125, kink=95)

    own = jq.Payoff(lambda s: jnp.prod(s < 125) * jnp.maximum(s[-1] - 95, 0), times)
    product = own if method == "auto" else jq.Barrier(jq.European(95, 1), "out", times, upper=125)
    greeks = jq.greeks(product, MODEL, method=method)
    assert_agrees(greeks.delta, derivative(expected, 100, 0.2), resolution=0, floor=0.01)
    assert_agrees(greeks.gamma, derivative(expected, 100, 0.2, 2), resolution=SECOND_ORDER)
    assert_agrees(greeks.vega, derivative(lambda x: expected(volatility=x), 0.2, 1e-3), resolution=FIRST_ORDER)


def knock_out_by_scan(s):
    return lax.scan(lambda alive, spot: (alive & (spot > 90) & (spot < 125), None), True, s)[0] * s[-1]


HARD = {
    "scan": (knock_out_by_scan, MODEL),
    "narrow band": (lambda s: jnp.any(abs(s - 115) < 0.05), MODEL),
    "square": (lambda s: (s[1] - 110) ** 2 < 4, MODEL),
    "waves": (lambda s: jnp.sin(s[-1] / 10) > 0.5, MODEL),
    "realised variance": (lambda s: s[0] * (jnp.sum(jnp.diff(jnp.log(s)) ** 2) > 0.03), MODEL),
    "gains below a cap": (lambda s: jnp.sum(jnp.where(s < 115, s - 90, 0)) > 50, MODEL),
    "sorted": (lambda s: jnp.sort(s)[1] > 105, MODEL),
    "time of the maximum": (lambda s: s[0] * jnp.argmax(s), MODEL),
    "forward start": (lambda s: s[0] * (s[3] > s[2]), MODEL),
    "momentum": (lambda s: s[0] * (s[2] / s[1] > s[1] / s[0]) + 100 * (s[3] > 100), MODEL),
    "outperformance": (lambda s: s[-1, 0] > 1.1 * s[-1, 1], PAIR),
    "outperformance and a level": (lambda s: (s[-1, 0] > s[-1, 1]) & (s[-1].mean() > 110), PAIR),
}
# These have boundaries that nearly cancel. Missing one would cost at least 0.01 in delta and 0.5 in vega.
NOISY = {"narrow band": (0.005, 0.25), "gains below a cap": (0.005, 0.25)}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_conditions_that_are_not_monotone_or_do_not_move_with_the_whole_path(name):
    function, model = HARD[name]
    payoff = jq.Payoff(function, TIMES)
    # Against the price's own scale, since some of these Greeks nearly cancel.
    size = abs(likelihood_ratio.estimates(payoff, model, 2**10, 4)["price"][0])
    floors = NOISY.get(name, (size / 1000, size / 5))
    assert_matches_likelihood_ratio(payoff, model, floors=floors, paths=2**14 if name in NOISY else 2**12)


SERIES = [
    lambda s: s,
    lambda s: jnp.cumsum(s) / jnp.arange(1, 5),
    jnp.sort,
    lambda s: 100 * jnp.cumprod(s / 100) ** 0.5,
    lax.cummax,
]
EVENTS = [
    lambda x, k: jnp.any(x > k),
    lambda x, k: jnp.all(x > k),
    lambda x, k: jnp.mean(jnp.sign(x - k)),
    lambda x, k: jnp.cumprod(x < k).mean(),
    lambda x, k: jnp.argmax(jnp.append(x, k)) / 4,
    lambda x, k: lax.scan(lambda total, y: (jnp.where(y > k, total + 0.5, total / 2), None), 0.0, x)[0],
    lambda x, k: lax.cond(x[1] > k, lambda: jnp.where(x[3] > k, 1.0, 0.5), lambda: 0.0),
]
AMOUNTS = [lambda s: 10.0, lambda s: s[-1] / 10, lambda s: jnp.maximum(s.mean() - 95, 0)]
TERMS = st.tuples(*(st.integers(0, len(part) - 1) for part in (SERIES, EVENTS, AMOUNTS)), st.integers(90, 115))


def check_drawn_payoff(terms):
    def function(s):
        return sum(
            EVENTS[event](SERIES[series](s), float(level)) * AMOUNTS[amount](s)
            for series, event, amount, level in terms
        )

    # A missed jump would be worth about 0.2 in delta and 10 in vega.
    assert_matches_likelihood_ratio(jq.Payoff(function, TIMES), method="bridge", resolution=0.02, floors=(0.02, 1))


@settings(max_examples=1)
@given(st.lists(TERMS, min_size=2, max_size=2))
def test_a_drawn_payoff_matches_the_likelihood_ratio(terms):
    check_drawn_payoff(terms)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.lists(TERMS, min_size=1, max_size=2))
def test_many_drawn_payoffs_match_the_likelihood_ratio(terms):
    check_drawn_payoff(terms)


@pytest.mark.slow
def test_gamma_allows_for_its_step_beside_a_level_that_only_the_function_knows():
    times = np.array([0.004, 0.1])

    def expected(spot):
        return discrete_knock_out(np.ones_like, spot, 0.04, 0.2, times, 99, 135)

    gamma = jq.greeks(jq.Payoff(lambda s: jnp.all((s > 99) & (s < 135)), times), MODEL, paths=2**14).gamma
    assert_agrees(gamma, derivative(expected, 100, 0.05, 2), resolution=SECOND_ORDER)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "model",
    [jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.5, -0.7), jq.VarianceGamma(100, 0.04, 0.2, 0.2, -0.14)],
    ids=lambda model: type(model).__name__,
)
def test_a_digital_under_other_models(model):
    def expected(spot):
        return -derivative(lambda strike: fourier_prices.call(model, strike, 1, spot=spot), 105, 0.5)

    greeks = jq.greeks(jq.Payoff(lambda s: s[-1] > 105, [0.5, 1]), model, paths=2**11)
    assert_agrees(greeks.delta, derivative(expected, 100, 0.5), 2e-5)
    assert_agrees(greeks.gamma, derivative(expected, 100, 0.5, 2), resolution=0, floor=2e-4)


@pytest.mark.slow
def test_the_cross_gamma_of_an_outperformance_digital():
    def expected(a, b):
        return math.exp(-0.04) * stats.norm.cdf(math.log(a / b / 1.1) / 0.2)

    gamma = jq.greeks(jq.Payoff(lambda s: s[-1, 0] > 1.1 * s[-1, 1], [1]), PAIR).gamma
    cross = derivative(lambda a: derivative(lambda b: expected(a, b), 100, 0.1), 100, 0.1)
    assert_agrees(jax.tree.map(lambda x: x[0, 1], gamma), cross, resolution=FIRST_ORDER)


@pytest.mark.slow
def test_the_mean_of_any_function_has_right_derivatives_too():
    def value(level):
        return jq.expect(lambda x: jnp.array([x.sum() > level, abs(x[0]) < level]), 2, paths=1024)

    slopes = jax.jacfwd(lambda level: value(level).replicate_values)(0.5)
    expected = [-stats.norm.pdf(0.5, 0, 2**0.5), 2 * stats.norm.pdf(0.5)]
    assert_agrees(
        jq.Estimate(slopes.mean(axis=1), stats.sem(slopes, axis=1), slopes, 0, ""), expected, resolution=FIRST_ORDER
    )


@pytest.mark.slow
def test_a_smooth_or_kinked_payoff_gets_no_search():
    def loops(function):
        gradient = jax.grad(lambda model: jq.price(jq.Payoff(function, TIMES), model, method="forward").value)
        return len(re.findall(r"\bwhile\[", str(jax.make_jaxpr(gradient)(MODEL))))

    assert (
        loops(lambda s: jnp.maximum(s.mean() - 100, 0) + jax.scipy.stats.norm.cdf(s[0]))
        == 0
        < loops(lambda s: s[0] > 100)
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["forward", "accrual", "parisian", "cliquet", "worst_of"])
def test_the_gallery(name):
    code, names = (
        "".join(re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "gallery.md").read_text(), re.M | re.S)),
        {},
    )
    exec(re.sub(r"(?m)^print.*", "", code), names)
    model = names["pair" if name == "worst_of" else "model"]
    greeks = jq.greeks(names[name], model, paths=2**14)
    for field, (mean, error) in likelihood_ratio.estimates(names[name], model, 2**17, bump=3.0).items():
        resolution = {"price": 0.02, "gamma": SECOND_ORDER}.get(field, 0.2)
        assert_agrees(first(getattr(greeks, field)), mean, 4 * error, resolution=resolution)


@pytest.mark.slow
def test_jumps_in_single_precision_under_jit_and_for_cuda():
    def value(spot):
        return jq.price(
            jq.Payoff(lambda s: jnp.all(s > 0) * (s[-1] > 105), TIMES), jq.BlackScholes(spot, 0.04, 0.2)
        ).value

    jax.config.update("jax_enable_x64", False)
    try:
        program = jax.jit(jax.vmap(jax.grad(value)))
        deltas = program(jnp.array([90.0, 100.0]))
        text = jax.export.export(program, platforms=["cuda"])(jnp.ones(2)).mlir_module()
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(deltas, [derivative(digital, spot, 0.1) for spot in (90, 100)], rtol=0.01)
    assert "f64" not in text and "callback" not in text
