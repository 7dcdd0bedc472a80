"""The command's compilation cache."""

import json
import os
import subprocess
import sys
import zlib
from pathlib import Path

import jax
import platformdirs
import pytest
from oracles import ROOT, run_python
from platformdirs import macos, unix, windows
from samples import GOOD, HEADER, QUICK

from jaxqmc._cli import cache, process

pytestmark = pytest.mark.compatibility
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@posix
@pytest.mark.parametrize(
    ("system", "variables", "expected"),
    [
        ("linux", {}, "/home/me/.cache/jaxqmc"),
        ("darwin", {}, "/home/me/Library/Caches/jaxqmc"),
        ("win32", {}, "/known/jaxqmc"),
        ("win32", {"LOCALAPPDATA": "/local"}, "/local/jaxqmc"),
        ("linux", {"LOCALAPPDATA": "/local"}, "/home/me/.cache/jaxqmc"),
        *((system, {"XDG_CACHE_HOME": "/xdg"}, "/xdg/jaxqmc") for system in ("linux", "darwin", "win32")),
    ],
)
def test_the_folder_is_where_the_manual_says(monkeypatch, system, variables, expected):
    monkeypatch.setattr(os, "environ", {"HOME": "/home/me", **variables})
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(windows, "get_win_folder", lambda name: "/known")
    monkeypatch.setattr(
        platformdirs, "PlatformDirs", {"linux": unix.Unix, "darwin": macos.MacOS, "win32": windows.Windows}[system]
    )
    assert cache.location() == Path(expected)


@posix
def test_a_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "jaxqmc").mkdir()
    (tmp_path / "jaxqmc").chmod(0o777)
    with pytest.warns(UserWarning, match="other users"), process.configured(float32=True, cache=True):
        assert jax.config.jax_compilation_cache_dir is None and not jax.config.jax_enable_x64
    assert jax.config.jax_enable_x64


def test_only_the_damaged_entries_of_the_named_program_are_removed(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    whole = zlib.compress(b"machine code")
    warning = "Error reading persistent compilation cache entry for 'jit_f': error: truncated stream"
    with process.configured(float32=False, cache=True):
        folder = tmp_path / "jaxqmc"

        def entries():
            return sorted(entry.name for entry in folder.glob("*-cache"))

        for name, content in {"jit_f-1": whole, "jit_f-2": whole[:-3], "jit_f-3": b"", "jit_g-1": whole}.items():
            (folder / f"{name}-cache").write_bytes(content)
        assert not cache.remove_damaged_entry("another warning about 'jit_f'")
        assert cache.remove_damaged_entry(warning)
        assert entries() == ["jit_f-1-cache", "jit_g-1-cache"]
        # An entry may decompress and still not load.
        assert cache.remove_damaged_entry(warning) and entries() == ["jit_g-1-cache"]
        assert not cache.remove_damaged_entry(warning)


@pytest.mark.slow
def test_a_real_process_reads_a_pipe_in_float32_and_fills_and_heals_its_cache(tmp_path):
    inherited = {name: value for name, value in os.environ.items() if not (name.startswith("JAX_") and "CACHE" in name)}

    def price():
        done = subprocess.run(
            [sys.executable, "-m", "jaxqmc", "price", "-", *QUICK, "--float32", "--no-progress"],
            input=(HEADER + GOOD.replace("good", "Zürich")).encode("utf-16"),
            capture_output=True,
            env={**inherited, "XDG_CACHE_HOME": str(tmp_path), "PYTHONIOENCODING": "ascii"},
            cwd=ROOT,
        )
        assert done.returncode == 0 and b"jaxqmc: warning" not in done.stderr, done.stderr
        return done.stdout

    def entries():
        return {entry: entry.stat().st_mtime_ns for entry in (tmp_path / "jaxqmc").rglob("*-cache")}

    table = price()
    assert rb"Z\xfcrich" in table and b"float32" in table
    damaged = list(tmp_path.glob("jaxqmc/jit_sampling_loop*-cache"))
    for entry in damaged:
        os.truncate(entry, 100)
    assert damaged and price() == table and all(entry.stat().st_size > 100 for entry in damaged)
    healed = entries()
    assert price() == table and entries() == healed


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--greeks"]])
def test_a_second_run_gives_the_same_results_from_the_cache(tmp_path, flags):
    (tmp_path / "asian.csv").write_text(
        "product,kind,strike,maturity,steps,spot,rate,volatility\nAsian,call,100,1,99,100,0.04,0.2"
    )
    book = tmp_path / "asian.csv" if flags else ROOT / "docs/examples/paper.json"
    code = f"""
        from jaxqmc._cli.main import main
        assert main(["price", {str(book)!r}, "--format", "json", "--paths", "64", *{flags}]) == 0
    """

    def run():
        output = run_python(code, XDG_CACHE_HOME=str(tmp_path), JAX_ENABLE_COMPILATION_CACHE="1")
        return json.loads(output), set((tmp_path / "jaxqmc").glob("*-cache"))

    first = run()
    assert first[0]["results"] and first[1] and run() == first


def test_a_run_prunes_its_own_folder_by_last_use(tmp_path, monkeypatch, request):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    before = jax.config.jax_enable_compilation_cache
    request.addfinalizer(lambda: jax.config.update("jax_enable_compilation_cache", before))
    jax.config.update("jax_enable_compilation_cache", True)
    folder = Path(cache.private_folder())
    for name, read, written in [("old-cache", 1, 1), ("read-cache", 9, 0), ("new-cache", 5, 5), ("notes", 0, 0)]:
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (read, written))
    with process.configured(float32=False, cache=True):
        pass
    assert sorted(entry.name for entry in folder.iterdir()) == ["new-cache", "notes", "read-cache"]
