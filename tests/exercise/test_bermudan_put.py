"""A put with eight dates of exercise, against backward induction. Most of these tests share one compiled program."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exercise import induction
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from oracles import QUICK, assert_agrees, black_scholes, run_python

import jaxqmc as jq

TIMES = np.arange(1, 9) / 8
PUT = jq.Bermudan(jq.European(40, 1, "put"), TIMES)
MODEL = jq.BlackScholes(36, 0.06, 0.2)
TRUE = induction.bermudan(36, 40, 0.06, 0.2, TIMES)


def put_and_truth(spot, rate, volatility, maturity=1, dividend=0.0):
    times = maturity * TIMES
    put = jq.Bermudan(jq.European(40, maturity, "put"), times)
    estimate = jq.price(put, jq.BlackScholes(spot, rate, volatility, dividend), paths=1024)
    return estimate, volatility and induction.bermudan(spot, 40, rate, volatility, times, dividend)


def test_the_induction_gives_a_published_value():
    # Longstaff and Schwartz (2001), Table 1, by finite differences.
    assert induction.bermudan(36, 40, 0.06, 0.2, np.arange(1, 51) / 50) == pytest.approx(4.478, abs=5e-4)


def test_the_price():
    estimate = jq.price(PUT, MODEL, paths=1024)
    assert_agrees(estimate, TRUE, estimate.bias, resolution=1e-3)
    assert estimate.bias > 0 and "exercise policy + martingale control" in estimate.method


def test_volatility_zero():
    # The discounted payoff peaks between the first date and the last.
    best = np.max(40 * np.exp(-0.2 * TIMES) - 23 * np.exp(-0.4 * TIMES))
    assert_agrees(put_and_truth(23, 0.2, 0.0, dividend=0.4)[0], best, 1e-9, resolution=1e-6)


def test_dates_with_no_path_in_the_money():
    estimate, true = put_and_truth(60, 0.06, 0.2)
    assert_agrees(estimate, true, estimate.bias, resolution=0.1)


def test_no_path_in_the_money_at_all():
    with pytest.warns(UserWarning, match="paths are worth 0"):
        assert put_and_truth(400, 0.06, 0.2)[0].value == 0


def test_a_maturity_of_one_day():
    estimate, true = put_and_truth(40, 0.06, 0.4, maturity=1 / 365)
    assert_agrees(estimate, true, 1e-4, resolution=3e-3)


@pytest.mark.slow
@settings(max_examples=10, phases=[Phase.generate])
@given(st.floats(25, 50), st.floats(-0.03, 0.1), st.floats(0.1, 0.5), st.floats(0.1, 2), st.floats(-0.05, 0.1))
def test_any_market(spot, rate, volatility, maturity, dividend):
    estimate, true = put_and_truth(spot, rate, volatility, maturity, dividend)
    assert_agrees(estimate, true, estimate.bias + 1e-4, resolution=1e-3, floor=6e-3)


@pytest.mark.slow
def test_one_date_is_the_european():
    one, true = jq.Bermudan(PUT.underlying, [1]), black_scholes(36, 40, 0.06, 0.2, 1, kind="put")
    assert jq.price(one, MODEL).value == pytest.approx(true, rel=1e-9)
    both = jq.bounds(one, MODEL)
    assert both.lower.value == both.upper.value == pytest.approx(true, rel=1e-9)


@pytest.mark.slow
def test_a_policy_that_release_184fa8b_pickled_still_prices():
    """Its regressions and their basis each had one field less, and a pickle rebuilds them from their fields."""
    policy = jq.exercise_policy(PUT, MODEL)
    regressions, basis = policy._regressions, policy._regressions.basis
    old = policy._replace(_regressions=type(regressions)(type(basis)(*basis[:6]), *regressions[1:5]))
    estimate = jq.price(jq.Bermudan(PUT.underlying, TIMES, policy=old), MODEL, paths=1024)
    assert estimate.value == jq.price(PUT, MODEL, paths=1024).value and 0 <= estimate.bias < 0.01


@pytest.mark.slow
def test_a_pickle_with_the_module_names_of_release_184fa8b_loads_before_any_import(tmp_path):
    data = pickle.dumps(jq.exercise_policy(PUT, MODEL), protocol=2)
    for new, old in ((b"_exercise.policy", b"_methods.policy"), (b"_exercise.basis", b"_methods.exercise_basis")):
        assert new in data
        data = data.replace(new, old)
    (tmp_path / "policy").write_bytes(data)
    code = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb')).times))"
    assert int(run_python(code, tmp_path / "policy")) == len(TIMES)


@pytest.mark.slow
def test_a_kept_policy():
    policy = pickle.loads(pickle.dumps(jq.exercise_policy(PUT, MODEL)))
    kept = jq.Bermudan(PUT.underlying, TIMES, policy=policy)
    assert jq.price(kept, MODEL, paths=1024).value == jq.price(PUT, MODEL, paths=1024).value
    with pytest.raises(ValueError, match="policy must be for the times"):
        jq.price(jq.Bermudan(PUT.underlying, TIMES[1::2], policy=policy), MODEL)
    with pytest.raises(ValueError, match="policy must be for this kind of product and model"):
        jq.price(kept, jq.BlackScholes([36, 36], 0.06, 0.2))


@pytest.mark.slow
def test_the_bias_and_the_bounds_show_a_poor_policy():
    stale = jq.Bermudan(PUT.underlying, TIMES, policy=jq.exercise_policy(PUT, jq.BlackScholes(36, 0.06, 0.3)))
    estimate = jq.price(stale, MODEL)
    loss = TRUE - estimate.value
    assert loss > 20 * estimate.stderr and 0.7 * loss < estimate.bias < 3 * loss
    both = jq.bounds(stale, MODEL, branches=64)
    assert both.lower.value == estimate.value
    assert TRUE - 3 * both.upper.stderr < both.upper.value < TRUE + loss


@pytest.mark.slow
def test_a_basis_of_the_users():
    powers = jq.Bermudan(PUT.underlying, TIMES, basis=lambda state: state[0] ** jnp.arange(1.0, 7))
    assert_agrees(jq.price(powers, MODEL, paths=1024), TRUE, 1e-3, resolution=1e-3)
    with pytest.raises(ValueError, match="basis must return a vector"):
        jq.price(jq.Bermudan(PUT.underlying, TIMES, basis=lambda state: state[0]), MODEL)


@pytest.mark.slow
def test_the_probabilities_and_the_boundary():
    law, boundary = induction.lognormal(0.06, 0.2), {}

    def exercise(index, spots, later):
        stops = 40 - spots > np.maximum(later, 0)
        boundary[index] = spots[stops].max()
        return np.maximum(40 - spots, later)

    def events(index, spots, later):
        return np.where(spots[None] <= boundary[index], np.eye(8)[index][:, None], later)

    induction.roll_back(36, 0.06, law, TIMES, exercise)
    chances = jq.exercise_probabilities(PUT, MODEL)
    assert chances.times == tuple(TIMES) and "at 0.125" in repr(chances)
    assert_agrees(chances.exercise, induction.roll_back(36, 0, law, TIMES, events, (8,)), 3e-3, floor=8e-3)
    with pytest.raises(jq.DerivativeError, match="probabilities of exercise"):
        jax.grad(lambda model: jq.exercise_probabilities(PUT, model).exercise.value[0])(MODEL)

    (drawn,) = (line for line in jq.plot_boundary(PUT, MODEL).axes[0].lines if line.get_label() == "boundary")
    np.testing.assert_allclose(drawn.get_xydata(), [(TIMES[k], boundary[k]) for k in range(7)], atol=0.05)


@pytest.mark.slow
def test_under_jit_bad_input_gives_nan():
    def price(volatility):
        return jq.price(PUT, jq.BlackScholes(36, 0.06, volatility), paths=1024).value

    values = jax.jit(jax.vmap(price))(jnp.array([0.2, -0.2]))
    assert values[0] == pytest.approx(TRUE, abs=3e-3) and np.isnan(values[1])


@pytest.mark.slow
def test_float32_and_cuda():
    code = """
        import jax, jaxqmc as jq
        put = jq.Bermudan(jq.European(4e4, 1, "put"), jq.schedule(1, 8))
        model = jq.BlackScholes(36e3, 0.06, 0.2)
        print(jq.price(put, model).value)
        both = jax.value_and_grad(lambda model: jq.price(put, model).value)
        print(jax.export.export(jax.jit(both), platforms=["cuda"])(model).mlir_module())
    """
    value, text = run_python(code, **QUICK).split("\n", 1)
    assert float(value) == pytest.approx(1000 * TRUE, rel=3e-4)
    assert "callback" not in text and "f64" not in text
    assert all("HIGHEST" in dot for dot in re.findall(r"stablehlo\.dot_general.*", text))
