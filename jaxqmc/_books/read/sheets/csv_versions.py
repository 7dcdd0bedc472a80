"""The columns of each version of the CSV format.

They are written out, and not taken from the constructors, because a released version must never gain a column:
an old file may have one of its own with that name. A new argument needs a new version.
"""

import re
from collections.abc import Iterable

LATEST = 3
MARKER = "# jaxqmc csv version {}"
_MARKER = re.compile(r"jaxqmc[\s_-]*csv[\s_-]*v(?:ersion)?[\s_:=-]*([0-9]{1,9}(?:\.[0-9]+)*)", re.IGNORECASE)
HOW_TO_TURN_ON = f"put the line {MARKER!r} above the header"
# The version of a workbook or a DataFrame that has no marker.
FIRST_WORKBOOK = 2

DEFAULT_MODEL = "BlackScholes"
GENERAL = ("id", "product", "model", "valuation_date")
# These change no price, so every version reads them.
POSITION = ("quantity", "underlyings", "counterparty")
# This is read only if some cell says `solve`, which no version took for a number.
TARGET = "target_price"
_DATED = ("frequency", "start_date", "roll", "coupon_rate", "day_count", "knock_in_steps", "knock_in_frequency")
_EXERCISE = ("exercise", "exercise_times", "exercise_steps", "exercise_frequency", "exercise_amount")
EXERCISE = (*_EXERCISE, "exercise_start")
_SETTLEMENT = ("currency", "quanto", "random_rates")
_PERIODS = ("times", "notional", "running_rate")
ON_RATES = ("Cap", "Swap", "Swaption")
# These are read whichever products the file names.
COMMON = (
    *("kind", "strike", "maturity", "times", "steps", "continuous", "average", "past_fixings"),
    *("fixing_weights", *_DATED, "generation", *EXERCISE, *_SETTLEMENT),
)
# The prefix keeps a barrier's schedule apart from that of the product inside it.
BARRIER = (
    *("knock", "upper", "lower", "rebate", "barrier_times", "barrier_steps", "barrier_continuous"),
    *("window", "barrier_frequency", "barrier_on"),
)
# Short for a European with that exercise.
RIGHTS = ("American", "Bermudan")
_JUMPS = ("intensity", "jump_mean", "jump_volatility")
# The version that first reads a column, a product or a model. All others are in version 1.
ADDED_IN = dict.fromkeys(
    (
        *("fixing_weights", "window", "barrier_frequency", "barrier_on", "knock_in_times", "knocked_in"),
        *(*_DATED, *_EXERCISE, *_JUMPS, *RIGHTS, "Bates", "LocalVolatility", "Merton"),
    ),
    2,
) | dict.fromkeys(
    (
        "generation",
        "exercise_start",
        *_SETTLEMENT,
        *ON_RATES,
        "HullWhite",
        "fixed_rate",
        "pay",
        "running_rate",
        "mean_reversion",
        *("RoughBergomi", "variance", "hurst", "eta", "StochasticLocalVolatility", "mixing"),
    ),
    3,
)
# These are read if some row names the product or the model.
ARGUMENTS: dict[str, tuple[str, ...]] = {
    "Asian": ("strike", "times", "kind", "average", "maturity", "past_fixings", "weights", "fixing_weights"),
    "Autocallable": (
        *("times", "initial", "autocall", "coupon", "coupon_barrier"),
        *("memory", "knock_in", "put_strike", "notional", "missed_coupons", "knock_in_times", "knocked_in"),
    ),
    "Cap": ("strike", "kind", *_PERIODS),
    **dict.fromkeys(("Swap", "Swaption"), ("fixed_rate", "pay", *_PERIODS)),
    "Cash": ("amount", "maturity"),
    "Digital": ("strike", "maturity", "kind", "cash", "weights"),
    "European": ("strike", "maturity", "kind", "weights"),
    **dict.fromkeys(RIGHTS, ("strike", "maturity", "kind", "weights")),
    "Lookback": ("strike", "times", "kind", "running_extremum", "continuous"),
    "Rainbow": ("strike", "maturity", "kind", "on"),
}
_MODELS = {
    "Bates": ("spot", "rate", "v0", "kappa", "theta", "xi", "rho", *_JUMPS, "dividend", "steps_per_year"),
    "Merton": ("spot", "rate", "volatility", *_JUMPS, "dividend"),
    "BlackScholes": ("spot", "rate", "volatility", "dividend", "correlation"),
    "Heston": ("spot", "rate", "v0", "kappa", "theta", "xi", "rho", "dividend", "steps_per_year"),
    "HullWhite": ("rate", "mean_reversion", "volatility"),
    "NormalInverseGaussian": ("spot", "rate", "alpha", "beta", "delta", "dividend"),
    "RoughBergomi": ("spot", "rate", "variance", "hurst", "eta", "rho", "dividend", "steps_per_year"),
    "StochasticLocalVolatility": ("spot", "rate", "v0", "kappa", "theta", "xi", "rho", "dividend", "mixing"),
    "VarianceGamma": ("spot", "rate", "sigma", "nu", "theta", "dividend"),
}
ARGUMENTS |= _MODELS
MODEL_COLUMNS = frozenset(name for names in _MODELS.values() for name in names)


def is_marker(text: str) -> bool:
    return _MARKER.search(text) is not None


def latest_marked(cells: Iterable[str]) -> int:
    """The version of a workbook that serves as a market. Any of its sheets may have the marker."""
    stated = {number for cell in cells for number in _MARKER.findall(cell)}
    return max([FIRST_WORKBOOK, *(number for number in range(LATEST + 1) if str(number) in stated)])


def find_version(lines: Iterable[str], default: int = 1) -> int:
    """The version that a marker in these lines states, or else the default."""
    stated = sorted({number for line in lines for number in _MARKER.findall(line)}) or [str(default)]
    if len(stated) > 1 or stated[0] not in map(str, range(1, LATEST + 1)):
        raise ValueError(
            f"the file has CSV version {' and '.join(stated)}, and this release reads one of versions 1 to {LATEST}"
        )
    return int(stated[0])
