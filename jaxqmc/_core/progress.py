"""A progress bar for long runs. Most calls show none, so tqdm is imported only when a bar is due."""

import importlib.util
import sys
import threading
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY = 1.0  # seconds before anything shows, so that short runs stay silent
_REDRAW_INTERVAL = 0.1
_LOG_INTERVAL = 5.0
_TICK = 0.5


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _bar_class() -> "type[tqdm]":
    """tqdm's widget in a notebook that can show it, and its text bar elsewhere."""
    # Without ipywidgets, `tqdm.auto` would warn in a notebook.
    widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None
    return importlib.import_module("tqdm.auto" if widgets else "tqdm").tqdm


class Progress:
    """Shows how far a long run is. `enabled=None` means: in a terminal or a notebook."""

    def __init__(self, label: str, total: float | None = None, enabled: bool | None = None) -> None:
        self.label, self.total = label, total
        self._enabled = _interactive() if enabled is None else enabled
        self._start = time.monotonic()
        self._due = self._start + _DELAY
        self._bar: tqdm | None = None
        self._last: tuple[float, str] = 0.0, "compiling"
        self._lock, self._ended = threading.RLock(), threading.Event()
        self._ticker: threading.Thread | None = None

    def __enter__(self) -> Self:
        if self._enabled:
            self._ticker = threading.Thread(target=self._tick, name="jaxqmc progress", daemon=True)
            self._ticker.start()
        return self

    def _tick(self) -> None:
        """Nothing reports while a program compiles, so this keeps the clock running."""
        while not self._ended.wait(_TICK):
            with self._lock:
                self._draw(*self._last)

    def update(self, done: float, note: str = "") -> None:
        """Report the work done so far, out of `total`. It may go down, as when a tolerance doubles the work."""
        with self._lock:
            self._last = done, note
            self._draw(done, note)

    def _draw(self, done: float, note: str) -> None:
        if not self._enabled or (now := time.monotonic()) < self._due:
            return
        layout = "{desc} {n:,.0f} [{elapsed}{postfix}]"
        if self.total:
            done = min(done, self.total)
            layout = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
        if not _interactive():
            # A log file gets whole lines, and few of them.
            line = _bar_class().format_meter(
                done, self.total, now - self._start, prefix=self.label, ascii=True, bar_format=layout, postfix=note
            )
            print(line, file=sys.stderr, flush=True)
            self._due = now + _LOG_INTERVAL
            return
        if self._bar is None:
            self._bar = _bar_class()(desc=self.label, total=self.total, bar_format=layout, leave=False)
            self._bar.start_t = time.time() - (now - self._start)  # The run began before its bar did.
        self._bar.n = done
        self._bar.set_postfix_str(note)
        self._due = now + _REDRAW_INTERVAL

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        if self._ticker is not None:
            self._ticker.join()
        if self._bar is not None:
            self._bar.n = self.total or 0  # A widget that is closed short of its total stays on screen, in red.
            self._bar.close()
