"""One model from several: assets with dynamics of their own, and perhaps a random short rate."""

from collections.abc import Sequence

import numpy as np

from jaxqmc._core.checks import Rule, as_optional, show
from jaxqmc._core.types import RealLike
from jaxqmc._market.curve import Term
from jaxqmc._models.base import Model
from jaxqmc._models.hybrid.composite import Composite, check_model, composition_of, own_rules
from jaxqmc._models.hybrid.constituents import Constituents, Exchange
from jaxqmc._models.leverage.levered import check_short_rate


class Hybrid(Composite, built_in=True):
    """Several models as one. Its assets are theirs, in order, and its `State.factors` are a tuple with each one's.

    Payments are discounted by the one model that has a random rate, such as a `HullWhite`, or else at the first
    model's `rate`. Each other model keeps its own `rate` for its drift, and the short rate less its initial curve is
    added to that. A `Quanto` is foreign, so nothing is added. Rho moves every rate but the foreign ones.

    >>> from jaxqmc import BlackScholes, HullWhite
    >>> model = Hybrid([BlackScholes(100, 0.03, 0.25), HullWhite(0.03, 0.05, 0.01)], correlation=0.3)

    Args:
        models: Built-in ones or your own. They leave their own `correlation` unset.
        correlation: That of the Brownian motions: one number for all pairs, None for none, or a matrix with a row for
            each asset and one for a model of the rate, in the order of `models`. A variance is tied only to its own
            spot.
    """

    models: Sequence[Model]
    correlation: RealLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.models, list | tuple):
            raise TypeError(f"models must be a list of models, got {show(self.models)}")
        if not self.models:
            raise ValueError("models must hold at least one model, got none")
        for index, model in enumerate(self.models):
            check_model(f"models[{index}]", model)
            if (own := composition_of(model).correlation) is not None:
                raise ValueError(
                    f"models[{index}] must leave its correlation unset, since the Hybrid's holds for all the assets, "
                    f"got {show(own)}"
                )
        self._set(models=tuple(self.models), correlation=as_optional("correlation", self.correlation, (0, 2)))
        composition = self._composition()
        if np.shape(self.correlation) not in ((), (composition.motions,) * 2):  # type: ignore[arg-type]
            raise ValueError(
                f"correlation must have {composition.motions} rows and columns, one for each asset and one for a model "
                f"of the rate, got shape {np.shape(self.correlation)}"  # type: ignore[arg-type]
            )
        _check_rates(composition)
        self._check()

    @property
    def rate(self) -> Term:
        """That at which payments are discounted, or the initial curve of the random one."""
        composition = self._composition()
        return next((composition.members[index].rate for index in composition.discounting), composition.rate)

    def _own_rules(self) -> list[Rule]:
        return [rule for model in self.models for rule in own_rules(model)]

    def _composition(self) -> Constituents:
        parts, first = list(map(composition_of, self.models)), 0
        exchanges: list[Exchange] = []
        for part in parts:
            exchanges += [
                item._replace(motions=range(first + item.motions.start, first + item.motions.stop))
                for item in part.exchanges
            ]
            first += part.motions
        shapes = [part.shape for part in parts if part.shape != (0,)]
        return Constituents(
            tuple(member for part in parts for member in part.members),
            tuple(foreign for part in parts for foreign in part.foreign),
            tuple(exchanges),
            self.correlation,
            parts[0].rate,
            shapes[0] if len(shapes) == 1 else (sum(shape[0] if shape else 1 for shape in shapes),),
            False,
        )


def _check_rates(composition: Constituents) -> None:
    random = [type(composition.members[index]).__name__ for index in composition.discounting]
    if len(random) > 1:
        raise ValueError(f"models must hold at most one with a random rate, got {' and '.join(random)}")
    for member, foreign in zip(composition.members, composition.foreign, strict=True):
        if random and not foreign and member._needs_known_rates:
            check_short_rate(member, composition.members[composition.discounting[0]])
