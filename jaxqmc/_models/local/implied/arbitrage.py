"""The conditions under which smiles are free of arbitrage.

The density must be positive (no butterfly arbitrage), and the total variance must rise with the maturity at each
moneyness (no calendar arbitrage); see Gatheral and Jacquier (2014). Each has a margin, which keeps the local volatility
finite and positive. Smiles that keep both are left exactly as they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import previous
from jaxqmc._core.types import Real
from jaxqmc._models.local.implied.smiles import Smile, unsquashed

# The local variance is then at most 20 times the forward variance.
LEAST_DENSITY = 0.05
_LEAST_RISE = 0.002
# Of the margins. A repair asks for less, so it has nothing to do until well after smiles cease to be clean.
CLEAN_SHARE = 1.1


def least_rise(earlier: Smile, smile: Smile) -> Array:
    """The margin on the rise in the log of the total variance. Close maturities get less."""
    gap = smile.maturity - earlier.maturity
    return _LEAST_RISE * gap / (gap + 0.1 * earlier.maturity)


def check_points(earlier: Smile, smile: Smile, parts: int) -> Array:
    """The log-moneyness of both smiles' knots, in order, with each gap cut into `parts`."""
    knots = jnp.sort(jnp.concatenate([unsquashed(each.spline.knots, each.scale) for each in (earlier, smile)]))
    # Cut evenly on a log scale, since the outermost gaps are very long.
    knots, shares = jnp.arcsinh(knots / smile.scale), jnp.arange(parts, dtype=knots.dtype) / parts
    return smile.scale * jnp.sinh(jnp.append(knots[:-1, None] + jnp.diff(knots)[:, None] * shares[None], knots[-1]))


def margins(earlier: Smile, smile: Smile, points: Array, when: Real, share: Real) -> tuple[Array, Array, Array]:
    """Numbers that must not be negative: the rise, and the density at the end and `when` a share of the way there."""
    before, after = earlier(points), smile(points)
    rise = jnp.log(after.value / before.value) - share * least_rise(earlier, smile)
    # Over the variance, the density is nearly convex in the spline's values, so its linear part is a cautious guess.
    end, between = (
        (variance.density(points) - share * LEAST_DENSITY) / variance.value * smile.deviation**2
        for variance in (after, before.toward(after, when))
    )
    return jnp.where(smile.maturity > earlier.maturity, rise, 1), end, between


def is_clean(smiles: Smile) -> Array:
    """Whether they need no repair. Rows that only repeat the last smile do not count."""

    def broken(earlier: Smile, smile: Smile) -> Array:
        return jnp.any(jnp.stack(margins(earlier, smile, check_points(earlier, smile, 3), 0.5, CLEAN_SHARE)) < 0)

    smiles = lax.stop_gradient(smiles)
    return ~jnp.any(jax.vmap(broken)(smiles.earlier(), smiles) & (smiles.maturity > previous(smiles.maturity, -np.inf)))


def is_sound(smiles: Smile, live: Array) -> Array:
    """Whether the local variance is positive and finite, on a finer look than a repair takes."""

    def sound(earlier: Smile, smile: Smile) -> Array:
        points = check_points(earlier, smile, 12)
        before, after = earlier(points), smile(points)
        densities = jnp.stack([before.toward(after, share).density(points) for share in (0.25, 0.5, 0.75, 1)])
        rises = (after.value > before.value) | (smile.maturity == earlier.maturity)
        return rises.all() & (densities > LEAST_DENSITY / 10).all()

    return jnp.all(jax.vmap(sound)(smiles.earlier(), smiles) | ~live)


def faults(smiles: Smile, moneyness: Array) -> tuple[Array, Array]:
    """At each smile's points: the log of how far it crosses its neighbours within their quotes, and its density."""

    def one(earlier: Smile, smile: Smile, later: Smile, points: Array) -> tuple[Array, Array]:
        own = smile(points)

        def crossing(other: Smile) -> Array:
            excess = jnp.log(own.value / other(points).value) * jnp.sign(other.maturity - smile.maturity)
            return jnp.where(other.outside(points) < 0.1, excess, 0)

        return jnp.maximum(crossing(earlier), crossing(later)), own.density(points)

    later = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), smiles)
    return jax.vmap(one)(smiles.earlier(), smiles, later, moneyness)
