"""Quoted Black-Scholes volatilities, and the surface that is fitted to them."""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import Rule, as_array, as_cells, as_times, enforce, is_traced, known, show, warn
from jaxqmc._core.long_set_up import long_set_up_jit
from jaxqmc._core.pytree import static
from jaxqmc._core.types import AnyArray, Real, RealLike, Times
from jaxqmc._market.dated import Dated, with_leaf_times
from jaxqmc._market.plausibility import warn_if_percentage
from jaxqmc._models.local.implied.displacement import displaced
from jaxqmc._models.local.implied.dupire import Period, local_variance, slices
from jaxqmc._models.local.implied.quotes import Quotes
from jaxqmc._models.local.implied.repair import MOST_MOVE, repair_of
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.scheme import Slice
from jaxqmc._models.local.surface import Forwards, Surface, increasing
from jaxqmc._paths.grid import latest

# A step has one normal, so it blurs the smile over its own range. Cutting a product's life into this many stretches
# keeps that range short beside the gaps between strikes, however soon the product ends.
_STRETCHES = 16


class ImpliedSurface(Surface, Dated):
    """Quotes of Black-Scholes volatility, as the `surface` of a `LocalVolatility`.

    Quotes that are free of arbitrage are interpolated. The model repairs an arbitrage with a warning if no quote
    moves by more than 0.005, and refuses it otherwise. The forward variance is flat after the last maturity.

    >>> surface = ImpliedSurface([0.5, 1.0], [80, 100, 120], [[0.27, 0.20, None], [0.26, 0.21, 0.18]])

    Args:
        maturities: The expiries of the rows, in order, all after today.
        strikes: In order: one row for all maturities, or one for each. Rows may differ in length.
        volatilities: As fractions, ``(maturities, strikes)``. NaN or None is a missing quote. The gradient in them
            is vega by quote.
    """

    maturities: Times = static()
    strikes: RealLike
    volatilities: RealLike

    _allows_nan: ClassVar[bool] = True

    def __post_init__(self) -> None:
        maturities = as_times("maturities", self.maturities)
        if not maturities or maturities[0] <= latest(0):
            raise ValueError(f"maturities must hold at least one time, all after today, got {show(maturities)}")
        strikes, volatilities = as_cells("strikes", self.strikes, (1, 2)), as_cells("volatilities", self.volatilities)
        shape = len(maturities), strikes.shape[-1]
        if volatilities.shape != shape or strikes.shape not in (shape, shape[1:]) or not volatilities.size:
            raise ValueError(
                f"volatilities must have a row for each of the {len(maturities)} maturities and a column for each "
                f"strike, got shape {volatilities.shape} for strikes of shape {strikes.shape}"
            )
        self._set(maturities=maturities, strikes=strikes, volatilities=volatilities)
        enforce(self._rules())
        if (values := known(volatilities)) is not None:
            warn_if_percentage("volatilities", np.nan_to_num(values))

    def _rules(self) -> list[Rule]:
        def valid(x: AnyArray) -> AnyArray:
            return ~((x <= 0) | (x == np.inf))

        strikes, volatilities = as_array(self.strikes), as_array(self.volatilities)
        xp = jnp if is_traced((strikes, volatilities)) else np
        needed = xp.where(xp.isnan(volatilities), 1, xp.broadcast_to(strikes, volatilities.shape))
        return [
            Rule("strikes", strikes, valid, "positive and finite"),
            increasing("strikes", strikes),
            Rule("strikes", needed, lambda x: x == x, "given for each quote"),
            Rule("volatilities", volatilities, valid, "positive and finite, or NaN for a missing quote"),
            Rule("volatilities", volatilities, lambda x: (x == x) | (x == x).any(), "given for at least one quote"),
        ]

    def _with_leaf_times(self) -> "ImpliedSurface":
        return _LeafSurface._unchecked(**vars(self) | {"maturities": as_array(self.maturities)})

    def _quotes(self, forwards: Forwards) -> Quotes:
        return Quotes.of(self.maturities, self.strikes, self.volatilities, forwards)

    def _smiles(self, forwards: Forwards, moves: AnyArray) -> Smile:
        """With these `moves` of a repair. One program serves the check of the quotes and every table."""
        return _smiles(*with_leaf_times((self, forwards)), moves)

    def _breaks(self) -> Times:
        return self.maturities

    def _knots(self, horizon: float, spot: Real) -> Times:
        edges = np.array([0, *(time for time in self.maturities if latest(time) < horizon), horizon])
        # Early smiles are narrow, so they get shorter stretches.
        shares = np.diff(edges) / np.sqrt(edges[1:] + latest(0))
        counts = np.ones(len(shares), int)
        for _ in range(_STRETCHES - len(counts)):
            counts[np.argmax(shares / counts)] += 1
        return np.concatenate(list(map(np.linspace, edges[:-1], edges[1:], counts + 1)))

    def _check_arbitrage(self, name: str, forwards: Forwards, warns: bool) -> None:
        if (found := repair_of(self, forwards)) is None:
            return
        if found.refusal:
            raise ValueError(f"{name} {found.refusal}")
        if warns and found.warning:
            warn(f"{name} {found.warning}")

    def _shifted(self, shift: Array) -> Self:
        return self._replace(volatilities=jnp.asarray(self.volatilities) + shift)

    def _fitted(self, forwards: Forwards, most_move: float = MOST_MOVE) -> "FittedSurface":
        """The repair takes long to compile, so it is left out wherever the numbers show that it would do nothing."""
        found = repair_of(self, forwards)
        if found is not None and (found.clean or not is_traced((self, forwards))):
            return FittedSurface(self, found.moves if found.is_within(most_move) else found.moves * np.nan)
        return FittedSurface(self, _moves(*with_leaf_times((self, forwards)), most_move))


class _LeafSurface(ImpliedSurface):
    maturities: AnyArray  # type: ignore[assignment]


@functools.partial(long_set_up_jit, small=True)
def _smiles(surface: ImpliedSurface, forwards: Forwards, moves: Array) -> Smile:
    return surface._quotes(forwards).smiles(moves)


@long_set_up_jit
def _slices(smiles: Smile, forwards: Forwards, horizon: Array, starts: Array, lengths: Array) -> Slice:
    risky, floor = forwards.split(starts, horizon)
    return slices(smiles, starts - forwards.now, lengths, risky, floor if forwards.pays else None)


@jax.jit
def _moves(surface: ImpliedSurface, forwards: Forwards, most_move: float) -> Array:
    quotes = surface._quotes(forwards)
    moves, sound = quotes.repair()
    refused = ~sound | jnp.any(abs(quotes.changes(moves)) > most_move)
    return moves + jnp.where(refused, jnp.nan, 0).astype(moves.dtype)


class FittedSurface(Surface):
    """Quotes with their repair, which is worked out once for all the programs of a price."""

    source: ImpliedSurface
    moves: AnyArray  # as `Quotes.smiles` takes them; NaN if the quotes are refused

    def _shifted(self, shift: Array) -> Self:
        return self._replace(source=self.source._shifted(shift))

    def _refitted(self, forwards: Forwards) -> Surface:
        # The quotes were accepted as they stood, so a bump of the spot may take their repair past its limit.
        fitted = self.source._fitted(forwards, np.inf)
        return fitted._replace(moves=fitted.moves + 0 * self.moves)

    def _slices(self, forwards: Forwards, starts: Array, lengths: Array) -> Slice:
        return _slices(self.source._smiles(forwards, self.moves), forwards, self.source.maturities[-1], starts, lengths)

    @jax.jit
    def _changes(self, forwards: Forwards) -> Array:
        return self.source._quotes(forwards).changes(jnp.asarray(self.moves))

    @jax.jit
    def _local(self, forwards: Forwards, times: Array, spots: Array) -> Array:
        smiles = self.source._smiles(forwards, self.moves)
        risky, floor = forwards.split(times, self.source.maturities[-1])
        free = jnp.maximum(spots - floor, 0)
        moneyness = jnp.log(jnp.where(free > 0, free / risky, 1))[:, None]
        return free / spots * jnp.sqrt(jax.vmap(local_variance, (None, 0, 0, 0))(smiles, times, times, moneyness)[:, 0])

    @jax.jit
    def _implied(self, forwards: Forwards, maturities: Array, strikes: Array) -> Array:
        """The Black-Scholes volatility at pairs of a maturity and a strike, all ``(points,)``."""
        smiles, horizon = self.source._smiles(forwards, self.moves), self.source.maturities[-1]
        risky, floor = forwards.split(maturities, horizon)

        def variance(maturity: Array, moneyness: Array) -> Array:
            return Period.around(smiles, maturity, moneyness[None]).at(maturity).value[0]

        deviations = jnp.sqrt(jax.vmap(variance)(maturities, jnp.log((strikes - floor) / risky)))
        if forwards.pays:
            deviations = displaced(deviations, risky, strikes - floor, -floor)
        return jnp.where(maturities <= latest(smiles.maturity[-1]), deviations / jnp.sqrt(maturities), jnp.nan)
