"""The lattice against its definition, and its generating vector against a search by brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from points.point_samples import LATTICE, cells, convergence_order
from tools.construct_lattice import bernoulli, construct, default_weights

from jaxqmc._points.lattice import generating_vector

VECTOR = generating_vector().astype(np.int64)


def radical_inverse(indices):
    return np.array([int(f"{index:032b}"[::-1], 2) for index in indices])


def unfold(points):
    """The cells before the tent map, as far as their last digit tells; it is right in the point with index 0."""
    return np.where(points % 2, 2**32 - 1 - points // 2, points // 2)


def tent(points):
    return 2**32 - abs(2 * (points % 2**32) + 1 - 2**32)


def squared_error(vector, weights, paths):
    """The criterion of the construction, from its definition."""
    return np.prod(1 + weights * bernoulli(np.outer(np.arange(paths), vector) % paths / paths), axis=1).mean() - 1


@given(st.integers(0, 2**63), st.integers(0, 2**12 - 1))
@settings(max_examples=20)
def test_points_are_the_shifted_multiples_of_the_generating_vector(key, block):
    indices = 256 * block + np.arange(256)
    expected = tent(np.outer(radical_inverse(indices), VECTOR[:30]) + unfold(cells(LATTICE, key)[0]))
    # The dither moves point i by less than 2 sqrt(i) cells.
    assert np.all(abs(cells(LATTICE, key, start=256 * block) - expected) <= 1 + 2 * np.sqrt(indices)[:, None])


@pytest.mark.parametrize("start", [0, 2**20, 2**32 - 256])
def test_every_block_integrates_a_cosine_exactly_unless_it_is_in_the_dual_lattice(start):
    """That is the group structure: cos(pi h u) after the tent map is cos(2 pi h x) before it."""
    u = (cells(LATTICE, 3, start=start)[:, :2] + 0.5) / 2**32
    h = np.arange(64)
    means = np.cos(np.pi * np.outer(h, u[:, 0])) @ np.cos(np.pi * np.outer(u[:, 1], h)) / 256
    first, second = h[:, None] * VECTOR[0], h * VECTOR[1]
    dual = ((first + second) % 256 == 0) | ((first - second) % 256 == 0)
    assert abs(means[~dual]).max() < 2 * np.pi * 64 * 2 * np.sqrt(start + 256) / 2**32
    assert np.median(abs(means[dual])) > 0.1


def test_past_the_searched_size_each_key_extends_the_vector_at_random():
    """Point 2^20 adds z / 2^21, so the new bit of z moves it by a half, and after the tent map from u to 1 - u."""
    bits = []
    for key in range(40):
        without = unfold(cells(LATTICE, key)[0]) + VECTOR[:30] * 2**11
        options = abs(cells(LATTICE, key, start=2**20)[0] - tent(without + np.array([[0], [2**31]])))
        assert options.min(axis=0).max() <= 2**11
        bits.append(options.argmin(axis=0))
    assert abs(np.mean(bits) - 0.5) < 4 * 0.5 / np.sqrt(np.size(bits))
    assert np.ptp(bits, axis=0).all()


def test_the_tent_map_gives_order_two_without_periodicity():
    assert abs(convergence_order(LATTICE) - 2) < 0.1


def test_the_fast_construction_finds_the_best_component():
    weights, sizes, odd = default_weights(5), (16, 32, 64, 128), np.arange(1, 128, 2)
    vector = construct(weights, fewest_bits=4, bits=7).astype(int)
    for j in range(1, 5):
        terms = np.array([[squared_error([*vector[:j], z], weights[: j + 1], n) for n in sizes] for z in odd])
        terms -= [squared_error(vector[:j], weights[:j], n) for n in sizes]
        worst = (terms / terms.min(axis=0)).max(axis=1)
        unused = ~np.isin(odd, [vector[:j], 128 - vector[:j]])
        assert worst[vector[j] // 2] <= worst[unused].min() + 1e-3


def test_the_stored_vector_is_the_constructed_one():
    np.testing.assert_array_equal(VECTOR[:4], construct(default_weights(4)))
    assert np.all(VECTOR % 2 == 1)
    assert len(set(np.minimum(VECTOR, 2**20 - VECTOR))) == 4096


@pytest.mark.parametrize("paths", [2**6, 2**10, pytest.param(2**16, marks=pytest.mark.slow)])
def test_the_stored_vector_beats_most_random_ones(paths):
    weights, others = default_weights(50), 2 * np.random.default_rng(0).integers(0, 2**19, (21, 50)) + 1
    typical = np.median([squared_error(other, weights, paths) for other in others])
    assert squared_error(VECTOR[:50], weights, paths) < typical
