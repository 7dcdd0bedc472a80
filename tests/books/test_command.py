"""The `jaxqmc price` command."""

import csv
import json
import os
import signal
import types
from pathlib import Path

import jax
import pytest
from samples import BAD, GOOD, MODEL, OPTION, QUICK

import jaxqmc as jq
from jaxqmc._books.price import rows
from jaxqmc._cli import outputs


@pytest.mark.compatibility
def test_the_table_names_device_and_precision(run, book):
    status, out, err = run("price", book(GOOD), *QUICK, "--seed", 5)
    value, _, stderr = str(jq.price(OPTION, MODEL, method="forward", paths=256, key=5)).split()[:3]
    assert (status, err) == (0, "")
    assert out.splitlines()[1].split() == ["good", value, stderr, "16", "x", "256", "forward"]
    assert jax.devices()[0].device_kind in out and "float64" in out


def test_json_has_an_error_in_place_of_a_failed_price(run, book):
    status, out, err = run("price", book(BAD, GOOD), *QUICK, "--format", "json", "--replicates", 1)
    document = json.loads(out, parse_constant=pytest.fail)
    bad, good = document["results"]
    assert (status, document["version"], document["precision"]) == (1, 1, "float64")
    assert list(bad) == ["id", "error"] and bad["error"].startswith("row 2, column volatility")
    assert good["price"] == pytest.approx(6.7, abs=0.5) and good["stderr"] is None
    assert bad["error"] in err and "1 of 2 trades failed" in err


def test_each_greek_goes_to_its_own_columns(run, book, monkeypatch):
    # Any distinct estimates will do, and these need no further compiling.
    names = ("price", *rows.GREEKS)
    estimates = {name: jq.price(OPTION, MODEL, method="forward", paths=256, key=key) for key, name in enumerate(names)}
    monkeypatch.setattr(rows, "greeks", lambda *_, **__: types.SimpleNamespace(**estimates))
    (row,) = csv.DictReader(run("price", book(GOOD), "--greeks", "--format", "csv").out.splitlines())
    for name in rows.GREEKS:
        assert float(row[name]) == float(estimates[name])
        assert float(row[f"{name}_stderr"]) == float(estimates[name].stderr)


@pytest.mark.slow
def test_greeks_go_to_a_csv_file(run, book):
    status, out, _ = run("price", book(GOOD, BAD), *QUICK, "--greeks", "--output", "out.CSV")
    good, bad = csv.DictReader(Path("out.CSV").read_text().splitlines())
    expected = jq.greeks(OPTION, MODEL, method="forward", paths=256)
    assert (status, out, bad["delta"], good["converged"]) == (1, "", "", "true")
    for name in rows.GREEKS:
        assert float(good[name]) == pytest.approx(float(getattr(expected, name)))
        assert float(good[f"{name}_stderr"]) == pytest.approx(float(getattr(expected, name).stderr))
    assert sorted(os.listdir()) == ["book.csv", "out.CSV"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: No such file"),
        (["book.csv", "--paths", 1000], "1024"),
        (["book.csv", "--paths", "many"], "whole number"),
        (["book.csv", "--method", "brige"], "Did you mean 'bridge'"),
        (["book.csv", "--tolerance", "nan"], "tolerance"),
        (["book.csv", "--tol", 1], "unrecognized"),
        (["book.csv", "--valuation-date", "soon"], "not a date"),
        (["book.csv", "--encoding", "rot13"], "text encoding"),
        (["book.csv", "--output", "./book.csv"], "the book itself"),
        (["book.csv", "--output", "nowhere/out.csv"], "nowhere/out.csv: No such file"),
        (["book.csv", "--output", "."], "folder"),
    ],
)
def test_bad_files_and_flags_stop_before_pricing(run, book, monkeypatch, arguments, message):
    monkeypatch.setattr(rows, "price", lambda *_, **__: pytest.fail("priced"))
    book(GOOD)
    status, out, err = run("price", *arguments)
    assert (status, out) == (2, "") and message in err


def test_warnings_go_to_standard_error(run, book):
    status, _, err = run("price", book(GOOD, GOOD.replace("0.2", "20")), *QUICK)
    assert status == 0
    assert "jaxqmc: warning: several trades" in err and "jaxqmc: warning: good: volatility" in err


def test_ctrl_c_writes_what_is_priced(run, book, monkeypatch):
    def price(product, model, **keywords):
        if product.strike == 90:
            raise KeyboardInterrupt
        return jq.price(product, model, **keywords)

    monkeypatch.setattr(rows, "price", price)
    status, _, err = run("price", book(GOOD, "late,Asian,call,90,1,4,100,0,0.2"), *QUICK, "--output", "out.json")
    first, second = json.loads(Path("out.json").read_text())["results"]
    assert status == 130 and "after 1 of 2 trades" in err
    assert "price" in first and "interrupted" in second["error"]


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_during_the_writing_loses_nothing(run, book, monkeypatch, presses):
    def write(path, content):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        Path(path).write_bytes(content)

    monkeypatch.setattr(outputs, "write_file", write)
    status, out, _ = run("price", book(GOOD), *QUICK, "--output", "out.json")
    assert status == 130 and "price" in json.loads(out if presses > 1 else Path("out.json").read_text())["results"][0]
