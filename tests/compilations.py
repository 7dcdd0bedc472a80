"""Counts the programs that XLA compiles."""

import jax

_events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _events.append(event) if event.endswith("backend_compile_duration") else None
)


def count_compilations(call):
    before = len(_events)
    call()
    return len(_events) - before
