"""Compiled programs on disk, found by a description of their inputs.

JAX's own cache finds a program by its lowered text, so a new process still spends most of a short run on tracing and
lowering. A description is only sound if it fixes the program. So it may name none but the library's own classes, and
the key adds the library's source, the versions, the settings and the processor.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import tempfile
import types
import uuid
import zlib
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np
import scipy
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from jaxqmc._core.overlap import Options, compile_program

_KNOWN_MODULES = ("jaxqmc", "builtins", "copyreg", "numpy", "jaxlib")
_folder: Path | None = None


@contextlib.contextmanager
def storing_in(folder: Path | None) -> Iterator[None]:
    """Keep programs in this folder, for all threads. Its files are run as code."""
    global _folder
    before, _folder = _folder, folder
    try:
        yield
    finally:
        _folder = before


def is_storing() -> bool:
    """Whether there is a folder, and one CPU device. JAX's cache alone serves other devices."""
    return _folder is not None and jax.default_backend() == "cpu" and jax.device_count() == 1


def load_or_compile(description: Hashable, lower: Callable[[], Lowered], options: Callable[[], Options]) -> Compiled:
    """The program from the folder, or else from `lower`. A damaged entry is replaced."""
    entry = _entry(description) if is_storing() else None
    if entry is not None:
        with contextlib.suppress(Exception):
            return deserialize_and_load(*pickle.loads(zlib.decompress(entry.read_bytes())))
    lowered, given = lower(), options()
    # JAX readies a library such as LAPACK when it lowers a call of it, so such a program must always be lowered.
    if entry is None or "custom_call" in lowered.as_text():
        return compile_program(lowered, given)
    # A program that comes from JAX's cache is saved without its code. The name of no pass makes that cache miss.
    passes = ",".join(filter(None, (str(given.get("xla_disable_hlo_passes", "")), uuid.uuid4().hex)))
    program = compile_program(lowered, given | {"xla_disable_hlo_passes": passes})
    with contextlib.suppress(Exception):  # With a full disk, say, the next run only starts more slowly.
        _write(entry, zlib.compress(pickle.dumps(serialize(program)), 1))
    return program


def _write(entry: Path, content: bytes) -> None:
    handle, name = tempfile.mkstemp("-cache", dir=entry.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(content)
    os.replace(name, entry)


class _Describer(pickle.Pickler):
    """Writes equal descriptions alike, and refuses one that holds foreign code."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, part: object) -> tuple[type, tuple[str]]:
        if isinstance(part, jax.Device):  # type: ignore[attr-defined]
            return str, (str(part),)
        if isinstance(part, type | types.FunctionType) and str(part.__module__).split(".")[0] not in _KNOWN_MODULES:
            raise pickle.PicklingError(part)
        return NotImplemented


def _entry(description: Hashable) -> Path | None:
    text = io.BytesIO()
    try:
        _Describer(text).dump(description)
    except Exception:  # Pickling fails in many ways.
        return None
    versions = [module.__version__ for module in (jax, jaxlib, np, scipy)]  # type: ignore[attr-defined]
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"), _processor()
    key = hashlib.sha256(text.getvalue() + _source() + repr((versions, settings)).encode()).hexdigest()
    return None if _folder is None or not _source() else _folder / f"{key}-cache"


@functools.cache
def _processor() -> str:
    """The instructions that it has, or else the name of the machine."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.node()} {platform.machine()}"


@functools.cache
def _source() -> bytes:
    """A digest of the library's files. It is empty if they are not there, as in a zipped installation."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest() if files else b""
