"""Virtual environments for the demo and the checks. This needs nothing but Python."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*command: object, folder: Path = ROOT) -> None:
    """Run a command, and exit with its status if it fails."""
    words = list(map(str, command))
    print("$", " ".join(words), flush=True)
    if status := subprocess.run(words, cwd=folder, check=False).returncode:
        sys.exit(status)


def environment(folder: Path, *requirements: object, python: str = sys.executable) -> Path:
    """Make an environment if there is none, install into it, and give the folder of its commands."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"jaxqmc needs Python 3.11 or later, and this is {sys.version.split()[0]}")
    commands = folder / ("Scripts" if os.name == "nt" else "bin")
    if not any(commands.glob("pip*")):
        run(python, "-m", "venv", folder)
    install(commands, *requirements)
    return commands


def unpack_release(commit: str, folder: Path) -> Path:
    """Put the package as it was at a commit into a folder. Both it and today's get bytecode, as if installed."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxqmc"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for tree in (folder, ROOT):
        compileall.compile_dir(tree / "jaxqmc", quiet=1)
    return folder


def install(commands: Path, *requirements: object) -> None:
    run(
        commands / "python",
        "-m",
        "pip",
        "install",
        "-q",
        "--disable-pip-version-check",
        *requirements,
    )
