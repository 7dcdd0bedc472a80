"""The smooth fit inside bid and ask, and its derivatives."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, black_scholes, derivative, run_in_float32
from skews import (
    DIVIDEND,
    MATURITIES,
    QUOTES,
    RATE,
    SPOT,
    STRIKES,
    assert_free_of_arbitrage,
    model_of,
    quoted_option,
)

import jaxqmc as jq

slow = pytest.mark.slow
SPREADS = 0.002 + 0.0001 * np.broadcast_to(np.arange(-9, 6) ** 2, QUOTES.shape)
MIDS = QUOTES + 0.7 * SPREADS * np.random.default_rng(0).uniform(-1, 1, QUOTES.shape)
STALE = MIDS + 0.06 * (np.arange(QUOTES.size).reshape(QUOTES.shape) == 3 * 15 + 9)
TIMES = np.array([0.04, 0.15, 0.4, 0.75, 1.4, 2.5, 4.0])[:, None]
CASH = jq.Dividends([0.15, 1.7], [1.5, 3.0])


def fitted(model):
    return model.implied_volatility(MATURITIES[:, None], STRIKES)


def test_spreads_may_be_ragged_and_are_leaves_only_if_given():
    rows = [1, 2], [[90, 100, 110], [80, 120]], [[0.3, None, 0.2], [0.3, 0.2]]
    surface = jq.ImpliedSurface(*rows, [[0.01, None, 0.02], [0.03, 0]])
    np.testing.assert_equal(surface.spreads, [[0.01, np.nan, 0.02], [0.03, 0, np.nan]])
    assert [len(jax.tree.leaves(each)) for each in (jq.ImpliedSurface(*rows), surface)] == [2, 3]


@pytest.mark.filterwarnings("error")
def test_the_fit_is_inside_the_spreads_and_nearer_to_the_truth_than_the_mids():
    model = model_of(MIDS, SPREADS)
    assert np.all(abs(fitted(model) - MIDS) < 0.85 * SPREADS)
    assert np.std((fitted(model) - QUOTES) / SPREADS) < 0.8 * np.std((MIDS - QUOTES) / SPREADS)


@pytest.mark.filterwarnings("error")
def test_flat_quotes_stay_flat():
    np.testing.assert_allclose(fitted(model_of(0 * QUOTES + 0.2, SPREADS)), 0.2, atol=1e-5)


def test_a_stale_quote_is_left_out_by_name():
    with pytest.warns(
        UserWarning, match=r"1 of its 105 quotes was left out: volatilities\[3, 9\] .*strike 100\)"
    ) as said:
        model = model_of(STALE, SPREADS)
    assert len(said) == 1
    np.testing.assert_allclose(fitted(model), fitted(model_of(np.where(STALE == MIDS, MIDS, np.nan), SPREADS)))


@slow
def test_the_local_volatility_is_that_of_the_quotes_without_their_noise():
    spots = SPOT * np.exp(np.linspace(-0.5, 0.25, 40)[None] * np.sqrt(TIMES))
    found, truth = (model.local_volatility(TIMES, spots) for model in (model_of(MIDS, SPREADS), model_of()))
    np.testing.assert_allclose(found, truth, rtol=0.15)


@slow
@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.1, 1, 8]), st.sampled_from([0, 0.05]))
def test_any_fit_is_free_of_arbitrage_and_says_which_spreads_it_misses(seed, width, share):
    rng = np.random.default_rng(seed)
    spreads, wild = width * SPREADS * rng.uniform(0.5, 1.5, QUOTES.shape), rng.random(QUOTES.shape) < share
    mids = (QUOTES + spreads * rng.uniform(-0.9, 0.9, QUOTES.shape)) * np.where(wild, rng.choice([0.4, 2.5]), 1)
    mids[rng.random(QUOTES.shape) < 0.15] = np.nan
    with warnings.catch_warnings(record=True, action="always") as said:
        model = model_of(mids, spreads)
    np.testing.assert_allclose(model.repairs(), fitted(model) - mids, atol=1e-12)
    missed = np.sum(abs(np.asarray(fitted(model)) - mids) > spreads)
    assert missed <= 3 * wild.sum() and (missed > 0) <= len(said) <= wild.any()
    assert_free_of_arbitrage(model)


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spread", [0.0, 1e-4])
def test_narrow_spreads_come_close_to_interpolation(spread):
    np.testing.assert_allclose(fitted(model_of(QUOTES, 0 * SPREADS + spread)), QUOTES, rtol=0, atol=max(spread, 1e-5))


@slow
def test_a_stale_maturity_is_left_out():
    mids = MIDS * np.where(MATURITIES == 3, 0.5, 1)[:, None]
    with pytest.warns(UserWarning, match=r"of its 105 quotes were left out: .*volatilities\[5, "):
        model = model_of(mids, SPREADS)
    np.testing.assert_array_equal(abs(model.repairs()) > SPREADS, mids != MIDS)
    assert_free_of_arbitrage(model)


@slow
@pytest.mark.filterwarnings("error")
def test_the_forward_variance_stays_well_above_zero_where_the_spreads_allow():
    """The mids leave none between the two maturities."""
    surface = jq.ImpliedSurface([1.0, 1.1], [80, 90, 100, 110, 120], [[0.2] * 5, [0.2 / 1.1**0.5] * 5], 0.01)
    assert jq.LocalVolatility(100, 0.0, surface).local_volatility(1.05, np.geomspace(20, 400, 50)).min() > 0.05


@slow
def test_cash_dividends_keep_the_fit_inside_and_may_rule_quotes_out():
    with warnings.catch_warnings(action="error"):
        assert np.all(abs(fitted(model_of(MIDS, SPREADS, cash_dividends=CASH)) - MIDS) < SPREADS)
    with pytest.warns(UserWarning, match=r"left out: .*volatilities\[5, 0\]"):
        model = model_of(MIDS, SPREADS, cash_dividends=jq.Dividends([0.15, 4.0], [0.0, 25.0]))
    assert np.all(abs(fitted(model) - MIDS)[:, 8:] < SPREADS[:, 8:])
    with pytest.raises(ValueError, match="are worth the spot"):
        model_of(MIDS, SPREADS, cash_dividends=jq.Dividends([0.15, 4.0], [0.0, 120.0]))


def look_up(mids, spreads, spot, rate):
    """A number that depends on the whole surface."""
    model = model_of(mids, spreads, spot, rate, cash_dividends=CASH)
    return jnp.sum(model.local_volatility(TIMES, STRIKES[:, 6:12]))


INPUTS = STALE, SPREADS, SPOT, RATE


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
def test_the_derivatives_agree_with_differences():
    gradients, rng = jax.grad(look_up, range(4))(*INPUTS), np.random.default_rng(1)
    assert gradients[0][3, 9] == 0
    for index, (gradient, step) in enumerate(zip(gradients, (1e-7, 1e-7, 1e-4, 1e-6), strict=True)):
        direction = rng.standard_normal(np.shape(gradient))

        def moved(size, index=index, direction=direction):
            return look_up(*INPUTS[:index], INPUTS[index] + size * direction, *INPUTS[index + 1 :])

        assert np.sum(gradient * direction) == pytest.approx(float(derivative(moved, 0.0, step)), rel=1e-4)


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
def test_under_a_trace_the_fit_is_the_same_and_bad_spreads_give_nan():
    both = jax.value_and_grad(look_up)
    mapped = jax.jit(jax.vmap(both, (0, 0, None, None)))
    values, gradients = mapped(np.stack([STALE, MIDS, MIDS]), np.stack([SPREADS, SPREADS, -SPREADS]), SPOT, RATE)
    for index, mids in enumerate((STALE, MIDS)):
        value, gradient = both(mids, *INPUTS[1:])
        assert values[index] == pytest.approx(float(value), rel=1e-7)
        np.testing.assert_allclose(gradients[index], gradient, atol=1e-4 * abs(gradient).max())
    assert np.isnan(values[2])


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
def test_the_greeks_of_a_quoted_option_are_black_and_scholess():
    """The quotes stay put by strike as the spot moves, and so must the fit."""
    model, (option, _, _) = model_of(STALE, SPREADS), quoted_option(1, 8)
    inputs = {"spot": SPOT, "rate": RATE, "volatility": float(fitted(model)[1, 8]), "maturity": MATURITIES[1]}

    def expected(name, order=1):
        def value(x):
            return black_scholes(**inputs | {name: x}, strike=STRIKES[1, 8], dividend=DIVIDEND, kind="put")

        return derivative(value, inputs[name], 1e-3 * inputs[name], order)

    greeks = jq.greeks(option, model, paths=2**15)
    for estimate, truth in [
        (greeks.delta, expected("spot")),
        (greeks.gamma, expected("spot", 2)),
        (greeks.vega, expected("volatility")),
    ]:
        assert_agrees(estimate, truth, float(estimate.bias) + 0.02 * abs(truth), resolution=0.05)


@slow
def test_a_notes_vega_does_not_alternate_from_strike_to_strike():
    note = jq.Autocallable(jq.schedule(2.0, 8), [SPOT], coupon=0.02, coupon_barrier=0.8, knock_in=0.7)

    def vega(spreads):
        return np.asarray(jax.grad(lambda quotes: jq.price(note, model_of(quotes, spreads), paths=1024).value)(QUOTES))

    def zigzags(buckets):
        signs = np.sign(buckets) * (abs(buckets) > 0.01 * abs(buckets).max())
        flips = signs[:, 1:] * signs[:, :-1] < 0
        return np.sum(flips[:, 1:] & flips[:, :-1])

    smooth, rough = vega(2 * SPREADS), vega(None)
    assert zigzags(smooth) == 0 and zigzags(rough) > 5
    assert smooth.sum() == pytest.approx(rough.sum(), rel=0.05)


def check_float32(expected, slope):
    warnings.simplefilter("ignore")
    direction, both = np.cos(np.arange(15))[None], jax.value_and_grad(look_up)
    for value, gradient in (both(*INPUTS), jax.jit(both)(*INPUTS)):
        assert value.dtype == np.float32 and abs(value / expected - 1) < 1e-4, (value, expected)
        assert abs(np.sum(gradient * direction) / slope - 1) < 0.01, (np.sum(gradient * direction), slope)
    text = jax.export.export(jax.jit(both), platforms=["cuda"])(*INPUTS).mlir_module()
    assert "callback" not in text and "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@slow
@pytest.mark.filterwarnings("ignore:.*left out")
def test_float32_and_lowering_for_cuda():
    slope = derivative(lambda size: look_up(STALE + size * np.cos(np.arange(15)), *INPUTS[1:]), 0.0, 1e-7)
    run_in_float32(check_float32, look_up(*INPUTS), slope)


@slow
def test_the_plot_rings_only_the_quotes_that_the_fit_misses():
    with pytest.warns(UserWarning, match="left out"):
        figure = jq.plot_surfaces(model_of(STALE, SPREADS))
    rings = figure.axes[0].collections[2]
    assert rings.get_offsets().tolist() == [[100, 1]] and rings.get_label().startswith("outside bid and ask")


@slow
def test_a_books_market_may_have_spreads(tmp_path):
    surface = {
        "maturities": [0.5, 1],
        "strikes": [80, 100, 120],
        "volatilities": [[0.24, 0.2, None], [0.23, 0.2, 0.18]],
        "spreads": [["0.2%", 0.001, None], [0.002, 0.001, 0.002]],
    }
    book = {
        "version": 2,
        "market": {"rate": RATE, "underlyings": {"A": {"spot": SPOT, "dividend": DIVIDEND, "surface": surface}}},
        "trades": [{"product": {"type": "European", "strike": 100, "maturity": 1}, "underlyings": ["A"]}],
    }
    (tmp_path / "book.json").write_text(json.dumps(book))
    (trade,) = jq.load_book(tmp_path / "book.json")
    np.testing.assert_equal(trade.model.surface.spreads, [[0.002, 0.001, np.nan], [0.002, 0.001, 0.002]])
    totals = jq.book_risk([trade], greeks=True, paths=2**9)["totals"]
    vega = derivative(lambda x: black_scholes(SPOT, 100, RATE, x, 1.0, DIVIDEND), 0.2, 1e-4)
    buckets = np.array(totals["vega_by_quote"][0]["values"])
    assert buckets[1, 1] > 0.8 * vega and buckets.sum() == pytest.approx(vega, rel=0.02)
    assert buckets.sum() == pytest.approx(totals["underlyings"]["A"]["vega"], rel=1e-4)
