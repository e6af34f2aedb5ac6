"""The constant matrices between a tape's batches, each in the storage that suits its size."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import SMALL, Array, Matrix, dense, prefers_dense, stored_entries, triplets


class Block:
    def __init__(self, rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> None:
        self._triplets, self.shape = (rows, columns, weights), shape
        diagonal = (
            shape[0] == shape[1] == rows.size
            and np.array_equal(rows, columns)
            and np.array_equal(rows, np.arange(rows.size))
        )
        self._diagonal = weights if diagonal else None
        self._identity = diagonal and bool((weights == 1).all())

    @cached_property
    def sparse(self) -> Matrix:
        rows, columns, weights = self._triplets
        starts = rows.searchsorted(np.arange(self.shape[0] + 1))
        return sp.csr_array((weights, columns, starts), shape=self.shape, copy=True)

    @cached_property
    def _matrix(self) -> Matrix:
        rows, columns, weights = self._triplets
        if self.shape[0] * self.shape[1] > SMALL:
            return self.sparse
        matrix = np.zeros(self.shape)
        matrix[rows, columns] = weights
        return matrix

    @cached_property
    def _transposed(self) -> Matrix:
        return self._matrix.T

    def __matmul__(self, values: Array) -> Array:
        if self._diagonal is not None:
            return values if self._identity else self._diagonal * values
        product = self._matrix @ values
        # A dense product would spread one undefined entry to every row, as 0 * nan.
        return product if np.isfinite(product.sum()) else self.sparse @ values

    @cached_property
    def absolute(self) -> "Block":
        rows, columns, weights = self._triplets
        return Block(rows, columns, np.abs(weights), self.shape)

    def pull(self, adjoint: Matrix) -> Matrix:
        if self._identity:
            return adjoint
        if sp.issparse(adjoint):
            return adjoint @ self.sparse
        if self._diagonal is not None:
            return adjoint * self._diagonal
        return (self._transposed @ adjoint.T).T

    def first_row(self) -> Array:
        rows, columns, weights = self._triplets
        return np.bincount(columns[rows == 0], weights[rows == 0], self.shape[1])

    def nonzero_rows(self) -> tuple[Array, Matrix]:
        rows, columns, weights = self._triplets
        used, positions = np.unique(rows, return_inverse=True)
        shape = (used.size, self.shape[1])
        if not prefers_dense(rows.size, shape):
            return used, self.sparse[used]
        matrix = np.zeros(shape)
        matrix[positions, columns] = weights
        return used, matrix


@dataclass
class Gather:
    """An affine map of batches' values."""

    blocks: dict[int, Block]
    offset: Array

    @cached_property
    def _starts_from_offset(self) -> bool:
        return not self.blocks or bool(self.offset.any())

    def __call__(self, values: list[Any]) -> Array:
        total: Any = self.offset if self._starts_from_offset else None
        for source, block in self.blocks.items():
            part = block @ values[source]
            total = part if total is None else total + part
        return total

    def magnitudes(self, values: list[Any]) -> Array:
        """The sum of the terms' sizes, which sets the rounding error of each row."""
        parts = (block.absolute @ np.abs(values[source]) for source, block in self.blocks.items())
        return sum(parts, np.abs(self.offset))


def accumulate(parts: list[tuple[Array, Matrix]], rows: Array, width: int) -> Matrix:
    """The sum of matrices that each cover some of the sorted `rows`."""
    shape = (rows.size, width)
    is_dense = prefers_dense(sum(stored_entries(part) for _, part in parts), shape)
    if len(parts) == 1 and parts[0][0].size == rows.size:
        return dense(parts[0][1]) if is_dense else parts[0][1]
    if is_dense:
        total = np.zeros(shape)
        for own, part in parts:
            if own.size == rows.size:
                total += dense(part)
            elif own.size == 1:
                total[rows.searchsorted(own[0])] += dense(part)[0]
            else:
                total[rows.searchsorted(own)] += dense(part)
        return total
    runs: list[list[tuple[Array, Matrix]]] = []  # of parts that share no row, and need no sum
    for own, part in sorted(parts, key=lambda part: part[0][0]):
        if not runs or own[0] <= runs[-1][-1][0][-1]:
            runs.append([])
        runs[-1].append((own, part))
    placed = [_stacked(run, rows, width) for run in runs]
    while len(placed) > 1:  # in pairs, so that many parts cost n log n rather than n^2
        sums = [first + second for first, second in zip(placed[::2], placed[1::2])]
        placed = sums + placed[2 * len(sums) :]
    return placed[0] if placed else sp.csr_array(shape)


def _stacked(parts: list[tuple[Array, Matrix]], rows: Array, width: int) -> Matrix:
    counts, columns, entries = np.zeros(rows.size + 1, dtype=np.int64), [], []
    for own, part in parts:
        own_rows, own_columns, values = triplets(part)
        counts[1 + rows.searchsorted(own)] = np.bincount(own_rows, minlength=own.size)
        columns.append(own_columns)
        entries.append(values)
    data = np.concatenate(entries), np.concatenate(columns), counts.cumsum()
    return sp.csr_array(data, shape=(rows.size, width))
