"""The sheets of a results workbook that a trader reads."""

import datetime
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from jaxqmc._books.price.samples import Sample
from jaxqmc._books.price.summary import NOISY, UNITS, BookSummary, Figure, Figures, Risk, TradeSummary
from jaxqmc._books.price.totals import Ids, Report
from jaxqmc._books.write.sheets import AMOUNT, SHIFT, Formatted, Heading, Lines, Page, headed
from jaxqmc._books.write.total_lines import listed, numbers, quote_rows
from jaxqmc._core.checks import DAYS_IN_YEAR
from jaxqmc._integration.estimate import student_factor

_ERROR, _CHANCE, _YEARS, _DATE = "error bar", "0.0%", "0.00", "yyyy-mm-dd"
_DIGITS = 4


def summary_sheets(
    summary: BookSummary, report: Report, greeks: bool, run: Mapping[str, object]
) -> Iterator[tuple[str, Page]]:
    yield "Summary", Page(_by_trade(summary, report, greeks, run))
    if greeks:
        yield "By underlying", Page(_by_underlying(summary, report))
    watched = [line for line in summary.trades if line.outlook]
    if watched:
        yield "Notes and barriers", Page(_outlooks(watched))
    if any(line.outlook and line.outlook.calls for line in watched):
        yield "Calls", Page(_calls(watched))
    if watched:
        yield "Levels", Page(_levels(watched))
    factor = student_factor(max(row.get("replicates", 1) for row in report["results"]))
    if "scenarios" in report:
        yield "Scenario grid", Page(_scenario_grid(report, factor), False)
    if "vega_by_quote" in report.get("totals", {}):
        yield "Vega grid", Page(_vega_grid(report, factor), False)


def _form(size: float) -> str:
    """With cents, or with enough digits for a small number."""
    places = _DIGITS - 1 - math.floor(math.log10(size)) if 1e-6 <= size < 10 else 2
    return "#,##0." + "0" * min(places, 6)


def _shown(figure: Figure | None, form: str | None = None, shade: float = 0.0, bold: bool = False) -> object:
    if figure is None or not math.isfinite(figure.value):
        return None if figure is None else "n/a"
    return Formatted(figure.value + 0.0, form or _form(abs(figure.value)), figure.noisy, shade, bold)


def _error(figure: Figure | None, form: str | None = None) -> object:
    return _shown(figure and Figure(figure.error, 0.0), form or (figure and _form(abs(figure.value))))


def _cells(figures: Figures, titles: Iterable[str], bold: bool = False) -> list[object]:
    return [_shown(figures.get(title), bold=bold) for title in titles]


def _remarks(figures: Mapping[str, Figure | None], *others: str | None) -> str | None:
    noisy = [title for title, figure in figures.items() if figure and figure.noisy]
    return "; ".join(filter(None, [f"noisy: {', '.join(noisy)}" if noisy else None, *others])) or None


def _left_out(ids: Ids) -> str | None:
    return f"without {listed(ids)}" if ids else None


def _by_trade(summary: BookSummary, report: Report, greeks: bool, run: Mapping[str, object]) -> Lines:
    titles, lines = summary.titles(True) * greeks, summary.trades
    solves, money = any("solution" in x.row for x in lines), any(x.trade.currency for x in lines)
    columns = ["id", "product", "underlyings", *["currency"] * money, "quantity", "price", f"price {_ERROR}", "value"]
    columns += [f"value {_ERROR}", *titles, *["solved for", "solution", f"solution {_ERROR}"] * solves, "remarks"]
    yield list(map(Heading, columns))
    for trade, row, quantity, price, (figures, _), _ in lines:
        solution = _solution(row)
        name = trade.product and type(trade.product._split()[1]).__name__
        held = Formatted(quantity, "#,##0" if quantity.is_integer() else "#,##0.0#####") if figures else None
        yield [
            *(Formatted(trade.id, "0"), name, ", ".join(row.get("underlyings", ())) or None, *[trade.currency] * money),
            *(
                held,
                _shown(price, "#,##0.0000" if price and abs(price.value) >= 1 else "0.000000"),
                _error(price, "#,##0.000000"),
            ),
            *(_shown(value := figures.get("value")), _error(value), *_cells(figures, titles)),
            *[row.get("solved_for"), _shown(solution, "#,##0.000000"), _error(solution, "#,##0.000000")] * solves,
            _remarks(figures | {"solution": solution}, row.get("error"), row.get("warning")),
        ]
    if summary.total is not None:
        figures, totals = summary.total.figures, report["totals"]
        yield [
            *(Heading("Total"), None, None, *[Heading(totals.get("currency"))] * money, None, None, None),
            *(_shown(value := figures.get("value"), bold=True), _error(value), *_cells(figures, titles, True)),
            *[None] * 3 * solves,
            _remarks(figures, _left_out(totals["left_out"])),
        ]
    stated = [
        f"{key.replace('_', ' ')} {run[key]}" for key in ("valuation_date", "seed", "paths", "version") if key in run
    ]
    yield from ([], *[[UNITS]] * greeks, [NOISY], [f"Run: {', '.join(stated)}. The sheet Run has the rest."])


def _solution(row: Mapping[str, object]) -> Figure | None:
    replicates = row.get("replicates")
    return _figure(*numbers(row, "solution"), student_factor(replicates) if isinstance(replicates, int) else math.nan)


def _figure(value: float | None, stderr: float | None, bias: float | None, factor: float) -> Figure | None:
    return None if value is None else Figure(value, factor * (math.nan if stderr is None else stderr) + (bias or 0))


def _by_underlying(summary: BookSummary, report: Report) -> Lines:
    money, titles = any(line.trade.currency for line in summary.trades), summary.titles(False)
    columns = [title + suffix for title in titles for suffix in ("", f" {_ERROR}")]
    yield list(map(Heading, ["id", "underlying", *["currency"] * money, *columns, "remarks"]))
    rows: list[tuple[Formatted, str | None, Risk, str | None]] = [
        (Formatted(line.trade.id, "0"), line.trade.currency, line.risk, None) for line in summary.trades
    ]
    if summary.total is not None:
        totals = report["totals"]
        rows.append(
            (Formatted("Total", "", bold=True), totals.get("currency"), summary.total, _left_out(totals["left_out"]))
        )
    for label, currency, risk, remark in rows:
        for name, figures in risk.underlyings.items():
            cells = (x for own in map(figures.get, titles) for x in (_shown(own, bold=label.bold), _error(own)))
            yield [label, name, *[currency] * money, *cells, _remarks(figures, remark)]


def _of(sample: Sample | None) -> Figure | None:
    return None if sample is None else Figure.of(sample)


def _outlooks(lines: Sequence[TradeSummary]) -> Lines:
    titles = ["chance of a call", "chance of a knock-in", "chance of a knock-out", "expected life, years"]
    yield list(
        map(Heading, ["id", *titles, "nearest level", "its underlying", "its distance from the spot", "remarks"])
    )
    for line in lines:
        assert line.outlook is not None
        distances, calls, knock_in, knock_out, life = line.outlook
        chances = [sample for _, sample in calls]
        figures = list(map(_of, (sum(chances[1:], chances[0]) if chances else None, knock_in, knock_out, life)))
        known = any(figures)
        # A trade whose chances are known has none of the other kinds of event.
        figures[:3] = [own or (Figure(0.0, 0.0) if life else None) for own in figures[:3]]
        nearest = min(distances, key=lambda own: abs(own.share) if math.isfinite(own.share) else math.inf)
        yield [
            *(
                Formatted(line.trade.id, "0"),
                *(_shown(own, _CHANCE) for own in figures[:3]),
                _shown(figures[3], _YEARS),
            ),
            *(nearest.title, nearest.underlying, _shown(Figure(nearest.share, 0.0), SHIFT)),
            _remarks(
                dict(zip(titles, figures, strict=True)), None if known else "no chances are worked out for this trade"
            ),
        ]
    yield []
    yield ["The chances are under the pricing measure. A note's knock-in counts only if it is never called."]


def _calls(lines: Sequence[TradeSummary]) -> Lines:
    dated = any(line.trade._today for line in lines)
    columns = [
        "id",
        *["date"] * dated,
        "years",
        "chance of a call then",
        f"chance {_ERROR}",
        "chance of a call by then",
    ]
    yield list(map(Heading, columns))
    for line in lines:
        today, total = line.trade._today, None
        for time, sample in line.outlook.calls if line.outlook else ():
            date = today and Formatted(today + datetime.timedelta(round(time * DAYS_IN_YEAR)), _DATE)
            total, chance = sample if total is None else total + sample, Figure.of(sample)
            chances = _shown(chance, _CHANCE), _error(chance, "0.00%"), _shown(_of(total), _CHANCE)
            yield [Formatted(line.trade.id, "0"), *[date] * dated, Formatted(time, _YEARS), *chances]


def _levels(lines: Sequence[TradeSummary]) -> Lines:
    rows = (
        [
            *(Formatted(line.trade.id, "0"), own.title, own.underlying),
            *(_shown(Figure(x, 0.0), form) for x, form in ((own.spot, None), (own.level, None), (own.share, SHIFT))),
        ]
        for line in lines
        for own in (line.outlook.distances if line.outlook else ())
    )
    return headed(["id", "level", "underlying", "spot", "level, as a spot", "distance from the spot"], rows)


def _shaded(rows: Sequence[Sequence[Figure | None]]) -> list[list[object]]:
    largest = max((abs(own.value) for row in rows for own in row if own), default=0.0) or 1.0
    form = AMOUNT if largest >= 10 else _form(largest)
    return [[own and _shown(own, form, own.value / largest) for own in row] for row in rows]


def _in_currency(report: Report) -> str:
    return f", in {code}" if (code := report["totals"].get("currency")) else ""


def _scenario_grid(report: Report, factor: float) -> Lines:
    """A scenario that lacks a trade of the totals is left empty, since it could not be compared with the others."""
    rows = {(row["spot_shift"], row["volatility_shift"]): row for row in report["scenarios"]}
    spots, volatilities = (sorted({key[axis] for key in rows}) for axis in (0, 1))
    lacking = report["totals"]["left_out"]
    whole = {key: row for key, row in rows.items() if row["left_out"] == lacking}
    for name, title in (("change", "Change in the book's value"), ("value", "The book's value")):
        figures = [
            [_figure(*numbers(whole.get((spot, volatility), {}), name), factor) for volatility in volatilities]
            for spot in spots
        ]
        cells = _shaded(figures) if name == "change" else [[_shown(own) for own in row] for row in figures]
        yield [Heading(f"{title}{_in_currency(report)}: spots down, points of volatility across")]
        yield [None, *(Formatted(100 * shift, "+0.0#;-0.0#;0", bold=True) for shift in volatilities)]
        yield from ([Formatted(spot, SHIFT, bold=True), *row] for spot, row in zip(spots, cells, strict=True))
        yield []
    yield from [[f"All scenarios are {_left_out(lacking)}."]] * bool(lacking)
    yield from [["An empty cell lacks further trades. The sheet Scenarios names them."]] * (len(whole) < len(rows))
    yield [NOISY]


def _vega_grid(report: Report, factor: float) -> Lines:
    for grid in report["totals"]["vega_by_quote"]:
        across = "spots" if grid["local"] else "strikes"
        kind = f"{'Local vega' if grid['local'] else 'Vega'} of {grid['underlying']}"
        yield [Heading(f"{kind} for a point{_in_currency(report)}: years down, {across} across")]
        rows, last = list(quote_rows(grid)), None
        figures = [
            [
                _figure(value and value / 100, error and error / 100, 0.0, factor)
                for value, error in zip(*row[2:], strict=True)
            ]
            for row in rows
        ]
        for (maturity, strikes, *_), cells in zip(rows, _shaded(figures), strict=True):
            if strikes != last:
                yield [None, *map(Heading, last := strikes)]
            yield [Formatted(maturity, _YEARS, bold=True), *cells]
        yield []
    yield from [[f"The grids are {text}."] for text in [_left_out(report["totals"]["left_out_of_grids"])] if text]
    yield [NOISY]
