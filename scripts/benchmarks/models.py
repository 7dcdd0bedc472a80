"""Heston's model beside QuantLib's Monte Carlo engines, or each model's variance beside plain Monte Carlo's.

    python scripts/benchmark.py models [quantlib | variance]

Times are seconds of CPU in float64, without compilation. QuantLib comes with the `bench` extra.
"""

import argparse
import importlib.util
import math
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.processes import measure
from benchmarks.tables import table

SPOT, STRIKE, RATE = 100, 100, 0.05
# v0, kappa, theta, xi and rho. The second is Andersen's (2008) case I, far from the Feller condition.
HESTON = {"xi = 0.6": (0.04, 1.5, 0.04, 0.6, -0.7), "xi = 1": (0.04, 0.5, 0.04, 1.0, -0.9)}
# One-year calls. The Europeans are Fourier integrals, from tests/models/fourier_prices.py. The monthly Asians are
# jaxqmc's with paths=2**17 and key=99, with a standard error and a bias below 2e-5 each.
TRUTH = {
    ("Asian", "xi = 0.6"): 5.918613,
    ("Asian", "xi = 1"): 5.237254,
    ("European", "xi = 0.6"): 9.871330,
    ("European", "xi = 1"): 8.324853,
}
KEYS, QUANTLIB_STEPS, QUANTLIB_PATHS = 8, 48, 2**15

Results = Iterator[dict[str, float | str | bool]]


def own_errors() -> Results:
    """With default arguments: the time of a price, and its root mean square error over some keys."""
    import jaxqmc as jq

    for (product, case), truth in TRUTH.items():
        model = jq.Heston(SPOT, RATE, *HESTON[case])
        option = jq.Asian(STRIKE, jq.schedule(1, 12)) if product == "Asian" else jq.European(STRIKE, 1)
        float(jq.price(option, model))
        start = time.process_time()
        errors = [float(jq.price(option, model, key=key)) - truth for key in range(KEYS)]
        yield {"seconds": (time.process_time() - start) / KEYS, "error": math.sqrt(np.mean(np.square(errors)))}


def quantlib_errors(product: str, case: str) -> Results:
    """The time and the error of each engine, with Andersen's QE scheme and its martingale correction."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2026)
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual360())) for x in (RATE, 0))
    process = ql.HestonProcess(rate, dividend, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *HESTON[case])
    terms = ql.PlainVanillaPayoff(ql.Option.Call, STRIKE), ql.EuropeanExercise(today + 360)
    option, engine, variants = ql.VanillaOption(*terms), ql.MCEuropeanHestonEngine, {"": {}}
    if product == "Asian":
        months = [today + 30 * month for month in range(1, 13)]
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, months, *terms)
        engine, variants = ql.MCDiscreteArithmeticAPHestonEngine, {"": {}, " with control": {"controlVariate": True}}

    def run(points: str, paths: int, keywords: dict[str, bool]) -> tuple[float, float]:
        start = time.process_time()
        sizes = {"timeSteps": QUANTLIB_STEPS, "requiredSamples": paths - 1}
        option.setPricingEngine(engine(process, points, seed=1, **sizes, **keywords))
        return option.NPV() - TRUTH[product, case], time.process_time() - start

    for suffix, keywords in variants.items():
        miss, seconds = run("pseudorandom", QUANTLIB_PATHS, keywords)
        noise = option.errorEstimate()
        if abs(miss) > 4 * noise:
            yield {"name": f"either{suffix}", "seconds": seconds, "error": abs(miss), "biased": True}
            continue
        yield {"name": f"pseudo-random{suffix}", "seconds": seconds, "error": noise, "biased": False}
        # These points are not randomised, and one error can be small by luck. So several sizes are pooled.
        shares = 2.0 ** np.arange(-5, 1)
        misses, times = np.transpose([run("lowdiscrepancy", int(x * QUANTLIB_PATHS), keywords) for x in shares])
        error = math.sqrt(np.mean(shares * misses**2))
        yield {"name": f"Sobol{suffix}", "seconds": times[-1], "error": error, "biased": False}


def variances() -> Results:
    """Of one path of plain Monte Carlo, and of one path's worth of the default method."""
    import jaxqmc as jq

    first, jumps = HESTON["xi = 0.6"], {"intensity": 0.3, "jump_mean": -0.15, "jump_volatility": 0.15}
    models = {f"Heston, {case}": jq.Heston(SPOT, RATE, *parameters) for case, parameters in HESTON.items()} | {
        "Merton": jq.Merton(SPOT, RATE, 0.2, **jumps),
        "Bates": jq.Bates(SPOT, RATE, *first, **jumps),
        "VarianceGamma": jq.VarianceGamma(SPOT, RATE, sigma=0.12, nu=0.2, theta=-0.14),
        "NormalInverseGaussian": jq.NormalInverseGaussian(SPOT, RATE, alpha=15, beta=-5, delta=0.5),
        "BlackScholes, two dividends": jq.BlackScholes(
            SPOT, RATE, 0.2, cash_dividends=jq.Dividends([0.25, 0.75], [2, 2])
        ),
        "Heston, two assets": jq.Heston([SPOT, SPOT], RATE, *first, correlation=0.5),
    }
    option = jq.Asian(STRIKE, jq.schedule(1, 64))
    for name, model in models.items():
        plain = jq.price(option, model, method="forward", points=jq.PseudoRandom(), paths=64, replicates=256)
        auto = jq.price(option, model, replicates=32)
        slow, fast = (each.paths * np.var(each.replicate_values, ddof=1) for each in (plain, auto))
        yield {"name": name, "price": str(auto).split(" (")[0], "gain": float(slow / fast)}


def beside_quantlib() -> Iterator[list[str | float]]:
    present = importlib.util.find_spec("QuantLib") is not None
    for problem, own in zip(TRUTH, measure("models.own_errors"), strict=True):
        yield [*problem, "jaxqmc", own["seconds"], own["error"], 1]
        for run in measure("models.quantlib_errors", *problem, seconds=20, gib=16) if present else []:
            # The error is taken to fall as the square root of the time, with no floor from the time steps.
            ratio = run["seconds"] / own["seconds"] * (run["error"] / own["error"]) ** 2
            name = f"QuantLib, {run['name']}"
            yield [*problem, name, run["seconds"], run["error"], "never: biased" if run["biased"] else ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["quantlib", "variance"], default="quantlib")
    if parser.parse_args().part == "quantlib":
        header = "call | Heston | pricer | seconds | true error | time to jaxqmc's error, over jaxqmc's"
        table("One-year calls at the money", header, beside_quantlib())
    else:
        rows = (run.values() for run in measure("models.variances"))
        table("An Asian call with 64 fixings", "model | price | times less variance than plain Monte Carlo", rows)
