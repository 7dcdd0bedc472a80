"""How many times less variance, multiplied by CPU time, "auto" has than "regression" on barriers and autocallables.

python scripts/benchmark.py barriers [--dates 4 12 52] [--calls N] [--paths N] [--only WORD ...]

Both methods get the default points and size. The time is that of whole warm calls of `price`, with their fits.
"""

import argparse
import time

import jax
import numpy as np

import jaxqmc as jq

METHODS, REPLICATES = ("regression", "auto"), 16
ONE = jq.BlackScholes(100, 0.04, 0.2)
THREE = jq.BlackScholes(100, 0.04, [0.2, 0.25, 0.3], correlation=0.5)
CALL, PUT = jq.European(100, 1), jq.European(100, 1, "put")
WORST_PUT = jq.Rainbow(100, 1, "put", on="min")


def contracts(dates: int) -> dict[str, tuple[jq.Product, jq.Model]]:
    """Options of one year, and notes of two."""
    times = jq.schedule(1, dates)
    note = jq.Autocallable(jq.schedule(2, dates), 100, coupon=0.16 / dates, coupon_barrier=0.8, knock_in=0.7)
    return {
        "one-touch at 110": (jq.Barrier(jq.Cash(1, 1), "in", times, upper=110), ONE),
        "call, out at 130": (jq.Barrier(CALL, "out", times, upper=130), ONE),
        "call, out at 90": (jq.Barrier(CALL, "out", times, lower=90), ONE),
        "put, in at 80": (jq.Barrier(PUT, "in", times, lower=80), ONE),
        "call, out at 80 or 130": (jq.Barrier(CALL, "out", times, upper=130, lower=80), ONE),
        "Asian call, out at 130": (jq.Barrier(jq.Asian(100, times), "out", upper=130), ONE),
        "put on the worst of three, in at 70": (jq.Barrier(WORST_PUT, "in", times, lower=70, on="min"), THREE),
        "autocallable": (note, ONE),
        "autocallable, worst of three": (note, THREE),
    }


def measure(product: jq.Product, model: jq.Model, calls: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """For each method, the variance of one call's price and the median of its CPU seconds. The methods take turns."""
    values, seconds = np.zeros((len(METHODS), calls, REPLICATES)), np.zeros((len(METHODS), calls))
    for key in range(calls):
        for row, method in enumerate(METHODS):
            start = time.process_time()
            estimate = jq.price(product, model, method=method, paths=paths, replicates=REPLICATES, key=key)
            values[row, key] = estimate.replicate_values
            seconds[row, key] = time.process_time() - start
    # The first calls compile.
    return np.var(values, axis=(1, 2), ddof=1) / REPLICATES, np.median(seconds[:, 1:], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dates", type=int, nargs="+", default=[4, 12, 52])
    parser.add_argument("--calls", type=int, default=8, help="for each method; 8 measure a gain to about 20%%")
    parser.add_argument("--paths", type=int, default=2**12, help="points in each replicate")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of the contracts to run")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(
        "| contract | dates | error, regression | error, auto | ms, regression | ms, auto | gain |"
        + "\n|---"
        + "|---" * 6
        + "|"
    )
    for dates in arguments.dates:
        for name, (product, model) in contracts(dates).items():
            if any(word in name for word in arguments.only):
                (theirs, ours), (their_time, our_time) = measure(product, model, arguments.calls, arguments.paths)
                cells = f"{theirs**0.5:.1e} | {ours**0.5:.1e} | {1e3 * their_time:.0f} | {1e3 * our_time:.0f}"
                print(f"| {name} | {dates} | {cells} | {theirs * their_time / (ours * our_time):.1f} |", flush=True)
