"""The spot and the date in the titles above a table, as Cboe and people write them."""

import re
from collections.abc import Iterator

from jaxqmc._chains.read.columns import NAMES, word

_LABELS = {name: role for role in ("spot", "date") for name in NAMES[role]} | {"last": "spot"}
# Until about 2020 Cboe's titles had no labels: "SPX (S&P 500 INDEX),2684.79,+2.17", then "Dec 28 2017 @ 11:12 ET".
_OLD_NAME = re.compile(r"\S+ \(.+\)")
_OLD_DATE = re.compile(r".+ @ [0-9]{1,2}:[0-9]{2} ET")


def stated_in(cells: list[str]) -> Iterator[tuple[str, str]]:
    """Each "spot" or "date" that a title states, with its text: after a colon, or else in the next cell."""
    cells = [cell.strip() for cell in cells if cell.strip()]
    for cell, following in zip(cells, [*cells[1:], ""], strict=False):
        label, _, value = cell.partition(":")
        if role := _LABELS.get(word(label)):
            yield role, value.strip() or following
        elif _OLD_NAME.fullmatch(cell) and len(cells) == 3:
            yield "spot", following
        elif _OLD_DATE.fullmatch(cell):
            yield "date", cell


def is_cboe_title(cells: list[str]) -> bool:
    """Whether a row among the quotes is a title, as it is where exports were joined end to end."""
    return any(cell.startswith(("Date: ", "Last: ")) for cell in cells[:2])
