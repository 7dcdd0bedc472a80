"""Which fixings a cash flow reads: it changes when they are exchanged for those of another path."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.types import AnyArray, Real
from jaxqmc._paths.block import CashFlows, Paths
from jaxqmc._paths.splice import spliced
from jaxqmc._products.pricer import PathPricer


def halves(probes: Paths) -> tuple[Paths, Paths]:
    """The even paths and the odd ones."""
    return probes.map(lambda x: x[..., ::2]), probes.map(lambda x: x[..., 1::2])


def reads_after(pricer: PathPricer, first: Paths, second: Paths, nodes: AnyArray, rounding: Real = 0.0) -> list[Array]:
    """For each group of flows, ``(nodes, flows)``: whether they change if `second` takes over after that node."""
    flows = pricer.cash_flows(first)
    return lax.map(
        lambda node: differ(flows, pricer.cash_flows(spliced(first, second, node)), rounding), jnp.asarray(nodes)
    )


def differ(first: list[CashFlows], second: list[CashFlows], rounding: Real = 0.0) -> list[Array]:
    """Whether each flow differs on some path by more than its own rounding and this much more."""
    pairs = [(jnp.asarray(one.amounts), jnp.asarray(other.amounts)) for one, other in zip(first, second, strict=True)]
    return [jnp.any(abs(a - b) > 100 * np.finfo(a.dtype).eps * (abs(a) + abs(b)) + rounding, axis=1) for a, b in pairs]
