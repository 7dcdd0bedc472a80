"""The forward as a control for a European under Heston and Bates."""

import fourier_prices
import pytest
from oracles import assert_agrees

import jaxqmc as jq


@pytest.mark.slow
@pytest.mark.optimised
def test_a_call_deep_in_the_money_has_a_fraction_of_the_bare_error():
    """Case I of Andersen (2008). Without the control, the standard error is 0.054."""
    model = jq.Heston(100, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)
    estimate = jq.price(jq.European(60, 10), model)
    assert_agrees(estimate, fourier_prices.call(model, 60, 10), float(estimate.bias), resolution=0.003)
    assert estimate.stderr < 0.054 / 2 and "forward control" in estimate.method


@pytest.mark.parametrize(
    "model",
    [
        jq.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.5, -0.7, 0.01),
        pytest.param(jq.Bates(100, 0.03, 0.04, 1.5, 0.04, 0.5, -0.7, 0.3, -0.1, 0.1, 0.01), marks=pytest.mark.slow),
    ],
)
def test_the_controlled_call_is_right_and_far_tighter_than_the_bridge(model):
    controlled, bare = (jq.price(jq.European(60, 1), model, method=name, paths=1024) for name in ("auto", "bridge"))
    assert_agrees(controlled, fourier_prices.call(model, 60, 1), float(controlled.bias), resolution=5e-4)
    assert 5 * controlled.stderr < bare.stderr
