"""What one unit of a trade adds to the totals of a book."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._books import trade_warnings
from jaxqmc._books.price.measures import GRIDS, Axes, Contributions, Key, Scenario
from jaxqmc._books.price.outlook import outlook_of
from jaxqmc._books.price.rows import Priced, PriceKeywords, describe_error
from jaxqmc._books.price.samples import Sample
from jaxqmc._books.trade import Trade
from jaxqmc._core.checks import as_array, warn
from jaxqmc._core.subclassing import with_fields
from jaxqmc._core.types import PyTree, RealLike
from jaxqmc._models.base import Model
from jaxqmc._models.hybrid.composite import composition_of, map_members
from jaxqmc._models.hybrid.quanto import Quanto
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.local_surface import LocalSurface
from jaxqmc._models.local.surface_model import SurfaceModel
from jaxqmc._pricing.price import price
from jaxqmc._pricing.sensitivities.greeks import Greeks
from jaxqmc._products.base import Product


class Wishes(NamedTuple):
    """What is wanted besides the prices."""

    greeks: bool
    totals: bool = False
    scenarios: Sequence[Scenario] = ()
    summary: bool = False  # the figures in a trader's units
    outlooks: bool = False


def with_contributions(priced: Priced, trade: Trade, wishes: Wishes, keywords: PriceKeywords) -> Priced:
    """The result, with its contributions. One that cannot be computed is left out, with a warning in the row."""
    product, model, estimate, risk = trade.product, trade.model, priced.estimate, priced.greeks
    if product is None or model is None or estimate is None:
        return priced
    contributions: Contributions = {("value",): Sample.of(estimate)}
    # The same paths and steps for every run, so that differences between them are on common points.
    fixed: PriceKeywords = {**keywords, "paths": estimate.paths, "tolerance": None}
    with trade_warnings.collect() as messages:
        names = _names(trade, model) if risk is not None or wishes.outlooks else []
        if risk is not None:
            contributions |= _greeks(risk, model, names, _rate_name(trade))
        if risk is not None and wishes.totals:
            try:
                contributions |= dict(_grids(product, model, names, _rate_name(trade), fixed))
                contributions[GRIDS] = contributions["value",] * 0
            except Exception as error:
                warn(f"vega by quote and correlation risk leave this trade out: {describe_error(error)}")
        contributions |= _ladder(product, model, wishes.scenarios, fixed)
        outlook = outlook_of(product, model, names, keywords) if wishes.outlooks else None
    if warning := trade_warnings.join(
        [priced.row.get("warning"), *(x for x in messages if x not in priced.row.get("warning", ""))]
    ):
        priced.row["warning"] = warning
    return Priced(priced.row, contributions=contributions, outlook=outlook)


def _greeks(risk: Greeks, model: Model, names: list[str], rate: str) -> Contributions:
    """Those in cash are for a relative move of one spot, or with no name of all together."""
    delta, gamma, vega = map(Sample.of, (risk.delta, risk.gamma, risk.vega))
    found: Contributions = {("rho",): Sample.of(risk.rho), ("theta",): Sample.of(risk.theta)}
    if not names:
        return found | {("vega", rate): vega, ("rate vega", rate): vega, ("rate vega",): vega}
    if model._has_random_rates():  # Its vegas are those of its assets alone.
        found["rate vega",] = found["rho",] * math.nan

    def add(key: Key, sample: Sample) -> None:
        found[key] = found[key] + sample if key in found else sample

    spots = np.broadcast_to(as_array(model.spot), len(names)).tolist()
    for row, (name, spot) in enumerate(zip(names, spots, strict=True)):
        found["delta", name], found["vega", name] = delta.entry(row), vega.entry(row)
        for of in ((name,), ()):
            add(("cash delta", *of), delta.entry(row) * spot)
            add(("spot vega", *of), vega.entry(row))
        found["cash gamma", name] = gamma.entry(row, row) * spot**2
        for column, other in enumerate(names):
            found["gamma", name, other] = gamma.entry(row, column)
            add(("cash gamma",), gamma.entry(row, column) * (spot * spots[column]))
    return found


def _rate_name(trade: Trade) -> str:
    return f"{trade.currency} rate" if trade.currency else "rate"


def _names(trade: Trade, model: Model) -> list[str]:
    """The name of each asset. Those without one are told apart by their spots."""
    names = [trade.underlyings] if isinstance(trade.underlyings, str) else list(trade.underlyings)
    if len(names) == len(set(names)) == model._assets:
        return names
    if names:
        warn(f"the underlyings {', '.join(names)} are not one name for each of the model's {model._assets} assets")
    spots = np.broadcast_to(as_array(model.spot), model._assets).tolist()
    return [f"{f'asset {n}, ' if len(spots) > 1 else ''}spot {spot:.12g}" for n, spot in enumerate(spots, 1)]


def _grids(
    product: Product, model: Model, names: list[str], rate: str, keywords: PriceKeywords
) -> Iterator[tuple[Key, Sample]]:
    """Vega by quote and correlation risk, from one gradient of each replicate. A random `rate` has this name."""
    members, left = composition_of(model).members, iter(names)
    surfaces = [
        x for own in members for x in (own._surfaces if isinstance(own, SurfaceModel) else [None] * own._assets)
    ]
    rows = [name for own in members for name in [next(left) for _ in range(own._assets)] or [rate]]
    grids = {asset: item for asset, item in enumerate(surfaces) if isinstance(item, ImpliedSurface | LocalSurface)}
    inputs: dict[str, PyTree] = {"quotes": {asset: jnp.asarray(item.volatilities) for asset, item in grids.items()}}
    holder = model
    while isinstance(holder, Quanto):  # Its own correlation is that with the exchange rate.
        holder = holder.model
    if len(rows) > 1 and "correlation" in holder._leaf_fields:
        given = vars(holder)["correlation"]
        inputs["correlation"] = jnp.asarray(
            np.where(np.eye(len(rows), dtype=bool), 1.0, 0.0 if given is None else given)
        )
    if not jax.tree.leaves(inputs):
        return

    def replicates(inputs: dict[str, PyTree]) -> Array:
        moved = {asset: grids[asset]._replace(volatilities=quotes) for asset, quotes in inputs["quotes"].items()}

        def quoted(member: Model, assets: slice) -> Model:
            if not isinstance(member, SurfaceModel):
                return member
            return member._with(moved.get(asset, own) for asset, own in enumerate(member._surfaces, assets.start))

        return price(product, map_members(_correlated(model, inputs), quoted), **keywords).replicate_values

    gradients = jax.tree.map(lambda x: np.moveaxis(np.asarray(x, float), 0, -1), jax.jacrev(replicates)(inputs))
    for asset, gradient in gradients["quotes"].items():
        yield ("quotes", names[asset], _axes(grids[asset])), Sample.of_replicates(gradient)
    for row, column in itertools.permutations(range(len(rows)), 2) if "correlation" in inputs else ():
        # Each of a pair's two entries holds half of its risk.
        pair = gradients["correlation"][row, column] + gradients["correlation"][column, row]
        yield ("correlation", rows[row], rows[column]), Sample.of_replicates(pair)


def _correlated(model: Model, inputs: dict[str, PyTree]) -> Model:
    if isinstance(model, Quanto):
        return model._replace(model=_correlated(model.model, inputs))
    return model._replace(correlation=inputs["correlation"]) if "correlation" in inputs else model


def _axes(surface: ImpliedSurface | LocalSurface) -> Axes:
    def rows(levels: RealLike) -> tuple[tuple[float | None, ...], ...]:
        return tuple(tuple(None if np.isnan(x) else x for x in row) for row in np.atleast_2d(as_array(levels)).tolist())

    if isinstance(surface, LocalSurface):
        return Axes(tuple(surface.times), rows(surface.spots), True)
    return Axes(tuple(surface.maturities), rows(surface.strikes), False)


def _ladder(product: Product, model: Model, scenarios: Sequence[Scenario], keywords: PriceKeywords) -> Contributions:
    contributions: Contributions = {}
    base, failures = None, []
    for scenario in scenarios:
        try:
            base = base or Sample.of(price(product, model, **keywords))
            value = Sample.of(price(product, _shifted(model, scenario), **keywords)) if any(scenario) else base
            if not np.isfinite(value.value):
                raise ValueError("the price is not a finite number")
        except Exception as error:
            failures.append(
                f"spot {scenario.spot_shift:+g}, volatility {scenario.volatility_shift:+g}: {describe_error(error)}"
            )
            continue
        contributions["value", scenario] = value
        contributions["change", scenario] = value + base * -1 if any(scenario) else base * 0
    if failures:
        warn(f"{len(failures)} of the scenarios leave this trade out, such as {failures[0]}")
    return contributions


def _shifted(model: Model, scenario: Scenario) -> Model:
    """The model with every spot and volatility moved, as delta and vega move them."""
    if not model._assets:
        return model
    if shift := scenario.volatility_shift:
        fields, higher = (model.shift_volatility(jnp.full(model._shape, x)) for x in (shift, shift + 1e-4))
        if not fields:
            raise ValueError(f"{type(model).__name__} has no volatility to shift")
        # A model that holds a variance would square a negative volatility, and accept it.
        if any(np.any(b < a) for a, b in zip(*map(jax.tree.leaves, (fields, higher)), strict=True)):
            raise ValueError("the volatility would be negative")
        model = with_fields(model, "shift_volatility", fields)
    return model._with_spot(as_array(model.spot) * (1 + scenario.spot_shift))
