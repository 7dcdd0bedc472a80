"""Time jaxqmc beside its peers, on whatever device is present. Run it on an idle machine.

    python scripts/benchmark.py [paper] [--only PART ...] [--quick] [--plot FILE]

QuantLib and QMCPy come with the `bench` extra, and are skipped if they are absent.
"""

import argparse
import importlib.util
import os
import platform
from collections.abc import Iterable
from typing import Any

from paper_problems import PROBLEMS

from benchmarks.processes import measure
from benchmarks.tables import figure, table

TOLERANCE = 2e-4


def peer(options: argparse.Namespace, task: str, *arguments: Any, patience: float = 1) -> list[dict[str, Any]]:
    package = {"quantlib": "QuantLib", "qmcpy": "qmcpy"}.get(task)
    if package and importlib.util.find_spec(package) is None:
        return []
    return measure(f"peers.{task}", *arguments, seconds=patience * options.seconds, gib=options.gib)


def speed(options: argparse.Namespace) -> None:
    paths, replicates = (2**10, 2) if options.quick else (2**14, 8)
    size, rows = paths * 250 * 1e-9, []
    baseline = min(run["seconds"] for run in peer(options, "numpy_speed", "Asian", paths, replicates, patience=3))
    baseline /= replicates * size
    rows.append(["NumPy baseline", "float64", baseline, 1, ""])
    if runs := peer(options, "quantlib", [paths] * 3, False):
        quantlib = min(run["seconds"] for run in runs) / size
        rows.append(["QuantLib, Sobol and bridge", "float64", quantlib, baseline / quantlib, ""])
    methods = ["regression"] if options.quick else ["regression", "forward", "auto"]
    for x64 in (True,) if options.quick else (True, False):
        for method, run in zip(
            methods, measure("tasks.speed", "Asian", methods, paths, replicates, 7, x64=x64), strict=True
        ):
            each = run["seconds"] / (replicates * size)
            rows.append([f"jaxqmc, {method}", "float64" if x64 else "float32", each, baseline / each, run["first"]])
    header = "pricer | type | ns a path and step | times faster than NumPy | compilation, s"
    table(f"Speed on the Asian, {replicates} x {paths} paths", header, rows)


def efficiency(options: argparse.Namespace) -> None:
    def row(name: str) -> list[Any]:
        problem, size = PROBLEMS[name], 2**14 * PROBLEMS[name].dimension * 1e-9
        paper, auto = measure("tasks.speed", name, ["regression", "auto"], 2**14, 32, 1)
        gain = (paper["deviation"] / auto["deviation"]) ** 2 * paper["seconds"] / auto["seconds"]
        baseline = min(run["seconds"] for run in peer(options, "numpy_speed", name, 2**14, 1, patience=3)) / size
        speeds = " / ".join(map(figure, (baseline, paper["seconds"] / size / 32, auto["seconds"] / size / 32)))
        return [
            name,
            f"{auto['value'] - problem.price:+.1e}",
            paper["deviation"],
            auto["deviation"],
            speeds,
            gain,
        ]

    header = (
        "problem | auto less reference | deviation, regression | deviation, auto | "
        "ns a path and step: NumPy / regression / auto | variance x time, regression over auto"
    )
    table("Accuracy of one replicate of 2^14 points, from 32 replicates", header, map(row, PROBLEMS))


def to_error(options: argparse.Namespace) -> None:
    curves: dict[str, dict[str, list[dict[str, Any]]]] = {}

    def rows(name: str) -> Iterable[list[Any]]:
        cold, warm, *curve = measure("tasks.to_tolerance", name, TOLERANCE)
        ladder = [125 * TOLERANCE, 25 * TOLERANCE, 5 * TOLERANCE, TOLERANCE]
        peers = {"NumPy baseline": peer(options, "numpy_curve", name, TOLERANCE)}
        peers["QMCPy"] = peer(options, "qmcpy", name, ladder, False, patience=8 if name == "Asian" else 1)
        if name == "Asian":
            peers["QMCPy with control"] = peer(options, "qmcpy", name, ladder, True, patience=8)
            peers["QuantLib with control"] = peer(options, "quantlib", [2**power for power in range(10, 22)], True)
            peers["density recursion"] = peer(options, "recursion")
        curves[name] = {"jaxqmc, auto": curve, **peers}
        yield [name, "jaxqmc, warm", warm["seconds"], 1]
        yield [name, "jaxqmc, with compilation", cold["seconds"], cold["seconds"] / warm["seconds"]]
        for label, runs in peers.items():
            # A true error can dip by luck, so it must stay down.
            met = [run for index, run in enumerate(runs) if all(later["error"] <= TOLERANCE for later in runs[index:])]
            if met:
                yield [name, label, met[0]["seconds"], met[0]["seconds"] / warm["seconds"]]
            else:
                best = f"{runs[-1]['error']:.1e} after {runs[-1]['seconds']:.1f} s" if runs else "no result"
                yield [name, label, f"not reached: {best}", ""]

    header = "problem | pricer | seconds | over jaxqmc, warm"
    table(f"Time to a 95% half-width of {TOLERANCE:g}", header, (row for name in PROBLEMS for row in rows(name)))
    if options.plot:
        plot(curves, options.plot)


def plot(curves: dict[str, dict[str, list[dict[str, Any]]]], path: str) -> None:
    from matplotlib.figure import Figure

    sheet = Figure(figsize=(9, 6.5), layout="constrained")
    for axes, (name, pricers) in zip(sheet.subplots(2, 2).flat, curves.items(), strict=True):
        for index, (label, runs) in enumerate(pricers.items()):
            runs = [run for run in runs if run["error"] > 1e-8]
            if runs:
                axes.loglog(
                    *([run[key] for run in runs] for key in ("seconds", "error")),
                    "o-",
                    ms=3,
                    color=f"C{index}",
                    label=label,
                )
        axes.axhline(TOLERANCE, color="grey", linestyle=":")
        axes.set(title=name, xlabel="seconds, warm", ylabel="error")
        axes.legend(fontsize=8)
    sheet.savefig(path, dpi=90)


def scaling(options: argparse.Namespace) -> None:
    def rows() -> Iterable[list[Any]]:
        (base,) = measure("tasks.scaling", 250, 2**16, 2)
        if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1:
            one, two = (measure("tasks.scaling", 250, 2**16, 2, cores=cores)[0]["seconds"] for cores in (1, 2))
            yield ["time on one core, over two", one / two]
        (more,) = measure("tasks.scaling", 250, 2**16, 20)
        yield ["ten times the paths: time", more["seconds"] / base["seconds"]]
        yield ["ten times the paths: peak memory", more["MiB"] / base["MiB"]]
        yield [
            "ten times the steps: time",
            measure("tasks.scaling", 2500, 2**16, 2)[0]["seconds"] / base["seconds"],
        ]
        short, long = (measure("tasks.scaling", steps, 2**10, 2, "pca")[0]["seconds"] for steps in (2000, 20000))
        yield ["PCA at 20,000 steps, over 2,000: time", long / short]
        yield [
            "value and gradient at 2 x 2^20 paths: peak MiB",
            measure("tasks.scaling", 250, 2**20, 2, "regression", True)[0]["MiB"],
        ]
        for label, run in zip(("", ", both under jit"), measure("tasks.strikes"), strict=True):
            yield [f"100 strikes by vmap, over one price{label}", run["ratio"]]
        for name, paths in (("Asian", 2**13), ("basket", 2**10)):
            yield [
                f"gradient in every input, over one price: {name}, auto",
                measure("tasks.gradient_cost", name, paths)[0]["ratio"],
            ]

    table("Scaling, on the Asian under regression unless stated", "measure | result", rows())


def sweep(options: argparse.Namespace) -> None:
    title = "Variance x time of the paper's best method over auto: 64 even or uneven dates, three strikes or levels"
    table(title, "product | volatility | least | median", (run.values() for run in measure("tasks.sweep")))


PARTS = {part.__name__: part for part in (speed, efficiency, to_error, scaling, sweep)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="a small run of the speed table, to see that it works")
    parser.add_argument("--plot", help="a PNG file for error against time")
    parser.add_argument(
        "--seconds", type=float, default=20, help="cap on a peer's time; QMCPy's Asian gets 8 times this"
    )
    parser.add_argument("--gib", type=float, default=16, help="cap on a peer's memory")
    options = parser.parse_args()
    print(f"{measure('tasks.device')[0]['text']}; {os.cpu_count()} cores, {platform.machine()}")
    for name in ["speed"] if options.quick else options.only:
        PARTS[name](options)
