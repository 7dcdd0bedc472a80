"""Which column of a table holds what, under the names that exchanges, vendors and people use."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxqmc._core.checks import show

# Where a table has several names of one list, the earliest counts.
_NAMES = {
    "expiry": "expiry expiration expirydate expirationdate expiredate expdate exdate expires exp maturity maturitydate",
    "strike": "strike strikeprice strikes exerciseprice k",
    "kind": "kind optiontype callput putcall callorput cpflag cp pc right contracttype opttype type side option flag",
    "bid": "bid bidprice bestbid bidpx pxbid bideod",
    "ask": "ask askprice bestask askpx pxask askeod offer offerprice bestoffer",
    "symbol": "contractsymbol optionsymbol contractname occsymbol contract symbol optionroot option ticker",
    "root": "root underlyingsymbol underlyingticker underlying ticker symbol actsymbol",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingclose stockprice currentprice",
    "date": "valuationdate quotedate asofdate asof snapshotdate datadate tradedate date",
    "traded": "lasttradedate",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}
KINDS = {
    "c": "call",
    "call": "call",
    "calls": "call",
    "ce": "call",
    "p": "put",
    "put": "put",
    "puts": "put",
    "pe": "put",
}
_OF_A_SIDE = ("bid", "ask", "symbol")
# pandas tells repeated names apart by these endings, on reading and on merging.
_REPEAT = re.compile(r"(?:\.1|_[xy])$")
_UNIT = re.compile(r"(?<=\w)\s*[(\[].*[)\]]$")
_SIDED = [re.compile(f"(?P<kind>{kind})(?P<name>.*)") for kind in ("calls", "call", "puts", "put", "c", "p")]
_SIDED += [re.compile("(?P<name>.*?)(?P<kind>calls?|puts?|c|p)")]
NEEDED = "expiry, strike, kind, bid and ask, or expiry, strike, call bid, call ask, put bid and put ask"


class Side(NamedTuple):
    """The columns of one quote in a row. Its `kind` is None if each row says it."""

    kind: str | None
    bid: int
    ask: int
    symbol: int | None


class ChainColumns(NamedTuple):
    sides: list[Side]
    shared: dict[str, int]  # by the keys of `NAMES`


def word(text: str) -> str:
    """The letters and digits of a name, in lower case and without accents."""
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", text).lower())


def _name(cell: str) -> str:
    return word(_UNIT.sub("", _REPEAT.sub("", cell.strip(' "'))))


def _find(header: Sequence[str], role: str) -> list[int]:
    names = list(map(_name, header))
    best = next((name for name in NAMES[role] if name in names), None)
    return [index for index, name in enumerate(names) if name == best]


def _find_sided(header: Sequence[str], role: str, kind: str) -> list[int]:
    """Such as Call Bid, bid_call or C_BID. Cboe's columns of symbols are just Calls and Puts."""
    names = [*NAMES[role], ""] if role == "symbol" else NAMES[role]
    return [
        index
        for index, cell in enumerate(header)
        for matches in [filter(None, (form.fullmatch(_name(cell)) for form in _SIDED))]
        if any(KINDS[match["kind"]] == kind and match["name"] in names for match in matches)
    ]


def find_header(rows: list[list[str]]) -> int | None:
    """The first row that names a bid, an ask, and a strike or a symbol."""

    def has(cells: list[str], role: str) -> bool:
        return bool(_find(cells, role) or _find_sided(cells, role, "call") or _find_sided(cells, role, "put"))

    for index, cells in enumerate(rows):
        if has(cells, "bid") and has(cells, "ask") and (_find(cells, "strike") or has(cells, "symbol")):
            return index
    return None


def find_chain_columns(header: list[str], above: list[str]) -> ChainColumns:
    """The row `above` the header may say on which side the calls are."""
    found = {role: _find(header, role) for role in NAMES}
    sides = _named_sides(header) or _repeated_sides(header, above, found)
    for role in ("expiry", "strike", "kind"):
        if len(found[role]) > len(sides):
            raise ValueError(f"{len(found[role])} columns are called {show(header[found[role][0]])}. Keep one")
    shared = {role: indices[0] for role, indices in found.items() if indices and role not in _OF_A_SIDE}
    if sides[0].kind:
        shared.pop("kind", None)
    missing = [
        role for role in ("expiry", "strike", "kind") if role not in shared and (role != "kind" or not sides[0].kind)
    ]
    if missing and any(side.symbol is None for side in sides):
        raise ValueError(f"the header {show(header)} has no column {' or '.join(missing)}. A chain needs {NEEDED}")
    return ChainColumns(sides, shared)


def _named_sides(header: list[str]) -> list[Side]:
    sides = []
    for kind in ("call", "put"):
        bids, asks, symbols = (_find_sided(header, role, kind) for role in _OF_A_SIDE)
        if len(bids) != len(asks) or len(bids) > 1:
            raise ValueError(f"the header must have one {kind} bid and one {kind} ask, got {show(header)}")
        if bids:
            sides.append(Side(kind, bids[0], asks[0], next(iter(symbols), None)))
    return sides


def _repeated_sides(header: list[str], above: list[str], found: dict[str, list[int]]) -> list[Side]:
    bids, asks, symbols = (found[role] for role in _OF_A_SIDE)
    if len(bids) != len(asks) or len(bids) > 2:
        raise ValueError(
            f"the header must have a bid and an ask, or one of each for calls and puts, got {show(header)}"
        )
    if len(bids) == 1:
        return [Side(None, bids[0], asks[0], next(iter(symbols), None))]
    marks = (KINDS.get(word(cell)) for cell in (*header, *above))
    kinds = ("put", "call") if next(filter(None, marks), "call") == "put" else ("call", "put")
    own = [symbols[n : n + 1] if len(symbols) == 2 else _find_sided(header, "symbol", kinds[n]) for n in (0, 1)]
    return [Side(kinds[n], bids[n], asks[n], next(iter(own[n]), None)) for n in (0, 1)]
