"""Dupire's model: each asset's volatility is a function of the time and of its own spot."""

import functools
import itertools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import (
    ANY_RANK,
    Rule,
    as_array,
    as_count,
    as_real,
    enforce,
    holds,
    is_traced,
    not_negative,
    positive,
    show,
)
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import float_type
from jaxqmc._core.pytree import static
from jaxqmc._core.subclassing import declared
from jaxqmc._core.types import AnyArray, PyTree, Real, RealLike
from jaxqmc._market.curve import Curve, Term, term_shape
from jaxqmc._market.dividends import CashDividends, DividendTable
from jaxqmc._models.local.distribution import Readout
from jaxqmc._models.local.implied.matching import MatchedSlice
from jaxqmc._models.local.implied.rough import MatchedSurface, for_steps
from jaxqmc._models.local.implied.surface import FittedSurface, ImpliedSurface
from jaxqmc._models.local.local_surface import LocalSurface
from jaxqmc._models.local.scheme import Move, Slice
from jaxqmc._models.local.surface import Forwards, Surface
from jaxqmc._models.local.surface_function import SurfaceFunction, VolatilityFunction
from jaxqmc._models.local.tabulated import TabulatedModel
from jaxqmc._paths.path import Step

SurfaceLike: TypeAlias = ImpliedSurface | LocalSurface | VolatilityFunction


class LocalVolatility(TabulatedModel, built_in=True):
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
        given = self.surface
        self._set(
            surface=tuple(_as_surface(f"surface[{index}]", item) for index, item in enumerate(given))
            if isinstance(given, list | tuple)
            else _as_surface("surface", given),
            steps_per_year=as_count("steps_per_year", self.steps_per_year),
        )
        self._accept()
        self._check_arbitrage(warns=True)

    def local_volatility(self, time: RealLike, spot: RealLike, asset: int = 0) -> Array:
        """The volatility that drives the paths.

        Args:
            time: Years from today: a number or an array.
            spot: The asset's spot then. It broadcasts with `time`.
            asset: Which asset, if there are several.

        Returns:
            The local volatilities, in the broadcast shape.
        """
        surface, forwards = self._asset(asset)
        times, spots, shape = _pairs(not_negative("time", time), positive("spot", spot))
        return self._checked(surface._fitted(forwards)._local(forwards, times, spots).reshape(shape))

    def implied_volatility(self, maturity: RealLike, strike: RealLike, asset: int = 0) -> Array:
        """The Black-Scholes volatility of the surface that was fitted to an `ImpliedSurface`, after any repair.

        Args:
            maturity: Years from today: a number or an array.
            strike: The strike. It broadcasts with `maturity`.
            asset: Which asset, if there are several.

        Returns:
            The volatilities, in the broadcast shape. They are NaN after the last maturity that has a quote, and at
            strikes below the value of the cash dividends that are still to come.
        """
        surface, forwards = self._quoted("implied_volatility", asset)
        maturities, strikes, shape = _pairs(positive("maturity", maturity), positive("strike", strike))
        return self._checked(surface._implied(forwards, maturities, strikes).reshape(shape))

    def repairs(self, asset: int = 0) -> Array:
        """How far each quote of an `ImpliedSurface` was moved to remove arbitrage, or to smooth the surface.

        With spreads, a quote that the fit does not meet is one whose move is larger than its spread.

        Args:
            asset: Which asset, if there are several.

        Returns:
            The fitted volatilities less the quoted ones, ``(maturities, strikes)``, with NaN for a missing quote.
        """
        surface, forwards = self._quoted("repairs", asset)
        return self._checked(surface._changes(forwards))

    def shift_volatility(self, shift: Array) -> Mapping[str, PyTree]:
        """Vega raises every volatility of each asset's surface: its quotes, if it is an `ImpliedSurface`."""
        shifts = jnp.broadcast_to(shift, (self._assets,))
        shifted = (surface._shifted(shifts[asset]) for asset, surface in enumerate(self._surfaces))
        return {"surface": self._with(shifted).surface}

    @property
    def _surfaces(self) -> tuple[Surface, ...]:
        """One for each asset."""
        return self.surface if isinstance(self.surface, tuple) else (self.surface,) * self._assets  # type: ignore[return-value]

    def _forwards(self, asset: int, now: Real = 0.0) -> Forwards:
        table = DividendTable.of(self.cash_dividends)
        cash = None if table is None else table.of_asset(asset)
        return Forwards(now, _entry(self.spot, asset), self.rate, _entry(self.dividend, asset), cash)  # type: ignore[arg-type]

    def _asset(self, asset: int) -> tuple[Surface, Forwards]:
        if (asset := as_count("asset", asset, 0)) >= self._assets:
            raise ValueError(f"asset must be less than the number of assets, {self._assets}, got {asset}")
        return self._surfaces[asset], self._forwards(asset)

    def _quoted(self, method: str, asset: int) -> tuple[FittedSurface, Forwards]:
        surface, forwards = self._asset(asset)
        if not isinstance(fitted := surface._fitted(forwards), FittedSurface):
            given = "a function" if isinstance(surface, SurfaceFunction) else "a LocalSurface"
            raise TypeError(f"surface must be an ImpliedSurface to have {method}, got {given}")
        return fitted, forwards

    def _checked(self, values: Array) -> Array:
        """NaN in place of the values if a traced number breaks its rule."""
        valid = holds(self._rules())
        return values if valid is None else jnp.where(valid, values, jnp.nan)

    def _rules(self) -> list[Rule]:
        rules = [*super()._rules(), *(rule for surface in self._surfaces for rule in surface._rules())]
        enforce(rules)
        self._check_arbitrage(warns=False)
        return rules

    def _check_arbitrage(self, warns: bool) -> None:
        for asset, surface in enumerate(self._surfaces):
            surface._check_arbitrage(f"surface[{asset}]" if self._shape else "surface", self._forwards(asset), warns)

    def _breaks(self) -> list[float]:
        return super()._breaks() + [time for surface in self._surfaces for time in surface._breaks()]

    def _stops(self, horizon: float) -> list[float]:
        own = (surface._stops(horizon, _entry(self.spot, asset)) for asset, surface in enumerate(self._surfaces))  # type: ignore[arg-type]
        return [*super()._stops(horizon), *itertools.chain(*own)]

    def _knots(self, horizon: float, continuous: bool) -> list[float]:
        own = (surface._knots(horizon, _entry(self.spot, asset)) for asset, surface in enumerate(self._surfaces))  # type: ignore[arg-type]
        return [*super()._knots(horizon, continuous), *itertools.chain(*own)]

    def _traced(self, terminal: bool = False) -> Self:
        each = [(surface, self._forwards(asset)) for asset, surface in enumerate(self._surfaces)]
        if not (isinstance(each[0][0], ImpliedSurface) and is_staged() and is_traced(each) and _are_alike(each)):
            return self._with(for_steps(surface, forwards, terminal) for surface, forwards in each)
        # A loop compiles once.
        fitted = lax.map(lambda asset: for_steps(asset[0], asset[1], terminal), _stacked(each, 0))
        return self._with(jax.tree.map(operator.itemgetter(asset), fitted) for asset in range(len(each)))

    def _refitted(self, now: Real) -> Self:
        return self._with(surface._refitted(self._forwards(asset, now)) for asset, surface in enumerate(self._surfaces))

    def _with(self, surfaces: Iterable[Surface]) -> Self:
        """The model with these surfaces, one for each asset."""
        surfaces = tuple(surfaces)
        return self._replace(surface=surfaces if self._shape else surfaces[0])

    @declared(about=("step", "on_date"), otherwise=None)
    def _step_smoothness(self) -> int | None:
        return self._table_smoothness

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
            return jax.tree.map(lambda x: x.swapaxes(0, 1), lax.map(slices_of, _stacked(each, 0)))
        slices = tuple(map(slices_of, each))
        return _stacked(slices, 1) if alike else slices

    @property
    def _needs_known_rates(self) -> bool:
        return any(isinstance(surface, ImpliedSurface) for surface in self._surfaces)

    @property
    def _reads_out(self) -> bool:
        return any(isinstance(surface, MatchedSurface) for surface in self._surfaces)

    @property
    def _matched_until(self) -> float:
        (surface, *others) = self._surfaces
        return surface._last_quoted if isinstance(surface, ImpliedSurface) and not others else 0.0

    def _readout(self, tables: PyTree) -> Readout:
        if isinstance(tables, MatchedSlice):
            return tables.readout
        some = next(part.readout for part in tables if isinstance(part, MatchedSlice))
        still = jax.tree.map(jnp.zeros_like, some)._replace(risky=some.risky, axis=some.axis)
        return _stacked([part.readout if isinstance(part, MatchedSlice) else still for part in tables], 1)

    def _advance(self, spots: Array, step: Step, table: PyTree) -> tuple[Array, Move]:
        def advance(part: Slice, spot: Array, normal: Array, carry: Array) -> tuple[Array, ...]:
            following, move = part.move(spot, step._replace(carry=carry)).apply(spot, normal, carry)
            return following, move.slope, move.curvature

        by_asset = spots, step.normals, jnp.reshape(step.carry, self._assets)
        if isinstance(table, Slice):
            spots, *move = jax.vmap(advance)(table, *by_asset)
        else:
            today, middle = jnp.reshape(self.start().spot, self._assets), step.time + step.length / 2
            moved = [
                advance(part or surface._slice(today[asset], middle), *(x[asset] for x in by_asset))
                for asset, (part, surface) in enumerate(zip(table, self._surfaces, strict=True))
            ]
            spots, *move = map(jnp.stack, zip(*moved, strict=True))
        return spots, Move(*move)


def _are_alike(assets: Sequence[tuple[Surface, Forwards]]) -> bool:
    """Whether there are several, which can be stacked."""
    forms = {(jax.tree.structure(asset), *map(jnp.shape, jax.tree.leaves(asset))) for asset in assets}
    return len(assets) > 1 and len(forms) == 1 and not isinstance(assets[0][0], SurfaceFunction)


@functools.partial(set_up_jit, static_argnums=(1,))
def _stacked(trees: Sequence[PyTree], axis: int) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.stack(parts, axis), *trees)


def _as_surface(name: str, value: object) -> Surface:
    if isinstance(value, Surface):
        return value
    if not callable(value):
        raise TypeError(
            f"{name} must be an ImpliedSurface, a LocalSurface or a function of (time, spot), got {show(value)}"
        )
    return SurfaceFunction(value)


def _entry(term: Term, asset: int) -> Term:
    """One asset's part of a term."""
    if not term_shape(term):
        return term
    return term._replace(values=as_array(term.values)[:, asset]) if isinstance(term, Curve) else term[asset]  # type: ignore[index]


def _pairs(*rules: Rule) -> tuple[Array, Array, tuple[int, ...]]:
    """Two arguments, checked, broadcast together and flattened, and their common shape."""
    arrays = [as_real(rule.name, rule.value, ANY_RANK) for rule in rules]
    enforce(rule._replace(value=array) for rule, array in zip(rules, arrays, strict=True))
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    first, second = (jnp.broadcast_to(jnp.asarray(array, float_type()), shape).ravel() for array in arrays)
    return first, second, shape
