"""How often the 95% interval of a price or a Greek covers the true value, and how wide it is.

python scripts/benchmark.py coverage [GROUP ...] [--seeds N] [--paths N]

The true values come from the tests' oracles: Fourier inversion and finite differences. No figure is a time.
"""

import argparse
import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy import interpolate, stats

import jaxqmc as jq
from benchmarks import desk_trades

sys.path += [
    str(Path(__file__).resolve().parents[2] / "tests" / folder)
    for folder in ("", "exercise", "models", "pricing", "smile")
]
import backward
import finite_differences
import fourier_prices
import induction
import oracles
import references

# From Andersen (2008), with their maturities.
ANDERSEN = {
    "I": (jq.Heston(100, 0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9), 10),
    "II": (jq.Heston(100, 0, v0=0.04, kappa=0.3, theta=0.04, xi=0.9, rho=-0.5), 15),
    "III": (jq.Heston(100, 0, v0=0.09, kappa=1, theta=0.09, xi=1, rho=-0.3), 5),
}
STRIKES = np.array([60.0, 80, 100, 120, 140])
HESTON = jq.Heston(100, 0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
TIMES, SPOTS = [0, 1, 3], [50, 80, 100, 120, 160]
VOLATILITIES = [[0.5, 0.32, 0.2, 0.15, 0.18], [0.42, 0.28, 0.21, 0.17, 0.18], [0.35, 0.26, 0.22, 0.19, 0.19]]
LOCAL = jq.LocalVolatility(100, 0.03, jq.LocalSurface(TIMES, SPOTS, VOLATILITIES), dividend=0.01)
GREEKS = ("delta", "gamma", "vega")


class Case(NamedTuple):
    """Some quantities that one run estimates together."""

    names: list[str]
    truths: np.ndarray
    run: Callable[..., tuple[np.ndarray, np.ndarray]]  # gives their intervals, for a `key` and `paths`


class Coverage(NamedTuple):
    """For each quantity, over the seeds."""

    share: np.ndarray
    half_width: np.ndarray  # the median
    error: np.ndarray  # the root mean square


def measure(case: Case, seeds: int, paths: int | None) -> Coverage:
    intervals = np.reshape([case.run(key=key, paths=paths) for key in range(seeds)], (seeds, 2, -1))
    errors, half_widths = intervals.mean(axis=1) - case.truths, (intervals[:, 1] - intervals[:, 0]) / 2
    return Coverage(np.mean(abs(errors) <= half_widths, 0), np.median(half_widths, 0), np.sqrt(np.mean(errors**2, 0)))


def calls(name: str, model: jq.Heston, maturity: float) -> Case:
    """The strikes share their paths."""

    def run(key: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
        return jax.vmap(lambda strike: jq.price(jq.European(strike, maturity), model, key=key, paths=paths).interval())(
            STRIKES
        )

    truths = np.array([fourier_prices.call(model, strike, maturity) for strike in STRIKES])
    return Case([f"{name}, strike {strike:g}" for strike in STRIKES], truths, jax.jit(run, static_argnames="paths"))


def solved(model: jq.Model, option: jq.European, **barrier: float) -> np.ndarray:
    """The true price and Greeks under a Heston model or under `LOCAL`."""

    def payoff(spots: np.ndarray) -> np.ndarray:
        return np.maximum((spots - option.strike) * (1 if option.kind == "call" else -1), 0)

    def volatility(time: float, spots: np.ndarray) -> np.ndarray:
        return np.interp(spots, SPOTS, interpolate.make_interp_spline(TIMES, VOLATILITIES, k=1)(time))

    if isinstance(model, jq.Heston):
        return finite_differences.heston(model, payoff, option.maturity, **barrier)
    return finite_differences.local(model, volatility, payoff, option.maturity, **barrier)


def option_case(model: jq.Model, option: jq.European, greeks: bool = False, **barrier: float) -> Case:
    """An option, which a `barrier` knocks out at any time."""
    product = jq.Barrier(option, "out", continuous=True, **barrier) if barrier else option
    words = [type(model).__name__, f"{option.maturity:g}-year {option.kind} at {option.strike:g}"]
    name = ", ".join(words + [f"out at {level:g}" for level in barrier.values()])
    price, *slopes = solved(model, option, **barrier)
    if not greeks:
        return Case([name], np.array([price]), lambda **keywords: jq.price(product, model, **keywords).interval())

    def run(**keywords: int) -> tuple[np.ndarray, np.ndarray]:
        result = jq.greeks(product, model, **keywords)
        return tuple(np.transpose([getattr(result, greek).interval() for greek in GREEKS[: len(slopes)]]))

    return Case([f"{name}: {greek}" for greek in GREEKS[: len(slopes)]], np.array(slopes), run)


def desk_case(name: str, product: jq.Product, model: jq.Model, truths: np.ndarray) -> Case:
    """The price and the deltas of `jax.grad`, whose intervals leave out their bias."""

    def run(**keywords: int) -> np.ndarray:
        def replicates(spot: jax.Array) -> tuple[jax.Array, jq.Estimate]:
            estimate = jq.price(product, dataclasses.replace(model, spot=spot), **keywords)
            return estimate.replicate_values, estimate

        deltas, estimate = jax.jacfwd(replicates, has_aux=True)(model.spot)
        deltas = np.reshape(deltas, (len(deltas), -1))
        ends = stats.t.interval(0.95, len(deltas) - 1, deltas.mean(axis=0), stats.sem(deltas))
        return np.column_stack([estimate.interval(), ends])

    return Case([f"{name}: price", *(f"{name}: delta {asset + 1}" for asset in range(len(truths) - 1))], truths, run)


def stepped_daily(product: jq.Product, model: jq.Model, step: float = 2.0) -> np.ndarray:
    """The price and central differences from a step on every date, with no filling and no blur."""

    def value(move: np.ndarray) -> np.ndarray:
        moved = dataclasses.replace(model, spot=model.spot + move)
        return np.asarray(jq.price(product, moved, method="bridge", replicates=96, key=1000).replicate_values)

    ups, downs = (np.array([value(sign * step * move) for move in np.eye(len(model.spot))]) for sign in (1, -1))
    samples = np.vstack([value(0 * model.spot), (ups - downs) / (2 * step)])
    print("The daily simulation's standard errors:", stats.sem(samples, axis=1), file=sys.stderr)
    return samples.mean(axis=1)


def tolerance_cases() -> Iterator[Case]:
    """Loose tolerances with no other argument, so that runs stop early. Some payoffs are rare."""
    model, months = jq.BlackScholes(100, 0.04, 0.2), jq.schedule(1, 12)

    def case(name: str, product: jq.Product, truth: float, tolerance: float, method: str = "auto") -> Case:
        def run(key: int, paths: object) -> tuple[np.ndarray, np.ndarray]:
            return jq.price(product, model, method=method, key=key, tolerance=tolerance).interval()

        return Case([f"{name}, to {tolerance:g}"], np.array([truth]), run)

    def call(strike: float) -> float:
        return oracles.black_scholes(100, strike, 0.04, 0.2, 1)

    for steps, strike in ((250, 100), (12, 70), (12, 100), (12, 130), (12, 170)):
        truth = references.asian_call(100, 0.04, 0.2, steps, strike)
        yield case(f"Asian at {strike}, {steps} fixings", jq.Asian(strike, jq.schedule(1, steps)), truth, 2e-4)
    for level in (120, 180):
        truth = oracles.discrete_knock_out(np.ones_like, 100, 0.04, 0.2, months, 20, level)
        yield case(f"no-touch at {level}", jq.Barrier(jq.Cash(1, 1), "out", months, upper=level), truth, 1e-3)
    for strike in (100, 160, 300):
        own = jq.Payoff(lambda spots, strike=strike: jax.numpy.maximum(spots[-1] - strike, 0), months)
        yield case(f"Payoff, call at {strike}", own, call(strike), 1e-2)
    yield case("call at 170, by regression", jq.European(170, 1), call(170), 1e-2, "regression")
    digital = (call(170 - 1e-3) - call(170 + 1e-3)) / 2e-3
    yield case("Payoff, digital at 170", jq.Payoff(lambda spots: spots[-1] > 170, months), digital, 1e-3)


def exact_greeks() -> Iterator[Case]:
    """Under Black-Scholes, where paths are exact. Theta follows from the others by the pricing equation."""
    model, months, names = jq.BlackScholes(100, 0.04, 0.2), jq.schedule(1, 12), (*GREEKS, "rho", "theta")

    def case(name: str, product: jq.Product, value: Callable[..., float], step: float = 0.05) -> Case:
        def run(**keywords: int) -> tuple[np.ndarray, np.ndarray]:
            result = jq.greeks(product, model, **keywords)
            return tuple(np.transpose([getattr(result, greek).interval() for greek in names]))

        truths = references.sensitivities(value, step=step)
        truths["theta"] = 0.04 * truths["price"] - 4 * truths["delta"] - 200 * truths["gamma"]
        return Case([f"{name}: {greek}" for greek in names], np.array([truths[greek] for greek in names]), run)

    def knock_out(*market: float) -> float:
        return oracles.discrete_knock_out(lambda s: np.maximum(s - 95, 0), *market, months, 20, 125, kink=95)

    def bermudan(spot: float, *market: float) -> float:
        return induction.bermudan(spot, 100, *market, months)

    yield case("Asian", jq.Asian(100, jq.schedule(1, 250)), references.asian_call)
    yield case("knock-out", jq.Barrier(jq.European(95, 1), "out", months, upper=125), knock_out)
    own = jq.Payoff(lambda spots: jax.numpy.all(spots < 125) * jax.numpy.maximum(spots[-1] - 95, 0), months)
    yield case("knock-out as a Payoff", own, knock_out)
    yield case("Bermudan put", jq.Bermudan(jq.European(100, 1, "put"), months), bermudan, 0.5)


def cases(group: str) -> Iterator[Case]:
    call = jq.European(100, 1)
    if group == "andersen":
        yield from (calls(f"Andersen {name}", *case) for name, case in ANDERSEN.items())
    elif group == "barriers":
        yield from (option_case(HESTON, call, **level) for level in ({"lower": 90}, {"lower": 99}, {"upper": 130}))
    elif group == "local":
        yield option_case(LOCAL, jq.European(90, 2, "put"))
        yield option_case(LOCAL, call, upper=130)
        yield option_case(LOCAL, jq.European(100, 2, "put"), lower=70)
    elif group == "weekly":
        yield desk_case("weekly barrier", *desk_trades.barrier(), backward.knock_out_call(*desk_trades.barrier())[:2])
    elif group == "note":
        yield desk_case("note", *desk_trades.note(), stepped_daily(*desk_trades.note()))
    elif group == "exact":
        yield from exact_greeks()
    elif group == "tolerance":
        yield from tolerance_cases()
    else:
        yield option_case(HESTON, call, greeks=True)
        yield option_case(HESTON, call, greeks=True, lower=90)
        yield option_case(LOCAL, call, greeks=True)


def main() -> None:
    groups = ["andersen", "barriers", "local", "exact", "greeks", "weekly", "note", "tolerance"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(groups)}; by default all")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--paths", type=int, default=4096, help="points in each replicate")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"no such group: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)

    print("| case | true value | covered | median half-width | RMS error | ratio |\n|---|---|---|---|---|---|")
    for case in (case for group in arguments.groups or groups for case in cases(group)):
        coverage = measure(case, arguments.seeds, arguments.paths)
        for name, truth, share, width, error in zip(case.names, case.truths, *coverage, strict=True):
            print(
                f"| {name} | {truth:.5g} | {share:.0%} | {width:.2g} | {error:.2g} | {width / error:.1f} |", flush=True
            )
