"""Prices, and the functions that they integrate."""

import jax

from jaxqmc._core.checks import as_flag
from jaxqmc._core.compiling import compiled
from jaxqmc._core.types import Key
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.expect import noting_no_payment
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.layout import on_mesh_of
from jaxqmc._integration.levels import Extrapolated
from jaxqmc._integration.sampling import MAX_PATHS, PATHS, REPLICATES, SOBOL, Sampling
from jaxqmc._methods.choice import MethodLike
from jaxqmc._models.base import Model
from jaxqmc._points.base import Points
from jaxqmc._points.keys import as_key
from jaxqmc._pricing.diagnosis import diagnose
from jaxqmc._pricing.own_payoffs import with_audit
from jaxqmc._pricing.problem import Problem, refined
from jaxqmc._products.base import Product


def price(
    product: Product,
    model: Model,
    *,
    method: MethodLike = "auto",
    paths: int | None = PATHS,
    replicates: int = REPLICATES,
    key: Key = 0,
    points: Points = SOBOL,
    tolerance: float | None = None,
    max_paths: int = MAX_PATHS,
    mesh: jax.sharding.Mesh | None = None,
    block_size: int | None = None,
    progress: bool | None = None,
    pad: bool = False,
) -> Estimate:
    """The present value of `product` under `model`, with its error bar.

    >>> from jaxqmc import Asian, BlackScholes, schedule
    >>> estimate = price(Asian(100.0, schedule(1.0, 250)), BlackScholes(100.0, 0.04, 0.2))
    >>> f"{estimate:.3f}"
    '5.539'

    Args:
        product: What is priced, such as an `Asian`.
        model: The dynamics, such as `BlackScholes`.
        method: ``"auto"``; one of the paper's ``"forward"``, ``"bridge"``, ``"pca"``, ``"lt"`` and
            ``"regression"``; ``LT(columns)``; or a transform of the right dimension.
        paths: The points in each replicate, a power of two. If it is not given, a `tolerance` starts from fewer.
        replicates: How many independent randomisations give the error bar.
        key: An integer or a JAX key. It alone fixes the points.
        points: The point set, such as ``Sobol()`` or ``PseudoRandom()``.
        tolerance: The half-width of the 95% interval to reach by doubling `paths`, and the time steps if their bias
            is the larger part.
        max_paths: Where that doubling stops.
        mesh: The devices to use, by default the local ones.
        block_size: How many points are in memory at once, by default what suits the device.
        progress: Whether long runs show a bar, by default in a terminal or a notebook.
        pad: Whether to pad the time grid of ``"auto"`` to one of a few sizes, so that products with different
            numbers of dates share compiled programs. The result is the same, to rounding.

    Returns:
        The price, with its standard error and the bias that any time steps leave.
    """
    with compiled(), on_mesh_of((product, model)):
        sampling = Sampling.of(paths, replicates, key, points, tolerance, max_paths, mesh, block_size, progress)
        problem, estimate = refined(product, model, method, sampling, as_flag("pad", pad))
        estimate = with_audit(problem, estimate)
    diagnose(problem, estimate.value, sampling.key)
    return noting_no_payment(estimate)


@compiled()
def integrand(product: Product, model: Model, method: MethodLike = "forward") -> Integrand:
    """The discounted payoff as a function of one standard normal vector, whose length is its `dimension`.

    Under ``"forward"`` the first normals drive the steps, ordered by time first. Any others follow: those of a
    variance path or a clock, and those of continuous monitoring. Where ``"auto"`` extrapolates over the time steps,
    the function is twice the payoff less that on steps of twice the length.

    >>> from jaxqmc import Asian, BlackScholes, schedule
    >>> integrand(Asian(100.0, schedule(1.0, 12)), BlackScholes(100.0, 0.04, 0.2)).dimension
    12

    Args:
        product, model, method: As for `price`.

    Returns:
        The function, whose mean is the price. It takes arrays of shape ``(..., dimension)``.
    """
    problem = Problem.of(product, model, method, as_key(0))
    if not (problem.levels and problem.levels.extrapolates):
        return problem.integrand()
    fine, coarse = (problem.on(level).integrand() for level in problem.levels.levels[:2])
    return fine._replace(inner=Extrapolated(fine.inner, coarse.inner))
