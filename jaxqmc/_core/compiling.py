"""How the library's own programs are compiled and kept. Its options change nothing for any other program."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
from jax.stages import Compiled, Lowered

from jaxqmc._core.checks import is_hidden, is_traced
from jaxqmc._core.jax_internals import is_staged
from jaxqmc._core.numerics import float_type
from jaxqmc._core.overlap import beside_waiting_work

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Options = dict[str, bool | int | str]

# Set-up runs once on small arrays, so the time to compile it is all that counts.
_SET_UP: Options = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# Handing a sum to a library that cannot fuse with its neighbours only costs.
_LONG: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# The loop's blocks fit a core's cache and each core has its own, so splitting a kernel across threads costs too.
_LOOP: Options = _LONG | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_MOST_MAPS = "/proc/sys/vm/max_map_count"

# While JAX takes a derivative it compiles a program anew, even if none of that program's arguments is traced.
_outside_derivatives = jax.core.eval_context
_runs_at_once = ContextVar("runs_at_once", default=False)
_tracing = threading.RLock()


def _traced_in_turn(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Two threads that trace at once can each get a copy of a shared helper, and the program then misses the cache."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _tracing:
            return function(*arguments, **keywords)

    return call


@functools.cache
def _accepts(*options: tuple[str, bool | int | str]) -> bool:
    """XLA's options come and go between releases, and an unknown one is an error."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))  # type: ignore[arg-type]
    except (RuntimeError, ValueError):
        return False
    return True


def _known(options: Options) -> Options:
    return options if _accepts(*(_SET_UP | _LOOP).items()) else dict(filter(_accepts, options.items()))


def _is_crowded() -> bool:
    """Whether programs hold most of the memory maps that Linux allows a process. XLA crashes when they run out."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") > 0.7 * int(Path(_MOST_MAPS).read_text())
    except (OSError, ValueError):
        return False


@functools.lru_cache(maxsize=512)
def _slot(description: Hashable) -> "tuple[threading.Lock, list[Compiled]]":
    return threading.Lock(), []


def program_for(description: Hashable, lower: Callable[[], Lowered], options: Callable[[], Options]) -> Compiled:
    """The program that `lower` gives, which the description must fix. Of several threads, one compiles it."""
    description = description, float_type()
    lock, programs = _slot(description)
    with lock:
        if not programs:
            if _is_crowded():  # as after some hundred shapes of trade
                _slot.cache_clear()
                jax.clear_caches()
            lowered = _traced_in_turn(lower)()
            programs.append(beside_waiting_work(functools.partial(lowered.compile, options() or None)))  # type: ignore[arg-type]
    return programs[0]


def loop_options(platform: str) -> Options:
    """The options for the sampling loop."""
    return _known(_LOOP) if platform == "cpu" else {}


def loop_jit(function: Callable[Arguments, Result], static_argnums: tuple[int, ...] = ()) -> Callable[..., Result]:
    """`jax.jit` with the options for long work, which JAX takes only for an outermost program."""

    @functools.cache
    def compiled(outermost: bool) -> Callable[..., Result]:
        options = _known(_LONG) if outermost and jax.default_backend() == "cpu" else None
        traced = _traced_in_turn(function) if outermost else function
        return jax.jit(traced, static_argnums=static_argnums, compiler_options=options)

    def call(*arguments: object) -> Result:
        if is_hidden(arguments):
            return compiled(False)(*arguments)
        with _outside_derivatives():
            return compiled(True)(*arguments)

    return call


@contextlib.contextmanager
def running_at_once() -> Iterator[None]:
    """Say that any tracers are the library's own, whose programs run now and never become part of another."""
    token = _runs_at_once.set(True)
    try:
        yield
    finally:
        _runs_at_once.reset(token)


def set_up_jit(
    function: Callable[Arguments, Result], static_argnums: tuple[int, ...] = ()
) -> Callable[Arguments, Result]:
    """`jax.jit` for set-up work: outside any trace, on a CPU, it compiles several times faster."""
    plain = jax.jit(function, static_argnums=static_argnums)

    @functools.cache
    def quick() -> Callable[..., Result]:
        options = _known(_SET_UP) if jax.default_backend() == "cpu" else None
        return jax.jit(_traced_in_turn(function), compiler_options=options, static_argnums=static_argnums)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        # JAX takes options only for an outermost program.
        traced = is_traced(arguments)
        if (traced and not _runs_at_once.get()) or is_staged():
            return plain(*arguments, **keywords)
        if traced or keywords:
            return quick()(*arguments, **keywords)
        with _outside_derivatives():
            return quick()(*arguments)

    return call


@contextlib.contextmanager
def outside_traces() -> Iterator[None]:
    """For work on known numbers, whose results should be known too, even under a user's `jit`."""
    with compiled(), jax.core.eval_context() if is_staged() else contextlib.nullcontext():
        yield


def wants_nans_found() -> bool:
    return bool(jax.debug_nans.value)


def wants_no_jit() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


@contextlib.contextmanager
def compiled() -> Iterator[None]:
    """Turn both off. They are for the user's code: the library's is slow op by op, and makes NaN on purpose."""
    if not (wants_nans_found() or wants_no_jit()):
        yield
        return
    with jax.disable_jit(False), jax.debug_nans(False):
        yield
