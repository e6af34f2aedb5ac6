"""The rows' Jacobian along an interior point run: one pattern, with entries updated in place."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import Array, Matrix, dense, entry_rows, scale_rows, with_entries
from lcpg_model.subproblem.data import Subproblem

DENSE_ENTRIES = 20_000  # below this, SciPy's overhead exceeds a dense product
DENSE_FRACTION = 0.15
MOST_PAIRS = 5_000_000  # products of two entries of a row that `gram` may tabulate


class MovingJacobian:
    """`matrix + outer(bend, step)`, where `bend` is None unless it would fill a sparse matrix.

    A row's l1 terms count as `signs * x`, plus twice the distance past zero of each variable in
    `kinks`. Those distances get a column each, after the variables', if the rows have l1 terms.
    `base` is the Jacobian at a zero step. `move` sets the entries that the products read.
    """

    def __init__(self, problem: Subproblem, signs: Array, kinks: Array) -> None:
        rows, self.variables = problem.jacobian.shape
        self.kinks = kinks
        self.size = self.variables + (0 if problem.row_l1 is None else kinks.size)
        self.step = np.zeros(self.size)
        self.bend: Array | None = None
        self.is_sparse = (
            sp.issparse(problem.jacobian)
            and rows * self.size > DENSE_ENTRIES
            and problem.jacobian.nnz < DENSE_FRACTION * rows * self.variables
        )
        # An entry is its base + curving * step[column] + tilting * tilt[column].
        self.curving: Array | None = None
        self.tilting: Array | None = None
        self.columns: Array | slice = slice(None)
        lay_out = self._sparse_base if self.is_sparse else self._dense_base
        self.base: Matrix = lay_out(problem, signs)
        self.matrix: Matrix = self.base.copy()
        self.transposed = self.matrix.T
        self.entries: Matrix = self.matrix.data if self.is_sparse else self.matrix
        self.base_entries: Matrix = self.base.data if self.is_sparse else self.base

    def _dense_base(self, problem: Subproblem, signs: Array) -> Array:
        base = np.zeros((problem.values.size, self.size))
        base[:, : self.variables] = dense(problem.jacobian)
        if problem.is_curved:
            self.curving = problem.curvature[:, None]
            if problem.local:
                self.curving = np.zeros_like(base)
                self.curving[:, : self.variables] = dense(problem.support)
                self.curving *= problem.curvature[:, None]
        if problem.row_l1 is not None:
            weights = dense(problem.row_l1)
            base[:, : self.variables] += weights * signs
            self.tilting = np.zeros_like(base)
            self.tilting[:, self.kinks] = base[:, self.variables :] = 2 * weights[:, self.kinks]
        return base

    def _sparse_base(self, problem: Subproblem, signs: Array) -> Matrix:
        jacobian, weights = problem.jacobian, problem.row_l1
        row = entry_rows(jacobian)
        keys, entries = [row * self.size + jacobian.indices], [jacobian.data]
        if weights is not None:
            kinked = weights[:, self.kinks]
            keys += [entry_rows(kinked) * self.size + self.variables + kinked.indices]
            keys += [entry_rows(weights) * self.size + weights.indices]
            entries += [2 * kinked.data, weights.data * signs[weights.indices]]
        pattern, slot = np.unique(np.concatenate(keys), return_inverse=True)
        if weights is not None:
            tilted = slot[slot.size - weights.nnz :]
            self.tilting = np.bincount(tilted, 2 * weights.data, pattern.size)
        if problem.is_curved and problem.local:
            self.curving = np.bincount(slot[: row.size], problem.curvature[row], pattern.size)
        elif problem.is_curved:
            self.bend = problem.curvature
        self.columns = pattern % self.size
        starts = np.searchsorted(pattern, np.arange(jacobian.shape[0] + 1) * self.size)
        data = np.bincount(slot, np.concatenate(entries), pattern.size).astype(float)
        return sp.csr_array((data, self.columns, starts), shape=(jacobian.shape[0], self.size))

    def move(self, step: Array, kink_slopes: Array) -> None:
        """Go to `step`, where the distance past each kink follows its variable at these slopes."""
        self.step[: self.variables] = step
        if self.curving is not None:
            np.multiply(self.curving, self.step[self.columns], out=self.entries)
            self.entries += self.base_entries
        elif self.tilting is not None:
            self.entries[:] = self.base_entries
        if self.tilting is not None:
            tilt = np.zeros(self.size)
            tilt[self.kinks] = kink_slopes
            self.entries += self.tilting * tilt[self.columns]

    def times(self, direction: Array) -> Array:
        product = self.matrix @ direction
        return product if self.bend is None else product + self.bend * (self.step @ direction)

    def transposed_times(self, multipliers: Array) -> Array:
        product = self.transposed @ multipliers
        return product if self.bend is None else product + self.step * (self.bend @ multipliers)

    def mobility(self, hessian: Array) -> Array:
        """About how far a unit multiplier moves each row against a diagonal Hessian."""
        squares = with_entries(self.matrix, self.entries**2) if self.is_sparse else self.matrix**2
        mobility = squares @ (1 / hessian)
        if self.bend is not None:
            mobility += self.bend**2 * (self.step @ (self.step / hessian))
        return mobility

    def dense_rows(self, rows: Array) -> Array:
        block = dense(self.matrix if rows.size == self.matrix.shape[0] else self.matrix[rows])
        return block if self.bend is None else block + np.outer(self.bend[rows], self.step)

    def gram(self, weights: Array) -> Array:
        """The dense `J.T diag(weights) J`."""
        if not self.is_sparse:
            scaled = self.matrix * np.sqrt(weights)[:, None]
            return scaled.T @ scaled
        if self._pairs is None:
            gram = dense(self.transposed @ scale_rows(self.matrix, weights))
        else:
            table, row, first = self._pairs
            if self.curving is not None or self.tilting is not None:
                np.take(self.entries, first, out=table.data)
            gram = (table @ (self.entries * weights[row])).reshape(self.size, self.size)
        if self.bend is not None:
            pull = weights * self.bend
            half = np.outer(self.transposed @ pull + (pull @ self.bend / 2) * self.step, self.step)
            gram += half + half.T
        return gram

    @cached_property
    def _pairs(self) -> tuple[Matrix, Array, Array] | None:
        """The linear map from weighted entries to `gram`; each entry's row; the map's entries."""
        row = entry_rows(self.matrix)
        partners = np.diff(self.matrix.indptr)[row]
        starts = np.concatenate([[0], np.cumsum(partners)])
        if starts[-1] > MOST_PAIRS:
            return None
        first = np.arange(starts[-1]) + np.repeat(self.matrix.indptr[row] - starts[:-1], partners)
        columns = self.matrix.indices.astype(np.int64)
        target = np.repeat(columns * self.size, partners) + columns[first]
        table = sp.csc_array((self.entries[first], target, starts), (self.size**2, row.size))
        return table, row, first
