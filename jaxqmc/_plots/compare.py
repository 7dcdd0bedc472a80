"""Running every method on one trade."""

import contextlib
import functools
from collections.abc import Sequence

from jaxqmc._core.checks import as_choice, as_count
from jaxqmc._core.progress import Progress
from jaxqmc._core.types import Key
from jaxqmc._integration.paper.effective_dimension import effective_dimension
from jaxqmc._integration.sampling import PATHS, REPLICATES, SOBOL, Sampling
from jaxqmc._models.base import Model
from jaxqmc._plots.comparison import METHODS, MONTE_CARLO, Comparison
from jaxqmc._points.base import Points
from jaxqmc._points.pseudo_random import PseudoRandom
from jaxqmc._pricing.convergence import convergence
from jaxqmc._pricing.price import integrand
from jaxqmc._products.base import Product

_SHARE_PATHS = 2**9  # Variance shares evaluate the payoff dozens of times for each point.


def compare(
    product: Product,
    model: Model,
    *,
    methods: Sequence[str] | None = None,
    paths: int = PATHS,
    replicates: int = REPLICATES,
    key: Key = 0,
    points: Points = SOBOL,
    progress: bool | None = None,
) -> Comparison:
    """Each method's error against the number of points, and the variance share of its leading coordinates.

    Args:
        product: The product to price.
        model: The model to price it under.
        methods: The names of the methods, by default all. One that does not apply to the product is skipped.
            Plain Monte Carlo always runs, as the baseline.
        paths: The most points in each replicate, a power of two.
        replicates: How many independent randomisations give each error, at least 2.
        key: An integer or a JAX key, which fixes the points.
        points: The points of every method but plain Monte Carlo, as for `price`.
        progress: Whether a long run shows a bar, by default in a terminal or a notebook.

    Returns:
        A `Comparison`, which prints as a table and has a `plot`.

    >>> import jaxqmc as jq
    >>> option, model = jq.Asian(100, jq.schedule(1.0, 8)), jq.BlackScholes(100, 0.04, 0.2)
    >>> comparison = jq.compare(option, model, methods=["pca"], paths=2**8)
    >>> list(comparison.estimates), [estimate.paths for estimate in comparison.estimates["pca"]]
    (['monte-carlo', 'pca'], [2, 4, 8, 16, 32, 64, 128, 256])
    """
    names = METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    chosen = dict.fromkeys([MONTE_CARLO, *(as_choice("methods", name, METHODS) for name in names)])
    # An error needs two replicates.
    Sampling.of(paths, as_count("replicates", replicates, 2), key, points, progress=progress)
    run = functools.partial(convergence, product, model, paths=paths, replicates=replicates, key=key, progress=False)
    result = Comparison({}, {}, {})
    with Progress("comparing", len(chosen), progress) as bar:
        for done, method in enumerate(chosen):
            bar.update(done, method)
            if method == MONTE_CARLO:
                # This applies to every product, so an error here is about the arguments and is raised.
                result.estimates[method] = run(method="forward", points=PseudoRandom())
                continue
            try:
                result.estimates[method] = run(method=method, points=points)
            except ValueError as error:
                result.skipped[method] = str(error)
                continue
            # "auto" integrates part of the variance away, so its shares would be of another total.
            if method != "auto":
                f = integrand(product, model, method)
                # A payoff that is constant on these points has no variance to share.
                with contextlib.suppress(ValueError):
                    result.shares[method] = effective_dimension(
                        f, f.dimension, paths=min(paths, _SHARE_PATHS), key=key, progress=False
                    )
    return result
