"""Run a benchmark, on an idle machine. Without a name it is `paper`: the paper's problems, beside the peers.

python scripts/benchmark.py [NAME] [--help]
"""

import importlib
import sys

NAMES = (
    "paper",
    "barriers",
    "books",
    "calibration",
    "coverage",
    "desk",
    "exercise",
    "exposure",
    "latency",
    "models",
    "payoffs",
    "points",
    "rates",
    "smile",
    "volatility",
)


def main() -> None:
    named = len(sys.argv) > 1 and not sys.argv[1].startswith("-")
    name = sys.argv.pop(1) if named else "paper"
    if name not in NAMES:
        sys.exit(f"NAME must be one of {', '.join(NAMES)}, got {name!r}")
    if not named and {"-h", "--help"} & set(sys.argv):
        print(f"{__doc__}\nNAME is one of {', '.join(NAMES)}. These are the options of `paper`:\n")
    importlib.import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    main()
