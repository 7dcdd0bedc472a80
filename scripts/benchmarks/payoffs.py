"""Measure payoffs written in plain JAX: their Greeks beside differences on common points, and an Asian's accuracy.

python scripts/benchmark.py payoffs
"""

import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq
from benchmarks.tables import table
from benchmarks.tasks import timed

SPOT, RATE, VOLATILITY = 100.0, 0.04, 0.2
TARGET = 0.01
REPLICATES = 16
MOST_PATHS = 2**15  # beyond this, the time is extrapolated
# The relative steps of the differences. Each Greek gets the one that is soonest, its bias included.
STEPS = (0.0025, 0.01, 0.04)

# Each with its delta and vega: the digital's in closed form, and the knock-out's by quadrature back in time.
PAYOFFS = {
    "digital at 105, on 12 dates": (jq.Payoff(lambda s: s[-1] > 105, jq.schedule(1, 12)), (0.018967, -0.106311)),
    "call at 95, out at 125, on 64 dates": (
        jq.Payoff(lambda s: jnp.all(s < 125) * jnp.maximum(s[-1] - 95, 0), jq.schedule(1, 64)),
        (0.010027, -32.378816),
    ),
}


def replicates(payoff: jq.Payoff, method: str, paths: int, spot: float, volatility: float) -> jax.Array:
    return jq.price(payoff, jq.BlackScholes(spot, RATE, volatility), method=method, paths=paths).replicate_values


def by_gradient(payoff: jq.Payoff, greek: int, paths: int) -> jax.Array:
    return jax.jacfwd(functools.partial(replicates, payoff, "auto", paths), (0, 1))(SPOT, VOLATILITY)[greek]


def by_differences(payoff: jq.Payoff, method: str, greek: int, step: float, paths: int) -> jax.Array:
    inputs, move = np.array([SPOT, VOLATILITY]), np.zeros(2)
    move[greek] = step * inputs[greek]
    up, down = (replicates(payoff, method, paths, *map(float, inputs + sign * move)) for sign in (1, -1))
    return (up - down) / (2 * move[greek])


def time_to_target(estimator: Callable[[int], jax.Array], truth: float) -> float:
    """Seconds until the root mean square error is `TARGET` of the truth."""
    estimator(2**6)
    for paths in (2**6, 2**9, 2**12, MOST_PATHS):
        seconds, values = timed(functools.partial(estimator, paths))
        noise = float(np.std(values, ddof=1)) / math.sqrt(REPLICATES) / abs(truth)
        bias = math.sqrt(max((float(values.mean()) / truth - 1) ** 2 - 4 * noise**2, 0))
        if math.hypot(noise, bias) <= TARGET:
            return min(seconds, timed(functools.partial(estimator, paths), 2)[0])
    # Here the noise falls about as one over the square root of the paths.
    return seconds * noise**2 / (TARGET**2 - bias**2) if bias < TARGET else math.inf


def greek_rows() -> Iterator[list[str | float]]:
    for name, (payoff, truths) in PAYOFFS.items():
        first = timed(functools.partial(by_gradient, payoff, 0, 1))[0]
        for greek, (label, truth) in enumerate(zip(("delta", "vega"), truths, strict=True)):
            ours = time_to_target(functools.partial(by_gradient, payoff, greek), truth)
            theirs = [
                min(time_to_target(functools.partial(by_differences, payoff, method, greek, h), truth) for h in STEPS)
                for method in ("pca", "auto")
            ]
            error = float(np.std(by_gradient(payoff, greek, 2**12), ddof=1)) / math.sqrt(REPLICATES) / abs(truth)
            yield [name, label, error, ours, *(seconds / ours for seconds in theirs), first]


def asian_rows() -> Iterator[list[str | float]]:
    times, model = jq.schedule(1, 250), jq.BlackScholes(SPOT, RATE, VOLATILITY)
    own = jq.Payoff(lambda spots: jnp.maximum(spots.mean() - 100, 0), times)
    for name, product in (("Asian", jq.Asian(100, times)), ("Payoff", own)):
        runs = [timed(functools.partial(jq.price, product, model, key=key)) for key in range(9)]
        error = math.sqrt(np.mean([float(estimate.stderr) ** 2 for _, estimate in runs]))
        yield [name, error, float(np.median([seconds for seconds, _ in runs[1:]])), runs[0][0]]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    table("The paper's Asian, by default", "written as | standard error | seconds | first call, s", asian_rows())
    header = (
        "payoff | Greek | relative error by default | seconds | times sooner than differences under pca | "
        "and under auto | first call, s"
    )
    table(f"Time to an error of {TARGET:.0%}", header, greek_rows())
