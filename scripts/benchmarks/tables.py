"""Results as Markdown tables."""

from collections.abc import Iterable
from typing import Any


def table(title: str, header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n{title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(figure, row))} |", flush=True)


def figure(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1e-3 else f"{value:.1e}"
