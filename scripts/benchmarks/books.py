"""Time `jaxqmc price` on books of Asians, each run in a process of its own.

    python scripts/benchmark.py books [--trades 1 1000 10000] [--tolerance 1e-3]

The trades have 250 different numbers of fixings. The one-trade file holds the longest. "Cold" runs start with
an empty compilation cache, and "warm" runs with the cache that the cold run left.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def write_book(path: Path, trades: int) -> None:
    generator = random.Random(0)
    lines = ["id,product,kind,strike,maturity,steps,spot,rate,volatility"]
    for index in range(trades):
        kind, steps = generator.choice(["call", "put"]), 252 - index % 250
        strike, maturity = generator.uniform(90, 110), generator.uniform(0.5, 2)
        volatility = generator.uniform(0.15, 0.35)
        lines.append(f"{index},Asian,{kind},{strike:.2f},{maturity:.4f},{steps},100,0.04,{volatility:.4f}")
    path.write_text("\n".join(lines))


def seconds(book: Path, cache: Path, tolerance: float | None, tree: Path = ROOT) -> tuple[float, float]:
    """The wall time and the processor time of one run of the jaxqmc in the folder `tree`."""
    command = [sys.executable, "-m", "jaxqmc", "price", str(book), "--format", "json", "--no-progress"]
    command += [] if tolerance is None else ["--tolerance", str(tolerance)]
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(cache), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    start, before = time.perf_counter(), os.times()
    output = subprocess.check_output(command, cwd=tree, env=environment)
    wall, after = time.perf_counter() - start, os.times()
    if not all(row["converged"] for row in json.loads(output)["results"]):
        sys.exit(f"some trade of {book.name} missed the tolerance")
    return wall, sum(after[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trades", type=int, nargs="+", default=[1, 1000, 10_000], help="the books' sizes")
    parser.add_argument("--tolerance", type=float, default=1e-3)
    flags = parser.parse_args()
    print("| trades | cold | warm | against the row above, cold | warm | processor time, cold | warm |")
    print("|---:" * 7 + "|")
    previous = None
    with tempfile.TemporaryDirectory() as folder:
        for trades in flags.trades:
            book = Path(folder, f"{trades}.csv")
            write_book(book, trades)
            runs = [seconds(book, Path(folder, f"cache-{trades}"), flags.tolerance) for _ in range(2)]
            wall, processor = zip(*runs, strict=True)
            ratios = [f"{wall[run] / previous[run]:.1f} x" if previous else "" for run in range(2)]
            cells = [
                f"{trades:,}",
                *(f"{x:.1f} s" for x in wall),
                *ratios,
                *(f"{x:.1f} s" for x in processor),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
            previous = wall
