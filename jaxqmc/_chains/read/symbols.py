"""What an option's symbol says, and which roots belong to one underlying."""

import datetime
import re
from typing import NamedTuple

# The Options Clearing Corporation's: SPXW260220C06900000 is a call of 2026-02-20, with the strike in thousandths.
_OCC = re.compile(r"(?:O:)?(?P<root>[A-Z][A-Z0-9.]{0,6}?) *(?P<date>[0-9]{6})(?P<kind>[CP])(?P<strike>[0-9]{8})")
# Cboe's until 2019: in "18 Dec 100.00 (SPX1821L100-E)" come the year, the day, a letter and perhaps an exchange.
# The letters A to L are the months of calls, and M to X those of puts.
_CBOE = re.compile(
    r"[0-9]{2} [A-Z]{3} (?:[0-9]{1,2} )?(?P<strike>[0-9]+\.[0-9]+) "
    r"\((?P<root>[A-Z]+[0-9]?)(?P<year>[0-9]{2})(?P<day>[0-9]{2})(?P<letter>[A-X])[0-9.]+(?P<exchange>-\w)?\)"
)
_TICKER = re.compile(r"[\^$._]?([A-Z][A-Z0-9.]{0,7})(?: [A-Z]{2})?(?: INDEX| EQUITY)?")
# Weekly, quarterly and afternoon series add letters to a root, and a corporate action adds a digit.
_SERIES = re.compile(r"(?:W|Q|P|PM|[0-9])?(?:-\w)?")


class Contract(NamedTuple):
    root: str
    expiry: datetime.date
    kind: str
    strike: float


def find_contract(symbol: str) -> Contract | None:
    """The terms, or None if the text is no symbol of a known form."""
    try:
        if match := _OCC.fullmatch(symbol.upper()):
            expiry = datetime.date.fromisoformat("20" + match["date"])
            return Contract(
                match["root"], expiry, "call" if match["kind"] == "C" else "put", int(match["strike"]) / 1000
            )
        if match := _CBOE.fullmatch(symbol.upper()):
            is_put, month = divmod(ord(match["letter"]) - ord("A"), 12)
            expiry = datetime.date(2000 + int(match["year"]), month + 1, int(match["day"]))
            root = match["root"] + (match["exchange"] or "")
            return Contract(root, expiry, "put" if is_put else "call", float(match["strike"]))
    except ValueError:
        pass
    return None


def find_ticker(text: str) -> str:
    """SPX for ^SPX or SPX Index, and "" for what is no ticker."""
    match = _TICKER.fullmatch(text.upper())
    return match[1] if match else ""


def underlying_of(root: str, roots: set[str]) -> str:
    """The shortest of the `roots` that this one is a series of: SPX for SPXW."""
    return min((other for other in roots if root.startswith(other) and _SERIES.fullmatch(root, len(other))), key=len)


def is_adjusted(root: str, roots: set[str]) -> bool:
    """Whether it is such as ABC1 beside ABC. Those options deliver something other than the share."""
    root = root.partition("-")[0]
    return root[-1:].isdigit() and root[:-1] in roots
