"""The mean of ``min(exp(X + k), 1)`` from the cumulant of X, which prices calls and puts (Lewis, 2001).

With p = 1/2 + iu it is the integral over u > 0 of ``Re exp(cumulant(p) + p k) / (pi (u**2 + 1/4))``. For a short life
or a far strike it oscillates thousands of times before it decays. So the range is cut into panels that grow
geometrically. On each, the linear part of the phase is integrated exactly against a polynomial through the rest (Filon,
1928; Bakhvalov and Vasil'eva, 1968). One set of values of the cumulant serves every k.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.numerics import as_complex, contract

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_DEGREES = np.arange(len(_NODES))
# From values at the nodes to the coefficients of the Legendre polynomials: (degrees, nodes).
_TO_LEGENDRE = (_DEGREES[:, None] + 0.5) * np.polynomial.legendre.legvander(_NODES, _DEGREES[-1]).T * _WEIGHTS
# Up to this phase over half a panel Gauss's rule is exact to rounding. Beyond it Bessel's recurrence is stable enough.
_SLOW = 4.0
# A Gaussian factor ends the integrand near this u, which blurs X by its inverse. Some laws need it: they have a peak.
_CUT_OFF = {np.dtype(np.float64): 1e11, np.dtype(np.float32): 1e6}


def reach_of(cumulant: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """The u beyond which the integrand adds nothing. The `cumulant` maps a vector of p to log E exp(p X)."""
    u = jnp.asarray(np.geomspace(8, 6 * _CUT_OFF[dtype], 48), dtype)
    matters = lax.stop_gradient(cumulant(0.5 + 1j * as_complex(u)).real) > float(np.log(np.finfo(dtype).eps))
    # A law on a lattice has gaps in its spectrum, so the last u that matters counts, with room to spare.
    return jnp.minimum(2 * jnp.where(matters, u, u[0]).max(), u[-1])


def powers_for(reach: Array, panels: int) -> Array:
    """The p at which the cumulant is needed, in so many panels up to the u of `reach`: a vector."""
    edges = jnp.sinh(jnp.arcsinh(2 * reach) * jnp.linspace(0, 1, panels + 1, dtype=reach.dtype)) / 2
    u = edges[:-1, None] + jnp.outer(jnp.diff(edges) / 2, jnp.asarray(1 + _NODES, reach.dtype))
    return 0.5 + 1j * as_complex(u.ravel())


class Spectrum(NamedTuple):
    """The integrand on each panel, without the linear part of its phase."""

    middles: Array  # (panels,), as are the next two
    halves: Array  # of their widths
    slopes: Array  # of the phase that is taken out
    values: Array  # (panels, nodes)

    @classmethod
    def of(cls, powers: Array, logs: Array) -> Self:
        """From the cumulant's values at the `powers_for` some panels."""
        u, logs = powers.imag.reshape(-1, len(_NODES)), logs.reshape(-1, len(_NODES))
        middles, halves = (u[:, -1] + u[:, 0]) / 2, (u[:, -1] - u[:, 0]) / float(2 * _NODES[-1])
        offsets = u - middles[:, None]
        slopes = lax.stop_gradient((logs.imag[:, -1] - logs.imag[:, 0]) / (2 * offsets[:, -1]))
        logs -= lax.complex((u / _CUT_OFF[u.dtype]) ** 2, slopes[:, None] * offsets)
        return cls(middles, halves, slopes, jnp.exp(logs) * as_complex(halves[:, None] / (np.pi * (u**2 + 0.25))))

    def capped_mean(self, k: Array) -> Array:
        """For each entry of a vector `k`."""
        weights = _weights(self.halves[None] * (self.slopes[None] + k[:, None]))
        shifts = jnp.exp(as_complex(k)[:, None] * (0.5 + 1j * as_complex(self.middles))[None])
        return contract("kpn,pn->k", weights * shifts[:, :, None], self.values).real

    def error(self, k: Array) -> Array:
        """About the error of that, from the polynomials' last terms and from the integrand's size at the reach."""
        last = abs(contract("dn,pn->pd", _TO_LEGENDRE[-2:].astype(self.values.dtype), self.values)).sum()
        tail = abs(self.values[-1, -1]) * self.middles[-1] / self.halves[-1]
        return lax.stop_gradient(jnp.exp(k / 2) * (last + tail))


def _weights(phase: Array) -> Array:
    """Those of the nodes in the integral of ``exp(i phase x) f(x)`` from -1 to 1, on one more axis, the last."""
    slow, dtype = abs(phase) < _SLOW, as_complex(phase).dtype
    nodes, weights = (x.astype(dtype)[None, None] for x in (_NODES, _WEIGHTS))
    gauss = weights * jnp.exp(1j * as_complex(phase)[..., None] * nodes)
    # The Legendre polynomial of degree n gives 2 i**n times the spherical Bessel function of that order.
    x = jnp.where(slow, _SLOW, phase)
    bessel = [jnp.cos(x) / x, jnp.sin(x) / x]
    for degree in range(len(_NODES) - 1):
        bessel.append((2 * degree + 1) / x * bessel[-1] - bessel[-2])
    moments = (2 * 1j ** _DEGREES[:, None] * _TO_LEGENDRE).astype(dtype)
    return jnp.where(slow[..., None], gauss, contract("dkp,dn->kpn", as_complex(jnp.stack(bessel[1:])), moments))
