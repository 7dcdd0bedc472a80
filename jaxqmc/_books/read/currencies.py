"""A market's currencies and exchange rates, and what a trade says of them."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple, Self

from jaxqmc._books.errors import BAD_VALUE, FieldError, KeyPath, errors_at
from jaxqmc._books.read.descriptions import Reader, by_name, name_key, only_keys
from jaxqmc._books.text.numbers import is_placeholder, read_flag
from jaxqmc._core.checks import as_flag, show

SETTLEMENT = ("currency", "quanto", "random_rates")
CURRENCY_FIELDS, PAIR_FIELDS = ("rate", "mean_reversion", "volatility"), ("spot", "volatility")
_CURRENCIES, _PAIRS = ("market", "currencies"), ("market", "exchange_rates")


class Settlement(NamedTuple):
    """A trade's currency, whether it pays foreign assets one for one in that, and whether its rate is random."""

    currency: str | None = None
    quanto: bool = False
    random_rates: bool = False

    @classmethod
    def read(cls, given: Mapping[str, object]) -> Self:
        given = {key: x for key, x in given.items() if not (x is None or (isinstance(x, str) and is_placeholder(x)))}
        flags = []
        for name in SETTLEMENT[1:]:
            with errors_at((name,), value := given.get(name, False)):
                flags.append(read_flag(value) if isinstance(value, str) else as_flag(name, value))
        return cls(as_code(given.get("currency"), ("currency",)), *flags)

    def check_unused(self) -> None:
        """For a trade whose model does not come from a market."""
        for name in SETTLEMENT[1:]:
            if getattr(self, name):
                raise FieldError((name,), "this needs a market with currencies, and the trade's underlying")


class Conversion(NamedTuple):
    """The last fields of a `Trade`."""

    currency: str | None = None
    reporting_currency: str | None = None
    exchange_rate: float | None = None
    problem: str | None = None  # why that is NaN


class Pair(NamedTuple):
    """An exchange rate of the market."""

    name: str
    fields: Mapping[str, object]
    inverted: bool  # whether it is quoted the other way round

    @property
    def path(self) -> KeyPath:
        return (*_PAIRS, self.name)


class Currencies:
    """An error in the layout raises FieldError. `home` is the currency of the totals, and of whatever names none."""

    def __init__(self, found: Mapping[str, object]) -> None:
        self.home, self._rate = as_code(found.get("currency"), ("market", "currency")), found.get("rate")
        self._currencies = by_name(found.get("currencies"), _CURRENCIES)
        self._pairs: dict[str, tuple[str, object]] = {}
        for name, fields in by_name(found.get("exchange_rates"), _PAIRS).values():
            if not (match := re.fullmatch(r"([a-z]{3})[ /._-]*([a-z]{3})", name_key(name))) or match[1] == match[2]:
                raise FieldError((*_PAIRS, name), f"{show(name)} is no pair such as USD/EUR, the euros for one dollar")
            if {match[1] + match[2], match[2] + match[1]} & set(self._pairs):
                raise FieldError((*_PAIRS, name), f"the pair {show(name)} appears twice, one way round or the other")
            self._pairs[match[1] + match[2]] = name, fields
        if self.home is None and (self._currencies or self._pairs):
            raise FieldError(("market", "currency"), "the market must name the currency of its totals")

    def field(self, code: str | None, name: str) -> tuple[KeyPath, object]:
        """Where one of a currency's fields is, and its value or None. The market's own rate is that of its `home`."""
        spelling, description = self._currencies.get(name_key(code or ""), (code or "", None))
        with errors_at(path := (*_CURRENCIES, spelling)):
            value = None if description is None else only_keys(description, CURRENCY_FIELDS, "a currency").get(name)
        if value is None and name == "rate" and code in (None, self.home):
            return ("market", "rate"), self._rate
        return (*path, name), value

    def pair(self, foreign: str, paid: str) -> Pair:
        """That which gives the units of `paid` for one of `foreign`, or the reverse."""
        for key, inverted in ((foreign + paid, False), (paid + foreign, True)):
            if found := self._pairs.get(key.lower()):
                with errors_at((*_PAIRS, found[0])):
                    return Pair(found[0], only_keys(found[1], PAIR_FIELDS, "an exchange rate"), inverted)
        raise FieldError(_PAIRS, f"the market has no exchange rate {foreign}/{paid}")

    def conversion(self, code: str | None, reader: Reader) -> Conversion:
        if self.home is None or code in (None, self.home):
            return Conversion(code or self.home)
        assert code is not None
        try:
            pair = self.pair(code, self.home)
            if pair.fields.get("spot") is None or not 0 < (spot := reader.number(pair.fields["spot"])) < math.inf:
                raise ValueError(f"the spot of {pair.name} must be positive, got {show(pair.fields.get('spot'))}")
        except BAD_VALUE as error:
            return Conversion(code, self.home, math.nan, str(error))
        return Conversion(code, self.home, 1 / spot if pair.inverted else spot)


def as_code(value: object, path: KeyPath) -> str | None:
    """A currency's three letters. GBp and the like are refused, since they would be off by a hundred."""
    if value is None:
        return None
    with errors_at(path, value):
        code = name_key(value).upper() if isinstance(value, str) else ""
        if not re.fullmatch("[A-Z]{3}", code) or re.fullmatch("[A-Z]{2}[a-z]", str(value).strip()):
            raise ValueError(f"currency must be a code of three letters, such as EUR, got {show(value)}")
    return code
