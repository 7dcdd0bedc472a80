"""What `record_release.py` records of release 5ced967."""

import json

PRELUDE = """
import jax
import jax.numpy as jnp
import numpy as np
import jaxqmc as jq
from jaxqmc import transforms

model = jq.BlackScholes(spot=100.0, rate=0.04, volatility=0.2)
pair = jq.BlackScholes(spot=[100, 96], rate=0.04, volatility=[0.2, 0.1], correlation=0.5)
assets = jq.BlackScholes(spot=[100, 48], rate=0.03, volatility=[0.25, 0.3], correlation=0.5)
ten = jq.BlackScholes(100, 0.04, np.linspace(0.1, 0.3, 10), correlation=0.05)
curved = jq.BlackScholes(100, rate=0.03, volatility=jq.Curve([0.25, 0.5, 1.0], [0.3, 0.25, 0.2]))
heston = jq.Heston(spot=100, rate=0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)
gamma = jq.VarianceGamma(spot=100, rate=0.1, sigma=0.12, nu=0.2, theta=-0.14)
nig = jq.NormalInverseGaussian(spot=100, rate=0.05, alpha=15, beta=-5, delta=0.5)
months = jq.schedule(1.0, 12)
call = jq.European(100, 1.0)
asian = jq.Asian(strike=100.0, times=jq.schedule(maturity=1.0, steps=250))
monthly = jq.Asian(strike=100, times=months)
barrier = jq.Barrier(call, "out", times=months, lower=90)
note = jq.Autocallable(
    jq.schedule(2.0, 4), initial=[100, 50], coupon=0.04, coupon_barrier=0.8, memory=True, knock_in=0.6
)
def corridor(spots):
    return (jq.smooth_step(spots - 90, width=0.5) * jq.smooth_step(110 - spots, width=0.5)).mean()
def cliquet(spots):
    return 100 * jnp.maximum(jnp.minimum(spots[1:] / spots[:-1] - 1, 0.03).sum(), 0)
def h(x):
    return jnp.exp(0.3 * jnp.cumsum(x) / 8).mean()
def f(x):
    return jnp.maximum(h(x) - 1.1, 0)
def risk(product, model, **keywords):
    return jax.grad(lambda model: jq.price(product, model, **keywords).value)(model)
def pick(tree, *names):
    return {name: eval("tree." + name, {"tree": tree}) for name in names}
def from_row(row):
    return jq.Estimate(row["price"], row["stderr"], np.zeros(row["replicates"]), row["paths"], row["method"])
same_h = jq.ExponentialSum(np.full(64, 1 / 64), 0.3 * np.tri(64) / 8)
"""

# The calls of the README, the manual, the notebook and the docstrings. These run in every test run.
QUICK = {
    "asian": "jq.price(asian, model, key=key)",
    "asian-tolerance": "jq.price(asian, model, tolerance=1e-5, paths=64, key=key)",
    "european": "jq.price(call, model, key=key)",
    "european-put": "jq.price(jq.European(105, 0.5, 'put'), jq.BlackScholes(100, 0.04, 0.2, 0.01), key=key)",
    "digital-greeks": "jq.greeks(jq.Digital(100.0, 1.0), model, key=key)",
    "cash": "jq.price(jq.Cash(amount=1.0, maturity=1.0), model, key=key)",
    "seasoned": "jq.price(jq.Asian(100, [0, 0.25, 0.5], past_fixings=[96.5, 101.2], maturity=0.51), model, key=key)",
    "lookback": "jq.price(jq.Lookback(None, [0.5], running_extremum=95.0, continuous=True), model, key=key)",
    "rainbow": "jq.price(jq.Rainbow(strike=100.0, maturity=0.5, on='max'), pair, key=key)",
    "barrier-continuous": "jq.price(jq.Barrier(call, 'out', lower=90, rebate=2, continuous=True), model, key=key)",
    "autocallable": "jq.price(note, assets, key=key)",
    "payoff": "jq.price(jq.Payoff(lambda s: jnp.maximum(s[1] - s[0], 0), times=[0.5, 1.0]), model, key=key)",
    "heston": "jq.price(call, heston, paths=1024, key=key)",
    "variance-gamma": "jq.price(call, gamma, paths=1024, key=key)",
    "normal-inverse-gaussian": "jq.price(call, nig, paths=1024, key=key)",
    "regression": "jq.price(monthly, model, method='regression', key=key)",
    "bucketed-vega": "pick(risk(call, curved, key=key), 'spot', 'rate', 'dividend', 'volatility.values')",
    "expect": "jq.expect(f, 64, paths=1024, key=key)",
    "schedule": "jq.schedule(maturity=1.0, steps=4)",
    "integrand-dimension": "jq.integrand(monthly, model).dimension",
    "sobol": "jq.Sobol(None).uniform(0, paths=4, dimension=2)",
    "smooth-step": "jq.smooth_step([-0.4, 0.0, 0.7], width=0.5)",
    "smooth-maximum": "jq.smooth_maximum([0.05, -0.1], 0.0, width=0.1)",
}
SLOW = {
    "asian-greeks": "jq.greeks(asian, model, key=key, paths=1024)",
    "asian-grad": "pick(risk(asian, model, key=key, paths=512), 'spot', 'rate', 'volatility', 'dividend')",
    "asian-regression": "jq.price(asian, model, method='regression', points=jq.Sobol('shift'), key=key)",
    "asian-padded": "jq.price(monthly, model, pad=True, block_size=256, progress=False, key=key)",
    "paper-basket": "jq.price(asian, ten, paths=256, key=key)",
    "paper-digital-barrier": (
        "jq.price(jq.Barrier(jq.Cash(1.0, 1.0), 'in', jq.schedule(1.0, 2000), upper=110.0), model, paths=256, key=key)"
    ),
    "paper-asian-barrier": (
        "jq.price(jq.Barrier(jq.Asian(100.0, jq.schedule(1.0, 1000)), 'in', upper=110.0), model, paths=256, key=key)"
    ),
    **{
        f"method-{name}": f"jq.price(monthly, model, method={method}, key=key)"
        for name, method in {
            "forward": "'forward'",
            "bridge": "'bridge'",
            "pca": "'pca'",
            "lt": "'lt'",
            "lt-columns": "jq.LT(columns=10)",
            "transform": "transforms.DCT(12, type=3)",
        }.items()
    },
    "monte-carlo": "jq.price(monthly, model, method='forward', points=jq.PseudoRandom(), key=jax.random.key(key))",
    "mesh": "jq.price(call, model, mesh=jax.sharding.Mesh(np.array(jax.devices()[:1]), ('devices',)), key=key)",
    "asian-geometric": "jq.price(jq.Asian(100, months, 'put', 'geometric'), model, key=key)",
    "asian-floating": "jq.price(jq.Asian(None, months), model, key=key)",
    "spread-greeks": "jq.greeks(jq.European(strike=4.0, maturity=1.0, weights=[1, -1]), pair, key=key)",
    "digital-put": "jq.price(jq.Digital(strike=100.0, maturity=1.0, kind='put', cash=10.0), model, key=key)",
    "lookback-discrete": "jq.price(jq.Lookback(100, months, 'put'), model, key=key)",
    "rainbow-min": "jq.price(jq.Rainbow(100.0, 0.5, 'put', 'min'), pair, key=key)",
    "barrier-greeks": "jq.greeks(barrier, model, key=key)",
    "barrier-grad": (
        "pick(jax.grad(lambda *inputs: jq.price(*inputs, key=key).value, (0, 1))(barrier, model)[0],"
        " 'lower', 'underlying.strike')"
    ),
    "barrier-double-in": "jq.price(jq.Barrier(call, 'in', months, 120, 90, 1.5), model, key=key)",
    "barrier-regression": "jq.price(barrier, model, method='regression', key=key)",
    "autocallable-step-down": (
        "jq.price(jq.Autocallable([0.5, 1.0], 100, [1.05, 0.95], [0.03, 0.04], 0.8, True, 0.7, 0.9, 100, 1),"
        " model, key=key)"
    ),
    "cliquet": "jq.price(jq.Payoff(cliquet, times=[0, *months]), model, key=key)",
    "corridor-grad": "risk(jq.Payoff(corridor, months), model, method='pca', key=key).spot",
    "curves": (
        "jq.price(monthly, jq.BlackScholes(100, jq.Curve(times=[0.5, 1.0], values=[0.03, 0.05]), 0.2,"
        " jq.Curve([0.25, 1], [0.0, 0.02])), key=key)"
    ),
    "heston-greeks": "jq.greeks(call, heston, paths=1024, key=key)",
    "heston-asian": "jq.price(monthly, heston, paths=1024, key=key)",
    "heston-pca": "jq.price(monthly, heston, method='pca', paths=1024, key=key)",
    "heston-barrier": "jq.price(jq.Barrier(call, 'out', upper=120, continuous=True), heston, paths=1024, key=key)",
    "variance-gamma-greeks": "jq.greeks(call, gamma, paths=1024, key=key)",
    "variance-gamma-asian": "jq.price(monthly, gamma, paths=1024, key=key)",
    "normal-inverse-gaussian-greeks": "jq.greeks(call, nig, paths=1024, key=key)",
    "normal-inverse-gaussian-barrier": "jq.price(barrier, nig, paths=1024, key=key)",
    "jit-vmap": (
        "jax.jit(jax.vmap(lambda strike: jq.price(jq.European(strike, 0.5), gamma, paths=1024, key=key)))"
        "(np.array([90.0, 100.0, 110.0]))"
    ),
    "hessian": "jax.hessian(lambda spot: jq.price(call, jq.BlackScholes(spot, 0.04, 0.2), key=key).value)(100.0)",
    "convergence": (
        "{str(each.paths): each for each in jq.convergence(monthly, model, method='pca', paths=256, key=key)[-3:]}"
    ),
    "compare": (
        "{name: run[-1] for name, run in"
        " jq.compare(monthly, model, methods=['pca'], paths=2**8, key=key).estimates.items()}"
    ),
    "price-book": "from_row(jq.price_book([jq.Trade('call', jq.European(105, 1.0), model)], key=key)[0])",
    "load-book": "from_row(jq.price_book(jq.load_book(FILES / 'book.csv')[:2], tolerance=1e-3, key=key)[1])",
    "integrand": "jq.integrand(monthly, model)(np.linspace(1, -0.5, 12))",
    "integrand-pca": "jq.integrand(monthly, model, 'pca')(np.linspace(1, -0.5, 12))",
    "expect-regression": "jq.expect(f, 64, transform=jq.regression_transform(h, 64), key=key)",
    "expect-lt": "jq.expect(f, 64, transform=jq.lt_transform(h, 64, columns=25), key=key)",
    "expect-reduced": (
        "jq.expect(jq.reduce_dimension(lambda y: jnp.maximum(y[0], y[1]), np.tri(5, 2) / 2), 2, key=key)"
    ),
    "regression-transform": "jq.regression_transform(lambda x: jnp.exp(0.3 * x[0] + 0.4 * x[1]), 2)([5, 0])",
    "lt-transform": "jq.lt_transform(lambda x: jnp.exp(3 * x[0] + 4 * x[1]), 2)([5, 0])",
    "effective-dimension": (
        "pick(jq.effective_dimension(lambda x: 2 * x[0] + x[1], 4, key=key), 'dimension', 'coordinates', 'shares')"
    ),
    "linear-share": "jq.linear_share(h, 64, key=key)",
    "exponential-sum": (
        "{'share': jq.linear_share(same_h, 64).value, 'mean': same_h.mean(), 'variance': same_h.variance(),"
        " 'vector': same_h.regression_vector()[::16]}"
    ),
    "interval": "jq.Estimate(jnp.array(1.0), jnp.array(0.1), jnp.zeros(16), 64, 'forward').interval(0.9)",
    **{
        f"transform-{name}": f"transforms.{transform}(np.array([1.0, -2.0, 4.0, 8.0]))"
        for name, transform in {
            "identity": "Identity(4)",
            "bridge": "BrownianBridge(4)",
            "bridge-times": "BrownianBridge(4, [0.1, 0.25, 0.5, 2.0])",
            "pca": "PCA(4)",
            "haar": "Haar(4)",
            "haar-inverse": "Haar(4).inverse",
            "walsh": "Walsh(4)",
            "dct": "DCT(4)",
            "dst": "DST(4, type=4)",
            "householder": "Householder.from_columns([3, 4, 0, 1])",
            "kronecker": "Kronecker(transforms.PCA(2), transforms.Haar(2))",
            "permutation": "Permutation([2, 0, 1, 3])",
            "orthogonal": "Orthogonal(np.eye(4)[[1, 2, 3, 0]])",
            "from-factor": "from_factor(np.tri(4)[:, ::-1])",
        }.items()
    },
}
# Each result file, with the arguments of `jaxqmc price` that write it.
RESULTS = {
    "book.results.json": ["book.csv"],
    "book.results.csv": ["book.csv"],
    "paper.results.json": ["paper.json", "--tolerance", "1e-3"],
    "exotics.results.json": ["exotics.json", "--paths", "2^10"],
    "mixed.results.json": ["mixed.json", "--greeks"],
    "mixed.results.csv": ["mixed.json", "--greeks"],
}
# What the example files lack: a trade that fails, and one with a warning.
MIXED = {
    "version": 1,
    "model": {"type": "BlackScholes", "spot": 100, "rate": 0.04, "volatility": 0.2},
    "trades": [
        {"id": "digital", "product": {"type": "Digital", "strike": 100, "maturity": 1}},
        {"id": 2, "product": {"type": "Digital", "strike": 100, "maturity": -1}},
        {
            "id": "percent",
            "product": {"type": "Digital", "strike": 100, "maturity": 0.01},
            "model": {"type": "BlackScholes", "spot": 100, "rate": 0.04, "volatility": 4},
        },
    ],
}
EXTRA_FILES = {"mixed.json": json.dumps(MIXED) + "\n"}
BOOKS = ("book.csv", "exotics.json", "paper.json")
