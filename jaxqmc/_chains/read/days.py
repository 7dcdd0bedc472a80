"""The day in a chain's cell or title, which may come with a weekday and a time."""

import datetime
import re
import unicodedata

from jaxqmc._books.read.descriptions import Reader
from jaxqmc._books.text.dates import as_date
from jaxqmc._core.checks import show

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(r"(?:(?<=[0-9])t|,? (?:(?:@|at|a|as|um|a las|alle ore|om) )?)[0-9]{1,2}:[0-9]{2}.*")
_UNIX_TIME = re.compile(r"([12][0-9]{9})(?:[0-9]{3})?")
_EAST_ASIAN = re.compile(r"([0-9]{4})年([0-9]{1,2})月([0-9]{1,2})日")
# Cboe's page writes the date in the browser's language. These are German, Spanish, French, Italian and Portuguese.
_NAMED = re.compile(r"([0-9]{1,2})\.? (?:de )?([a-z]{3,10})\.?,? (?:de )?([0-9]{4})")
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar", "apr|abr|avr", "may|mai|mag", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|aou", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic"),
)


def read_day(text: str, reader: Reader) -> datetime.date:
    plain = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    plain = _TIME.sub("", _WEEKDAY.sub("", " ".join(plain.lower().split())))
    if match := _UNIX_TIME.fullmatch(plain):
        return datetime.datetime.fromtimestamp(int(match[1]), datetime.UTC).date()
    if match := _EAST_ASIAN.match(plain):
        plain = "-".join(match.groups())
    elif match := _NAMED.fullmatch(plain):
        month = next((n for n, starts in enumerate(_MONTHS, 1) if re.match(starts, match[2])), 0)
        plain = f"{match[3]}-{month}-{match[1]}"
    try:
        return as_date(plain, reader.date_order, reader.epoch)
    except ValueError as error:
        raise ValueError(str(error).replace(show(plain), show(text), 1)) from None
