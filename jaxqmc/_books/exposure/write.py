"""The exposures of a book as a table for people, and as a workbook."""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

from jaxqmc._books.exposure.report import ADJUSTMENTS, PROFILES, SUFFIXES, ExposureRow
from jaxqmc._books.write.sheets import Formatted, headed, sized, workbook_of
from jaxqmc._books.write.table import digits, filled, printable

_CAVEAT = (
    "Positive and negative are mean exposures, discounted to today. Potential is a quantile under the pricing measure, "
    "and is not discounted.\nDefault is taken to be independent of the market."
)
_COLUMNS = [name + suffix for name in PROFILES for suffix in SUFFIXES]

Numbers = list[float | None]


def _by_time(row: ExposureRow) -> Iterator[tuple[float | None, ...]]:
    return zip(*(cast(Numbers, row.get(column, [])) for column in ("times", *_COLUMNS)), strict=True)


def exposures_as_table(rows: Sequence[ExposureRow], footer: str) -> str:
    """The adjustments, and then each netting set's profiles."""
    summary = [
        ["counterparty", "trades", "currency", "cva", "stderr", "bias", "dva", "dva stderr", "dva bias", "error"]
    ]
    parts = []
    for row in rows:
        name, numbers = printable(row["counterparty"]), []
        for key in ADJUSTMENTS:
            numbers += digits(*cast(Numbers, [row[key + x] for x in SUFFIXES])) if key in row else [""] * 3
        texts = (printable(row.get(key, "")) for key in ("currency", "error"))
        summary.append([name, str(len(cast(list[object], row["trades"]))), next(texts), *numbers, next(texts)])
        if "error" in row:
            continue
        lines = [["years", *(word for profile in PROFILES for word in (profile, "stderr", "bias"))]]
        for time, *own in _by_time(row):
            lines.append([f"{time:.3f}", *(text for k in (0, 3, 6) for text in digits(*own[k : k + 3]))])
        terms = (
            f", collateral beyond {row['threshold']:,.12g} after {row['margin_days']} days"
            if "threshold" in row
            else ""
        )
        parts.append(f"{name}: quantile {row['quantile']}{terms}\n{filled(lines, '>' * 10, optional=['bias'])}")
    return "\n\n".join([filled(summary, "<><>>>>>><", optional=summary[0][2:]), *parts, f"{_CAVEAT}\n{footer}\n"])


def exposures_as_workbook(rows: Sequence[ExposureRow], context: Mapping[str, object]) -> bytes:
    amounts = ["threshold", *(name + suffix for name in ADJUSTMENTS for suffix in SUFFIXES)]
    others = ["margin_days", "quantile", "paths", "replicates", "warning", "error"]
    summary = (
        [
            *(row["counterparty"], len(cast(list[object], row["trades"])), row.get("currency")),
            *(sized(row.get(key)) for key in amounts[1:] + amounts[:1]),
            *map(row.get, others),
        ]
        for row in rows
    )
    profiles = (
        [row["counterparty"], Formatted(time, "0.0000"), *map(sized, own)]
        for row in rows
        for time, *own in _by_time(row)
    )
    return workbook_of(
        [
            ("CVA", headed(["counterparty", "trades", "currency", *amounts[1:], *amounts[:1], *others], summary)),
            ("Profiles", headed(["counterparty", "years", *_COLUMNS], profiles)),
            ("Run", [*context.items(), *(("note", line) for line in _CAVEAT.splitlines())]),
        ]
    )
