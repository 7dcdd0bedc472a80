"""The rows of a sheet that are not trades: units under the header, and totals."""

import re
from collections.abc import Iterable, Mapping

from jaxqmc._books.catalogue import PRODUCTS, normalise
from jaxqmc._books.read.sheets.csv_versions import GENERAL, HOW_TO_TURN_ON
from jaxqmc._books.read.sheets.sheet import Sheet
from jaxqmc._books.text.cells import Typed, narrow
from jaxqmc._books.text.numbers import LIST_SEPARATOR, is_placeholder
from jaxqmc._core.checks import show, warn

_TOTAL = re.compile(
    r"\b(?:(?:sub|grand)?tota(?:ls?|le|les|al|ux)|sum|summe|zwischensumme|gesamt|gesamtsumme|gesamtergebnis|somme|suma"
    r"|итого|всего|σύνολο)\b|合計|小計|総計|合计"
)
# What to write after a number that is in these units.
_SUFFIXES = {r".*(?:%|percent|per cent|pct).*": "%", r"bps?|basis points?": "e-2%"}
_OTHER_SCALES = re.compile(
    r"(?:business |calendar |trading )?(?:d|days?|weeks?|months?)"
    r"|(?:\S+ )?(?:k|mm|mn|thousands?|millions?|'?000s?)|cents|pence"
)
_BARE = re.compile(r"[-+]?(?:[0-9]{1,4}|[0-9]*[.,][0-9]+)")


def find_other_rows(sheet: Sheet, columns: Mapping[str, int], types: Iterable[type]) -> set[int]:
    """The numbers of the rows to skip. Any units are applied to the cells of the others."""
    product, known = columns["product"], PRODUCTS.plus(types).classes
    words = {"".join(cells[product : product + 1]) for _, cells in sheet.rows}
    unknown = {word for word in words if normalise(narrow(word)) not in known}
    skipped: dict[int, str] = {}
    for number, cells in sheet.rows if unknown else ():
        if "".join(cells[product : product + 1]) not in unknown:
            continue
        row = {name: narrow(cells[index]) for name, index in columns.items() if index < len(cells) and cells[index]}
        if _is_total(row, cells):
            skipped[number] = "totals"
        elif number == sheet.rows[0][0] and _is_units(row):
            skipped[number] = "units"
            _apply_units(sheet, columns, row)
    if skipped:
        listed = ", ".join(f"{number} ({kind})" for number, kind in list(skipped.items())[:10])
        warn(f"these rows are not trades, and are skipped: {listed}{', ...' if len(skipped) > 10 else ''}")
    return set(skipped)


def _is_total(row: Mapping[str, str], cells: Iterable[str]) -> bool:
    """A trade whose product is left out still has a kind or a model, even if it is on a firm called Total."""
    words = (row.get(name, "") for name in ("product", "kind", "model", "knock"))
    if not all(is_placeholder(word) or _TOTAL.search(word.lower()) for word in words):
        return False
    return set(row) == {"quantity"} or any(_TOTAL.search(narrow(cell).lower()) for cell in cells)


def _is_units(row: Mapping[str, str]) -> bool:
    has_digits = any(re.search("[1-9](?!/)", text) for text in row.values())
    return not has_digits and bool(set(row) - {*GENERAL, "kind", "underlyings"})


def _apply_units(sheet: Sheet, columns: Mapping[str, int], units: Mapping[str, str]) -> None:
    """Version 1 never applied a unit, and its files keep their prices."""
    for name, text in units.items():
        unit, index = text.lower().strip("[]() ").removeprefix("in "), columns[name]
        suffix = next((suffix for form, suffix in _SUFFIXES.items() if re.fullmatch(form, unit)), None)
        if name in (*GENERAL, "underlyings") or not (suffix or _OTHER_SCALES.fullmatch(unit)):
            continue
        rows = [
            (cells, LIST_SEPARATOR.split(narrow(cells[index]))) for _, cells in sheet.rows[1:] if index < len(cells)
        ]
        bare = [item for _, items in rows for item in map(str.strip, items) if _BARE.fullmatch(item)]
        place = sheet.place(sheet.rows[0][0], index, name)
        if not bare:
            continue
        if sheet.version == 1:
            advice = f"To price with it, {HOW_TO_TURN_ON.format(2)}" if suffix else "Convert them"
            warn(f"{place}: the unit {show(text)} is ignored, and the numbers are read as they stand. {advice}")
        elif suffix is None:
            raise ValueError(f"{place}: the unit {show(text)} is not one that can be read. Convert the numbers")
        elif any(sizes := [abs(float(item.replace(",", "."))) for item in bare]) and max(sizes) < 1:
            raise ValueError(
                f"{place}: the unit is {show(text)}, but the numbers look like fractions, such as {bare[0]}. Remove "
                "the unit, or write it in each cell"
            )
        else:
            for cells, items in rows:
                scaled = "|".join(x + suffix if _BARE.fullmatch(x) else x for x in map(str.strip, items))
                cells[index] = Typed(scaled) if isinstance(cells[index], Typed) else scaled
