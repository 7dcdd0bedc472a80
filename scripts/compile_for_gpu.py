"""Compile prices and gradients for an A100 without one, and report their kernels, memory and time to compile.

    pip install ".[cuda13]"
    python scripts/compile_for_gpu.py [--all] [--only WORD ...] [--float64] [--method M] [--save FOLDER]

This says nothing about run time.
"""

import argparse
import os
import re
import time
from pathlib import Path
from typing import Any

from paper_problems import PROBLEMS

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 85000000000 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "A100"
"""


def count_kernels(text: str) -> tuple[int, int]:
    """The fusions and library calls of a compiled module, and how many of those run for each block of points."""
    inner = set(re.findall(r" fusion\(.*calls=(%[\w.\-]+)", text))
    bodies = [body for body in text.split("\n}\n") if not inner & set(re.findall(r"^(%[\w.\-]+) \(", body, re.M))]
    kernels = [re.findall(r" (?:fusion|custom-call)\(.*", body) for body in bodies]
    # The work on a block is checkpointed. Some of its kernels have lost their names, but they share a body with others.
    in_loop = [own for own in kernels if sum("/checkpoint/" in line for line in own) > len(own) / 4]
    return sum(map(len, kernels)), sum(map(len, in_loop))


def most_in_a_step(text: str) -> int:
    """The most kernels in one turn of a loop over time."""
    bodies = {re.findall(r"^(%[\w.\-]+) \(", body, re.M)[-1]: body for body in text.split("\n}\n") if "\n%" in body}
    # The repair of quotes has checkpointed loops too.
    loops = re.findall(r" while\((?!.*_moves).*body=(%[\w.\-]+).*closed_call/checkpoint/(?!cond)", text)
    return max((len(re.findall(r" (?:fusion|custom-call)\(", bodies[name])) for name in loops), default=0)


def others() -> dict[str, tuple[object, object]]:
    """Trades that hold every other product and model between them."""
    from benchmarks import desk_trades

    import jaxqmc as jq

    months, call, put = jq.schedule(1, 12), jq.European(100, 1), jq.European(100, 1, "put")
    one, two = jq.BlackScholes(100, 0.04, 0.2), jq.BlackScholes([100, 90], 0.04, [0.2, 0.3], correlation=0.5)
    variance, jumps, asian = (0.04, 1.5, 0.04, 0.5, -0.7), (0.3, -0.1, 0.1), jq.Asian(100, months)
    quotes = jq.ImpliedSurface([0.5, 1], [80, 100, 120], [[0.25, 0.2, 0.18], [0.24, 0.21, 0.19]])
    note, rates = jq.Autocallable(months, 100, coupon=0.01, knock_in=0.7), jq.HullWhite(0.04, 0.05, 0.01)
    return {
        "portfolio": (jq.Portfolio([call, jq.Digital(100, 1), jq.Lookback(100, months)]), one),
        "rainbow": (jq.Rainbow(100, 1), two),
        "autocallable": (note, two),
        "payoff that jumps": (jq.Payoff(lambda spots: (spots < 120).all() * spots[-1], months), one),
        "Bermudan": (jq.Bermudan(put, months), one),
        "American": (jq.American(put), one),
        "cancellable": (jq.Cancellable(note, months[:-1], 1), two),
        "cash dividends": (asian, jq.BlackScholes(100, 0.04, 0.2, cash_dividends=jq.Dividends([0.5], [2]))),
        "local volatility": (asian, jq.LocalVolatility(100, 0.04, quotes)),
        "stochastic-local": (asian, jq.StochasticLocalVolatility(100, 0.04, quotes, *variance)),
        "rough Bergomi": (asian, jq.RoughBergomi(100, 0.04, 0.04, 0.1, 1.5, -0.7)),
        "desk note": desk_trades.note(),
        "quanto note": desk_trades.quanto_note(),
        "random rates": (jq.OnAssets(asian, 0), jq.Hybrid([one, rates], 0.3)),
        "cap": (jq.Cap(0.04, [2, 3], start=1), rates),
        "swaption": (jq.Swaption(jq.Swap(0.04, [2, 3, 4], start=1), [1, 2, 3]), rates),
        "Heston barrier": (jq.Barrier(call, "out", lower=90, continuous=True), jq.Heston(100, 0.04, *variance)),
        "Merton": (asian, jq.Merton(100, 0.04, 0.2, *jumps)),
        "Bates": (asian, jq.Bates(100, 0.04, *variance, *jumps)),
        "variance gamma": (asian, jq.VarianceGamma(100, 0.04, 0.12, 0.2, -0.14)),
        "normal inverse Gaussian": (asian, jq.NormalInverseGaussian(100, 0.04, 15, -5, 0.5)),
    }


def shapes_on(device: object, tree: object) -> object:
    """The pytree with each number replaced by its shape on the device, which is all that compiling needs."""
    import jax
    import numpy as np

    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array([device]), ("device",)), jax.sharding.PartitionSpec())
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=sharding), tree)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--all", action="store_true", help="add the gradients of all other products and models")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of the trades to compile")
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--save", type=Path, help="a folder for the compiled modules, as text")
    options = parser.parse_args()
    os.environ.update(
        JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_PLATFORMS="cpu", JAX_ENABLE_X64=str(int(options.float64))
    )
    import jax
    from jax.experimental import topologies

    import jaxqmc as jq

    def mean(f: Any) -> jax.Array:
        return jq.expect(f, f.dimension, paths=2**14).value

    device = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]
    print("| trade | program | kernels | in the sampling loop | in a step | scratch, MiB | tracing, s | compiling, s |")
    print("|---" * 8 + "|")
    trades = {name: problem.build() for name, problem in PROBLEMS.items()} | (others() if options.all else {})
    for name, (product, model) in trades.items():
        if not any(word in name for word in options.only):
            continue

        def value(model: jq.Model, product: jq.Product = product) -> jax.Array:
            return jq.price(product, model, method=options.method, paths=2**14).value

        programs = {"gradient": (jax.value_and_grad(value), model)}
        if name in PROBLEMS:
            # A plain call sets up first, and then compiles only the branches that its numbers take.
            plain = mean, jq.integrand(product, model, options.method)
            programs = {"plain call's loop": plain, "price": (value, model)} | programs
        elif name == "desk note":
            programs = {"price": (value, model)} | programs
        for label, (function, argument) in programs.items():
            start = time.perf_counter()
            lowered = jax.jit(function).lower(shapes_on(device, argument))
            middle, compiled, end = time.perf_counter(), lowered.compile(), time.perf_counter()
            text, scratch = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes / 2**20
            kernels = *count_kernels(text), most_in_a_step(text)
            cells = name, label, *kernels, f"{scratch:,.0f}", f"{middle - start:.0f}", f"{end - middle:.0f}"
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
            if options.save:
                options.save.mkdir(parents=True, exist_ok=True)
                (options.save / f"{name}-{label}.txt".replace(" ", "-")).write_text(text)


if __name__ == "__main__":
    main()
