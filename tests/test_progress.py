"""Progress bars in a terminal, a log file and a notebook."""

import io
import re
import sys
import time
import types
from importlib.machinery import ModuleSpec
from unittest import mock

import pytest
from oracles import run_python

import jaxqmc as jq
from jaxqmc._core import progress
from jaxqmc._core.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when the test sets `now`."""
    clock = types.SimpleNamespace(now=0.0, time=time.time)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    return clock


def report(clock, updates, total=4, enabled=None):
    """Make the updates, each a time, the work done and a note."""
    with Progress("work", total, enabled) as bar:
        for clock.now, done, note in updates:
            bar.update(done, note)


def test_a_call_shows_progress_when_asked_and_not_in_a_pipe(clock, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    jq.expect(sum, 3)
    assert capsys.readouterr().err == ""
    jq.expect(sum, 3, progress=True)
    assert "of 16 x 4096 paths" in capsys.readouterr().err


@pytest.mark.parametrize(("seconds", "enabled"), [(0.9, None), (0.9, True), (60, False)])
def test_a_short_or_disabled_run_is_silent(clock, monkeypatch, seconds, enabled):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    report(clock, [(seconds, 1, "")], enabled=enabled)
    assert terminal.getvalue() == ""


@pytest.mark.compatibility
def test_a_terminal_gets_one_line_that_is_redrawn_and_then_cleared(clock, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    report(clock, [(30, 3, "first"), (30.01, 4, "too soon"), (31, 2, "doubled"), (32, 5, "beyond")])
    text = terminal.getvalue()
    assert re.findall(r"(\d+)%\S*.*?, (\w+)\]", text.replace("\r", "\n")) == [
        ("75", "first"),
        ("50", "doubled"),
        ("100", "beyond"),
    ]
    assert "\n" not in text and not text.split("\r")[-2].strip()


@pytest.mark.compatibility
def test_a_log_gets_a_plain_line_every_five_seconds(clock, capsys):
    report(clock, [(2, 1, "a"), (3, 2, "b"), (9, 3, "c")], enabled=True)
    assert capsys.readouterr().err == "work  25%|##5       | [00:02<00:06, a]\nwork  75%|#######5  | [00:09<00:03, c]\n"


def test_a_run_that_reports_nothing_still_shows_that_it_is_compiling(clock, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_TICK", 0.01)
    with Progress("work", 1) as bar:
        clock.now, deadline = 30, time.monotonic() + 60
        while "compiling" not in terminal.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "compiling" in terminal.getvalue() and not bar._ticker.is_alive()


def test_work_without_a_total_is_counted(clock, capsys):
    report(clock, [(2, 1234, "shares")], total=None, enabled=True)
    assert capsys.readouterr().err == "work 1,234 [00:02, shares]\n"


@pytest.mark.filterwarnings("error")
def test_a_notebook_without_widgets_gets_text_and_no_warning(clock, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    for name in ("ipywidgets", "tqdm.auto"):
        monkeypatch.setitem(sys.modules, name, None)
    report(clock, [(2, 1, "")])
    assert "\rwork  25%" in capsys.readouterr().err


def test_a_notebook_with_widgets_gets_one_that_closes_complete(clock, monkeypatch):
    auto = mock.Mock()
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setitem(sys.modules, "ipywidgets", types.SimpleNamespace(__spec__=ModuleSpec("ipywidgets", None)))
    monkeypatch.setitem(sys.modules, "tqdm.auto", auto)
    report(clock, [(2, 1, ""), (3, 2, "")])
    widget = auto.tqdm.return_value
    assert (auto.tqdm.call_count, widget.close.call_count, widget.n) == (1, 1, 4)


@pytest.mark.slow
def test_a_run_that_shows_nothing_does_not_import_tqdm():
    code = """
        import sys
        from jaxqmc._core.progress import Progress

        with Progress("work", 1, False) as bar:
            bar.update(1)
        print("tqdm" in sys.modules)
    """
    assert run_python(code).split() == ["False"]
