"""A tolerance with no `paths` starts small, and its intervals still cover."""

import jax.numpy as jnp
import numpy as np
import pytest
import references
from benchmarks.coverage import measure, tolerance_cases
from oracles import assert_agrees

import jaxqmc as jq

MODEL = jq.BlackScholes(100, 0.04, 0.2)
ASIAN = jq.Asian(100, jq.schedule(1, 12))


def test_it_starts_small_unless_paths_is_given():
    loose, tight = (jq.price(ASIAN, MODEL, tolerance=tolerance) for tolerance in (1e-3, 1e-6))
    assert loose.paths == 32 < tight.paths and tight.interval()[1] - tight.value <= 1e-6
    assert_agrees(loose, references.asian_call(100, 0.04, 0.2, 12), resolution=1e-4)
    assert jq.price(ASIAN, MODEL, tolerance=1e-3, paths=4096).paths == jq.price(ASIAN, MODEL).paths == 4096
    assert jq.price(ASIAN, MODEL, tolerance=1e-3, max_paths=16).paths == 16


def test_a_rare_payment_is_not_settled_by_few_paths():
    assert jq.expect(lambda x: jnp.maximum(x[0] - 3.5, 0), 1, tolerance=0.1).paths == 4096


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:All .* paths are worth 0")
def test_intervals_cover():
    shares = [measure(case, 200, None).share for case in tolerance_cases()]
    # If 93% cover, one case has under 87% once in a thousand.
    assert np.min(shares) >= 0.87 and np.mean(shares) >= 0.93, shares
