"""The capability of taking steps from tables that all paths share."""

import jax.numpy as jnp
from jax import Array

from jaxqmc._core.subclassing import declared
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._models.base import DYNAMICS, Model
from jaxqmc._models.local.distribution import Readout
from jaxqmc._models.local.scheme import Move
from jaxqmc._models.market_model import MarketModel
from jaxqmc._paths.path import State, Step

# The state after a step, the variance of the log-spots over it, and how they moved, each if it is known.
Advanced = tuple[State, Array | None, Move | None]


class TabulatedModel(MarketModel, built_in=True):
    """A built-in model that does part of each step's work once for all paths.

    The loop calls `_begin`, `_tables` and `_advance`, and not `start` and `step`.
    """

    @declared(about=("start", "step"), otherwise=False)
    def _has_tables(self) -> bool:
        return True

    @declared(about=DYNAMICS, otherwise=False)
    def _is_local(self) -> bool:
        """Whether each spot is a diffusion whose steps say how it moves and never jump. Its rate is known."""
        return False

    def _spot_normals(self) -> tuple[int, ...]:
        """For such a model, the normal of each spot's Brownian motion."""
        return tuple(range(self._assets))

    def _spot_shifts(self) -> Array:
        """And how all the mixed normals must move, for each of those to move alone: ``(normals, assets)``."""
        return jnp.eye(self._assets)

    def _mixing(self) -> Array | None:
        return self._correlation_factor() if self._has_tables else None

    def _tables(self, starts: Array, lengths: Array, now: Array, taken: AnyArray | None = None) -> PyTree:
        """What each of the steps with these starts and lengths needs, along the first axis.

        Those that are `taken` make a whole path, in order. Without that, each step stands alone.
        """
        raise NotImplementedError

    @property
    def _reads_out(self) -> bool:
        """Whether the tables of a path hold a `_readout`. Each then depends on the steps before it too."""
        return False

    @property
    def _matched_until(self) -> float:
        """Up to this time a terminal payoff's readout gives all spots their distribution, however long the steps."""
        return 0.0

    def _readout(self, tables: PyTree) -> Readout:
        """That of all steps and assets."""
        raise NotImplementedError

    def _alternatives(self, tables: PyTree) -> list[PyTree]:
        """Other tables of the same shape, whose prices show the error of a fit that these hold."""
        return []

    def _begin(self) -> State:
        """`start`, with any factors that only `_advance` needs."""
        return self.start()

    def _advance(self, state: State, step: Step, table: PyTree) -> Advanced:
        """A step of a block, whose paths are on the last axis and whose normals are correlated already."""
        raise NotImplementedError

    @property
    def _table_smoothness(self) -> int:
        """How smooth `_advance` is."""
        raise NotImplementedError


def as_tabulated(model: Model) -> TabulatedModel | None:
    """The model, if it has tables. A subclass's own `start` or `step` does not take them."""
    return model if isinstance(model, TabulatedModel) and model._has_tables else None


def is_local(model: Model) -> bool:
    """Whether the model is a local volatility whose dates can be filled in."""
    return (tabulated := as_tabulated(model)) is not None and tabulated._is_local
