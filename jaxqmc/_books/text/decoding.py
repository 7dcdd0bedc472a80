"""From a file's bytes to its text."""

import codecs
import re

from jaxqmc._books.text.code_pages import WESTERN, guess_code_page
from jaxqmc._core.checks import warn

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ESCAPED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
# "surrogateescape" decodes a byte that is not UTF-8 as U+DC00 plus the byte. This maps those to Windows-1252.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text, with ``\\n`` for every kind of line end. A byte-order mark overrules `encoding`."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding) or _detect_utf16(
        data
    )
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", errors="surrogateescape")
    except LookupError:
        raise ValueError(f"encoding must name a text encoding, such as 'cp1252', got {encoding!r}") from None
    except UnicodeError as error:
        raise ValueError(f"the file is not valid {encoding}: {error}") from None
    start = text[:4096]
    if 20 * len(_CONTROL.findall(start)) > len(start):
        raise ValueError("this is not a text file. Save the book as CSV, JSON or .xlsx")
    # Code pages agree on digits and on the names of columns, so a wrong guess can only garble an id.
    if not text.isascii() and _ESCAPED.search(text):
        code_page = WESTERN if _is_partly_utf8(text) else guess_code_page(data)
        text = text.translate(_WINDOWS) if code_page == WESTERN else data.decode(code_page)
        warn(
            f"bytes that are not UTF-8 are read as {'Windows-1252' if code_page == WESTERN else code_page}. If ids "
            "look wrong, name the file's code page with the encoding option"
        )
    # Files that were joined end to end have byte-order marks in the middle. DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _is_partly_utf8(text: str) -> bool:
    """Whether files in two encodings were joined. A line of a code page is rarely valid UTF-8 by chance."""
    broken = [bool(_ESCAPED.search(line)) for line in text.splitlines() if not line.isascii()]
    return 2 * sum(broken) <= len(broken)


def _detect_utf16(data: bytes) -> str | None:
    """UTF-16 without a byte-order mark is recognised by the zero bytes of its ASCII characters."""
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
