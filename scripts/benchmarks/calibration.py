"""The time to fit Heston's model to 60 quotes from a poor guess, beside QuantLib if it is installed.

python scripts/benchmark.py calibration
"""

import argparse
import importlib.util
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxqmc as jq

DAYS, STRIKES, RATE = np.array([36, 91, 182, 365, 730, 1825]), np.linspace(80, 125, 10), 0.03
TRUTH, GUESS = (0.04, 1.5, 0.06, 0.6, -0.7), (0.1, 0.5, 0.1, 0.2, 0.0)  # v0, kappa, theta, xi, rho


def quotes() -> np.ndarray:
    maturities = DAYS[:, None] / 365
    prices, growth = jq.vanilla_price(jq.Heston(100, RATE, *TRUTH), STRIKES, maturities), np.exp(RATE * maturities)
    return np.asarray(jq.implied_volatility(prices, 100 * growth, STRIKES, maturities, 1 / growth))


def ours(volatilities: np.ndarray) -> list[float]:
    model = jq.calibrate(jq.Heston(100, RATE, *GUESS), jq.ImpliedSurface(DAYS / 365, STRIKES, volatilities)).model
    return [model.v0, model.kappa, model.theta, model.xi, model.rho]


def quantlib(volatilities: np.ndarray) -> list[float]:
    import QuantLib as ql

    today, calendar = ql.Settings.instance().evaluationDate, ql.NullCalendar()
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (RATE, 0.0))
    model = ql.HestonModel(ql.HestonProcess(rate, dividend, ql.makeQuoteHandle(100.0), *GUESS))
    helpers, engine = [], ql.AnalyticHestonEngine(model)
    for (row, column), volatility in np.ndenumerate(volatilities):
        terms = ql.Period(int(DAYS[row]), ql.Days), calendar, 100.0, STRIKES[column], ql.makeQuoteHandle(volatility)
        helpers.append(ql.HestonModelHelper(*terms, rate, dividend, ql.BlackCalibrationHelper.ImpliedVolError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]


def report(name: str, fit: Callable[[np.ndarray], list[float]], volatilities: np.ndarray) -> None:
    seconds = []
    for _ in range(4):
        start, found = time.perf_counter(), fit(volatilities)
        seconds.append(time.perf_counter() - start)
    print(f"| {name} | {seconds[0]:.2g} | {min(seconds[1:]):.2g} | {abs(np.divide(found, TRUTH) - 1).max():.1g} |")


def main() -> None:
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    volatilities = quotes()
    jax.clear_caches()
    print("| fit | first call, s | later, s | largest relative error of a parameter |\n|---|---|---|---|")
    report("jaxqmc", ours, volatilities)
    if importlib.util.find_spec("QuantLib"):
        report("QuantLib", quantlib, volatilities)
