"""A model's paths, as the user gets them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import as_times, finite_leaves, holds, warn
from jaxqmc._core.compiling import compiled, loop_jit
from jaxqmc._core.derivatives import JUMP, DerivativeWarning, on_derivative
from jaxqmc._core.types import AnyArray, Key, Times
from jaxqmc._exposure.scenarios import Scenarios, stepped
from jaxqmc._integration.sampling import PATHS, SOBOL, Sampling
from jaxqmc._models.base import Model
from jaxqmc._models.hybrid.composite import check_model
from jaxqmc._paths.block import Paths
from jaxqmc._paths.path import Path
from jaxqmc._points.base import Points
from jaxqmc._points.keys import subkey
from jaxqmc._pricing.problem import as_floats
from jaxqmc._products.base import Product, require_times
from jaxqmc._simulation.scheme import Scheme


class Observations(Product, built_in=True):
    """It pays nothing, and puts its times on the grid."""

    times: Times

    def __post_init__(self) -> None:
        """The times have been checked."""


@compiled()
def simulate(model: Model, times: Times, *, paths: int = PATHS, key: Key = 0, points: Points = SOBOL) -> Path:
    """Paths under the pricing measure, by the Brownian bridge on quasi-random points.

    The paths of one key are spread evenly, and so are not independent. For an error bar, repeat with other keys.

    >>> from jaxqmc import BlackScholes
    >>> simulate(BlackScholes([100.0, 50.0], 0.03, 0.2), [0.5, 1.0]).spots.shape
    (4096, 2, 2)

    Args:
        model: Any model. It takes its own time steps between the `times`.
        times: When the paths are observed, in years from today or as dates.
        paths: How many, a power of two.
        key, points: As for `price`.

    Returns:
        The paths, on the first axis of every array. They can be differentiated in the model.
    """
    check_model("model", model)
    require_times(times := as_times("times", times))
    sampling, valid = Sampling.of(paths, 1, key, points), holds(finite_leaves("model", model) + model._rules())
    scenarios, steps = Scenarios.of(Observations(times), stepped(as_floats(model)))
    found = _paths(scenarios, np.append(np.int32(0), steps.grid.nodes(times)), points, sampling.key, sampling.paths)
    if jax.eval_shape(Scheme.simulation, scenarios.scheme).smoothness == JUMP:
        found = found._replace(spots=on_derivative(1, _warn_of_jumps, found.spots, model))
    if not model._assets:
        found = found._replace(spots=jnp.zeros((*found.discounts.shape, 0)), today=jnp.zeros((sampling.paths, 0)))
    found = found._replace(times=times)
    return found if valid is None else jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), found)


def _simulated(scenarios: Scenarios, nodes: AnyArray, points: Points, key: Array, count: int) -> Path:
    def observed(paths: Paths, _: Array) -> Path:
        return paths.through(nodes).each(scenarios.scheme.model._shape)

    blocks = scenarios.map(observed, points, subkey(key, 0), count)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), blocks)


_paths = loop_jit(_simulated, (4,))


def _warn_of_jumps() -> None:
    warn(
        "A path of this model can jump as its numbers change, so the mean of its derivative may not be the derivative "
        "of its mean. Differentiate jaxqmc.price, which adds what the jumps contribute",
        DerivativeWarning,
    )
