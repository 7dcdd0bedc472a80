"""Every product and model, run as users run them: with XLA's default flags and its optimiser, in both float types.

Other tests turn the optimiser off to compile faster, so these run in processes of their own. To cover a new product
or model, add a row to `COVERING`.
"""

import functools
import inspect
import json
import math
import os
from collections.abc import Callable
from typing import NamedTuple

import gaussian_rates
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references
from benchmarks.coverage import LOCAL, solved
from exercise import induction
from models import fourier_prices, gamma_mixture
from oracles import assert_agrees, black, discrete_knock_out, run_python, simulate

import jaxqmc as jq

TIMES = np.array([0.25, 0.5, 0.75, 1.0])
FLAT = jq.BlackScholes(100, 0.04, 0.2)
HESTON = jq.Heston(100, 0.04, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
GAMMA = jq.VarianceGamma(100, 0.04, sigma=0.2, nu=0.2, theta=-0.14)
NIG = jq.NormalInverseGaussian(100, 0.04, alpha=15, beta=-5, delta=0.5)
MERTON = jq.Merton(100, 0.04, 0.2, intensity=0.5, jump_mean=-0.1, jump_volatility=0.15)
BATES = jq.Bates(100, 0.04, 0.04, 1.5, 0.04, 0.5, -0.7, intensity=0.5, jump_mean=-0.1, jump_volatility=0.15)
PUT = jq.European(100, 1, "put")
LAST, QUOTES = jq.Asian(100, [0.5, 1], fixing_weights=[0, 1]), jq.ImpliedSurface([1], [100], [[0.2]])
STOCHASTIC_LOCAL = jq.StochasticLocalVolatility(100, 0.04, QUOTES, 0.04, 1.5, 0.04, 0.3, -0.7)
DISCOUNT = math.exp(-0.04)
RATES, SWAP = jq.HullWhite(0.04, 0.05, 0.01), jq.Swap(0.04, [2, 3, 4], start=1)


class Row(NamedTuple):
    product: object
    model: object
    expected: Callable[[], float | np.ndarray]  # a price that owes nothing to the library, or a sample of payoffs
    slack: float = 0.0  # the error of that price, and the bias of the model's time step


def call(spots):
    return jnp.maximum(spots[-1] - 105, 0)


def autocallable():
    """Until it is called at 110, it is a knock-out whose rebate is the redemption with its coupon."""
    return discrete_knock_out(lambda s: np.where(s < 80, s / 100, 1), 100, 0.04, 0.2, TIMES, 20, 110, 1.05, kink=80)


def cancellable_put():
    def on_date(index, spots, later):
        return np.maximum(100 - spots, 0) if index == len(TIMES) - 1 else np.minimum(later, 8)

    return induction.roll_back(100, 0.04, induction.lognormal(0.04, 0.2), TIMES, on_date)


# Each product and each model is in some row. A row costs one compilation for each float type.
COVERING = {
    "european-heston": Row(jq.European(100, 1), HESTON, lambda: fourier_prices.call(HESTON, 100, 1), 2e-3),
    "european-merton": Row(jq.European(100, 1), MERTON, lambda: fourier_prices.call(MERTON, 100, 1)),
    "european-bates": Row(jq.European(100, 1), BATES, lambda: fourier_prices.call(BATES, 100, 1), 2e-3),
    "european-local": Row(PUT, LOCAL, lambda: solved(LOCAL, PUT)[0], 2e-3),
    "european-rough": Row(jq.European(1, 1), jq.RoughBergomi(1, 0, 0.1, 0.02, 0.4, -0.7), lambda: 0.1246, 3e-4),
    "stochastic-local": Row(LAST, STOCHASTIC_LOCAL, lambda: DISCOUNT * black(100 / DISCOUNT, 100, 0.2), 5e-3),
    "leveraged": Row(LAST, jq.Leveraged(HESTON, QUOTES), lambda: DISCOUNT * black(100 / DISCOUNT, 100, 0.2), 0.03),
    "bermudan": Row(jq.Bermudan(PUT, TIMES), FLAT, lambda: induction.bermudan(100, 100, 0.04, 0.2, TIMES), 1e-3),
    "american": Row(jq.American(jq.European(100, 1)), FLAT, lambda: DISCOUNT * black(100 / DISCOUNT, 100, 0.2), 2e-3),
    "cancellable": Row(jq.Cancellable(PUT, TIMES, 8), FLAT, cancellable_put, 2e-3),
    "quanto-on-assets": Row(
        jq.OnAssets(jq.European(100, 1), 1),
        jq.Hybrid([FLAT, jq.Quanto(FLAT, 0.04, 0.1, 0.5)], 0.3),
        lambda: DISCOUNT * black(100 * math.exp(0.03), 100, 0.2),
    ),
    "cap": Row(cap := jq.Cap(0.04, [2, 3], start=1), RATES, lambda: gaussian_rates.cap(RATES, cap)),
    "swaption": Row(right := jq.Swaption(SWAP, [1, 2, 3]), RATES, lambda: gaussian_rates.swaption(RATES, right), 1e-5),
    "digital-variance-gamma": Row(jq.Digital(100, 1), GAMMA, lambda: gamma_mixture.digital(GAMMA, 100, 1)[0]),
    "payoff-normal-inverse-gaussian": Row(jq.Payoff(call, [1]), NIG, lambda: fourier_prices.call(NIG, 105, 1)),
    "asian": Row(jq.Asian(100, TIMES), FLAT, lambda: references.asian_call(100, 0.04, 0.2, 4)),
    "lookback": Row(
        jq.Lookback(100, TIMES), FLAT, lambda: DISCOUNT * (references.mean_maximum(100, 0.04, 0.2, 1, 4) - 100)
    ),
    "rainbow": Row(  # Margrabe's formula
        jq.Rainbow(0, 1),
        jq.BlackScholes([100, 96], 0.04, [0.2, 0.3], correlation=0.5),
        lambda: 96 + black(100, 96, math.sqrt(0.07)),
    ),
    "barrier-cash": Row(
        jq.Barrier(jq.Cash(1, 1), "out", TIMES, upper=120),
        FLAT,
        lambda: discrete_knock_out(np.ones_like, 100, 0.04, 0.2, TIMES, 20, 120),
    ),
    "portfolio": Row(
        jq.Portfolio([jq.European(100, 1), jq.Cash(5, 0.5)], [2, -1]),
        FLAT,
        lambda: 2 * DISCOUNT * black(100 / DISCOUNT, 100, 0.2) - 5 * math.exp(-0.02),
    ),
    "autocallable": Row(jq.Autocallable(TIMES, 100, autocall=1.1, coupon=0.05, knock_in=0.8), FLAT, autocallable),
}


@functools.cache
def spots(name, paths=400_000):
    """Spots ``(paths, times)`` under one of `MODELS`, from NumPy's own samplers."""
    model, generator, shape = MODELS[name], np.random.default_rng(0), (paths, len(TIMES))
    if model is FLAT:
        return simulate(100, 0.04, 0.2, TIMES, paths=paths)[:, :, 0]
    if model is GAMMA:
        clock = generator.gamma(0.25 / 0.2, 0.2, shape)
        drift, variance = 0.25 * math.log(1 - 0.2 * (-0.14 + 0.02)) / 0.2 - 0.14 * clock, 0.04 * clock
    elif model is NIG:
        variance = generator.wald(0.125 / math.sqrt(200), 0.125**2, shape)
        drift = 0.125 * (math.sqrt(209) - math.sqrt(200)) - 5 * variance
    else:
        # The variance has its exact law on 64 steps, and is integrated by the trapezoidal rule.
        decay, levels = math.exp(-1.5 / 64), [np.full(paths, 0.04)]
        scale = 0.25 * (1 - decay) / 6
        for _ in range(64):
            levels.append(scale * generator.noncentral_chisquare(6 * 0.04 / 0.25, levels[-1] * decay / scale))
        levels = np.transpose(levels)
        integral = (levels[:, 1:] + levels[:, :-1]).reshape(*shape, 16).sum(axis=2) / 128
        shocks = (np.diff(levels[:, ::16]) - 1.5 * (0.04 * 0.25 - integral)) / 0.5
        drift, variance = -0.7 * shocks - integral / 2, (1 - 0.7**2) * integral
    return 100 * np.exp(np.cumsum(0.01 + drift + np.sqrt(variance) * generator.standard_normal(shape), axis=1))


def called_or_repaid(s):
    """What the autocallable pays, with interest until maturity."""
    called = s >= 110
    repaid = np.where(s[:, -1] < 80, s[:, -1] / 100, 1)
    return np.where(called.any(axis=1), 1.05 * np.exp(0.04 * (1 - TIMES[called.argmax(axis=1)])), repaid)


# With --slow, each of these products runs under each of these models. The function gives its payoff at maturity.
MODELS = {"black-scholes": FLAT, "heston": HESTON, "variance-gamma": GAMMA, "normal-inverse-gaussian": NIG}
PRODUCTS = {
    "european": (jq.European(100, 1, "put"), lambda s: np.maximum(100 - s[:, -1], 0)),
    "digital": (jq.Digital(100, 1), lambda s: 1.0 * (s[:, -1] >= 100)),
    "cash": (jq.Cash(3, 1), lambda s: np.array([3.0, 3.0])),
    "asian": (jq.Asian(100, TIMES), lambda s: np.maximum(s.mean(axis=1) - 100, 0)),
    "lookback": (jq.Lookback(None, TIMES), lambda s: s[:, -1] - s.min(axis=1)),
    "rainbow": (jq.Rainbow(100, 1), lambda s: np.maximum(s[:, -1] - 100, 0)),
    "barrier": (
        jq.Barrier(jq.European(100, 1), "out", TIMES, lower=90),
        lambda s: np.maximum(s[:, -1] - 100, 0) * (s.min(axis=1) > 90),
    ),
    "autocallable": (COVERING["autocallable"].product, called_or_repaid),
    "payoff": (jq.Payoff(call, TIMES), lambda s: np.maximum(s[:, -1] - 105, 0)),
}
CROSSED = {
    f"{name}-{under}": Row(product, model, lambda f=payoff, under=under: DISCOUNT * f(spots(under)), 1e-12)
    for name, (product, payoff) in PRODUCTS.items()
    for under, model in MODELS.items()
}
# These run the Bermudan's programs on other shapes, or fit a leverage, which takes long.
LONG = {name: COVERING[name] for name in ("american", "cancellable", "swaption", "stochastic-local", "leveraged")}
TABLES = {"quick": {name: row for name, row in COVERING.items() if name not in LONG}, "long": CROSSED | LONG}


def print_prices(table):
    """This runs in the other process. A row that raises fails alone."""
    assert "XLA_FLAGS" not in os.environ and not jax.config.values["jax_disable_most_optimizations"]
    results = {}
    for name, row in TABLES[table].items():
        try:
            estimate = jq.price(row.product, row.model)
            results[name] = [float(estimate.value), float(estimate.stderr), str(estimate.value.dtype)]
        except Exception as error:
            results[name] = repr(error)
    print(json.dumps(results))


@functools.cache
def prices(table, float_type):
    code = f"import test_optimised; test_optimised.print_prices({table!r})"
    return json.loads(run_python(code, **({"JAX_ENABLE_X64": "1"} if float_type == "float64" else {})))


@pytest.mark.parametrize(
    ("table", "name"),
    [
        pytest.param(table, name, marks=[pytest.mark.slow] * (table == "long"))
        for table, rows in TABLES.items()
        for name in rows
    ],
)
@pytest.mark.parametrize("float_type", ["float32", "float64"])
def test_an_optimised_price(table, name, float_type):
    row, result = TABLES[table][name], prices(table, float_type)[name]
    assert isinstance(result, list), result
    value, stderr, dtype = result
    assert dtype == float_type
    expected = np.asarray(row.expected())
    noise = 4 * expected.std() / math.sqrt(expected.size)
    estimate = jq.Estimate(np.array(value), np.array(stderr), np.zeros(16), 4096, name)
    assert_agrees(estimate, expected.mean(), row.slack + noise, floor=noise)


@pytest.mark.parametrize(("base", "example"), [("Product", jq.European), ("Model", jq.BlackScholes)])
def test_every_product_and_model_has_a_row(base, example):
    (base,) = (kind for kind in example.__mro__ if kind.__name__ == base)
    classes = (item for item in vars(jq).values() if inspect.isclass(item) and item is not base)
    exported = {kind for kind in classes if base in kind.__mro__ and not inspect.isabstract(kind)}

    def kinds(node):
        """Its type, and those of the products that it wraps."""
        leaves = jax.tree.leaves(node, is_leaf=lambda part: part is not node and type(part) in exported)
        return {type(node)}.union(*(kinds(leaf) for leaf in leaves if type(leaf) in exported))

    covered = set().union(*(kinds(node) for row in COVERING.values() for node in row[:2]))
    assert example in exported and not exported - covered
