"""Warnings about model parameters that are valid but probably not what was meant."""

from jaxqmc._core.checks import known, warn
from jaxqmc._core.types import Real
from jaxqmc._market.curve import Term, term_values

LARGEST_USUAL_VOLATILITY = 3.0
_LARGEST_USUAL_VARIANCE = 1.0
# Rates and yields beyond this are rare, and a quote in percent is seldom below it.
_LARGEST_USUAL_RATE = 0.5
_LARGEST_NORMAL_VOLATILITY = 0.1


def warn_of_units(name: str, rate: Term) -> None:
    """Warn if an entry of a rate or a yield is so large as to look like percent or cash."""
    if isinstance(rate, float) and abs(rate) < _LARGEST_USUAL_RATE:  # A book builds a model for each row.
        return
    for values in map(known, term_values(rate)):
        if values is not None and values.size and abs(values).max() >= _LARGEST_USUAL_RATE:
            value = values.flat[abs(values).argmax()]
            cash = " or a cash amount" if name == "dividend" else ""
            warn(f"{name} = {value:g} means {value:.0%} a year. Is it a percentage{cash}? 2% a year is {name} = 0.02")
            return


def warn_if_percentage(name: str, volatility: Real, power: int = 1) -> None:
    """Warn if an entry of a volatility, to the given power, is so large as to look like percent."""
    if isinstance(volatility, float) and volatility < _LARGEST_USUAL_VARIANCE:
        return
    values = known(volatility)
    if values is None or values.size == 0:
        return
    value = values.max()
    if value > LARGEST_USUAL_VOLATILITY or (power == 2 and value >= _LARGEST_USUAL_VARIANCE):
        warn(
            f"{name} = {value:g} means a volatility of {value ** (1 / power):.0%}. Is it a percentage? "
            f"A volatility of 20% is {name} = {0.2**power:g}"
        )


def warn_if_not_normal(name: str, volatility: Real) -> None:
    """Warn if the volatility of a rate is so large as to look like percent, basis points or a lognormal one."""
    if (values := known(volatility)) is not None and values.max() >= _LARGEST_NORMAL_VOLATILITY:
        warn(
            f"{name} = {values.max():g} moves the rate by {1e4 * values.max():,.0f} basis points in a year. Is it a "
            f"percentage, or lognormal? 100 basis points is {name} = 0.01"
        )


def warn_if_infinite_variance(formula: str, margin: Real) -> None:
    """Warn unless `margin`, the value of `formula`, is positive, as a finite second moment requires."""
    value = known(margin)
    if value is not None and value <= 0:
        warn_of_infinite_variance(f"{formula} = {value:g} is not positive")


def warn_of_infinite_variance(reason: str) -> None:
    warn(
        f"The spot has infinite variance, since {reason}. The error bars of unbounded payoffs, such as "
        "calls, cannot be trusted: price the put and use parity"
    )
