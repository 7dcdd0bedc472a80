"""A listed option's quote, and the record of one that is left out."""

import datetime
from typing import NamedTuple


class Quote(NamedTuple):
    expiry: datetime.date
    root: str  # the start of its symbol, such as SPXW, or "" if the file has none
    strike: float
    kind: str
    bid: float | None
    ask: float | None
    source: str  # the file or the DataFrame
    row: str

    @property
    def place(self) -> str:
        return f"{self.source}: {self.row}"

    @property
    def fault(self) -> str | None:
        """Why the quote does not even bound a price, if it does not. With no bid it still bounds one from above."""
        if min(self.bid or 0, self.ask or 0) < 0:
            return "a negative price"
        if not self.ask:
            return "no ask" if self.bid else "no bid or ask"
        return "crossed: the bid is above the ask" if (self.bid or 0) > self.ask else None

    @property
    def band(self) -> tuple[float, float]:
        """The bid and the ask, with 0 for a missing one."""
        return self.bid or 0.0, self.ask or 0.0

    def dropped(self, reason: str) -> "Dropped":
        return Dropped(self.expiry, self.strike, self.kind, reason, self.bid, self.ask, self.place)


class Dropped(NamedTuple):
    """A quote that was left out, or a whole expiry if it has no strike."""

    expiry: datetime.date
    strike: float | None
    kind: str | None
    reason: str
    bid: float | None = None
    ask: float | None = None
    place: str | None = None

    @classmethod
    def whole(cls, expiry: datetime.date, reason: str) -> "Dropped":
        return cls(expiry, None, None, reason)

    def __repr__(self) -> str:
        if self.strike is None:
            return f"the expiry {self.expiry}: {self.reason}"
        return f"the {self.expiry} {self.kind} at {self.strike:g} ({self.place}): {self.reason}"
