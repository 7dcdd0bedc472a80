"""From the `method` argument to a method, and under "auto" to a control variate."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxqmc._core.checks import as_choice, show
from jaxqmc._core.derivatives import constant
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.paper.lt import LT
from jaxqmc._methods.auto.fit import Auto
from jaxqmc._methods.auto.given_rates import GivenRates
from jaxqmc._methods.auto.local import LocalAuto
from jaxqmc._methods.auto.mirrored import Mirroring
from jaxqmc._methods.base import DiscountedPayoff, Fit, Method, Transformation
from jaxqmc._methods.components import asset_components, by_importance, time_spectrum
from jaxqmc._methods.controls.exercise import Curran, Forward, Parity
from jaxqmc._methods.controls.hinges import Hinges
from jaxqmc._methods.paper.lt import fit_lt
from jaxqmc._methods.paper.regression import fit_regression
from jaxqmc._models.gaussian import as_gaussian, is_lognormal
from jaxqmc._models.local.tabulated import is_local
from jaxqmc._products.barrier.hedge import BarrierHedge
from jaxqmc._products.barrier.shifted import ShiftedBarrier
from jaxqmc._products.control import Control
from jaxqmc._products.geometric_control import GeometricAverage
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme
from jaxqmc.transforms import PCA, BrownianBridge, Identity, Kronecker, Orthogonal, Permutation, Transform

NAMES = ("auto", "forward", "bridge", "pca", "lt", "regression")
MethodLike = str | LT | Transform


def name_of(method: object) -> str:
    """The name of a valid `method` argument."""
    if isinstance(method, Transform):
        return f"given transform ({type(method).__name__})"
    if isinstance(method, LT):
        return "lt"
    if not isinstance(method, str):
        raise TypeError(f"method must be a name such as 'auto', LT(...) or a transform, got {show(method)}")
    return as_choice("method", method, NAMES)


def choose_control(scheme: Scheme, pricer: PathPricer, biased: bool) -> type[Control]:
    """The first control that the model allows and that applies to the pricer. The time steps may be `biased`."""
    model, gaussian, lognormal = scheme.model, as_gaussian(scheme.model), is_lognormal(scheme.model)
    allowed: dict[type[Control], bool] = {
        Curran: lognormal,
        ShiftedBarrier: lognormal and not model._curves(),
        Hinges: lognormal,
        GeometricAverage: gaussian is not None and gaussian._has_cumulant and not lognormal,
        Forward: gaussian is not None and model.steps_per_year is not None and not lognormal,
        Parity: is_local(model) and model._is_martingale,
        BarrierHedge: biased and model._is_martingale,
        Control: True,
    }
    return next(
        control for control in allowed if allowed[control] and control.applies(pricer, np.asarray(scheme.times))
    )


def default_method(scheme: Scheme, pricer: PathPricer, control: type[Control], continuous: bool) -> Method:
    """What "auto" stands for. A pricer that watches the path between the nodes is `continuous`."""
    if not continuous and LocalAuto.applies(scheme, pricer):
        return LocalAuto.of(scheme, pricer)
    if GivenRates.applies(scheme, pricer):
        return GivenRates.of(scheme)
    return Mirroring.of(scheme) if Mirroring.applies(scheme, pricer) else Auto.of(scheme, pricer, control)


def published_method(method: MethodLike, scheme: Scheme) -> Method:
    """One of the paper's five methods, or a given transform."""
    if isinstance(method, Transform):
        return Transformation(constant(method))
    if method == "forward":
        return Transformation(None)
    if method == "regression":
        return Partial(fit_regression)
    if method not in ("bridge", "pca"):
        return Partial(fit_lt, method if isinstance(method, LT) else LT())
    lengths = np.diff(scheme.brownian_times())
    # A bridge needs every step to have a length, and is orthogonal whatever the lengths are.
    in_time = (
        PCA(len(lengths)) if method == "pca" else BrownianBridge(len(lengths), np.maximum(lengths, 1e-12).cumsum())
    )
    if scheme.motions == 1:
        return Transformation(in_time)
    if method == "pca" and not scheme.stepping:
        return Partial(_fit_basket_pca, in_time)
    return Transformation(Kronecker(in_time, Identity(scheme.motions)))


def _fit_basket_pca(in_time: Transform, payoff: DiscountedPayoff, key: AnyArray) -> Fit:
    """PCA in time times PCA across assets (the paper's section 4), ordered by the products of their eigenvalues."""
    deviations, vectors = asset_components(payoff.simulation)
    order = jnp.argsort(by_importance(time_spectrum(in_time.dimension), deviations))
    return Transformation(Kronecker(in_time, Orthogonal(vectors)) @ Permutation(order))
