"""From the sheets of a workbook to the description of a market that a JSON file would hold."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from jaxqmc._books.catalogue import normalise
from jaxqmc._books.errors import KeyPath
from jaxqmc._books.read.credit import CREDIT_FIELDS
from jaxqmc._books.read.currencies import CURRENCY_FIELDS, PAIR_FIELDS
from jaxqmc._books.read.descriptions import JsonObject, name_key
from jaxqmc._books.read.market import underlying_fields
from jaxqmc._books.read.sheets.columns import ALIASES, is_own, resembled
from jaxqmc._books.read.sheets.csv_versions import HOW_TO_TURN_ON
from jaxqmc._books.read.sheets.sheet import Rows
from jaxqmc._books.text.cells import Placed, cell_place, narrow, refuse_errors
from jaxqmc._books.text.numbers import is_placeholder
from jaxqmc._core.checks import show, suggestion, warn

_ROLES = {
    **dict.fromkeys(("underlying", "market", "spot"), "Underlyings"),
    **dict.fromkeys(("dividend", "cashdividend"), "Dividends"),
    **dict.fromkeys(("curve", "rate"), "Curves"),
    "correlation": "Correlations",
    "holiday": "Holidays",
    "setting": "Settings",
}
# These are read from version 3 on.
_LATER_ROLES = {
    **dict.fromkeys(("currency", "currencie"), "Currencies"),
    **dict.fromkeys(("exchangerate", "fx", "fxrate"), "Exchange rates"),
}
_SURFACE = re.compile(
    r"(?:surface|volatility|vols?)[\s_-]+(.+)|(.+?)[\s_-]+(?:surface|volatility|vols?)", re.IGNORECASE
)
_OF_VERSION_3 = ("currency", "variance", "hurst", "eta", "mixing", "particles")  # columns of the underlyings
_NAME = dict.fromkeys(("name", "underlying", "ticker", "curve"), "name")
_TIME = dict.fromkeys(("date", "time", "maturity", "tenor", "exdate"), "date")
_UNDERLYINGS = ("market", "underlyings")

Record: TypeAlias = dict[str, Placed]


def role_of(sheet: str, version: int) -> str | None:
    """Which part of the market a sheet holds, by its name."""
    return (_ROLES | _LATER_ROLES if version > 2 else _ROLES).get(normalise(narrow(sheet)).removesuffix("s"))


class MarketSheets:
    """Reads the sheets. `used` then names those that it has read, and `places` says where each part is."""

    def __init__(self, sheets: Mapping[str, Rows], version: int, types: Sequence[type]) -> None:
        self._sheets, self._version, self._types = sheets, version, types
        self._named: dict[str, str] = {}
        for name in sheets:
            if (role := role_of(name, version)) and sheets[name] and self._named.setdefault(role, name) != name:
                raise ValueError(f"the sheets {self._named[role]!r} and {name!r} both hold the {role.lower()}")
        self.used = set(self._named.values())
        self.places: dict[KeyPath, str] = {}
        names = (name for name in sheets if normalise(narrow(name)) in ("counterparty", "counterparties"))
        self.credit = next(names, None)  # the sheet with the terms of credit, which alone make no market
        has_market, self.counterparties = bool(self.used), self._counterparties()
        self.description = self._market() if has_market else None

    def _market(self) -> JsonObject:
        underlyings = list(self._underlyings())
        by_key = {name_key(name): (name, fields) for name, fields in underlyings}
        self._add_dividends(by_key)
        self._add_surfaces(by_key)
        holidays = [
            row["date"]
            for row in self._table("Holidays", _TIME | {"holiday": "date", "holidays": "date"}, ["date"], strict=False)
        ]
        parts = {
            "underlyings": JsonObject((name, JsonObject(fields.items())) for name, fields in underlyings),
            "curves": JsonObject(self._curves()),
            "correlations": self._correlations(),
            "holidays": [day for day in holidays if day],
            "currencies": self._by_row("Currencies", "currencies", ("currency", "ccy", "code"), CURRENCY_FIELDS),
            "exchange_rates": self._by_row("Exchange rates", "exchange_rates", ("pair",), PAIR_FIELDS),
            "counterparties": self.counterparties,
        }
        return JsonObject([*self._settings(), *parts.items()])

    def _counterparties(self) -> JsonObject | ValueError | None:
        """An error is kept for an exposure to raise, since a price does not need the sheet."""
        if self.credit is None:
            return None
        self._named["Counterparties"] = self.credit
        self.used.add(self.credit)
        try:
            return self._by_row("Counterparties", "counterparties", ("counterparty",), CREDIT_FIELDS)
        except ValueError as error:
            return error

    def _by_row(self, role: str, key: str, names: Sequence[str], fields: Sequence[str]) -> JsonObject:
        """A table with a name and some `fields` on each row."""
        spellings = dict.fromkeys(("name", *names), "name") | {normalise(name): name for name in fields}
        entries = []
        for row in self._table(
            role, spellings | {"vol": "volatility", "curve": fields[0], "rate": fields[0]}, ["name", fields[0]]
        ):
            if not (name := row.pop("name")):
                raise ValueError(f"{name.place}: the name is missing")
            self.places["market", key, name] = name.place
            self.places.update({("market", key, name, field): cell.place for field, cell in row.items()})
            entries.append((name, JsonObject(item for item in row.items() if not is_placeholder(item[1]))))
        return JsonObject(entries)

    def _table(
        self, role: str, spellings: Mapping[str, str], required: Sequence[str], strict: bool = True
    ) -> Iterator[Record]:
        """The rows under the header, by column. Unless `strict`, other columns are ignored in silence."""
        if role not in self._named:
            return
        sheet = self._named[role]
        rows = iter(self._sheets[sheet])
        for number, header in rows:
            if sum(map(bool, header)) > 1 or len(required) == 1:  # A title may hold anything.
                refuse_errors(sheet, number, header)
            names = [spellings.get(normalise(narrow(title))) for title in header]
            if set(required) <= set(names):
                header_number = number
                break
        else:
            raise ValueError(
                f"sheet {sheet!r}: there is no header with the columns {', '.join(required)}. If the sheet is your "
                "own, start its name with #"
            )
        absent = sorted(set(spellings.values()) - set(names))
        for index, (title, name) in enumerate(zip(header, names, strict=True)):
            place = cell_place(sheet, header_number, index)
            if name and name in names[:index]:
                raise ValueError(f"{place}: a second column gives {name}. Remove one, or start its name with #")
            if strict and title and not name and not is_own(title):
                if self._version < 3 and role == "Underlyings" and normalise(title) in (*_OF_VERSION_3, "ccy"):
                    _warn_of_version(f"{place}: the column {show(title)}")
                    continue
                if meant := resembled(title, absent):
                    raise ValueError(
                        f"{place}: the column {show(title)} is not known. Did you mean {meant!r}? If it is your own, "
                        "start its name with #"
                    )
                warn(f"{place}: the column {show(title)} is ignored. A name that starts with # silences this")
        for number, cells in rows:
            if cells[0].startswith("#") and not any(cells[1:]):
                refuse_errors(sheet, number, cells)
            elif cells != header:
                row = _placed(sheet, number, cells, len(header))
                record = {name: cell for name, cell in zip(names, row, strict=False) if name}
                if any(record.values()):
                    yield record

    def _settings(self) -> Iterator[tuple[str, object]]:
        sheet = self._named.get("Settings", "")
        for number, cells in self._sheets.get(sheet, []):
            name, *values = filter(None, _placed(sheet, number, cells))
            refuse_errors(sheet, number, cells[: cells.index(name) + 1])
            key = {"valuationdate": "valuation_date", "rate": "rate"}.get(normalise(narrow(name)).rstrip(":"))
            if normalise(narrow(name)).rstrip(":") in ("currency", "reportingcurrency") and values:
                if self._version < 3:
                    _warn_of_version(f"{name.place}: the setting {show(name)}")
                    continue
                key = "currency"
            if key and values:
                self.places["market", key] = values[0].place
                yield key, values[0]
            elif values and not is_own(name) and normalise(values[0]) != "value":
                warn(
                    f"{name.place}: the setting {show(name)} is ignored. Settings are valuation_date, rate and currency"
                )

    def _underlyings(self) -> Iterator[tuple[Placed, dict[str, object]]]:
        left_out = ("cash_dividends", *(_OF_VERSION_3 if self._version < 3 else ()))
        spellings = {normalise(name): name for name in underlying_fields(self._types) if name not in left_out}
        spellings |= {alias: name for alias, name in ALIASES.items() if name in spellings}
        for row in self._table("Underlyings", spellings | _NAME | {"curve": "rate"}, ["name", "spot"]):
            if not (name := row.pop("name")):
                raise ValueError(f"{name.place}: the underlying has no name")
            self.places[*_UNDERLYINGS, name] = name.place
            self.places.update({(*_UNDERLYINGS, name, key): cell.place for key, cell in row.items()})
            # "N/A" may hide a missing dividend. Any other number that is missing fails the trade that needs it.
            yield (
                name,
                {key: x for key, x in row.items() if x and (key in ("dividend", "rate") or not is_placeholder(x))},
            )

    def _add_dividends(self, underlyings: Mapping[str, tuple[Placed, dict[str, object]]]) -> None:
        spellings = _NAME | _TIME | dict.fromkeys(("amount", "dividend", "cash"), "amount")
        for key, rows in _groups(self._table("Dividends", spellings, ["name", "date", "amount"])).items():
            if key not in underlyings:
                raise _unknown(rows[0]["name"], rows[0]["name"].place, underlyings)
            name, fields = underlyings[key]
            columns = {"times": [row["date"] for row in rows], "amounts": [row["amount"] for row in rows]}
            fields["cash_dividends"] = JsonObject(columns.items())
            self.places[*_UNDERLYINGS, name, "cash_dividends"] = f"{rows[0]['name'].place} and below"

    def _curves(self) -> Iterator[tuple[str, object]]:
        terms = ("holds", "day_count", "compounding")
        spellings = _NAME | _TIME | {normalise(term): term for term in terms}
        spellings |= dict.fromkeys(("value", "rate", "quote"), "value")
        for rows in _groups(self._table("Curves", spellings, ["name", "holds", "date", "value"])).values():
            name = rows[0]["name"]
            curve: dict[str, object] = {
                "times": [row["date"] for row in rows],
                "values": [row["value"] for row in rows],
            }
            self.places["market", "curves", name] = f"{name.place} and below"
            for term in terms:
                given = [cell for row in rows if (cell := row.get(term))]
                if other := next((cell for cell in given if normalise(cell) != normalise(given[0])), None):
                    raise ValueError(f"{other.place}: {show(other)} contradicts {show(given[0])}, in the same curve")
                if given:
                    curve[term] = given[0]
                    self.places.update(
                        {("market", "curves", name, use, term): given[0].place for use in ("rate", "dividend")}
                    )
            if "holds" not in curve:
                raise ValueError(f"{rows[0]['holds'].place}: write zero rates, forward rates or discount factors")
            if normalise(str(curve["holds"])) in ("volatilities", "volatility", "forwardvariances"):
                curve = {"type": "Curve", "times": curve["times"], "values": curve["values"]}
            yield name, JsonObject(curve.items())

    def _add_surfaces(self, underlyings: Mapping[str, tuple[Placed, dict[str, object]]]) -> None:
        sheets = {name_key(sheet): sheet for sheet in self._sheets}
        by_name = {
            sheet: match[1] or match[2] for sheet in self._sheets if (match := _SURFACE.fullmatch(narrow(sheet)))
        }
        for key, (name, fields) in underlyings.items():
            found = [sheet for sheet, owner in by_name.items() if name_key(owner) == key]
            if isinstance(cell := fields.get("surface"), Placed):
                if name_key(cell) not in sheets:
                    raise ValueError(f"{cell.place}: there is no sheet {show(cell)}.{suggestion(cell, self._sheets)}")
                found = [sheets[name_key(cell)]]
            if len(found) > 1:
                raise ValueError(f"the sheets {show(found)[1:-1]} both hold the surface of {show(name)}")
            if found:
                fields["surface"] = self._surface(found[0])
                self.places[*_UNDERLYINGS, name, "surface"] = f"sheet {found[0]!r}"
                self.used.add(found[0])
        for sheet, owner in by_name.items():
            if sheet not in self.used and name_key(owner) not in underlyings and not is_own(sheet):
                raise _unknown(owner, f"sheet {sheet!r}", underlyings)

    def _surface(self, sheet: str) -> JsonObject:
        corner, strikes, times, rows = self._grid(sheet)
        volatilities = [[None if is_placeholder(cell) else cell for cell in row] for row in rows]
        local = "local" in corner.lower()
        keys = ("times", "spots", "volatilities") if local else ("maturities", "strikes", "volatilities")
        kind = "LocalSurface" if local else "ImpliedSurface"
        return JsonObject([("type", kind), *zip(keys, (times, strikes, volatilities), strict=True)])

    def _correlations(self) -> JsonObject | None:
        if not (sheet := self._named.get("Correlations")):
            return None
        self.places["market", "correlations"] = f"sheet {sheet!r}"
        _, across, down, rows = self._grid(sheet)
        return JsonObject(
            (name, JsonObject(pair for pair in zip(across, row, strict=True) if not is_placeholder(pair[1])))
            for name, row in zip(down, rows, strict=True)
        )

    def _grid(self, sheet: str) -> tuple[Placed, list[Placed], list[Placed], list[list[Placed]]]:
        """The corner, the labels across, the labels down, and the rows. Titles and footnotes are dropped."""
        rows = [(number, cells) for number, cells in self._sheets[sheet] if sum(map(bool, cells)) > 1 or not cells[0]]
        left = min(
            (
                next(i for i, cell in enumerate(cells) if cell)
                for _, cells in rows
                if cells[0] or sum(map(bool, cells)) > 1
            ),
            default=0,
        )
        counts = [sum(map(bool, cells[left + 1 :])) for _, cells in rows]
        start = next((index for index, count in enumerate(counts) if count >= min(max(counts), 2)), len(rows))
        rows = [row for row, count in zip(rows[start:], counts[start:], strict=True) if count]
        if len(rows) < 2:
            raise ValueError(f"sheet {sheet!r}: there is no grid, with labels across its top and down its left side")
        width = max(len(cells) for _, cells in rows)
        header, *body = (_placed(sheet, number, cells, width)[left:] for number, cells in rows)
        for label in (*header[1:], *(row[0] for row in body)):
            if not label:
                raise ValueError(f"{label.place}: the grid's label is missing")
        return header[0], header[1:], [row[0] for row in body], [row[1:] for row in body]


def _warn_of_version(what: str) -> None:
    warn(
        f"{what} is ignored. To price with it, {HOW_TO_TURN_ON.format(3)} of the trades, or in a market's own Settings"
    )


def check_unused(sheets: Sequence[str]) -> None:
    """Ignoring a misspelt sheet of dividends would silently change a price."""
    for sheet in (later := [sheet for sheet in sheets if role_of(sheet, 3) and not role_of(sheet, 2)]):
        _warn_of_version(f"the sheet {sheet!r}")
    for sheet in (sheets := [sheet for sheet in sheets if sheet not in later]):
        if close := difflib.get_close_matches(normalise(sheet).removesuffix("s"), _ROLES, n=1, cutoff=0.8):
            raise ValueError(
                f"the sheet {sheet!r} is not known. Did you mean {_ROLES[close[0]]!r}? If it is your own, start its "
                "name with #"
            )
    if sheets:
        warn(f"these sheets are ignored: {show(list(sheets))[1:-1]}. A name that starts with # silences this")


def _placed(sheet: str, number: int, cells: list[str], width: int = 0) -> list[Placed]:
    padded = cells + [""] * (width - len(cells))
    return [Placed(cell, cell_place(sheet, number, index)) for index, cell in enumerate(padded)]


def _groups(rows: Iterator[Record]) -> dict[str, list[Record]]:
    """The rows by name. One without a name continues the row above."""
    groups: dict[str, list[Record]] = {}
    key = ""
    for row in rows:
        if not (key := name_key(row["name"]) or key):
            raise ValueError(f"{row['name'].place}: the name is missing")
        groups.setdefault(key, []).append(row)
    return groups


def _unknown(name: str, place: str, underlyings: Mapping[str, tuple[Placed, object]]) -> ValueError:
    hint = suggestion(name, (spelling for spelling, _ in underlyings.values()))
    return ValueError(f"{place}: the sheet of underlyings has no {show(name)}.{hint or ' Or start the name with #'}")
