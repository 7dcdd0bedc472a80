"""The times at which a function of time changes too fast for the steps to see, such as an earnings day."""

from collections.abc import Callable

import numpy as np

from jaxqmc._core.checks import warn

# The function gets this many times at once, and gives variances: ``(POINTS, any)``.
POINTS = 2**13
_CELLS = 64  # that are searched at once, each on the same number of points
# These shares of the variance count as a jump, and as a peak over a half-width of this many years.
_LEAST_JUMP, _LEAST_PEAK, _HALF_WIDTH = 0.01, 0.1, 1 / 128
_MOST_TIMES, _LEAST_VARIANCE = 512, 1e-4


def sudden_changes(variances: Callable[[np.ndarray], np.ndarray], horizon: float) -> list[float]:
    """The time just after each jump, and close times across each narrow peak."""
    times = np.linspace(horizon / POINTS, horizon, POINTS)
    values = np.nan_to_num(variances(times), posinf=0)
    scale = np.maximum(np.median(values, axis=0), _LEAST_VARIANCE)
    changes = np.diff(values, axis=0) / scale
    sizes = abs(changes).max(axis=1)
    beside = np.pad(sizes, 1, mode="edge")
    cells = np.flatnonzero((sizes > _LEAST_JUMP) & (sizes > 2 * np.minimum(beside[:-2], beside[2:])))[: _MOST_TIMES + 1]
    found = []
    for first in range(0, len(cells), _CELLS):
        chosen = np.resize(cells[first : first + _CELLS], _CELLS)
        low, high = times[chosen], times[chosen + 1]
        for _ in range(3):
            grid = np.linspace(low, high, POINTS // _CELLS, axis=1)
            finer = np.nan_to_num(variances(grid.ravel()), posinf=0).reshape(*grid.shape, -1)
            steps = abs(np.diff(finer, axis=1) / scale).max(axis=2)
            low, high = (grid[np.arange(_CELLS), steps.argmax(axis=1) + side] for side in range(2))
        jumps = steps.max(axis=1) > sizes[chosen] / 2
        found += high[jumps].tolist()
        changes[chosen[jumps]] = 0

    rest, lag = np.cumsum(changes, axis=0), min(max(round(_HALF_WIDTH / times[0]), 1), POINTS // 64)
    bends = abs(rest[: -2 * lag] + rest[2 * lag :] - 2 * rest[lag:-lag]) / (values[1:][lag:-lag] / scale + 1)
    bent, index = np.r_[-np.inf, np.flatnonzero(bends.max(axis=1) > _LEAST_PEAK) + lag + 1, np.inf], np.arange(POINTS)
    # The bend passes through 0 on a peak's flanks. The steps must stay even there too, so that their errors cancel.
    peaks = index[bent[np.searchsorted(bent, index)] - bent[np.searchsorted(bent, index, side="right") - 1] <= 2 * lag]
    found = sorted({*found, *times[peaks[peaks % max(lag // 8, 1) == 0]].tolist()})
    if len(found) <= _MOST_TIMES:
        return found
    warn(
        f"surface changes suddenly at more than {_MOST_TIMES} times, so the steps may miss some, and the bias would "
        "not show that. Give it as a LocalSurface, whose times the steps keep to"
    )
    return []
