"""Local volatility: variance beside plain Monte Carlo, the cost of vega and of a fit, rough quotes, and QuantLib.

python scripts/benchmark.py smile [--only variance vega fit rough quantlib] [--seconds S]

Times are CPU seconds on all cores together, without compiling. Only a fit's first call includes that.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from benchmarks.processes import measure

Result = TypeVar("Result")
SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01
WEEKS = np.arange(1, 53) / 52

# A put under local volatilities that both libraries interpolate alike. Its value is by Crank-Nicolson.
TIMES, SPOTS = [0.0, 1.0, 3.0], [50.0, 80.0, 100.0, 120.0, 160.0]
LOCAL = [[0.5, 0.32, 0.2, 0.15, 0.18], [0.42, 0.28, 0.21, 0.17, 0.18], [0.35, 0.26, 0.22, 0.19, 0.19]]
STRIKE, MATURITY, VALUE = 90.0, 2, 6.2300803


def quotes(maturities: np.ndarray, count: int, level: float = 0.2) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An equity skew in the SSVI form of Gatheral and Jacquier (2014), which is free of arbitrage."""
    theta = level**2 * maturities[:, None]
    moneyness = np.linspace(-4.5, 2.5, count)[None] * np.sqrt(theta)
    x, rho = moneyness / np.sqrt(theta * (1 + theta)), -0.7
    variances = theta / 2 * (1 + rho * x + np.sqrt((x + rho) ** 2 + 1 - rho**2))
    strikes = SPOT * np.exp((RATE - DIVIDEND) * maturities[:, None] + moneyness)
    return maturities, strikes, np.sqrt(variances / maturities[:, None])


def timed(run: Callable[[int], Result], repeats: int = 3) -> tuple[float, list[Result]]:
    """The least time of a run, and the results for the keys 0, 1, ... The first run compiles."""
    seconds, results = [], []
    for key in range(1 + repeats):
        start = time.process_time()
        results.append(run(key))
        seconds.append(time.process_time() - start)
    return min(seconds[1:]), results


def variance() -> None:
    import jaxqmc as jq

    maturities = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5])
    surfaces = [jq.ImpliedSurface(*quotes(maturities, 15, level)) for level in (0.2, 0.25, 0.3)]
    note = jq.Autocallable(
        jq.schedule(3.0, 12), [SPOT] * 3, coupon=0.02, coupon_barrier=0.8, knock_in=0.6, notional=100
    )
    cases = {
        "weekly Asian": (jq.Asian(100.0, WEEKS), jq.LocalVolatility(SPOT, RATE, surfaces[0], DIVIDEND)),
        "worst-of autocallable": (note, jq.LocalVolatility(SPOT, RATE, surfaces, DIVIDEND, correlation=0.6)),
    }
    print("| product | price | seconds | plain seconds | variance ratio | at equal time |\n|---|---|---|---|---|---|")
    for name, (product, model) in cases.items():

        def run(product: jq.Product = product, model: jq.Model = model, **keywords: object) -> tuple[float, ...]:
            seconds, values = timed(
                lambda key: np.asarray(jq.price(product, model, key=key, **keywords).replicate_values), 2
            )
            return seconds, np.mean(values), np.var(values, ddof=1)

        seconds, value, own = run()
        plain_seconds, _, plain = run(method="forward", points=jq.PseudoRandom())
        ratios = f"{plain / own:,.0f} | {plain * plain_seconds / (own * seconds):,.0f}"
        print(f"| {name} | {value:.3f} | {seconds:.2f} | {plain_seconds:.2f} | {ratios} |", flush=True)


def vega() -> None:
    import jax

    import jaxqmc as jq

    maturities, strikes, volatilities = quotes(np.arange(1, 26) / 25, 40)

    def value(volatilities: np.ndarray, key: int) -> jax.Array:
        model = jq.LocalVolatility(SPOT, RATE, jq.ImpliedSurface(maturities, strikes, volatilities), DIVIDEND)
        return jq.price(jq.Asian(100.0, WEEKS), model, key=key).value

    price_seconds, _ = timed(lambda key: float(value(volatilities, key)))
    seconds, gradients = timed(lambda key: np.asarray(jax.grad(value)(volatilities, key)))
    parallel = (value(volatilities + 1e-4, 0) - value(volatilities - 1e-4, 0)) / 2e-4
    print(
        f"Vega of a weekly Asian in {volatilities.size:,} quotes: {seconds:.2f} s, or {seconds / price_seconds:.1f} "
        f"prices. The buckets sum to {gradients[0].sum():.3f}, and a parallel bump gives {parallel:.3f}.",
        flush=True,
    )


def fit_times(rows: int, columns: int, spreads: bool, stale: bool) -> Iterator[dict[str, object]]:
    """Noisy mids from a week to three years, of which every hundredth may be `stale`."""
    import jaxqmc as jq

    maturities, strikes, volatilities = quotes(np.geomspace(0.02, 3, rows), columns)
    volatilities.flat[50::100] *= 1.2 if stale else 1
    for seed in range(2):
        mids = volatilities + np.random.default_rng(seed).uniform(-5e-4, 5e-4, volatilities.shape)
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            try:
                surface = jq.ImpliedSurface(maturities, strikes, mids, 1e-3 if spreads else None)
                jq.LocalVolatility(SPOT, RATE, surface, DIVIDEND)
                result = "fitted" if spreads else "repaired"
            except ValueError:
                result = "refused"
        yield {"seconds": time.process_time() - start, "result": result}


def fit() -> None:
    print("| quotes | result | maturities x strikes | first call, s | later call, s |\n|---|---|---|---|---|")
    cases = {"Spreads, 1% stale": (True, True), "Noisy mids": (False, False), "Noisy mids, 1% stale": (False, True)}
    for (name, case), shape in itertools.product(cases.items(), [(10, 100), (25, 200)]):
        first, later = measure("smile.fit_times", *shape, *case)
        seconds = f"{first['seconds']:.1f} | {later['seconds']:.1f}"
        print(f"| {name} | {first['result']} | {shape[0]} x {shape[1]} | {seconds} |", flush=True)


def rough() -> None:
    """Each quoted option out of the money, on a key of its own, against Black's price at its fitted volatility."""
    import jaxqmc as jq

    maturities, strikes = np.array([0.25, 0.5, 1, 1.5, 2]), np.arange(80.0, 116, 5)
    skew = np.tile(0.30 - 0.001 * (strikes - SPOT), (len(maturities), 1))
    cases = {
        "A step of 0.6 points a year at the money": skew + 0.006 * np.outer(maturities, strikes >= SPOT),
        "Noise of 0.2 points": skew + 0.002 * np.random.default_rng(0).standard_normal(skew.shape),
    }
    print("| quotes | inside their intervals | widest half-width, of the spot |\n|---|---|---|")
    for name, volatilities in cases.items():
        with warnings.catch_warnings(action="ignore"):
            model = jq.LocalVolatility(SPOT, 0.0, jq.ImpliedSurface(maturities, strikes, volatilities))
        inside, widest = 0, 0.0
        for key, (maturity, strike) in enumerate(itertools.product(maturities, strikes)):
            terms = strike, maturity, "put" if strike < SPOT else "call"
            black = jq.BlackScholes(SPOT, 0.0, model.implied_volatility(maturity, strike))
            low, high = jq.price(jq.European(*terms), model, key=key).interval()
            inside += bool(low <= jq.vanilla_price(black, *terms) <= high)
            widest = max(widest, float(high - low) / 2 / SPOT)
        print(f"| {name} | {inside} of {skew.size} | {widest:.1e} |", flush=True)


def quantlib_curve() -> Iterator[dict[str, float]]:
    """Euler steps on Sobol points with the Brownian bridge. The steps and the paths double together."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    local = ql.FixedLocalVolSurface(today, TIMES, SPOTS, ql.Matrix(np.transpose(LOCAL).tolist()), days)
    local.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (DIVIDEND, RATE)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
        ql.LocalVolTermStructureHandle(local),
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, STRIKE), ql.EuropeanExercise(today + 365 * MATURITY))
    for steps in (2**power for power in itertools.count(4)):
        paths, start = 128 * steps - 1, time.process_time()
        option.setPricingEngine(
            ql.MCEuropeanEngine(process, "ld", timeSteps=steps, brownianBridge=True, requiredSamples=paths, seed=1)
        )
        yield {"steps": steps, "paths": paths, "error": option.NPV() - VALUE, "seconds": time.process_time() - start}


def quantlib(cap: float) -> None:
    import jaxqmc as jq

    model = jq.LocalVolatility(SPOT, RATE, jq.LocalSurface(TIMES, SPOTS, LOCAL), DIVIDEND)
    seconds, values = timed(lambda key: float(jq.price(jq.European(STRIKE, MATURITY, "put"), model, key=key)), 7)
    error = np.sqrt(np.mean((np.array(values) - VALUE) ** 2))
    print(f"A two-year put: jaxqmc has a true error of {error:.1e} (root mean square of 8 keys) in {seconds:.2f} s.")
    rows = measure("smile.quantlib_curve", seconds=cap, gib=4)
    for row in rows:
        print("  QuantLib, {steps} steps and {paths:,} paths: error {error:+.1e} in {seconds:.2f} s".format(**row))
    if rows:
        # Euler's bias goes as 1 / steps and Sobol's error at best as 1 / paths, so no faster rate is possible.
        needed = np.exp(np.mean([np.log(row["seconds"] * (row["error"] / error) ** 2) for row in rows[-3:]]))
        print(f"  At its best rate, it would need {needed:,.0f} s for that: {needed / seconds:,.0f} times as long.")


def main() -> None:
    parts = {"variance": variance, "vega": vega, "fit": fit, "rough": rough}
    parts["quantlib"] = lambda: quantlib(arguments.seconds)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--seconds", type=float, default=8, help="the cap on QuantLib's time")
    arguments = parser.parse_args()
    import jax

    jax.config.update("jax_enable_x64", True)
    for name in arguments.only:
        parts[name]()
