"""Which of a step's normals make the Brownian motion of each spot, or of the short rate.

A built-in model states that. A user's model is asked by derivatives of very short steps, from a few states.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.functions import Function
from jaxqmc._core.numerics import contract, finite, float_type, safe_divide, safe_sqrt
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._models.base import Model
from jaxqmc._paths.path import State, Step

# By the size of a float: a step so short that only its first order counts, and long enough for the rounding.
_SHORT = {4: 2e-5, 8: 1e-9}
_TOLERANCE = 0.02
# The other states lie these many years ahead, along these multiples of fixed normals.
_AHEAD, _SHOCKS = np.array([0.1, 0.3]), np.array([0.6, -0.4])
_DAY = 1 / 365


class Motions(NamedTuple):
    """One model's. It has one for each asset, or else one for its rate."""

    loadings: AnyArray  # (motions, normals_per_step): unit rows
    exists: AnyArray  # (motions,): whether there is one. A spot that only jumps has none.
    steady: AnyArray  # whether the loadings are the same in every state
    unweighted: AnyArray  # whether any `State.log_weight` only adds up terms that do not depend on these motions
    follows: AnyArray  # whether a step goes on from `State.spot`, which random rates change between steps

    @classmethod
    def of(cls, model: Model) -> Self:
        count, true = max(model._assets, 1), np.ones((), bool)
        if model._has_own_step:
            name, source = f"{type(model).__name__}.step", type(model).step
            function = Function.trace(name, _probed, model, source=source)
            return cls(*_run(function, jax.tree.leaves(model)))
        loadings = np.eye(count, model.normals_per_step, dtype=float_type())
        return cls(loadings, np.full(count, model._diffuses), true, true, true)


@set_up_jit
def _run(function: Function, leaves: PyTree) -> Motions:
    return function(leaves)


def _probed(model: Model) -> Motions:
    dtype, count = float_type(), model.normals_per_step
    short, zeros = _SHORT[dtype.itemsize], jnp.zeros(count, dtype)

    def step(state: State, time: Array, length: Array, normals: Array) -> State:
        moved = model.step(state, Step(time, length, normals, jnp.zeros(model._shape, dtype)))
        return _in_floats(moved)

    def moving(state: State, time: Array) -> Array:
        """The log-spots, or the short rate."""
        if model._assets:
            return safe_divide(jnp.ravel(state.spot), abs(jnp.ravel(lax.stop_gradient(state.spot))))
        return -jnp.log(model.bond(state.factors, time, time + _DAY))[None] / _DAY

    def probe(state: State, time: Array) -> tuple[Array, Array, Array]:
        def volatilities(length: Array) -> Array:
            slopes = jax.jacfwd(lambda normals: moving(step(state, time, length, normals), time + length))(zeros)
            return finite(slopes / jnp.sqrt(length))

        length, follows, unweighted = jnp.asarray(short, dtype), jnp.array(True), jnp.array(True)
        rows, longer = jax.vmap(volatilities)(length * np.array([1, 16], dtype))
        # Only a Brownian motion moves as the root of the time.
        rows = jnp.where((_lengths(rows - longer) < 0.3 * _lengths(rows))[:, None], rows, 0)
        if model._assets:
            spots = jnp.asarray(state.spot)
            change = jax.jvp(lambda x: step(state._replace(spot=x), time, length, zeros).spot, (spots,), (spots,))[1]
            follows = jnp.all(abs(change - spots) <= _TOLERANCE * abs(spots))
        if state.log_weight is not None:

            def weight(before: Array, normals: Array) -> Array:
                return jnp.asarray(
                    step(state._replace(log_weight=before), time, length / short * _DAY, normals).log_weight
                )

            keeps, slopes = jax.jacfwd(weight, (0, 1))(state.log_weight, zeros)
            unweighted = (keeps == 1) & jnp.all(abs(contract("mn,n->m", rows, finite(slopes))) < 1e-6)
        return rows, unweighted, follows

    today, pattern = _in_floats(model.start()), np.cos(np.arange(count))
    cases = jnp.asarray(_AHEAD, dtype), jnp.asarray(np.outer(_SHOCKS, pattern), dtype)
    later = jax.vmap(lambda length, normals: step(today, 0 * length, length, normals))(*cases)
    states = jax.tree.map(lambda first, others: jnp.concatenate([first[None], others]), today, later)
    rows, unweighted, follows = jax.vmap(probe)(states, jnp.pad(cases[0], (1, 0)))
    sizes = _lengths(rows)
    units = safe_divide(rows, sizes[:, :, None])
    loadings = jnp.take_along_axis(units, jnp.argmax(sizes > 0, axis=0)[None, :, None], axis=0)[0]
    gaps = jnp.minimum(*(_lengths(units + sign * loadings[None]) for sign in (-1, 1)))
    steady = jnp.all((gaps < _TOLERANCE) | (sizes == 0))
    return Motions(loadings, sizes.any(axis=0), steady, unweighted.all(), follows.all())


def _lengths(rows: Array) -> Array:
    return safe_sqrt(jnp.sum(rows**2, axis=-1))


def _in_floats(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"start and step must return a jaxqmc.State, got a {type(state).__name__}")
    return jax.tree.map(lambda x: jnp.asarray(x, float_type()), state._replace(variance=None))
