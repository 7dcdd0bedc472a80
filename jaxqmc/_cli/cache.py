"""The folder in which the command keeps compiled programs."""

import contextlib
import glob
import os
import re
import sys
import zlib
from pathlib import Path

import jax
import platformdirs

from jaxqmc._core.checks import warn

# JAX's warning about an entry that it cannot read. It names the program, and not the file.
UNREADABLE_ENTRY = "Error reading persistent compilation cache entry for '([^']+)'"
MOST_BYTES = 2**28


def location() -> Path:
    """Where the user's system keeps caches."""
    # platformdirs does not read these variables on every system.
    for variable in ("XDG_CACHE_HOME", *(["LOCALAPPDATA"] if sys.platform == "win32" else [])):
        if os.path.isabs(root := os.environ.get(variable, "")):
            return Path(root, "jaxqmc")
    return platformdirs.user_cache_path("jaxqmc", appauthor=False, opinion=False)


def private_folder() -> str | None:
    """The folder, made if need be, or None. It holds machine code, so nobody else may be able to write to it."""
    try:
        folder = location()
    except (OSError, RuntimeError):  # With no home folder, or a read-only one, the run only starts more slowly.
        return None
    return str(folder) if folder.is_absolute() and _is_private(folder) else None


def _is_private(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        warn(f"the compilation cache is off, because other users can write to {folder}")
        return False
    return os.access(folder, os.W_OK)


def prune(folder: str | Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `MOST_BYTES`."""
    entries = []
    for entry in Path(folder).rglob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may be pruning too.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    kept = 0
    for _, size, entry in sorted(entries, reverse=True):
        if (kept := kept + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()


def remove_damaged_entry(warning: str) -> bool:
    """If this is JAX's warning about an unreadable entry, delete the entry. Returns whether one was deleted.

    JAX never overwrites an entry, so a damaged one would stay for good. It warns before it compiles the program
    again, so the same run stores a sound one.
    """
    match, folder = re.match(UNREADABLE_ENTRY, warning), jax.config.values["jax_compilation_cache_dir"]
    if not match or not folder:
        return False
    entries = list(Path(folder).glob(f"{glob.escape(match[1])}-*-cache"))
    removed = False
    # Programs of different shapes share a name. If the damaged one cannot be told from the others, all go.
    for entry in [entry for entry in entries if not _decompresses(entry)] or entries:
        with contextlib.suppress(OSError):
            entry.unlink(missing_ok=True)
            removed = True
    return removed


def _decompresses(entry: Path) -> bool:
    """Whether it is a whole zlib stream, which is what JAX writes unless Zstandard is installed."""
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True
