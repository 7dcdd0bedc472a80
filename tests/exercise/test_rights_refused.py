"""What an exercise right refuses. Nothing here compiles."""

import jax.numpy as jnp
import pytest

import jaxqmc as jq

TIMES = [0.5, 1.0]
PUT = jq.European(40, 1, "put")
RIGHT = jq.Bermudan(PUT, TIMES)
MODEL = jq.BlackScholes(36, 0.06, 0.2)
WATCHED = jq.Barrier(PUT, "out", lower=30, continuous=True)


class Reports(jq.Product):
    times: tuple

    def cash_flows(self, path):
        return path.spots[-1]

    def exercise_values(self, path):
        return path.spots


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jq.Bermudan(40, TIMES), TypeError, "underlying must be a product, got 40"),
        (lambda: jq.Bermudan(PUT, []), ValueError, "times must hold at least one"),
        (lambda: jq.Bermudan(PUT, [0.5]), ValueError, "times must end at the underlying's maturity, 1.0, got 0.5"),
        (lambda: jq.Bermudan(PUT, [1, 2]), ValueError, "times must end by the underlying's maturity, 1.0, got 2"),
        (lambda: jq.Bermudan(PUT, [0.7, 0.5, 1]), ValueError, "times"),
        (lambda: jq.Bermudan(jq.Asian(40, TIMES), [0.25, 1]), ValueError, "before the first fixing, 0.5, got 0.25"),
        (lambda: jq.Bermudan(jq.Asian(40, TIMES, fixing_weights=[0, 1]), TIMES), ValueError, "fixing_weights"),
        (lambda: jq.Bermudan(jq.Lookback(40, TIMES), TIMES), TypeError, "got a Lookback"),
        (lambda: jq.Bermudan(jq.Payoff(jnp.sum, TIMES), TIMES), TypeError, "got a Payoff"),
        (lambda: jq.Bermudan(jq.Portfolio([PUT]), TIMES), TypeError, "got a Portfolio"),
        (lambda: jq.Bermudan(Reports(TIMES), [0.25, 1]), ValueError, "among the fixings of Reports, got 0.25"),
        (lambda: jq.Bermudan(PUT, TIMES, basis=3), TypeError, "basis must be a function.*got 3"),
        (lambda: jq.Bermudan(PUT, TIMES, policy="best"), TypeError, "policy must come from.*best"),
        (lambda: jq.American(jq.Digital(40, 1)), TypeError, "got a Digital"),
        (lambda: jq.American(jq.Barrier(PUT, "out", TIMES, lower=30)), TypeError, "continuous=False"),
        (lambda: jq.American(jq.Barrier(PUT, "in", lower=30, continuous=True)), ValueError, "knocks out"),
        (lambda: jq.American(RIGHT), ValueError, "no exercise right.*got a Bermudan"),
        (lambda: jq.Cancellable(jq.Portfolio([RIGHT]), TIMES, 1), ValueError, "no exercise right.*got a Bermudan"),
        (lambda: jq.Cancellable(PUT, TIMES, [1, 2, 3]), ValueError, "amount must have one entry for each of 2"),
        (lambda: jq.Cancellable(PUT, TIMES, 1, by="bank"), ValueError, "by must be.*bank"),
        (lambda: jq.price(jq.Cancellable(PUT, TIMES, float("nan")), MODEL), ValueError, "amount"),
        (lambda: jq.Barrier(RIGHT, "out", TIMES, lower=30), ValueError, "ignore the barrier, got a Bermudan"),
        (lambda: jq.Bermudan(jq.Barrier(PUT, "in", lower=30, continuous=True), TIMES), ValueError, "continuous"),
        (lambda: jq.Cancellable(jq.Portfolio([WATCHED, PUT]), TIMES, 1), ValueError, "continuous must be False"),
        (lambda: RIGHT.cash_flows(None), ValueError, "no cash flows inside another product"),
        (lambda: jq.bounds(PUT, MODEL), TypeError, "product must have an exercise right"),
        (lambda: jq.bounds(MODEL, RIGHT), TypeError, "Swap them"),
        (lambda: jq.bounds(RIGHT, MODEL, branches=100), ValueError, "branches.*100"),
        (lambda: jq.bounds(RIGHT, MODEL, outer_paths=0), ValueError, "outer_paths.*0"),
        (lambda: jq.exercise_policy(RIGHT, MODEL, paths=64), ValueError, "paths must be at least 1024.*got 64"),
        (lambda: jq.exercise_policy(PUT, MODEL), TypeError, "product must be a Bermudan"),
        (lambda: jq.exercise_probabilities(jq.Portfolio([RIGHT]), MODEL), TypeError, "product must be a Bermudan"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
