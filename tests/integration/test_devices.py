"""Several devices, and several processes on loopback."""

import json
import socket

import jax
import numpy as np
import pytest
from oracles import QUICK, ROOT, black_scholes, run_python, start_python

import jaxqmc as jq

SETTINGS = QUICK | {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}


def value(spot, **keywords):
    option, model = jq.Asian(100, jq.schedule(1, 5)), jq.BlackScholes(spot, 0.04, 0.2)
    return jq.price(option, model, method="forward", paths=2048, replicates=5, **keywords).value


@pytest.fixture(scope="module")
def expected():
    return np.array(jax.value_and_grad(value)(100.0))


@pytest.mark.compatibility
def test_any_device_count_gives_the_same_price_and_gradient(expected):
    code = """
        import jax, numpy as np
        from integration.test_devices import value
        from jaxqmc._integration.layout import devices_of
        assert len(devices_of(None)) == 7
        mesh = jax.sharding.Mesh(np.array(jax.devices()[:6]).reshape(2, 3), ("a", "b"))
        ways = [jax.value_and_grad(value), jax.jit(jax.value_and_grad(lambda spot: value(spot, mesh=mesh)))]
        print([[float(x) for x in way(100.0)] for way in ways])
    """
    results = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="7", **SETTINGS))
    np.testing.assert_allclose(results, [expected] * 2, rtol=1e-12)


@pytest.mark.slow
def test_pricing_inside_the_users_own_shard_map(expected):
    code = """
        import jax, jax.numpy as jnp, numpy as np
        from jax.sharding import Mesh, PartitionSpec as P
        from integration.test_devices import value
        each = jax.shard_map(lambda spots: value(spots[0])[None], mesh=Mesh(np.array(jax.devices()), ("s",)),
                             in_specs=P("s"), out_specs=P("s"))
        price, deltas = jax.jit(jax.value_and_grad(lambda spots: each(spots)[1]))(jnp.array([90.0, 100.0]))
        print([float(price), *deltas.tolist()])
    """
    results = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="2", **SETTINGS))
    np.testing.assert_allclose(results, [expected[0], 0, expected[1]], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.compatibility
@pytest.mark.parametrize("method", ["forward", "auto"])
def test_pricing_under_the_users_own_mesh(method):
    code = """
        import sys, jax, jax.numpy as jnp, jaxqmc as jq
        from jax.sharding import NamedSharding, PartitionSpec as P
        key, mesh = jax.random.key(0), jax.make_mesh((2,), ("x",))
        payoff = jq.Payoff(lambda spots: spots.sum() * jax.random.uniform(key), [0.5, 1])
        def value(spot, product=jq.Asian(100, [0.5, 1]), **keywords):
            return jq.price(product, jq.BlackScholes(spot, 0.04, 0.2), method=sys.argv[1], paths=64, **keywords).value
        spots, both = jax.device_put(jnp.array([90.0, 100.0]), NamedSharding(mesh, P("x"))), jax.jit(jax.vmap(value))
        results = [value(100.0), both(spots).tolist()[1]]
        assert abs(value(100.0, payoff) / jax.random.uniform(key) - 198) < 1
        with jax.set_mesh(mesh):
            results += [value(100.0), value(100.0, mesh=mesh), jax.jit(lambda spot: value(spot, mesh=mesh))(100.0)]
            results.append(both(spots).tolist()[1])
        print(*map(float, results))
    """
    results = np.array(run_python(code, method, JAX_NUM_CPU_DEVICES="2", **SETTINGS).split(), float)
    np.testing.assert_allclose(results, [results[0]] * 6, rtol=1e-12)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def in_two_processes(code, **environment):
    """The one result that each prints, and their exit statuses."""
    address = free_address()
    workers = [start_python(code, address, rank, **SETTINGS, **environment) for rank in range(2)]
    try:
        outputs = [worker.communicate(timeout=300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    found = []
    for output, errors in outputs:
        results = [json.loads(line[7:]) for line in output.splitlines() if line.startswith("result")]
        assert len(results) == 1, errors[-3000:]
        found += results
    return found, [worker.returncode for worker in workers]


@pytest.mark.slow
def test_two_processes_agree_and_a_dead_worker_gives_an_error(expected):
    code = """
        import os, sys, jax, numpy as np
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address, heartbeat_timeout_seconds=10,
                                   shutdown_timeout_seconds=5, cluster_detection_method="deactivate")
        from integration.test_devices import value
        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("all",))
        both = jax.value_and_grad(lambda spot: value(spot, mesh=mesh))
        print("result", [float(x) for x in both(100.0)], flush=True)
        if rank == 1:
            os._exit(0)
        print("result", [float(x) for x in both(100.0)], flush=True)
    """
    results, statuses = in_two_processes(code)
    np.testing.assert_allclose(results, [expected] * 2, rtol=1e-12)
    assert statuses[0] != 0


def exposures(**keywords):
    """A forward's CVA and its delta, and then its potential exposure."""
    forward = jq.Portfolio([jq.European(100, 1), jq.European(100, 1, "put")], [1, -1])

    def cva(spot):
        found = jq.exposure(forward, jq.BlackScholes(spot, 0.04, 0.2), [0.5], paths=512, **keywords)
        return found.cva(0.02).value, found.potential.value[0]

    (value, potential), delta = jax.value_and_grad(cva, has_aux=True)(100.0)
    return [float(x) for x in (value, delta, potential, cva(100.0)[0])]


@pytest.mark.slow
def test_an_exposure_is_the_same_on_devices_and_processes():
    code = """
        import sys, jax, numpy as np
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address,
                                   cluster_detection_method="deactivate")
        from integration.test_devices import exposures
        print("result", [exposures(), exposures(mesh=jax.sharding.Mesh(np.array(jax.devices()), ("all",)))], flush=True)
    """
    # The hedge is fitted in float32, whose sums depend on the threads.
    np.testing.assert_allclose(in_two_processes(code, JAX_NUM_CPU_DEVICES="2")[0], [[exposures()] * 2] * 2, rtol=1e-5)


@pytest.mark.slow
def test_the_launch_script(tmp_path):
    book = tmp_path / "book.json"
    model = {"type": "BlackScholes", "spot": 100, "rate": 0.05, "volatility": 0.2}
    trade = {"id": "call", "product": {"type": "European", "strike": 105, "maturity": 1}}
    book.write_text(json.dumps({"version": 1, "model": model, "trades": [trade]}))
    code = "import runpy, sys; sys.argv.pop(0); runpy.run_path(sys.argv[0], run_name='__main__')"
    output = run_python(code, ROOT / "scripts" / "launch.py", book, "--spawn", 2, "--paths", 1024, **SETTINGS)
    assert "2 devices in 2 processes" in output
    assert output.count(f"{black_scholes(100, 105, 0.05, 0.2, 1):.9f}"[:7]) == 1
