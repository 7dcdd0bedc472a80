"""Runs one task of a benchmark in a process of its own, under caps on time and memory."""

import importlib
import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

SCRIPTS = Path(__file__).resolve().parents[1]


def measure(
    task: str,
    *arguments: Any,
    x64: bool = True,
    cores: int = 0,
    seconds: float | None = None,
    gib: float = 0,
    tree: os.PathLike[str] | None = None,
) -> list[dict[str, Any]]:
    """What ``module.function`` yields, with the jaxqmc in the folder `tree` if there is one.

    A task that has a cap on `seconds` may end early, and gives what it has.
    """
    command = [sys.executable, "-m", __spec__.name, json.dumps([task, arguments, cores, gib])]
    settings = os.environ | {"JAX_ENABLE_X64": str(int(x64)), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    settings |= {} if tree is None else {"PYTHONPATH": os.fspath(tree)}
    with subprocess.Popen(
        command, cwd=SCRIPTS, env=settings, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            output, errors = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            process.kill()
            output, errors = process.communicate()[0], None
    if process.returncode and errors is not None:
        if seconds is None:
            sys.exit(f"{task}{arguments} failed:\n{errors}")
        print(f"{task}{arguments} stopped: {errors.strip().splitlines()[-1:]}", file=sys.stderr)
    return [json.loads(line) for line in output.splitlines() if line.startswith("{")]


def _work(task: str, arguments: list[Any], cores: int, gib: float) -> None:
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    if gib and sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (int(gib * 2**30),) * 2)
    module, function = task.split(".")
    for result in getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments):
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    _work(*json.loads(sys.argv[1]))
