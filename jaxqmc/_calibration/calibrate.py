"""The fit of a model's parameters to quoted volatilities."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqmc._calibration.swaptions import SwaptionQuotes, SwaptionTargets
from jaxqmc._calibration.targets import Targets
from jaxqmc._calibration.unknowns import Unknowns
from jaxqmc._calibration.vanilla import has_formula
from jaxqmc._core.checks import is_hidden, show, warn
from jaxqmc._core.compiling import compiled, loop_jit, set_up_jit
from jaxqmc._core.jax_internals import in_double_precision
from jaxqmc._core.progress import Progress
from jaxqmc._core.pytree import Node, static
from jaxqmc._core.types import AnyArray, Key
from jaxqmc._integration.sampling import PATHS, Sampling
from jaxqmc._models.base import Model
from jaxqmc._models.gaussian import GaussianModel
from jaxqmc._models.hybrid.composite import Composite
from jaxqmc._models.leverage.base import LeverageModel
from jaxqmc._models.local.implied.surface import ImpliedSurface
from jaxqmc._models.rates.hull_white import HullWhite
from jaxqmc._pricing.problem import as_floats
from jaxqmc._simulation.dynamics import traced

# As a share of the forward: a price below this counts for ever less, since the formula or the paths cannot resolve it.
_FLOOR = {True: 1e-9, False: 1e-6}
_MOST_EVALUATIONS = 200
_LEAST_SPREAD = 0.1  # of the median, or one quote whose bid is its ask would decide the fit


class Calibration(Node):
    """The result of `calibrate`.

    Attributes:
        model: The fitted model.
        errors: Its implied volatilities less the quoted ones, shaped as the quotes. They are NaN for a missing quote,
            and where the model's price is too small to have a known volatility.
        converged: Whether the search ended at a least sum of squares, with no parameter on a bound.
    """

    model: Model
    errors: np.ndarray
    converged: bool = static()

    def __repr__(self) -> str:
        if not isinstance(self.errors, np.ndarray):  # A placeholder, as from `jax.tree.map`.
            return f"Calibration(model={self.model!r})"
        sizes = np.append(abs(self.errors[np.isfinite(self.errors)]), [] if np.isfinite(self.errors).any() else np.nan)
        summary = f"root mean square {np.sqrt(np.mean(sizes**2)):.2g}, largest {sizes.max():.2g}"
        return f"{self.model}\nErrors in volatility: {summary}{'' if self.converged else '. It has not converged'}"


@compiled()
def calibrate(
    model: Model,
    surface: ImpliedSurface | SwaptionQuotes,
    fixed: str | Iterable[str] = (),
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    paths: int = PATHS,
    key: Key = 0,
    progress: bool | None = None,
    curves: str | Iterable[str] = (),
) -> Calibration:
    """Fit a model to quotes, by least squares in the implied volatility. It runs on the host, in float64.

    If the surface has spreads, each error counts in units of its quote's spread. It warns if the search does not
    converge, or ends on a bound.

    >>> from jaxqmc import BlackScholes
    >>> quotes = ImpliedSurface([1.0], [90, 100, 110], [[0.26, 0.25, 0.24]])
    >>> round(calibrate(BlackScholes(100, 0.03, 0.4), quotes).model.volatility, 6)
    0.25

    Args:
        model: The first guess, for one asset. Its spot, its rates, its dividends and any `Curve` are kept. Or a
            `HullWhite`, whose volatility is fitted piece by piece if it is a `Curve`.
        surface: The quotes: an `ImpliedSurface`, or `SwaptionQuotes` for a `HullWhite`.
        fixed: The names of other parameters to keep.
        bounds: The least and the greatest value of some parameters, such as ``{"kappa": (0.5, 5)}``.
        paths, key: As for `price`, for a model without a formula. That is fitted by simulation, with 16 replicates.
        progress: Whether a long run shows a bar, by default in a terminal or a notebook.
        curves: The names of `Curve` parameters to fit piece by piece, such as the `variance` of a `RoughBergomi`.

    Returns:
        A `Calibration`, with the fitted `model`, its `errors` and whether it `converged`.
    """
    _check(model, surface)
    unknowns, quoted = Unknowns.of(model, fixed, bounds or {}, curves), ~np.isnan(np.asarray(surface.volatilities))
    if quoted.sum() < len(unknowns.first):
        warn(f"surface has {quoted.sum()} quotes for {len(unknowns.first)} parameters, so many models fit it")
    sampling, exact = Sampling.of(paths, key=key, progress=progress), has_formula(model) or not model._assets
    with in_double_precision(), Progress("jaxqmc calibration", None, sampling.progress) as bar:
        if isinstance(surface, SwaptionQuotes):
            evaluate: Evaluate = functools.partial(_of_swaptions, SwaptionTargets.of(surface))
        elif exact:
            evaluate = functools.partial(_by_formula, Targets.of(surface, model))
        else:
            evaluate = functools.partial(_by_paths, Targets.of(surface, model), sampling)
        result = _search(unknowns, evaluate, quoted, _weights(surface, quoted), exact, bar)
        with warnings.catch_warnings(action="ignore"):
            errors = np.where(quoted, evaluate(unknowns, result.x)[1], np.nan)
    stuck = unknowns.on_bounds(result.x)
    if result.status < 1:
        warn(f"calibrate did not converge in {result.nfev} steps. Try another first guess, or fix some parameters")
    elif stuck:
        warn(f"calibrate ended on a bound, with {' and '.join(stuck)}. Fix that parameter, or try another first guess")
    fitted = dataclasses.replace(model, **unknowns.fields(result.x))  # type: ignore[type-var]
    return Calibration(fitted, errors, result.status > 0 and not stuck)


def _check(model: object, surface: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model, such as jaxqmc.Heston(...), got {show(model)}")
    if isinstance(model, Composite):
        raise TypeError(f"model must be one of those in the {type(model).__name__}, which are fitted one by one")
    if isinstance(model, LeverageModel):
        raise TypeError(
            f"model must not be a {type(model).__name__}, which reprices its quotes whatever its parameters. Fit the "
            "model without the leverage, such as Heston"
        )
    if not model._assets and not (type(model) is HullWhite and isinstance(surface, SwaptionQuotes)):
        raise TypeError(
            "model must be a HullWhite if it has no asset, and surface then its jaxqmc.SwaptionQuotes, "
            f"got a {type(model).__name__} and a {type(surface).__name__}"
        )
    if model._assets and not isinstance(surface, ImpliedSurface):
        raise TypeError(f"surface must be a jaxqmc.ImpliedSurface, got {show(surface)}")
    if is_hidden((model, surface)):
        raise TypeError("calibrate runs on the host: call it outside jit, vmap and grad")
    if model._assets > 1:
        raise ValueError(f"model must have one asset, since the surface is of one, got {model._assets}")


def _weights(surface: ImpliedSurface | SwaptionQuotes, quoted: np.ndarray) -> np.ndarray:
    """The factor on each quote's error, which is 1 for the median spread."""
    given = surface.spreads if isinstance(surface, ImpliedSurface) else None
    spreads = np.broadcast_to(np.asarray(0.0 if given is None else given), quoted.shape)[quoted]
    if not spreads.any():
        return np.ones(len(spreads))
    return 1 / np.maximum(spreads / np.median(spreads[spreads > 0]), _LEAST_SPREAD)


# From the parameters to both `Targets.errors`, and the slopes of the first on a last axis if they are at hand.
Evaluate = Callable[[Unknowns, np.ndarray], tuple[AnyArray, AnyArray, AnyArray | None]]


def _search(
    unknowns: Unknowns, evaluate: Evaluate, quoted: np.ndarray, weights: np.ndarray, exact: bool, bar: Progress
) -> "scipy.optimize.OptimizeResult":
    """SciPy's trust region, which shrinks where the errors are NaN, as they are for a model that is not valid."""

    @functools.lru_cache(maxsize=1)
    def at(*x: float) -> tuple[np.ndarray, np.ndarray | None]:
        bar.update(at.cache_info().misses, "evaluations")
        if unknowns.at(np.array(x)) is None:
            return np.full(quoted.sum(), np.nan), None
        with warnings.catch_warnings(action="ignore"):  # Only the fitted model's warnings matter.
            errors, _, slopes = evaluate(unknowns, np.array(x))
        return weights * np.asarray(errors)[quoted], None if slopes is None else weights[:, None] * np.asarray(slopes)[
            quoted
        ]

    def jacobian(x: np.ndarray) -> np.ndarray:
        errors, slopes = at(*x)
        if slopes is None:
            steps = [step if unknowns.is_allowed(x + step) else -step for step in unknowns.steps(x)]
            slopes = np.stack([(at(*(x + step))[0] - errors) / step.sum() for step in steps], axis=1)
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    if not np.isfinite(at(*unknowns.first)[0]).all():
        raise ValueError(f"model must give finite prices as the first guess, got {show(unknowns.model)}")
    tolerance = 1e-10 if exact else 1e-5
    return scipy.optimize.least_squares(
        lambda x: at(*x)[0],
        unknowns.first,
        jacobian,
        (unknowns.low, unknowns.high),
        x_scale="jac",
        ftol=tolerance,
        xtol=tolerance,
        gtol=1e-14,
        max_nfev=_MOST_EVALUATIONS,
    )


def _by_formula(targets: Targets, unknowns: Unknowns, x: np.ndarray) -> tuple[Array, Array, Array]:
    fields = unknowns.fields(x)
    return _with_slopes(targets, *as_floats((traced(unknowns.model), list(fields.values()))), tuple(fields))


@functools.partial(loop_jit, static_argnums=(3,))
def _with_slopes(
    targets: Targets, model: GaussianModel, values: list[Array], names: tuple[str, ...]
) -> tuple[Array, Array, Array]:
    def errors(values: list[Array]) -> tuple[Array, tuple[Array, Array]]:
        both = targets.errors(targets.by_formula(model._replace(**dict(zip(names, values, strict=True)))), _FLOOR[True])
        return both[0], both

    slopes, both = jax.jacfwd(errors, has_aux=True)(values)
    return both[0], both[1], jnp.concatenate([x.reshape(*targets.strikes.shape, -1) for x in slopes], axis=-1)


def _of_swaptions(targets: SwaptionTargets, unknowns: Unknowns, x: np.ndarray) -> tuple[AnyArray, AnyArray, None]:
    errors = targets.errors(unknowns.model._replace(**unknowns.fields(x)))
    return errors, errors, None


def _by_paths(targets: Targets, sampling: Sampling, unknowns: Unknowns, x: np.ndarray) -> tuple[Array, Array, None]:
    prices = targets.by_simulation(unknowns.model._replace(**unknowns.fields(x)), sampling)
    return *_errors(targets, prices, _FLOOR[False]), None


_errors = set_up_jit(Targets.errors)
