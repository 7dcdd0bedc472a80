"""American puts against finite differences: beside the boundary, with a late start, and under a barrier."""

import functools

import jax
import numpy as np
import pytest
from oracles import assert_agrees
from scipy import interpolate, linalg

import jaxqmc as jq

pytestmark = pytest.mark.optimised


def put(strike=100, **terms):
    return jq.American(jq.European(strike, 1.0, "put"), **terms)


@functools.cache
def lattice(strike, rate, volatility, maturity=1.0, lower=30, upper=400, start=0.0, cells=3000):
    """The value as a function of the spot, by implicit steps and Howard's iteration. The two ends pay the put."""
    x = np.linspace(np.log(lower), np.log(upper), cells + 1)
    spread, drift = (volatility / (x[1] - x[0])) ** 2 / 2, (rate - volatility**2 / 2) / (x[1] - x[0]) / 2
    stencil, payoff = np.array([spread + drift, -2 * spread - rate, spread - drift]), np.maximum(strike - np.exp(x), 0)

    def solve(steps):
        times, values = np.unique([*(maturity * (1 - np.linspace(0, 1, steps + 1) ** 2)), start]), payoff
        for time, length in zip(times[-2::-1], np.diff(times)[::-1], strict=True):
            row, later, stops = np.array([0, 1, 0]) - length * stencil, values, np.zeros(cells + 1, bool)
            stops[1:-1] = (values <= payoff)[1:-1] & (time >= start)
            for _ in range(100):
                fixed, bands = stops.copy(), np.tile(row[:, None], cells + 1)
                fixed[[0, -1]] = True
                bands[1, fixed], bands[0, 1:][fixed[:-1]], bands[2, :-1][fixed[1:]] = 1, 0, 0
                values = linalg.solve_banded((1, 1), bands, np.where(fixed, payoff, later))
                better = (np.convolve(values, row, "same") - later > values - payoff + 1e-13) & (time >= start)
                if np.array_equal(better[1:-1], stops[1:-1]):
                    break
                stops = better
        return values

    return interpolate.CubicSpline(np.exp(x), 2 * solve(300) - solve(150))


def assert_covers(estimate, expected, widest):
    assert_agrees(estimate, expected, float(estimate.bias), resolution=0, floor=widest)


def test_the_lattice_gives_a_known_value():
    # The American put of Longstaff and Schwartz's (2001) first row, which their 50 dates bring to 4.478.
    assert lattice(40, 0.06, 0.2, lower=15, upper=150)(36) == pytest.approx(4.4867, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spot", [80, 81, 81.25, 81.5, 100])
def test_the_greeks_beside_the_boundary_carry_the_policys_bias(spot):
    def slope(name, value, step):
        terms = {"strike": 100, "rate": 0.05, "volatility": 0.2}
        up, down = (lattice(**terms | {name: value + side * step})(spot) for side in (1, -1))
        return (up - down) / (2 * step)

    greeks, value = jq.greeks(put(), jq.BlackScholes(spot, 0.05, 0.2)), lattice(100, 0.05, 0.2)
    # Within half a percent of the boundary, today's decision is in doubt.
    scale = 1 if abs(spot - 81.1) < 0.3 else 0.4
    assert_covers(greeks.price, value(spot), 0.008)
    assert_covers(greeks.delta, value(spot, 1), 0.03 * scale)
    assert_covers(greeks.gamma, value(spot, 2), 0.05 * scale)
    assert_covers(greeks.vega, slope("volatility", 0.2, 5e-4), 3 * scale)
    assert_covers(greeks.rho, slope("rate", 0.05, 2e-4), 3.5 * scale)
    assert_covers(greeks.theta, -slope("maturity", 1.0, 4e-3), 0.12 * scale)


@pytest.mark.slow
def test_with_hardly_any_volatility_it_is_the_perpetual_put():
    drift = 0.05 / 0.001**2 - 0.5
    power = drift + np.sqrt(drift**2 + 2 * 0.07 / 0.001**2)
    perpetual = 100 / (1 + power) * (power / (1 + power)) ** power
    assert_covers(jq.price(put(), jq.BlackScholes(100, 0.07, 0.001, 0.02)), perpetual, 0.1 * perpetual)


@pytest.mark.slow
def test_a_large_dividend_is_waited_for():
    model = jq.BlackScholes(100, 0.04, 0.2, cash_dividends=jq.Dividends([180 / 365], [25]))
    # By finite differences. Exercise just after the dividend, which nearly all paths choose, is worth a little less.
    for key in range(4):
        assert_covers(jq.price(put(150), model, key=key), 71.5842, 0.005)


MODEL = jq.BlackScholes(100, 0.06, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [{"lower": 85}, {"upper": 120}, {"lower": 90, "upper": 120}], ids=str)
def test_the_holder_exercises_just_before_a_knock_out(levels):
    barrier = jq.Barrier(jq.European(105, 1.0, "put"), "out", continuous=True, **levels)
    assert_covers(jq.price(jq.American(barrier), MODEL), lattice(105, 0.06, 0.25, cells=1000, **levels)(100), 0.01)


def test_a_late_start():
    estimate = jq.price(put(105, start=182 / 365), MODEL, paths=1024)
    assert_covers(estimate, lattice(105, 0.06, 0.25, start=182 / 365)(100), 0.012)


def test_the_start_is_a_time_up_to_maturity():
    assert jq.American(jq.European(100, 1.0), 0.5).start == 0.5
    with pytest.raises(ValueError, match=r"start must not be after the maturity, 1\.0, got 2"):
        put(start=2)


@pytest.mark.slow
def test_theta_leaves_another_members_date_where_it_is():
    """That date is one of the American's own, which close up as time passes."""
    call = jq.European(100, 0.125)
    together = jq.greeks(jq.Portfolio([put(), call], [0, 1]), MODEL, paths=1024).theta
    assert_agrees(together, float(jq.greeks(call, MODEL).theta), resolution=0.02)


@pytest.mark.slow
def test_it_can_be_differentiated_in_its_barrier():
    def value(level):
        barrier = jq.Barrier(jq.European(105, 1.0, "put"), "out", continuous=True, upper=level)
        return jq.price(jq.American(barrier), MODEL).value

    up, down = (lattice(105, 0.06, 0.25, upper=level, cells=1000)(100) for level in (121, 119))
    assert jax.grad(value)(120.0) == pytest.approx((up - down) / 2, rel=0.03)
