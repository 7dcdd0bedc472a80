"""Contracts with many dates under a local volatility, from their pricing equation. It shares no code with the library.

The log-spot has an even grid. Each date is followed, backwards, by two implicit steps and then Crank and Nicolson's.
A level counts for each cell by the share of it that lies beyond. The results are a price, its delta and its gamma.
"""

import itertools

import numpy as np
from scipy import interpolate
from scipy.linalg import solve_banded

LOGS = np.log(100) + np.linspace(-2.5, 1.5, 4001)
SPOTS, GAP = np.exp(LOGS), LOGS[1] - LOGS[0]


def above(level):
    return np.clip((LOGS - np.log(level)) / GAP + 0.5, 0, 1)


def _step(values, variances, rate, length, implicit):
    diffusion, drift = variances / (2 * GAP**2), (rate - variances / 2) / (2 * GAP)
    bands = length * np.stack([diffusion - drift, -2 * diffusion - rate, diffusion + drift])
    bands[:, [0, -1]] = 0
    change = sum(band[:, None] * np.roll(values, shift, axis=0) for band, shift in zip(bands, (1, 0, -1), strict=True))
    matrix = -implicit * np.stack([np.roll(bands[2], 1), bands[1], np.roll(bands[0], -1)]) + [[0], [1], [0]]
    return solve_banded((1, 1), matrix, values + (1 - implicit) * change)


def solve(spot, rate, volatility, times, final, on_date):
    """`final` has a column for each state of the contract, of which the first is today's.

    ``on_date(time, values)`` gives the values just before each of the `times` from those just after.
    """
    values = final
    for end, start in itertools.pairwise([*times[::-1], 0.0]):
        values = on_date(end, values)
        for share, implicit in [(0.005, 1), (0.015, 1), *((share, 0.5) for share in (0.03, 0.06, 0.14, 0.3, 0.45))]:
            length = share * (times[0] if start == 0 else np.diff(times)[np.searchsorted(times, start)])
            values = _step(values, volatility(end - length / 2, SPOTS) ** 2, rate, length, implicit)
            end -= length
    curve = interpolate.make_interp_spline(SPOTS, values[:, 0], k=5)
    return np.array([curve(spot, order) for order in range(3)])


def linear(surface, shift=0.0):
    """The volatility of a `LocalSurface`, as a function of the time and the spots."""
    rows = interpolate.make_interp_spline(surface.times, surface.volatilities + shift, k=1)
    return lambda time, spots: np.interp(spots, surface.spots, rows(np.clip(time, surface.times[0], surface.times[-1])))


def knock_out_call(barrier, model, shift=0.0):
    """A call that an upper level ends."""
    final, alive = np.maximum(SPOTS - barrier.underlying.strike, 0)[:, None], 1 - above(barrier.upper)[:, None]
    volatility = linear(model.surface, shift)
    return solve(model.spot, model.rate, volatility, np.array(barrier.times), final, lambda _, values: alive * values)


def note(note, model, shift=0.0):
    """An `Autocallable` without memory on one asset. Its states are: not knocked in, and knocked in."""
    called, paid, safe = (above(note.initial * x)[:, None] for x in (note.autocall, note.coupon_barrier, note.knock_in))

    def on_date(time, values):
        values = safe * values + (1 - safe) * values[:, 1:]
        if not np.isclose(note.times, time).any():
            return values
        return note.coupon * paid + called + (1 - called) * values

    final = np.stack([np.ones_like(SPOTS), np.minimum(SPOTS / note.initial, 1)], axis=1)
    return solve(model.spot, model.rate, linear(model.surface, shift), np.array(note.knock_in_times), final, on_date)
