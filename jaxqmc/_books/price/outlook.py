"""How a note or a barrier may end, and how far the spots are from its levels."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxqmc._books.price.measures import Distance, Outlook
from jaxqmc._books.price.rows import PriceKeywords, describe_error
from jaxqmc._books.price.samples import Sample
from jaxqmc._core.checks import as_array, warn
from jaxqmc._integration.sampling import SamplingKeywords
from jaxqmc._models.base import Model
from jaxqmc._pricing.call_probabilities import call_probabilities
from jaxqmc._pricing.endings import first_watch, survival, watched_life
from jaxqmc._products.autocallable.contract import Autocallable
from jaxqmc._products.barrier.contract import Barrier
from jaxqmc._products.base import Product
from jaxqmc._products.custom import is_custom
from jaxqmc._products.on_assets import placed_parts

_PATHS = 2**10  # They give a chance to about 0.3 points.


def outlook_of(product: Product, model: Model, names: Sequence[str], keywords: PriceKeywords) -> Outlook | None:
    """None if it has no level. Inside a right or a portfolio, a note or a barrier has its distances alone."""
    paths = min(keywords["paths"] or _PATHS, _PATHS)
    sampling = SamplingKeywords(
        paths=paths, replicates=keywords["replicates"], key=keywords["key"], points=keywords["points"], progress=False
    )
    distances: list[Distance] = []
    try:
        for part, assets in placed_parts(product) if names else ():
            own = list(range(len(names))) if assets is None else np.atleast_1d(assets).tolist()
            distances += _distances(
                part, [names[index] for index in own], np.resize(as_array(model.spot), len(names))[own]
            )
        return _chances(Outlook(distances), product, model, sampling) if distances else None
    except Exception as error:  # The price stands.
        warn(f"the chances of a call or a hit are left out: {describe_error(error)}")
        return Outlook(distances) if distances else None


def _chances(outlook: Outlook, product: Product, model: Model, sampling: SamplingKeywords) -> Outlook:
    assets, bare = product._split()
    if isinstance(bare, Autocallable) and not is_custom(bare):
        chances = call_probabilities(product, model, **sampling)
        every = Sample.of(chances.call)
        calls = [(time, every.entry(index)) for index, time in enumerate(chances.times)]
        early = [sample * (time - bare.maturity) for time, sample in calls]
        life = sum(early[1:], early[0]).shifted(bare.maturity)
        return outlook._replace(calls=calls, knock_in=Sample.of(chances.knock_in), life=life)
    if not isinstance(bare, Barrier) or is_custom(bare):
        return outlook
    hit = (Sample.of(survival(bare, assets, model, **sampling)) * -1).shifted(1.0)
    outlook = outlook._replace(knock_out=hit) if bare.knock == "out" else outlook._replace(knock_in=hit)
    if any(isinstance(part, Barrier | Autocallable) or is_custom(part) for part in bare.underlying._parts()):
        return outlook  # It may end early for other reasons.
    if bare.knock == "in":
        return outlook._replace(life=(hit * 0).shifted(bare.maturity))
    return outlook._replace(life=Sample.of(watched_life(bare, assets, model, **sampling)).shifted(first_watch(bare)))


def _distances(part: Product, names: Sequence[str], spots: np.ndarray) -> Iterator[Distance]:
    if isinstance(part, Autocallable):
        shares = {"next autocall": part.autocall, "next coupon": part.coupon_barrier}
        shares |= {} if part.knocked_in else {"knock-in": part.knock_in}
        shares |= {} if part.knock_in is None else {"put strike": part.put_strike}
        initials = np.broadcast_to(as_array(part.initial), len(names))
        for title, share in shares.items():
            for name, spot, initial in zip(names, spots, initials, strict=True) if share is not None else ():
                yield Distance(title, name, float(np.ravel(share)[0] * initial), float(spot))  # type: ignore[arg-type]
    elif isinstance(part, Barrier):
        whole = part.on is None and len(names) > 1
        weights = (
            np.full(len(names), 1 / len(names) if whole else 1) if part._weights is None else as_array(part._weights)
        )
        for side, level in (("upper", part.upper), ("lower", part.lower)):
            title = f"{side} knock-{part.knock}"
            if level is not None and whole:
                yield Distance(title, "basket", float(level), float(weights @ spots))
            elif level is not None:
                each = zip(names, spots, weights, strict=True)
                yield from (Distance(title, name, float(level / w), float(spot)) for name, spot, w in each if w)
