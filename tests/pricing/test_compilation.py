import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import count_compilations
from oracles import run_python

import jaxqmc as jq
from jaxqmc._integration import layout


@pytest.mark.parametrize("method", ["auto", "regression"])
def test_new_values_compile_nothing(method):
    def run(spot, strike, volatility, key, maturity, paths):
        option, model = jq.Asian(strike, jq.schedule(maturity, 11)), jq.BlackScholes(spot, 0.04, volatility)
        jq.price(option, model, method=method, key=key, paths=paths)
        jax.grad(lambda model: jq.price(option, model, method=method, key=key, paths=paths).value)(model)

    assert count_compilations(lambda: run(100, 100, 0.2, 0, 1, 64)) > 0
    assert count_compilations(lambda: run(np.float32(90), 95.5, np.array(0.3), 7, 2, 2048)) == 0


def size_of(jaxpr):
    inner = (part for equation in jaxpr.eqns for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns"))
    return len(jaxpr.eqns) + sum(map(size_of, inner))


@pytest.mark.parametrize(("transform", "operations", "lines"), [(lambda f: f, 3150, 3200), (jax.grad, 4950, 4550)])
def test_the_programs_stay_small(transform, operations, lines):
    """The time to a first price follows their size. The limits are just above it."""
    option = jq.Asian(100, jq.schedule(1, 250))
    traced = jax.jit(transform(lambda model: jq.price(option, model).value)).trace(jq.BlackScholes(100, 0.04, 0.2))
    sizes = size_of(traced.jaxpr.jaxpr), traced.lower().as_text().count("\n")
    assert 0.7 * operations < sizes[0] <= operations and sizes[1] <= lines, sizes


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_many_shapes_do_not_use_up_the_memory_maps(tmp_path):
    run_python(f"""
        from pathlib import Path
        import jaxqmc as jq
        from jaxqmc._core import compiling

        def maps(steps):
            jq.price(jq.Asian(100, jq.schedule(1, steps)), jq.BlackScholes(100, 0.04, 0.2), paths=64)
            return len(Path("/proc/self/maps").read_text().splitlines())

        first, second = maps(3), maps(4)
        compiling._MOST_MAPS = {str(tmp_path / "limit")!r}
        Path(compiling._MOST_MAPS).write_text(str(int(second / 0.7)))
        assert second > first and max(map(maps, range(5, 11))) < second + 2 * (second - first)
    """)


def test_padded_grids_share_programs():
    model = jq.BlackScholes(100, 0.04, 0.2)
    jq.price(jq.Asian(100, jq.schedule(1, 33)), model, paths=64, pad=True)
    option = jq.Asian(100, jq.schedule(1, 60), past_fixings=[99])
    assert count_compilations(lambda: jq.price(option, model, paths=64, pad=True)) == 0


def test_a_vmap_over_strikes_shares_its_paths():
    def value(strike):
        option = jq.Asian(strike, jq.schedule(1, 11))
        return jq.price(option, jq.BlackScholes(100, 0.04, 0.2), method="regression", paths=64).value

    strikes = jnp.linspace(80, 120, 37)
    assert "37x11x" not in jax.jit(jax.vmap(value)).lower(strikes).as_text()
    np.testing.assert_allclose(jax.vmap(value)(strikes)[::18], [value(k) for k in (80, 100, 120)], rtol=1e-12)


def test_blocks_under_jit_are_large_enough_to_share_unless_vmap_makes_them_so(monkeypatch):
    def value(spot):
        return jq.price(jq.Asian(100, jq.schedule(1, 251)), jq.BlackScholes(spot, 0.04, 0.2), method="forward").value

    monkeypatch.setattr(layout, "cores", lambda: 2)
    assert "251x1024xf64" in jax.jit(value).lower(100.0).as_text()
    assert "251x256xf64" in jax.jit(jax.vmap(value)).lower(jnp.ones(3)).as_text()


@pytest.mark.slow
def test_the_memory_of_a_gradient_does_not_grow_with_the_paths():
    def scratch(paths):
        def value(model):
            return jq.price(jq.Asian(100, jq.schedule(1, 250)), model, method="regression", paths=paths).value

        program = jax.jit(jax.value_and_grad(value)).lower(jq.BlackScholes(100, 0.04, 0.2)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(2**24) < 1.1 * scratch(2**12) < 2**25


@pytest.mark.compatibility
def test_importing_changes_no_setting_and_touches_no_device():
    run_python("""
        import os, sys, jax
        before = dict(jax.config.values), dict(os.environ)
        import jaxqmc as jq
        jq.Asian(100, jq.schedule(1, 4)), jq.BlackScholes([100, 90], 0.04, 0.2, correlation=0.5)
        assert (dict(jax.config.values), dict(os.environ)) == before
        assert "matplotlib" not in sys.modules
        jax.config.update("jax_num_cpu_devices", 3)  # an error once a backend exists
        assert len(jax.devices("cpu")) == 3
    """)


def test_a_bound_method_compiles_once():
    class Desk:
        def call(self, spots):
            return jnp.maximum(spots[0] - 101, 0)

    def run():
        jq.price(jq.Payoff(Desk().call, [1]), jq.BlackScholes(100, 0.04, 0.2), method="forward", paths=64)

    assert count_compilations(run) > 0
    assert count_compilations(run) == 0
