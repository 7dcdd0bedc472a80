"""Numbers and truth values as people write them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from jaxqmc._books.catalogue import normalise
from jaxqmc._books.text.cells import narrow
from jaxqmc._core.checks import show

LIST_SEPARATOR = re.compile("[|;]")
# These count as an empty cell only where the column does not apply. Elsewhere they may hide a missing number.
_PLACEHOLDERS = {"", "na", "n/a", "none", "null", "\u2013", "\u2014"}
# Most numbers have this form, which needs no further thought once the decimal mark is known.
_SIMPLE = {mark: re.compile(rf"-?[0-9]{{1,30}}(?:[{mark}][0-9]{{1,30}})?").fullmatch for mark in ".,"}
# Accountants put a negative number in brackets, and some ledgers put the sign last.
_NEGATIVE = re.compile(r"(?P<before>[^(]?) ?\( ?(?P<inside>[^()]+?) ?\) ?(?P<after>.?)|(?P<leading>[^-]+?) ?-")
_CURRENCY = "$€£¥"
_NUMBER = re.compile(
    rf"(?P<sign>[+-]?)(?P<before>[{_CURRENCY}] ?)?(?P<digits>[0-9.,][0-9.,' ]*?)"
    rf"(?:e(?P<exponent>[+-]?[0-9]{{1,3}}))? ?(?P<after>[%{_CURRENCY}])?"
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_UNUSUAL = re.compile("[|;(\u3000\uff01-\uff5e]|[-\u2212]$")
_FORMS = str.maketrans("23456789", "1" * 8)
_LONGEST = 100
# Spreadsheets save truth values in the language of their menus.
_TRUE = {"true", "yes", "y", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"}
_FALSE = {"false", "no", "n", "0", "falsch", "faux", "falso", "onwaar"}


def is_placeholder(text: str) -> bool:
    return not text or normalise(text) in _PLACEHOLDERS


def is_plainly_written(text: str) -> bool:
    """Whether the text has no sign of a list, a bracket, a last minus or a full-width character."""
    return not _UNUSUAL.search(text)


def _split(text: str) -> re.Match[str] | None:
    if len(text) > _LONGEST:
        return None
    word = narrow(text).strip().translate(_LOOKALIKES).lower()
    if negative := _NEGATIVE.fullmatch(word):
        word = "-" + "".join(part for part in negative.groups() if part)
    return _NUMBER.fullmatch(word)


def _plain(digits: str, mark: str) -> str | None:
    """The digits as Python writes them, if they make sense with this decimal mark."""
    whole, _, fraction = digits.partition(mark)
    if re.fullmatch(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(\1[0-9]{3})*", whole):
        whole = re.sub("[^0-9]", "", whole)
    return f"{whole}.{fraction}" if (whole + fraction).isdigit() else None


def _readings(digits: str) -> dict[str, str]:
    """What the digits mean under each decimal mark that they allow."""
    return {mark: plain for mark in ".," if (plain := _plain(digits, mark))}


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that the texts prove: "0,2" proves a comma, and "1,000" proves nothing."""
    # What a number proves depends only on which of its digits are zeros, and few such forms occur.
    forms = set("\0".join(texts).translate(_FORMS).split("\0"))
    readings = (_readings(match["digits"]) for match in map(_split, forms) if match)
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


@dataclass(frozen=True)
class NumberFormat:
    """Reads the numbers of one file.

    `mark` is the file's decimal mark, if it is known. The other separator groups thousands if the user has `stated`
    the mark. If the file's numbers have `proven` it, that holds for amounts and counts, and not for rates or times.

    >>> NumberFormat(",").read("2,5 %", percent=True)
    0.025
    """

    mark: str | None = "."
    stated: bool = False
    proven: bool = False

    def read(self, text: str, *, percent: bool = False, money: bool = False, count: bool = False) -> float:
        """The number. It may have a percent sign if `percent`, or a currency sign if `money`."""
        if self.mark and _SIMPLE[self.mark](text):
            return float(text if self.mark == "." else text.replace(",", "."))
        match = _split(text)
        readings = _readings(match["digits"]) if match else {}
        if not match or not readings:
            raise ValueError(f"{show(text)} is not a number")
        unit = (match["before"] or "").strip() + (match["after"] or "")
        if unit == "%" and not percent:
            raise ValueError(f"{show(text)} is a percentage, and it is not clear of what. Write the number itself")
        if unit not in ("", "%") and not (money and len(unit) == 1):
            raise ValueError(f"{show(text)} is not a plain number")
        # Moving the exponent, unlike dividing by 100, reads "7%" as exactly the float 0.07.
        exponent = int(match["exponent"] or 0) - 2 * (unit == "%")
        return float(f"{match['sign']}{self._choose(text, match['digits'], readings, money or count)}e{exponent}")

    def _choose(self, text: str, digits: str, readings: dict[str, str], may_be_large: bool) -> str:
        if self.stated:
            if self.mark not in readings:
                raise ValueError(f"{show(text)} is not a number with the decimal mark {self.mark!r}")
            return readings[self.mark]
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self.mark and (self.mark in digits or (self.proven and may_be_large)):
            return readings[self.mark]
        low, high = sorted(map(float, readings.values()))
        raise ValueError(
            f"{show(text)} is ambiguous: {low:g} or {high:g}. Save numbers without thousands separators, or "
            "state the decimal mark with the decimal option"
        )


def read_flag(text: str) -> bool:
    """True or false, or yes or no."""
    word = narrow(text).strip().lower()
    if word not in _TRUE | _FALSE:
        raise ValueError(f"{show(text)} is neither true nor false")
    return word in _TRUE
