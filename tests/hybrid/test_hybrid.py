"""Assets under a random short rate, and assets of several kinds side by side."""

import dataclasses
import functools

import gaussian_rates as exact
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from contracts.manual import HoLee
from models import fourier_prices
from oracles import FIRST_ORDER, assert_agrees, assert_matches_sample, black, black_scholes, derivative, mean_of
from scipy import stats

import jaxqmc as jq

ASSET, RATES = jq.BlackScholes(100, 0.035, 0.25, 0.01), jq.HullWhite(0.035, 0.04, 0.012)
HESTON = jq.Heston(100, 0.035, 0.04, 1.5, 0.04, 0.5, -0.7)
LONG = jq.European(120, 12)
# The rate moves so much that a shortcut which took it as known would show.
CALM, WILD, TIE = jq.BlackScholes(100, 0.05, 0.15, 0.02), jq.HullWhite(0.05, 0.1, 0.04), 0.5
YEARS, STEPS = np.arange(1.0, 5), 128


@pytest.mark.parametrize(("correlation", "implied"), [(-0.75, 0.217064577), (0, 0.256402830), (0.75, 0.290461343)])
def test_quantlibs_twenty_year_calls(correlation, implied):
    life = 7305 / 365
    forward = 100 * np.exp(0.0125 * life)
    model = jq.Hybrid([jq.BlackScholes(100, 0.0525, 0.25, 0.04), jq.HullWhite(0.0525, 0.00883, 0.00526)], correlation)
    estimate = jq.price(jq.European(forward, life), model)
    assert_agrees(estimate, black_scholes(100, forward, 0.0525, implied, life, 0.04), resolution=2e-4)
    assert "preintegration" in estimate.method and estimate.bias == 0


@pytest.mark.parametrize("correlation", [-0.9, -0.3, 0.0, 0.5, 0.95])
def test_a_twelve_year_call_is_covered_within_2e_5_of_the_spot(correlation):
    model, value = jq.Hybrid([ASSET, RATES], correlation), exact.option(ASSET, RATES, correlation, 120, 12)
    low, high = np.transpose([jq.price(LONG, model, key=key).interval() for key in range(40)])
    assert np.max(high - low) / 2 < 2e-3
    assert np.sum((low < value) & (value < high)) >= stats.binom.ppf(0.002, 40, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-1.0, 1.0])
def test_a_spot_that_moves_with_the_rate_alone_prices_and_has_no_wrong_delta(correlation):
    model = jq.Hybrid([ASSET, RATES], correlation)
    assert_agrees(jq.price(LONG, model), exact.option(ASSET, RATES, correlation, 120, 12))
    with pytest.raises(jq.DerivativeError):
        jq.greeks(jq.Digital(100, 2), model)


def test_a_rate_without_volatility_leaves_black_scholes():
    estimate = jq.price(LONG, jq.Hybrid([ASSET, jq.HullWhite(0.035, 0.04, 0.0)], 0.0))
    assert estimate.value == pytest.approx(black_scholes(100, 120, 0.035, 0.25, 12, 0.01), rel=1e-12)


CURVES = (
    jq.BlackScholes(100, jq.Curve([2, 9], [0.02, 0.04]), jq.Curve([3, 9], [0.3, 0.2]), jq.Curve([1, 9], [0.0, 0.02])),
    jq.HullWhite(jq.Curve([4, 9], [0.03, 0.05]), 0.05, jq.Curve([5, 9], [0.015, 0.008])),
)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_greeks_and_the_gradient_in_every_number():
    def value(model, now=0.0):
        return exact.option(*model.models, model.correlation, 120, 12, now=now)

    def slope(tangent, order=1, step=1e-4):
        return derivative(lambda x: value(jax.tree.map(lambda a, b: a + x * b, model, tangent)), 0, step, order)

    def along(*words):
        return jax.tree.map_with_path(
            lambda path, x: 0 * x + any(w in jax.tree_util.keystr(path) for w in words), model
        )

    model = jq.Hybrid(CURVES, -0.4)
    risk = jq.greeks(LONG, model)
    assert_agrees(risk.price, value(model), resolution=1e-4)
    assert_agrees(risk.delta, slope(along("spot")), resolution=1e-3)
    assert_agrees(risk.gamma, slope(along("spot"), 2, 0.1), resolution=FIRST_ORDER)
    assert_agrees(risk.vega, slope(along("[0].volatility")), resolution=1e-3)
    assert_agrees(risk.rho, slope(along(".rate")), resolution=1e-3)
    assert_agrees(risk.theta, derivative(lambda now: value(model, now), 0, 1e-3), resolution=1e-3)
    gradient = jax.grad(lambda model, key: jq.price(LONG, model, key=key, paths=2**16).value)
    flats, (unravel, *_) = zip(*(jax.flatten_util.ravel_pytree(gradient(model, key)) for key in range(24)), strict=True)
    expected = np.array([slope(jax.device_get(unravel(row))) for row in np.eye(len(flats[0]))])
    assert_agrees(mean_of(flats), expected, 1e-8, resolution=2e-3)


@functools.cache
def sample():
    return tuple(exact.paths(CALM, WILD, TIE, 4, STEPS, 200_000))


def yearly(values):
    return values[STEPS // 4 - 1 :: STEPS // 4]


def note_value(spots, discounts):
    alive = np.cumprod(np.vstack([np.ones(spots.shape[1]), spots < 105]), axis=0)
    capital = alive[-1] * np.where(spots[-1] < 85, spots[-1] / 100, 1)
    return np.sum(-np.diff(alive, axis=0) * 1.1 * discounts, axis=0) + capital * discounts[-1]


def touched(spots, discounts):
    """A call that a fall to 85 at any time ends, for a rebate of 30 at the hit. A bridge watches between the steps."""
    gaps = np.maximum(np.log(np.vstack([np.full(spots.shape[1], 100), spots]) / 85), 0)
    alive = np.cumprod(-np.expm1(-2 * gaps[:-1] * gaps[1:] / (0.15**2 * 4 / STEPS)), axis=0)
    middles = np.sqrt(discounts * np.vstack([np.ones(spots.shape[1]), discounts[:-1]]))
    rebates = -30 * np.sum(np.diff(alive, axis=0, prepend=1) * middles, axis=0)
    return rebates + alive[-1] * discounts[-1] * np.maximum(spots[-1] - 100, 0)


def knocked(spots, discounts):
    alive = np.cumprod(spots < 130, axis=0)
    rebates = -20 * np.sum(np.diff(alive, axis=0, prepend=1) * discounts, axis=0)
    return rebates + alive[-1] * discounts[-1] * np.maximum(110 - spots[-1], 0)


NOTE = jq.Autocallable(YEARS, 100, autocall=1.05, coupon=0.1, knock_in=0.85)
ON_YEARS = {
    "asian": (jq.Asian(100, YEARS), lambda s, d: d[-1] * np.maximum(s.mean(axis=0) - 100, 0)),
    "note": (NOTE, note_value),
    "rebate": (jq.Barrier(jq.European(110, 4, "put"), "out", YEARS, upper=130, rebate=20), knocked),
    "lookback": (jq.Lookback(None, YEARS), lambda s, d: d[-1] * (s[-1] - s.min(axis=0))),
    "portfolio": (
        jq.Portfolio([jq.Digital(100, 2, cash=30), jq.European(110, 4, "put")]),
        lambda s, d: 30 * d[1] * (s[1] > 100) + d[3] * np.maximum(110 - s[3], 0),
    ),
    "payoff": (
        jq.Payoff(lambda s: s > 100, YEARS, payments=YEARS),
        lambda s, d: np.sum(d * (s > 100), axis=0),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_YEARS)
def test_products_against_plain_paths(name):
    (product, payoff), (spots, discounts, _) = ON_YEARS[name], sample()
    assert_matches_sample(jq.price(product, jq.Hybrid([CALM, WILD], TIE)), payoff(yearly(spots), yearly(discounts)))


@pytest.mark.slow
def test_a_continuous_barrier_takes_steps_and_discounts_its_rebate_from_the_hit():
    product = jq.Barrier(jq.European(100, 4), "out", lower=85, rebate=30, continuous=True)
    estimate = jq.price(product, jq.Hybrid([CALM, WILD], TIE))
    assert_matches_sample(estimate, touched(*sample()[:2]))
    assert 0 < estimate.bias < 0.02


@pytest.mark.slow
def test_the_chances_of_a_note_are_not_discounted():
    chances, spots = jq.call_probabilities(NOTE, jq.Hybrid([CALM, WILD], TIE)), yearly(sample()[0])
    assert_matches_sample(chances.call._entries(1), (spots[0] < 105) & (spots[1] >= 105))


@pytest.mark.slow
def test_the_delta_of_a_digital_and_of_its_jump_written_by_hand():
    def value(spot):
        asset = dataclasses.replace(CALM, spot=spot)
        return -derivative(lambda strike: exact.option(asset, WILD, TIE, strike, 3), 110, 0.1)

    for product in (jq.Digital(110, 3), jq.Payoff(lambda s: s[0] > 110, [3])):
        risk = jq.greeks(product, jq.Hybrid([CALM, WILD], TIE))
        assert_agrees(risk.delta, derivative(value, 100, 0.1), resolution=FIRST_ORDER)


@pytest.mark.slow
def test_the_papers_methods_agree_and_gain_on_the_forward_one():
    product, model = jq.Asian(100, jq.schedule(4, 32)), jq.Hybrid([CALM, WILD], TIE)
    best, forward = jq.price(product, model), jq.price(product, model, method="forward")
    for method in ("bridge", "pca", "lt", "regression"):
        estimate = jq.price(product, model, method=method)
        assert_agrees(estimate, best.value, 4 * best.stderr, resolution=2e-3)
        assert best.stderr < estimate.stderr < forward.stderr / 2


@pytest.mark.slow
def test_an_exercise_policy_looks_at_the_rate():
    """With two dates, holding on is a European put, which has a formula in the spot and the short rate."""
    spots, discounts, short = (x[STEPS // 2 - 1] for x in sample())
    b, variance = exact.duration(WILD, 2.0), 0.04**2 * -np.expm1(-0.4) / 0.2
    bonds = np.exp(-0.1 - b * (short - 0.05) - b**2 * variance / 2)
    total = exact.integral(lambda t: 0.15**2 + 0.006 * (d := exact.duration(WILD, t)) + (0.04 * d) ** 2, 0, 2)
    held = bonds * black(spots * np.exp(-0.04) / bonds, 115, np.sqrt(total), "put")
    product, model = jq.Bermudan(jq.European(115, 4, "put"), [2, 4]), jq.Hybrid([CALM, WILD], TIE)
    # The European's own error, which is known, takes most of the sample's out.
    gains = discounts * np.maximum(115 - spots - held, 0) + exact.option(CALM, WILD, TIE, 115, 4, "put")
    assert_matches_sample(jq.price(product, model), gains)
    found = jq.bounds(jq.American(jq.European(115, 1, "put")), model)
    assert 15 < found.lower.value < found.upper.value < found.lower.value * 1.005


@pytest.mark.slow
def test_heston_with_an_uncorrelated_rate_is_a_mixture():
    variance = exact.integral(lambda t: (0.04 * exact.duration(WILD, t)) ** 2, 0, 3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    spots, heston = 100 * np.exp(np.sqrt(variance) * nodes - variance / 2), dataclasses.replace(HESTON, rate=0.05)
    calls = [fourier_prices.call(dataclasses.replace(heston, spot=spot), 115, 3) for spot in spots]
    estimate = jq.price(jq.European(115, 3), jq.Hybrid([WILD, heston]))
    assert_agrees(estimate, weights @ calls / weights.sum(), estimate.bias)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asset", "rates"),
    [
        (jq.LocalVolatility(100, 0.05, lambda time, spot: 0.15 + 0 * spot, 0.02), jq.HullWhite(0.05, 0, 0.03)),
        (CALM, HoLee(0.05, 0.03)),
    ],
    ids=["local", "own rate"],
)
def test_any_asset_takes_any_rate(asset, rates):
    estimate = jq.price(jq.European(110, 3), jq.Hybrid([asset, rates], -0.6))
    assert_agrees(
        estimate, exact.option(CALM, jq.HullWhite(0.05, 0, 0.03), -0.6, 110, 3), estimate.bias, resolution=2e-3
    )


@pytest.mark.slow
def test_a_foreign_asset_earns_no_short_rate_and_rho_leaves_its_own():
    def value(rate):
        drift = (
            0.03 - 0.3 * 0.1 * 0.15 - TIE * 0.15 * 0.04 * exact.integral(lambda t: exact.duration(WILD, t), 0, 5) / 5
        )
        return np.exp(-5 * rate) * black(100 * np.exp(5 * drift), 110, 0.15 * np.sqrt(5))

    model = jq.Hybrid([ASSET, WILD, jq.Quanto(CALM, 0.09, 0.1, 0.3)], [[1, 0.2, 0.1], [0.2, 1, TIE], [0.1, TIE, 1]])
    risk = jq.greeks(jq.OnAssets(jq.European(110, 5), 1), model)
    assert_agrees(risk.price, value(0.05), resolution=1e-3)
    assert_agrees(risk.rho, derivative(value, 0.05, 1e-4), resolution=1e-3)
    assert risk.delta.value[0] == risk.vega.value[0] == 0


def test_a_composite_option_is_a_payoff_of_two_assets():
    """The share is foreign, so it takes the quanto's drift. The exchange rate's dividend is the foreign rate."""
    share = jq.Quanto(jq.BlackScholes(100, 0.03, 0.2, 0.05), 0.08, 0.12, 0.45)
    model = jq.Hybrid([share, jq.BlackScholes(1.5, 0.08, 0.12, dividend=0.03)], 0.45)
    assert_agrees(jq.price(jq.Payoff(lambda s: jnp.maximum(s[0].prod() - 160, 0), [0.5]), model), 8.305572, 1e-6)


class Covariation(jq.Product):
    times: tuple

    def cash_flows(self, path):
        moves = jnp.diff(jnp.log(path.spots), axis=0)
        return jnp.sum(moves[:, 0] * moves[:, 2]) + 10 * path.factors[1]["variance"][-1]


@pytest.mark.optimised
@pytest.mark.slow
def test_three_kinds_of_dynamics_with_their_own_dividends_and_rates():
    quotes = jq.ImpliedSurface([1.0], [80, 100, 120], [[0.26, 0.22, 0.2]])
    first = jq.BlackScholes(100, 0.02, 0.2, cash_dividends=jq.Dividends([0.5], [3]))
    local = jq.LocalVolatility(100, 0.06, quotes, cash_dividends=jq.Dividends([0.25, 0.5], [1, 2]))
    model = jq.Hybrid([first, HESTON, jq.Hybrid([local, jq.VarianceGamma(50, 0.02, 0.2, 0.2, -0.1)])], np.eye(4))
    model = dataclasses.replace(model, correlation=np.pad(0.5 - 0.5 * np.eye(3), (0, 1)) + np.eye(4))
    forwards = [100 * np.exp(0.02) - 3 * np.exp(0.01), 100 * np.exp(0.06) - np.exp(0.045) - 2 * np.exp(0.03)]
    for asset, product, value in [
        (0, jq.European(0, 1), forwards[0]),
        (1, jq.European(100, 1), np.exp(0.035) * fourier_prices.call(HESTON, 100, 1)),
        (2, jq.European(80, 1, "put"), black(forwards[1], 80, 0.26, "put")),
        (3, jq.European(0, 1), 50 * np.exp(0.02)),
    ]:
        estimate = jq.price(jq.OnAssets(product, asset), model, paths=2**10)
        assert_agrees(estimate, np.exp(-0.02) * value, estimate.bias, resolution=0.03)


@pytest.mark.slow
def test_the_correlation_is_that_of_the_spots_and_each_member_shows_its_factors():
    def price(correlation):
        flat = jq.LocalVolatility(100, 0.02, jq.LocalSurface([0], [100], [[0.2]]))
        model = jq.Hybrid([jq.BlackScholes(100, 0.045, 0.3), HESTON, flat], correlation)
        return jq.price(Covariation(np.linspace(0, 1, 9)), model)

    assert_agrees(price(0.6), np.exp(-0.045) * (0.6 * 0.06 + 0.4))
    assert jax.grad(lambda x: price(x).value)(0.6) == pytest.approx(np.exp(-0.045) * 0.06, rel=0.05)


@pytest.mark.slow
def test_a_hybrid_meets_the_contract_of_a_model():
    class Wrapper(jq.Model):
        spot: float
        rate: float
        inner: jq.Model

        normals_per_step, steps_per_year, dates = 3, None, (1.0,)

        def start(self):
            return self.inner.start()

        def step(self, state, step):
            return self.inner.step(state, step)

        def on_date(self, state, index):
            return self.inner.on_date(state, index)

    asset = jq.BlackScholes(100, 0.05, 0.2, cash_dividends=jq.Dividends([1.0], [5]))
    model, call = jq.Hybrid([jq.Quanto(asset, 0.05, 0.3, 0.5), WILD], TIE), jq.European(100, 3)
    assert (model.spot, model.rate, model.dates, model.normals_per_step) == (100, 0.05, (1.0,), 3)
    own = jq.price(call, model)
    assert_agrees(jq.price(call, Wrapper(100, 0.05, model)), own.value, 4 * own.stderr)


class Copied(jq.Model):
    spot: float
    rate: float

    def start(self):
        return jq.State(self.spot, factors=jnp.log(self.spot))

    def step(self, state, step):
        log = state.factors + step.carry + 0.2 * jnp.sqrt(step.length) * step.normals[0]
        return jq.State(jnp.exp(log), factors=log)


class Tied(jq.Model):
    spot: tuple
    rate: float

    def step(self, state, step):
        return jq.State(state.spot * jnp.exp(0.1 * jnp.sqrt(step.length) * jnp.cumsum(step.normals)))


QUOTED = jq.LocalVolatility(100, 0.03, jq.ImpliedSurface([1.0], [80, 100, 120], [[0.26, 0.22, 0.2]]))
PARTLY_QUOTED = jq.LocalVolatility(100, 0.03, [QUOTED.surface, lambda time, spot: 0.2])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((ASSET,), TypeError, "models must be a list"),
        (([],), ValueError, "models must hold at least one"),
        (([ASSET, LONG],), TypeError, r"models\[1\] must be a model"),
        (([RATES, ASSET, WILD],), ValueError, "at most one with a random rate, got HullWhite and HullWhite"),
        (([PARTLY_QUOTED, RATES],), ValueError, "LocalVolatility from an ImpliedSurface beside a HullWhite"),
        (([jq.BlackScholes([1, 1], 0, 0.2, 0, 0.5), RATES],), ValueError, r"models\[0\] must leave its correlation"),
        (([ASSET, RATES], np.eye(3)), ValueError, "correlation must have 2 rows and columns"),
        (([ASSET, ASSET, RATES], -0.6), ValueError, "smallest eigenvalue of correlation"),
        (([ASSET, jq.VarianceGamma(1, 0, 0.2, 0.2, 0)], 0.5), ValueError, "correlation must be 0 for VarianceGamma"),
        (([Copied(100, 0.03), RATES],), ValueError, "must step on from State.spot.* Copied"),
        (([Tied([1, 1], 0), ASSET], 0.3), ValueError, "correlation of Tied's own spots must be 0 in a Hybrid"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        jq.Hybrid(*arguments)


def test_foreign_quotes_need_no_known_rate_at_home():
    assert jq.Hybrid([jq.Quanto(QUOTED, 0.035, 0.1, 0.3), RATES], 0.2).spot == 100


@pytest.mark.slow
def test_vega_is_nan_only_for_the_member_that_has_none():
    with pytest.warns(UserWarning, match="vega is NaN, since Copied"):
        vega = jq.greeks(jq.European(100, 1), jq.Hybrid([ASSET, Copied(100, 0.035)], 0.5), paths=256).vega.value
    assert vega[0] > 10 and np.isnan(vega[1])
