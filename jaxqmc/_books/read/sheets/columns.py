"""Which columns of a CSV book mean what."""

import difflib
import re
from collections.abc import Sequence

from jaxqmc._books.catalogue import MODELS, PRODUCTS, normalise
from jaxqmc._books.read.sheets.csv_versions import (
    ADDED_IN,
    ARGUMENTS,
    BARRIER,
    COMMON,
    DEFAULT_MODEL,
    GENERAL,
    HOW_TO_TURN_ON,
    ON_RATES,
    POSITION,
    TARGET,
    is_marker,
)
from jaxqmc._books.read.sheets.own_columns import OwnColumns, own_columns
from jaxqmc._books.read.sheets.sheet import Sheet
from jaxqmc._books.read.unknowns import says_solve
from jaxqmc._books.text.cells import narrow
from jaxqmc._core.checks import show, warn

ALIASES = {
    "tradeid": "id",
    "type": "product",
    "expiry": "maturity",
    "vol": "volatility",
    "dividendyield": "dividend",
    "barrierwindow": "window",
    "ccy": "currency",
    "qty": "quantity",
    "underlying": "underlyings",
}
# Other words for the columns that have a default. Ignoring such a column would silently change a price.
_HINTS = {
    **dict.fromkeys(("q", "div", "divs", "yield", "foreign", "carry"), "dividend"),
    **dict.fromkeys(("barrier", "knockin", "knockout", "ki", "ko"), "knock"),
    **dict.fromkeys(("payout", "amount"), "cash"),
    **dict.fromkeys(("averaging", "avg"), "average"),
    **dict.fromkeys(("fixings", "past"), "past_fixings"),
    **dict.fromkeys(("running", "extremum"), "running_extremum"),
    "monitoring": "barrier_continuous",
}
_COMMENTS = ("comment", "comments", "description", "note", "notes")


def is_own(title: str) -> bool:
    """Whether a column is the user's own, and is ignored in silence."""
    return title.startswith("#") or normalise(title) in _COMMENTS or is_marker(title)


def find_columns(sheet: Sheet, types: Sequence[type]) -> tuple[dict[str, int], OwnColumns]:
    """The position of each column that is read, and the columns of the user's `types` that the sheet names.

    Others are ignored with a warning, unless they look misspelt.
    """
    # Version 1 ignored a full-width title, so one counts there only if the file cannot be read without.
    if sheet.version > 1 or "product" not in _match(sheet, ["product"]):
        sheet = sheet._replace(header=list(map(narrow, sheet.header)))
    known, own = _known(sheet, types)
    later = [name for name in ADDED_IN if ADDED_IN[name] > sheet.version and name.islower()]
    known = [*(name for name in known if name not in later), *(name for names in own.values() for name in names)]
    columns = _match(sheet, known) | _match_position(sheet)
    if any(_column_name(title, [TARGET]) for title in sheet.header) and any(
        says_solve(cells[index]) for _, cells in sheet.rows for index in _terms(columns) if index < len(cells)
    ):
        columns |= _match(sheet, [TARGET])
    # No row need name a LocalVolatility that follows from the market.
    if sheet.version > 1 and "underlyings" in columns:
        columns |= _match(sheet, ["steps_per_year"])
    absent = [name for name in known if name not in columns and name != "id"]
    ignored = []
    for index, title in enumerate(sheet.header):
        if index in columns.values() or is_own(title):
            continue
        if name := _column_name(narrow(title), later if narrow(title) == title else known + later):
            version = ADDED_IN.get(name, 2)
            warn(
                f"the column {show(title)} is ignored. To price with it, {HOW_TO_TURN_ON.format(version)}. If it is "
                "your own, start its name with #"
            )
            continue
        if meant := resembled(title, absent):
            raise ValueError(
                f"{sheet.place(sheet.header_number, index, show(title))}: this column is not known. Did you mean "
                f"{meant!r}? If it is your own, start its name with #"
            )
        if title or any(any(cells[index : index + 1]) for _, cells in sheet.rows):
            ignored.append(show(title) if title else f"number {index + 1}, which has no name")
    if ignored:
        warn(f"these columns are ignored: {', '.join(ignored)}. A name that starts with # silences this")
    return columns, own


def _terms(columns: dict[str, int]) -> list[int]:
    return [index for name, index in columns.items() if name not in (*GENERAL, *POSITION)]


def _known(sheet: Sheet, types: Sequence[type]) -> tuple[list[str], OwnColumns]:
    """Only the products and models that a file names bring their columns, so a user's own "delta" is left alone."""
    general = _match(sheet, GENERAL)
    if "product" not in general:
        raise ValueError(
            f"{sheet.place(sheet.header_number)}: there is no column 'product', which names each trade's type"
        )
    arguments: dict[str, list[str]] = {"product": [], "model": []}
    named: list[type] = []
    for catalogue, column, default in ((PRODUCTS, "product", ""), (MODELS, "model", DEFAULT_MODEL)):
        index = general.get(column)
        names = {""} if index is None else {cells[index] if index < len(cells) else "" for _, cells in sheet.rows}
        for name in sorted(names):
            cls = catalogue.plus(types).classes.get(normalise(narrow(name) or default))
            if cls and cls in types:
                named.append(cls)
            elif cls and ADDED_IN.get(cls.__name__, 1) <= sheet.version:
                like = "BlackScholes" if cls.__name__ == "LocalVolatility" else cls.__name__
                arguments[column] += ARGUMENTS.get(like, ())
                arguments["model"] += ARGUMENTS["HullWhite"] if cls.__name__ in ON_RATES else ()
    return [*GENERAL, *BARRIER, *COMMON, *arguments["product"], *arguments["model"]], own_columns(
        named, *arguments.values()
    )


def _match(sheet: Sheet, names: Sequence[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, title in enumerate(sheet.header):
        name = _column_name(title, names)
        if name in columns:
            raise ValueError(
                f"{sheet.place(sheet.header_number)}: columns {columns[name] + 1} and {index + 1} "
                f"({show(sheet.header[columns[name]])} and {show(sheet.header[index])}) both give {name}. "
                "Remove one, or start its name with #"
            )
        if name:
            columns[name] = index
    return columns


def _match_position(sheet: Sheet) -> dict[str, int]:
    """Version 1 accepted two columns of quantities, and 2 of counterparties. They are then both ignored."""
    columns: dict[str, int] = {}
    for name in POSITION:
        try:
            columns |= _match(sheet, [name])
        except ValueError:
            if sheet.version > 1 and name != "counterparty":
                raise
    return columns


def _column_name(title: str, names: Sequence[str]) -> str | None:
    """Which of the names this title spells, if any."""
    spellings = {name.replace("_", ""): name for name in names}
    return spellings.get(normalise(title)) or spellings.get(ALIASES.get(normalise(title), ""))


def resembled(title: str, absent: list[str]) -> str | None:
    """The absent column that this title resembles."""
    spellings = {normalise(name): name for name in absent}
    if close := difflib.get_close_matches(normalise(title), spellings, n=1, cutoff=0.75):
        return spellings[close[0]]
    words = re.findall("[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", title).lower())
    guesses = [_HINTS.get(word, word) for word in words]
    if "barrier" in words:
        guesses += ["upper", "lower"]
    return next((guess for guess in guesses if guess in absent), None)
