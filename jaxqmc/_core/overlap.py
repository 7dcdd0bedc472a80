"""Other work while a long program compiles, which leaves cores idle."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

from jax.stages import Compiled

from jaxqmc._core.numerics import float_type

_waiting: ContextVar[list[Callable[[], object]] | None] = ContextVar("waiting", default=None)


@contextlib.contextmanager
def while_compiling(task: Callable[[], object]) -> Iterator[None]:
    """Run the task beside the first `beside_waiting_work` in here, if there is one."""
    token = _waiting.set([task])
    try:
        yield
    finally:
        _waiting.reset(token)


def beside_waiting_work(program: Callable[[], Compiled]) -> Compiled:
    """Compile a program, and meanwhile run the task of `while_compiling`."""
    if tasks := _waiting.get():
        with ThreadPoolExecutor(1, "jaxqmc") as pool:
            # Threads do not inherit JAX's settings, so the task stays on this one.
            if pool.submit(float_type).result() == float_type():
                future = pool.submit(program)
                tasks.pop()()
                return future.result()
    return program()
