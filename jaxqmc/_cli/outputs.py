"""Writing a long run's results so that they are never lost."""

import argparse
import gc
import os
import sys
from collections.abc import Callable, Iterable

from jaxqmc._books.read.sheets.workbook import import_openpyxl
from jaxqmc._cli.files import check_output, print_output
from jaxqmc._cli.writing import write_file


def write_outputs(outputs: Iterable[tuple[str | None, str, str]], workbook: Callable[[], bytes]) -> None:
    """Each output has a path, or None for the screen; a text; and a format. That of a `workbook` is its fallback."""
    failure: BaseException | None = None
    for path, content, kind in outputs:
        try:
            if path is None:
                print_output(content, for_people=kind == "table")
            elif kind == "xlsx":
                write_file(path, _made(path, workbook))
            else:
                write_file(path, content.encode(errors="backslashreplace"))
        except (OSError, KeyboardInterrupt) as error:
            if path is None:
                raise
            # A full disk or a locked file must not lose the results of a long run.
            print_output(content, for_people=kind == "table")
            failure = error
    if failure:
        raise failure


def _made(path: str, workbook: Callable[[], bytes]) -> bytes:
    """openpyxl writes through scratch files. If one fails, its half-done writers raise again when they are freed."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return workbook()
        except KeyboardInterrupt:
            failure: BaseException = KeyboardInterrupt()
        except Exception as error:  # Each of its XML libraries has errors of its own.
            failure = OSError(None, f"the workbook could not be made ({type(error).__name__}: {error})", path)
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise failure


def check_outputs(flags: argparse.Namespace, second: str, form: str) -> None:
    """Refuse, before the work is done, an `--output` in this form, or a `second` flag's file, that would be lost."""
    paths = [path for path in (flags.output, getattr(flags, second)) if path is not None]
    for path in paths:
        check_output(path, flags)
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError(f"--output and --{second} must be different files, got {paths[1]} for both")
    if form == "xlsx":
        import_openpyxl()
        if flags.output is None:
            raise ValueError("a workbook needs a file: add --output results.xlsx")
