"""The formulas of a worksheet that were never calculated. openpyxl shows many of them as empty cells."""

import io
import re
from collections.abc import Iterator
from xml.etree import ElementTree

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def uncalculated(source: bytes, stale: bool) -> Iterator[tuple[int, int, int, int]]:
    """The first column and row of each, and the last, from 1. An array formula fills several cells.

    `source` is the sheet's XML. In a `stale` workbook, a saved 0 or empty text is only a placeholder.
    """
    from openpyxl.utils import range_boundaries

    if not _FORMULA.search(source):
        return
    number = 0
    for _, row in ElementTree.iterparse(io.BytesIO(source)):
        if row.tag.rpartition("}")[2] != "row":
            continue
        number, column = int(float(row.get("r", number + 1))), 0
        for cell in row:
            column = range_boundaries(cell.attrib["r"])[0] if "r" in cell.attrib else column + 1
            if (formula := cell.find("{*}f")) is not None and not _has_value(cell, stale):
                spans = formula.get("t") in ("array", "dataTable") and "ref" in formula.attrib
                yield range_boundaries(formula.attrib["ref"]) if spans else (column, number, column, number)
        row.clear()


def _has_value(cell: ElementTree.Element, stale: bool) -> bool:
    kind, text = cell.get("t", "n"), cell.findtext("{*}v")
    if not text:
        return cell.find("{*}is") is not None or (kind == "str" and text is not None and not stale)
    return not (stale and kind == "n" and not float(text))
