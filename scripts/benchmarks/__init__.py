"""The benchmarks, which `scripts/benchmark.py` runs by name."""
