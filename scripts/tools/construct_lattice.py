"""Construct the generating vector of `Lattice`, component by component.

python scripts/tools/construct_lattice.py [--dimension D] [--output FILE]

With N = 2^m points and the generating vector z, the squared worst-case error of the randomly shifted rule in the
Sobolev space with product weights g is the mean over k < N of

    prod_j (1 + g_j B(k z_j / N mod 1)) - 1,    B(x) = x^2 - x + 1/6.

Each new component adds a term to that error. At each N, a candidate's ratio is its term over the least term of
any candidate. The candidate with the smallest worst ratio wins, so that one vector is good at all sizes.

Every odd number modulo 2^m is plus or minus a power of 5, and B(x) = B(1 - x). In the order of those powers the
terms of all candidates are cyclic correlations, so a component takes O(N log N): the fast construction of embedded
lattices of Cools, Kuo and Nuyens (2006).
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import fft

from jaxqmc._points.lattice import SEARCHED_BITS

OUTPUT = Path(__file__).resolve().parents[2] / "jaxqmc" / "_points" / "data" / "lattice.npy"
DIMENSION = 4096
FEWEST_BITS = 6


def bernoulli(x: np.ndarray | float) -> np.ndarray | float:
    return x * x - x + 1 / 6


def default_weights(dimension: int) -> np.ndarray:
    """They fall slowly: a transform makes the first coordinates matter most, but the forward construction does not."""
    return 1 / np.arange(1, dimension + 1)


def construct(weights: np.ndarray, fewest_bits: int = FEWEST_BITS, bits: int = SEARCHED_BITS) -> np.ndarray:
    """A generating vector, one component for each weight, for 2^`fewest_bits` to 2^`bits` points."""
    candidates = np.ones(1, np.int64)
    while len(candidates) < 2 ** (bits - 2):
        candidates = np.append(candidates, candidates * pow(5, len(candidates), 2**bits) % 2**bits)
    # Level m holds the points k / 2^m with k odd, one of each pair k and -k. The points 0 and 1/2 are kept apart.
    kernels = {m: bernoulli(candidates[: 2 ** (m - 2)] % 2**m / 2**m) for m in range(2, bits + 1)}
    spectra = {m: fft.rfft(kernel) for m, kernel in kernels.items()}
    products = {m: np.ones_like(kernel) for m, kernel in kernels.items()}
    end_kernel, end_products = bernoulli(np.array([0, 0.5])), np.ones(2)

    chosen: list[int] = []
    for weight in weights:
        terms, worst = np.array([end_products @ end_kernel]), np.zeros(1)
        for m, product in products.items():
            repeats = len(product) // len(terms)
            terms = np.tile(terms, repeats) + 2 * fft.irfft(fft.rfft(product).conj() * spectra[m], len(product))
            worst = np.tile(worst, repeats)
            if m >= fewest_bits:
                worst = np.maximum(worst, terms / terms.min())
        # A repeated component would repeat a coordinate. Rounding settles exact ties the same way on any machine.
        worst[chosen] = np.inf
        chosen.append(int(worst.round(3).argmin()) if chosen else 0)
        end_products *= 1 + weight * end_kernel
        for m, product in products.items():
            product *= 1 + weight * np.roll(kernels[m], -chosen[-1])
    return candidates[chosen].astype(np.uint32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, default=DIMENSION)
    parser.add_argument("--output", type=Path, default=OUTPUT)
    arguments = parser.parse_args()
    vector = construct(default_weights(arguments.dimension))
    np.save(arguments.output, vector)
    print(f"{arguments.output}: {len(vector)} components, starting with {vector[:8].tolist()}")


if __name__ == "__main__":
    main()
