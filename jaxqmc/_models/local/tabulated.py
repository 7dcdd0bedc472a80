"""The capability of taking steps from tables that all paths share."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.numerics import contract
from jaxqmc._core.subclassing import declared
from jaxqmc._core.types import AnyArray, PyTree
from jaxqmc._models.base import DYNAMICS, Model
from jaxqmc._models.local.distribution import Readout
from jaxqmc._models.local.scheme import Move
from jaxqmc._models.market_model import MarketModel
from jaxqmc._paths.path import State, Step


class TabulatedModel(MarketModel, built_in=True):
    """A built-in model whose state is its spots, and which does part of each step's work once for all paths.

    The loop calls `_tables` and `_advance`, and not `step`.
    """

    @declared(about=("start", "step"), otherwise=False)
    def _has_tables(self) -> bool:
        return True

    @declared(about=DYNAMICS, otherwise=False)
    def _is_local(self) -> bool:
        """Whether each spot is a diffusion with no other state, whose steps say how it moves and never jump."""
        return self._table_smoothness > JUMP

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

    def _advance(self, spots: Array, step: Step, table: PyTree) -> tuple[Array, Move]:
        """The spots ``(assets, paths)`` after a step whose normals are correlated already, and how they moved."""
        raise NotImplementedError

    @property
    def _table_smoothness(self) -> int:
        """How smooth `_advance` is."""
        raise NotImplementedError

    def step(self, state: State, step: Step) -> State:
        tables = self._tables(jnp.asarray(step.time)[None], jnp.asarray(step.length)[None], jnp.zeros(()))
        factor = self._correlation_factor()
        step = step._replace(
            normals=(step.normals if factor is None else contract("ab,b->a", factor, step.normals))[:, None]
        )
        spots, move = self._advance(jnp.reshape(state.spot, (-1, 1)), step, jax.tree.map(lambda x: x[0], tables))
        return State(spots.reshape(self._shape), variance=move.variance.reshape(self._shape))


def as_tabulated(model: Model) -> TabulatedModel | None:
    """The model, if it has tables. A subclass's own `start` or `step` does not take them."""
    return model if isinstance(model, TabulatedModel) and model._has_tables else None


def is_local(model: Model) -> bool:
    """Whether the model is a local volatility whose dates can be filled in."""
    return (tabulated := as_tabulated(model)) is not None and tabulated._is_local
