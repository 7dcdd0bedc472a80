"""Other work while a long program compiles, which leaves cores idle."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

from jax.stages import Compiled, Lowered

from jaxqmc._core.numerics import float_type

Options = dict[str, bool | int | str]

_waiting: ContextVar[list[Callable[[], object]] | None] = ContextVar("waiting", default=None)


@contextlib.contextmanager
def while_compiling(task: Callable[[], object]) -> Iterator[None]:
    """Run the task beside the first `compile_program` in here, if there is one."""
    token = _waiting.set([task])
    try:
        yield
    finally:
        _waiting.reset(token)


def compile_program(lowered: Lowered, options: Options) -> Compiled:
    def program() -> Compiled:
        return lowered.compile(options or None)  # type: ignore[arg-type]

    if tasks := _waiting.get():
        with ThreadPoolExecutor(1, "jaxqmc") as pool:
            # Threads do not inherit JAX's settings, so the task stays on this one.
            if pool.submit(float_type).result() == float_type():
                future = pool.submit(program)
                tasks.pop()()
                return future.result()
    return program()
