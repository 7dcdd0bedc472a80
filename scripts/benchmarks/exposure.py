"""Exposure: a long swap, netting sets of mixed trades, the cost of CVA's gradient, and the coverage of the intervals.

python scripts/benchmark.py exposure [swap] [mixed] [gradient] [coverage]

Each job runs in a new process with default arguments, in float64 and with no compilation cache.
"""

import argparse
import resource
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.processes import measure

ASSETS = 4
KINDS = ("swap", "call", "put", "asian", "barrier", "note", "cap", "swaption")
SETS = {
    "swaps, options, Asians and caps": ("swap", "call", "asian", "cap"),
    "with barriers and notes": ("swap", "call", "barrier", "note"),
    "with Bermudan swaptions and Americans": ("swap", "bermudan", "call", "american"),
}


def market() -> object:
    import jaxqmc as jq

    shares = [jq.BlackScholes(100.0, 0.03, 0.2 + 0.03 * asset) for asset in range(ASSETS)]
    return jq.Hybrid([*shares, jq.HullWhite(0.03, 0.05, 0.01)], correlation=0.3)


def mixed_trades(count: int, kinds: tuple[str, ...] = KINDS) -> object:
    """Long and short, with lives from half a year to five years."""
    import jaxqmc as jq

    generator, trades = np.random.default_rng(0), []
    for index in range(count):
        life, strike = generator.integers(6, 61) / 12, generator.uniform(85, 115)
        asset, dates, rate = int(generator.integers(ASSETS)), jq.schedule(life, 12), generator.uniform(0.02, 0.04)
        periods = {"times": jq.schedule(5.0, 10)[2:], "start": 1.0, "notional": 1000.0}
        product = {
            "swap": jq.Swap(rate, **periods),
            "cap": jq.Cap(rate, **periods),
            "swaption": jq.Swaption(jq.Swap(rate, **periods), [1.0]),
            "bermudan": jq.Swaption(jq.Swap(rate, **periods), [1.0, 2.0, 3.0, 4.0]),
            "american": jq.American(jq.European(strike, life, "put")),
            "call": jq.European(strike, life),
            "put": jq.European(strike, life, "put"),
            "asian": jq.Asian(strike, dates),
            "barrier": jq.Barrier(jq.European(strike, life), "out", dates, lower=80),
            "note": jq.Autocallable(dates, 100, coupon=0.02, coupon_barrier=0.8, knock_in=0.6, notional=100),
        }[kind := kinds[index % len(kinds)]]
        trades.append(product if kind in ("swap", "cap", "swaption", "bermudan") else jq.OnAssets(product, asset))
    return jq.Portfolio(trades, generator.choice([-1.0, 1.0], count))


def timings(run: Callable[[int], object], repeats: int = 2) -> dict[str, float]:
    import jax

    seconds, work = [], []
    for key in range(1 + repeats):
        start = time.perf_counter(), time.process_time()
        jax.block_until_ready(run(key))
        seconds.append(time.perf_counter() - start[0])
        work.append(time.process_time() - start[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"first": seconds[0], "later": min(seconds[1:]), "cpu": min(work[1:]), "peak": peak}


def swap_job() -> Iterator[dict[str, float]]:
    """The size of ORE's example: 20 years, 528 dates and 8,192 paths."""
    import jaxqmc as jq

    swap, model = jq.Swap(0.03, jq.schedule(20.0, 40), notional=1e7), jq.HullWhite(0.03, 0.03, 0.01)
    yield timings(lambda key: jq.exposure(swap, model, jq.schedule(22.0, 528), paths=512, key=key))


def mixed_job(count: int) -> Iterator[dict[str, float]]:
    import jaxqmc as jq

    trades, model = mixed_trades(count), market()
    yield timings(lambda key: jq.exposure(trades, model, jq.schedule(5.0, 100), key=key), 1)


def gradient_job(kinds: list[str], collateral: bool, paths: int) -> Iterator[dict[str, float]]:
    import jax

    import jaxqmc as jq

    trades, inputs = mixed_trades(8, tuple(kinds)), (market(), jq.Curve([1, 3, 5], [0.01, 0.02, 0.03]))
    keywords = {"collateral": jq.Collateral(5.0) if collateral else None, "paths": paths}

    def cva(inputs: tuple[jq.Model, jq.Curve], key: int) -> jax.Array:
        return jq.exposure(trades, inputs[0], jq.schedule(5.0, 20), key=key, **keywords).cva(inputs[1]).value

    yield timings(lambda key: cva(inputs, key))
    yield timings(lambda key: jax.grad(cva)(inputs, key), 1)


def coverage_job(keys: int) -> Iterator[dict[str, object]]:
    """A call, a forward and a digital under Black-Scholes, beside closed forms and quadrature."""
    from scipy import stats

    import jaxqmc as jq

    model, times = jq.BlackScholes(100.0, 0.03, 0.2), np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.95])
    high, strikes = (
        100 * np.exp(0.01 * times + 0.2 * np.sqrt(times) * stats.norm.ppf(0.975)),
        100 * np.exp(0.03 * (times - 1)),
    )

    def call(spot: object, strike: object, life: object) -> np.ndarray:
        distance = (np.log(spot / strike) + 0.05 * life) / (0.2 * np.sqrt(life))
        return spot * stats.norm.cdf(distance) - strike * np.exp(-0.03 * life) * stats.norm.cdf(
            distance - 0.2 * np.sqrt(life)
        )

    def collateralised(time: float) -> list[float]:
        then, normals = max(time - 14 / 365, 0), stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
        before = 100 * np.exp(0.01 * then + 0.2 * then**0.5 * normals)[:, None]
        after = before * np.exp(0.01 * (time - then) + 0.2 * (time - then) ** 0.5 * normals)
        left = call(after, 100, 1 - time) - call(before, 100, 1 - then)
        return [np.exp(-0.03 * time) * np.maximum(left, 0).mean(), np.quantile(left, 0.975)]

    def digital(time: float) -> list[float]:
        """Less a half in cash, so that the sign matters."""

        def value(normals: np.ndarray) -> np.ndarray:
            return np.exp(0.03 * (time - 1)) * (stats.norm.cdf((0.05 + time**0.5 * normals) / (1 - time) ** 0.5) - 0.5)

        positive = np.maximum(value(stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)), 0).mean()
        return [np.exp(-0.03 * time) * positive, value(stats.norm.ppf(0.975))]

    netted = jq.Portfolio([jq.Digital(100, 1), jq.Cash(-0.5, 1)])
    for name, product, collateral, expected in (
        ("digital less cash", netted, None, np.transpose(list(map(digital, times)))),
        ("call", jq.European(100, 1), None, (call(100, 100, 1), call(high, 100, 1 - times))),
        ("forward", jq.Payoff(lambda s: s[0] - 100, [1.0]), None, (call(100, strikes, times), high - strikes)),
        ("call with collateral", jq.European(100, 1), jq.Collateral(), np.transpose(list(map(collateralised, times)))),
    ):
        found = [jq.exposure(product, model, times, collateral=collateral, key=key) for key in range(keys)]
        for figure, truth in zip(("positive", "potential"), expected, strict=True):
            low, top = np.moveaxis([getattr(each, figure).interval() for each in found], 1, 0)
            errors = abs((low + top) / 2 / truth - 1)
            inside = np.mean((low <= truth) & (truth <= top))
            yield {
                "case": f"{name}: {figure}",
                "inside": inside,
                "rms": np.sqrt(np.mean(errors**2)),
                "most": errors.max(),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["swap", "mixed", "gradient", "coverage"])
    parser.add_argument("--trades", type=int, nargs="+", default=[50, 200], help="the sizes of the mixed sets")
    arguments, line = parser.parse_args(), "{first:.3g} | {later:.3g} | {cpu:.3g} | {peak:.2f} |"
    print("| job | first call, s | later, s | later, CPU s | peak, GiB |\n|---|---|---|---|---|")
    if "swap" in arguments.parts:
        print("| a 20-year swap on 528 dates |", line.format(**measure("exposure.swap_job")[0]), flush=True)
    for count in arguments.trades if "mixed" in arguments.parts else ():
        print(f"| {count} trades on 100 dates |", line.format(**measure("exposure.mixed_job", count)[0]), flush=True)
    if "gradient" in arguments.parts:
        first = next(iter(SETS))
        cases = [*((name, False, 2**12) for name in SETS), (first, True, 2**12), (first, False, 2**14)]
        for name, collateral, paths in cases:
            value, gradient = measure("exposure.gradient_job", SETS[name], collateral, paths)
            label = f"{name}{', collateral' * collateral}, {paths:,} paths"
            print(f"| CVA of {label} |", line.format(**value))
            print(
                f"| its gradient: {gradient['later'] / value['later']:.1f} times |", line.format(**gradient), flush=True
            )
    if "coverage" in arguments.parts:
        print("\n| figure | inside their intervals | error: root mean square, largest |\n|---|---|---|")
        for row in measure("exposure.coverage_job", 200):
            print("| {case} | {inside:.0%} | {rms:.2%}, {most:.2%} |".format(**row))
