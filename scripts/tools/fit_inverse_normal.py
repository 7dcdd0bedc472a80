"""Fit the coefficients in jaxqmc/_points/inverse_normal.py, and print them with their errors."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.special import erfinv, ndtri

NODES = np.cos(np.pi * (np.arange(3000) + 0.5) / 3000)


def fit(function, domain, top, bottom, relative):
    """A near-minimax rational function, by linearised least squares with Lawson's reweighting."""
    x = domain[0] + (NODES + 1) / 2 * (domain[1] - domain[0])
    y = function(x)
    size = np.abs(y) if relative else np.ones_like(y)
    above, below = chebyshev.chebvander(NODES, top), chebyshev.chebvander(NODES, bottom)
    denominator, emphasis = np.ones_like(y), np.ones_like(y)
    for step in range(40):
        weight = np.sqrt(emphasis) / np.abs(size * denominator)
        system = np.column_stack([above, -y[:, None] * below[:, 1:]]) * weight[:, None]
        solution = np.linalg.lstsq(system, y * weight, rcond=None)[0]
        p, q = solution[: top + 1], np.append(1.0, solution[top + 1 :])
        denominator = below @ q
        error = np.abs(above @ p / denominator - y) / size
        if step > 5:
            emphasis *= error / np.mean(emphasis * error)
    p, q = (Chebyshev(c, domain=domain).convert(kind=Polynomial).coef for c in (p, q))
    return (p / q[0]).tolist(), (q / q[0]).tolist(), error.max()


def quantile_ratio(w):
    """z / (2u - 1) as a function of w = -log(4u(1 - u))."""
    centred = np.sqrt(-np.expm1(-w))
    tail = np.exp(-w) / (1 + centred) / 2
    return np.where(centred < 0.5, np.sqrt(2) * erfinv(centred), -ndtri(tail)) / centred


def main():
    for name, degrees, log_degree in (("float32", (5, 4), 7), ("float64", (8, 7), 11)):
        numerator, denominator, error = fit(quantile_ratio, (0, 31 * np.log(2) + 0.01), *degrees, True)
        logarithm, _, log_error = fit(np.log1p, (0.5**0.5 - 1, 2**0.5 - 1), log_degree, 0, False)
        print(f"# {name}: quantile error {error:.1e} (relative), logarithm error {log_error:.1e}")
        print(f"_Fit(logarithm={tuple(logarithm)}, numerator={tuple(numerator)}, denominator={tuple(denominator)})")


if __name__ == "__main__":
    main()
