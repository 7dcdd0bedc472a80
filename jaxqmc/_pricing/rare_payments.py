"""Whether a user's payoff has rare payments that its error bar would miss, and what is then done."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_hidden, is_traced, warn
from jaxqmc._core.derivatives import constant
from jaxqmc._core.types import AnyArray
from jaxqmc._integration.integrand import Integrand
from jaxqmc._integration.sampling import PATHS, REPLICATES, Sampling
from jaxqmc._methods.auto.aiming import aimed, designs, rough_designs, shifts_of, survey
from jaxqmc._methods.auto.fit import AutoFit, shows_conditions
from jaxqmc._methods.auto.importance import ImportanceFit
from jaxqmc._methods.base import Fit
from jaxqmc._points.pilot import PILOT_KEY
from jaxqmc._products.pricer import PathPricer
from jaxqmc._simulation.scheme import Scheme

_PILOT_PATHS = 256
# From the median deviation of that pilot's replicates to the default's standard error, which falls as paths**-0.75.
_TO_ERROR = 1.5 / REPLICATES**0.5 * (_PILOT_PATHS / PATHS) ** 0.75
# Rare conditions matter if they add this share to the error. The rough check passes on those that add a tenth of it.
_MATTERS = 0.5


def with_rare_payments(
    fit: Fit, scheme: Scheme, pricer: PathPricer, integrand: Callable[[Fit], Integrand]
) -> tuple[Fit, Array | None]:
    """The fit, aimed at such payments if there are any. `integrand` gives that of a fit.

    The fit stays if a trace hides the answer, or if aiming would add more noise than the payments are worth. The
    second result is then the value that it may miss.
    """
    base = fit.inner if isinstance(fit, ImportanceFit) else fit
    if not (shows_conditions(pricer) and isinstance(base, AutoFit) and len(base.direction) > 1):
        return fit, None
    found = survey(scheme, pricer, base.direction)
    hidden = is_hidden(found)
    if not len(found.rows) or not (hidden or np.any(found.rows)):
        return fit, None
    rough = rough_designs(found, pricer)
    if not (hidden or np.any(rough.masses)):
        return fit, None
    value, error = _pilot(integrand(fit))
    least = _MATTERS * error
    if hidden:
        return fit, jnp.where(rough.hidden(PATHS * REPLICATES) > least, 2 * rough.masses.sum(), 0)
    if not rough.hidden(PATHS * REPLICATES) > least / 10:
        return fit, None
    exact = designs(scheme, pricer, found.rows, base.direction)
    if not exact.hidden(PATHS * REPLICATES) > least:
        return fit, None
    if np.count_nonzero(found.rows) > len(exact.masses):
        warn("The payoff has too many rare conditions to aim at all, so its error may be larger than is reported")
    other = shifts_of(base, fit.mixture, scheme, pricer) if isinstance(fit, ImportanceFit) else None
    aiming, missed = aimed(base, exact, other, float(value)), 2 * exact.masses.sum()
    return (fit, missed) if missed + 2 * error < _pilot(integrand(aiming))[1] else (aiming, None)


def _pilot(integrand: Integrand) -> tuple[AnyArray, AnyArray]:
    """About its mean, and its standard error with the default paths."""
    means = Sampling.of(_PILOT_PATHS, key=PILOT_KEY).means(constant(integrand), 0, _PILOT_PATHS)
    xp = jnp if is_traced(means) else np
    return xp.median(means), _TO_ERROR * xp.median(abs(means - xp.median(means)))
