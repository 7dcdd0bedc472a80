"""A task that waits for a compilation."""

import threading

import jax
import jax.numpy as jnp

from jaxqmc._core.overlap import beside_waiting_work, while_compiling


def doubled():
    return beside_waiting_work(jax.jit(lambda x: 2 * x).lower(jnp.ones(())).compile)(jnp.ones(()))


def test_the_task_runs_once_on_the_callers_thread_and_may_compile_too():
    seen = []
    with while_compiling(lambda: seen.append((threading.current_thread(), doubled()))):
        assert not seen and doubled() == doubled() == 2
    assert seen == [(threading.current_thread(), 2)]


def test_it_does_not_outlive_its_block():
    seen = []
    with while_compiling(lambda: seen.append(1)):
        pass
    assert doubled() == 2 and not seen
