"""Prices and Greeks under Black-Scholes by the likelihood-ratio method, which never differentiates the payoff."""

import jax
import numpy as np
from scipy import special, stats


def estimates(payoff, model, paths=2**15, replicates=16, bump=None):
    """For the price, delta, gamma and vega of the first asset: the mean and its standard error.

    A fixing at time 0 is left out of delta and gamma, which are then None. With a `bump`, gamma comes from second
    differences of that size and twice it, which are far less noisy after a short first step.
    """
    spot, volatility = np.broadcast_arrays(np.atleast_1d(model.spot), model.volatility)
    times = np.array([time for time in payoff.times if time > 0])
    lengths, today = np.diff(times, prepend=0), len(times) < len(payoff.times)
    correlation = np.where(np.eye(len(spot)) == 1, 1, model.correlation or 0)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    increments = np.diff(vectors * np.sqrt(values), axis=0, prepend=0)[:, ::-1] / np.sqrt(lengths)[:, None]
    discounts = np.exp(-model.rate * np.array(payoff.payments or [payoff.maturity]))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        amounts = (
            jax.jit(jax.vmap(payoff.function))
            .lower(np.ones((paths, len(payoff.times), *np.shape(model.spot))))
            .compile()
        )

    def replicate(seed):
        points = stats.qmc.Sobol(len(times) * len(spot), seed=seed).random(paths).reshape(paths, len(times), -1)
        shocks = increments @ special.ndtri(points + 2.0**-31) @ np.linalg.cholesky(correlation).T
        moves = (model.rate - volatility**2 / 2) * lengths[:, None] + volatility * np.sqrt(lengths)[:, None] * shocks
        spots = spot * np.exp(np.pad(moves.cumsum(axis=1), ((0, 0), (int(today), 0), (0, 0))))

        def value_at(move):
            moved = (spots * (1 + move * np.eye(len(spot))[0] / spot)).reshape(paths, -1, *np.shape(model.spot))
            return np.asarray(amounts(moved), float).reshape(paths, -1) @ discounts

        value = value_at(0)
        scores, precision = (shocks @ np.linalg.inv(correlation))[:, :, 0], np.linalg.inv(correlation)[0, 0]
        deviation, centred = volatility[0] * np.sqrt(lengths[0]), value - value.mean()
        first = scores[:, 0] / deviation
        vega = np.sum((scores * shocks[:, :, 0] - 1) / volatility[0] - scores * np.sqrt(lengths), axis=1)
        weights = first / spot[0], (first**2 - precision / deviation**2 - first) / spot[0] ** 2, vega
        delta, gamma, vega = ((centred * weight).mean() for weight in weights)
        if bump:
            near, far = ((value_at(move) + value_at(-move) - 2 * value).mean() / move**2 for move in (bump, 2 * bump))
            gamma = near + (near - far) / 3
        return value.mean(), delta, gamma, vega

    samples = np.array([replicate(seed) for seed in range(replicates)])
    results = dict(
        zip(
            ("price", "delta", "gamma", "vega"), zip(samples.mean(axis=0), stats.sem(samples), strict=True), strict=True
        )
    )
    return {name: pair for name, pair in results.items() if not today or name in ("price", "vega")}
