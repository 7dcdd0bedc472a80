"""How long a user waits, beside an earlier release in the same run. Run it in a clone, on an idle machine.

    python scripts/benchmark.py latency [--release COMMIT] [--rounds N] [--only PART ...]

The two take turns, each measurement in a new process, and the least time of all rounds counts. The product is the
paper's Asian in float64, with default arguments, unless a row says otherwise.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from environments import unpack_release
from paper_problems import PROBLEMS

from benchmarks.books import ROOT, seconds, write_book
from benchmarks.processes import measure
from benchmarks.tables import table

Times = Iterator[dict[str, float]]


def first_call(name: str) -> Times:
    from benchmarks.tasks import jq, timed, warm

    call = functools.partial(getattr(jq, name), *PROBLEMS["Asian"].build())
    yield {f"first `{name}`, s": timed(call)[0]}
    yield {f"later `{name}`, ms": 1e3 * warm(call, 5)}


def later_calls() -> Times:
    from benchmarks.tasks import jax, jq, warm

    product, model = PROBLEMS["Asian"].build()
    call = functools.partial(jq.price, product, model)
    under_jit = jax.jit(lambda model: jq.price(product, model).value)
    yield {"8 x 32 paths, ms": 1e3 * warm(functools.partial(call, paths=32, replicates=8), 50)}
    yield {"`tolerance=2e-4`, ms": 1e3 * warm(functools.partial(call, tolerance=2e-4), 10)}
    yield {"under the user's `jit`, ms": 1e3 * warm(lambda: under_jit(model), 5)}


def per_step() -> Times:
    from benchmarks.tasks import jax, jq, warm

    for method in ("regression", "auto"):
        call = functools.partial(jq.price, *PROBLEMS["Asian"].build(), method=method)
        yield {f"`{method}`, {jax.numpy.zeros(()).dtype}, ns a path and step": 1e9 * warm(call, 15) / (250 * 2**16)}


def reading(book: str) -> Times:
    from benchmarks.tasks import jq, timed

    yield {"`load_book` of 100,000 rows, s": timed(lambda: len(jq.load_book(book)))[0]}


def calls(tree: Path, scratch: Path) -> Times:
    for task, *arguments in (("first_call", "price"), ("first_call", "greeks"), ("later_calls",)):
        yield from measure(f"latency.{task}", *arguments, tree=tree)


def steps(tree: Path, scratch: Path) -> Times:
    for x64 in (True, False):
        yield from measure("latency.per_step", x64=x64, tree=tree)


def command(tree: Path, scratch: Path) -> Times:
    write_book(scratch / "book.csv", 1)
    second = [seconds(scratch / "book.csv", scratch / "cache", None, tree)[0] for _ in range(2)][1]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import jax"], check=True)
    yield {"`jaxqmc price` on one trade, second run, less importing JAX, s": second - (time.perf_counter() - start)}


def books(tree: Path, scratch: Path) -> Times:
    write_book(scratch / "book.csv", 10_000)
    yield {"10,000 Asians to 1e-3, empty cache, s": seconds(scratch / "book.csv", scratch / "cache", 1e-3, tree)[0]}
    write_book(scratch / "book.csv", 100_000)
    yield from measure("latency.reading", str(scratch / "book.csv"), tree=tree)


def main() -> None:
    parts = {part.__name__: part for part in (calls, steps, command, books)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", default="5ced967", help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=3, help="the books run once")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    best: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as release:
        trees = [unpack_release(options.release, Path(release)), ROOT]
        for name in options.only:
            for tree in trees * (1 if name == "books" else options.rounds):
                with tempfile.TemporaryDirectory() as scratch:
                    for label, value in (item for row in parts[name](tree, Path(scratch)) for item in row.items()):
                        pair = best.setdefault(label, [float("inf")] * 2)
                        pair[trees.index(tree)] = min(pair[trees.index(tree)], value)
    rows = ([label, before, now, now / before] for label, (before, now) in best.items())
    table(f"On {os.cpu_count()} cores", f"measure | {options.release} | today | ratio", rows)
