"""The entry point, which turns errors into messages and exit statuses."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence

from jaxqmc._cli import cache, compare_command, exposure_command, fit_command, price_command, process
from jaxqmc._cli.arguments import parser
from jaxqmc._cli.files import print_message

_COMMANDS = {
    "price": price_command.run,
    "compare": compare_command.run,
    "fit": fit_command.run,
    "exposure": exposure_command.run,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if arguments is None:  # The process is the command's own. Walking JAX's modules for garbage would only cost time.
        gc.freeze()
        gc.set_threshold(50_000)
    try:
        words = list(sys.argv[1:] if arguments is None else arguments)
        flags = parser().parse_args(words, argparse.Namespace(words=words))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("always", cache.UNREADABLE_ENTRY)
            warnings.showwarning = _show_warning
            with process.configured(float32=flags.float32, cache=not flags.no_cache):
                return 0 if _COMMANDS[flags.command](flags) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The pipe's reader, such as `head`, has exited. Without this, Python's flush at exit would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print_message("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, TypeError, ImportError) as error:
        print_message("error", error)
    return 2


def _show_warning(message: Warning | str, *source: object, **keywords: object) -> None:
    if not cache.remove_damaged_entry(str(message)):
        print_message("warning", message)
