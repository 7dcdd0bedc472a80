"""An issuer's right to end a note that can knock in between its dates."""

import numpy as np
import pytest
from oracles import assert_agrees, black

import jaxqmc as jq


@pytest.mark.slow
def test_the_policy_knows_of_an_earlier_knock_in():
    """The issuer may pay 0.97 at half time. A note that has not knocked in by then will repay 1, so it does."""
    watched, x = np.array([0.25, 0.5]), np.linspace(-7, 7, 2801)
    note = jq.Autocallable([1.0], 100, autocall=9.0, knock_in=0.95, knock_in_times=watched)
    first = np.exp(0.15 * x - 0.15**2 / 2)
    second, weights = np.outer(first, first), np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    knocked = np.minimum(first[:, None], second) < 0.95
    held = np.where(knocked, 1 - black(second, 1.0, 0.3 * 0.5**0.5, "put"), 1)
    estimate = jq.price(jq.Cancellable(note, [0.5], 0.97), jq.BlackScholes(100, 0.0, 0.3))
    assert_agrees(estimate, weights @ np.minimum(held, 0.97) @ weights, float(estimate.bias) + 5e-5, resolution=0.001)
