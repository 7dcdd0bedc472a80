"""A term of a book that says `solve`."""

import csv
import io
import json
import re

import numpy as np
import pytest
from oracles import black_scholes
from scipy import optimize

import jaxqmc as jq

HEADER = "id,product,kind,strike,maturity,spot,rate,volatility,Target Price\n"
FLAT = {"type": "BlackScholes", "spot": 100, "rate": 0.04, "volatility": 0.2}
STRIKE = optimize.brentq(lambda strike: black_scholes(100, strike, 0.04, 0.2, 1) - 5.5, 50, 200)


def test_every_format_solves(load):
    from test_workbooks import workbook

    row = "a,European,call,Solve,1,100,4%,20%,5.5\n"
    call = {"type": "European", "strike": "solve from 120", "maturity": 1}
    books = [HEADER + row, (HEADER + row).replace(",", ";").replace(".", ",")]
    books += [workbook({"Trades": [HEADER.strip().split(","), [*row.split(",")[:-1], 5.5]]})]
    for book in [*books, {"model": FLAT, "trades": [{"product": call, "target_price": 5.5}]}]:
        (trade,) = load(book)
        assert trade.product is None and "only jaxqmc price" in trade.error
        (found,) = jq.price_book([trade])
        assert found["solved_for"] == "strike"
        np.testing.assert_allclose([found["solution"], found["price"]], [STRIKE, 5.5], rtol=1e-9)


def test_the_command_shows_solutions_and_keeps_the_other_trades(run, tmp_path):
    price = black_scholes(100, 100, 0.04, 0.3, 1)
    lines = f"vol,European,call,100,1,100,4%,solve,{price}", "none,European,call,solve,1,100,4%,20%,-1"
    (tmp_path / "book.csv").write_text(HEADER + "\n".join([*lines, "plain,European,call,100,1,100,4%,30%,"]))
    status, out, _ = run("price", "book.csv", "--format", "csv")
    implied, none, plain = csv.DictReader(io.StringIO(out))
    assert status == 1 and "strike could not be solved for: target must be" in none["error"] and not plain["solution"]
    np.testing.assert_allclose([float(implied["solution"]), float(plain["price"])], [0.3, price], rtol=1e-9)
    assert re.search(r"volatility = +0\.(3000|2999)", run("price", "book.csv").out)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("solve,1,100,4%,20%,", "column target_price: strike says solve, so the trade needs a target_price"),
        ("solve,1,100,4%,solve,5", "only one term can be solved for, got 'strike', 'volatility'"),
        ("100,solve,100,4%,20%,5", "column maturity: a time cannot be solved for"),
        ("solve x,1,100,4%,20%,5", "column strike: 'x' is not a number"),
        ("solve,1,100,4%,-20%,5", "column volatility: volatility must"),
    ],
)
def test_refusals(load, row, message):
    assert message in jq.price_book(load(f"{HEADER}a,European,call,{row}\n"))[0]["error"]


def test_without_such_a_cell_the_target_is_ignored_as_it_always_was(load):
    with pytest.warns(UserWarning, match="ignored: 'Target Price'"):
        (trade,) = load(HEADER + 'solve,European,call,100,1,100,4%,20%,"5,5"\n')
    assert trade.product.strike == 100


@pytest.mark.slow
def test_a_par_coupon_rate_and_a_par_swap_rate(run, tmp_path):
    note = {"type": "Autocallable", "times": ["2027-06-30"], "initial": 100, "coupon_barrier": 0}
    note |= {"coupon": {"rate": "solve", "day_count": "ACT/365F", "start": "2026-06-30"}}
    swap = {"product": {"type": "Swap", "fixed_rate": "solve", "times": [1, 2]}, "target_price": 0}
    swap["model"] = {"type": "HullWhite", "rate": 0.04, "mean_reversion": 0.05, "volatility": 0.01}
    trades = [{"product": note, "target_price": 1}, swap]
    (tmp_path / "book.json").write_text(json.dumps({"valuation_date": "2026-06-30", "model": FLAT, "trades": trades}))
    for row in json.loads(run("price", "book.json", "--format", "json").out)["results"]:
        assert abs(row["solution"] - np.expm1(0.04)) <= 4 * row["solution_stderr"] + 1e-12 < 1e-5
