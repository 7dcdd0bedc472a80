"""From the bytes of an .xlsx workbook to rows of cells. openpyxl is optional, so it is imported late."""

import datetime
import decimal
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from jaxqmc._books import limits
from jaxqmc._books.read.sheets.formulas import uncalculated
from jaxqmc._books.read.sheets.sheet import Rows
from jaxqmc._books.text.cells import NO_VALUE, as_text, cell_place

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE = "Save it as .xlsx, with no password, or save the sheet as CSV"
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3}[0-9]{1,7}:[A-Z]{1,3}[0-9]{1,7})""")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_LAST_ROW = 2**20


class Workbook(NamedTuple):
    sheets: dict[str, Rows]
    epoch: datetime.date  # the day that the number 0 stands for


def import_openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("workbooks need openpyxl, which the xlsx extra installs: pip install openpyxl") from None
    return openpyxl


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(data: bytes, mark: str) -> Workbook:
    """The sheets whose names do not start with #. Their numbers are written with this decimal `mark`."""
    if data.startswith(_OLD_EXCEL):
        raise ValueError(f"this is an .xls workbook, or one with a password. {_SAVE}")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            _check_archive(archive)
            # openpyxl warns of all that it would lose on saving, such as a drop-down list.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(data, archive, mark)
    except (ImportError, MemoryError, _Refusal):
        raise
    except Exception as error:  # A damaged archive raises whatever the parser that meets the damage does.
        raise ValueError(f"the workbook cannot be read ({type(error).__name__}: {error}). {_SAVE}") from None


class _Refusal(ValueError):
    """An error whose message needs no further explanation."""


def _check_archive(archive: zipfile.ZipFile) -> None:
    # The directory states each size, and zipfile unpacks no more than that.
    if sum(item.file_size for item in archive.infolist()) > limits.UNPACKED_BYTES:
        raise _Refusal(
            f"the workbook unpacks to more than the limit of {limits.UNPACKED_BYTES >> 20} MiB. Split the book"
        )
    names = archive.namelist()
    if "[Content_Types].xml" not in names or "xl/workbook.bin" in names:
        raise _Refusal(f"this archive is not an .xlsx workbook. {_SAVE}")
    for name in names:
        # The entities of a document type can expand without limit, and no spreadsheet program writes one.
        if name.endswith((".xml", ".rels")) and b"<!DOCTYPE" in archive.read(name).replace(b"\0", b""):
            raise _Refusal(f"the workbook's part {name!r} declares a document type. {_SAVE}")


def _read(data: bytes, archive: zipfile.ZipFile, mark: str) -> Workbook:
    openpyxl = import_openpyxl()
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    # Programs that write formulas without calculating them ask for a calculation, and may save 0 as each value.
    stale = "xl/workbook.xml" in archive.namelist() and bool(_NOT_CALCULATED.search(archive.read("xl/workbook.xml")))
    sheets, count = {}, 0
    for sheet in book.worksheets:
        if sheet.title.startswith("#"):
            continue
        source = archive.read(sheet._worksheet_path)
        rows: dict[int, list[str]] = {}
        for number, cells in enumerate(_cells(sheet), 1):
            if (count := count + len(cells)) > limits.CELLS or number > _LAST_ROW:
                raise _Refusal(f"the workbook has more than the limit of {limits.CELLS:,} cells or {_LAST_ROW:,} rows")
            texts = ["" if cell.value is None else _text(cell, mark) for cell in cells]
            while texts and not texts[-1]:
                texts.pop()
            if texts:
                rows[number] = texts
        for left, top, right, bottom in uncalculated(source, stale):
            if (count := count + right * (bottom - top + 1)) > limits.CELLS:
                raise _Refusal(f"{cell_place(sheet.title, top, left - 1)}: the cell holds {NO_VALUE}")
            for texts in (rows.setdefault(number, []) for number in range(top, bottom + 1)):
                texts += [""] * (right - len(texts))
                texts[left - 1 : right] = [NO_VALUE] * (right - left + 1)
        for reference in _MERGED.findall(source):
            _fill_down(rows, *openpyxl.utils.range_boundaries(reference.decode()))
        sheets[sheet.title] = sorted(rows.items())
    return Workbook(sheets, book.epoch.date())


def _cells(sheet: "Worksheet") -> Iterator[tuple["ReadOnlyCell", ...]]:
    # Some programs state a size that is too small, which would drop trades.
    sheet.reset_dimensions()
    return iter(sheet.iter_rows())


def _text(cell: "ReadOnlyCell", mark: str) -> str:
    value = cell.value
    if type(value) not in (int, float) or "%" not in (form := cell.number_format or ""):
        return as_text(value, mark)
    # In quotes or after a backslash the sign is only shown, so the cell holds 20 for 20%.
    scales = "%" in re.sub(r'"[^"]*"|[\\_*].', "", form)
    if not scales and "%" not in re.sub(r"[_*].", "", form):
        return as_text(value, mark)
    return as_text(decimal.Decimal(repr(value)).scaleb(2 if scales else 0), mark, "%")


def _fill_down(rows: dict[int, list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """A merged cell shows its value beside each of its rows, and stores it in the first alone."""
    value = "".join(rows.get(top, [])[left - 1 : left])
    below = range(top + 1, bottom + 1) if bottom - top < len(rows) else [n for n in rows if top < n <= bottom]
    for cells in (rows[number] for number in below if value and number in rows):
        cells += [""] * (left - len(cells))
        cells[left - 1] = rows[top][left - 1]
