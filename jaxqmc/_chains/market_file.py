"""A fitted chain as the JSON of a market."""

import datetime
import json
import re

import numpy as np

from jaxqmc._chains.chain import Chain
from jaxqmc._core.checks import DAYS_IN_YEAR
from jaxqmc._core.types import Times
from jaxqmc._market.curve import Curve

_VERSION = 3
# A list with no list inside. A line break cannot be in a JSON string, so this never matches within a name.
_FLAT_LIST = re.compile(r"\[\n([^\[\]]*)\]")


def as_market(chain: Chain, name: str, model: str, parameters: dict[str, float]) -> str:
    """With the model's `parameters`, or with the surface if it has none. Every number is in full precision."""

    def dates(times: Times) -> list[str]:
        return [str(chain.valuation_date + datetime.timedelta(round(time * DAYS_IN_YEAR))) for time in times]

    def curve(term: Curve) -> dict[str, object]:
        return {"holds": "forward rates", "times": dates(term.times), "values": np.asarray(term.values).tolist()}

    surface: dict[str, object] = {"maturities": dates(chain.surface.maturities)}
    for field in ("strikes", "volatilities", "spreads"):
        surface[field] = [row[np.isfinite(row)].tolist() for row in np.asarray(getattr(chain.surface, field))]
    underlying = {"model": model, "spot": chain.spot, "rate": curve(chain.rate), "dividend": curve(chain.dividend)}
    market = {"underlyings": {name: {**underlying, **parameters} if parameters else {**underlying, "surface": surface}}}
    text = json.dumps({"version": _VERSION, "valuation_date": str(chain.valuation_date), "market": market}, indent=1)
    return _FLAT_LIST.sub(lambda match: f"[{' '.join(match[1].split())}]", text) + "\n"
