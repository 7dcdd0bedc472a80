"""Errors and times under random rates, and the cost of a quanto. It needs the tests' formulas, so run it in a clone.

python scripts/benchmark.py rates [--keys N]
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np
from environments import ROOT

import jaxqmc as jq
from benchmarks import desk_trades
from benchmarks.tables import table


def timed(product: jq.Product, model: jq.Model, key: int) -> tuple[float, float, float]:
    """The seconds, and the interval."""
    start = time.perf_counter()
    low, high = map(float, jq.price(product, model, key=key).interval())
    return time.perf_counter() - start, low, high


def coverage(keys: int) -> Iterator[list[object]]:
    sys.path.append(str(ROOT / "tests"))
    import gaussian_rates

    asset, flat = jq.BlackScholes(100, 0.035, 0.25, 0.01), jq.HullWhite(0.035, 0.04, 0.012)
    curved = jq.HullWhite(jq.Curve([2, 6, 20], [0.02, 0.035, 0.04]), 0.03, jq.Curve([2, 6, 20], [0.012, 0.01, 0.008]))
    bermudan = jq.Swaption(jq.Swap(0.035, np.arange(2, 16), start=1), np.arange(1, 15))
    cases = {
        f"A twelve-year call, with a correlation of {tie}": (
            jq.European(120, 12),
            jq.Hybrid([asset, flat], tie),
            gaussian_rates.option(asset, flat, tie, 120, 12),
        )
        for tie in (-0.5, 0.9)
    }
    for name, model in (("flat", flat), ("sloping", curved)):
        cases[f"A Bermudan swaption on {name} curves"] = bermudan, model, gaussian_rates.swaption(model, bermudan)
    for name, (product, model, value) in cases.items():
        jax.clear_caches()
        seconds, low, high = np.transpose([timed(product, model, key) for key in range(keys)])
        covered, widths = np.sum((low < value) & (value < high)), (high - low) / 2
        yield [name, f"{covered} of {keys}", np.median(widths), widths.max(), seconds[0], np.median(seconds[1:])]


def quanto_cost() -> Iterator[list[object]]:
    """The trades take turns, so that both see the same machine."""
    trades = {name: desk_trades.TRADES[name]() for name in ("note", "quanto-note")}
    rounds = [[timed(*trade, key)[0] for trade in trades.values()] for key in range(10)]
    for index, name in enumerate(trades):
        later = [(row[index], row[index] / row[0]) for row in rounds[1:]]
        yield [name, *map(statistics.median, zip(*later, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keys", type=int, default=100)
    keys = parser.parse_args().keys
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    table("Intervals", "trade | covered | median half-width | widest | first call, s | later, s", coverage(keys))
    table("The desk's note, with one share quanto", "trade | later call, s | ratio", quanto_cost())


if __name__ == "__main__":
    main()
