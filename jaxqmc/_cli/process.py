"""The settings of the process for one run of the command. The library itself never changes them."""

import contextlib
import importlib.metadata
import signal
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxqmc._cli.cache import private_folder, prune
from jaxqmc._core.numerics import float_type
from jaxqmc._integration.layout import devices_of


@contextlib.contextmanager
def configured(*, float32: bool, cache: bool) -> Iterator[None]:
    """Set the precision and the compilation cache for all threads, and put them back afterwards."""
    settings: dict[str, object] = {"jax_enable_x64": not float32}
    own = None
    if not cache:
        settings["jax_enable_compilation_cache"] = False
    elif folder := jax.config.values["jax_compilation_cache_dir"] or (own := private_folder()):
        settings["jax_compilation_cache_dir"] = folder
        # A run compiles many small programs, which JAX would not bother to keep.
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: jax.config.values[name] for name in settings}
    try:
        _apply(settings)
        yield
    finally:
        _apply(before)
        if own:  # A folder that the user names may hold other programs' entries.
            prune(own)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


@contextlib.contextmanager
def finishing() -> Iterator[list[int]]:
    """Hold back the first Ctrl-C, so that the block can end. The list then has an entry."""
    heard: list[int] = []

    def hold(number: int, _: object) -> None:
        heard.append(number)
        signal.signal(number, before)

    before = signal.getsignal(signal.SIGINT)
    if before is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        yield heard
        return
    signal.signal(signal.SIGINT, hold)
    try:
        yield heard
    finally:
        signal.signal(signal.SIGINT, before)


def version() -> str:
    try:
        return importlib.metadata.version("jaxqmc")
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def context() -> dict[str, str]:
    """What the numbers are computed on."""
    devices = devices_of(None)
    device = devices[0].device_kind if len(devices) == 1 else f"{len(devices)} x {devices[0].device_kind}"
    return {"device": device, "precision": np.dtype(float_type()).name}


def footer() -> str:
    return "Device: {device}. Precision: {precision}.".format(**context())
