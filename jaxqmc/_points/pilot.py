"""Independent normals for what is learned before pricing. Each purpose has its own, apart from those that price."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.types import AnyArray
from jaxqmc._points.inverse_normal import to_normal
from jaxqmc._points.keys import random_bits, subkey

# For a pilot run that chooses the method, which the user's key must not change.
PILOT_KEY = np.zeros(2, np.uint32)


@enum.unique
class Purpose(enum.Enum):
    """A family of subkeys, and its first. Seeded results depend on these, so a new purpose takes a new family."""

    REGRESSION = 1, 0
    PRODUCT_FIT = 2, 0
    BOUNDARY_PATHS = 3, 0
    BOUNDARY_SKETCHES = 3, 1
    JUMP_TRIALS = 3, 3
    STRATA = 3, 100
    BARRIER_HEDGE = 3, 200
    OTHER_DIRECTIONS = 3, 300
    RARE_CONDITIONS = 3, 400
    AIMING = 3, 401
    IMPORTANCE = 3, 1000
    FORWARD_CONTROL = 4, 0
    POLICY_PILOT = 11, 0
    POLICY_BIAS = 12, 0
    DUAL_BOUND = 13, 0
    FIXING_PROBES = 14, 0
    EXPOSURE_PILOT = 15, 0
    EXPOSURE_CHECK = 15, 1
    OTHER_POLICY = 15, 100
    BOUNDARY_MOVE = 15, 200

    def key(self, key: AnyArray, turn: int | Array = 0) -> Array:
        """The key for this purpose. A loop takes a new one on each `turn`."""
        family, first = self.value
        return subkey(key, first + turn, family)

    def normals(self, key: AnyArray, rows: int, columns: int, turn: int | Array = 0) -> Array:
        """The normals for this purpose, ``(rows, columns)``."""
        return plain_normals(self.key(key, turn), rows, jnp.arange(columns, dtype=np.uint32))


def plain_normals(key: AnyArray, rows: int, counters: Array) -> Array:
    """Independent normals, with one column for each of the uint32 `counters`."""
    return to_normal(random_bits(key, jnp.arange(rows, dtype=np.uint32), counters))


def fixed_normals(*shape: int) -> np.ndarray:
    """Normals on the host, for a check or a survey that must cost no compilation. They are the same for every key."""
    return np.random.default_rng(0).standard_normal(shape)
