"""The measurements of jaxqmc for the `paper` benchmark. Each runs in a new process, and yields its results."""

import functools
import itertools
import math
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from paper_problems import PROBLEMS

import jaxqmc as jq

Results = Iterator[dict[str, Any]]


def timed(call: Callable[[], Any], runs: int = 1) -> tuple[float, Any]:
    """The shortest time of a few calls, and their result."""
    best = math.inf
    for _ in range(runs):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        best = min(best, time.perf_counter() - start)
    return best, result


def warm(call: Callable[[], Any], runs: int = 3) -> float:
    timed(call)
    return timed(call, runs)[0]


def device() -> Results:
    yield {"text": f"{jax.local_device_count()} x {jax.devices()[0].device_kind}, jax {jax.__version__}"}


def speed(name: str, methods: list[str], paths: int, replicates: int, runs: int) -> Results:
    product, model = PROBLEMS[name].build()
    for method in methods:
        call = functools.partial(jq.price, product, model, method=method)
        first = timed(functools.partial(call, paths=1, replicates=replicates))[0]
        if jax.default_backend() != "cpu":  # There the shape of the program follows the number of paths.
            call(paths=paths, replicates=replicates)
        seconds, estimate = timed(functools.partial(call, paths=paths, replicates=replicates), runs)
        deviation = float(np.std(estimate.replicate_values, ddof=1))
        yield {"first": first, "seconds": seconds, "value": float(estimate), "deviation": deviation}


def to_tolerance(name: str, tolerance: float) -> Results:
    """With no other argument: the first call; the median over other keys; and then a curve of error against time."""
    call = functools.partial(jq.price, *PROBLEMS[name].build())
    yield {"seconds": timed(lambda: call(tolerance=tolerance))[0]}
    yield {
        "seconds": np.median([timed(functools.partial(call, tolerance=tolerance, key=key))[0] for key in range(1, 6)])
    }
    for power in range(5, 13):
        seconds, estimate = timed(functools.partial(call, paths=2**power), 1 if jax.default_backend() == "cpu" else 2)
        yield {"seconds": seconds, "error": float(estimate.interval()[1] - estimate.value)}


def scaling(steps: int, paths: int, replicates: int, method: str = "regression", gradient: bool = False) -> Results:
    product, model = PROBLEMS["Asian"]._replace(steps=steps).build()

    def value(model: Any, paths: int) -> Any:
        return jq.price(product, model, method=method, paths=paths, replicates=replicates).value

    call = jax.value_and_grad(value) if gradient else value
    call(model, 1 if jax.default_backend() == "cpu" else paths)
    seconds = timed(lambda: call(model, paths), 1 if gradient else 3)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    yield {"seconds": seconds, "MiB": peak}


def gradient_cost(name: str, paths: int) -> Results:
    product, model = PROBLEMS[name].build()

    def value(inputs: Any) -> Any:
        return jq.price(*inputs, paths=paths).value

    yield {"ratio": warm(lambda: jax.grad(value)((product, model)), 2) / warm(lambda: value((product, model)), 2)}


def strikes() -> Results:
    product, model = PROBLEMS["Asian"].build()

    def value(strike: Any) -> Any:
        return jq.price(jq.Asian(strike, product.times), model, method="regression", paths=2**14, replicates=8).value

    many = jnp.linspace(70, 130, 100)
    yield {"ratio": warm(lambda: jax.vmap(value)(many)) / warm(lambda: value(100.0))}
    each, one = jax.jit(jax.vmap(value)), jax.jit(value)
    yield {"ratio": warm(lambda: each(many)) / warm(lambda: one(100.0))}


def sweep() -> Results:
    """Variance times time of the best of the paper's methods, over that of "auto". All have the scramble."""
    grids = {
        "even": jq.schedule(1, 64),
        "uneven": np.cumsum(np.random.default_rng(0).exponential(1 / 64, 64)),
    }
    products = {
        "Asian": lambda level, times: jq.Asian(level, times),
        "digital up-and-in": lambda level, times: jq.Barrier(jq.Cash(1, times[-1]), "in", times, upper=level + 25),
        "Asian up-and-out": lambda level, times: jq.Barrier(jq.Asian(level, times), "out", upper=level + 40),
    }
    for name, volatility in itertools.product(products, (0.1, 0.4, 0.8)):
        gains = []
        for level, times in itertools.product((80, 100, 120), grids.values()):
            costs = {}
            for method in (
                "auto",
                "forward",
                "bridge",
                "pca",
                "regression",
                *(["lt"] if name == "Asian" else []),
            ):
                call = functools.partial(
                    jq.price,
                    products[name](level, times),
                    jq.BlackScholes(100, 0.04, volatility),
                    method=method,
                )
                call(paths=1)
                seconds, estimate = timed(call)
                costs[method] = seconds * float(estimate.stderr) ** 2
            auto = costs.pop("auto")
            gains.append(min(costs.values()) / auto)
        yield {
            "product": name,
            "volatility": volatility,
            "least": min(gains),
            "median": float(np.median(gains)),
        }
