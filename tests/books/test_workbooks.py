"""Workbooks in and out."""

import csv
import datetime
import io
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from samples import BAD, GOOD, MODEL, OPTION, QUICK

import jaxqmc as jq
from jaxqmc._books import limits
from jaxqmc._books.write.results_workbook import as_workbook

openpyxl = pytest.importorskip("openpyxl")

HEADER = ["id", "product", "kind", "strike", "maturity", "spot", "rate", "volatility", "dividend"]
CALL = ["a", "European", "call", 1.085, 1, 1.125, 0.04, 0.2]
DAY = datetime.date
BOOK = {
    "Trades": [["id", "product", "kind", "strike", "maturity", "underlying"], ["a", "European", "put", 90, 1, "A|B"]],
    "Settings": [["Valuation date", DAY(2026, 6, 30)], ["rate", "EUR"]],
    "Underlyings": [["Spots at the close"], [], ["Name", "Spot", "Vol"], ["A", 100], ["B", 50, 0.3]],
    "Curves": [["curve", "holds", "date", "value"], ["EUR", "Zero", 1, 0.03], [None, None, 2, 0.04]],
    "Dividends": [["underlying", "ex-date", "amount"], ["b", DAY(2026, 9, 11), 1]],
    "Vol A": [["A title"], [None, "local", 80, 120], [None, 0, 0.25, 0.2], [None, "A footnote"]],
    "Correlations": [[None, "A", "B"], ["A", 1, 0.5], ["B", None, 1]],
    "#scratch": [["anything"]],
}


def workbook(sheets, edit=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(book)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def with_cell(address, value, form=None, sheets=None):
    def edit(book):
        title, _, name = address.rpartition("!")
        cell = book[title or "Sheet"][name]
        cell.value, cell.number_format = value, form or cell.number_format

    return workbook(sheets or {"Sheet": [HEADER, CALL]}, edit)


def patched(content, old, new, part="sheet1"):
    """The workbook, with a change to its XML."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, re.sub(old, new, source.read(name)) if part in name else source.read(name))
    return stream.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_a_cells_number_is_never_ambiguous(load, decimal):
    expected = jq.Trade("a", jq.European(1.085, 1), jq.BlackScholes(1.125, 0.04, 0.2))
    assert repr(load(workbook({"Any": [["A title"], HEADER, CALL]}), decimal=decimal)) == repr([expected])


def test_cells_keep_their_types(load):
    assert load(with_cell("H2", 0.07, "0.0%"))[0].model.volatility == 0.07
    assert load(with_cell("H2", 25, '0"%"'))[0].model.volatility == 0.25
    assert "ambiguous" in load(with_cell("D2", "4,500"))[0].error
    assert load(with_cell("A2", 17))[0].id == "17"

    def from_1904(book):
        book.epoch, book["Sheet"]["E2"], book["Sheet"]["E3"] = datetime.datetime(1904, 1, 1), DAY(2027, 6, 30), 45106

    trades = load(workbook({"Sheet": [HEADER, CALL, ["b", *CALL[1:]]]}, from_1904), valuation_date="2026-06-30")
    assert [trade.product.maturity for trade in trades] == [1, 1]


@pytest.mark.parametrize(
    ("address", "value", "form", "message"),
    [
        ("D2", 0.95, "0%", r"\(strike\): '95%' is a percentage"),
        ("H2", -0.2, None, r"\(volatility\): volatility must be"),
        ("I2", "#DIV/0!", None, r"\(dividend\): '#DIV/0!' is not a number"),
        ("I2", "=G2/2", None, r"\(dividend\): .*formula without a saved value"),
        ("F2", DAY(2027, 1, 1), "yyyy-mm-dd", r"\(spot\): '2027-01-01' is not a number"),
    ],
)
def test_an_error_names_the_sheet_and_the_cell(load, address, value, form, message):
    assert re.match(f"sheet 'Sheet', cell {address} {message}", load(with_cell(address, value, form))[0].error)


def test_a_formula_gives_its_saved_value_unless_that_is_only_a_placeholder(load):
    content, empty = with_cell("I2", "=G2/2"), rb"<v ?/>|<v></v>"
    assert load(patched(content, empty, b"<v>0.02</v>"))[0].model.dividend == 0.02
    assert "without a saved value" in load(patched(content, empty, b"<v>0</v>"))[0].error


def test_text_and_array_formulas_that_were_never_calculated_are_errors(load):
    sheets, cell = {"Sheet": [HEADER, CALL, ["b", *CALL[1:]]]}, rb'<c r="I2".*?</c>'
    content = with_cell("I2", "=1", sheets=sheets)
    text = load(patched(content, cell, b'<c r="I2" t="str"><f>1</f></c>'))
    assert re.search("cell I2 .*without a saved value", text[0].error) and text[1].error is None
    array = load(patched(content, cell, b'<c r="I2"><f t="array" ref="I2:I3">G2:G3</f></c>'))
    assert re.search("cell I3 .*without a saved value", array[1].error)
    empty = patched(content, cell, b'<c r="I2" t="str"><f>""</f><v></v></c>')
    assert load(patched(empty, b'fullCalcOnLoad="1"', b"", "workbook.xml"))[0].model.dividend == 0


@pytest.mark.parametrize("value", ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "=A1"])
@pytest.mark.parametrize("address", ["Holidays!A3", "Trades!G1", "Underlyings!D3", "Settings!A2", "Dividends!A3"])
def test_an_error_is_never_taken_for_a_remark_or_a_users_own_column(load, address, value):
    content = with_cell(address, value, sheets=BOOK | {"Holidays": [["date"], [DAY(2026, 12, 25)]]})
    with pytest.raises(ValueError, match="sheet '{}', cell {}: ".format(*address.split("!"))):
        load(content)


def test_a_cells_time_of_day_warns_where_it_matters(load):
    with pytest.warns(UserWarning, match="time of day"):
        load(with_cell("E2", datetime.datetime(2026, 6, 30, 16), "yyyy-mm-dd hh:mm"), valuation_date="2026-06-30")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_workbook_that_cannot_be_written_gives_one_message_and_the_results(book, tmp_path):
    code = f"""
import resource, sys
from jaxqmc._cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
sys.exit(main(["price", {book(*[BAD] * 60)!r}, "--output", "out.xlsx", "--no-cache"]))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and done.stdout.count('"error"') == 60
    assert "Traceback" not in done.stderr and "error: out.xlsx: the workbook could not be made" in done.stderr


def test_merged_cells_and_a_wrong_stated_size_lose_nothing(load):
    sheets = {"Sheet": [HEADER, [*CALL, 0.01], ["b", *CALL[1:]]]}
    content = patched(workbook(sheets, lambda book: book["Sheet"].merge_cells("I2:I3")), b"A1:I3", b"A1:B2")
    assert [trade.model.dividend for trade in load(content)] == [0.01, 0.01]


@pytest.mark.filterwarnings("error")
def test_a_market_in_sheets(load):
    surfaces = [jq.LocalSurface([0], [80, 120], [[0.25, 0.2]]), jq.LocalSurface([0], [1], [[0.3]])]
    rate, cash = jq.Curve([1, 2], [0.03, 0.05]), [None, jq.Dividends([0.2], [1])]
    model = jq.LocalVolatility([100, 50], rate, surfaces, 0, [[1, 0.5], [0.5, 1]], cash)
    apart = load(workbook({"Trades": BOOK["Trades"]}), market=io.BytesIO(workbook(BOOK)))
    assert repr(load(workbook(BOOK))[0].model) == repr(apart[0].model) == repr(model)


@pytest.mark.parametrize(
    ("address", "value", "message"),
    [
        ("Underlyings!B5", "fifty", "not a number"),
        ("Underlyings!B5", -50, "spot must be positive"),
        ("Underlyings!D3", "Div Yield", "Did you mean 'dividend'"),
        ("Curves!D3", None, "not a number"),
        ("Curves!B2", "par rates", "holds must be one of"),
        ("Curves!B2", None, "write zero rates"),
        ("Curves!B3", "forward rates", "contradicts"),
        ("Dividends!A2", "C", "has no 'C'"),
        ("Dividends!B2", "soon", "not a number"),
        ("Vol A!D3", "#N/A", "not a number"),
        ("Correlations!B3", 0.4, "must be 0.5"),
        ("Settings!B1", "yesterday", "not a date"),
    ],
)
def test_an_error_in_the_market_names_its_cell(load, address, value, message):
    try:
        error = load(with_cell(address, value, sheets=BOOK))[0].error
    except ValueError as refusal:
        error = str(refusal)
    assert re.search("sheet '{}', cell {}: .*".format(*address.split("!")) + message, error), error


def test_the_sheet_of_trades_is_chosen_and_no_sheet_is_lost_in_silence(load):
    two = workbook({"Rates desk": [HEADER, CALL], "Equities": [HEADER, ["b", *CALL[1:]]]})
    with pytest.raises(ValueError, match="all hold trades"):
        load(two)
    with pytest.warns(UserWarning, match="sheets are ignored: 'Rates desk'"):
        assert load(two, sheet="equities")[0].id == "b"
    for old, new, message in (("Dividends", "Divdends", "mean 'Dividends'"), ("Vol A", "Vol C", "has no 'C'")):
        with pytest.raises(ValueError, match=message):
            load(workbook({new if title == old else title: rows for title, rows in BOOK.items()}))


def test_what_is_too_large_or_no_workbook_is_refused_before_it_is_parsed(load, monkeypatch):
    content = workbook({"Sheet": [HEADER, CALL]})
    with pytest.raises(ValueError, match="limit of 20,000,000 cells or 1,048,576 rows"):
        load(patched(content, b'<row r="2"', b'<row r="999999999"'))
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *_, **__: pytest.fail("parsed"))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    for bad, message in (
        (patched(content, b"</worksheet>", b" " * 2**20), "unpacks to more than the limit of 1 MiB"),
        (patched(content, b"<worksheet", b"<!DOCTYPE a><worksheet"), "document type"),
        (content[:-100], "cannot be read"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
    ):
        with pytest.raises(ValueError, match=message):
            load(bad)


def test_without_openpyxl_the_message_says_how_to_install_it(run, book, monkeypatch):
    Path("book.xlsx").write_bytes(workbook({"Sheet": [HEADER, CALL]}))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    for arguments in (["book.xlsx"], [book(GOOD), "--output", "out.xlsx"]):
        status, _, err = run("price", *arguments)
        assert status == 2 and "pip install openpyxl" in err


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_the_example_that_libreoffice_saved_is_the_one_in_json(examples):
    trades = jq.load_book(examples / "desk.xlsx")
    assert repr(trades) == repr(jq.load_book(examples / "desk.json"))
    assert [(type(trade.product), type(trade.model), trade.warning) for trade in trades[:2]] == [
        (jq.Autocallable, jq.LocalVolatility, None),
        (jq.American, jq.BlackScholes, None),
    ]


def test_results_are_numbers_with_formats_and_text_stays_text(run, book):
    names = ["=1+1", "007", "#N/A", "a\x07b"]
    assert run("price", book(*(name + GOOD[4:] for name in names), BAD), *QUICK, "--output", "out.xlsx").status == 1
    header, *rows, bad = openpyxl.load_workbook("out.xlsx")["Results"].rows
    assert [cell.value for cell in header[:3]] == ["id", "price", "stderr"] and bad[1].value is None
    assert [(row[0].value, row[0].data_type) for row in rows] == [(name, "s") for name in [*names[:3], r"a\x07b"]]
    assert rows[0][1].value == pytest.approx(float(jq.price(OPTION, MODEL, method="forward", paths=256)), rel=1e-13)
    assert rows[0][1].number_format == "#,##0.000000"


PAIRS = {"underlyings": ["A", "B"], "values": [[None, 7.0], [7.0, None]], "stderr": [[None, 0.1], [0.1, None]]}
QUOTES = {"underlying": "A", "local": False, "maturities": [0.5], "strikes": [[90.0, 110.0]]}
REPORT = {
    "results": [
        {"id": "=1+1", "price": 2.5, "delta": [0.1, 0.2], "gamma": [[1.0, 2.0], [2.0, 3.0]], "underlyings": ["A", "B"]}
    ],
    "totals": {
        **{
            "trades": 1,
            "left_out": ["lost"],
            "value": 1234.5,
            "left_out_of_grids": ["lost"],
            "correlation_risk": PAIRS,
        },
        "vega_by_quote": [{**QUOTES, "values": [[3.0, 4.0]], "stderr": [[0.1, 0.2]]}],
    },
    "scenarios": [{"spot_shift": -0.1, "volatility_shift": 0.0, "value": 9.0, "change": -1.0, "left_out": []}],
}


def test_totals_and_grids_have_sheets_of_their_own():
    book = openpyxl.load_workbook(io.BytesIO(as_workbook(REPORT, True, False, {"precision": "float64"})))
    sheets = {sheet.title: list(sheet.values) for sheet in book}
    assert sheets["Totals"][1] == ("value", None, 1234.5, None, None, "lost")
    assert sheets["Greeks by asset"][2][:5] == ("=1+1", "B", 0.2, None, 3)
    assert sheets["Vega by quote"][2:4] == [("A", 90, 110), (0.5, 3, 4)]
    assert "lost" in sheets["Correlation risk"][0][0] and sheets["Correlation risk"][2] == ("A", None, 7)
    assert sheets["Scenarios"][1][:6] == (-0.1, 0, 9, None, None, -1)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_libreoffice_shows_the_results(tmp_path):
    (tmp_path / "out.xlsx").write_bytes(as_workbook(REPORT, True, False, {}))
    every_sheet = "csv:Text - txt - csv (StarCalc):44,34,76,1,,1033,false,true,true,false,false,-1"
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run(
        ["soffice", profile, "--headless", "--convert-to", every_sheet, "out.xlsx"], cwd=tmp_path, check=True
    )
    shown = {path.stem: list(csv.reader(path.read_text().splitlines())) for path in tmp_path.glob("out-*.csv")}
    assert shown["out-Results"][1][:2] == ["=1+1", "2.500000"]
    assert shown["out-Totals"][1][2] == "1,234.50" and shown["out-Scenarios"][1][0] == "-10.0%"
