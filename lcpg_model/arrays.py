"""Array types, and the few operations that dense and sparse matrices spell differently."""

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


def with_entries(matrix: Matrix, data: Array) -> Matrix:
    """A CSR matrix with the pattern of `matrix` and new entries."""
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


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
        return np.sqrt(np.bincount(entry_rows(matrix), matrix.data**2, matrix.shape[0]))
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def stack_rows(blocks: list[Matrix]) -> Matrix:
    if any(sp.issparse(block) for block in blocks):
        return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
    return np.vstack(blocks)
