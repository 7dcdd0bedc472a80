"""The efficiency of each point set, as a multiple of that of Sobol(), under method="auto".

python scripts/benchmark.py points [--paths N] [--replicates R] [--only WORD ...] [--coverage]

Efficiency is 1 / (variance x time). The variance is that of one replicate, and the time is the process's CPU time
for a replicate once the program is compiled, so other work on the machine hardly changes it. With --coverage it
prints instead how often the 95% interval of 16 replicates holds the mean of all of them.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxqmc as jq

POINTS = {
    "Sobol()": jq.Sobol(),
    'Sobol("owen")': jq.Sobol("owen"),
    "Sobol(order=2)": jq.Sobol(order=2),
    "Lattice()": jq.Lattice(),
}
RESAMPLES = 1000


def problems() -> dict[str, tuple[object, object]]:
    """Each product with its model."""
    one = jq.BlackScholes(100.0, 0.04, 0.2)
    three = jq.BlackScholes(100.0, 0.04, [0.15, 0.2, 0.3], correlation=0.4)
    heston = jq.Heston(100.0, 0.04, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)
    quarterly, monthly, weekly, daily = (jq.schedule(1.0, steps) for steps in (4, 12, 52, 250))
    return {
        "Basket call, 3 assets": (jq.European(100.0, 1.0), three),
        "Best-of call, 3 assets": (jq.Rainbow(100.0, 1.0), three),
        "Asian, 4 dates": (jq.Asian(100.0, quarterly), one),
        "Asian, 250 dates": (jq.Asian(100.0, daily), one),
        "Asian as a `Payoff`, 12 dates": (jq.Payoff(lambda s: jnp.maximum(s.mean() - 100, 0), monthly), one),
        "Up-and-out call, 12 dates": (jq.Barrier(jq.European(100.0, 1.0), "out", monthly, upper=130.0), one),
        "Lookback, 52 dates": (jq.Lookback(100.0, weekly), one),
        "Asian under Heston, 12 dates": (jq.Asian(100.0, monthly), heston),
    }


def measure(product: object, model: object, points: object, paths: int, replicates: int) -> tuple[np.ndarray, float]:
    """The replicates, and the CPU seconds that one takes."""
    jq.price(product, model, points=points, paths=paths, replicates=2)
    start = time.process_time()
    values = np.asarray(jq.price(product, model, points=points, paths=paths, replicates=replicates).replicate_values)
    return values, (time.process_time() - start) / replicates


def variance_ratio(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The variance of `first` over that of `second`, and the ends of its 95% bootstrap interval."""
    generator = np.random.default_rng(0)
    above, below = (generator.choice(values, (RESAMPLES, len(values))).var(axis=1) for values in (first, second))
    return np.array([first.var() / second.var(), *np.quantile(above / below, [0.025, 0.975])])


def coverage(values: np.ndarray) -> float:
    """The share of the runs of 16 replicates whose 95% interval holds the mean of all."""
    runs = values[: len(values) // 16 * 16].reshape(-1, 16)
    return float(np.mean(abs(runs.mean(axis=1) - values.mean()) < stats.t.ppf(0.975, 15) * stats.sem(runs, axis=1)))


def efficiencies(results: list[tuple[np.ndarray, float]]) -> list[str]:
    """A row of the table: the error and time of the first point set, and the efficiency of each other one."""
    (base, base_time), *others = results
    cells = [f"{base.std(ddof=1):.1e}, {1000 * base_time:.2f} ms"]
    for values, seconds in others:
        gain, low, high = (float(f"{x:.2g}") for x in variance_ratio(base, values) * base_time / seconds)
        cells.append(f"{gain:g} ({low:g} to {high:g})")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paths", type=int, default=2**12, help="points in each replicate")
    parser.add_argument("--replicates", type=int, default=512)
    parser.add_argument("--only", nargs="+", default=[""], help="run the products whose names contain one of these")
    parser.add_argument("--coverage", action="store_true", help="measure the coverage of the interval")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(f"| product | {' | '.join(f'`{name}`' for name in POINTS)} |\n|---|{'---|' * len(POINTS)}")
    for name, (product, model) in problems().items():
        if any(word in name for word in arguments.only):
            results = [measure(product, model, each, arguments.paths, arguments.replicates) for each in POINTS.values()]
            cells = (
                [f"{coverage(values):.0%}" for values, _ in results] if arguments.coverage else efficiencies(results)
            )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
