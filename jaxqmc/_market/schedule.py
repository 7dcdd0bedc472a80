"""Schedules of dates."""

import numpy as np

from jaxqmc._core.checks import as_count, as_time
from jaxqmc._core.types import Times
from jaxqmc._paths.grid import latest


def schedule(maturity: float, steps: int) -> np.ndarray:
    """The evenly spaced times T/n, 2T/n, ..., T.

    >>> schedule(maturity=1.0, steps=4).tolist()
    [0.25, 0.5, 0.75, 1.0]

    Args:
        maturity: The last time T, in years.
        steps: The number n of times.

    Returns:
        The times, ``(steps,)``.
    """
    maturity, steps = as_time("maturity", maturity), as_count("steps", steps)
    if maturity == 0:
        raise ValueError("maturity must be positive, got 0.0")
    return maturity * (np.arange(1, steps + 1) / steps)


def as_maturity(value: float | None, times: Times) -> float:
    """A maturity that is not before the last of `times`, and by default is that time."""
    if value is None:
        if not len(times):
            raise ValueError("times must hold at least one time unless maturity is given, got none")
        return times[-1]
    maturity = as_time("maturity", value)
    if len(times) and latest(maturity) < times[-1]:
        raise ValueError(f"maturity must not be before the last of times, {times[-1]}, got {maturity}")
    return maturity
