"""Quotes reprice however rough they are, and an exotic's bias holds what the steps cannot resolve."""

import functools
import warnings

import backward
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, black, derivative, run_in_float32
from scipy import stats
from skews import model_of

import jaxqmc as jq
from jaxqmc._models.local.distribution import Axis, Tails, prices_of
from jaxqmc._simulation.dynamics import traced

pytestmark = pytest.mark.filterwarnings("ignore:.*was repaired")
slow = pytest.mark.slow

MATURITIES, STRIKES = np.array([0.25, 0.5, 1, 1.5, 2]), np.arange(80.0, 116, 5)
# A step in each smile, which grows until the density is all but 0 beside it.
STEPPED = 0.30 - 0.001 * (STRIKES - 100) + 0.006 * MATURITIES[:, None] * (STRIKES >= 100)
WIDEST = 5e-4 * 100


def rough(volatilities=STEPPED, spot=100.0, rate=0.0, **keywords):
    return jq.LocalVolatility(spot, rate, jq.ImpliedSurface(MATURITIES, STRIKES, volatilities), **keywords)


def quoted(model, strike, maturity, kind="put", forward=100.0, asset=0):
    """Black's price at the fitted volatility, without a rate."""
    return black(forward, strike, float(model.implied_volatility(maturity, strike, asset)) * np.sqrt(maturity), kind)


def assert_reprices(estimate, expected):
    low, high = estimate.interval()
    assert high - low <= 2 * WIDEST
    assert_agrees(estimate, expected, float(estimate.bias), resolution=0, floor=2 * WIDEST)


@given(st.floats(0.02, 0.8), st.floats(-1, 1))
@settings(max_examples=10)
def test_masses_on_the_nodes_give_blacks_prices_and_chances(deviation, shift):
    normals = np.linspace(-8, 8, 20_001) + 1e-4 * shift

    @jax.jit
    def summaries(deviation):
        axis = Axis.between(deviation / 2, deviation)
        masses = axis.masses(deviation * normals - deviation**2 / 2, stats.norm.pdf(normals) * 8e-4)
        return axis.nodes(), prices_of(axis.nodes(), masses), Tails.of(masses).below

    nodes, prices, below = map(np.asarray, summaries(deviation))
    expected = np.minimum(*(black(1, np.exp(nodes), deviation, kind) for kind in ("call", "put")))
    np.testing.assert_allclose(prices, expected, atol=2e-5 * deviation)
    np.testing.assert_allclose(below, stats.norm.cdf(nodes / deviation + deviation / 2), atol=2e-5)


@pytest.mark.optimised
def test_the_puts_on_a_stepped_smile_reprice():
    """Plain steps miss these by up to 0.3, at any length."""
    model = rough()
    for strike in (85.0, 95.0, 100.0):
        assert_reprices(jq.price(jq.European(strike, 2.0, "put"), model), quoted(model, strike, 2.0))


@slow
@pytest.mark.optimised
@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
def test_noisy_quotes_reprice_at_any_level(seed):
    rng = np.random.default_rng(seed)
    model = rough(rng.uniform(0.15, 0.6) - 0.001 * (STRIKES - 100) + rng.uniform(-0.002, 0.002, STEPPED.shape))
    for kind in ("call", "put"):
        strike, maturity = rng.choice(STRIKES), rng.choice([0.25, 2.0])
        assert_reprices(jq.price(jq.European(strike, maturity, kind), model), quoted(model, strike, maturity, kind))


@pytest.mark.optimised
@pytest.mark.parametrize(("level", "skew"), [(0.3, 0.2), (0.8, 0.05)])
def test_long_options_in_the_money_stay_narrow(level, skew):
    """With the model's usual steps, their half-widths pass the limit."""
    maturities, x = np.array([0.1, 0.5, 1, 2, 5]), np.linspace(-1.5, 1.2, 8)[None]
    strikes = 100 * np.exp(x * level * np.sqrt(maturities)[:, None])
    quotes = level * (1 - skew * x + 0.04 * x**2) + 0.003 * np.random.default_rng(1).standard_normal(strikes.shape)
    model = jq.LocalVolatility(100.0, 0.0, jq.ImpliedSurface(maturities, strikes, quotes))
    for strike in strikes[-1, -3:]:
        assert_reprices(jq.price(jq.European(strike, 5.0, "put"), model), quoted(model, strike, 5.0))


@slow
@pytest.mark.optimised
def test_the_intervals_cover():
    model, option = rough(), jq.European(95.0, 2.0, "put")
    expected, intervals = quoted(model, 95.0, 2.0), [jq.price(option, model, key=key).interval() for key in range(40)]
    assert sum(bool(low <= expected <= high) for low, high in intervals) >= stats.binom.ppf(0.001, 40, 0.95)


@slow
@pytest.mark.optimised
def test_more_paths_do_not_hide_the_matchings_own_error():
    """Here that error is 1.5e-4, which is several standard errors."""
    model = rough()
    estimate = jq.price(jq.European(85.0, 2.0, "put"), model, paths=2**17)
    assert 3e-4 < estimate.bias < 0.005
    assert_reprices(estimate, quoted(model, 85.0, 2.0))


def test_a_smooth_skew_takes_plain_steps_unless_the_payoff_is_terminal():
    products = jq.Asian(100.0, [0.25, 0.5]), jq.European(100.0, 0.5)
    matched = [traced(model, each._reads_one_date())._reads_out for model in (model_of(), rough()) for each in products]
    assert matched == [False, True, True, True]


def test_only_a_sum_of_terminal_payoffs_is_terminal():
    options = [jq.European(100.0, 0.25), jq.European(100.0, 0.5)]
    assert jq.Portfolio(options, [1, 1])._reads_one_date()
    assert not jq.Portfolio([options[0], jq.Asian(100.0, [0.25, 0.5])], [1, 1])._reads_one_date()
    assert not jq.Barrier(options[1], "out", lower=80, continuous=True)._reads_one_date()


@slow
@pytest.mark.optimised
def test_a_daily_notes_coupons_are_the_smiles_digitals():
    """It is never called and never knocks in. Its daily dates are filled in, and only its own are read out."""
    model, dates, days = rough(), np.array([0.5, 1.0, 1.5, 2.0]), np.arange(1, 505) / 252
    note = jq.Autocallable(dates, [100], 100.0, 1.0, 0.97, False, knock_in=1e-6, knock_in_times=days)
    chances = [1 - derivative(functools.partial(quoted, model, maturity=date), 97.0, 1e-3) for date in dates]
    estimate = jq.price(note, model)
    assert_agrees(estimate, 1 + sum(chances), resolution=0.002)


@slow
@pytest.mark.optimised
def test_a_far_put_of_two_weeks_reprices():
    """The first DAX smile of 5 July 2002 (Sepp, 2003). Plain steps give a tenth too little."""
    strikes = [3400, 3600, 3800, 4000, 4200, 4400, 4500, 4600, 4800, 5000, 5200, 5400, 5600]
    quotes = [0.6625, 0.6007, 0.5084, 0.4541, 0.406, 0.3726, 0.355, 0.3428, 0.3302, 0.3343, 0.346, 0.3857, 0.3976]
    maturity, growth = 13 / 365, np.exp(0.0357 * 13 / 365)
    model = jq.LocalVolatility(4468.17, 0.0357, jq.ImpliedSurface([maturity], strikes, [quotes]))
    estimate = jq.price(jq.European(3400, maturity, "put"), model)
    expected = quoted(model, 3400, maturity, forward=4468.17 * growth) / growth
    assert expected == pytest.approx(2.427, abs=5e-4)
    assert_agrees(estimate, expected, float(estimate.bias), resolution=0.03)


@slow
@pytest.mark.optimised
def test_options_of_several_maturities_reprice_together_under_any_method():
    model, terms = rough(), [(92.0, 1.2), (95.0, 1.5), (103.0, 1.9)]
    book = jq.Portfolio([jq.European(*term, "put") for term in terms], [1, 1, 1])
    for method in ("auto", "bridge"):
        estimate = jq.price(book, model, method=method)
        assert_agrees(estimate, sum(quoted(model, *term) for term in terms), float(estimate.bias), resolution=0.003)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("other", [0.25, STEPPED + 0.02], ids=["beside a function", "beside its like"])
def test_a_rough_asset_reprices_in_a_basket_on_the_day_of_a_dividend(other):
    first = jq.ImpliedSurface(MATURITIES, STRIKES, other) if np.ndim(other) else lambda time, spot: other
    surfaces, cash = [first, jq.ImpliedSurface(MATURITIES, STRIKES, STEPPED)], jq.Dividends([0.7, 2.0], [1.0, 2.0])
    model = jq.LocalVolatility([100, 103], 0.0, surfaces, correlation=0.5, cash_dividends=cash)
    estimate = jq.price(jq.European(95.0, 2.0, "put", weights=[0, 1]), model)
    assert_agrees(estimate, quoted(model, 95.0, 2.0, asset=1), float(estimate.bias), resolution=0.004)


@functools.cache
def local_volatilities():
    """Of `rough`, on the pricing equation's spots, in the middle of each of 312 steps."""
    return np.asarray(rough().local_volatility((np.arange(312)[:, None] + 0.5) / 156, backward.SPOTS[None]))


def solved(times, final, on_date):
    """The pricing equation under `rough`, with a condition at these times."""

    def condition(time, values):
        return on_date(values) if np.isclose(time, times).any() else values

    steps = np.arange(1, 313) / 156
    return backward.solve(100.0, 0.0, lambda time, _: local_volatilities()[int(time * 156)], steps, final, condition)[0]


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("level", [97.0, 100.0, 103.0])
def test_a_notes_bias_holds_what_the_steps_cannot_resolve(level):
    """Each date's distribution is right, and yet their joint one is not."""
    times, called = jq.schedule(2.0, 8), backward.above(level)[:, None]
    expected = solved(times, np.ones_like(called), lambda values: 2 * called + (1 - called) * values)
    estimate = jq.price(jq.Autocallable(times, [100], level / 100, 1.0, level / 100, False), rough())
    assert_agrees(estimate, expected, float(estimate.bias), resolution=0.02)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(("dates", "level"), [(8, 96.0), (24, 88.0), (104, 88.0), (104, 96.0)])
def test_a_barriers_bias_holds_what_the_steps_cannot_resolve(dates, level):
    model, times = rough(), np.arange(1, dates + 1) * 2 / dates
    final, alive = np.maximum(backward.SPOTS - 100, 0)[:, None], backward.above(level)[:, None]
    expected = solved(times, final, lambda values: alive * values)
    estimate = jq.price(jq.Barrier(jq.European(100.0, 2.0), "out", times, lower=level), model)
    assert_agrees(estimate, expected, float(estimate.bias), resolution=0.08)


@slow
@pytest.mark.optimised
def test_early_exercise_gains_nothing_from_the_ripples():
    """Without a rate, an American put is worth a European one."""
    model = rough()
    estimate = jq.price(jq.American(jq.European(95.0, 2.0, "put")), model)
    assert_agrees(estimate, quoted(model, 95.0, 2.0), float(estimate.bias), resolution=0.03)


@slow
@pytest.mark.optimised
def test_derivatives_stay_usable():
    """Through plain steps, delta's standard error is above its size."""

    def price(spot):
        return jq.price(jq.European(100.0, 2.0, "put"), rough(spot=spot)).replicate_values

    deltas = np.asarray(jax.jacfwd(price)(100.0))
    expected = derivative(lambda spot: quoted(rough(spot=spot), 100.0, 2.0, forward=spot), 100.0, 0.01)
    assert abs(deltas.mean() - expected) < 4 * stats.sem(deltas) < 0.1 * abs(expected)


@slow
@pytest.mark.parametrize("model", [rough, model_of], ids=["rough", "smooth"])
def test_jit_gives_the_same_price(model):
    option, model = jq.Asian(100.0, [0.25, 0.5]), model()
    eager, staged = (run(option, model) for run in (jq.price, jax.jit(jq.price)))
    assert staged.value == pytest.approx(float(eager.value), abs=1e-3 * float(eager.stderr))
    assert staged.bias == pytest.approx(float(eager.bias), abs=1e-2 * float(eager.stderr))


@slow
def test_jit_fits_alike_assets_as_it_does_each():
    surfaces = [jq.ImpliedSurface(MATURITIES, STRIKES, quotes) for quotes in (0.2 + 0 * STEPPED, STEPPED)]
    model = jq.LocalVolatility([100, 103], 0.0, surfaces, correlation=0.5)
    option = jq.Asian(100.0, [0.75, 1.5], weights=[0.5, 0.5])
    eager, staged = (run(option, model) for run in (jq.price, jax.jit(jq.price)))
    assert staged.value == pytest.approx(float(eager.value), abs=1e-2 * float(eager.stderr))


@slow
@pytest.mark.optimised
def test_a_product_may_end_today_or_after_the_last_quote():
    model = rough()
    assert jq.price(jq.European(90.0, 0.0), model).value == pytest.approx(10)
    assert_agrees(jq.price(jq.Payoff(lambda spots: spots[-1], [3.0]), model), 100, resolution=2e-3)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(("volatility", "strike"), [(0.8, 100.0), (0.2, 50.0), (0.2, 20.0)])
def test_a_call_that_moves_with_the_forward_is_as_tight_as_its_put(volatility, strike):
    """Bare, the first has a standard error of 0.05."""
    model = jq.LocalVolatility(100.0, 0.03, jq.ImpliedSurface([5.0], [100.0], [[volatility]]), 0.01)
    estimate = jq.price(jq.European(strike, 5.0), model)
    assert_reprices(estimate, np.exp(-0.15) * black(100 * np.exp(0.1), strike, volatility * np.sqrt(5)))
    assert estimate.stderr < 0.01 and "forward control" in estimate.method


def check_float32():
    warnings.simplefilter("ignore")
    model = rough()
    estimate = jq.price(jq.European(95.0, 2.0, "put"), model)
    assert estimate.value.dtype == np.float32
    assert_reprices(estimate, quoted(model, 95.0, 2.0))
    gradient = jax.grad(lambda model: jq.price(jq.European(95.0, 2.0, "put"), model).value)(model)
    assert -0.45 < gradient.spot < -0.3 and jnp.isfinite(gradient.surface.volatilities).all()


@slow
def test_float32():
    run_in_float32(check_float32)
