"""Install all that the checks need into .venv, and run them: lint, types and the quick tests.

python scripts/check.py [--full] [--no-matrix]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from environments import ROOT, environment, install, run

COLAB = ["jax==0.7.2", "jaxlib==0.7.2", "numpy==2.1.3", "scipy==1.16.3", "tqdm==4.67.1", "platformdirs"]
TEST_TOOLS = ["pytest", "pytest-xdist>=3.8", "hypothesis", "matplotlib", "pandas"]


def interpreter(*versions: str) -> str | None:
    """The first of these Python versions that is on the path or under pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for version in versions:
        for path in filter(None, [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]):
            if subprocess.run([path, "-c", "import ensurepip"], capture_output=True, check=False).returncode == 0:
                return str(path)
    return None


def wheel(commands: Path, scratch: Path) -> Path:
    """Build from a copy, so that no stale build folder can add to the wheel."""
    shutil.copytree(ROOT / "jaxqmc", scratch / "source" / "jaxqmc")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, scratch / "source")
    run(commands / "python", "-m", "pip", "wheel", "-q", "--no-deps", "-w", scratch, scratch / "source")
    return next(scratch.glob("jaxqmc-*.whl"))


def versions(commands: Path) -> set[str]:
    return set(subprocess.check_output([commands / "python", "-m", "pip", "freeze"], text=True).split())


def matrix(commands: Path, scratch: Path) -> list[str]:
    """Install a wheel among Colab's versions, and a git URL beside the newest jax. Gives what was skipped."""
    built, skipped = wheel(commands, scratch), []
    from_git = f"git+{ROOT.as_uri()}" if shutil.which("git") and (ROOT / ".git").exists() else None
    if from_git is None:
        skipped.append("the install from a git URL: this is no git checkout")
    for name, python, pins, source in [
        ("Colab's versions", interpreter("3.13"), COLAB, built),
        ("the newest jax", interpreter("3.14", "3.13", "3.12"), ["jax"], from_git or built),
    ]:
        if python is None:
            skipped.append(f"{name}: its Python is not installed")
        folder = Path(tempfile.mkdtemp(dir=scratch))
        other = environment(folder, *(pins if python else ["jax"]), *TEST_TOOLS, python=python or sys.executable)
        before = versions(other)
        install(other, source)
        if changed := before - versions(other):
            sys.exit(f"Installing jaxqmc beside {name} replaced {sorted(changed)}")
        example = ROOT / "docs" / "examples" / "paper.json"
        run(
            other / "jaxqmc",
            "price",
            example,
            "--paths",
            64,
            *(["--float32"] if source is built else []),
            folder=scratch,
        )
        if python is not None:
            # These run with x64 on, and start a process with it off.
            run(other / "python", "-m", "pytest", "-q", "-n", 2, "--slow", "-m", "compatibility")
    return skipped


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="add the manual, slow tests and other versions")
    parser.add_argument("--no-matrix", action="store_true", help="with --full, skip those installs")
    arguments = parser.parse_args()
    commands = environment(ROOT / ".venv", "-e", ".[test,lint]")
    run(commands / "ruff", "check", ".")
    run(commands / "ruff", "format", "--check", "--exclude", "*.md", ".")
    run(commands / "mypy")
    if arguments.full:
        install(commands, "-e", ".[docs]")
        run(commands / "mkdocs", "build", "--strict", "--config-file", ".mkdocs.yml")
    workers = min(os.cpu_count() or 1, 4)
    run(commands / "python", "-m", "pytest", "-q", "-ra", "-n", workers, *(["--slow"] if arguments.full else []))
    if not arguments.full:
        skipped = ["the slow tests and other versions: --full runs them"]
    elif arguments.no_matrix:
        skipped = ["other versions: --no-matrix"]
    else:
        with tempfile.TemporaryDirectory() as scratch:
            skipped = matrix(commands, Path(scratch))
    for item in skipped:
        print("SKIPPED", item)


if __name__ == "__main__":
    main()
