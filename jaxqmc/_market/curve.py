"""Piecewise constant term structures, and the market parameters that they may stand for."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_array, as_real, as_times
from jaxqmc._core.numerics import contract
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Real, RealLike, Times
from jaxqmc._market.dated import Dated


class Curve(Dated):
    """A piecewise constant rate, dividend yield or volatility.

    ``values[i]`` holds up to ``times[i]``, and the last value holds for ever. The values are instantaneous:
    forward rates and forward volatilities, not zero rates or implied volatilities. The gradient in them is
    bucketed risk.

    >>> rate = Curve(times=[0.5, 1.0], values=[0.03, 0.05])

    Args:
        times: The time up to which each value holds.
        values: The values, ``(times,)`` or ``(times, assets)``.
    """

    times: Times = static()
    values: RealLike

    def __post_init__(self) -> None:
        times, values = as_times("times", self.times), as_real("values", self.values, (1, 2))
        self._set(times=times, values=values)
        if not times or len(times) != len(values):
            raise ValueError(
                f"values must have one entry for each of at least one time, got {len(values)} values "
                f"for {len(self.times)} times"
            )

    def _with_leaf_times(self) -> "Curve":
        return _LeafCurve._unchecked(times=as_array(self.times), values=self.values)


class _LeafCurve(Curve):
    times: AnyArray  # type: ignore[assignment]


# A term structure of a rate, a dividend or a volatility: a number, a vector over assets, a Curve, or one number or
# Curve for each asset.
Term: TypeAlias = RealLike | Curve | Sequence["Term"]


def as_term(name: str, value: object, *, per_asset: bool = False) -> Term:
    """Convert a term. Unless `per_asset`, it must be one number or one curve."""
    if isinstance(value, Curve):
        if term_shape(value) and not per_asset:
            raise ValueError(f"{name} must be a single curve, got values of shape {as_array(value.values).shape}")
        return value
    if per_asset and isinstance(value, list | tuple) and any(isinstance(item, Curve) for item in value):
        return tuple(as_term(f"{name}[{index}]", item) for index, item in enumerate(value))
    return as_real(name, value, (0, 1) if per_asset else (0,))


def term_shape(term: Term) -> tuple[int, ...]:
    """``(assets,)`` if the term is given asset by asset, else ``()``."""
    if isinstance(term, float):
        return ()
    if isinstance(term, Node):  # a curve, or one surface for all assets
        return as_array(term.values).shape[1:] if isinstance(term, Curve) else ()
    return (len(term),) if isinstance(term, tuple) else np.shape(term_values(term)[0])


def term_knots(term: Term) -> list[float]:
    """The times at which the term changes."""
    if isinstance(term, tuple):
        return [time for item in term for time in term_knots(item)]
    return list(term.times[:-1]) if isinstance(term, Curve) else []


def shift_term(term: Term, shift: Array) -> Term:
    """The term moved in parallel by `shift`, which is one number or one for each asset."""
    if isinstance(term, tuple):
        return tuple(shift_term(item, shift[index]) for index, item in enumerate(term))
    if isinstance(term, Curve):
        values = jnp.asarray(term.values)
        if shift.ndim:
            values, shift = jnp.reshape(values, (len(term.times), -1)), shift[None]
        return term._replace(values=values + shift)
    return jnp.asarray(term) + shift


def integrate_term(term: Term, times: Array, power: int = 1) -> Array:
    """The integral of ``term**power`` between consecutive times: ``(len(times) - 1, assets or 1)``."""
    if isinstance(term, tuple):
        return jnp.concatenate([integrate_term(item, times, power) for item in term], axis=1)
    if not isinstance(term, Curve):
        return jnp.diff(times)[:, None] * jnp.reshape(jnp.asarray(term), (1, -1)) ** power
    elapsed, values = term_pieces(term, times)
    return contract("tk,ka->ta", jnp.diff(elapsed, axis=0), values**power)


def term_pieces(term: Term, times: Array) -> tuple[Array, Array]:
    """For a number or a curve: the times, each moved into each piece, ``(times, pieces)``; and the pieces' values."""
    if not isinstance(term, Curve):
        return times[:, None], jnp.reshape(jnp.asarray(term), (1, -1))
    edges = jnp.pad(jnp.asarray(term.times, times.dtype)[:-1], 1, constant_values=(-np.inf, np.inf))[None]
    # `where`, not `clip`: at a knot the whole derivative in time belongs to the piece that starts there.
    start, end, time = edges[:, :-1], edges[:, 1:], times[:, None]
    elapsed = jnp.where(time < start, start, jnp.where(time >= end, end, time))
    return elapsed, jnp.reshape(jnp.asarray(term.values), (len(term.times), -1))


def term_values(term: Term) -> list[Real]:
    """Every number in the term, as a list of arrays."""
    return [term] if isinstance(term, float) else jax.tree.leaves(term)
