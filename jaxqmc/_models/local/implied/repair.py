"""The repair of an arbitrage among quotes whose numbers are known, and what the user is told of it."""

import contextlib
import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxqmc._core.checks import known
from jaxqmc._core.compiling import compiled, set_up_jit
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import float_type, previous
from jaxqmc._core.types import AnyArray, RealLike, Times
from jaxqmc._market.dated import with_leaf_times
from jaxqmc._models.local.implied.arbitrage import LEAST_DENSITY, faults, is_clean
from jaxqmc._models.local.implied.quotes import Quotes
from jaxqmc._models.local.implied.smiles import Smile, quote_knots
from jaxqmc._models.local.surface import Forwards

# The furthest that a repair may move a quote, and a move that is too small to mention.
MOST_MOVE, LEAST_MOVE = 0.005, 1e-5
_MOST_NAMED = 5


class QuotedSurface(Protocol):
    """What a repair reads of an `ImpliedSurface`."""

    @property
    def maturities(self) -> Times: ...
    @property
    def strikes(self) -> RealLike: ...
    @property
    def volatilities(self) -> RealLike: ...
    def _quotes(self, forwards: Forwards) -> Quotes: ...
    def _smiles(self, forwards: Forwards, moves: AnyArray) -> Smile: ...


class Repair(NamedTuple):
    """The outcome of a repair. Each message follows the surface's name."""

    moves: np.ndarray  # as `Quotes.smiles` takes them
    largest: float = 0.0  # the furthest that a quote moves; NaN if the repair fails
    clean: bool = False  # whether there was nothing to do
    warning: str = ""
    refusal: str = ""

    def is_within(self, most_move: float) -> bool:
        return self.largest <= most_move


def repair_of(surface: QuotedSurface, forwards: Forwards) -> Repair | None:
    """None if a trace hides any of the numbers. Every price asks, so recent answers are kept."""
    leaves, structure = jax.tree.flatten(with_leaf_times((surface, forwards)))
    values = [value for value in map(known, leaves) if value is not None]
    if len(values) < len(leaves):
        return None
    dtype = float_type()
    return _cached_repair(structure, tuple((x.shape, x.astype(dtype).tobytes()) for x in values), dtype)


@functools.lru_cache(maxsize=64)
def _cached_repair(structure: PyTreeDef, leaves: tuple[tuple[tuple[int, ...], bytes], ...], dtype: np.dtype) -> Repair:
    surface, forwards = jax.tree.unflatten(structure, [np.frombuffer(x, dtype).reshape(shape) for shape, x in leaves])
    with compiled(), jax.ensure_compile_time_eval() if is_staged() else contextlib.nullcontext():
        moves = np.zeros((len(surface.volatilities), quote_knots(surface.volatilities.shape[1])[1]), dtype)
        smiles = surface._smiles(forwards, moves)
        if np.isnan(smiles.deviation).any():
            impossible, risky = jax.device_get(_impossible(surface, forwards))
            if impossible.any():
                return Repair(moves, np.nan, refusal=_too_much_cash(surface, impossible, risky))
        if _is_clean(smiles):
            return Repair(moves, clean=True)
        moves, sound, changes, crossing, density = jax.device_get(_repair(surface, forwards))
    sizes = np.nan_to_num(abs(changes))
    largest = float(sizes.max()) if sound else np.nan
    if largest < LEAST_MOVE:
        return Repair(moves, largest)
    kinds = {"calendar": crossing > 0, "butterfly": density < LEAST_DENSITY}
    if largest <= MOST_MOVE:
        named = sizes >= max(sizes.max() / 4, LEAST_MOVE)
        return Repair(
            moves,
            largest,
            warning=f"has a small {_kind(kinds, named)}, which was repaired. The quotes that moved most: "
            f"{_names(surface, sizes, named, changes)}. LocalVolatility.repairs() gives every move",
        )
    if sound:
        named = sizes > min(MOST_MOVE, sizes.max() / 2)
        names = _names(surface, sizes, named, changes)
    else:  # The moves of a failed repair mean little, so the quotes that break the conditions furthest are named.
        sizes = np.nan_to_num(np.fmax(crossing, (LEAST_DENSITY - density) / 10), nan=-np.inf)
        named = sizes >= min(sizes.max(), sizes.max() / 2)
        names = _names(surface, sizes, named)
    return Repair(
        moves,
        largest,
        refusal=f"has a {_kind(kinds, named)} that was not removed by moving quotes by at most {MOST_MOVE}: {names}. "
        "Check these quotes, the spot, the rate and the dividends, or mark the quotes as missing with NaN",
    )


@set_up_jit
def _is_clean(smiles: Smile) -> Array:
    """Rows that only repeat the last smile do not count."""
    return is_clean(smiles, smiles.maturity > previous(smiles.maturity, -np.inf))


@set_up_jit
def _impossible(surface: QuotedSurface, forwards: Forwards) -> tuple[Array, Array]:
    """Which quotes the cash dividends rule out, and the least that they leave of a forward."""
    quotes = surface._quotes(forwards)
    flags = jnp.isnan(quotes.deviations + quotes.moneyness).astype(quotes.risky.dtype)
    return quotes.unpacked(flags) > 0, quotes.risky.min()


@jax.jit
def _repair(surface: QuotedSurface, forwards: Forwards) -> tuple[Array, ...]:
    quotes = surface._quotes(forwards)
    moves, sound = quotes.repair()
    return moves, sound, quotes.changes(moves), *map(quotes.unpacked, faults(quotes.smiles(), quotes.moneyness))


def _too_much_cash(surface: QuotedSurface, impossible: np.ndarray, risky: float) -> str:
    if risky <= 0:
        return "has no forward to be quoted on, since the cash_dividends up to its last maturity are worth the spot"
    return (
        "has quotes that the cash_dividends rule out, since the spot stays above the value of those to come: "
        f"{_names(surface, impossible.astype(float), impossible)}. Mark them as missing with NaN"
    )


def _kind(kinds: dict[str, np.ndarray], named: np.ndarray) -> str:
    """Which conditions are broken at the maturities of the named quotes."""
    broken = [kind for kind, at in kinds.items() if at[named.any(axis=1)].any()]
    return (" and ".join(broken) or " or ".join(kinds)) + " arbitrage"


def _names(surface: QuotedSurface, sizes: np.ndarray, named: np.ndarray, changes: np.ndarray | None = None) -> str:
    """The `named` quotes, the largest first."""
    volatilities = np.asarray(surface.volatilities)
    strikes, parts = np.broadcast_to(np.asarray(surface.strikes), volatilities.shape), []
    for row, column in np.argwhere(named)[np.argsort(-sizes[named], kind="stable")][:_MOST_NAMED]:
        move = "" if changes is None else f" by {changes[row, column]:+.2g}"
        parts.append(
            f"volatilities[{row}, {column}] = {volatilities[row, column]:g} "
            f"(maturity {surface.maturities[row]:g}, strike {strikes[row, column]:g}){move}"
        )
    return ", ".join(parts) + (f" and {named.sum() - len(parts)} more" if named.sum() > len(parts) else "")
