"""What `record_release.py` records of release 184fa8b: what it added, a user's classes, and its files of version 2."""

PRELUDE = """
import jax
import jax.numpy as jnp
import numpy as np
import jaxqmc as jq

model = jq.BlackScholes(spot=100.0, rate=0.04, volatility=0.2)
pair = jq.BlackScholes(spot=[100, 96], rate=0.04, volatility=[0.2, 0.1], correlation=0.5)
low = jq.BlackScholes(spot=36, rate=0.06, volatility=0.2)
months, quarters = jq.schedule(1.0, 12), jq.schedule(1.0, 4)
call, put = jq.European(100, 1.0), jq.European(40, 1.0, "put")
quotes = jq.ImpliedSurface([0.5, 1.0], [80, 100, 120], [[0.27, 0.20, None], [0.26, 0.21, 0.18]])
smile = jq.LocalVolatility(100, 0.03, quotes)
note = jq.Autocallable(quarters, 100, 1.1, 0.02, 0.7, knock_in=0.7, knock_in_times=months)
class Sabr(jq.Model):
    spot: float
    rate: jq.Curve
    alpha: float
    normals_per_step = 2
    dates = (0.5,)
    def start(self):
        return jq.State(self.spot, factors={"alpha": self.alpha})
    def step(self, state, step):
        alpha, root = state.factors["alpha"], jnp.sqrt(step.length)
        deviation = alpha * root * jnp.where(step.time < float(self.rate.times[0]), 1, 1.1)
        spot = state.spot * jnp.exp(step.carry + deviation * (step.normals[0] - deviation / 2))
        return jq.State(spot, {"alpha": alpha * jnp.exp(0.3 * root * (step.normals[1] - 0.15 * root))}, deviation**2)
    def on_date(self, state, index):
        return jq.State(0.99 * state.spot, state.factors)
    def shift_volatility(self, shift):
        return {"alpha": self.alpha + shift * float(self.rate.times[-1])}
sabr = Sabr(100.0, jq.Curve([0.5, 1.0], [0.03, 0.04]), 0.2)
class Coupons(jq.Product):
    times: tuple
    level: float
    @property
    def payments(self):
        return self.times
    def cash_flows(self, path):
        return jnp.where(path.spots > self.level, 2.0, 0.0) * (path.spots / path.today)
    def exercise_values(self, path):
        return jnp.maximum(path.spots - 100, 0)
class Centred(jq.Product):
    times: tuple
    mean: float = 0.0
    def fit(self, paths):
        return {"mean": paths.spots[:, -1].mean()}
    def cash_flows(self, path):
        return abs(path.spots[-1] - self.mean)
class Capped(jq.Asian):
    cap: float = 10.0
    def cash_flows(self, path):
        return jnp.minimum(super().cash_flows(path), self.cap)
class Named(jq.BlackScholes):
    name: str = jq.static(default="index")
def wide(result, least=0.0):
    # A price's bias, or the noise of a fit, counts as error here.
    def widened(estimate):
        error = estimate.stderr + estimate.bias / 2 + least
        return jq.Estimate(estimate.value, error, estimate.replicate_values, estimate.paths, "")
    return jax.tree.map(widened, result, is_leaf=lambda part: isinstance(part, jq.Estimate))
def price(product, model, key, least=0.0):
    return wide(jq.price(product, model, paths=1024, key=key), least)
def days(*arguments, **keywords):
    return [date.toordinal() for date in jq.business_schedule(*arguments, **keywords)]
def dated(build):
    with jq.valuation_date("2026-06-30"):
        return build()
"""

QUICK = {
    "own-product": "price(Coupons(quarters, 95.0), model, key=key)",
    "subclass-of-a-model": "price(call, Named(100.0, 0.04, 0.2, name='a share'), key=key)",
    "business-schedule": "days('2026-06-30', '2027-06-30', '1M', holidays=['2026-12-30'], end_of_month=True)",
    "year-fraction": "jq.year_fraction('2026-06-30', ['2026-12-31', '2027-02-28'], '30/360')",
    "quoted-curve": (
        "dated(lambda: jq.quoted_curve(['2026-12-31', '2027-06-30'], [0.024, 0.025], 'zero rates', 'ACT/360').values)"
    ),
}
SLOW = {
    "own-model": "price(call, sabr, key=key)",
    "own-model-greeks": "wide(jq.greeks(call, sabr, paths=512, key=key))",
    "own-model-barrier": "price(jq.Barrier(call, 'out', lower=90, continuous=True), sabr, key=key)",
    "own-product-grad": (
        "jax.grad(lambda p: jq.price(p, model, paths=512, key=key).value)(Coupons(quarters, 95.0)).level"
    ),
    "own-product-exercised": "price(jq.Bermudan(Coupons(quarters, 95.0), quarters), model, key=key, least=0.002)",
    "own-fit": "price(Centred([1.0]), model, key=key, least=0.02)",
    "subclass-of-a-product": "price(Capped(100, months, cap=8.0), model, key=key)",
    "bermudan": "price(jq.Bermudan(put, months), low, key=key)",
    "american": "price(jq.American(put, None, None), low, key=key, least=3e-4)",
    "cancellable": "price(jq.Cancellable(note, quarters[:-1], 1.0), model, key=key)",
    "portfolio": "price(jq.Portfolio([call, jq.Digital(110, 0.5)], [2, -10]), model, key=key)",
    "cash-dividends": (
        "price(call, jq.BlackScholes(100, 0.03, 0.2, cash_dividends=jq.Dividends([0.25, 0.75], [1.5, 1.6])), key=key)"
    ),
    "merton": "price(call, jq.Merton(100, 0.03, 0.2, 1.0, -0.1, 0.1), key=key)",
    "bates": "price(call, jq.Bates(100, 0.03, 0.04, 1.5, 0.04, 0.5, -0.7, 0.3, -0.1, 0.1), key=key)",
    "smile-note": "price(note, smile, key=key)",
    "smile-function": "price(call, jq.LocalVolatility(100, 0.03, lambda time, spot: 2 / jnp.sqrt(spot)), key=key)",
    "local-volatility": "smile.local_volatility([0.25, 0.75], [90, 110])",
    "barrier-window": "price(jq.Barrier(call, 'out', lower=90, continuous=True, window=(0.25, 0.75)), model, key=key)",
    "barrier-on-the-worst": "price(jq.Barrier(jq.Rainbow(100, 1.0), 'out', months, lower=85, on='min'), pair, key=key)",
    "lattice": "jq.price(jq.Asian(100, months), model, points=jq.Lattice(), paths=1024, key=key)",
}
RESULTS = {
    "second.results.csv": ["second.csv", "--paths", "256"],
    "desk.results.json": ["desk.xlsx", "--paths", "256"],
}
EXTRA_FILES = {
    "second.csv": """# jaxqmc csv version 2
id,product,kind,strike,maturity,frequency,start_date,exercise,exercise_steps,valuation_date,spot,rate,volatility,generation
asian,Asian,call,100,2027-06-28,3M,2026-06-30,,,2026-06-30,100,4%,20%,forward
bermudan,European,put,105,1Y,,,Bermudan,4,2026-06-30,100,4%,20%,
"""
}
BOOKS = ("desk.json", "desk.xlsx", "portfolio.json", "second.csv")
