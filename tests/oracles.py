"""Values that owe nothing to the library: closed forms, quadrature and plain NumPy simulation."""

import itertools
import math
import os
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

ROOT = Path(__file__).parent.parent
# Settings under which a process compiles fast. XLA's older emitters are gone from the newest jax.
QUICK = {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else "",
}
# Resolutions for `assert_agrees`. A derivative that misses a jump or a kink is wrong by about its own size, and each
# order of derivative multiplies the noise. Prices keep the default of 1%.
FIRST_ORDER, SECOND_ORDER = 0.05, 0.25


def assert_agrees(estimate, expected, slack=0.0, *, resolution=0.01, floor=0.0):
    """Within 4 standard errors, plus `slack` for the error of `expected` itself.

    Any value agrees within a wide enough error bar. So that allowance must also be at most
    ``resolution * abs(expected) + floor``, the size of the mistake that the test has to notice. `floor` is for
    values that are 0 or near it.
    """
    value, allowance = np.asarray(estimate.value), 4 * np.asarray(estimate.stderr) + slack
    assert np.all(abs(value - expected) <= allowance), f"{estimate} against {expected}"
    needed = resolution * np.abs(expected) + floor
    assert np.all(allowance <= needed), f"{estimate} is too wide to tell {expected} from a value {needed} away"


def mean_of(samples):
    """That of results on independent keys, in the form that `assert_agrees` takes."""
    samples = np.array(samples)
    return types.SimpleNamespace(value=samples.mean(axis=0), stderr=samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


def one_quick(cases):
    """Parameters that each compile a program of their own: all but the first run only with --slow."""
    first, *others = cases
    return [
        first,
        *(pytest.param(*(each if isinstance(each, tuple) else [each]), marks=pytest.mark.slow) for each in others),
    ]


def black(forward, strike, deviation, kind="call"):
    """The undiscounted mean of a call or a put on a lognormal."""
    sign = 1 if kind == "call" else -1
    d = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * special.ndtr(sign * d) - strike * special.ndtr(sign * (d - deviation)))


def black_scholes(spot, strike, rate, volatility, maturity, dividend=0.0, kind="call"):
    forward = spot * np.exp((rate - dividend) * maturity)
    return np.exp(-rate * maturity) * black(forward, strike, volatility * np.sqrt(maturity), kind)


def derivative(function, x, step, order=1):
    """A central difference whose error goes as step**4."""
    weights = {1: [1, -8, 0, 8, -1], 2: [-1, 16, -30, 16, -1]}[order]
    return sum(w * function(x + (i - 2) * step) for i, w in enumerate(weights) if w) / (12 * step**order)


def discrete_knock_out(payoff, spot, rate, volatility, times, lower, upper, rebate=0.0, kink=None):
    """A double knock-out on a final payoff, with its rebate at the hit, by Gauss quadrature back in time."""
    cuts = np.log([lower, *([kink] if kink else []), upper])
    nodes, weights = np.polynomial.legendre.leggauss(120)
    x = np.concatenate([(a + b + (b - a) * nodes) / 2 for a, b in itertools.pairwise(cuts)])
    w = np.concatenate([(b - a) * weights / 2 for a, b in itertools.pairwise(cuts)])
    value = payoff(np.exp(x))
    for index, length in reversed(list(enumerate(np.diff(times, prepend=0)))):
        start = x if index else np.log([spot])
        law = stats.norm(start[:, None] + (rate - volatility**2 / 2) * length, volatility * math.sqrt(length))
        hit = (law.cdf(cuts[0]) + law.sf(cuts[-1]))[:, 0]
        value = math.exp(-rate * length) * (law.pdf(x) @ (w * value) + rebate * hit)
    return value[0]


def simulate(spot, rate, volatility, times, correlation=0.0, dividend=0.0, paths=400_000):
    """Spots ``(paths, times, assets)`` by plain Monte Carlo."""
    spot, lengths = np.atleast_1d(spot), np.diff(times, prepend=0)[:, None]
    matrix = np.where(np.eye(len(spot)) == 1, 1, correlation)
    normals = np.random.default_rng(1).standard_normal((paths, len(times), len(spot))) @ np.linalg.cholesky(matrix).T
    volatility = np.asarray(volatility)
    moves = (rate - np.asarray(dividend) - volatility**2 / 2) * lengths + volatility * np.sqrt(lengths) * normals
    return spot * np.exp(moves.cumsum(axis=1))


def assert_matches_sample(estimate, sample):
    """As `assert_agrees`, with the mean of a plain simulation. The estimate resolves 1%, or as much as that does."""
    noise = 4 * sample.std() / math.sqrt(len(sample))
    assert_agrees(estimate, sample.mean(), noise, resolution=0, floor=noise + max(0.01 * abs(sample.mean()), noise))


def start_python(code, *arguments, **environment):
    """Start `code` in a process of its own, with JAX's default settings but for the given variables."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    return subprocess.Popen(
        [sys.executable, "-c", "import gc; gc.disable()\n" + textwrap.dedent(code), *map(str, arguments)],
        env=inherited
        | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests", ROOT / "scripts")))}
        | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run_python(code, *arguments, **environment):
    """Run `code` as `start_python` does, and give what it prints."""
    process = start_python(code, *arguments, **environment)
    output, errors = process.communicate(timeout=900)
    assert process.returncode == 0, errors[-3000:]
    return output


def run_in_float32(check, *numbers):
    """Call a test module's function in a process of its own, where x64 is off."""
    folder, module = os.path.split(os.path.splitext(check.__code__.co_filename)[0])
    call = f"{module}.{check.__name__}(*{[float(number) for number in numbers]})"
    run_python(f"import sys; sys.path.append({folder!r}); import {module}; {call}", **QUICK)
