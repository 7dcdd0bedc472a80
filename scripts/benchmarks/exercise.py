"""Early exercise: true errors and bounds with default arguments, and speed beside QuantLib's Monte Carlo engine.

    python scripts/benchmark.py exercise [--only accuracy quantlib memory] [--seconds S]

Times are CPU seconds in float64, with the fit. QuantLib comes with the `bench` extra.
"""

import argparse
import itertools
import math
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.processes import measure
from benchmarks.tables import table

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "exercise"))
import induction

# The put of Longstaff and Schwartz (2001), Table 1. Its American value is by finite differences, good to 2e-4.
SPOT, STRIKE, RATE, VOLATILITY, AMERICAN = 36.0, 40.0, 0.06, 0.2, 4.4866
# The published intervals of Andersen and Broadie (2004), Table 2, for calls on the best of two and of five assets.
MAX_CALLS = {2: (13.892, 13.934), 5: (26.109, 26.292)}
KEYS = 8

Results = Iterator[dict[str, float | str]]


def puts() -> Results:
    import jaxqmc as jq

    for spot, volatility in itertools.product((36.0, 44.0), (0.2, 0.4)):
        times = jq.schedule(1, 50)

        def value(spot: float, volatility: float, times: np.ndarray = times) -> float:
            return induction.bermudan(spot, STRIKE, RATE, volatility, times)

        down, here, up = (value(spot + move, volatility) for move in (-0.1, 0, 0.1))
        vega = (value(spot, volatility + 1e-3) - value(spot, volatility - 1e-3)) / 2e-3
        option = jq.Bermudan(jq.European(STRIKE, 1, "put"), times)
        greeks = jq.greeks(option, jq.BlackScholes(spot, RATE, volatility))
        yield {
            "case": f"{spot:g}, {volatility:g}",
            "price": f"{float(greeks.price) - here:+.1e}",
            "delta": f"{float(greeks.delta) - (up - down) / 0.2:+.1e}",
            "gamma": f"{float(greeks.gamma) / ((up + down - 2 * here) / 0.01) - 1:+.2%}",
            "vega": f"{float(greeks.vega) / vega - 1:+.2%}",
        }


def max_call(assets: int, dates: int) -> tuple[object, object]:
    import jaxqmc as jq

    return jq.Bermudan(jq.Rainbow(100, 3), jq.schedule(3, dates)), jq.BlackScholes([100] * assets, 0.05, 0.2, 0.1)


def max_calls() -> Results:
    import jaxqmc as jq

    for assets, published in MAX_CALLS.items():
        both = jq.bounds(*max_call(assets, 9))
        lower, upper = (str(side).split(" (")[0] for side in (both.lower, both.upper))
        apart = f"{float(both.upper) / float(both.lower) - 1:.2%}"
        yield {
            "assets": str(assets),
            "published": "{} to {}".format(*published),
            "lower": lower,
            "upper": upper,
            "": apart,
        }


def peak_memory() -> Results:
    import jaxqmc as jq

    float(jq.price(*max_call(5, 250), paths=256))
    yield {"MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)}


def own_speed() -> Results:
    import jaxqmc as jq

    option, model = jq.American(jq.European(STRIKE, 1, "put")), jq.BlackScholes(SPOT, RATE, VOLATILITY)
    errors, times = [], []
    for key in range(KEYS):
        start = time.process_time()
        errors.append(float(jq.price(option, model, key=key)) - AMERICAN)
        times.append(time.process_time() - start)
    # The true value's own error counts too.
    yield {
        "first": times[0],
        "seconds": float(np.median(times)),
        "error": math.hypot(np.sqrt(np.mean(np.square(errors))), 2e-4),
    }


def quantlib_speed() -> Results:
    """Antithetic paths with a cubic basis on 100 dates. The paths double."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), VOLATILITY, days)),
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, STRIKE), ql.AmericanExercise(today, today + 365))
    for paths in (2**power for power in itertools.count(13)):
        start, sizes = time.process_time(), {"requiredSamples": paths, "nCalibrationSamples": paths // 4}
        option.setPricingEngine(
            ql.MCAmericanEngine(process, "pr", timeSteps=100, antitheticVariate=True, polynomOrder=3, seed=1, **sizes)
        )
        error = option.NPV() - AMERICAN
        yield {"paths": paths, "seconds": time.process_time() - start, "error": error, "noise": option.errorEstimate()}


def main() -> None:
    parts = ["accuracy", "quantlib", "memory"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seconds", type=float, default=20, help="the cap on QuantLib's time")
    options = parser.parse_args()
    if "accuracy" in options.only:
        header = "spot, volatility | price | delta | gamma | vega"
        table("True errors of a put with 50 dates", header, map(dict.values, measure("exercise.puts")))
        header = "assets | published | lower | upper | apart"
        table("Calls on the best asset, with 9 dates", header, map(dict.values, measure("exercise.max_calls")))
    if "quantlib" in options.only:
        (own,) = measure("exercise.own_speed")
        print(
            "\nAn American put: a true error of {error:.1e} in {seconds:.2f} s, and {first:.1f} s at first.".format(
                **own
            )
        )
        for run in measure("exercise.quantlib_speed", seconds=options.seconds, gib=16)[-1:]:
            ratio = run["seconds"] * (run["noise"] / own["error"]) ** 2 / own["seconds"]
            print(
                "QuantLib, {paths:,} paths: {error:+.1e} with a stderr of {noise:.1e} in {seconds:.1f} s.".format(**run)
            )
            print(f"If it had no bias, it would take {ratio:,.0f} times as long to the same error.")
    if "memory" in options.only:
        print("\nFive assets and 250 dates: {MiB:,.0f} MiB at the peak.".format(**measure("exercise.peak_memory")[0]))
