"""The formulation for a GPU: lowered for CUDA, run on a CPU, and run on a GPU where there is one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references
from oracles import QUICK, assert_agrees, one_quick, run_python

import jaxqmc as jq

STEPS = 50
TIMES = jq.schedule(1, STEPS)
ASIAN = jq.Asian(100, TIMES)
FLAT = jq.BlackScholes(100, 0.04, 0.2)
BASKET = jq.BlackScholes([100, 90], 0.04, [0.2, 0.3], correlation=0.5)
MODELS = [
    FLAT,
    BASKET,
    jq.Heston(100, 0.04, 0.04, 1.5, 0.04, 0.5, -0.7),
    jq.VarianceGamma(100, 0.04, 0.12, 0.2, -0.14),
    jq.NormalInverseGaussian(100, 0.04, 15, -5, 0.5),
]
RATES = jq.HullWhite(0.04, 0.05, 0.01)
QUOTES = jq.ImpliedSurface([1.0], [80, 100, 120], [[0.26, 0.22, 0.2]])
METHODS = ["auto", "forward", "bridge", "pca", "lt", "regression"]
KNOCK_OUT = jq.Barrier(jq.Cash(1, 1), "out", TIMES, upper=130, rebate=1)


def check_lowering(product, model, method):
    def value(model):
        return jq.price(product, model, method=method, paths=2**14).value

    text = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda"])(model).mlir_module()
    assert "callback" not in text, (method, model)
    assert "f64" not in text, (method, model)
    dots = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in dot for dot in dots)
    assert re.search("x(4096|8192|16384)xf32>", text)  # large blocks
    if isinstance(model, jq.BlackScholes):
        # A loop over the steps compares its counter with their number.
        loops = re.findall(r"stablehlo\.while.*\n\s*cond \{\n(?:.*\n){1,3}", text)
        assert loops and not any(f"dense<{STEPS}>" in loop for loop in loops)


LOWERINGS = {
    "some": [(ASIAN, FLAT, "auto"), (ASIAN, MODELS[2], "regression")],
    "all": [*((ASIAN, model, method) for method in METHODS for model in MODELS), (KNOCK_OUT, FLAT, "auto")],
    "composed": [
        (ASIAN, jq.Quanto(BASKET, 0.02, 0.1, 0.3), "auto"),
        (jq.OnAssets(ASIAN, 0), jq.Hybrid([FLAT, RATES], 0.3), "auto"),
        (ASIAN, jq.Hybrid([jq.Quanto(MODELS[2], 0.04, 0.1, 0.3), RATES], 0.3), "regression"),
        (jq.Swaption(jq.Swap(0.04, [2, 3, 4], start=1), [1, 2, 3]), RATES, "auto"),
    ],
    "volatility": [
        (ASIAN, jq.RoughBergomi(100, 0.04, 0.04, 0.1, 1.5, -0.7), "auto"),
        (KNOCK_OUT, jq.StochasticLocalVolatility(100, 0.04, QUOTES, 0.04, 1.5, 0.04, 0.5, -0.7), "auto"),
        (ASIAN, jq.Hybrid([jq.LocalVolatility(100, 0.04, QUOTES), RATES], 0.3), "auto"),
    ],
}


@pytest.mark.parametrize("which", one_quick(LOWERINGS))
def test_price_and_gradient_lower_for_cuda(which):
    code = f"""
        from integration.test_gpu_path import LOWERINGS, check_lowering
        for case in LOWERINGS[{which!r}]:
            check_lowering(*case)
    """
    run_python(code)


def results(which):
    if which == "price":
        return np.array(jq.price(ASIAN, FLAT, method="forward", paths=64, replicates=3).replicate_values)

    def value(model):
        return jq.price(KNOCK_OUT, model, paths=64, replicates=3).value

    return np.array(jax.tree.leaves(jax.jit(jax.value_and_grad(value))(FLAT)))


@pytest.mark.slow
@pytest.mark.parametrize("which", ["price", "gradient"])
def test_the_gpu_formulation_gives_the_same_numbers(which):
    code = f"""
        import jax
        jax.lax.platform_dependent = lambda *operands, cpu, default: default(*operands)
        from integration.test_gpu_path import results
        print(*results({which!r}))
    """
    other = run_python(code, JAX_ENABLE_X64="1", **QUICK).split()
    np.testing.assert_allclose(np.array(other, float), results(which), rtol=1e-9)


def test_the_gpu_layout_from_the_host_gives_the_same_numbers(monkeypatch):
    from jaxqmc._integration import devices, layout

    def run():
        return jq.expect(lambda x: jnp.exp(x.mean()), 10, paths=256, replicates=5).replicate_values

    expected = run()
    monkeypatch.setattr(layout, "GPU_BLOCK_NUMBERS", 2**13)
    monkeypatch.setattr(devices, "lay_out", lambda cpu, *rest: layout.lay_out(False, *rest))
    assert layout.lay_out(False, 10, 256, 5, (None,), None)[:2] == (256, 2)
    np.testing.assert_allclose(run(), expected, rtol=1e-13)


@pytest.mark.gpu
@pytest.mark.parametrize("method", METHODS)
def test_the_papers_asian_on_a_gpu(method):
    option = jq.Asian(100, jq.schedule(1, 250))
    greeks = jq.greeks(option, FLAT, method=method)
    assert_agrees(greeks.price, references.ASIAN["price"])
    assert_agrees(greeks.delta, references.ASIAN["delta"], 1e-8)
    with jax.default_device(jax.devices("cpu")[0]):
        assert float(jq.price(option, FLAT, method=method)) == pytest.approx(float(greeks.price), rel=1e-9)
