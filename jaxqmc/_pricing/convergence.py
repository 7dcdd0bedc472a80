"""How an estimate settles as its points double."""

from typing import Unpack

from jaxqmc._core.compiling import compiled
from jaxqmc._core.progress import Progress
from jaxqmc._integration.estimate import Estimate
from jaxqmc._integration.sampling import Sampling, SamplingKeywords
from jaxqmc._methods.choice import MethodLike
from jaxqmc._models.base import Model
from jaxqmc._pricing.problem import Problem
from jaxqmc._products.base import Product


@compiled()
def convergence(
    product: Product, model: Model, *, method: MethodLike = "auto", **keywords: Unpack[SamplingKeywords]
) -> list[Estimate]:
    """The estimates from the first 2, 4, ..., `paths` points of one run.

    Args:
        product, model, method, keywords: As for `price`, but for `tolerance`.

    Returns:
        One estimate for each number of points.
    """
    sampling = Sampling.of(**keywords)
    if sampling.tolerance is not None:
        raise ValueError(f"tolerance must be None, since paths sets the length of the run, got {sampling.tolerance}")
    estimates = []
    with Progress("jaxqmc", 1, sampling.progress) as progress:
        problem = Problem.of(product, model, method, sampling.key)
        first = sampling._replace(paths=min(2, sampling.paths))
        for estimate, *_ in problem.stages(first, progress, problem.own_bias(sampling)):
            estimates.append(estimate)
            if estimate.paths == sampling.paths:
                break
    return estimates
