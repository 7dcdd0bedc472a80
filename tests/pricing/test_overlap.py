"""Threads that work beside a compilation."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from jaxqmc._core.compiling import set_up_jit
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


def test_two_threads_never_trace_at_once():
    both, met = threading.Barrier(2), []

    def waiting(x):
        with contextlib.suppress(threading.BrokenBarrierError):
            met.append(both.wait(0.3))
        return 2 * x

    with ThreadPoolExecutor(2) as pool:
        results = pool.map(set_up_jit(waiting), [np.ones(1), np.ones(2)])
    assert [result.sum() for result in results] == [2, 4] and not met
