"""A term of a trade that says `solve`. Each trial reads the trade again, with a number in its place."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxqmc._books.catalogue import normalise
from jaxqmc._books.errors import FieldError, errors_at
from jaxqmc._books.read.descriptions import Reader
from jaxqmc._books.text.cells import narrow
from jaxqmc._core.checks import show

_SOLVE = re.compile(r"\s*solve(?:\s+from)?(?:\s+(\S.*?))?\s*", re.IGNORECASE)
_TIMES = re.compile(r"(?:times?|dates?|maturity|maturities|steps|frequency|window|start)$")


class Question(NamedTuple):
    """Which term is wanted, for which price, and from which first guess if the file gives one."""

    term: str
    target: float
    start: float | None

    @classmethod
    def read(cls, cells: Iterable[tuple[str, str]], target: object, reader: Reader) -> "Question":
        """From each term that says `solve`, with its text."""
        terms = dict(cells)
        term, text = next(iter(terms.items()))
        if len(set(map(normalise, terms))) > 1:
            raise FieldError((), f"only one term can be solved for, got {show(list(terms))[1:-1]}")
        if _TIMES.search(normalise(term)):
            raise FieldError((term,), "a time cannot be solved for")
        match = _SOLVE.fullmatch(narrow(text))
        with errors_at((term,)):
            start = reader.number(match[1], percent=True) if match and match[1] else None
        with errors_at(("target_price",)):
            if target is None or target == "":
                raise ValueError(f"{term} says solve, so the trade needs a target_price")
            return cls(term, reader.number(target, money=True), start)


def says_solve(value: object) -> bool:
    return isinstance(value, str) and _SOLVE.fullmatch(narrow(value)) is not None
