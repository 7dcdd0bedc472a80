"""The peers of the `paper` benchmark. Each task yields its results as it gets them, since a cap may end it."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from paper_problems import BARRIER, PROBLEMS, RATE, SPOT, STRIKE, Problem
from scipy import sparse, special, stats
from scipy.stats import qmc

Results = Iterator[dict[str, Any]]


def _payoff(problem: Problem, returns: np.ndarray) -> np.ndarray:
    """The discounted payoff of log-returns ``(paths, dimension)``."""
    value = np.maximum(SPOT * np.exp(returns).mean(axis=-1) - STRIKE, 0) if problem.average else 1.0
    hit = returns.max(axis=-1) >= math.log(BARRIER / SPOT) if problem.barrier else 1.0
    return math.exp(-RATE) * value * hit


def _drifts(problem: Problem) -> np.ndarray:
    return (RATE - np.square(problem.volatilities) / 2) / problem.steps


def _baseline(problem: Problem, sobol: qmc.Sobol, paths: int) -> float:
    """SciPy's Sobol points, ndtri, one reflection, cumsum and exp, on arrays of up to 2**14 x 250 numbers."""
    factor = np.array(problem.volatilities)[:, None] * np.linalg.cholesky(problem.correlation) / problem.steps**0.5
    later = np.exp(RATE * np.arange(problem.steps, 0, -1) / problem.steps).cumsum()[::-1]
    mirror = np.outer(later, factor.sum(axis=0)).ravel()
    mirror /= np.linalg.norm(mirror)
    mirror[0] -= 1
    mirror *= math.sqrt(2) / np.linalg.norm(mirror)
    total, rows = 0.0, min(paths, 1 << (2**22 // problem.dimension).bit_length() - 1)
    for _ in range(paths // rows):
        normals = special.ndtri(sobol.random(rows) + 2.0**-31)
        normals -= np.outer(normals @ mirror, mirror)
        moves = normals.reshape(rows, problem.steps, -1)
        moves = moves * factor[0, 0] if len(factor) == 1 else moves @ factor.T
        total += _payoff(problem, (moves + _drifts(problem)).cumsum(axis=1).reshape(rows, -1)).sum()
    return total / paths


def numpy_speed(name: str, paths: int, replicates: int) -> Results:
    problem = PROBLEMS[name]
    for _ in range(3):
        start = time.perf_counter()
        values = [_baseline(problem, qmc.Sobol(problem.dimension, seed=seed), paths) for seed in range(replicates)]
        yield {"seconds": time.perf_counter() - start, "value": np.mean(values)}


def numpy_curve(name: str, tolerance: float) -> Results:
    """16 replicates, whose points double and are reused."""
    problem, start = PROBLEMS[name], time.perf_counter()
    streams = [qmc.Sobol(problem.dimension, seed=seed) for seed in range(16)]
    values = np.array([_baseline(problem, stream, 32) for stream in streams])
    for power in itertools.count(5):
        values = (values + [_baseline(problem, stream, 2**power) for stream in streams]) / 2
        error = stats.t.ppf(0.975, 15) * stats.sem(values)
        yield {"seconds": time.perf_counter() - start, "error": error, "value": values.mean()}
        if error <= tolerance:
            return


def quantlib(paths: list[int], control: bool) -> Results:
    """The Asian by Sobol points and the bridge. They are not randomised, so the error is the true one."""
    import QuantLib as ql

    # One fixing a day, with the rate and the variance scaled so that 250 days act as a year.
    today, days, stretch = ql.Date(1, 1, 2026), ql.Actual365Fixed(), 365 / 250
    ql.Settings.instance().evaluationDate = today
    dates = [today + day for day in range(1, 251)]
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE * stretch, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2 * stretch**0.5, days)),
    )
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, STRIKE), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    for count in paths:
        start = time.perf_counter()
        option.setPricingEngine(
            ql.MCDiscreteArithmeticAPEngine(
                process,
                "lowdiscrepancy",
                brownianBridge=True,
                controlVariate=control,
                requiredSamples=count - 1,
                seed=1,
            )
        )
        value = option.NPV()
        yield {
            "seconds": time.perf_counter() - start,
            "error": abs(value - PROBLEMS["Asian"].price),
            "value": value,
        }


def qmcpy(name: str, tolerances: list[float], control: bool) -> Results:
    """CubQMCNetG on the PCA construction; for the Asian, optionally with the geometric Asian as a control."""
    import qmcpy as qp

    problem = PROBLEMS[name]
    steps = np.arange(1, problem.steps + 1)
    across = problem.correlation * np.outer(problem.volatilities, problem.volatilities)
    mean, covariance = (
        np.outer(steps, _drifts(problem)).ravel(),
        np.kron(np.minimum.outer(steps, steps) / problem.steps, across),
    )
    for tolerance in tolerances:
        start = time.perf_counter()
        measure = qp.Gaussian(qp.DigitalNetB2(problem.dimension, seed=7), mean, covariance, decomp_type="PCA")
        controls = {}
        if control:
            deviation = covariance.mean() ** 0.5
            geometric = qp.CustomFun(
                measure, lambda x: math.exp(-RATE) * np.maximum(SPOT * np.exp(x.mean(axis=-1)) - STRIKE, 0)
            )
            known = math.exp(-RATE) * _black(SPOT * math.exp(mean.mean() + deviation**2 / 2), deviation)
            controls = {"control_variates": [geometric], "control_variate_means": [known]}
        integrand = qp.CustomFun(measure, lambda x: _payoff(problem, x))
        value, _ = qp.CubQMCNetG(integrand, abs_tol=tolerance, **controls).integrate()
        yield {"seconds": time.perf_counter() - start, "error": tolerance, "value": float(value)}


def _black(forward: Any, deviation: float) -> Any:
    d = np.log(forward / STRIKE) / deviation + deviation / 2
    return forward * special.ndtr(d) - STRIKE * special.ndtr(d - deviation)


def recursion() -> Results:
    """The Asian with no sampling. The sum of the fixings is R1 (1 + R2 (1 + ...)) for independent growth
    factors R, so the density of its log follows by one banded matrix product a step."""
    problem = PROBLEMS["Asian"]
    drift, deviation = _drifts(problem)[0], problem.volatilities[0] / problem.steps**0.5
    for spacing in (1.6, 1.3, 1.1, 0.9):
        start, step = time.perf_counter(), spacing * deviation
        grid = np.arange(-10 * deviation, math.log(problem.steps) + 1.2, step)
        centres = np.logaddexp(0, grid) + drift
        rows = np.searchsorted(grid, centres)[:, None] + np.arange(-10, 11)
        weights = step * stats.norm.pdf(grid[0] + step * rows, centres[:, None], deviation) * (rows < len(grid))
        columns = np.broadcast_to(np.arange(len(grid))[:, None], rows.shape)
        matrix = sparse.csr_array((weights.ravel(), (rows.clip(0, len(grid) - 1).ravel(), columns.ravel())))
        masses = step * stats.norm.pdf(grid, drift, deviation)
        for _ in range(problem.steps - 2):
            masses = matrix @ masses
        value = math.exp(-RATE) * masses @ _black(SPOT / problem.steps * np.exp(centres + deviation**2 / 2), deviation)
        yield {"seconds": time.perf_counter() - start, "error": abs(value - problem.price), "value": value}
