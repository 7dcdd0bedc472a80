"""Write tests/release: what a release does, which later code must go on doing.

    git clone . ../release && git -C ../release checkout 5ced967
    python scripts/tools/record_release.py ../release

Its calls are in `release_<commit>.py`. With `--only NAME ...` it records those calls alone,
and keeps the rest of the record.
"""

import argparse
import importlib
import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

RELEASES = ("5ced967", "184fa8b")
FOLDER = Path(__file__).resolve().parents[2] / "tests" / "release"
# A call is recorded as its mean over these keys, with the typical error of one of them.
KEYS = range(8)
# A derivative by `jax.grad` has no error bar, so its spread over the keys stands for one, and needs more of them.
MORE_KEYS = range(24)


def names():
    """Every public name, with its signature, its public bases and its members."""
    import recording

    import jaxqmc as jq

    record = {}
    for prefix, module in (("", jq), ("transforms.", jq.transforms)):
        for name in module.__all__:
            item, entry = getattr(module, name), {}
            if inspect.isclass(item):
                public = (
                    base for base in item.__mro__[1:-1] if base.__module__ == "builtins" or base.__name__ == "Transform"
                )
                entry["bases"] = [base.__name__ for base in public]
            if callable(item) and "BaseException" not in entry.get("bases", []):
                entry["signature"] = recording.signature(item)
                if inspect.isclass(item):
                    members = sorted({*recording.fields(item), *(each for each in dir(item) if each[0] != "_")})
                    entry["members"] = {
                        each: recording.signature(getattr(item, each)) if callable(getattr(item, each, 0)) else None
                        for each in members
                    }
            record[prefix + name] = entry
    return record


def rounded(numbers, digits):
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"))(numbers).tolist()


def call(code, variables):
    import recording

    runs = [recording.evaluate(code, variables, key) for key in (KEYS if "key=" in code else [0])]
    if "key=" in code and any(stderr is None for _, stderr in runs[0].values()):
        runs += [recording.evaluate(code, variables, key) for key in MORE_KEYS[len(KEYS) :]]
    parts = {}
    for part in runs[0]:
        values, errors = zip(*(run[part] for run in runs), strict=True)
        parts[part] = {"value": rounded(np.mean(values, axis=0), 15)}
        if errors[0] is not None:
            parts[part]["stderr"] = rounded(np.sqrt(np.mean(np.square(errors), axis=0)), 3)
        elif len(runs) > 1:
            parts[part]["spread"] = rounded(np.std(values, axis=0, ddof=1), 3)
    return parts


def write(record, folder):
    """One entry a line, so that a change shows plainly in a diff."""
    sections = []
    for title, section in record.items():
        if isinstance(section, dict):
            lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in section.items())
            sections.append(f'"{title}": {{\n{lines}\n}}')
        else:
            sections.append(f'"{title}": {json.dumps(section, indent=0)}')
    (folder / "record.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path, help="a clean checkout of a release")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="record only these calls")
    arguments = parser.parse_args()
    checkout = arguments.checkout.resolve()
    state = subprocess.run(
        ["git", "describe", "--always", "--dirty", "--abbrev=7", "--exclude=*"],
        cwd=checkout,
        capture_output=True,
        text=True,
        check=False,
    )
    if (release := state.stdout.strip()) not in RELEASES:
        parser.error(f"{checkout} is not a clean checkout of one of {', '.join(RELEASES)}")
    plan, folder = importlib.import_module(f"release_{release}"), FOLDER / release
    sys.path[:0] = [str(checkout), str(FOLDER)]
    jax.config.update("jax_enable_x64", True)
    import recording

    import jaxqmc as jq
    from jaxqmc._cli.main import main as command

    files = folder / "files"
    record = json.loads((folder / "record.json").read_text()) if arguments.only else {"release": release}
    if not arguments.only:
        shutil.copytree(checkout / "docs" / "examples", files, dirs_exist_ok=True)
        for name, text in plan.EXTRA_FILES.items():
            (files / name).write_text(text)
        record["names"], record["flags"] = names(), recording.flags()
        record["books"] = {name: recording.describe(jq.load_book(files / name)) for name in plan.BOOKS}
        record["results"], record["calls"] = {}, {}
        for name, (book, *options) in plan.RESULTS.items():
            status = command(["price", str(files / book), *options, "--output", str(files / name), "--no-cache"])
            record["results"][name] = {"book": book, "options": options, "status": status}
    record["prelude"] = plan.PRELUDE.strip().splitlines()
    write(record, folder)
    variables = recording.namespace(plan.PRELUDE, files)
    for name, code in (plan.QUICK | plan.SLOW).items():
        if not arguments.only or name in arguments.only:
            print(name, flush=True)
            record["calls"][name] = {"code": code, "slow": name in plan.SLOW, "parts": call(code, variables)}
    write(record, folder)


if __name__ == "__main__":
    main()
