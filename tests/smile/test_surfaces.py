"""The three forms of a surface, the fit to quotes, and its repair. Nothing here is priced."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import black, derivative
from scipy import interpolate, optimize
from skews import (
    DIVIDEND,
    MATURITIES,
    QUOTES,
    RATE,
    SPOT,
    STRIKES,
    assert_free_of_arbitrage,
    changed,
    forward,
    model_of,
    ssvi,
)

import jaxqmc as jq
from jaxqmc._models.local.implied.displacement import displaced
from jaxqmc._models.local.implied.fit.blocks import Rows
from jaxqmc._models.local.implied.fit.quadratic_program import QuadraticProgram

NAN = np.nan
# One shape for all look-ups, which then share their programs.
TIMES = np.array([0.02, 0.07, 0.2, 0.4, 0.75, 1.4, 4.0])[:, None]
LEVELS = SPOT * np.exp(np.linspace(-0.45, 0.25, 15)[None] * np.sqrt(TIMES))
FLAT = [[0.2, 0.2], [0.2, 0.2]]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([0, 1], [90, 110], FLAT), ValueError, "maturities must hold at least one time, all after today"),
        (([], [90, 110], FLAT), ValueError, "maturities must hold"),
        (([2, 1], [90, 110], FLAT), ValueError, "maturities must be sorted"),
        (([1, 2], [110, 90], FLAT), ValueError, r"strikes must be sorted and not repeated, got 90.0 at strikes\[1\]"),
        (([1, 2], [0, 90], FLAT), ValueError, "strikes must be positive"),
        (([1, 2], [[90, 110], [90, NAN]], FLAT), ValueError, r"given for each quote, got nan at strikes\[1, 1\]"),
        (([1, 2], [90, 100, 110], FLAT), ValueError, r"got shape \(2, 2\) for strikes of shape \(3,\)"),
        (([1], [90, 110], [0.2, 0.2]), ValueError, "volatilities must be a matrix"),
        (([1], [90, 110], [[0.2, -0.2]]), ValueError, r"got -0.2 at volatilities\[0, 1\]"),
        (([1], [90, 110], [[0.2, 0]]), ValueError, "volatilities must be positive"),
        (([1], [90, 110], [[0.2, np.inf]]), ValueError, "positive and finite"),
        (([1], [90, 110], [[None, NAN]]), ValueError, "at least one quote"),
        (([1], [90, 110], [[0.2, "0.2"]]), TypeError, "volatilities must be a matrix"),
        (([1], [90, 110], [[0.2, [0.2]]]), TypeError, "volatilities must be a matrix"),
        (([1], [90, NAN, 80], [[0.2, NAN, 0.2]]), ValueError, r"sorted and not repeated, got 80.0 at strikes\[2\]"),
        (([1, 2], [90, 110], FLAT, -0.01), ValueError, "spreads must be zero or positive, and finite, got -0.01"),
        (([1, 2], [90, 110], FLAT, NAN), ValueError, "spreads must be given for each quote, got nan"),
        (([1, 2], [90, 110], FLAT, [[0, 0], [0, np.inf]]), ValueError, r"got inf at spreads\[1, 1\]"),
        (([1, 2], [90, 110], FLAT, [[0, 0], [0]]), ValueError, r"given for each quote, got nan at spreads\[1, 1\]"),
        (([1, 2], [90, 110], FLAT, [[0, 0]]), ValueError, r"spreads must be one number, .* got shape \(1, 2\)"),
        (([1, 2], [90, 110], FLAT, [0, 0]), ValueError, "spreads must be a number or a matrix"),
        (([1, 2], [90, 110], FLAT, "1%"), TypeError, "spreads must be a number or a matrix"),
    ],
)
def test_bad_quotes_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        jq.ImpliedSurface(*arguments)


def test_rows_may_differ_in_length():
    surface = jq.ImpliedSurface([1, 2], [[90, 100, 110], np.array([80, 120])], [[0.3, None, 0.2], [0.3, 0.2]])
    np.testing.assert_equal(surface.strikes, [[90, 100, 110], [80, 120, NAN]])
    np.testing.assert_equal(surface.volatilities, [[0.3, NAN, 0.2], [0.3, 0.2, NAN]])


def test_percentages_are_warned_of():
    with pytest.warns(UserWarning, match="Is it a percentage"):
        jq.ImpliedSurface([1], [90, 110], [[None, 20]])


def test_other_bad_arguments_are_refused():
    grid = jq.LocalSurface([0, 1], [90, 110], FLAT)
    model = jq.LocalVolatility(100, 0.0, grid)
    for error, message, call in [
        (ValueError, "spots must be sorted", lambda: jq.LocalSurface([0, 1], [110, 90], FLAT)),
        (ValueError, "a row for each of the 1 times", lambda: jq.LocalSurface([0], [90, 110], FLAT)),
        (ValueError, "volatilities must be zero or positive", lambda: jq.LocalSurface([0], [90], [[-0.1]])),
        (TypeError, "surface must be an ImpliedSurface", lambda: jq.LocalVolatility(100, 0.0, 0.2)),
        (ValueError, "3 for spot, 2 for surface", lambda: jq.LocalVolatility([1, 1, 1], 0.0, [grid, grid])),
        (TypeError, "to have repairs, got a LocalSurface", model.repairs),
        (ValueError, "asset must be less than the number of assets", lambda: model.local_volatility(1, 100, asset=1)),
        (ValueError, "spot must be positive", lambda: model.local_volatility(1, 0)),
        (TypeError, "model must be a LocalVolatility", lambda: jq.plot_surfaces(grid)),
        (ValueError, "at least two numbers", lambda: jq.plot_surfaces(model, times=[1])),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("count", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_a_local_surface_is_linear_inside_and_flat_outside(count):
    rng = np.random.default_rng(0)
    times, spots, values = [0.1, 1.0], np.sort(rng.uniform(70, 130, count)), rng.uniform(0.1, 0.4, (2, count))
    points = np.clip(TIMES, *times), np.clip(LEVELS, spots[0], spots[-1])
    model = jq.LocalVolatility(SPOT, RATE, jq.LocalSurface(times, spots, values))
    expected = interpolate.RegularGridInterpolator((times, spots), values)(points)
    np.testing.assert_allclose(model.local_volatility(TIMES, LEVELS), expected, rtol=1e-12)


@pytest.mark.filterwarnings("error")
def test_clean_quotes_are_interpolated():
    model = model_of()
    np.testing.assert_allclose(model.implied_volatility(MATURITIES[:, None], STRIKES), QUOTES, rtol=1e-12)
    between = np.sqrt(STRIKES * STRIKES[:, np.r_[1:15, 13]])
    expected = ssvi(MATURITIES[:, None], between)
    np.testing.assert_allclose(model.implied_volatility(MATURITIES[:, None], between), expected, atol=5e-4)


def dupire(model):
    """The formula in its first form, by differences of the undiscounted call prices."""

    def call(time, strike):
        return black(forward(time), strike, np.asarray(model.implied_volatility(time, strike)) * np.sqrt(time))

    step, growth = 1e-3 * LEVELS * np.sqrt(TIMES), RATE - DIVIDEND
    in_time = derivative(lambda time: call(time, LEVELS), TIMES, 1e-3 * TIMES)
    slope, bend = (derivative(lambda strike: call(TIMES, strike), LEVELS, step, order) for order in (1, 2))
    return np.sqrt(2 * (in_time + growth * (LEVELS * slope - call(TIMES, LEVELS))) / (LEVELS**2 * bend))


def test_the_local_volatility_is_dupires():
    np.testing.assert_allclose(model_of().local_volatility(TIMES, LEVELS), dupire(model_of()), rtol=1e-3)


def test_flat_smiles_give_the_forward_volatility_which_stays_after_the_last():
    levels = np.array([0.3, 0.25, 0.22, 0.2, 0.21, NAN, NAN])
    model = model_of(np.broadcast_to(levels[:, None], QUOTES.shape))
    forwards = np.sqrt(np.diff(levels**2 * MATURITIES, prepend=0) / np.diff(MATURITIES, prepend=0))
    expected = np.broadcast_to(forwards[[0, 0, 1, 2, 3, 4, 4], None], LEVELS.shape)
    np.testing.assert_allclose(model.local_volatility(TIMES, LEVELS), expected, rtol=1e-9)


@pytest.mark.slow
def test_the_local_volatility_stays_finite_long_after_the_last_maturity():
    values = np.asarray(model_of().local_volatility(100 * TIMES + 5, LEVELS))
    assert np.all((values > 0.05) & (values < 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1))
def test_any_quotes_may_be_missing(seed):
    rng = np.random.default_rng(seed)
    missing = (rng.random(QUOTES.shape) < rng.uniform(0, 0.35)) | (rng.random((len(QUOTES), 1)) < 0.3)
    missing[3, 4:13:4] = False
    quotes = np.where(missing, NAN, QUOTES)
    model = model_of(quotes)
    fitted = np.where(missing, NAN, model.implied_volatility(MATURITIES[:, None], STRIKES))
    np.testing.assert_allclose(fitted, quotes, atol=1e-5)
    np.testing.assert_allclose(model.repairs(), 0 * quotes, atol=1e-5)
    assert np.all(model.local_volatility(TIMES, LEVELS) > 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spreads", [None, 0.002])
@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1))
def test_maturities_may_have_only_one_or_two_quotes(spreads, seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([1, 2, 15], len(QUOTES), p=[0.4, 0.35, 0.25])
    quotes = np.where(rng.random(QUOTES.shape).argsort(axis=1) < counts[:, None], QUOTES, NAN)
    model = model_of(quotes, spreads)
    assert np.nanmax(abs(model.implied_volatility(MATURITIES[:, None], STRIKES) - quotes)) < (spreads or 1e-5)
    assert_free_of_arbitrage(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spreads", [None, 0.002])
def test_a_lone_quote_takes_its_smile_from_the_neighbours(spreads):
    quotes = QUOTES.copy()
    quotes[4, np.arange(15) != 9] = NAN
    fitted = model_of(quotes, spreads).implied_volatility(MATURITIES[:, None], STRIKES)
    np.testing.assert_allclose(fitted[4], QUOTES[4], rtol=0.1)


@pytest.mark.slow
def test_thousands_of_noisy_mids_are_repaired_or_refused():
    maturities = MATURITIES[[1, 3, 4, 6]]
    strikes = SPOT * np.exp(np.linspace(-0.8, 0.5, 500)[None] * np.sqrt(maturities)[:, None])
    noise = np.random.default_rng(0).uniform(-5e-4, 5e-4, strikes.shape)
    quotes = ssvi(maturities[:, None], strikes) + noise
    with pytest.warns(UserWarning, match="small butterfly"):
        model = jq.LocalVolatility(SPOT, RATE, jq.ImpliedSurface(maturities, strikes, quotes), DIVIDEND)
    assert abs(model.repairs()).max() < 0.001
    # The quotes end nearer to the truth than they began.
    assert np.sum(np.square(model.repairs() + noise)) < np.sum(noise**2)
    assert_free_of_arbitrage(model)
    quotes[2, 123] += 0.1
    with pytest.raises(ValueError, match=r"butterfly .*: volatilities\[2, 123\]"):
        jq.LocalVolatility(SPOT, RATE, jq.ImpliedSurface(maturities, strikes, quotes), DIVIDEND)


def crossed(amount):
    """The three-year smile, at the total variance of the two-year one less an amount of volatility."""
    quotes, moneyness = QUOTES.copy(), STRIKES[5] / forward(3.0)
    quotes[5] = ssvi(2.0, moneyness * forward(2.0)) * np.sqrt(2 / 3) - amount
    return quotes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        (
            changed((3, 9), 0.02),
            r"small butterfly arbitrage.*most: volatilities\[3, 9\] .*maturity 1, strike 100\) by -",
        ),
        (crossed(0.002), "small calendar"),
        (QUOTES + 0.003 * np.random.default_rng(1).standard_normal(QUOTES.shape), "small butterfly"),
    ],
    ids=["butterfly", "calendar", "noise"],
)
def test_a_small_arbitrage_is_repaired(quotes, message):
    with pytest.warns(UserWarning, match=message) as caught:
        model = model_of(quotes)
    assert len(caught) == 1 and 1e-4 < abs(model.repairs()).max() <= 0.005
    fitted = model.implied_volatility(MATURITIES[:, None], STRIKES)
    np.testing.assert_allclose(fitted, quotes + model.repairs(), rtol=1e-10)
    assert_free_of_arbitrage(model)
    assert np.all(model.local_volatility(TIMES, LEVELS) > 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        (changed((3, 9), 0.05), r"has a butterfly .*: volatilities\[3, 9\] = 0.25.* \(maturity 1, strike 100\)"),
        (changed((3, 9), -0.05), r"has a butterfly .*: volatilities\[3, 9\]"),
        (changed((1, 4), 2.0), r"arbitrage .*volatilities\[1, 4\]"),
        (crossed(0.03), r"has a calendar .*volatilities\[5, "),
    ],
    ids=["high", "low", "absurd", "calendar"],
)
def test_a_large_arbitrage_is_refused_by_name(quotes, message):
    with pytest.raises(ValueError, match=message):
        model_of(quotes)


@pytest.mark.slow
def test_under_a_trace_a_repair_is_the_same_and_a_refusal_is_nan():
    look_up = jax.jit(lambda quotes: model_of(quotes).local_volatility(TIMES, LEVELS))
    with pytest.warns(UserWarning):
        expected = model_of(changed((3, 9), 0.02)).local_volatility(TIMES, LEVELS)
    np.testing.assert_allclose(look_up(changed((3, 9), 0.02)), expected, rtol=1e-5)
    assert np.isnan(look_up(changed((3, 9), 0.05))).all() and np.isnan(look_up(changed((3, 9), -1.0))).all()


@pytest.mark.slow
def test_dividends_that_rule_out_a_quote_are_refused():
    with pytest.raises(ValueError, match=r"cash_dividends rule out.*volatilities\[5, 0\]"):
        model_of(cash_dividends=jq.Dividends([4.0], [25.0]))
    with pytest.raises(ValueError, match="are worth the spot"):
        model_of(cash_dividends=jq.Dividends([4.0], [120.0]))


@pytest.mark.slow
@given(st.floats(0.005, 1.2), st.floats(-12, 12), st.floats(-0.5, 0.3))
def test_a_displaced_volatility_keeps_the_price(deviation, distance, share):
    strike = np.exp(np.clip(distance * deviation, -2, 2))
    amount, kind = share * min(strike, 1), "call" if strike > 1 else "put"
    price = black(1, strike, deviation, kind)
    expected = optimize.brentq(lambda x: black(1 - amount, strike - amount, x, kind) - price, 1e-3, 9, xtol=1e-14)
    assert jax.jit(displaced)(*np.array([deviation, 1, strike, amount])) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_quadratic_program_agrees_with_scipy():
    rng = np.random.default_rng(0)
    values, slopes = rng.normal(0, 0.1, (3, 2)), rng.standard_normal((3, 2, 8))
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True)

    def conditions(x):
        x = x.reshape(3, 4)
        return (values + np.einsum("rcn,rn->rc", slopes, np.hstack([np.pad(x, ((1, 0), (0, 0)))[:-1], x]))).ravel()

    expected = optimize.minimize(
        lambda x: x @ x, np.zeros(12), constraints={"type": "ineq", "fun": conditions}, tol=1e-14
    )
    squares = Rows(np.zeros((3, 4)), np.ones((3, 4, 1)), np.tile(np.arange(4, 8)[:, None], (3, 1, 1)))
    rows = Rows(values, slopes * (np.arange(8) >= [[[4]], [[0]], [[0]]]), np.tile(np.arange(8), (3, 2, 1)))
    program = QuadraticProgram(squares, np.ones((3, 4)), rows, np.zeros((3, 2)), np.full((3, 2), 1e12))
    assert abs(expected.x).max() > 0.01
    for solution in (program.solve_on_host(4), jax.jit(QuadraticProgram.solve, static_argnums=1)(program, 4)):
        np.testing.assert_allclose(solution.x.ravel(), expected.x, atol=1e-6)


@pytest.mark.slow
def test_the_plot_shows_both_surfaces_and_the_repairs(tmp_path):
    with pytest.warns(UserWarning):
        model = model_of(changed((3, 9), 0.02) + np.where(STRIKES < 20, NAN, 0))
    figure = jq.plot_surfaces(model, times=TIMES[:, 0], spots=LEVELS[-1])
    (implied, quotes, repairs), (local,) = (axes.collections for axes in figure.axes[:2])
    np.testing.assert_allclose(implied.get_array(), 100 * model.implied_volatility(TIMES, LEVELS[-1:]))
    np.testing.assert_allclose(local.get_array(), 100 * model.local_volatility(TIMES, LEVELS[-1:]))
    assert len(quotes.get_offsets()) == np.sum(STRIKES >= 20) and [100, 1] in repairs.get_offsets().tolist()
    for surface in (jq.LocalSurface([0], [100], [[0.2]]), lambda time, spot: 2 / spot**0.5):
        figure = jq.plot_surfaces(jq.LocalVolatility(SPOT, RATE, surface))
        figure.savefig(tmp_path / "local.png")
        assert figure.axes[0].get_title() == "Local volatility"
