"""The probabilities of the ways in which an autocallable note can end."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.checks import known, show
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.estimate import Estimate, is_printable, with_error
from jaxqmc._integration.sampling import SamplingKeywords
from jaxqmc._methods.choice import MethodLike, name_of
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import as_gaussian
from jaxqmc._models.hybrid.composite import joined
from jaxqmc._pricing.price import price
from jaxqmc._products.autocallable.contract import Autocallable, Outcome
from jaxqmc._products.base import Product
from jaxqmc._products.on_assets import on_assets

# An end that is less likely than the first, with a relative error above the second, gets a run of its own.
_RARE, _POOR = 5e-4, 0.004


class CallProbabilities(Node):
    """How an `Autocallable` ends, under the pricing measure. The events exclude each other.

    Attributes:
        times: The note's dates.
        call: For each date, the probability that the note is called then, and not before.
        knock_in: The probability that it is called on no date, not even the last, and has knocked in. It then
            repays ``min(1, W / put_strike)``. A knock-in that is followed by a call does not count.
    """

    times: tuple[float, ...] = static()
    call: Estimate
    knock_in: Estimate

    def __repr__(self) -> str:
        if not all(isinstance(item, Estimate) and is_printable(item) for item in (self.call, self.knock_in)):
            return f"CallProbabilities(call={self.call!r}, knock_in={self.knock_in!r})"
        labels = [*(f"call at {time:g}" for time in self.times), "knock-in"]
        rows = [*(self.call._entries(date) for date in range(len(self.times))), self.knock_in]
        width = max(map(len, labels))
        return "\n".join(f"{label:<{width}}  {with_error(row)}" for label, row in zip(labels, rows, strict=True))

    _repr_html_ = Estimate._repr_html_


def call_probabilities(
    note: Product, model: Model, *, method: MethodLike = "auto", **keywords: Unpack[SamplingKeywords]
) -> CallProbabilities:
    """The probability that the note is called on each of its dates, and that it ends knocked in.

    >>> from jaxqmc import BlackScholes
    >>> chances = call_probabilities(Autocallable([0.5, 1.0], 100, knock_in=0.7), BlackScholes(100.0, 0.02, 0.2))
    >>> chances.call.value.round(3).tolist()
    [0.5, 0.125]

    Args:
        note: An `Autocallable`, perhaps `OnAssets`.
        model, method, keywords: As for `price`. Each probability meets a `tolerance` in a run of its own.

    Returns:
        The probabilities, which are not discounted, with their errors.
    """
    assets, own = note._split() if isinstance(note, Product) else (None, note)
    if not isinstance(own, Autocallable):
        raise TypeError(f"note must be a jaxqmc.Autocallable, got {show(note)}")

    def probability(chosen: AnyArray, rare: bool = False) -> Estimate:
        return price(on_assets(Outcome(own, chosen, rare), assets), model, method=method, **keywords)

    events = np.eye(len(note.times) + 1)
    if keywords.get("tolerance") is not None:
        every = _stacked(list(map(probability, events)))
    else:  # The events share their paths, but for the rare ones. Other models fit importance sampling to each anyway.
        every = jax.vmap(probability)(events)
        on_lines = as_gaussian(simulated := joined(model)) or simulated._lognormal_normals()
        rare = _poorly_seen(every) if name_of(method) == "auto" and on_lines else []
        if rare:
            each = [probability(event, True) if i in rare else every._entries(i) for i, event in enumerate(events)]
            every = _stacked(each)._replace(method=f"{every.method} + importance sampling of the rare ends")
    return CallProbabilities(tuple(note.times), every._entries(slice(-1)), every._entries(-1))


def _poorly_seen(every: Estimate) -> list[int]:
    """The events that can happen, but are rare and have a large relative error. A trace hides them."""
    values = known(every.replicate_values)
    if values is None:
        return []
    means, errors = values.mean(axis=1), values.std(axis=1) / np.sqrt(every.replicates)
    return np.flatnonzero((means > 0) & (means < _RARE) & (errors > _POOR * means)).tolist()


def _stacked(each: list[Estimate]) -> Estimate:
    common = {
        "paths": max(item.paths for item in each),
        "method": each[0].method,
        "converged": all(item.converged for item in each),
    }
    return jax.tree.map(lambda *parts: jnp.stack(parts), *(item._replace(**common) for item in each))
