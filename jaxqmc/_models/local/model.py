"""Dupire's model: each asset's volatility is a function of the time and of its own spot."""

import functools
import operator
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqmc._core.checks import (
    is_traced,
)
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import JUMP
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import contract
from jaxqmc._core.pytree import static
from jaxqmc._core.subclassing import declared
from jaxqmc._core.types import AnyArray, PyTree, Real, RealLike
from jaxqmc._market.curve import Term
from jaxqmc._market.dividends import CashDividends
from jaxqmc._models.base import DYNAMICS
from jaxqmc._models.local.distribution import Readout
from jaxqmc._models.local.implied.matching import MatchedSlice
from jaxqmc._models.local.implied.rough import MatchedSurface, for_steps
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.scheme import Move, Slice
from jaxqmc._models.local.surface import Forwards, Surface
from jaxqmc._models.local.surface_function import SurfaceFunction
from jaxqmc._models.local.surface_model import SurfaceLike, SurfaceModel
from jaxqmc._models.local.tabulated import Advanced, TabulatedModel
from jaxqmc._paths.path import State, Step


class LocalVolatility(SurfaceModel, TabulatedModel, built_in=True):
    """``dS / S = (rate - dividend) dt + volatility(t, S) dW``, for one asset or several (Dupire, 1994).

    Under an `ImpliedSurface` the quotes reprice, and every Greek but vega holds them fixed by strike. Under the
    other surfaces the Greeks hold the local volatility fixed by spot.

    >>> model = LocalVolatility(spot=100, rate=0.03, surface=lambda time, spot: 2.0 / jnp.sqrt(spot))

    Args:
        spot: Today's spot, or a vector of them.
        rate: The continuously compounded interest rate: a number or a `Curve`.
        surface: An `ImpliedSurface`, a `LocalSurface`, or a JAX function from a time and a spot to a volatility.
            For several assets, a list with one for each, or one for all.
        dividend: The continuous dividend yield: a number or a `Curve`, or one for each asset.
        correlation: That of the Brownian motions: a matrix, one number for all pairs, or None for none.
        cash_dividends: `Dividends` that are paid besides the yield, or a list with one, or None, for each asset.
        steps_per_year: The fewest time steps in a year. Early dates get twice that or more. A payoff of one quoted
            asset at one date takes 16 steps, however long its life.
    """

    spot: RealLike
    rate: Term
    surface: SurfaceLike | Sequence[SurfaceLike]
    dividend: Term = 0.0
    correlation: RealLike | None = None
    cash_dividends: CashDividends = None
    steps_per_year: int = static(default=32)

    _scheme_order: ClassVar[float | None] = 1.5  # It is 2 on a smooth surface, and about this on a rough one.
    _deterministic_rates: ClassVar[bool] = True
    _by_asset: ClassVar[tuple[str, ...]] = ("spot", "surface", "dividend")

    def __post_init__(self) -> None:
        self._accept_surfaces()

    @classmethod
    def _like(cls, model: SurfaceModel, **more: object) -> Self:
        """With the market and the surfaces of that `model`, unchecked."""
        shared = {name: getattr(model, name) for name in (*LocalVolatility._leaf_fields, "steps_per_year")}
        return cls._unchecked(**shared, **more)

    def _traced(self, terminal: bool = False) -> Self:
        each = [(surface, self._forwards(asset)) for asset, surface in enumerate(self._surfaces)]
        if not (isinstance(each[0][0], ImpliedSurface) and is_staged() and is_traced(each) and _are_alike(each)):
            return self._with(for_steps(surface, forwards, terminal) for surface, forwards in each)
        # A loop compiles once.
        fitted = lax.map(lambda asset: for_steps(asset[0], asset[1], terminal), stacked(each, 0))
        return self._with(jax.tree.map(operator.itemgetter(asset), fitted) for asset in range(len(each)))

    def _refitted(self, now: Real) -> Self:
        return self._with(surface._refitted(self._forwards(asset, now)) for asset, surface in enumerate(self._surfaces))

    @declared(about=("step", "on_date"), otherwise=None)
    def _step_smoothness(self) -> int | None:
        return self._table_smoothness

    @declared(about=DYNAMICS, otherwise=False)
    def _is_local(self) -> bool:
        return self._table_smoothness > JUMP

    @property
    def _table_smoothness(self) -> int:
        return min(surface._smoothness for surface in self._surfaces)

    def _tables(self, starts: Array, lengths: Array, now: Array, taken: AnyArray | None = None) -> PyTree:
        """The slices: stacked on a second axis if the assets' surfaces are alike, and else a tuple."""
        each = [(surface, self._forwards(asset, now)) for asset, surface in enumerate(self._traced()._surfaces)]
        alike = _are_alike(each)

        def slices_of(asset: tuple[Surface, Forwards]) -> Slice | None:
            surface, forwards = asset
            if isinstance(surface, SurfaceFunction):
                return None
            alone = surface._slices(forwards, starts, lengths)
            return alone if taken is None else surface._joined(alone, forwards, starts, lengths, taken)

        if alike and is_staged():  # A loop compiles once.
            return jax.tree.map(lambda x: x.swapaxes(0, 1), lax.map(slices_of, stacked(each, 0)))
        slices = tuple(map(slices_of, each))
        return stacked(slices, 1) if alike else slices

    @property
    def _reads_out(self) -> bool:
        return any(isinstance(surface, MatchedSurface) for surface in self._surfaces)

    @property
    def _matched_until(self) -> float:
        (surface, *others) = self._surfaces
        return surface._last_quoted if isinstance(surface, ImpliedSurface) and not others else 0.0

    def _readout(self, tables: PyTree) -> Readout:
        return readout_of(tables)

    def step(self, state: State, step: Step) -> State:
        tables = self._tables(jnp.asarray(step.time)[None], jnp.asarray(step.length)[None], jnp.zeros(()))
        factor = self._correlation_factor()
        normals = step.normals if factor is None else contract("ab,b->a", factor, step.normals)
        table = jax.tree.map(lambda x: x[0], tables)
        state, variance, _ = self._advance(State(state.spot), step._replace(normals=normals[:, None]), table)
        return state._replace(variance=jnp.reshape(jnp.asarray(variance), self._shape))

    def _advance(self, state: State, step: Step, table: PyTree) -> Advanced:
        def advance(part: Slice, spot: Array, normal: Array, carry: Array) -> tuple[Array, ...]:
            following, move = part.move(spot, step._replace(carry=carry)).apply(spot, normal, carry)
            return following, move.slope, move.curvature

        by_asset = jnp.reshape(state.spot, step.normals.shape), step.normals, jnp.reshape(step.carry, self._assets)
        if isinstance(table, Slice):
            spots, *move = jax.vmap(advance)(table, *by_asset)
        else:
            today, middle = jnp.reshape(self.start().spot, self._assets), step.time + step.length / 2
            moved = [
                advance(part or surface._slice(today[asset], middle), *(x[asset] for x in by_asset))
                for asset, (part, surface) in enumerate(zip(table, self._surfaces, strict=True))
            ]
            spots, *move = map(jnp.stack, zip(*moved, strict=True))
        return State(spots.reshape(jnp.shape(state.spot))), Move(*move).variance, Move(*move)


def readout_of(tables: PyTree) -> Readout:
    """That of all steps and assets."""
    if isinstance(tables, MatchedSlice):
        return tables.readout
    some = next(part.readout for part in tables if isinstance(part, MatchedSlice))
    still = jax.tree.map(jnp.zeros_like, some)._replace(risky=some.risky, axis=some.axis)
    return stacked([part.readout if isinstance(part, MatchedSlice) else still for part in tables], 1)


def _are_alike(assets: Sequence[tuple[Surface, Forwards]]) -> bool:
    """Whether there are several, which can be stacked."""
    forms = {(jax.tree.structure(asset), *map(jnp.shape, jax.tree.leaves(asset))) for asset in assets}
    return len(assets) > 1 and len(forms) == 1 and not isinstance(assets[0][0], SurfaceFunction)


@functools.partial(set_up_jit, static_argnums=(1,))
def stacked(trees: Sequence[PyTree], axis: int) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.stack(parts, axis), *trees)
