"""A built-in model for a chain."""

from collections.abc import Callable

import numpy as np

from jaxqmc._calibration.calibrate import calibrate
from jaxqmc._chains.chain import Chain
from jaxqmc._market.curve import Curve
from jaxqmc._models.base import Model
from jaxqmc._models.black_scholes import BlackScholes
from jaxqmc._models.heston.model import Heston
from jaxqmc._models.jumps.bates import Bates
from jaxqmc._models.jumps.merton import Merton
from jaxqmc._models.leverage.stochastic_local import StochasticLocalVolatility
from jaxqmc._models.levy.normal_inverse_gaussian import NormalInverseGaussian
from jaxqmc._models.levy.variance_gamma import VarianceGamma
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.local.model import LocalVolatility
from jaxqmc._models.rough.model import RoughBergomi

# A few parameters cannot follow the far wings, whose large volatilities would pull the fit away from the money.
# So only strikes within this many standard deviations of the forward count.
DEVIATIONS = 3
# A fit by simulation costs in proportion to these two: the pieces of a variance curve, and the paths of a replicate.
_PIECES, _PATHS = 4, 2**10


def _variance(first: float, last: float) -> dict[str, float]:
    return {"v0": first**2, "kappa": 2.0, "theta": last**2, "xi": 3 * last, "rho": -0.5}


def _jumps(level: float) -> dict[str, float]:
    return {"intensity": 0.3, "jump_mean": -min(level, 1) / 2, "jump_volatility": min(level, 1) / 2}


# A first guess with an equity's skew, from the volatilities at the money of the first and the last expiry.
FIRST_GUESSES: dict[type[Model], Callable[[float, float], dict[str, float]]] = {
    BlackScholes: lambda first, last: {"volatility": last},
    Heston: _variance,
    Merton: lambda first, last: {"volatility": 0.9 * first, **_jumps(last)},
    Bates: lambda first, last: _variance(0.9 * first, 0.9 * last) | _jumps(last),
    VarianceGamma: lambda first, last: {"sigma": last, "nu": 0.2 / max(1, last**2), "theta": -last / 2},
    NormalInverseGaussian: lambda first, last: {"alpha": 10.0, "beta": -4.0, "delta": 8 * last**2},
    RoughBergomi: lambda first, last: {"variance": last**2, "hurst": 0.15, "eta": 1.5, "rho": -0.7},
}


def fit_model(chain: Chain, cls: type[Model], progress: bool) -> tuple[Model, dict[str, float | Curve], bool]:
    """The model, the parameters that were fitted, and whether that converged."""
    if cls is LocalVolatility:
        return LocalVolatility(chain.spot, chain.rate, chain.surface, chain.dividend), {}, True
    if cls is StochasticLocalVolatility:  # The leverage then has least to do.
        _, parameters, converged = fit_model(chain, Heston, progress)
        model = cls(chain.spot, chain.rate, chain.surface, dividend=chain.dividend, **parameters)  # type: ignore[arg-type]
        return model, parameters, converged
    maturities = np.array(chain.surface.maturities)
    strikes, volatilities = np.asarray(chain.surface.strikes), np.asarray(chain.surface.volatilities)
    distances = abs(np.log(strikes / chain.forwards[:, None]))
    nearest = np.arange(len(maturities)), np.nanargmin(distances, axis=1)
    at_the_money = volatilities[nearest]
    near = distances <= np.maximum(DEVIATIONS * at_the_money * np.sqrt(maturities), distances[nearest])[:, None]
    rows = ([row[chosen] for row, chosen in zip(table, near, strict=True)] for table in (strikes, volatilities))
    guess: dict[str, object] = {**FIRST_GUESSES[cls](at_the_money[0], at_the_money[-1])}
    if curves := {"variance"} & set(guess):
        times = np.unique([part[-1] for part in np.array_split(maturities, _PIECES) if len(part)])
        guess["variance"] = Curve(times, np.full(len(times), guess["variance"]))
    start = cls(spot=chain.spot, rate=chain.rate, dividend=chain.dividend, **guess)  # type: ignore[call-arg]
    fit = calibrate(start, ImpliedSurface(maturities, *rows), paths=_PATHS, progress=progress, curves=curves)
    return fit.model, {name: getattr(fit.model, name) for name in guess}, fit.converged
