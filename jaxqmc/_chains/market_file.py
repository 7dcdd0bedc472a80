"""A fitted chain as the JSON of a market."""

import datetime
import json
import re

import numpy as np

from jaxqmc._chains.chain import Chain
from jaxqmc._core.checks import DAYS_IN_YEAR
from jaxqmc._core.types import Times
from jaxqmc._market.curve import Curve
from jaxqmc._models.base import Model
from jaxqmc._models.local.surface_model import SurfaceModel

_VERSION = 3
# A list with no list inside. A line break cannot be in a JSON string, so this never matches within a name.
_FLAT_LIST = re.compile(r"\[\n([^\[\]]*)\]")


def as_market(chain: Chain, name: str, model: type[Model], parameters: dict[str, float | Curve]) -> str:
    """With the model's `parameters`, and the surface if it takes one. Every number is in full precision."""

    def dates(times: Times) -> list[str]:
        return [str(chain.valuation_date + datetime.timedelta(round(time * DAYS_IN_YEAR))) for time in times]

    def curve(term: Curve, **kind: str) -> dict[str, object]:
        return {**kind, "times": dates(term.times), "values": np.asarray(term.values).tolist()}

    surface: dict[str, object] = {"maturities": dates(chain.surface.maturities)}
    for field in ("strikes", "volatilities", "spreads"):
        surface[field] = [row[np.isfinite(row)].tolist() for row in np.asarray(getattr(chain.surface, field))]
    rates = {field: curve(getattr(chain, field), holds="forward rates") for field in ("rate", "dividend")}
    fitted = {field: curve(x, type="Curve") if isinstance(x, Curve) else x for field, x in parameters.items()}
    quoted = {"surface": surface} if issubclass(model, SurfaceModel) else {}
    market = {"underlyings": {name: {"model": model.__name__, "spot": chain.spot, **rates, **fitted, **quoted}}}
    text = json.dumps({"version": _VERSION, "valuation_date": str(chain.valuation_date), "market": market}, indent=1)
    return _FLAT_LIST.sub(lambda match: f"[{' '.join(match[1].split())}]", text) + "\n"
