"""Writing a long run's results so that they are never lost."""

import gc
import sys
from collections.abc import Callable, Iterable

from jaxqmc._cli.files import print_output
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
