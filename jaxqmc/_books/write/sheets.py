"""Lines of cells as an .xlsx workbook."""

import io
import itertools
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxqmc._books.read.sheets.workbook import import_openpyxl
from jaxqmc._books.text.cells import column_letters

# XML cannot hold these.
_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
AMOUNT, UNIT, SMALL, SHIFT = "#,##0.00", "#,##0.000000", "0.00E+00", "+0.0#%;-0.0#%;0%"
_LONGEST_TEXT = 32_767
_WIDTHS = {"id": 22, "method": 44, "warning": 30, "error": 30, "measure": 16}
_HEADER, _NOISY, _GAIN, _LOSS = "DDE3EA", "808080", (0x6F, 0xA8, 0xDC), (0xEA, 0x8A, 0x7A)
_MEASURED_LINES, _NARROWEST, _WIDEST = 200, 11, 48


class Heading(NamedTuple):
    value: object


class Formatted(NamedTuple):
    value: object
    form: str
    noisy: bool = False  # It is then grey, and has a ~ in front.
    shade: float = 0.0  # from -1, which is red, to 1, which is blue
    bold: bool = False


Lines: TypeAlias = Iterable[Sequence[object]]


class Page(NamedTuple):
    """A sheet for people. Its columns fit their cells, and it prints on the width of one page."""

    lines: Lines
    is_table: bool = True  # whether the first line is a header, which then stays in view


def workbook_of(sheets: Iterable[tuple[str, Lines | Page]]) -> bytes:
    """Each cell holds its number in full, and its format only rounds what is shown."""
    openpyxl = import_openpyxl()
    book = openpyxl.Workbook(write_only=True)
    for title, content in sheets:
        sheet = book.create_sheet(title)
        lines = iter(content.lines if isinstance(content, Page) else content)
        first = list(itertools.islice(lines, _MEASURED_LINES))
        if isinstance(content, Page):
            _lay_out_page(openpyxl, sheet, first, content.is_table)
        elif first:
            _lay_out_data(sheet, first[0])
        for number, line in enumerate(itertools.chain(first, lines)):
            cells = [_cell(openpyxl, sheet, item) for item in line]
            for cell in filter(None, cells) if isinstance(content, Page) and content.is_table else ():
                if number == 0:
                    cell.fill = openpyxl.styles.PatternFill("solid", fgColor=_HEADER)
                    cell.alignment = openpyxl.styles.Alignment("center", "center", wrap_text=True)
                elif cell.data_type == "s":  # Otherwise it would touch the number before it.
                    cell.alignment = openpyxl.styles.Alignment("left", indent=1)
            sheet.append(cells)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def headed(columns: Sequence[str], lines: Lines) -> Lines:
    yield list(map(Heading, columns))
    yield from lines


def sized(value: object) -> Formatted:
    """A number of any size, with a format that shows its digits."""
    size = abs(value) if isinstance(value, float) else 0
    return Formatted(value, AMOUNT if size >= 100 or size == 0 else UNIT if size >= 1e-4 else SMALL)


def _value(item: object) -> object:
    return item.value if isinstance(item, Heading | Formatted) else item


def _cell(openpyxl: Any, sheet: object, item: object) -> Any:
    if (value := _value(item)) is None:
        return None
    if isinstance(value, list) or (type(value) is int and abs(value) >= 10**15):
        value = json.dumps(value)
    if isinstance(value, str):
        value = _ILLEGAL.sub(lambda match: ascii(match[0])[1:-1], value)[:_LONGEST_TEXT]
    cell = openpyxl.cell.WriteOnlyCell(sheet, value)
    if isinstance(value, str):
        # Otherwise "=1+1" would be stored as a formula, and "#N/A" as an error.
        cell.data_type, cell.number_format = "s", "@"
    elif isinstance(item, Formatted):
        cell.number_format = f'"~ "{item.form};"~ "-{item.form}' if item.noisy else item.form
    if isinstance(item, Heading):
        cell.font = openpyxl.styles.Font("Calibri", 11, bold=True)
    elif isinstance(item, Formatted) and (item.noisy or item.bold):
        cell.font = openpyxl.styles.Font(
            "Calibri", 11, bold=item.bold, italic=item.noisy, color=_NOISY if item.noisy else None
        )
    if isinstance(item, Formatted) and item.shade:
        channels = (round(255 + abs(item.shade) * (full - 255)) for full in (_GAIN if item.shade > 0 else _LOSS))
        cell.fill = openpyxl.styles.PatternFill("solid", fgColor=bytes(channels).hex())
    return cell


def _lay_out_data(sheet: Any, first: Sequence[object]) -> None:
    is_table = len(first) > 2
    sheet.freeze_panes = "B2" if is_table else None
    for index in range(max(len(first), 30)):
        name = str(getattr(first[index], "value", "")) if is_table and index < len(first) else ""
        sheet.column_dimensions[column_letters(index)].width = _WIDTHS.get(name, max(len(name) + 2, 16))


def _lay_out_page(openpyxl: Any, sheet: Any, lines: Sequence[Sequence[object]], is_table: bool) -> None:
    """A line of one cell is a remark, which may run on into the empty cells beside it."""
    rows = [line for line in lines[is_table:] if len(line) > 1]
    titles = [[max(str(_value(item)).split(), key=len) for item in lines[0]]] if is_table else []
    for index, column in enumerate(itertools.zip_longest(*titles, *rows)):
        width = max(map(_width, column)) + 3
        sheet.column_dimensions[column_letters(index)].width = min(max(width, _NARROWEST), _WIDEST)
    if is_table:
        sheet.freeze_panes, sheet.row_dimensions[1].height = "B2", 48
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr = openpyxl.worksheet.properties.PageSetupProperties(fitToPage=True)


def _width(item: object) -> int:
    value = _value(item)
    if isinstance(item, Formatted) and isinstance(value, float):
        return len(f"{value:,.0f}") + len(item.form.split(";")[0].partition(".")[2]) + 3
    return len(str(value or ""))
