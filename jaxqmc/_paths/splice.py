"""Paths whose future has been replaced."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._paths.block import BY_NODE, BY_STEP, Paths


def spliced(past: Paths, future: Paths, node: Array) -> Paths:
    """The paths that follow `past` up to a node, and `future` after it."""

    def join(name: str, kept: Array) -> object:
        def choose(first: Array, second: Array) -> Array:
            rows = jnp.arange(len(first), dtype=kept.dtype).reshape(-1, *(1,) * (first.ndim - 1))
            return jnp.where(rows < kept, first, second)

        return jax.tree.map(choose, getattr(past, name), getattr(future, name))

    fields = {name: join(name, node) for name in BY_STEP} | {name: join(name, node + 1) for name in BY_NODE}
    return past._replace(**fields)  # type: ignore[arg-type]


def continued(past: Paths, future: Paths, nodes: Array) -> Paths:
    """The paths that follow `past` up to a node of their own, and then move as `future` does. No spot may be 0."""

    def join(first: Array, second: Array, kept: Array) -> Array:
        rows = jnp.arange(len(first), dtype=kept.dtype).reshape(-1, *(1,) * (first.ndim - 1))
        kept = kept.reshape(*(1,) * (first.ndim - 1), -1)
        return jnp.where(rows < kept, first, second + jnp.where(rows == kept - 1, first - second, 0).sum(0)[None])

    weights = future.log_weights
    if past.log_weights is not None and weights is not None:
        weights = join(past.log_weights, weights, nodes + 1)
    return future._replace(returns=join(past.returns, future.returns, nodes), log_weights=weights)


def held(paths: Paths, node: Array, memory: Array, shift: Array) -> Paths:
    """The paths that stand still after a node, with the log-returns ``memory * (those at the node) + shift``."""

    def at_node(x: Array) -> Array:
        return jnp.broadcast_to(x[node][None], x.shape)

    returns = memory * jnp.where(node > 0, paths.returns[node - 1], 0)[None] + shift
    future = paths._replace(
        returns=returns,
        variances=None if paths.variances is None else jnp.zeros_like(paths.variances),
        ratios=None if paths.ratios is None else jnp.exp(returns),
        **{name: jax.tree.map(at_node, getattr(paths, name)) for name in BY_NODE},
    )
    return spliced(paths, future, node)
