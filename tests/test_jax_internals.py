"""What the library assumes of JAX beyond its documentation. A failure here means that a new JAX has broken that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqmc._core.jax_internals import (
    as_text,
    has_rule,
    is_called_by,
    is_from_jax,
    is_mapped,
    is_relu,
    is_staged,
    path_axis,
)
from jaxqmc._core.jaxprs import equations_in, inner_programs

pytestmark = pytest.mark.compatibility
X = [0.5, 1.5]


def traced(function):
    return jax.make_jaxpr(function)(jnp.array(X)).jaxpr


def seen(question, transformation):
    answers = []
    transformation(lambda x: answers.append(question(x)) or x.sum())(jnp.array(X))
    return answers[0]


def test_only_jit_stages_constants():
    assert [seen(lambda _: is_staged(), each) for each in (jax.jit, jax.vmap, jax.grad)] == [True, False, False]
    assert not is_staged()


def test_only_a_tracer_of_vmap_has_a_batch_dimension():
    assert [seen(is_mapped, each) for each in (jax.jit, jax.vmap, jax.grad)] == [False, True, False]


def test_a_program_knows_the_file_of_its_function():
    ((own, _),) = inner_programs(traced(jnp.cumsum).eqns[0])
    assert is_from_jax(own) and not is_from_jax(traced(lambda x: x + 1))


def test_an_operation_knows_the_functions_that_made_it():
    def sinc(x):
        return jnp.where(x == 0, 1, x)

    for function, expected in ((jnp.sinc, True), (sinc, False)):
        comparisons = [item for item in equations_in(traced(function)) if item.primitive.name == "eq"]
        assert comparisons and all(is_called_by(item, {"sinc"}) == expected for item in comparisons)


def test_derivative_rules_show_and_relu_is_named_in_its_own():
    with_vjp = jax.custom_vjp(lambda x: x)
    with_vjp.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    for function, expected in ((jax.nn.relu, [True]), (jax.nn.softplus, [False]), (with_vjp, [False]), (jnp.exp, [])):
        assert [is_relu(item) for item in equations_in(traced(function)) if has_rule(item)][:1] == expected


def test_the_text_of_a_program_holds_its_operations_and_their_parameters_and_no_address():
    def text(power, reverse=False):
        return as_text(traced(lambda x: jax.lax.scan(lambda total, y: (total + y**power, y), x[0], x, reverse=reverse)))

    assert text(2) == text(2) and len({text(2), text(3), text(2, True)}) == 3


@pytest.mark.parametrize("mapped", [0, -1])
def test_vmap_keeps_the_paths_as_one_axis_of_each_value(mapped):
    def payoff(spots):
        return (spots.reshape(-1) > 1).sum() + (spots.T @ spots > 2).sum() + (jnp.sort(spots, axis=0)[0] > 3).sum()

    program = jax.make_jaxpr(jax.vmap(payoff, mapped))(jnp.moveaxis(jnp.ones((67, 3, 2)), 0, mapped))
    shapes = [item.outvars[0].aval.shape for item in equations_in(program.jaxpr) if item.primitive.name == "gt"]
    others = [np.delete(shape, path_axis(shape, 67)).tolist() for shape in shapes]
    assert others == [[6], [2, 2], [2]] and path_axis((3, 2), 67) is None
