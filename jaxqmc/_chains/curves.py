"""The rate and the dividend yield, from each expiry's line of parity."""

import numpy as np

from jaxqmc._chains.parity import GREATEST_RATE, LEAST_RATE, ParityLine
from jaxqmc._market.curve import Curve

# What is believed before the quotes are seen: the short rate and its deviation, and the deviation of the forward
# rate's change over a year of maturity. These decide only what the quotes leave open.
_USUAL_RATE, _RATE_DEVIATION, _SLOPE_DEVIATION = 0.03, 0.05, 0.015
# A zero rate this far from the median of the others is not believed.
_RATE_RANGE = 0.05
# The forward, discounted, falls with dividends. It may rise by this much, and this much a year, from funding costs
# and from files that were saved some minutes apart. The second pair is for its fall.
_RISE, _FALL = (0.005, 0.03), (0.1, 0.25)


def smooth_rate(maturities: np.ndarray, lines: list[ParityLine | None]) -> tuple[Curve, np.ndarray] | None:
    """The forward rates, and the standard error of each zero rate. None if no line is believed.

    A discount factor that is off by 1e-4 moves a one-day rate by 4%. So the curve is the likeliest random walk,
    given each factor and its error: it follows the long expiries, which carry the short ones.
    """
    known = np.array([(line.discount, line.error) if line else (np.nan, np.nan) for line in lines])
    rates, errors = -np.log(known[:, 0]) / maturities, known[:, 1] / known[:, 0] / maturities
    believed = (rates + 4 * errors > LEAST_RATE) & (rates - 4 * errors < GREATEST_RATE)
    if (precise := believed & (errors < _RATE_RANGE / 4)).sum() > 2:
        believed &= abs(rates - np.median(rates[precise])) < _RATE_RANGE + 4 * errors
    if not believed.any():
        return None
    lengths, unit = np.diff(maturities, prepend=0), np.eye(len(maturities))
    averages = np.tril(np.ones_like(unit)) * lengths / maturities[:, None]
    changes = np.diff(unit, axis=0) / (_SLOPE_DEVIATION * np.sqrt(np.diff(maturities - lengths / 2)))[:, None]
    design = np.vstack([(averages / errors[:, None])[believed], changes, unit[:1] / _RATE_DEVIATION])
    targets = np.concatenate([(rates / errors)[believed], np.zeros(len(changes)), [_USUAL_RATE / _RATE_DEVIATION]])
    solver = np.linalg.pinv(design)
    return Curve(maturities, solver @ targets), np.linalg.norm(averages @ solver, axis=1)


def discount_factors(rate: Curve, maturities: np.ndarray) -> np.ndarray:
    edges = np.array([0, *rate.times[:-1], np.inf])
    return np.exp(-np.diff(np.minimum(edges, maturities[:, None])) @ np.asarray(rate.values, float))


def dividend_curve(spot: float, maturities: np.ndarray, prepaid: np.ndarray) -> Curve:
    """The yield that gives each `prepaid` forward, which is the forward times the discount factor.

    The last stretch may be short and hold a dividend, so a further one has the mean yield.
    """
    paid = np.log(spot / prepaid)
    yields = np.diff(paid, prepend=0) / np.diff(maturities, prepend=0)
    span = maturities[-1] - maturities[0]
    # The spot may be out of step with the quotes, so the mean does without it if it can.
    mean = (paid[-1] - paid[0]) / span if 2 * span > maturities[-1] else paid[-1] / maturities[-1]
    return Curve([*maturities, maturities[-1] + 1], [*yields, mean])


def is_far_from_spot(spot: float, maturities: np.ndarray, prepaid: np.ndarray) -> np.ndarray:
    """Whether no dividend or cost of borrowing could explain each forward."""
    return abs(np.log(prepaid / spot)) > _FALL[0] + _FALL[1] * maturities


def out_of_line(spot: float, maturities: np.ndarray, prepaid: np.ndarray) -> list[int]:
    """The expiries whose forwards are of another time than those of their neighbours, though parity holds in each."""
    times, logs = np.append(0, maturities), np.log(np.append(spot, prepaid))
    kept = list(range(len(times)))
    while len(kept) > 3:
        gaps, steps = np.diff(times[kept]), np.diff(logs[kept])
        drift = np.median(steps / gaps)
        rises = steps - _RISE[0] - (_RISE[1] + max(drift, 0)) * gaps
        excess = np.maximum(rises, -steps - _FALL[0] - _FALL[1] * gaps)
        # The spot is never at fault here, so the first expiry is judged by the second alone.
        if excess[step := 1 + int(np.argmax(excess[1:]))] <= 0:
            break
        levels = logs[kept] - drift * times[kept]
        around = np.median(levels[max(0, step - 2) : step + 4])
        del kept[max((step, step + 1), key=lambda n: abs(levels[n] - around))]
    return [index - 1 for index in range(len(times)) if index not in kept]
