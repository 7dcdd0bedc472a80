"""From the `method` argument to a method, and the constructions that do not depend on the product."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxqmc._core.checks import as_choice, show
from jaxqmc._core.derivatives import constant
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.paper.lt import LT
from jaxqmc._methods.base import Fit, Method, Transformation
from jaxqmc._methods.components import asset_components, by_importance, time_spectrum
from jaxqmc._methods.paper.lt import fit_lt
from jaxqmc._methods.paper.regression import fit_regression
from jaxqmc._models.gaussian import GaussianSimulation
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


def _fit_basket_pca(in_time: Transform, simulation: GaussianSimulation, pricer: PathPricer, key: AnyArray) -> Fit:
    """PCA in time times PCA across assets (the paper's section 4), ordered by the products of their eigenvalues."""
    deviations, vectors = asset_components(simulation)
    order = jnp.argsort(by_importance(time_spectrum(in_time.dimension), deviations))
    return Transformation(Kronecker(in_time, Orthogonal(vectors)) @ Permutation(order))
