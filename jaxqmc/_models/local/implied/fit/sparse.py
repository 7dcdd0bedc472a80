"""The linear algebra of a quadratic program on the host, in a time that is in proportion to the number of quotes."""

from collections.abc import Callable

import numpy as np
import scipy

from jaxqmc._core.types import AnyArray
from jaxqmc._models.local.implied.fit.blocks import Rows


class Sparse:
    """As `Blocks`, but on flat arrays that leave out all padding."""

    def __init__(self, squares: Rows, weights: AnyArray, conditions: Rows, unknowns: int, damping: float) -> None:
        self.shape, self.damping = (len(weights), unknowns), damping
        self.used, counted = np.count_nonzero(conditions.slopes, axis=2) > 0, np.asarray(weights > 0)
        self.weights, self.values = np.asarray(weights)[counted], np.asarray(squares.values)[counted]
        design, slopes = self._matrix(squares, counted), self._matrix(conditions, self.used)
        links = abs(design).T @ abs(design) + abs(slopes).T @ abs(slopes)
        self.order = _order(links)
        self.design, self.slopes = design[:, self.order], slopes[:, self.order]
        self.pattern = scipy.sparse.csc_array(links[self.order][:, self.order])
        self.pattern.sort_indices()
        columns = np.repeat(np.arange(len(self.order)), np.diff(self.pattern.indptr))
        low, high = np.minimum(columns, self.pattern.indices), np.maximum(columns, self.pattern.indices)
        # Only one triangle is worked out.
        self.keys, self.mirror = np.unique(low * len(self.order) + high, return_inverse=True)
        self.diagonal = low == high
        self.costs, self.products = self._products(self.design) @ self.weights, self._products(self.slopes)

    def zeros(self) -> np.ndarray:
        return np.zeros(len(self.order))

    def apply(self, x: AnyArray) -> np.ndarray:
        return self.slopes @ x

    def transpose(self, forces: AnyArray) -> np.ndarray:
        return self.slopes.T @ forces

    def gradient(self, x: AnyArray) -> np.ndarray:
        return self.design.T @ (self.weights * (self.values + self.design @ x))

    def factor(self, stiffness: AnyArray) -> Callable[[AnyArray], np.ndarray]:
        entries = self.costs + self.products @ stiffness
        matrix = scipy.sparse.csc_array((entries[self.mirror], self.pattern.indices, self.pattern.indptr))
        matrix.data[self.diagonal] *= 1 + self.damping
        try:
            return _factorised(matrix, "NATURAL").solve
        except RuntimeError:  # It is singular.
            return lambda right: np.full(len(right), np.nan)

    def by_smile(self, x: AnyArray) -> np.ndarray:
        result = np.zeros(self.shape)
        result.flat[self.order] = x
        return result

    def by_condition(self, values: AnyArray) -> np.ndarray:
        result = np.zeros(self.used.shape)
        result[self.used] = values
        return result

    def _matrix(self, rows: Rows, chosen: np.ndarray) -> "scipy.sparse.csr_array":
        smiles, unknowns = self.shape
        slopes = np.asarray(rows.slopes)[chosen]
        columns = np.asarray(rows.columns)[chosen] + unknowns * (np.nonzero(chosen)[0][:, None] - 1)
        entries = slopes != 0
        places = np.nonzero(entries)[0], columns[entries]
        return scipy.sparse.csr_array((slopes[entries], places), shape=(len(slopes), smiles * unknowns))

    def _products(self, matrix: "scipy.sparse.csr_array") -> "scipy.sparse.csc_array":
        """The map from weights of the rows to a triangle of ``matrix.T @ diag(weights) @ matrix``."""
        matrix.sort_indices()
        counts = np.diff(matrix.indptr)
        # Each entry is paired with itself, and with those after it in its row.
        partners = np.repeat(matrix.indptr[1:], counts) - np.arange(matrix.nnz)
        first = np.repeat(np.arange(matrix.nnz), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        places = np.searchsorted(
            self.keys, matrix.indices[first].astype(np.int64) * len(self.order) + matrix.indices[second]
        )
        parts = matrix.data[first] * matrix.data[second], places, np.append(0, np.cumsum(counts * (counts + 1) // 2))
        return scipy.sparse.csc_array(parts, shape=(len(self.keys), len(counts)))


def _factorised(matrix: "scipy.sparse.sparray", order: str) -> "scipy.sparse.linalg.SuperLU":
    """With no pivoting, as it is positive definite. LAPACK's banded solver waits long for its threads on busy cores."""
    options = {"SymmetricMode": True, "Equil": False}
    return scipy.sparse.linalg.splu(matrix, order, diag_pivot_thresh=0, panel_size=4, options=options)


def _order(links: "scipy.sparse.sparray") -> np.ndarray:
    """The unknowns that matter, in an order that keeps the factors sparse."""
    dominant = scipy.sparse.csc_array(links + scipy.sparse.diags_array(1 + links.sum(axis=0)))
    order = np.argsort(_factorised(dominant, "MMD_AT_PLUS_A").perm_c)
    return order[links.diagonal()[order] > 0]
