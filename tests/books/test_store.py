"""Programs that the command keeps on disk, and finds again without tracing."""

import json

import jax
import jax.numpy as jnp
import pytest
from oracles import ROOT, run_python

import jaxqmc as jq
from jaxqmc._core import compiling, store

pytestmark = pytest.mark.compatibility
ASIAN, MODEL = jq.Asian(100, jq.schedule(1, 5)), jq.BlackScholes(100, 0.04, 0.2)


def lowerings(description, function=jnp.sin):
    """How often the program is lowered, and its value at 1."""
    calls = []

    def lower():
        calls.append(1)
        return jax.jit(function).lower(jnp.ones((1, 1)))

    value = store.load_or_compile(description, lower, dict)(jnp.ones((1, 1)))
    return len(calls), round(value.item(), 4)


def test_a_program_is_found_by_its_description_and_the_settings(tmp_path, monkeypatch):
    call, put = (jax.tree.structure(jq.European(100, 1, kind)) for kind in ("call", "put"))
    with store.storing_in(tmp_path):
        assert [lowerings(call), lowerings(call)] == [(1, 0.8415), (0, 0.8415)]
        assert lowerings(put, jnp.cos) == (1, 0.5403)
        with jax.numpy_rank_promotion("warn"):
            assert lowerings(call, jnp.cos) == (1, 0.5403)
        monkeypatch.setattr(store, "_source", lambda: b"another release")
        assert lowerings(call, jnp.cos) == (1, 0.5403)
    assert lowerings(call, jnp.exp) == (1, 2.7183)


def test_a_damaged_entry_is_replaced(tmp_path):
    with store.storing_in(tmp_path):
        lowerings("sine")
        (entry,) = tmp_path.iterdir()
        entry.write_bytes(entry.read_bytes()[:-1])
        assert [lowerings("sine"), lowerings("sine")] == [(1, 0.8415), (0, 0.8415)]


class Mine(jq.European):
    pass


def test_foreign_code_and_calls_of_libraries_are_not_kept(tmp_path):
    with store.storing_in(tmp_path):
        assert lowerings(jax.tree.structure(Mine(100, 1))) == (1, 0.8415)
        assert lowerings("factor", jnp.linalg.cholesky) == (1, 1)
    assert not list(tmp_path.iterdir())


def test_stored_programs_price_other_numbers(tmp_path):
    other = ASIAN, jq.BlackScholes(90, 0.01, 0.3)
    with store.storing_in(tmp_path):
        compiling._slot.cache_clear()
        jq.price(ASIAN, MODEL, method="forward", paths=64)
        entries = set(tmp_path.iterdir())
        compiling._slot.cache_clear()
        loaded = jq.price(*other, method="forward", paths=64, key=3)
    assert len(entries) == 3 and set(tmp_path.iterdir()) == entries
    compiling._slot.cache_clear()
    assert float(loaded) == float(jq.price(*other, method="forward", paths=64, key=3))


@pytest.mark.slow
def test_later_runs_of_the_command_give_the_same_results_and_an_asian_lowers_nothing(tmp_path):
    (tmp_path / "asian.csv").write_text(
        "product,kind,strike,maturity,steps,spot,rate,volatility\nAsian,call,100,1,99,100,0.04,0.2"
    )

    def run(book, *flags):
        code = f"""
            import jax
            from jaxqmc._cli.main import main
            events = []
            jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
            assert main(["price", {str(book)!r}, "--format", "json", "--paths", "64", *{flags}]) == 0
            print(sum("mlir" in event for event in events))
        """
        *results, count = run_python(code, XDG_CACHE_HOME=str(tmp_path), JAX_ENABLE_COMPILATION_CACHE="1").splitlines()
        return json.loads("".join(results)), int(count)

    first, second = run(tmp_path / "asian.csv"), run(tmp_path / "asian.csv")
    assert first[0] == second[0] and first[1] > 0 == second[1]
    for book, *flags in [(ROOT / "docs/examples/paper.json",), (tmp_path / "asian.csv", "--greeks")]:
        assert run(book, *flags)[0] == run(book, *flags)[0]
