"""Trades that desks simulate, on today's market or on that of a later business `day`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq

Trade = tuple[jq.Product, jq.Model]


def quotes(level: float, passed: float) -> jq.ImpliedSurface:
    """A skew in Gatheral and Jacquier's (2014) SSVI form, with this volatility at the money."""
    maturities, strikes = np.array([0.25, 0.5, 1, 1.5, 2, 3])[:, None] - passed, np.linspace(55, 145, 10)
    variance, rho = level**2 * maturities, -0.6
    x = 0.9 * (np.log(strikes / 100) - 0.02 * maturities) / np.sqrt(variance * (1 + variance))
    smile = (1 + rho * x + np.hypot(x + rho, np.sqrt(1 - rho**2))) / 2
    return jq.ImpliedSurface(maturities[:, 0], strikes, level * np.sqrt(smile))


def shares(count: int, day: int) -> jq.LocalVolatility:
    """Each has quotes and a yearly cash dividend."""
    passed, firsts = day / 252, (0.3, 0.4, 0.6, 0.7, 0.85)[:count]
    return jq.LocalVolatility(
        100 + 0.3 * day * np.cos(np.arange(count)),
        0.03,
        [quotes(level, passed) for level in np.linspace(0.2, 0.3, count)],
        correlation=0.5,
        cash_dividends=[jq.Dividends(first - passed + np.arange(3), np.ones(3)) for first in firsts],
    )


def note(day: int = 0, assets: int = 3, years: int = 3, calls: int = 4, watches: int = 252) -> Trade:
    """A Phoenix with memory on the worst share, with so many calls and knock-in dates a year."""
    dates, watched = (np.arange(1, years * count + 1) / count - day / 252 for count in (calls, watches))
    terms = {"coupon": 0.08 / calls, "coupon_barrier": 0.7, "memory": True, "knock_in": 0.6}
    return jq.Autocallable(dates, 100, knock_in_times=watched[watched > 1e-9], **terms), shares(assets, day)


class OwnNote(jq.Product):
    """The same contract, as a user would write it."""

    times: tuple[float, ...]
    closes: tuple[float, ...] = jq.static()

    @property
    def fixings(self) -> tuple[float, ...]:
        return self.closes

    @property
    def payments(self) -> tuple[float, ...]:
        return self.times

    def cash_flows(self, path: jq.Path) -> jax.Array:
        def observe(state: tuple[jax.Array, jax.Array], worst: jax.Array) -> tuple[tuple, jax.Array]:
            alive, owed = state
            coupons, called = jnp.where(worst >= 0.7, owed + 0.02, 0), worst >= 1
            paid = jnp.where(alive, coupons + jnp.where(called, 1.0, 0.0), 0)
            return (alive & ~called, owed + 0.02 - coupons), paid

        observed = path.at(self.times).spots.min(axis=1) / 100
        (alive, _), paid = jax.lax.scan(observe, (True, 0.0), observed)
        capital = jnp.where(jnp.any(path.spots.min(axis=1) < 60), jnp.minimum(observed[-1], 1), 1)
        return paid.at[-1].add(jnp.where(alive, capital, 0))


def own_note(day: int = 0) -> Trade:
    built_in, model = note(day)
    return OwnNote(built_in.times, built_in.knock_in_times), model


def final_note(day: int = 0) -> Trade:
    """The same note with its knock-in at maturity alone."""
    built_in, model = note(day)
    return dataclasses.replace(built_in, knock_in_times=None), model


def rough_note(day: int = 0) -> Trade:
    """The same note on quotes with 0.1 volatility points of noise, and no spreads."""
    product, model = note(day)
    noise = 0.001 * np.random.default_rng(0).standard_normal((3, 6, 10))
    surfaces = zip(model.surface, noise, strict=True)
    rough = [dataclasses.replace(surface, volatilities=surface.volatilities + each) for surface, each in surfaces]
    return product, dataclasses.replace(model, surface=rough)


def quanto_note(day: int = 0) -> Trade:
    """The same note, with its last share in another currency."""
    product, model = note(day)
    parts = zip(model.spot, model.surface, model.cash_dividends, strict=True)
    *home, abroad = (jq.LocalVolatility(spot, 0.03, surface, cash_dividends=paid) for spot, surface, paid in parts)
    return product, jq.Hybrid([*home, jq.Quanto(abroad, 0.03, 0.1, 0.3)], 0.5)


def barrier(day: int = 0, put: bool = False) -> Trade:
    """Savine's (2018) job: a three-year call, knocked out on weekly dates, under 36 x 31 local volatilities."""
    times, spots = np.arange(1, 37) / 12, np.linspace(50, 200, 31)
    surface = jq.LocalSurface(times, spots, 0.15 + 0.12 * np.outer(np.exp(-times / 2), 1 / (1 + (spots / 80) ** 10)))
    model, weeks = jq.LocalVolatility(100.0 + day, 0.0, surface), np.arange(1, 157) / 52 - day / 252
    weeks = weeks[weeks > 0]
    if put:
        return jq.Barrier(jq.European(100, weeks[-1], "put"), "in", weeks, lower=70), model
    return jq.Barrier(jq.European(120, weeks[-1]), "out", weeks, upper=150), model


def accumulator(day: int = 0) -> Trade:
    """It buys a share at 90 each day, and two below that, until the spot reaches 105. Each month is settled."""

    def settled(spots: jax.Array) -> jax.Array:
        bought = jnp.where(jnp.cumsum(spots >= 105) > 0, 0, jnp.where(spots < 90, 2.0, 1.0))
        return (spots[20::21] - 90) * bought.reshape(-1, 21).sum(axis=1)

    days = jq.schedule(1, 252)
    return jq.Payoff(settled, days, payments=days[20::21]), jq.BlackScholes(100.0 + day, 0.03, 0.3)


TRADES = {
    "note": note,
    "barrier": barrier,
    "own-note": own_note,
    "five-shares": lambda day=0: note(day, assets=5, years=2, calls=12),
    "weekly-note": lambda day=0: note(day, calls=2, watches=52),
    "final-note": final_note,
    "rough-note": rough_note,
    "quanto-note": quanto_note,
    "short-note": lambda day=0: note(day, assets=1, years=1, watches=4),
    "put": lambda day=0: barrier(day, put=True),
    "accumulator": accumulator,
}
