"""From the simulations' replicates to each Greek, with its standard error."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.numerics import safe_divide
from jaxqmc._core.types import PyTree, Real
from jaxqmc._integration.estimate import (
    Terms,
    mean_of,
    rounding_error,
    shared_error,
    summarise,
)
from jaxqmc._integration.jumps.crossings import NARROWEST
from jaxqmc._pricing.sensitivities.bumps import Bumps, gamma_from


class Summary(NamedTuple):
    value: Array
    stderr: Array
    replicates: Array
    rounding: Array
    zero: Array


@functools.partial(set_up_jit, static_argnums=(7, 8))
def summarise_runs(
    results: PyTree,
    bumps: Bumps,
    spot: PyTree,
    horizon: float,
    terms: Terms,
    payment_size: Real,
    share: float,
    smoothness: int,
    shape: tuple[int, ...],
) -> list[Summary]:
    """Each field of `Greeks`. One path is this `share` of all."""
    (values, slopes), assets = results, len(bumps.step)
    deltas, vegas, rho, theta = slopes[:, :assets], slopes[0, assets:-2], slopes[0, -2], slopes[0, -1]
    value = mean_of(values[0])
    rounding = of_price = shared_error(values[0], terms, payment_size * share)
    if smoothness == JUMP:  # A root is located only so closely.
        rounding += NARROWEST[value.dtype] * abs(value)
    # A derivative's rounding error is the price's, over the change in its input that matters.
    deviation, years = jnp.minimum(bumps.deviation, 1), jnp.where(horizon > 0, horizon, 1)
    # That change is more than a tiny deviation where the price is straight, as it is away from a strike.
    bend = abs(jnp.diagonal(deltas[1 : 1 + assets].mean(axis=-1)) - deltas[0].mean(axis=-1)) * spot**2 / abs(bumps.step)
    straight = safe_divide(abs(value) + abs(deltas[0].mean(axis=-1)) * spot, bend, 1)
    deviation = jnp.maximum(deviation, jnp.minimum(straight, 0.1))
    delta_rounding = rounding / (spot * deviation)
    there = values[1:].reshape(-1, assets, *values.shape[1:]), deltas[1:].reshape(-1, assets, *deltas.shape[1:])
    # Across a jump, even points can put the same whole number of paths on each side in every replicate.
    grain = jnp.where(payment_size > 0, share, 0) if smoothness == JUMP else 0
    shared = rounding + grain * abs(value), delta_rounding + grain * abs(mean_of(deltas[0]))
    gamma, gamma_error = gamma_from(bumps, smoothness, (values[0], deltas[0]), there, shared)
    fields = [
        (values[0], of_price, ()),
        (deltas[0], delta_rounding, shape),
        (gamma, gamma_error, 2 * shape),
        (vegas, rounding * jnp.sqrt(years) / deviation, shape),
        (rho, rounding * years / deviation.min(), ()),
        (theta, rounding / years, ()),
    ]
    summaries: list[Summary] = []
    for replicates, error, axes in fields:
        replicates = replicates.reshape(*axes, -1)
        # Each Greek has a rounding error of its own too.
        mean = mean_of(replicates)
        own = rounding_error(mean, 2 * abs(mean)) if summaries else 0
        summary = summarise(replicates, error.reshape(axes) + own + grain * abs(mean))
        summaries.append(Summary(*summary, replicates, rounding_error(mean, 2 * abs(mean)), jnp.zeros_like(mean)))
    return summaries
