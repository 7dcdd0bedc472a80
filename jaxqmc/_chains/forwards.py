"""Each expiry's forward and discount factor. An expiry that gives none, or a stale one, is left out."""

from typing import NamedTuple

import numpy as np

from jaxqmc._chains import american
from jaxqmc._chains.curves import discount_factors, is_far_from_spot, out_of_line, smooth_rate
from jaxqmc._chains.parity import Pairs, ParityLine, robust_forward, robust_line
from jaxqmc._chains.quote import Dropped
from jaxqmc._chains.series import OTHER_ROOT, Series
from jaxqmc._core.checks import warn
from jaxqmc._market.curve import Curve

# A rate deserves a warning if its standard error is above this.
_VAGUE_RATE = 0.01
# Early exercise makes the forward depend on the strike, so it is taken from this few at the money.
_AT_THE_MONEY = 2


class Expiry(NamedTuple):
    series: Series
    forward: float
    discount: float


def find_forwards(
    candidates: list[list[Series]], spot: float, rate: Curve | None, dropped: list[Dropped]
) -> tuple[list[Expiry], Curve | None]:
    """The sound expiries, and the rate. `candidates` has the series of each expiry's roots."""
    chosen = [_one_root(roots, dropped) for roots in candidates]
    dropped += [
        Dropped.whole(series.expiry, "no strike has a price for both a call and a put, so the forward is unknown")
        for series, _ in chosen
        if not len(series.pairs.priced.strikes)
    ]
    if not (chosen := [(series, line) for series, line in chosen if len(series.pairs.priced.strikes)]):
        return [], rate
    if is_american := _shows_early_exercise(chosen, spot, rate is None):
        chosen = [_as_american(series, spot) for series, _ in chosen]
    maturities = np.array([series.maturity for series, _ in chosen])
    errors = None
    if rate is None:
        lines = [line if is_american or _holds(series.pairs, line) else None for series, line in chosen]
        rate, errors = _implied_rate(maturities, lines, chosen[0][0])
    expiries = []
    for (series, _), discount in zip(chosen, discount_factors(rate, maturities), strict=True):
        forward = robust_forward(series.pairs, discount, *[_AT_THE_MONEY] * is_american)
        if forward > 0 and series.pairs.are_sound(forward, discount):
            expiries.append(Expiry(series, forward, float(discount)))
        else:
            agree = series.pairs.agree(forward, discount)
            reason = f"stale: put-call parity holds at only {agree.sum()} of its {len(agree)} strikes"
            dropped.append(Dropped.whole(series.expiry, reason))
    expiries = _in_line(expiries, spot, dropped)
    if expiries and errors is not None:
        count = int(np.sum(maturities <= expiries[-1].series.maturity))
        if not is_american:  # That warning asks for the rate already.
            _check_rate(expiries[-1], errors[count - 1])
        rate = Curve(maturities[:count], np.asarray(rate.values)[:count])
    return expiries, rate


def _check_rate(last: Expiry, error: float) -> None:
    rate = -np.log(last.discount) / last.series.maturity
    if error > _VAGUE_RATE:
        warn(
            f"the quotes fix the interest rate, {rate:.1%}, only to within {2 * error:.1%}. That hardly matters up to "
            "their last expiry. To price beyond it, give rate (--rate)"
        )
    elif rate < american.LOWEST_RATE:
        warn(f"the quotes imply an interest rate of {rate:.1%}, as American options can. Give rate (--rate)")


def _holds(pairs: Pairs, line: ParityLine | None) -> bool:
    return line is not None and pairs.are_sound(line.forward, line.discount)


def _one_root(roots: list[Series], dropped: list[Dropped]) -> tuple[Series, ParityLine | None]:
    """Two roots settle at different hours, as SPX and SPXW do, so their prices do not lie on one smile."""
    fitted = [(series, robust_line(series.pairs, series.maturity)) for series in roots]
    best, line = max(fitted, key=lambda fit: (_holds(fit[0].pairs, fit[1]), fit[0].two_sided))
    reason = f"{OTHER_ROOT} {best.root or 'without a name'}"
    dropped += [quote.dropped(reason) for series in roots if series is not best for quote in series.quotes.values()]
    return best, line


def _shows_early_exercise(chosen: list[tuple[Series, ParityLine | None]], spot: float, implies_rate: bool) -> bool:
    if any(
        line and _holds(x.pairs, line) and american.is_below_exercise_value(x.pairs, line, spot) for x, line in chosen
    ):
        return False
    bent = [
        x.expiry
        for x, _ in chosen
        if american.dividend_step(x.pairs, x.maturity, spot) or american.is_bent(x.pairs, x.maturity)
    ]
    if bent:
        advice = ". The rate that they imply is unreliable: give rate (--rate)" if implies_rate else ""
        warn(
            f"the prices look American: at {len(bent)} of {len(chosen)} expiries, such as {bent[-1]}, options in the "
            "money cost more than put-call parity allows. They are taken as European, so the forwards and the "
            f"volatilities include some of the value of early exercise{advice}"
        )
    return bool(bent)


def _as_american(series: Series, spot: float) -> tuple[Series, ParityLine | None]:
    """With room in its parity for early exercise, which would else pass for stale quotes."""
    terms = series.pairs, series.maturity, american.dividend_step(series.pairs, series.maturity, spot)
    return series._replace(pairs=american.widened(*terms)), american.flattest_line(*terms)


def _implied_rate(maturities: np.ndarray, lines: list[ParityLine | None], first: Series) -> tuple[Curve, np.ndarray]:
    if (found := smooth_rate(maturities, lines)) is None:
        raise ValueError(
            f"{first.source}: put-call parity gives a discount factor at no expiry. Are "
            "the quotes stale, calls and puts swapped, or prices and strikes in different units? If the options "
            "are American, or only one strike has both a call and a put, give rate (--rate)"
        )
    return found


def _in_line(expiries: list[Expiry], spot: float, dropped: list[Dropped]) -> list[Expiry]:
    """Without those whose forwards disagree with the spot or with each other."""
    maturities = np.array([expiry.series.maturity for expiry in expiries])
    prepaid = np.array([expiry.forward * expiry.discount for expiry in expiries])
    stale = is_far_from_spot(spot, maturities, prepaid)
    sources = [expiry.series.source for expiry in expiries]
    for source, expiry in zip(sources, expiries, strict=True):
        if 2 * np.mean(stale[np.array(sources) == source]) > 1:
            raise ValueError(
                f"{source}: the forward of {expiry.series.expiry} is {expiry.forward:.6g}, far from the spot, "
                f"{spot:g}. Is spot right, and are all the quotes of one underlying?"
            )
    near = np.flatnonzero(~stale)
    stale[near[out_of_line(spot, maturities[near], prepaid[near])]] = True
    for expiry in (expiries[index] for index in np.flatnonzero(stale)):
        reason = f"stale: its forward, {expiry.forward:.6g}, is out of line with the others"
        dropped.append(Dropped.whole(expiry.series.expiry, reason))
    return [expiries[index] for index in np.flatnonzero(~stale)]
