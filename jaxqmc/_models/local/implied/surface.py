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
from jaxqmc._models.local.implied.fit import search
from jaxqmc._models.local.implied.fit.outcome import MOST_MOVE, outcome_of
from jaxqmc._models.local.implied.fit.search import Choices
from jaxqmc._models.local.implied.quotes import Quotes
from jaxqmc._models.local.implied.smiles import Smile
from jaxqmc._models.local.scheme import Slice
from jaxqmc._models.local.surface import Forwards, Surface, increasing
from jaxqmc._paths.grid import latest

# A step has one normal, so it blurs the smile over its own range. Cutting a product's life into this many stretches
# keeps that range short beside the gaps between strikes, however soon the product ends.
_STRETCHES = 16


class ImpliedSurface(Surface, Dated):
    """Quotes of Black-Scholes volatility, as the `surface` of a `LocalVolatility`.

    With `spreads`, the model fits a smooth surface that is free of arbitrage and stays inside bid and ask. It leaves
    out the quotes that no such surface can meet, with a warning. Without them, quotes that are free of arbitrage are
    interpolated. The model repairs an arbitrage with a warning if no quote moves by more than 0.005, and refuses it
    otherwise. The forward variance is flat after the last maturity.

    >>> surface = ImpliedSurface([0.5, 1.0], [80, 100, 120], [[0.27, 0.20, None], [0.26, 0.21, 0.18]])

    Args:
        maturities: The expiries of the rows, in order, all after today.
        strikes: In order: one row for all maturities, or one for each. Rows may differ in length.
        volatilities: As fractions, ``(maturities, strikes)``. NaN or None is a missing quote. The gradient in them
            is vega by quote.
        spreads: Half the distance from bid to ask, as a volatility: one number, or one for each quote. The
            `volatilities` are then the mids.
    """

    maturities: Times = static()
    strikes: RealLike
    volatilities: RealLike
    spreads: RealLike | None = None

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
        spreads = None if self.spreads is None else as_cells("spreads", self.spreads, (0, 2))
        if spreads is not None and spreads.shape not in ((), shape):
            raise ValueError(
                f"spreads must be one number, or one for each quote, got shape {spreads.shape} for volatilities of "
                f"shape {shape}"
            )
        self._set(maturities=maturities, strikes=strikes, volatilities=volatilities, spreads=spreads)
        enforce(self._rules())
        if (values := known(volatilities)) is not None:
            warn_if_percentage("volatilities", np.nan_to_num(values))

    def _rules(self) -> list[Rule]:
        def valid(x: AnyArray) -> AnyArray:
            return ~((x <= 0) | (x == np.inf))

        strikes, volatilities = as_array(self.strikes), as_array(self.volatilities)
        xp = jnp if is_traced((strikes, volatilities)) else np
        needed = xp.where(xp.isnan(volatilities), 1, xp.broadcast_to(strikes, volatilities.shape))
        rules = [
            Rule("strikes", strikes, valid, "positive and finite"),
            increasing("strikes", strikes),
            Rule("strikes", needed, lambda x: x == x, "given for each quote"),
            Rule("volatilities", volatilities, valid, "positive and finite, or NaN for a missing quote"),
            Rule("volatilities", volatilities, lambda x: (x == x) | (x == x).any(), "given for at least one quote"),
        ]
        if self.spreads is None:
            return rules
        spreads = as_array(self.spreads)
        xp = jnp if is_traced((spreads, volatilities)) else np
        needed = xp.where(xp.isnan(volatilities), 0, spreads) if spreads.ndim else spreads
        return [
            *rules,
            Rule("spreads", spreads, lambda x: ~((x < 0) | (x == np.inf)), "zero or positive, and finite"),
            Rule("spreads", needed, lambda x: x == x, "given for each quote"),
        ]

    def _with_leaf_times(self) -> "ImpliedSurface":
        return _LeafSurface._unchecked(**vars(self) | {"maturities": as_array(self.maturities)})

    def _quotes(self, forwards: Forwards, left_out: AnyArray | None = None) -> Quotes:
        volatilities = (
            self.volatilities if left_out is None else jnp.where(left_out, jnp.nan, as_array(self.volatilities))
        )
        return Quotes.of(self.maturities, self.strikes, volatilities, self.spreads, forwards)

    def _smiles(self, forwards: Forwards, moves: AnyArray, left_out: AnyArray | None = None) -> Smile:
        """With these `moves` of a fit. One program serves the check of the quotes and every table."""
        return _smiles(*with_leaf_times((self, forwards)), moves, left_out)

    @property
    def _last_quoted(self) -> float:
        """The last maturity, of those that are not known to have no quote."""
        quotes = known(self.volatilities)
        return self.maturities[-1 if quotes is None else np.flatnonzero((quotes == quotes).any(axis=1))[-1]]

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
        if (found := outcome_of(self, forwards)) is None:
            return
        if found.refusal:
            raise ValueError(f"{name} {found.refusal}")
        if warns and found.warning:
            warn(f"{name} {found.warning}")

    def _shifted(self, shift: Array) -> Self:
        return self._replace(volatilities=jnp.asarray(self.volatilities) + shift)

    def _fitted(self, forwards: Forwards, held: Choices | None = None) -> "FittedSurface":
        """With the choices of an earlier fit `held`, a repair may go past its limit: the quotes were accepted then."""
        most_move = MOST_MOVE if held is None and self.spreads is None else np.inf
        inputs, found = with_leaf_times((self, forwards)), outcome_of(self, forwards, held)
        if found is None:
            return FittedSurface(self, *_traced_fit(*inputs, held, most_move))
        moves = found.moves
        # The derivative takes long to compile, so it is left out wherever the numbers show that it is 0.
        if found.solutions is not None and is_traced(inputs):
            moves = search.with_derivative(*inputs, found.choices, found.solutions)
        return FittedSurface(self, moves if found.largest <= most_move else moves * np.nan, found.choices)


class _LeafSurface(ImpliedSurface):
    maturities: AnyArray  # type: ignore[assignment]


@functools.partial(long_set_up_jit, small=True)
def _smiles(surface: ImpliedSurface, forwards: Forwards, moves: Array, left_out: Array | None) -> Smile:
    quotes = surface._quotes(forwards, left_out)
    return quotes.moved(quotes.smiles(), moves)


@long_set_up_jit
def _slices(smiles: Smile, forwards: Forwards, horizon: Array, starts: Array, lengths: Array) -> Slice:
    risky, floor = forwards.split(starts, horizon)
    return slices(smiles, starts - forwards.now, lengths, risky, floor if forwards.pays else None)


@jax.jit
def _traced_fit(
    surface: ImpliedSurface, forwards: Forwards, held: Choices | None, most_move: float
) -> tuple[Array, Choices]:
    found = search.traced(surface, forwards, held or search.first_choices(surface, forwards), held is not None)
    moves = search.with_derivative(surface, forwards, found.choices, found.solutions)
    refused = ~found.sound | jnp.any(abs(found.changes) > most_move)
    return moves + jnp.where(refused, jnp.nan, 0).astype(moves.dtype), found.choices


class FittedSurface(Surface):
    """Quotes with their fit, which is worked out once for all the programs of a price."""

    source: ImpliedSurface
    moves: AnyArray  # as `Quotes.moved` takes them; NaN if the quotes are refused
    choices: Choices

    def _shifted(self, shift: Array) -> Self:
        return self._replace(source=self.source._shifted(shift))

    def _refitted(self, forwards: Forwards) -> Surface:
        fitted = self.source._fitted(forwards, self.choices)
        return fitted._replace(moves=fitted.moves + 0 * self.moves)

    def _smiles(self, forwards: Forwards) -> Smile:
        return self.source._smiles(forwards, self.moves, self.choices.left_out)

    def _slices(self, forwards: Forwards, starts: Array, lengths: Array) -> Slice:
        return _slices(self._smiles(forwards), forwards, self.source.maturities[-1], starts, lengths)

    @jax.jit
    def _changes(self, forwards: Forwards) -> Array:
        """The fitted volatilities less the quoted ones, also for those that were left out."""
        quotes = self.source._quotes(forwards)
        if quotes.spreads is None:
            return quotes.changes(quotes.smiles(), jnp.asarray(self.moves))
        fitted = jax.vmap(self._smile, (None, 0, 0))(forwards, quotes.maturities, quotes.strikes)
        return quotes.unpacked(fitted - quotes.volatilities)

    @jax.jit
    def _local(self, forwards: Forwards, times: Array, spots: Array) -> Array:
        smiles = self._smiles(forwards)
        risky, floor = forwards.split(times, self.source.maturities[-1])
        free = jnp.maximum(spots - floor, 0)
        moneyness = jnp.log(jnp.where(free > 0, free / risky, 1))[:, None]
        return free / spots * jnp.sqrt(jax.vmap(local_variance, (None, 0, 0, 0))(smiles, times, times, moneyness)[:, 0])

    @jax.jit
    def _implied(self, forwards: Forwards, maturities: Array, strikes: Array) -> Array:
        """The Black-Scholes volatility at pairs of a maturity and a strike, all ``(points,)``."""
        fitted = jax.vmap(self._smile, (None, 0, 0))(forwards, maturities, strikes[:, None])[:, 0]
        return jnp.where(maturities <= latest(self._smiles(forwards).maturity[-1]), fitted, jnp.nan)

    def _smile(self, forwards: Forwards, maturity: Array, strikes: Array) -> Array:
        """The Black-Scholes volatilities at one maturity."""
        risky, floor = forwards.split(maturity[None], self.source.maturities[-1])
        period = Period.around(self._smiles(forwards), maturity, jnp.log((strikes - floor) / risky))
        deviations = jnp.sqrt(period.at(maturity).value)
        if forwards.pays:
            deviations = displaced(deviations, risky, strikes - floor, -floor)
        return deviations / jnp.sqrt(maturity)
