"""Stochastic-local and rough volatility: errors, and times beside their peers. Run it in a clone, for the tests' code.

python scripts/benchmark.py volatility [quotes] [note] [rough] [calibration] [constructions] [--plot FILE]
"""

import argparse
import itertools
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from environments import ROOT

import jaxqmc as jq
from benchmarks import desk_trades
from benchmarks.tables import table

PARTS = ("quotes", "note", "rough", "calibration", "constructions")
METHODS = ("forward", "bridge", "pca", "lt", "regression", "auto")
PEER_STEPS = 312  # as in McCrickerd and Pakkanen's paper


def timed(call: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def half_width(estimate: jq.Estimate) -> float:
    low, high = estimate.interval()
    return float(high - low) / 2


def published() -> jq.Model:
    """The case of Bayer, Ben Hammouda and Tempone (2020)."""
    return jq.RoughBergomi(1, 0, 0.235**2, 0.07, 1.9, -0.9)


def quotes() -> Iterator[list[object]]:
    """A plain vanilla would be priced under local volatility, and so would say nothing of the leverage."""
    from leverage import quoted

    rates, long = jq.HullWhite(quoted.RATE, 0.05, 0.01), [0.5, 1, 2, 5, 10]
    local = jq.LocalVolatility(quoted.SPOT, quoted.RATE, quoted.surface(long), quoted.DIVIDEND)
    usual, far = map(quoted.stochastic_local, (quoted.USUAL, quoted.FAR_FROM_FELLER))
    cases = {
        "xi 0.6": (usual, [1 / 6, 1, 5], quoted.along_the_path, 2**14),
        "xi 1": (far, [1 / 6, 1, 5], quoted.along_the_path, 2**14),
        "local volatility with Hull-White": (jq.Hybrid([local, rates], 0.3), [2, 10], lambda product: product, 2**12),
    }
    for name, (model, maturities, form, paths) in cases.items():
        rows = []
        for key, terms in enumerate(itertools.product(maturities, range(60, 131, 10))):
            product, value, vega = quoted.option(*terms)
            estimate = jq.price(form(product), model, key=key, paths=paths)
            rows.append([abs(estimate.value - value) / vega * 1e4, half_width(estimate) / vega * 1e4])
        errors, widths = np.transpose(rows)
        yield [name, f"{np.sum(errors <= widths)} of {len(rows)}", errors.mean(), errors.max(), np.median(widths)]


def note() -> Iterator[list[object]]:
    """The spots move before each price, so that each fits the leverage anew."""

    def trades(turn: int) -> list[tuple[jq.Product, jq.Model]]:
        product, model = desk_trades.note()
        market = model.spot + turn / 100, model.rate, model.surface
        others = {"correlation": model.correlation, "cash_dividends": model.cash_dividends}
        stochastic = jq.StochasticLocalVolatility(*market, 0.04, 1.5, 0.04, 0.6, -0.7, **others)
        return [(product, jq.LocalVolatility(*market, **others)), (product, stochastic)]

    rounds = [[timed(lambda trade=trade: jq.price(*trade)) for trade in trades(turn)] for turn in range(8)]
    for index, name in enumerate(("local", "stochastic-local")):
        product, model = trades(0)[index]
        gradient = jax.grad(lambda model, product=product: jq.price(product, model).value)
        slopes = [timed(lambda gradient=gradient, model=model: gradient(model))[0] for _ in range(2)]
        later = [(row[index][0], row[index][0] / row[0][0]) for row in rounds[1:]]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        first, estimate = rounds[0][index]
        yield [name, half_width(estimate), first, *map(statistics.median, zip(*later, strict=True)), *slopes, peak]


def rough() -> Iterator[list[object]]:
    """The peer takes as many paths as bring its sampling error alone down to our half-width, which has the bias too."""
    from hybrid_scheme import mixed_estimator

    model = published()
    for strike in (1.0, 0.8, 1.2):
        product = jq.European(strike, 1, "put" if strike < 1 else "call")
        runs = [timed(lambda product=product, key=key: jq.price(product, model, key=key)) for key in range(9)]
        width = statistics.median(half_width(estimate) for _, estimate in runs)
        seconds = statistics.median(seconds for seconds, _ in runs[1:])
        pilot = mixed_estimator(model, [strike], 1, PEER_STEPS, 2**14, 0)[1, 0]
        pairs = min(round(2**14 * (1.96 * pilot / width) ** 2), 2**22)
        peer, (value, error) = timed(lambda k=strike, n=pairs: mixed_estimator(model, [k], 1, PEER_STEPS, n, 1))
        ours = [f"{runs[0][1].value:.5f}", width, runs[0][0], seconds]
        yield [f"{strike:g}", *ours, f"{value[0]:.5f}", 1.96 * error[0], peer, peer / seconds]


def calibration() -> Iterator[list[object]]:
    truth, maturities = published(), np.array([0.1, 0.25, 0.5, 1, 1.5, 2])
    strikes = np.exp(0.2 * np.outer(np.sqrt(maturities), np.linspace(-1.6, 0.8, 10)))
    prices = np.vectorize(lambda strike, time: jq.price(jq.European(strike, time), truth, key=1).value)
    volatilities = jq.implied_volatility(prices(strikes, maturities[:, None]), 1, strikes, maturities[:, None])
    surface, guess = jq.ImpliedSurface(maturities, strikes, volatilities), jq.RoughBergomi(1, 0, 0.04, 0.25, 1, -0.5)
    start, fit = time.perf_counter(), jq.calibrate(guess, surface)
    found = [f"{getattr(fit.model, name):.4g}" for name in ("variance", "hurst", "eta", "rho")]
    yield [time.perf_counter() - start, np.abs(fit.errors).max() * 1e4, *found]


def constructions(plot: str | None) -> Iterator[list[object]]:
    """The standard deviation of one replicate, as in the paper."""
    product, sizes = jq.Asian(1, jq.schedule(1, 64)), 2 ** np.arange(6, 15, 2)
    methods = {"Monte Carlo": {"method": "forward", "points": jq.PseudoRandom()}}
    methods |= {name: {"method": name} for name in METHODS}
    errors = {}
    for name, keywords in methods.items():
        estimates = [jq.price(product, published(), paths=int(size), replicates=32, **keywords) for size in sizes]
        errors[name] = [float(np.std(estimate.replicate_values, ddof=1)) for estimate in estimates]
        yield [name, *errors[name]]
    if plot:
        from matplotlib.figure import Figure

        axes = (figure := Figure(figsize=(6.4, 4.2), layout="constrained")).subplots()
        for name, row in errors.items():
            axes.loglog(sizes, row, marker="o", label=name)
        axes.set_xscale("log", base=2)
        axes.set(xlabel="points", ylabel="standard deviation of one replicate", title="Asian call under rough Bergomi")
        axes.legend(ncols=2)
        figure.savefig(plot, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--plot", help="a file for the figure of the constructions")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"PART must be one of {', '.join(PARTS)}, got {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    sys.path.append(str(ROOT / "tests"))
    tables = {
        # The note comes first, since the peak of memory is the whole process's.
        "note": (
            "The desk's note",
            "model | half-width | first, s | later, s | ratio | first gradient, s | later, s | peak, GiB",
            note(),
        ),
        "quotes": (
            "Vanillas beside their quotes, in basis points of volatility",
            "model | inside | mean error | largest | median half-width",
            quotes(),
        ),
        "rough": (
            "Rough Bergomi beside the hybrid scheme with the mixed estimator",
            "strike | price | half-width | first, s | later, s | the peer's price | half-width | s | ratio",
            rough(),
        ),
        "calibration": (
            "Rough Bergomi fitted to 60 quotes",
            "s | largest error, basis points | variance | hurst | eta | rho",
            calibration(),
        ),
        "constructions": (
            "An Asian call under rough Bergomi",
            "method | 2^6 points | 2^8 | 2^10 | 2^12 | 2^14",
            constructions(options.plot),
        ),
    }
    for name, arguments in tables.items():
        if name in (options.parts or PARTS):
            table(*arguments)
