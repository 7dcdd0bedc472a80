"""The derivatives of a long set-up program are JAX's own, however they are taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqmc._core.long_set_up import long_set_up_jit

X = np.array([0.3, 1.2, -0.4])


def function(parts, order):
    return {"a": jnp.cumsum(jnp.sin(parts[0]))[order] * parts[1], "b": jnp.outer(parts[0], parts[0])}


def through(wrap):
    wrapped = wrap(function)
    return lambda x: sum(jnp.sum(y**2, axis=0) for y in wrapped((x, 2.0), np.array([2, 0, 1])).values())


WAYS = {
    "reverse": lambda f: jax.jacrev(f)(X),
    "forward": lambda f: jax.jacfwd(f)(X),
    "zeros": lambda f: jax.jvp(f, (X,), (0 * X,))[1],
    "second": lambda f: jax.hessian(f)(X),
    "under jit": lambda f: jax.jit(jax.jacrev(f))(X),
    "under vmap": lambda f: jax.vmap(jax.jacrev(f))(np.stack([X, -X])),
    "kept, then jitted": lambda f: jax.jit(jax.vjp(f, X)[1])(X)[0],
    "kept, then mapped and jitted": lambda f: jax.jit(jax.vmap(jax.linearize(f, X)[1]))(np.eye(3)),
    "kept, then differentiated": lambda f: jax.jacrev(jax.vjp(f, X)[1])(X)[0],
}


@pytest.mark.compatibility
@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_differentiating_agrees(way):
    np.testing.assert_allclose(WAYS[way](through(long_set_up_jit)), WAYS[way](through(lambda f: f)), rtol=1e-12)
