"""Check prices against known values on this machine's GPU, time it beside the CPU, and print a table for a report.

    python scripts/check_device.py [--float32] [--only WORD ...]

It takes a few minutes, and runs on a CPU alone too. The exit status is 1 if a price is wrong.
"""

import argparse
import functools
import json
import os
import platform
import sys
from pathlib import Path

import jax
from benchmarks.tables import figure
from benchmarks.tasks import timed
from paper_problems import PROBLEMS

import jaxqmc as jq

DESK = Path(__file__).parent.parent / "tests" / "data" / "desk.json"
FROM_DESK = (
    "american-01",
    "dividends-european-01",
    "implied-02",
    "merton-01",
    "heston-barrier-02",
    "daily-knock-in-01",
)
# The paper's prices are good to this.
PAPER_ERROR = 3e-5


def cases() -> dict[str, tuple[jq.Product, jq.Model, float, float]]:
    """Each with its true price, and the error of that."""
    expected = {trade["id"]: trade["expected"] for trade in json.loads(DESK.read_text())["trades"]}
    return {name: (*problem.build(), problem.price, PAPER_ERROR) for name, problem in PROBLEMS.items()} | {
        str(trade.id): (trade.product, trade.model, expected[trade.id]["price"], expected[trade.id]["tolerance"])
        for trade in jq.load_book(DESK)
        if trade.id in FROM_DESK
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of the trades to run")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    jax.config.update("jax_enable_compilation_cache", False)
    chosen = {name: case for name, case in cases().items() if any(word in name for word in options.only)}
    if not chosen:
        parser.error(f"--only matches none of {', '.join(cases())}")
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    print(
        f"{jax.local_device_count()} x {device.device_kind}; {os.cpu_count()} CPU cores, {platform.machine()}; "
        f"jax {jax.__version__}; {'float32' if options.float32 else 'float64'}; default arguments\n\n"
        "| trade | price | less the true one | right | first call, s | later, s | on the CPU, s | CPU over device |\n"
        + "|---" * 8
        + "|"
    )
    wrong = 0
    for name, (product, model, truth, slack) in chosen.items():
        call = functools.partial(jq.price, product, model, progress=False)
        first, (later, estimate) = timed(call)[0], timed(call, 2)
        on_cpu = later
        if device != cpu:
            with jax.default_device(cpu):
                call(paths=1)
                on_cpu = timed(call)[0]
        error = float(estimate) - truth
        right = abs(error) <= 4 * float(estimate.stderr) + float(estimate.bias) + slack <= 0.01 * truth
        wrong += not right
        cells = [name, str(estimate).split(" (")[0], f"{error:+.1e}", "yes" if right else "NO"]
        print(f"| {' | '.join(map(figure, [*cells, first, later, on_cpu, on_cpu / later]))} |", flush=True)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
