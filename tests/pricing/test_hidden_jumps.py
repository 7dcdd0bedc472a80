"""Derivatives of a user's payoff are right or refused, however its jumps are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from oracles import one_quick, run_python
from scipy.stats import multivariate_normal, norm

import jaxqmc as jq

MODEL, QUARTERS = jq.BlackScholes(100.0, 0.03, 0.2), jq.schedule(1, 4)


def digital(spot, strike, volatility=0.2):
    return np.exp(-0.03) * norm.cdf((np.log(spot / strike) + 0.03) / volatility - volatility / 2)


def slope(function, x):
    return (function(x * 1.0001) - function(x * 0.9999)) / (0.0002 * x)


def gradient(function, times, model=MODEL, **keywords):
    """In the spot and the volatility, with their standard errors."""
    payoff = jq.Payoff(function, times)
    found = jax.jacfwd(lambda model: jq.price(payoff, model, **keywords).replicate_values)(model)
    return [(part.mean(), part.std(ddof=1) / 4) for part in (found.spot, found.volatility)]


@pytest.mark.parametrize(
    ("spot", "function", "strike"),
    one_quick(
        [
            (5000.0, lambda s: jnp.round(s[-1], 2) > 5000, 5000.005),
            (100.0, lambda s: jnp.floor(1e4 * (s[-1] / 100 - 1)) >= 500, 105),
            (100.0, lambda s: jnp.ceil(s[-1]) > 110, 110),
        ]
    ),
)
def test_a_digital_on_a_rounded_fixing(spot, function, strike):
    found = gradient(function, [1.0], jq.BlackScholes(spot, 0.03, 0.2))
    expected = slope(lambda x: digital(x, strike), spot), slope(lambda x: digital(spot, strike, x), 0.2)
    for (value, error), exact in zip(found, expected, strict=True):
        assert abs(value - exact) < 4 * error < 0.03 * abs(exact)


def chance_of_record(volatility, quarter):
    """That this quarter's spot is the highest so far: all sums of its last returns are positive."""
    counts, drift = np.arange(1, quarter), (0.03 / volatility - volatility / 2) / 2
    normal = multivariate_normal(cov=np.minimum.outer(counts, counts), seed=0, abseps=1e-9, releps=1e-9, maxpts=10**5)
    return np.exp(-0.03) * normal.cdf(drift * counts)


@pytest.mark.parametrize(
    ("function", "vega"),
    one_quick(
        [(lambda s: jnp.where(s[-1] >= s.max(), 10, 0), -3.2041), (lambda s: (s >= lax.cummax(s)).sum(), -0.857)]
    ),
)
def test_a_comparison_with_a_maximum_that_holds_its_own_operand(function, vega):
    value, error = gradient(function, QUARTERS)[1]
    assert abs(value - vega) < 4 * error + 5e-5 < 0.03


def test_that_vega_is_the_slope_of_an_orthant_probability():
    assert 10 * (chance_of_record(0.202, 4) - chance_of_record(0.198, 4)) / 0.004 == pytest.approx(-3.2041, abs=2e-3)


OPAQUE = Primitive("opaque_step")
OPAQUE.def_abstract_eval(lambda x: x)
mlir.register_lowering(OPAQUE, mlir.lower_fun(jnp.sign, multiple_results=False))
ad.defjvp(OPAQUE, lambda tangent, x: 0 * tangent)
batching.defvectorized(OPAQUE)
HIDDEN = {
    "a quotient": (lambda x: x / abs(x) + jnp.maximum(x, 0), "no comparison shows"),
    "isfinite": (lambda x: jnp.isfinite(jnp.log(x)), "no comparison shows"),
    "isnan": (lambda x: jnp.isnan(jnp.sqrt(x)), "no comparison shows"),
    "nan_to_num": (lambda x: jnp.nan_to_num(1 + jnp.sqrt(x)), "no comparison shows"),
    "arctan2": (lambda x: jnp.arctan2(x, -1.0), "no comparison shows"),
    "a ramp": (lambda x: jnp.clip(x / 1e-6, 0, 1), "no comparison shows"),
    "beside a comparison": (lambda x: jnp.where(x > 5, 1, 0.0) + jnp.tanh(1e9 * x), "no comparison shows"),
    "float16": (lambda x: x.astype(jnp.float16), "a cast to float16"),
    "float32": (lambda x: x.astype(jnp.float32) > 1, "a cast to float32"),
    "a primitive": (OPAQUE.bind, "the operation opaque_step"),
}


@pytest.mark.parametrize("name", one_quick(list(HIDDEN)))
def test_a_jump_that_no_comparison_shows_is_refused(name):
    function, message = HIDDEN[name]
    payoff = jq.Payoff(lambda s: function(s[-1] - 100), [1.0])
    assert np.isfinite(jq.price(payoff, MODEL, method="forward", paths=64).value)
    with pytest.raises(jq.DerivativeError, match=message):
        jq.greeks(payoff, MODEL, method="forward", paths=64)
    with pytest.raises(jq.DerivativeError, match=message):
        jax.grad(lambda a: jq.expect(lambda x: function(x[0] + a), 1, paths=64).value)(0.1)


@pytest.mark.slow
def test_under_jit_such_a_derivative_is_nan_and_others_are_not():
    def delta(function):
        payoff = jq.Payoff(lambda s: function(s[-1] - 100), [1.0])
        return jax.jit(jax.grad(lambda model: jq.price(payoff, model, method="forward").value))(MODEL).spot

    assert np.isnan(delta(HIDDEN["isnan"][0]))
    assert delta(lambda x: jnp.clip(x, -0.5, 0.5)) == pytest.approx(slope(lambda x: digital(x, 100), 100), rel=0.01)


@pytest.mark.compatibility
def test_a_polynomial_is_smooth():
    def mean(a):  # of (X + a)**2 + 2 (X + a) + 3
        return jq.expect(lambda x: jnp.polyval(jnp.array([1.0, 2, 3]), x[0] + a), 1).value

    assert jax.grad(mean)(0.5) == pytest.approx(3, abs=1e-3)


@pytest.mark.compatibility
def test_a_jump_inside_a_checkpoint():
    value, error = gradient(jax.checkpoint(lambda s: jnp.where(s[-1] > 100, 1.0, 0)), [1.0], method="forward")[0]
    assert abs(value - slope(lambda x: digital(x, 100), 100)) < 4 * error + 1e-8 < 1e-4


@pytest.mark.compatibility
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="needs a later JAX")
def test_a_jump_inside_the_newer_checkpoint():
    code = """
        import jax, jaxqmc as jq
        jax.config.update("jax_remat3", True)
        payoff = jq.Payoff(jax.checkpoint(lambda s: 1.0 * (s[-1] > 100)), [1.0])
        print(jq.greeks(payoff, jq.BlackScholes(100.0, 0.03, 0.2), method="forward", paths=256).delta.value)
    """
    assert float(run_python(code)) == pytest.approx(slope(lambda x: digital(x, 100), 100), rel=0.01)


@pytest.mark.parametrize("spread", one_quick([jnp.std, lambda s: jnp.hypot(s[0] - s[1], 0.0)]))
def test_a_second_derivative_through_a_hidden_kink_is_refused(spread):
    def value(spots):
        payoff = jq.Payoff(lambda s: spread(s[-1]), [1.0])
        return jq.price(payoff, jq.BlackScholes(spots, 0.03, 0.2), method="forward", paths=64).value

    with pytest.raises(jq.DerivativeError, match="second derivative would miss a kink"):
        jax.hessian(value)(jnp.array([100.0, 100.0]))


def test_gammas_step_stays_clear_of_a_kink_in_todays_fixing():
    calls = jq.Payoff(lambda s: jnp.maximum(s - 99, 0).sum(), [0.0, 1.0])
    gamma = jq.greeks(calls, MODEL).gamma
    assert abs(gamma.value - norm.pdf((np.log(100 / 99) + 0.05) / 0.2) / 20) < 4 * gamma.stderr < 1.5e-3
    with pytest.warns(UserWarning, match="exactly at today's spot"):
        assert np.isnan(jq.greeks(calls, jq.BlackScholes(99.0, 0.03, 0.2)).gamma.value)


@pytest.mark.parametrize("kind", one_quick(["symbolic zeros", "forward", "reverse"]))
def test_a_derivative_rule_reads_its_globals_as_they_are_now(kind):
    scale = [1.0]
    same = (jax.custom_vjp if kind == "reverse" else jax.custom_jvp)(lambda x: x)
    if kind == "reverse":
        same.defvjp(lambda x: (x, None), lambda _, cotangent: (scale[0] * cotangent,))
    else:
        same.defjvp(lambda x, tangent: (x[0], scale[0] * tangent[0]), symbolic_zeros=kind != "forward")
    forward = jq.Payoff(lambda s: same(s[-1]), [1.0])
    for scale[0] in (1.0, 2.0):
        delta = jax.grad(lambda model: jq.price(forward, model, method="forward").value)(MODEL).spot
        assert delta == pytest.approx(scale[0], rel=1e-3)


def test_a_users_matrix_product_is_lowered_at_the_highest_precision():
    basket = jq.Payoff(lambda s: jax.jit(lambda x: x @ jnp.eye(2))(s).sum(), [0.5, 1.0])
    f = jq.integrand(basket, jq.BlackScholes([100.0, 90.0], 0.03, 0.2))
    products = [line for line in jax.jit(f).lower(jnp.zeros((8, 4))).as_text().splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


levels = st.sampled_from([85.0, 97.0, 104.0, 120.0])
fixings = st.sampled_from(
    [
        *(lambda s: s[0], lambda s: s[-1], lambda s: s.mean(), lambda s: s.max(), lambda s: 100 * s[2] / s[1]),
        *(lambda s: jnp.sort(s)[1], lambda s: jnp.round(s[-1], 1), lambda s: s[jnp.argmin(s[:2]) + 1]),
    ]
)
shapes = st.sampled_from(
    [
        *(lambda x: jnp.where(x > 0, 10.0, 0), lambda x: jnp.maximum(x, 0), lambda x: 5 * jnp.sign(x), abs),
        *(lambda x: jnp.clip(x, -3, 8), lambda x: 4 * jnp.floor(x / 10), lambda x: jnp.where(x < 0, x - 5, 0)),
    ]
)
legs = st.builds(lambda shape, fixing, level: lambda s: shape(fixing(s) - level), shapes, fixings, levels)
joins = st.sampled_from([jnp.add, jnp.maximum, lambda a, b: a * b / 10, lambda a, b: jnp.where(a > 1, b, 0)])
payoffs = st.builds(lambda join, first, second: lambda s: join(first(s), second(s)), joins, legs, legs)


def check_against_differences(function):
    payoff, found = jq.Payoff(function, QUARTERS[1:]), gradient(function, QUARTERS[1:], method="pca")
    for (value, error), (spot, volatility) in zip(found, [(0.5, 0), (0, 0.004)], strict=True):
        up, down = (
            jq.price(
                payoff, jq.BlackScholes(100 + side * spot, 0.03, 0.2 + side * volatility), method="pca", paths=2**16
            )
            for side in (1, -1)
        )
        step = spot + volatility
        differences = (up.replicate_values - down.replicate_values) / (2 * step)
        noise = np.hypot(error, differences.std(ddof=1) / 4)
        # The differences err by about the square of their step in standard deviations.
        assert abs(value - differences.mean()) < 5 * noise + 1e-3 * abs(value) + 1e-6 / step
        assert noise * step < 0.02


@settings(max_examples=2, phases=[Phase.generate])
@given(payoffs)
def test_a_random_payoffs_gradient_agrees_with_differences(function):
    check_against_differences(function)


@pytest.mark.slow
@settings(max_examples=25, phases=[Phase.generate])
@given(payoffs)
def test_many_random_payoffs_gradients_agree_with_differences(function):
    check_against_differences(function)
