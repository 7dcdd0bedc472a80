"""The command's input, output and messages."""

import argparse
import os
import sys

from jaxqmc._books.read.load import LoadedBook, load_with_market, reader_for
from jaxqmc._books.read.own_types import as_types
from jaxqmc._books.trade import Trade
from jaxqmc._books.write.table import printable
from jaxqmc._cli.modules import types_of
from jaxqmc._cli.writing import check_writable


def read_book(flags: argparse.Namespace) -> list[Trade]:
    return read_with_market(flags).trades


def read_with_market(flags: argparse.Namespace) -> LoadedBook:
    piped, types = flags.file == "-", as_types([cls for path in flags.module for cls in types_of(path)])
    try:
        reader = reader_for(flags.valuation_date, flags.date_order, flags.decimal, types)
        file = sys.stdin.buffer if piped else flags.file
        return load_with_market(file, reader, flags.encoding, flags.market, flags.sheet)
    except ValueError as error:
        raise ValueError(f"{'standard input' if piped else flags.file}: {error}") from None


def check_output(path: str, flags: argparse.Namespace) -> None:
    """Refuse, before the work is done, a path that cannot or must not be written."""
    check_not_input(path, [("book", flags.file), ("market", flags.market), *(("module", x) for x in flags.module)])


def check_not_input(path: str, inputs: list[tuple[str, str | None]]) -> None:
    """The same, for a command with these inputs: what each is, and its path."""
    for name, source in inputs:
        if source is not None and os.path.isfile(path) and _is_same(path, source):
            raise ValueError(f"{path} is the {name} itself. Write to another file")
    check_writable(path)


def _is_same(path: str, source: str) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.stat(sys.stdin.fileno() if source == "-" else source))
    except OSError:
        return False


def print_output(text: str, *, for_people: bool) -> None:
    """Write to standard output: in the terminal's encoding for people, and in UTF-8 for programs."""
    if not for_people and hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, errors="backslashreplace").decode(encoding))
    sys.stdout.flush()


def print_message(kind: str, message: object) -> None:
    """One line on standard error."""
    print(f"jaxqmc: {kind}: {printable(message)}", file=sys.stderr)
