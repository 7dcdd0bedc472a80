"""Keys, and the counter-based generator behind all randomness.

Every random word is a pure function of the key and of its own indices. So points do not depend on the block
size, the device count, the dimension or JAX's own random settings.
"""

import numbers
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import show
from jaxqmc._core.types import AnyArray, Key

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def as_key(key: Key | None) -> Array:
    """Two uint32 words from an integer or a JAX key. ``7`` and ``jax.random.key(7)`` give the same.

    The words of an integer stay in a NumPy array, which needs no device and serves wherever a JAX array does.
    """
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key must fit in 64 bits, got {key}")
        return cast(Array, np.array(divmod(int(key) % 2**64, 2**32), np.uint32))
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jax.random.key_data(key)[-2:]
        if key.shape == (2,) and key.dtype == np.uint32:
            return cast(Array, key)
        if key.shape == () and jnp.issubdtype(key.dtype, np.integer):
            return jnp.stack([key >> 16 >> 16, key]).astype(np.uint32)
    raise TypeError(f"key must be an integer or one JAX key, got {show(key)}")


def threefry(key: AnyArray, first: AnyArray, second: AnyArray | np.uint32) -> tuple[Array, Array]:
    """The Threefry-2x32 cipher (Salmon, Moraes, Dror and Shaw, 2011) on two uint32 counters.

    JAX has the same cipher, but runs it on a CPU as a loop that cannot fuse with what follows.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x, y = first + words[0], second + words[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = (y << rotation | y >> (32 - rotation)) ^ x
        x, y = x + words[group % 3], y + words[(group + 1) % 3] + group
    return cast(Array, x), cast(Array, y)


def subkey(key: AnyArray, index: int | AnyArray, family: int = 0) -> Array:
    """An independent key for each index and family. Family 0 is that of the replicates."""
    return jnp.stack(threefry(key, jnp.asarray(index, np.uint32), np.uint32(family)))


def replicate_keys(key: AnyArray, count: int) -> Array:
    """The first subkeys, ``(count, 2)``. They stay on the host if the key is there."""
    words = threefry(key, np.arange(count, dtype=np.uint32), np.zeros(1, np.uint32))
    return cast(Array, (np if isinstance(key, np.ndarray) else jnp).stack(words, axis=1))


def random_bits(key: AnyArray, rows: Array, columns: Array) -> Array:
    """One random word for each pair of uint32 indices: ``(len(rows), len(columns))``."""
    return threefry(key, rows[:, None], columns[None, :])[0]


def quick_hash(values: Array, seeds: Array) -> Array:
    """A random word for each of the uint32 `values`, ``(rows, columns)``, from two random `seeds` for each row.

    It is the finaliser of Appleby's MurmurHash3, with the seeds added on the way. It takes a tenth of the operations
    of `threefry`, and serves where a weak bit could not bias an estimate.
    """
    x = values + seeds[:, :1]
    x = (x ^ x >> 16) * np.uint32(0x85EBCA6B) + seeds[:, 1:]
    x = (x ^ x >> 13) * np.uint32(0xC2B2AE35)
    return x ^ x >> 16
