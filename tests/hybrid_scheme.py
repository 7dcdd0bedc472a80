"""Rough Bergomi in NumPy, written from two papers and sharing nothing with the library.

The paths are those of the hybrid scheme (Bennedsen, Lunde and Pakkanen, 2017), with one exact cell. The estimator is
McCrickerd and Pakkanen's (2018) mixed one: antithetic, conditional on the variance, and with a timer option as control.
"""

import numpy as np
import scipy


def volterra(hurst, length, increments, others):
    """Y at the start of each step, from two arrays of normals ``(paths, steps)``. The first makes B."""
    steps, power = increments.shape[1], hurst + 0.5
    means = np.diff(np.arange(steps + 1.0) ** power) / power
    size = scipy.fft.next_fast_len(2 * steps, real=True)
    sums = scipy.fft.irfft(scipy.fft.rfft(increments, size) * scipy.fft.rfft(means, size), size)[:, : steps - 1]
    sums += np.sqrt(1 / (2 * hurst) - means[0] ** 2) * others[:, :-1]
    return np.pad(np.sqrt(2 * hurst) * length**hurst * sums, ((0, 0), (1, 0)))


def variances(model, maturity, process):
    """Those of each step, for a flat forward variance."""
    length = maturity / process.shape[1]
    times = length * np.arange(process.shape[1])
    return model.variance * length * np.exp(model.eta * process - model.eta**2 * times ** (2 * model.hurst) / 2)


def black(forward, strike, variance, sign):
    deviation = np.sqrt(np.maximum(variance, 1e-30))
    upper = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * scipy.special.ndtr(sign * upper) - strike * scipy.special.ndtr(sign * (upper - deviation)))


def mixed_estimator(model, strikes, maturity, steps, pairs, seed):
    """The values of the options out of the money and their standard errors, on a spot of 1 with no rates."""
    random, rows, rho = np.random.default_rng(seed), [], model.rho
    for block in np.diff([*range(0, pairs, max(2**16 // steps, 1)), pairs]):
        increments, others = random.standard_normal((2, block, steps))
        process, both = volterra(model.hurst, maturity / steps, increments, others), []
        for side in (1, -1):
            each = variances(model, maturity, side * process)
            total = each.sum(axis=1)
            both.append([np.exp(side * rho * (np.sqrt(each) * increments).sum(axis=1) - rho**2 * total / 2), total])
        rows.append(both)
    (forward, total), results = np.concatenate(rows, axis=2).swapaxes(0, 1), []
    for strike in strikes:
        sign, budget = 1 if strike >= 1 else -1, total.max()
        value = black(forward, strike, (1 - rho**2) * total, sign).mean(axis=0)
        timer = black(forward, strike, rho**2 * (budget - total), sign).mean(axis=0)
        (_, cross), (_, spread) = np.cov(value, timer)
        value -= cross / spread * (timer - black(1, strike, rho**2 * budget, sign))
        results.append([value.mean(), value.std(ddof=1) / np.sqrt(pairs)])
    return np.transpose(results)


def spots(model, maturity, steps, paths, seed, drift=0.0):
    """Paths ``(paths, steps)`` from a spot of 1 with no rates. W has this `drift`, as for a quanto."""
    increments, others, apart = np.random.default_rng(seed).standard_normal((3, paths, steps))
    length, rest = maturity / steps, np.sqrt(1 - model.rho**2)
    increments, apart = increments + model.rho * drift * length**0.5, apart + rest * drift * length**0.5
    each = variances(model, maturity, volterra(model.hurst, length, increments, others))
    return np.exp(np.cumsum(np.sqrt(each) * (model.rho * increments + rest * apart) - each / 2, axis=1))
