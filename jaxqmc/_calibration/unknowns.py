"""The parameters that a fit moves, as one vector."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxqmc._core.checks import as_choice, enforce, show
from jaxqmc._market.curve import Curve
from jaxqmc._models.base import Model
from jaxqmc._models.market_model import MarketModel

_MARKET = ("spot", "rate", "dividend")
# Differences of simulated prices take this relative step. A parameter so near a bound counts as on it.
_STEP = 1e-4

Names = str | Iterable[str]


class Unknowns(NamedTuple):
    """The fields of `model` that are fitted, with their first guess and their bounds."""

    model: Model
    shapes: dict[str, tuple[int, ...]]
    first: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: Model, fixed: Names, bounds: Mapping[str, tuple[float, float]], curves: Names = ()) -> Self:
        held = _chosen("fixed", fixed, model._leaf_fields)
        # That of a built-in model is between assets. A user's may well be a parameter.
        held += [*_MARKET, "correlation"] if isinstance(model, MarketModel) else _MARKET
        fields = {name: getattr(model, name) for name in model._leaf_fields if name not in held}
        pieces = {name: x.values for name, x in fields.items() if isinstance(x, Curve)}
        freed = *model._fitted_curves, *_chosen("curves", curves, pieces)
        fields |= {name: x for name, x in pieces.items() if name in freed}
        values = {name: np.asarray(x, float) for name, x in fields.items() if isinstance(x, float | np.ndarray | Array)}
        if not values:
            raise ValueError(f"model must have a parameter that is not fixed, a curve or a surface, got {show(model)}")
        ranges = {**model._ranges, **{as_choice("bounds", name, list(values)): pair for name, pair in bounds.items()}}
        for name, pair in bounds.items():
            if np.shape(pair) != (2,) or not pair[0] < pair[1]:
                raise ValueError(f"bounds must give {name} a least value and a greater one, got {show(pair)}")
        low, high = np.concatenate(
            [np.tile(ranges.get(name, (-np.inf, np.inf)), (x.size, 1)) for name, x in values.items()]
        ).T
        first = np.clip(np.concatenate([x.ravel() for x in values.values()]), low, high)
        return cls(model, {name: x.shape for name, x in values.items()}, first, low, high)

    def fields(self, x: np.ndarray) -> dict[str, float | np.ndarray | Curve]:
        parts = np.split(x, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])[:-1])
        fields: dict[str, float | np.ndarray | Curve] = {}
        for (name, shape), part in zip(self.shapes.items(), parts, strict=True):
            own, value = getattr(self.model, name), part.reshape(shape) if shape else part.item()
            fields[name] = own._replace(values=value) if isinstance(own, Curve) else value
        return fields

    def at(self, x: np.ndarray) -> Model | None:
        """The model, or None if it breaks one of its rules."""
        model = self.model._replace(**self.fields(x))
        try:
            enforce(model._rules())
        except ValueError:
            return None
        return model

    def steps(self, x: np.ndarray) -> np.ndarray:
        """One small move in each row."""
        return np.diag(_STEP * np.maximum(abs(x), 0.01))

    def is_allowed(self, x: np.ndarray) -> bool:
        return bool(np.all((self.low <= x) & (x <= self.high))) and self.at(x) is not None

    def on_bounds(self, x: np.ndarray) -> list[str]:
        """The parameters that cannot move a little, with their values."""
        names = [name for name, shape in self.shapes.items() for _ in range(np.prod(shape, dtype=int))]
        free = (self.is_allowed(x + step) and self.is_allowed(x - step) for step in self.steps(x))
        return [f"{name} = {value:.6g}" for name, value, moves in zip(names, x, free, strict=True) if not moves]


def _chosen(argument: str, names: Names, choices: Iterable[str]) -> list[str]:
    names, choices = [names] if isinstance(names, str) else list(names), list(choices)
    if names and not choices:
        raise ValueError(f"{argument} must be empty, since no parameter that is fitted is a Curve, got {show(names)}")
    return [as_choice(argument, name, choices) for name in names]
