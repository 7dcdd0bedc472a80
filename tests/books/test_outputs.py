"""The command writes its outputs without losing what was there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from oracles import ROOT
from samples import GOOD, HEADER, QUICK

from jaxqmc._books.price import rows
from jaxqmc._cli import writing

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


@pytest.fixture
def log(tmp_path):
    """A file with one line, open as a shell's >> leaves it."""
    (tmp_path / "log.txt").write_text("earlier\n")
    with open(tmp_path / "log.txt", "a") as file:
        yield file


def test_a_failed_write_keeps_the_old_file_and_prints_the_results(run, book, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    status, out, err = run("price", book(GOOD), *QUICK, "--output", "out.csv")
    assert (status, Path("out.csv").read_text(), sorted(os.listdir())) == (2, "old", ["book.csv", "out.csv"])
    assert "out.csv: No space" in err and "\ngood," in out


@posix
def test_writing_follows_links_and_keeps_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    writing.write_file(str(link), b"new")
    assert link.is_symlink() and target.read_bytes() == b"new" and target.stat().st_mode & 0o777 == 0o600


@posix
@pytest.mark.parametrize(
    "name",
    [
        "/dev/fd/{n}",
        "//dev/./fd/../fd/{n}",
        "link-to-link",
        "folder/{n}",
        pytest.param("/proc/self/fd/{n}", marks=linux),
        pytest.param("/proc/thread-self/fd/{n}", marks=linux),
        pytest.param("/proc/{pid}/fd/{n}", marks=linux),
    ],
)
def test_an_open_descriptor_is_added_to_under_any_name(run, book, log, name):
    os.symlink(f"/dev/fd/{log.fileno()}", "link")
    os.symlink("link", "link-to-link")
    os.symlink("/dev/fd", "folder")
    status, out, _ = run("price", book(GOOD), *QUICK, "--output", name.format(n=log.fileno(), pid=os.getpid()))
    print("later", file=log, flush=True)
    lines = Path(log.name).read_text().splitlines()
    assert (status, out, lines[0], lines[2].split()[0], lines[-1]) == (0, "", "earlier", "good", "later")


@posix
@pytest.mark.parametrize(("name", "stream"), [("/dev/stdout", "out"), ("/dev/stderr", "err")])
def test_a_standard_stream_keeps_its_text_and_its_position(capfd, name, stream):
    # Pytest redirects both to files that are not in append mode, as a shell's > does.
    print("earlier", file=getattr(sys, f"std{stream}"), flush=True)
    writing.check_writable(name)
    writing.write_file(name, b"results\n")
    print("later", file=getattr(sys, f"std{stream}"), flush=True)
    assert getattr(capfd.readouterr(), stream) == "earlier\nresults\nlater\n"


@linux
def test_a_descriptor_of_another_process_is_added_to(log):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=log) as child:
        writing.write_file(f"/proc/{child.pid}/fd/1", b"results\n")
    assert Path(log.name).read_text() == "earlier\nresults\n"


@posix
def test_a_descriptor_that_is_closed_or_read_only_is_refused_before_pricing(run, book, log, monkeypatch):
    monkeypatch.setattr(rows, "price", lambda *_, **__: pytest.fail("priced"))
    with open(log.name) as reading:
        for name in (f"/dev/fd/{reading.fileno()}", "/dev/fd/987"):
            status, _, err = run("price", book(GOOD), "--output", name)
            assert status == 2 and f"{name}: Bad file descriptor" in err
    assert Path(log.name).read_text() == "earlier\n"


def test_a_book_on_standard_input_is_not_overwritten(run, book, monkeypatch):
    with open(book(GOOD)) as file:
        monkeypatch.setattr(sys, "stdin", file)
        status, _, err = run("price", "-", "--output", "book.csv")
    assert status == 2 and "the book itself" in err and Path("book.csv").read_text() == HEADER + GOOD


@posix
@pytest.mark.slow
def test_a_plot_through_a_link_to_a_descriptor_is_added_to_it(run, book, log):
    pytest.importorskip("matplotlib")
    os.symlink(f"/dev/fd/{log.fileno()}", "plot.svg")
    assert run("compare", book(GOOD), "--methods", "forward", "--paths", 256, "--plot", "plot.svg").status == 0
    assert Path(log.name).read_bytes().startswith(b"earlier\n<?xml")


@posix
@pytest.mark.slow
def test_a_real_process_adds_to_a_log(book, log, tmp_path):
    flags = [*QUICK, "--no-cache", "--format", "csv", "--output", "/dev/stdout"]
    subprocess.run(
        [sys.executable, "-m", "jaxqmc", "price", tmp_path / book(GOOD), *flags], stdout=log, cwd=ROOT, check=True
    )
    assert [line.split(",")[0] for line in Path(log.name).read_text().splitlines()] == ["earlier", "id", "good"]
