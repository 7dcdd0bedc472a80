"""Results as CSV and as a table."""

import csv
import io

import pytest

from jaxqmc._books.write.results import as_csv
from jaxqmc._books.write.table import as_table

ROW = {"price": -1.5, "stderr": 0.01, "paths": 2, "replicates": 2, "method": "forward", "converged": True}


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1"])
def test_an_id_like_a_formula_stays_text(name):
    (row,) = csv.DictReader(io.StringIO(as_csv([{"id": name, **ROW}], greeks=False), newline=""))
    assert row["id"][0] == "'" and row["price"] == "-1.5"


@pytest.mark.parametrize("column", ["id", "method", "warning", "error"])
@pytest.mark.parametrize("separator", ",;\t| ")
def test_no_formula_starts_wherever_a_spreadsheet_splits(column, separator):
    formulas = ["=1+1", '"=1+1"', " =1+1", "\t=1+1"]
    texts = [f"a{mark}{formula}" for mark in ",;\t| \n\r" for formula in formulas]
    if separator != " ":
        texts += [f"a{mark}{formula}" for mark in ";\t|\n" for formula in ("+A1", "-A1", "@SUM(A1)")]
    written = as_csv([{"id": "x", **ROW, "price": 1.5, column: text} for text in texts], greeks=False)
    for line in csv.reader(io.StringIO(written, newline=""), delimiter=separator):
        assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in line), line


@pytest.mark.parametrize("text", ["a;b", "a\tb", 'say "a, b"', "two\nlines", "up-and-out", "xi = 2, got [1, -0.2]"])
def test_other_text_reads_back_unchanged(text):
    written = as_csv([{"id": text, **ROW, "delta": [-1.0, None]}], greeks=True)
    (row,) = csv.DictReader(io.StringIO(written, newline=""))
    assert (row["id"], row["delta"]) == (text, "[-1.0, null]")


def test_a_cell_with_a_semicolon_is_quoted():
    assert as_csv([{"id": "a;=1+1", **ROW}], greeks=False).splitlines()[1].startswith('"a;\'=1+1",-1.5,')


def test_the_table_shows_greeks_by_asset_and_no_control_characters():
    table = as_table([{"id": "a\x1b[2J\nb", **ROW, "gamma": [[1, 2], [3, None]], "gamma_stderr": [[0.1] * 2] * 2}], "")
    lines = [line.split() for line in table.splitlines()]
    assert lines[1][0] == r"a\x1b[2J\nb"
    assert lines[4:6] == [["gamma[1,", "0]", "3.00", "0.10"], ["gamma[1,", "1]", "nan", "0.1"]]


def test_a_bias_has_the_last_column_and_shows_in_the_table_unless_it_is_zero():
    exact, biased = {"id": "a", **ROW, "bias": 0.0}, {"id": "b", **ROW, "bias": 0.5}
    header, _, line = as_csv([exact, biased], greeks=False).splitlines()
    assert header == "id,price,stderr,paths,replicates,method,converged,warning,error,bias" and line.endswith(",0.5")
    assert "bias" not in as_table([exact], "")
    assert as_table([exact, biased], "").splitlines()[2].split()[:4] == ["b", "-1.50", "0.010", "0.50"]
