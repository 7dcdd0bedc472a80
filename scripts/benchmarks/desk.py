"""A desk's trades and their risk, beside an earlier release in the same run. Run it in a clone, on an idle machine.

    python scripts/benchmark.py desk [--release COMMIT] [--seconds S] [--alone] [TRADE:JOB ...]

The trades are those of desk_trades.py, and a job is price, gradient or greeks. Each runs in a new process with default
arguments, in float64 and with no compilation cache: once, again with another key, and then for the next day if it is a
price. The times include building the model. A process that passes the cap is stopped, and its results so far count.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from environments import ROOT, unpack_release

JOBS = ["note:price", "note:gradient", "note:greeks", "barrier:price", "barrier:gradient"]
JOBS += ["own-note:price", "own-note:gradient", "five-shares:price", "weekly-note:price", "put:price"]
JOBS += ["final-note:price", "short-note:price", "rough-note:price", "rough-note:gradient"]
MEMORY = 20 * 2**30


def work(name: str) -> None:
    """Print one line of JSON for each call."""
    import jax

    import jaxqmc as jq
    from benchmarks.desk_trades import TRADES

    jax.config.update("jax_enable_x64", True)
    trade, job = name.split(":")
    for key, day in [(0, 0), (1, 0), (2, 1)][: 3 if job == "price" else 2]:
        start, half_width = time.perf_counter(), None
        product, model = TRADES[trade](day)
        if job == "gradient":
            jax.block_until_ready(jax.grad(lambda model, p=product, k=key: jq.price(p, model, key=k).value)(model))
        else:
            estimate = jq.price(product, model, key=key) if job == "price" else jq.greeks(product, model, key=key).price
            half_width = float(estimate.interval()[1] - estimate.value)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(json.dumps([time.perf_counter() - start, peak, half_width]), flush=True)


def measure(name: str, tree: Path, seconds: float) -> list[list[float]]:
    settings = os.environ | {"PYTHONPATH": str(tree), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    process = subprocess.Popen(
        [sys.executable, "-m", __spec__.name, "--work", name],
        cwd=ROOT / "scripts",
        env=settings,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY)),
    )
    try:
        output = process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        process.kill()
        output = process.communicate()[0]
    return [json.loads(line) for line in output.splitlines()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="TRADE:JOB", default=JOBS)
    parser.add_argument("--release", default="184fa8b", help="the commit to compare with")
    parser.add_argument("--seconds", type=float, default=700, help="the cap on each process")
    parser.add_argument("--alone", action="store_true", help="leave the release out")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(options.work)
    print("| job | code | first call, s | later, s | next day, s | peak, GiB | mean half-width |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as release:
        trees = {} if options.alone else {options.release: unpack_release(options.release, Path(release))}
        for name in options.jobs:
            for label, tree in (trees | {"today": ROOT}).items():
                calls = measure(name, tree, options.seconds)
                times = [*(f"{call[0]:.3g}" for call in calls), "", "", ""][:3]
                widths = [call[2] for call in calls if call[2] is not None]
                peak = f"{calls[-1][1]:.1f}" if calls else ""
                cells = name, label, *times, peak, f"{sum(widths) / len(widths):.2g}" if widths else ""
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
