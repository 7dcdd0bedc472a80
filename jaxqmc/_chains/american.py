"""The marks that early exercise leaves on put-call parity.

The right to exercise early is worth most deep in the money. So it bends the line of call less put smoothly, where
stale quotes scatter about it, and it makes the line steeper, as if the rate were lower. Just before a dividend it
puts a step in the line, since a call deep in the money is exercised in time to collect that.
"""

import numpy as np

from jaxqmc._chains.parity import Pairs, ParityLine, least_squares, robust_line

# How far early exercise may take a strike from the best line, as a share of the strike for each year.
_PREMIUM = 0.02
_FEWEST_STRIKES = 6
# A bend must be this share of the half-spreads, and a cubic must leave no more than this share of it.
_LEAST_BEND, _MOST_LEFT = 0.2, 0.4
_CHANCE = 2e-4
_LEAST_STEP = 0.001  # of the spot
# Even the flattest part of a line has some premium, which leaves its discount factor this uncertain.
_DISCOUNT_ERROR = 0.003
# No currency's rate has been lower.
LOWEST_RATE = -0.01
# The spot and the quotes may be this far out of step.
_SPOT_DOUBT = 0.01


def widened(pairs: Pairs, maturity: float, step: float = 0.0) -> Pairs:
    """With room for the premium of early exercise, and for a `dividend_step`."""
    return pairs._replace(widths=pairs.widths + _PREMIUM * maturity * pairs.strikes + step)


def dividend_step(pairs: Pairs, maturity: float, spot: float) -> float:
    """How much more the calls deep in the money cost than parity allows, if they cost their exercise value. Else 0."""
    pairs = pairs.priced
    deep, above = pairs.where(pairs.strikes < spot), pairs.where(pairs.strikes > spot)
    deep, above = (side.where(slice(max(2, len(side.strikes) // 2))) for side in (deep, above))
    if min(len(deep.strikes), len(above.strikes)) < 2:
        return 0.0
    # Under parity these rise with the strike, unless the rate is negative.
    low, high = (side.mids + side.strikes * np.exp(-LOWEST_RATE * maturity) - spot for side in (deep, above))
    step = np.median(low) - np.median(high)
    exercised = abs(deep.mids + deep.strikes - spot) < deep.widths + step / 2
    beyond_spreads = high + above.widths < np.median(low)
    is_step = step > _LEAST_STEP * spot and min(exercised.mean(), beyond_spreads.mean()) >= 0.75
    return float(step) if is_step else 0.0


def _without_stale(pairs: Pairs, maturity: float, step: float = 0.0) -> Pairs:
    wide = widened(pairs, maturity, step)
    line = robust_line(wide, maturity)
    return pairs.where(wide.agree(line.forward, line.discount) if line else slice(0))


def is_bent(pairs: Pairs, maturity: float) -> bool:
    pairs = _without_stale(pairs, maturity)
    if (count := len(pairs.strikes)) < _FEWEST_STRIKES:
        return False

    def misses(chosen: np.ndarray, degree: int) -> np.ndarray:
        strikes, mids, widths = pairs.where(chosen)
        curve = np.polynomial.Polynomial.fit(strikes, mids, degree, w=1 / widths)
        return (pairs.mids - curve(pairs.strikes)) / pairs.widths

    kept = np.arange(count)
    for _ in range(3):  # A few stale quotes must neither hide a bend nor pass for one.
        kept = np.argsort(abs(misses(kept, 3)))[: count - count // 7]
    squares = [np.sum(misses(kept, degree)[kept] ** 2) for degree in (1, 3)]
    line, cubic = np.sqrt(np.divide(squares, [len(kept) - 2, len(kept) - 4]))
    if line < _LEAST_BEND or cubic > _MOST_LEFT * line:
        return False
    # A cubic may follow a few points of noise by chance. This is the F-test of that.
    if (squares[1] / squares[0]) ** (len(kept) / 2 - 2) < _CHANCE:
        return True
    # Or else the bend is beyond the spreads, and at more strikes than a stale quote or two at one end would explain.
    best = robust_line(pairs, maturity)
    missed = np.sum(~pairs.agree(best.forward, best.discount)) if best else count
    return bool(cubic < _MOST_LEFT / 2 * line and missed >= max(3, count / 4))


def is_below_exercise_value(pairs: Pairs, line: ParityLine, spot: float) -> bool:
    """Whether sound quotes are offered for less than exercise would pay, which only European ones can be."""
    strikes, mids, widths = pairs.where(pairs.agree(line.forward, line.discount))
    # An option is worth at least the difference, and far from the money hardly more.
    shortfalls = abs(spot - strikes) - abs(mids) - widths
    return bool(np.sum((shortfalls > _SPOT_DOUBT * spot) & (abs(np.log(strikes / spot)) > 0.5)) > 1)


def flattest_line(pairs: Pairs, maturity: float, step: float) -> ParityLine | None:
    """The line of the third of the strikes that early exercise has steepened least."""
    pairs = _without_stale(pairs, maturity, step)
    size = max(3, len(pairs.strikes) // 3)
    starts = np.linspace(0, max(0, len(pairs.strikes) - size), 5).astype(int)
    lines = (
        robust_line(part, maturity) or least_squares(part) for part in (pairs.where(slice(n, n + size)) for n in starts)
    )
    best = min(filter(None, lines), key=lambda line: line.discount + 2 * line.error, default=None)
    return best and best._replace(error=np.hypot(best.error, _DISCOUNT_ERROR))
