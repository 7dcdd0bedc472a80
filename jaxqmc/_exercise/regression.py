"""Least squares on pilot paths, for a conditional value: that of holding on, or a trade's on a date of exposure."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqmc._core.derivatives import Tree
from jaxqmc._core.numerics import contract, float_type, safe_divide

# Each coefficient of a hedged fit is held towards 0 as by this many paths. That goes by the degree of the increment,
# and by their number: one of a high degree matters little, and its tails would let a few paths decide.
RIDGES = np.array([0.02, 0.08, 2.0, 15.0, 15.0])


def in_single_precision(tree: Tree) -> Tree:
    """As a fit keeps its paths."""
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(np.float32), tree)


def in_full_precision(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(float_type()), tree)


def all_paths(blocks: Array) -> Array:
    """One array in full precision, from blocks of paths on a first axis."""
    return in_full_precision(jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], len(blocks) * blocks.shape[-1]))


def solver(functions: Array, weights: Array, ridges: Array) -> Callable[[Array], Array]:
    """Solves the normal equations for each row with its own ridge, even where functions are dependent."""
    sizes, vectors = jnp.linalg.eigh(contract("fp,gp->fg", functions * weights[None], functions))
    sizes = jnp.maximum(sizes, 0) + max(4 * float(np.finfo(sizes.dtype).eps), 1e-12) * sizes[-1]
    inverse = safe_divide(1.0, sizes[None] + ridges[:, None])
    return lambda rows: contract("tg,fg->tf", contract("tf,fg->tg", rows, vectors) * inverse, vectors)


def least_squares(functions: Array, targets: Array, weights: Array, ridge: float, refinements: int = 0) -> Array:
    """Weighted least squares for each row of `targets`. Each refinement regains some of what rounding costs."""
    solve = solver(functions, weights, jnp.full(1, ridge, functions.dtype))

    def refine(_: Array | int, solution: Array) -> Array:
        residuals = targets - contract("sf,fp->sp", solution, functions)
        return solution + solve(contract("sp,fp->sf", residuals * weights[None], functions))

    first = solve(contract("sp,fp->sf", targets * weights[None], functions))
    return lax.fori_loop(0, refinements, refine, first) if refinements else first


def hedged_fit(
    functions: Array, terms: Array, degrees: np.ndarray, target: Array, weights: Array, iterations: int
) -> Array:
    """Ridge regression on the functions times 1 and times each term: ``(1 + terms, functions)``.

    The terms are about orthonormal and independent of the functions, so the normal equations are about block diagonal,
    with one block. Conjugate gradients then solve them in a few passes, and the large matrix is never formed.
    """
    # The ridge must not pull on the mean, which can be large beside the rest. The first function is the constant.
    mean = safe_divide(jnp.sum(weights * target), weights.sum())
    unit = abs(target - mean).max()
    terms, target = jnp.concatenate([jnp.ones_like(terms[:1]), terms]), safe_divide(target - mean, unit)
    # The control need not be exact, and single precision takes half the time.
    functions, terms, target, weights = (x.astype(np.float32) for x in (functions, terms, target, weights))
    ridges = jnp.asarray(np.append(RIDGES[0], RIDGES[degrees] * len(degrees)), np.float32)
    solve = solver(functions, weights, ridges)

    def project(values: Array) -> Array:
        return contract("tp,fp->tf", terms * (weights * values)[None], functions)

    def multiply(coefficients: Array) -> Array:
        values = jnp.sum(contract("tf,fp->tp", coefficients, functions) * terms, axis=0)
        return project(values) + ridges[:, None] * coefficients

    def step(_: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        solution, residual, direction, size = state
        improved = solve(residual)
        following = jnp.sum(residual * improved)
        direction = improved + safe_divide(following, size) * direction
        image = multiply(direction)
        length = safe_divide(following, jnp.sum(direction * image))
        return solution + length * direction, residual - length * image, direction, following

    # Most of the target is known at this date. Left in, it would be noise to the other terms for several passes.
    projected = project(target)
    zeros = jnp.zeros_like(projected)
    first = zeros.at[0].set(solve(projected)[0])
    solution = lax.fori_loop(0, iterations, step, (first, projected - multiply(first), zeros, zeros[0, 0]))[0]
    return (unit * solution.astype(unit.dtype)).at[0, 0].add(mean)
