"""A user's function shares its program with those that differ only in their numbers, and never its result."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import count_compilations
from jax import lax
from oracles import assert_agrees, black_scholes, derivative

import jaxqmc as jq
from jaxqmc._core.derivatives import KINK, SMOOTH
from jaxqmc._core.functions import Function

pytestmark = pytest.mark.compatibility

MODEL = jq.BlackScholes(100, 0.05, 0.2)
X = np.array([0.5, 3.5, 7.5])


def traced(function):
    return Function.of_array("f", function, X.shape)


def share_a_program(first, second):
    return jax.tree.structure(traced(first)) == jax.tree.structure(traced(second))


@jax.jit
def with_derivatives(function, x):
    return function(x), jax.jacfwd(function)(x), jax.jacfwd(jax.jacfwd(function))(x)


def assert_computes(function):
    """Through one jit, which would reuse the program of any function that counts as equal."""
    expected = function(jnp.array(X)), jax.jacfwd(function)(X), jax.jacfwd(jax.jacfwd(function))(X)
    for found, wanted in zip(with_derivatives(traced(function), X), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-12)


def test_a_new_strike_compiles_nothing():
    def check(strike):
        option = jq.Payoff(lambda spots: jax.nn.relu(spots[0] - strike), [1])
        estimate = jq.price(option, MODEL, paths=1024)
        assert_agrees(estimate, black_scholes(100, strike, 0.05, 0.2, 1))
        assert estimate.stderr < 0.01

    assert count_compilations(lambda: check(100)) > 0
    assert count_compilations(lambda: [check(strike) for strike in (100, 90.5, np.float64(110))]) == 0


@pytest.mark.slow
def test_a_new_barrier_compiles_no_derivative():
    def check(level):
        option = jq.Payoff(lambda spots: jnp.where(spots[0] > level, level / 10, 0), [1])

        def expected(spot):
            return level / 10 * -derivative(lambda k: black_scholes(spot, k, 0.05, 0.2, 1), level, 0.5)

        delta = jq.greeks(option, MODEL, paths=1024).delta
        assert_agrees(delta, derivative(expected, 100, 0.5), 1e-6)
        assert delta.stderr < 1e-3

    check(100.0)
    assert count_compilations(lambda: check(112.0)) == 0


CLOSURES = {
    "arithmetic": lambda k: lambda x: jnp.sum(jnp.maximum(x - k, 0) / k + x ** (k + 2.5)),
    "whole amounts": lambda k: lambda x: x[-1] * jnp.where(jnp.sum(x > 1) > k, k, 0) + jnp.clip(x[1], 0, k),
    "a constant": lambda k: lambda x: 1.5 * k,
    "scan": lambda k: (
        lambda x: lax.scan(lambda c, y: (c * k + y * x[0], jnp.sin(c + k)), 1.0 * k, x, reverse=True)[1] @ x
    ),
    "fori_loop": lambda k: lambda x: lax.fori_loop(0, 3, lambda i, c: c * x[i] + k, 1.0),
    "while_loop": lambda k: lambda x: lax.while_loop(lambda c: c < 9.0 * k + x[1], lambda c: c * k + x[2], x[0]),
    "switch": lambda k: (
        lambda x: lax.switch(jnp.sum(x > k), [jnp.sin, lambda y: y * k, lambda y: y**2 / k, jnp.cos], x[1])
    ),
    "jit": lambda k: jax.jit(lambda x: x @ (x * (k + np.arange(3.0)))),
    "rules": lambda k: lambda x: jnp.sum(jax.nn.relu(x - k) ** 2 + jax.nn.softplus(k * x)),
    "a key": lambda k: lambda x, key=jax.random.key(k): k * x @ jax.random.uniform(key, (3,)),  # noqa: B008
    "a long loop": lambda k: lambda x: sum(jnp.maximum(x[i % 3] - k - 0.123, 0.25) for i in range(24)),
}


@pytest.mark.parametrize("name", CLOSURES)
def test_closures_share_a_program_and_keep_their_numbers(name):
    first, second = CLOSURES[name](2), CLOSURES[name](5)
    assert share_a_program(first, second)
    assert_computes(first)
    assert_computes(second)


def test_a_long_loop_has_few_leaves():
    assert len(jax.tree.leaves(traced(CLOSURES["a long loop"](2)))) <= 4


def with_rule(slope):
    """The identity, with any derivative."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (function(*primals), slope(*primals) * tangents[0]))
    return function


def with_closure(k):
    function = jax.custom_jvp(lambda x: k * x)
    function.defjvps(lambda tangent, *_: tangent)
    return function


DIFFERENT = {
    "index": lambda k: lambda x: x[k // 3],
    "fast power": lambda k: lambda x: x ** (1 / k),
    "rule": lambda k: with_rule(lambda x: k * x),
    "array in a rule": lambda k: with_rule(lambda x: k * np.arange(3.0)),
    "rule of a rule": lambda k: with_rule(with_rule(lambda x: k * x)),
    "under a rule": with_closure,
    "checkpoint": lambda k: jax.checkpoint(lambda x: k * x),
}


@pytest.mark.parametrize("name", DIFFERENT)
def test_functions_that_differ_otherwise_keep_their_results(name):
    assert share_a_program(DIFFERENT[name](2), DIFFERENT[name](2))
    assert_computes(DIFFERENT[name](2))
    assert_computes(DIFFERENT[name](5))


def test_a_changed_global_reaches_a_backward_rule():
    terms = {}

    def function(x):
        scaled = jax.custom_vjp(lambda x: x)
        scaled.defvjp(lambda x: (x, None), lambda _, cotangent: (terms["k"] * cotangent,))
        return scaled(x).sum() + terms["k"]

    gradient = jax.jit(lambda function: jax.grad(function)(X))
    for terms["k"] in (2.0, 5.0):
        np.testing.assert_array_equal(gradient(traced(function)), terms["k"])


def test_a_rule_that_refuses_to_run_leaves_the_value():
    def refuse(x):
        raise NotImplementedError

    np.testing.assert_array_equal(traced(with_rule(refuse))(X), X)


def test_tracing_sets_off_no_guard_of_a_derivative():
    digital = jq.integrand(jq.Payoff(lambda spots: jnp.where(spots[-1] > 100, 1.0, 0), [1, 2, 3]), MODEL)
    with warnings.catch_warnings(action="error"):
        assert traced(lambda z: math.exp(0.15) * digital(z))(X) == pytest.approx(1)


def test_a_comparison_of_two_lifted_numbers_is_no_jump():
    def after(start, link):
        return lambda x: lax.fori_loop(0, 3, lambda i, c: c + jnp.where(i.astype(float) > start, link(x[i]), 0), 0.0)

    assert traced(after(0.5, jax.scipy.stats.norm.cdf)).smoothness == SMOOTH
    assert traced(after(0.5, jax.nn.relu)).smoothness == KINK
