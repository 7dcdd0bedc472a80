"""The fit to quotes whose numbers are known, and what the user is told of it."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqmc._core.checks import known
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.kept import kept_by_value
from jaxqmc._core.numerics import float_type
from jaxqmc._market.dated import with_leaf_times
from jaxqmc._models.local.implied.arbitrage import LEAST_DENSITY, faults, is_clean
from jaxqmc._models.local.implied.fit.quadratic_program import Solution
from jaxqmc._models.local.implied.fit.search import Choices, QuotedSurface, Search, on_host
from jaxqmc._models.local.implied.smiles import knot_count
from jaxqmc._models.local.surface import Forwards

# The furthest that a repair may move a quote, and a move that is too small to mention.
MOST_MOVE, LEAST_MOVE = 0.005, 1e-5
_MOST_NAMED = 5


class QuoteFit(NamedTuple):
    """The result of a fit. Each message follows the surface's name."""

    choices: Choices
    moves: np.ndarray  # as `Quotes.moved` takes them
    solutions: Solution | None = None  # None if there was nothing to do
    largest: float = 0.0  # the furthest that a repair moves a quote; NaN if the fit fails
    warning: str = ""
    refusal: str = ""


def outcome_of(surface: QuotedSurface, forwards: Forwards, choices: Choices | None = None) -> QuoteFit | None:
    """With any `choices` held. None if a trace hides any of the numbers. Every price asks, so answers are kept."""
    leaves, structure = jax.tree.flatten(with_leaf_times((surface, forwards, choices)))
    values = [value for value in map(known, leaves) if value is not None]
    if len(values) < len(leaves):
        return None
    return _outcome(*jax.tree.unflatten(structure, values))


@functools.partial(kept_by_value, size=64)
def _outcome(surface: QuotedSurface, forwards: Forwards, held: Choices | None) -> QuoteFit:
    quoted, smooth = ~np.isnan(np.asarray(surface.volatilities)), surface.spreads is not None
    moves = np.zeros((len(quoted), knot_count(quoted.shape[1], smooth)), float_type())
    choices = held or (Choices.leaving_out(np.zeros_like(quoted)) if smooth else Choices(borrows=np.array(False)))
    smiles = surface._smiles(forwards, moves, choices.left_out)
    if np.isnan(smiles.deviation).any():
        impossible, risky = jax.device_get(_impossible(surface, forwards))
        if impossible.any() and (held or not smooth or impossible[quoted].all()):
            return QuoteFit(choices, moves, None, np.nan, refusal=_too_much_cash(surface, impossible, risky))
        choices = choices._replace(left_out=impossible) if smooth else choices
    if smooth:
        return _smoothed(surface, on_host(surface, forwards, choices, held is not None))
    if not choices.borrows and _is_clean(smiles):
        return QuoteFit(choices, moves)
    found = on_host(surface, forwards, held or Choices(borrows=np.array(True)), held is not None)
    return _repaired(surface, forwards, found)


def _smoothed(surface: QuotedSurface, found: Search) -> QuoteFit:
    outcome = QuoteFit(found.choices, np.asarray(found.moves), found.solutions)
    if not found.sound:
        refusal = "has no smooth fit that is free of arbitrage. Check the quotes, the spot, the rate and the dividends"
        return outcome._replace(largest=np.nan, refusal=refusal)
    named = np.logical_or(found.outside, np.asarray(found.choices.left_out))
    if not named.any():
        return outcome
    count, total = named.sum(), np.isfinite(np.asarray(surface.volatilities)).sum()
    return outcome._replace(
        warning=f"has spreads that no smooth surface free of arbitrage can meet, so {count} of its {total} quotes "
        f"{'was' if count == 1 else 'were'} left out: "
        f"{_names(surface, named.astype(float), named)}. LocalVolatility.repairs() gives the fit less each quote"
    )


def _repaired(surface: QuotedSurface, forwards: Forwards, found: Search) -> QuoteFit:
    changes = np.asarray(found.changes)
    sizes = np.nan_to_num(abs(changes))
    largest = float(sizes.max()) if found.sound else np.nan
    outcome = QuoteFit(found.choices, np.asarray(found.moves), found.solutions, largest)
    if largest < LEAST_MOVE:
        return outcome
    crossing, density = jax.device_get(_faults(surface, forwards))
    kinds = {"calendar": crossing > 0, "butterfly": density < LEAST_DENSITY}
    if largest <= MOST_MOVE:
        named = sizes >= max(sizes.max() / 4, LEAST_MOVE)
        return outcome._replace(
            warning=f"has a small {_kind(kinds, named)}, which was repaired. The quotes that moved most: "
            f"{_names(surface, sizes, named, changes)}. LocalVolatility.repairs() gives every move",
        )
    if found.sound:
        named = sizes > min(MOST_MOVE, sizes.max() / 2)
        names = _names(surface, sizes, named, changes)
    else:  # The moves of a failed repair mean little, so the quotes that break the conditions furthest are named.
        sizes = np.nan_to_num(np.fmax(crossing, (LEAST_DENSITY - density) / 10), nan=-np.inf)
        named = sizes >= min(sizes.max(), sizes.max() / 2)
        names = _names(surface, sizes, named)
    return outcome._replace(
        refusal=f"has a {_kind(kinds, named)} that was not removed by moving quotes by at most {MOST_MOVE}: {names}. "
        "Check these quotes, the spot, the rate and the dividends. Give spreads, "
        "or mark the quotes as missing with NaN",
    )


_is_clean = set_up_jit(is_clean)


@set_up_jit
def _impossible(surface: QuotedSurface, forwards: Forwards) -> tuple[Array, Array]:
    """Which quotes the cash dividends rule out, and the least that they leave of a forward."""
    quotes = surface._quotes(forwards)
    return quotes.impossible(), quotes.risky.min()


@set_up_jit
def _faults(surface: QuotedSurface, forwards: Forwards) -> tuple[Array, ...]:
    quotes = surface._quotes(forwards)
    return tuple(map(quotes.unpacked, faults(quotes.smiles(), quotes.moneyness)))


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
