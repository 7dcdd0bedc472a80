"""Gamma under a model that only jumps, which is refused where the peak of the density meets a strike or a level.

Up to an early date, many paths have done nothing but drift. Each jump or kink that the payoff has on that still path
is then nearly one of the price itself, and a difference of deltas across it measures nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.checks import known, warn
from jaxqmc._core.compiling import set_up_jit
from jaxqmc._core.derivatives import JUMP, SMOOTH, constant
from jaxqmc._core.types import Real
from jaxqmc._integration.estimate import Estimate
from jaxqmc._models.levy.quantile_table import REACH
from jaxqmc._pricing.problem import Problem
from jaxqmc._pricing.sensitivities.bumps import Bumps
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme

# A smooth payoff's fourth differences are far below this share of its first ones, and those of a kink far above.
_ROUGH = 1e-4
# In standard deviations. Neighbours lie further apart than the five spots of one difference.
_LEAPS = np.array([-6.5, -2.2, -0.72, -0.24, -0.08, 0.08, 0.24, 0.72, 2.2, 6.5])


def checked_gamma(gamma: Estimate, problem: Problem, bumps: Bumps, horizon: float) -> Estimate:
    """`gamma`, or NaN with a warning if its `bumps` straddle a sharp peak on a date up to `horizon`."""
    scheme, pricer = problem.scheme, problem.pricer
    life = (
        0.0 if scheme.stepping or pricer.smoothness == SMOOTH else scheme.model._peaked_until(pricer.smoothness == JUMP)
    )
    if not horizon or ((shown := known(life)) is not None and shown <= scheme.times[1]):
        return gamma
    refused = _straddles_peak(*constant((scheme, pricer, bumps, life)))
    if known(refused):
        warn(
            f"gamma is NaN, since a strike or a level of this {type(problem.product).__name__} lies where the spot "
            f"will be if it only drifts, and there the density under {type(scheme.model).__name__} has too sharp a "
            "peak. The other Greeks hold. Take the difference of two deltas over the move that you hedge"
        )
    return jax.tree.map(lambda x: x * jnp.where(refused, jnp.nan, 1).astype(x.dtype), gamma)


@set_up_jit
def _straddles_peak(scheme: Scheme, pricer: PathPricer, bumps: Bumps, life: Real) -> Array:
    """Whether the payoff bends within the bumps on paths that are still up to some date before `life`.

    After that date each path leaps and stays there. A bend that is due to the early dates shows at the same spot
    after different leaps, and one that a leap meets by chance does not.
    """
    simulation, count = scheme.simulation(), len(_LEAPS)
    still = simulation.paths(jnp.zeros((simulation.size, count)), jnp.full((simulation.conditioning, count), -REACH))
    leaps = jnp.minimum(bumps.deviation, 1) * jnp.asarray(_LEAPS, still.returns.dtype)
    # The spots reach a quarter of a step beyond the bumps, so that a kink at their end shows in full.
    spots = simulation.spot + bumps.step * (jnp.linspace(0, 2.5, 21) - jnp.where(bumps.central, 1.25, 0))
    steps = jnp.arange(len(still.returns), dtype=np.int32)[:, None, None]

    def or_bends(step: Array, found: Array) -> Array:
        returns = jnp.where(steps > step, (still.returns[step] + leaps[None])[None], still.returns)
        values = jax.vmap(lambda spot: pricer.value(still._replace(today=spot[None], returns=returns)))(spots)
        rise = abs(jnp.diff(values, axis=0)).max(axis=0)
        size = abs(values).max(axis=0) + rise * spots[0] / abs(spots[1] - spots[0])
        rounding = 32 * float(np.finfo(values.dtype).eps) * size
        bends = abs(jnp.diff(values, 4, axis=0)) > (_ROUGH * rise + rounding)[None]
        return found | jnp.any(bends[:, 1:] & bends[:, :-1])

    early = jnp.sum(jnp.asarray(scheme.times)[1:] < life, dtype=np.int32)
    return lax.fori_loop(np.int32(0), early, or_bends, jnp.zeros((), bool))
