"""What the models that hold a volatility surface for each asset share."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import (
    ANY_RANK,
    Rule,
    as_array,
    as_count,
    as_real,
    enforce,
    holds,
    not_negative,
    positive,
    show,
)
from jaxqmc._core.numerics import float_type
from jaxqmc._core.types import PyTree, Real, RealLike
from jaxqmc._market.curve import Curve, Term, term_shape
from jaxqmc._market.dividends import DividendTable
from jaxqmc._models.local.implied.surface import FittedSurface, ImpliedSurface
from jaxqmc._models.local.local_surface import LocalSurface
from jaxqmc._models.local.surface import Forwards, Surface
from jaxqmc._models.local.surface_function import SurfaceFunction, VolatilityFunction
from jaxqmc._models.market_model import MarketModel

SurfaceLike: TypeAlias = ImpliedSurface | LocalSurface | VolatilityFunction


class SurfaceModel(MarketModel, built_in=True):
    """A model that declares the fields `surface` and `steps_per_year`."""

    if TYPE_CHECKING:

        @property
        def surface(self) -> SurfaceLike | Sequence[SurfaceLike]: ...

    def _accept_surfaces(self, *parameters: str) -> None:
        """As `_accept`."""
        given = self.surface
        self._set(
            surface=tuple(_as_surface(f"surface[{index}]", item) for index, item in enumerate(given))
            if isinstance(given, list | tuple)
            else _as_surface("surface", given),
            steps_per_year=as_count("steps_per_year", self.steps_per_year),
        )
        self._accept(*parameters)
        self._check_arbitrage(warns=True)

    def local_volatility(self, time: RealLike, spot: RealLike, asset: int = 0) -> Array:
        """The root of the mean variance of the paths that have this spot at this time.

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

    @property
    def _needs_known_rates(self) -> bool:
        return any(isinstance(surface, ImpliedSurface) for surface in self._surfaces)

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
        check_quoted(surface, f" to have {method}")
        fitted = surface._fitted(forwards)
        assert isinstance(fitted, FittedSurface)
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

    def _with(self, surfaces: Iterable[Surface]) -> Self:
        """The model with these surfaces, one for each asset."""
        surfaces = tuple(surfaces)
        return self._replace(surface=surfaces if self._shape else surfaces[0])


def check_quoted(surface: Surface, purpose: str) -> None:
    """Refuse a surface that holds no quotes."""
    if isinstance(surface, SurfaceFunction | LocalSurface):
        given = "a function" if isinstance(surface, SurfaceFunction) else "a LocalSurface"
        raise TypeError(f"surface must be an ImpliedSurface{purpose}, got {given}")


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
