"""Array types, and the few operations that dense and sparse matrices spell differently."""

import copy
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy CSR array

# Up to this many entries, a dense operation takes less time than SciPy's sparse call overhead.
SMALL = 20_000
DENSE_FILL = 0.2


def prefers_dense(entries: int, shape: tuple[int, int]) -> bool:
    return shape[0] * shape[1] <= max(SMALL, entries / DENSE_FILL)


def stored_entries(matrix: Matrix) -> int:
    return matrix.nnz if sp.issparse(matrix) else matrix.size


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def largest(values: Array) -> float:
    """The infinity norm, 0 for an empty array."""
    return float(np.abs(values).max()) if values.size else 0.0


def entry_rows(matrix: Matrix) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the stored or nonzero entries, row by row."""
    if sp.issparse(matrix):
        matrix = matrix.tocsr()
        return entry_rows(matrix), matrix.indices.astype(np.int64), matrix.data
    rows, columns = np.nonzero(matrix)
    return rows, columns, matrix[rows, columns]


def with_entries(matrix: Matrix, data: Array) -> Matrix:
    """A CSR matrix with the pattern of `matrix` and new entries.

    The pattern is shared, so it must be sorted already or never be sorted in place.
    """
    changed = copy.copy(matrix)  # the constructor would check the pattern all over again
    changed.data = data
    return changed


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if sp.issparse(matrix):
        return with_entries(matrix, matrix.data * factors[entry_rows(matrix)])
    return matrix * factors[:, None]


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if sp.issparse(matrix):
        return with_entries(matrix, matrix.data * factors[matrix.indices])
    return matrix * factors


def row_norms(matrix: Matrix) -> Array:
    if sp.issparse(matrix):
        return np.sqrt(with_entries(matrix, matrix.data**2) @ np.ones(matrix.shape[1]))
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def stack_rows(top: Matrix, bottom: Matrix) -> Matrix:
    if not (sp.issparse(top) or sp.issparse(bottom)):
        return np.vstack([top, bottom])
    top, bottom = (part if sp.issparse(part) else sp.csr_array(part) for part in (top, bottom))
    data, indices = np.append(top.data, bottom.data), np.append(top.indices, bottom.indices)
    starts = np.append(top.indptr[:-1], bottom.indptr + top.indptr[-1])
    return sp.csr_array((data, indices, starts), shape=(starts.size - 1, top.shape[1]))


def absolute(matrix: Matrix) -> Matrix:
    """SciPy's own `abs` sorts the entries first."""
    return with_entries(matrix, np.abs(matrix.data)) if sp.issparse(matrix) else np.abs(matrix)
