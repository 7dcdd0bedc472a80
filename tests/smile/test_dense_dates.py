"""Barriers and notes whose dates are closer together than the steps of a local volatility."""

import backward
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks import desk_trades
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_agrees, assert_matches_sample, derivative, discrete_knock_out, simulate

import jaxqmc as jq
from jaxqmc._models.local.move_table import find
from jaxqmc._pricing.problem import Problem
from jaxqmc._simulation.filling import FilledLevel
from jaxqmc._simulation.scheme import Scheme
from jaxqmc._simulation.time_steps import TimeSteps

SKEW = jq.LocalSurface([0, 1], [50, 80, 100, 120, 160], [[0.6, 0.38, 0.25, 0.19, 0.2], [0.5, 0.33, 0.25, 0.2, 0.2]])
MODEL, DAYS = jq.LocalVolatility(100.0, 0.03, SKEW), jq.schedule(1, 252)
NOTE = jq.Autocallable([0.25, 0.5, 0.75, 1], 100, 1.0, 0.02, 0.8, knock_in=0.7, knock_in_times=DAYS)
slow, optimised = pytest.mark.slow, pytest.mark.optimised


def flat(*volatilities, **keywords):
    surfaces = [jq.LocalSurface([0], [100], [[volatility]]) for volatility in volatilities]
    return jq.LocalVolatility(100.0, 0.03, surfaces if len(surfaces) > 1 else surfaces[0], **keywords)


@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 700), min_size=1, max_size=400, unique=True),
    st.lists(st.integers(0, 1500), max_size=5, unique=True),
    st.sampled_from([1, 2]),
)
def test_filled_steps_keep_every_date_and_end_at_each_dividend(days, paid, refinement):
    dates, dividends = np.union1d(days, np.arange(600, 701)) / 365, np.sort(paid) / 730
    model = flat(0.2, cash_dividends=jq.Dividends(dividends, np.ones(len(paid))), steps_per_year=8)
    steps = TimeSteps.filled(model, dates, dates[-1], refinement)
    times, ends = steps.grid.times, Scheme.of(model, steps).brownian_times()
    np.testing.assert_allclose(times[steps.grid.nodes(dates)], dates, atol=1e-12)
    np.testing.assert_allclose(ends[1:][steps.events >= 0], dividends[dividends <= dates[-1]], atol=1e-12)
    assert np.diff(times).min() >= 0 and np.diff(ends).max() <= 1.25 / (8 * refinement) + 1e-12


@pytest.mark.parametrize("assets", [2, pytest.param(7, marks=slow)])
def test_without_a_skew_every_level_is_the_same_brownian_motion(assets):
    """The log-spots are then linear in the normals, so their covariance is a sum over unit vectors."""
    volatilities, dates = np.linspace(0.2, 0.3, assets), np.arange(1, 41) ** 1.1 / 300
    product = jq.Barrier(jq.European(100, dates[-1]), "out", dates, lower=80)
    problem = Problem.of(product, flat(*volatilities, correlation=0.4, steps_per_year=8), "auto", np.zeros(2, "u4"))
    assert problem.scheme.filled

    @jax.jit
    def loadings(scheme):
        simulation = scheme.simulation()
        units = jnp.eye(simulation.size + simulation.conditioning + 1)[1:]
        returns = simulation.paths(*jnp.split(units, [simulation.size])).returns[problem.grid.nodes(dates) - 1]
        return returns[..., 0], (returns[..., 1:] - returns[..., :1]).reshape(len(dates) * assets, -1)

    (drift, fine), *coarser = (loadings(problem.on(level).scheme) for level in problem.levels.levels)
    by_asset = np.outer(volatilities, volatilities) * (0.4 + 0.6 * np.eye(assets))
    np.testing.assert_allclose(fine @ fine.T, np.kron(np.minimum.outer(dates, dates), by_asset), atol=1e-11)
    np.testing.assert_allclose(drift, np.outer(dates, 0.03 - volatilities**2 / 2), atol=1e-11)
    for _, coarse in coarser:
        np.testing.assert_allclose(coarse, fine, atol=1e-11)


@optimised
def test_a_daily_note_and_its_delta_agree_with_finite_differences():
    price, delta, _ = backward.note(NOTE, MODEL)
    estimate = jq.price(NOTE, MODEL)
    assert_agrees(estimate, price, float(estimate.bias), resolution=0.002)
    deltas = jax.jacfwd(lambda spot: jq.price(NOTE, MODEL._replace(spot=spot)).replicate_values)(100.0)
    assert abs(deltas.mean() - delta) < deltas.std(ddof=1) < 0.06 * delta


@slow
@optimised
@pytest.mark.parametrize(
    ("trade", "oracle"), [((NOTE, MODEL), backward.note), (desk_trades.barrier(), backward.knock_out_call)]
)
def test_the_greeks_agree_with_finite_differences(trade, oracle):
    greeks, (price, delta, gamma) = jq.greeks(*trade), oracle(*trade)
    vega = (oracle(*trade, 1e-3)[0] - oracle(*trade, -1e-3)[0]) / 2e-3
    for name, expected, resolution in [("price", price, 0.02), ("delta", delta, 0.07), ("vega", vega, 0.15)]:
        estimate = getattr(greeks, name)
        assert_agrees(estimate, expected, float(estimate.bias), resolution=resolution)
    assert_agrees(greeks.gamma, gamma, float(greeks.gamma.bias), resolution=0, floor=0.06 * abs(delta))


@slow
@optimised
def test_without_a_skew_the_greeks_of_a_double_barrier_are_those_of_quadrature():
    """Theta moves the dates inside the first step, and rho the carry between them."""
    dates = np.array(jq.schedule(0.5, 100))

    def value(spot=100.0, rate=0.03, now=0.0):
        return discrete_knock_out(lambda s: np.maximum(s - 95, 0), spot, rate, 0.2, dates - now, 85, 120, 1.0, 95)

    greeks = jq.greeks(jq.Barrier(jq.European(95, 0.5), "out", dates, 120, 85, 1.0), flat(0.2), paths=2**14)
    assert_agrees(greeks.price, value(), resolution=0.01)
    assert_agrees(greeks.delta, derivative(lambda x: value(spot=x), 100.0, 0.1), resolution=0.1)
    assert_agrees(greeks.rho, derivative(lambda x: value(rate=x), 0.03, 1e-3), resolution=0.1)
    assert_agrees(greeks.theta, derivative(lambda x: value(now=x), 0.0, 1e-4), resolution=0.4)


@slow
@optimised
@pytest.mark.parametrize("first", [0.0, 0.1])
def test_a_worst_of_with_dividends_agrees_with_a_plain_daily_simulation(first):
    days, paid = np.arange(1, 101) / 250, jq.Dividends([first, 0.2], [2.0, 3.0])
    model = flat(0.3, 0.4, correlation=0.5, cash_dividends=[paid, None])
    spots = simulate([100.0, 100.0], 0.03, [0.3, 0.4], days, 0.5, paths=200_000)
    for time, amount in zip(paid.times, paid.amounts, strict=True):
        day = round(time * 250)
        spots[:, max(day - 1, 0) :, 0] *= 1 - amount / (spots[:, day - 1, :1] if day else 100.0)
    worst = spots.min(axis=2)
    product = jq.Barrier(jq.Rainbow(100, 0.4, "put", "min"), "in", days, lower=80, on="min")
    sample = np.exp(-0.012) * (worst.min(axis=1) <= 80) * np.maximum(100 - worst[:, -1], 0)
    assert_matches_sample(jq.price(product, model), sample)


@slow
@optimised
def test_a_users_note_agrees_with_the_built_in():
    own, built_in = (jq.price(*trade()) for trade in (desk_trades.own_note, desk_trades.note))
    assert_agrees(own, built_in.value, 4 * float(built_in.stderr), resolution=0.005)


@slow
@optimised
def test_a_far_knock_out_is_sampled_where_it_pays():
    barrier = jq.Barrier(jq.European(170, 1.0), "out", DAYS, upper=200)
    estimate = jq.price(barrier, MODEL)
    assert_agrees(estimate, backward.knock_out_call(barrier, MODEL)[0], float(estimate.bias), resolution=0.1)


@slow
@optimised
def test_jit_gives_the_same_price_and_gradient():
    value = jax.value_and_grad(lambda model: jq.price(NOTE, model, paths=256).value)
    for plain, jitted in zip(*map(jax.tree.leaves, (value(MODEL), jax.jit(value)(MODEL))), strict=True):
        np.testing.assert_allclose(jitted, plain, rtol=1e-4, atol=1e-7)


@slow
@optimised
@pytest.mark.parametrize(
    ("trade", "resolution"),
    [
        (desk_trades.TRADES["five-shares"], 6e-4),
        (lambda: (jq.Asian(100, DAYS), jq.LocalVolatility(100.0, 0.03, desk_trades.quotes(0.25, 0))), 7e-4),
    ],
    ids=["early calls on five shares", "a daily Asian"],
)
def test_the_default_steps_leave_less_bias_than_sampling_error(trade, resolution):
    estimates = [jq.price(*trade(), key=key) for key in range(4)]
    assert np.mean([e.bias for e in estimates]) < np.mean([e.stderr for e in estimates]) < resolution


def test_single_precision_errs_by_a_share_of_the_move():
    """So the paths are exact without volatility, and those of a quiet asset keep their digits."""
    product = jq.Barrier(jq.European(100, 1), "out", jq.schedule(1, 252), upper=130)
    for volatility in (0.3, 1e-4, 0.0):
        simulation = Problem.of(product, flat(volatility), "auto", np.zeros(2, "u4")).tabulated().simulation()
        normals = np.random.default_rng(0).standard_normal((simulation.size + simulation.conditioning, 8), np.float32)
        single, double = (
            jax.jit(type(simulation).paths)(simulation, *np.split(normals.astype(dtype), [simulation.size])).returns
            for dtype in (np.float32, np.float64)
        )
        assert single.dtype == np.float64 and abs(single - double).max() <= 1e-6 * volatility + 1e-15


def test_each_coarser_step_reads_the_table_of_its_own_group():
    rng = np.random.default_rng(0)
    lengths = rng.uniform(size=200) * (rng.uniform(size=200) > 0.1)
    for level in FilledLevel.doubling(lengths, rng.uniform(size=200) < 0.2):
        np.testing.assert_array_equal(level.tabulated[:, level.table], [level.groups.first, level.groups.last])


def test_a_spot_near_zero_reads_the_first_cell_of_a_table():
    ratios, widths = np.meshgrid(np.geomspace(1e-9, 1e-6, 300), np.geomspace(1e-2, 2, 300))
    cell, share = jax.jit(find)(ratios.astype(np.float32), widths.astype(np.float32))
    assert not cell.any() and abs(share).max() < 1e-3


@pytest.mark.parametrize("years", [2, 3])
def test_monthly_dates_that_pass_a_surfaces_monthly_times_change_shape_once_a_month_at_most(years):
    model, months = desk_trades.barrier()[1], np.arange(1, 12 * years + 1) / 12
    grids = [TimeSteps.filled(model, dates, dates[-1], 1) for dates in months - np.arange(21)[:, None] / 252]
    assert len({(len(steps.counts), steps.grid.steps) for steps in grids}) <= 2
