"""The geometric control of Asians: its mean against a Riccati solver and Fourier prices, and what it gains."""

import dataclasses

import fourier_prices
import jax
import numpy as np
import pytest
from oracles import assert_agrees, one_quick
from scipy import integrate, stats

import jaxqmc as jq
from jaxqmc._models.heston.cumulant import VarianceParameters, heston_cumulant
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.geometric_control import GeometricAverage

FAR = jq.Heston(100, 0.05, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)
BATES = jq.Bates(100, 0.03, 0.04, 2, 0.04, 0.5, -0.7, intensity=0.3, jump_mean=-0.15, jump_volatility=0.15)


@jax.jit
def _control(scheme, pricer):
    return GeometricAverage.of(scheme.simulation(), pricer, None)


def control(option, model):
    problem = Problem.of(option, model, "forward", np.zeros(2, np.uint32))
    assert GeometricAverage.applies(problem.pricer, problem.grid.times)
    return _control(problem.scheme, problem.pricer)


@pytest.mark.parametrize(("kappa", "xi", "rho"), [(0.5, 1, -0.9), (0.1, 2, 0.9), (3, 0, 0.5), (0, 0.3, 0)])
def test_the_cumulant_solves_the_riccati_equation(kappa, xi, rho):
    lengths = np.array([0.01, 3, 0.5, 1, 0])
    powers = np.outer([1, 0.7, 0.2, 0, 0], [1, 0.5, 0.5 + 3j, 0.5 + 40j])
    state = np.zeros(8, complex)
    for length, p in zip(lengths[-2::-1], powers[-2::-1], strict=True):

        def slope(_, y, p=p):
            b = y[:4]
            return np.append(p * (p - 1) / 2 - (kappa - rho * xi * p) * b + (xi * b) ** 2 / 2, kappa * 0.06 * b)

        state = integrate.solve_ivp(slope, (0, length), state, rtol=1e-10, atol=1e-12).y[:, -1]
    result = jax.jit(heston_cumulant)(VarianceParameters(*np.array([0.04, kappa, 0.06, xi, rho])), lengths, powers)
    np.testing.assert_allclose(result, 0.04 * state[:4] + state[4:], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("model", one_quick([FAR, BATES, jq.Merton(100, 0.03, 0.2, 3, -0.05, 0.1)]))
@pytest.mark.parametrize("strike", [60, 105])
def test_with_all_weight_on_one_fixing_its_mean_is_a_european(model, strike):
    mean = control(jq.Asian(strike, [0.3, 1], fixing_weights=[0, 1]), model).mean
    assert mean == pytest.approx(fourier_prices.call(model, strike, 1), abs=1e-6)


@pytest.mark.slow
def test_its_mean_in_single_precision():
    option = jq.Asian(100, jq.schedule(1, 250))
    double = control(option, FAR).mean
    jax.config.update("jax_enable_x64", False)
    try:
        assert float(control(option, FAR).mean) == pytest.approx(float(double), abs=4e-5)
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strike", "changes"),
    [(-5, {}), (400, {}), (100, {"kappa": 0, "xi": 0}), (100, {"v0": 1e-4, "theta": 1e-4, "rho": -0.9999})],
)
def test_it_is_left_out_where_its_mean_is_in_doubt(strike, changes):
    left_out = control(jq.Asian(strike, [0.3, 1]), dataclasses.replace(FAR, **changes))
    assert left_out.mean == left_out.quantity == 0


@pytest.mark.slow
def test_a_seasoned_put_on_curves_agrees_with_no_control():
    model = dataclasses.replace(BATES, rate=jq.Curve([0.2, 1], [0.01, 0.08]), dividend=0.03)
    option = jq.Asian(103, [0, 0.1, 0.15, 0.4], "put", maturity=0.5, past_fixings=[97], fixing_weights=[2, 1, 1, 3, 2])
    estimate, plain = jq.price(option, model, paths=1024), jq.price(option, model, method="pca", paths=2**13)
    assert "geometric control" in estimate.method
    assert_agrees(estimate, plain.value, 4 * plain.stderr)


@pytest.mark.slow
def test_far_from_the_feller_condition_it_has_a_thousandth_of_the_plain_variance():
    option = jq.Asian(100, jq.schedule(1, 64))
    estimate = jq.price(option, FAR, paths=1024)
    plain = jq.price(option, FAR, method="forward", points=jq.PseudoRandom(), paths=1024, replicates=32)
    assert_agrees(estimate, plain.value, 4 * plain.stderr, resolution=0.02)
    assert 1000 * stats.tvar(estimate.replicate_values) < stats.tvar(plain.replicate_values)


@pytest.mark.slow
def test_derivatives_pass_through_its_mean():
    option = jq.Asian(100, [0.1, 0.25], fixing_weights=[0, 1])
    risk = jax.grad(lambda model: jq.price(option, model, paths=64).value)(BATES)
    expected = fourier_prices.call_gradient(BATES, 100, 0.25)
    for name in fourier_prices.parameters(BATES):
        assert getattr(risk, name) == pytest.approx(expected[name], rel=1e-5), name
