import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import count_compilations
from oracles import assert_agrees, black, black_scholes, derivative
from scipy import stats

import jaxqmc as jq

MODEL = jq.BlackScholes(100, 0.04, 0.2)
MEMBERS = [jq.European(100, 1), jq.Digital(105, 0.5), jq.Cash(7, 0), jq.European(90, 0)]
QUANTITIES = np.array([1, -10, 1, 2])


def values(spot=100):
    digital = math.exp(-0.02) * stats.norm.cdf((math.log(spot / 105) + 0.01) / (0.2 * math.sqrt(0.5)))
    return np.array([black_scholes(spot, 100, 0.04, 0.2, 1), digital, 7, spot - 90])


def test_members_of_different_lives_have_one_price_and_one_gradient():
    def replicates(portfolio, model):
        estimate = jq.price(portfolio, model, paths=1024)
        return estimate.value, estimate

    (by_product, by_model), estimate = jax.grad(replicates, (0, 1), has_aux=True)(
        jq.Portfolio(MEMBERS, QUANTITIES), MODEL
    )
    assert_agrees(estimate, QUANTITIES @ values(), resolution=1e-4)
    assert "preintegration" in estimate.method
    np.testing.assert_allclose(by_product.quantities, values(), rtol=1e-3)
    assert by_model.spot == pytest.approx(QUANTITIES @ derivative(values, 100, 0.1), rel=1e-3)


def test_opposite_positions_cancel_on_shared_paths():
    member = jq.Payoff(lambda spots: jnp.maximum(spots.mean() - 100, 0), [0.5, 1])
    estimate = jq.price(jq.Portfolio([member, member], [1, -1]), MODEL, method="forward", paths=64)
    assert estimate.value == estimate.stderr == 0


@pytest.mark.slow
def test_members_that_need_opposite_directions_keep_right_greeks():
    model = jq.BlackScholes([100, 96], 0.04, [0.2, 0.3], correlation=0.5)
    spread, first = jq.Digital(0, 1, weights=[1, -1], cash=10), jq.European(96, 1, weights=[0, 1])

    def expected(spot):
        ahead = stats.norm.cdf((math.log(100 / spot) + 0.025) / math.sqrt(0.07))
        return math.exp(-0.04) * (10 * ahead + black(spot * math.exp(0.04), 96, 0.3))

    greeks = jq.greeks(jq.Portfolio([spread, first]), model)
    assert_agrees(greeks.price, expected(96))
    assert_agrees(jax.tree.map(lambda x: x[1], greeks.delta), derivative(expected, 96, 0.1))


@pytest.mark.slow
def test_continuous_members_stop_watching_at_their_own_maturity():
    members = [
        jq.Barrier(jq.Cash(10, 0.5), "out", upper=120, continuous=True),
        jq.Lookback(None, [0.75], continuous=True),
        jq.European(100, 1),
    ]
    apart = [jq.price(member, MODEL) for member in members]
    assert_agrees(jq.price(jq.Portfolio(members), MODEL), sum(x.value for x in apart), 4 * sum(x.stderr for x in apart))


def europeans(count, seed):
    """A book of calls and puts with their own strikes and maturities, and its value."""
    strikes, maturities, quantities = np.random.default_rng(seed).uniform([80, 0.1, -1], [120, 3, 2], (count, 3)).T
    terms = list(zip(strikes, maturities, ["call", "put"] * (count // 2), strict=True))
    prices = [black_scholes(100, strike, 0.04, 0.2, maturity, kind=kind) for strike, maturity, kind in terms]
    return jq.Portfolio([jq.European(*each) for each in terms], quantities), quantities @ prices


def test_new_strikes_and_maturities_compile_nothing():
    def check(seed):
        book, expected = europeans(100, seed)
        assert_agrees(jq.price(book, MODEL, paths=1024), expected, resolution=1e-3)

    assert count_compilations(lambda: check(0)) > 0
    assert count_compilations(lambda: check(1)) == 0


def test_the_program_does_not_grow_with_the_members():
    def lines(count):
        book = europeans(count, 0)[0]
        return jax.jit(lambda model: jq.price(book, model).value).lower(MODEL).as_text().count("\n")

    assert lines(300) < 1.5 * lines(16)


def like_members(strike, maturity, dates):
    times = jq.schedule(maturity, dates)
    call, late = jq.European(strike, maturity), [maturity / 2, maturity]
    return [
        jq.Asian(strike, [0, *times]),
        jq.Lookback(strike, times),
        jq.Barrier(call, "out", times, upper=strike + 15, rebate=1.0),
        jq.Payoff(lambda spots: jnp.maximum(spots - strike, 0), late, payments=late),
        jq.Portfolio([jq.Cash(strike, maturity / 2), call], [-0.5, 1]),
    ]


def test_on_any_path_it_pays_what_its_members_pay():
    members = [*like_members(100, 1.0, 6), *like_members(95, 0.7, 5), jq.European(90, 0), jq.European(95, 0.3)]
    book = jq.Portfolio(members, np.cos(np.arange(len(members))))
    count = len(book.fixings)
    spots = 100 * np.exp(0.15 * np.random.default_rng(0).standard_normal((20, count)) * np.sign(book.fixings)[None])

    def difference(spots):
        path = jq.Path(book.fixings, spots, spots[0], jnp.ones(count), None, jnp.zeros(count))
        flows = book.cash_flows(path)
        for member, quantity in zip(members, book.quantities, strict=True):
            times = np.array(member.payments or [member.maturity])
            own = member.cash_flows(path.at(member.fixings)).ravel()
            flows = flows.at[abs(times[:, None] - np.array(book.payments)).argmin(axis=1)].add(-quantity * own)
        return flows

    np.testing.assert_allclose(jax.jit(jax.vmap(difference))(spots), 0, atol=1e-11)


@pytest.mark.slow
def test_each_stacked_member_gets_its_own_derivative():
    book = europeans(20, 2)[0]
    gradient = jax.grad(lambda book: jq.price(book, MODEL).value)(book)
    for member, slope, quantity in zip(book.products, gradient.products, book.quantities, strict=True):
        expected = derivative(
            lambda k, member=member: black_scholes(100, k, 0.04, 0.2, member.maturity, kind=member.kind),
            member.strike,
            0.1,
        )
        assert slope.strike == pytest.approx(quantity * expected, abs=2e-3)
