"""The forwards, curves and volatilities of a chain, against those that made its prices."""

import math
import random

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_chains import (
    DAYS,
    SPOT,
    YIELD,
    changed,
    day,
    discount,
    forward,
    options,
    plain,
    read,
    tree_options,
    volatility,
    yahoo,
)
from oracles import QUICK, black, run_python

import jaxqmc as jq

pytestmark = pytest.mark.filterwarnings("error")
MADE = options()


def integral(curve, maturity):
    edges = np.minimum([0, *curve.times[:-1], np.inf], maturity)
    return np.diff(edges) @ curve.values


def quotes(chain):
    """The row, maturity, strike, volatility and spread of each."""
    surface = chain.surface
    for row, column in np.argwhere(np.isfinite(surface.volatilities)):
        cells = (table[row, column] for table in (surface.strikes, surface.volatilities, surface.spreads))
        yield row, surface.maturities[row], *cells


def reasons(chain):
    return {((x.expiry - day(0)).days, x.strike, x.kind): x.reason for x in chain.dropped}


def assert_true_market(chain, days=DAYS, error=0.01):
    assert chain.expiries == tuple(map(day, days)) and chain.surface.maturities == tuple(n / 365 for n in days)
    for maturity in chain.surface.maturities:
        interest, paid = integral(chain.rate, maturity), integral(chain.dividend, maturity)
        assert SPOT * math.exp(interest - paid) == pytest.approx(forward(maturity), abs=error)
        assert math.exp(-interest) == pytest.approx(discount(maturity), abs=error / 20)


def test_a_clean_chain():
    chain = read(MADE)
    assert_true_market(chain)
    assert chain.dropped == () and np.isfinite(chain.surface.volatilities).sum() == len(MADE) // 2
    for _, maturity, strike, middle, spread in quotes(chain):
        assert abs(middle - volatility(maturity, strike / forward(maturity))) < spread
    assert integral(chain.dividend, 5) == pytest.approx(5 * YIELD, abs=0.002)
    assert "2026-03-20" in str(chain) and "Chain" in str(jax.tree.map(lambda _: 0, chain))


def test_a_volatility_less_and_plus_its_spread_is_the_bid_and_the_ask():
    chain, listed = read(MADE), {x[:3]: x for x in MADE}
    for row, maturity, strike, middle, spread in quotes(chain):
        kind = "put" if strike < chain.forwards[row] else "call"
        prices = [
            black(chain.forwards[row], strike, x * maturity**0.5, kind) for x in (middle - spread, middle + spread)
        ]
        assert chain.discounts[row] * np.array(prices) == pytest.approx(
            listed[chain.expiries[row], strike, kind][3:5], abs=1e-10
        )


@pytest.mark.parametrize(
    ("where", "change", "reason"),
    [
        ((74, 80, "put"), lambda x: x._replace(bid=0), "no bid"),
        ((74, 80, "put"), lambda x: x._replace(bid=""), "no bid"),
        ((74, 80, "put"), lambda x: x._replace(bid="NaN", ask="-"), "no bid or ask"),
        ((74, 105, "call"), lambda x: x._replace(ask=0), "no ask"),
        ((165, 95, "put"), lambda x: x._replace(bid=x.ask, ask=x.bid), "crossed"),
        ((165, 95, "put"), lambda x: x._replace(bid=-1), "negative"),
        ((165, 120, "call"), lambda x: x._replace(ask=999), "more than the option can be worth"),
        ((165, 85, "call"), lambda x: x.moved(-4), "off put-call parity"),
        ((165, 100, "call"), lambda x: x.moved(1), "off put-call parity"),
        ((347, 90, "put"), lambda x: x.moved(1.5), "stale"),
        ((347, 90, "put"), lambda x: x.moved(-1.5), "stale"),
        ((347, 120, "call"), lambda x: x.moved(3), "stale"),
    ],
)
def test_a_bad_quote_is_dropped_and_does_no_harm(where, change, reason):
    chain = read(changed(MADE, change, *where))
    assert_true_market(chain)
    assert reason in reasons(chain)[where]
    assert {key[:2] for key in reasons(chain)} == {where[:2]}
    assert all(x.place.startswith("file: row ") and x.reason in str(x) for x in chain.dropped)


def test_repeated_rows():
    chain = read([*MADE, MADE[3], MADE[5].moved(2)])
    assert_true_market(chain)
    assert [x.reason for x in chain.dropped if x.kind == "put"] == [
        "a repeat of another row",
        *["another row has a different price for it"] * 2,
    ]
    assert_true_market(read(MADE, MADE))


def test_expiries_of_today_and_before():
    old = [x._replace(expiry=day(n)) for n in (-3, 0) for x in MADE[:18]]
    chain = read(old + MADE)
    assert_true_market(chain)
    assert reasons(chain) == {(-3, None, None): "it has expired", (0, None, None): "it expires today"}


@pytest.mark.parametrize(("root", "reason"), [("ABCW", "taken from the root ABC"), ("ABC1", "corporate action")])
def test_one_root_is_kept(root, reason):
    others = [x.moved(0.3)._replace(root=root) for x in MADE[4:14]]
    chain = read(yahoo(others + MADE))
    np.testing.assert_array_equal(chain.surface.volatilities, read(MADE).surface.volatilities)
    assert len(chain.dropped) == 10 and all(reason in x.reason for x in chain.dropped)


def scattered(days):
    """Each quote is of another day's spot."""
    chains = [options(days=[days], spot=spot) for spot in np.linspace(90, 110, 18)]
    random.Random(1).shuffle(chains)
    return [chain[n] for n, chain in enumerate(chains)]


@pytest.mark.parametrize(
    "stale",
    [
        scattered(700),
        scattered(30),
        options([120], spot=98),
        options([120], spot=102),
        options([30], spot=98),
        options([700], rate=0.3),
    ],
    ids=["last", "first", "low", "high", "low and first", "absurd rate"],
)
def test_a_stale_expiry(stale):
    chain = read(MADE + stale)
    assert_true_market(chain)
    (entry,) = chain.dropped
    assert (entry.expiry, entry.strike) == (stale[0].expiry, None) and entry.reason.startswith("stale")


def test_a_large_dividend_is_no_stale_expiry():
    made = options([30, 60]) + options([67, 95, 200], spot=96)
    chain = read(made)
    assert chain.forwards == pytest.approx(
        [forward(n / 365, 100 if n < 65 else 96) for n in (30, 60, 67, 95, 200)], abs=0.01
    )


def test_short_expiries_get_sensible_rates_and_their_own_forwards():
    days = (1, 2, 3, 4, 7, 8, 14, 30, 91, 365)
    chain = read(options(days, np.arange(90, 110.5, 0.5), half=0.01, share=0.005, random=random.Random(0)))
    assert chain.forwards == pytest.approx([forward(n / 365) for n in days], abs=0.02)
    assert abs(chain.rate.values - 0.04).max() < 0.01


def test_a_rate_that_the_quotes_leave_open_is_warned_of_or_given():
    made = options([3], range(98, 103))
    with pytest.warns(UserWarning, match="give rate"):
        assert abs(read(made).rate.values[0]) < 0.1
    assert read(made, rate=0.04).discounts == pytest.approx([math.exp(-0.04 * 3 / 365)], abs=1e-15)
    with pytest.raises(ValueError, match="give rate"):
        read(options(strikes=[100]))
    assert_true_market(read(options(strikes=[100]), rate=jq.Curve([0.5, 1], [0.041, 0.0438])))


def test_a_spot_of_another_time_is_warned_of():
    with pytest.warns(UserWarning, match=r"give spot=99\.9"):
        chain = read(options([7, *DAYS], range(90, 111)), spot=101)
    assert chain.dividend.values[-1] == pytest.approx(YIELD, abs=0.001)


@pytest.mark.parametrize(("rate", "dividend"), [(0.05, 0.0), (0.04, 0.02), (0.01, 0.05)])
@pytest.mark.parametrize("share", [0.0, 0.005])
def test_early_exercise_is_warned_of(rate, dividend, share):
    terms = (91, 182, 365, 730), range(70, 135, 5), rate, dividend
    assert len(read(tree_options(*terms, american=False, share=share)).expiries) == 4
    with pytest.warns(UserWarning, match="look American"):
        chain = read(tree_options(*terms, share=share))
    assert len(chain.expiries) == 4
    assert chain.forwards == pytest.approx(SPOT * np.exp((rate - dividend) * np.array(terms[0]) / 365), rel=0.02)
    assert integral(chain.rate, 1) == pytest.approx(rate, abs=0.015)


@pytest.mark.parametrize("days", [(11,), (4, 11, 32, 165, 347)])
def test_exercise_before_a_dividend_is_warned_of_and_is_no_stale_expiry(days):
    made = tree_options(days, range(70, 131), 0.045, 0.0, share=0.015, cash=[(9, 1.0)])
    with pytest.warns(UserWarning, match="look American|Unless a dividend is due") as caught:
        chain = read(made)
    assert "look American" in str(caught[0].message)
    assert chain.forwards == pytest.approx([(100 - (n > 9)) * math.exp(0.045 * n / 365) for n in days], rel=0.006)


def test_noise_on_a_few_strikes_is_not_taken_for_early_exercise():
    for seed in range(40):
        read(options((347, 500, 700), range(85, 115 + 5 * (seed % 4), 5), half=0.05, random=random.Random(seed)))


def test_a_rate_far_below_zero_is_warned_of():
    with pytest.warns(UserWarning, match="interest rate of -2.8%"):
        read(options(rate=-0.03))


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    spot=st.sampled_from([40.0, 100.0, 6500.0]),
    rate=st.floats(-0.01, 0.12),
    dividend=st.floats(0, 0.06),
    days=st.sets(st.integers(20, 900), min_size=1, max_size=4),
)
def test_noise_and_stale_quotes_leave_the_market_right(seed, spot, rate, dividend, days):
    draw, days = random.Random(seed), sorted({365, *days})
    made = options(days, (spot * np.linspace(0.7, 1.3, 41)).round(2), spot, rate, dividend, 2e-4 * spot, 0.003, draw)
    made = [
        x.moved(spot * draw.uniform(0.005, 0.05))
        if (x.kind == "call") == (x.strike < spot) and draw.random() < 0.15
        else x
        for x in made
    ]
    draw.shuffle(made)
    chain = read(made, spot=spot)
    assert chain.surface.maturities == tuple(n / 365 for n in days)
    for maturity, found, factor in zip(chain.surface.maturities, chain.forwards, chain.discounts, strict=True):
        assert found == pytest.approx(forward(maturity, spot, rate, dividend), rel=1e-3)
        assert factor == pytest.approx(discount(maturity, rate), abs=4e-3)
    kept = {(chain.expiries[row], strike) for row, _, strike, *_ in quotes(chain)}
    assert kept | {x[:2] for x in chain.dropped} == {x[:2] for x in made}


@pytest.mark.slow
def test_the_model_reprices_every_quote():
    chain = read(MADE)
    model = jq.LocalVolatility(chain.spot, chain.rate, chain.surface, chain.dividend)
    _, maturities, strikes, middles, spreads = np.array(list(quotes(chain))).T
    assert np.all(abs(np.asarray(model.implied_volatility(maturities, strikes)) - middles) <= spreads + 1e-9)


@pytest.mark.slow
def test_single_precision_reads_the_same_and_pandas_is_not_imported(tmp_path):
    (tmp_path / "chain.csv").write_text(plain(MADE))
    code = "import sys, jaxqmc as jq; print(jq.read_chain(sys.argv[1], '2026-01-05', 100).surface.volatilities.sum())"
    output = run_python(f"{code}; assert 'pandas' not in sys.modules", str(tmp_path / "chain.csv"), **QUICK)
    assert float(output) == pytest.approx(read(MADE).surface.volatilities.sum(), abs=1e-12)
