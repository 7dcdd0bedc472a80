"""Made-up option chains with known forwards, discount factors and smiles, in the layouts of real files."""

import datetime
import io
import math
from typing import NamedTuple

import numpy as np
from oracles import black

import jaxqmc as jq

TODAY, SPOT, YIELD = datetime.date(2026, 1, 5), 100.0, 0.015
DAYS, STRIKES = (74, 165, 347), range(80, 125, 5)


class Option(NamedTuple):
    expiry: datetime.date
    strike: float
    kind: str
    bid: float
    ask: float
    root: str = "ABC"

    @property
    def symbol(self):
        return f"{self.root}{self.expiry:%y%m%d}{self.kind[0].upper()}{round(1000 * self.strike):08}"

    def moved(self, change):
        return self._replace(bid=round(self.bid + change, 4), ask=round(self.ask + change, 4))


def day(days):
    return TODAY + datetime.timedelta(days)


def discount(maturity, rate=0.04):
    """The forward rate rises by half a point a year."""
    return math.exp(-rate * maturity - 0.0025 * maturity**2)


def forward(maturity, spot=SPOT, rate=0.04, dividend=YIELD):
    return spot * math.exp(-dividend * maturity) / discount(maturity, rate)


def volatility(maturity, moneyness):
    """Gatheral and Jacquier's SSVI, which has no arbitrage."""
    variance, rho = 0.22**2 * maturity, -0.5
    x = 0.6 / math.sqrt(variance) * math.log(moneyness)
    return math.sqrt(variance / 2 * (1 + rho * x + math.sqrt((x + rho) ** 2 + 1 - rho**2)) / maturity)


def quoted(days, strike, kind, value, half, noise=0.0):
    """A bid and an ask in cents, around the value."""
    bid, ask = math.floor(100 * (value + noise - half)) / 100, math.ceil(100 * (value + noise + half)) / 100
    return Option(day(days), float(strike), kind, max(bid, 0.0), ask)


def options(days=DAYS, strikes=STRIKES, spot=SPOT, rate=0.04, dividend=YIELD, half=0.02, share=0.0, random=None):
    """The half-spread is `half` plus this `share` of the price. With `random`, the value is anywhere inside."""
    made = []
    for count in days:
        maturity = count / 365
        level = forward(maturity, spot, rate, dividend)
        for strike in strikes:
            deviation = volatility(maturity, strike / level) * math.sqrt(maturity)
            for kind in ("call", "put"):
                value = discount(maturity, rate) * float(black(level, strike, deviation, kind))
                width = half + share * value
                made.append(quoted(count, strike, kind, value, width, random.uniform(-width, width) if random else 0))
    return made


def tree_options(days, strikes, rate, dividend, american=True, half=0.02, share=0.0, cash=(), sigma=0.25, steps=200):
    """Priced by Cox, Ross and Rubinstein's binomial tree. `cash` has the day and the amount of each dividend."""
    made, strikes = [], np.array(strikes, float)
    for count in days:
        step = count / 365 / steps
        up = math.exp(sigma * math.sqrt(step))
        chance = (math.exp((rate - dividend) * step) - 1 / up) / (up - 1 / up)
        due = [
            sum(
                x * math.exp(-rate * (when / 365 - n * step)) for when, x in cash if n * step < when / 365 < count / 365
            )
            for n in range(steps + 1)
        ]
        for kind, sign in (("call", 1), ("put", -1)):
            for n in range(steps, -1, -1):
                spots = (SPOT - due[0]) * up ** np.arange(-n, n + 1, 2)[:, None] + due[n]
                exercise = np.maximum(sign * (spots - strikes), 0)
                if n == steps:
                    values = exercise
                else:
                    values = math.exp(-rate * step) * (chance * values[1:] + (1 - chance) * values[:-1])
                    values = np.maximum(values, exercise) if american else values
            made += [quoted(count, k, kind, x, half + share * x) for k, x in zip(strikes, values[0], strict=True)]
    return made


def changed(made, change, days=None, strike=None, kind=None):
    """With `change` applied to the options that match."""

    def matches(x):
        return (days is None or x.expiry == day(days)) and strike in (None, x.strike) and kind in (None, x.kind)

    return [change(x) if matches(x) else x for x in made]


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def twins(made):
    return zip(made[::2], made[1::2], strict=True)


def plain(made):
    return table("expiry,strike,kind,bid,ask", (x[:5] for x in made))


def side_by_side(made, header="Expiry,Call Bid,Call Ask,Strike,Put Bid,Put Ask"):
    return table(header, ((c.expiry, c.bid, c.ask, c.strike, p.bid, p.ask) for c, p in twins(made)))


def cboe(made, date="January 5, 2026 at 4:15 PM EST", spot=SPOT, form="%a %b %d %Y"):
    side = "Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest"
    titles = f'\nABC INDEX,Last: {spot},Change:  0.74\n"Date: {date}",Bid: 99.1,Ask: 100.9,Size: 1*1,Volume: 0\n'

    def cells(x):
        return x.symbol, 0, 0, x.bid, x.ask, 12, 0.2, 0.5, 0.01, 340

    rows = ((c.expiry.strftime(form), *cells(c), f"{c.strike:.2f}", *cells(p)) for c, p in twins(made))
    return titles + table(f"Expiration Date,Calls,{side},Strike,Puts,{side}", rows)


def old_cboe(made):
    """Its symbols alone hold the terms, and its rows end in a comma."""

    def cells(x):
        letter = chr(ord("A") + x.expiry.month - 1 + 12 * (x.kind == "put"))
        symbol = f"{x.expiry:%y %b} {x.strike:.2f} ({x.root}{x.expiry:%y%d}{letter}{x.strike:g})"
        return symbol, 0.0, 0.0, x.bid, x.ask, 0, 0

    side = "Last Sale,Net,Bid,Ask,Vol,Open Int"
    rows = ((*cells(c), *cells(p), "") for c, p in twins(made))
    return f"ABC (ABC INDEX),{SPOT},+2.17,\nJan 05 2026 @ 11:12 ET,\n" + table(f"Calls,{side},Puts,{side},", rows)


def yahoo(made, traded=TODAY):
    header = "contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,volume,inTheMoney,contractSize,currency"
    rows = (
        (x.symbol, f"{traded} 18:42:53+00:00", x.strike, 1.5, x.bid, x.ask, "", True, "REGULAR", "USD") for x in made
    )
    return table(header, rows)


def read(*sources, valuation_date=TODAY, spot=SPOT, **keywords):
    """A chain from texts, bytes or lists of options."""
    texts = (plain(source) if isinstance(source, list) else source for source in sources)
    files = [io.BytesIO(text.encode() if isinstance(text, str) else text) for text in texts]
    return jq.read_chain(files, valuation_date, spot, **keywords)
