"""Dividends, jumps and several variances in float32, as most users run them: on this CPU, and lowered for CUDA."""

import json

import fourier_prices
import jax
import numpy as np
import pytest
from oracles import QUICK, ROOT, assert_agrees, black, run_python
from scipy import stats

import jaxqmc as jq

HESTON = jq.Heston(100, 0.03, v0=0.04, kappa=2, theta=0.04, xi=0.5, rho=-0.7)
BATES = jq.Bates(100, 0.03, 0.04, 2, 0.04, 0.5, -0.7, intensity=0.3, jump_mean=-0.15, jump_volatility=0.15)
MERTON = jq.Merton(100, 0.03, 0.2, intensity=3, jump_mean=-0.05, jump_volatility=0.1, dividend=0.01)
# Each has a product, a model, the true price and that price's error.
CASES = {
    "Merton": (jq.European(85, 2, "put"), MERTON, 6.6171858, 1e-7),  # from Merton's series
    "Bates, with the geometric control": (
        jq.Asian(100, [0.1, 0.25], fixing_weights=[0, 1]),
        BATES,
        fourier_prices.call(BATES, 100, 0.25),
        1e-7,
    ),
    "dividends": (  # from QuantLib 1.44's finite differences
        jq.European(110, 1, "put"),
        jq.BlackScholes(100, 0.05, 0.3, cash_dividends=jq.Dividends([0.25, 0.75], [2, 2])),
        16.9369539,
        8e-5,
    ),
    "Heston for two assets, with a dividend": (
        jq.European(100, 0.25, weights=[0, 1]),
        jq.Heston([90, 105], 0.03, 0.04, 2, 0.04, 0.5, -0.7, correlation=0.5, cash_dividends=jq.Dividends([0], [5])),
        fourier_prices.call(HESTON, 100, 0.25),
        1e-3,
    ),
}
IMPORT = f"import sys; sys.path.append({str(ROOT / 'tests' / 'models')!r}); from test_single_precision import CASES"


@pytest.mark.slow
def test_prices():
    code = f"""
        {IMPORT}
        import jaxqmc as jq
        for product, model, *_ in CASES.values():
            estimate = jq.price(product, model, paths=2048)
            assert estimate.value.dtype == "float32"
            print([float(estimate.value), float(estimate.stderr)])
    """
    lines = run_python(code, **QUICK).splitlines()
    for (name, (*_, expected, slack)), line in zip(CASES.items(), lines, strict=True):
        estimate = jq.Estimate(*np.array(json.loads(line)), np.zeros(16), 2048, name)
        assert_agrees(estimate, expected, slack, resolution=0.02)


@pytest.mark.slow
def test_prices_and_gradients_lower_for_cuda():
    run_python(f"""
        {IMPORT}
        from integration.test_gpu_path import check_lowering
        for product, model, *_ in CASES.values():
            check_lowering(product, model, "auto")
    """)


def test_the_error_bar_of_an_hours_option_allows_for_the_last_digit_of_the_spot():
    hour, discount = 1 / 365 / 24, np.exp(-0.04 / 365 / 24)
    forward, deviation = 5000 / discount, 0.15 * hour**0.5
    chance = stats.norm.cdf(np.log(forward / 5010) / deviation - deviation / 2)
    jax.config.update("jax_enable_x64", False)
    try:
        for option, mean in [(jq.Digital, chance), (jq.European, black(forward, 5010, deviation))]:
            estimate = jq.price(option(5010, hour), jq.BlackScholes(5000, 0.04, 0.15), paths=64)
            assert_agrees(estimate, discount * mean, resolution=2e-3)
    finally:
        jax.config.update("jax_enable_x64", True)
