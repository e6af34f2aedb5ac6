"""Array types, and the few operations that dense and sparse matrices spell differently."""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy CSR array

# Up to this many entries, a dense operation takes less time than SciPy's sparse call overhead.
SMALL = 20_000
DENSE_FILL = 0.2
# Up to this many, NumPy gathers a sparse matrix's entries before SciPy has set up its product.
FEW_ENTRIES = 4_000
TINY, EPSILON = float(np.finfo(float).tiny), float(np.finfo(float).eps)


def finite(values: Array) -> Array:
    """With 0 for each entry that is not."""
    return values if math.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


def is_sparse(matrix: Matrix) -> bool:
    """SciPy's own test goes through an abstract class, which takes longer than a small product."""
    return type(matrix) is not np.ndarray and sp.issparse(matrix)


def prefers_dense(entries: int, shape: tuple[int, int]) -> bool:
    return shape[0] * shape[1] <= max(SMALL, entries / DENSE_FILL)


def stored_entries(matrix: Matrix) -> int:
    return matrix.nnz if is_sparse(matrix) else matrix.size


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else np.asarray(matrix)


def largest(values: Array) -> float:
    """The infinity norm, 0 for an empty array."""
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))


def entry_rows(matrix: Matrix) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def entries_of(starts: Array, counts: Array) -> Array:
    """The ranges from each start, laid end to end."""
    ends = counts.cumsum()
    return np.arange(ends[-1] if ends.size else 0) + (starts - ends + counts).repeat(counts)


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    """`matrix[rows]`, without the checks of SciPy's indexing."""
    if not is_sparse(matrix):
        return matrix[rows]
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    entries, indptr = entries_of(starts, counts), np.zeros(rows.size + 1, starts.dtype)
    counts.cumsum(out=indptr[1:])
    parts = matrix.data[entries], matrix.indices[entries], indptr
    return sp.csr_array(parts, shape=(rows.size, matrix.shape[1]))


def combine_rows(weights: Array, matrix: Matrix) -> Array:
    """`weights @ matrix`. Most multipliers are zero, and a sparse matrix skips their rows."""
    if not is_sparse(matrix):
        return weights @ matrix
    rows = (weights != 0).nonzero()[0]
    if 0 < rows.size == weights.size and matrix.data.size <= FEW_ENTRIES:
        terms = matrix.data * weights.repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return np.bincount(matrix.indices, terms, matrix.shape[1]).astype(float, copy=False)
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    if counts.sum() > FEW_ENTRIES:
        return weights @ matrix
    entries = entries_of(starts, counts)
    terms = matrix.data[entries] * weights[rows].repeat(counts)
    return np.bincount(matrix.indices[entries], terms, matrix.shape[1]).astype(float, copy=False)


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the stored or nonzero entries, row by row."""
    if is_sparse(matrix):
        matrix = matrix.tocsr()
        return entry_rows(matrix), matrix.indices.astype(np.int64), matrix.data
    entries = (matrix != 0).ravel().nonzero()[0]
    return *np.divmod(entries, matrix.shape[1]), matrix.ravel()[entries]


def with_entries(matrix: Matrix, data: Array) -> Matrix:
    """A CSR matrix with the pattern of `matrix` and new entries.

    The pattern is shared, so it must be sorted already or never be sorted in place.
    """
    changed = object.__new__(type(matrix))  # the constructor would check the pattern again
    vars(changed).update(vars(matrix), data=data)
    return changed


def single(matrix: Matrix) -> Matrix:
    """In single precision. A sparse matrix shares its pattern."""
    if is_sparse(matrix):
        return with_entries(matrix, matrix.data.astype(np.float32))
    return matrix.astype(np.float32)


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if is_sparse(matrix):
        return with_entries(matrix, matrix.data * factors[entry_rows(matrix)])
    return matrix * factors[:, None]


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if is_sparse(matrix):
        return with_entries(matrix, matrix.data * factors[matrix.indices])
    return matrix * factors


def row_norms(matrix: Matrix) -> Array:
    if is_sparse(matrix):
        return np.sqrt(with_entries(matrix, matrix.data**2) @ np.ones(matrix.shape[1]))
    return np.sqrt(np.vecdot(matrix, matrix))


def stack_rows(top: Matrix, bottom: Matrix) -> Matrix:
    if not (is_sparse(top) or is_sparse(bottom)):
        return np.vstack([top, bottom])
    top, bottom = (part if is_sparse(part) else sp.csr_array(part) for part in (top, bottom))
    data, indices = np.append(top.data, bottom.data), np.append(top.indices, bottom.indices)
    starts = np.append(top.indptr[:-1], bottom.indptr + top.indptr[-1])
    return sp.csr_array((data, indices, starts), shape=(starts.size - 1, top.shape[1]))


def absolute(matrix: Matrix) -> Matrix:
    """SciPy's own `abs` sorts the entries first."""
    return with_entries(matrix, np.abs(matrix.data)) if is_sparse(matrix) else np.abs(matrix)


def first_and_rest(matrix: Matrix) -> tuple[Array, Matrix]:
    if not is_sparse(matrix):
        return matrix[0], matrix[1:]
    end, (count, size) = matrix.indptr[1], matrix.shape
    rest = matrix.data[end:], matrix.indices[end:], matrix.indptr[1:] - end
    first = np.bincount(matrix.indices[:end], matrix.data[:end], size).astype(float)
    return first, sp.csr_array(rest, shape=(count - 1, size))


def first_not_finite(value: Any) -> str | None:
    value = value.tocoo() if getattr(value, "format", "") in ("lil", "dok", "dia") else value
    entries = value.data if is_sparse(value) else np.asarray(value)
    finite = np.isfinite(entries)
    if finite.all():
        return None
    first = np.unravel_index(finite.argmin(), finite.shape)
    place = tuple(axis[first] for axis in value.tocoo().coords) if is_sparse(value) else first
    kind = "NaN" if np.isnan(entries[first]) else "an infinite value"
    return f"{kind} at index {list(map(int, place))}" if place else kind
