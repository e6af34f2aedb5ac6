"""The linear algebra of an interior point step, chosen by the problem's shape.

Every system solves, for a positive `diagonal` and a positive `softness`,

    [ metric + diagonal    jacobian.T ] [ step        ]   [ force ]
    [ jacobian             -softness  ] [ multipliers ] = [ shift ]

`diagonal` may be longer than the metric, which then acts on the leading variables. Near a
solution, `diagonal` and `softness` each span fifty orders of magnitude.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from lcpg_model.arrays import Array, entry_rows
from lcpg_model.subproblem.data import Metric
from lcpg_model.subproblem.moving_jacobian import MovingJacobian

Solve = Callable[[Array, Array], tuple[Array, Array]]

# Shrinking the Hessian block by this makes partial pivoting take a stiff row's own entries as
# pivots. Such a row then constrains the step, where eliminating it would round the metric away.
PIVOT_BIAS = 1e-8
# Dependent rows need this much softness, relative to their mobility, to leave a nonzero pivot.
LEAST_SOFTNESS = 1e-22
LEAST_SCHUR_SOFTNESS = 1e-14
LEAST_CHOLESKY_PIVOT = 1e-11

SMALL_SIZE = 100  # variables for which a dense factorisation costs less than any bookkeeping
MEDIUM_SIZE = 300  # the same, against a sparse factorisation
FEW_ROWS = 100


class NewtonSystem(Protocol):
    def factor(self, diagonal: Array, softness: Array) -> Solve:
        """Factorise at the Jacobian's current entries. May raise LinAlgError."""


def choose_system(metric: Metric, jacobian: MovingJacobian) -> NewtonSystem:
    rows, size = jacobian.matrix.shape
    if size <= SMALL_SIZE or isinstance(metric.matrix, np.ndarray):
        return DenseSystem(metric, jacobian)
    if rows < size and (rows <= FEW_ROWS or not jacobian.is_sparse):
        return BorderedSystem(metric, jacobian, np.ones(rows, bool))
    if size <= MEDIUM_SIZE or not jacobian.is_sparse:
        return DenseSystem(metric, jacobian)
    long_rows = np.diff(jacobian.matrix.indptr) > 4 * np.sqrt(size)
    if long_rows.sum() >= size:
        return DenseSystem(metric, jacobian)
    return BorderedSystem(metric, jacobian, long_rows)


def metric_diagonal(metric: Metric, size: int) -> Array:
    diagonal = np.full(size, metric.scale, float)
    if metric.basis is not None:
        diagonal += metric.weights @ metric.basis**2
    if metric.matrix is not None:
        diagonal += metric.matrix.diagonal()
    return np.maximum(diagonal, 1e-16 * metric.scale)


class DenseSystem:
    """Cholesky on the variables; LU with the stiff rows beside them once that loses the metric."""

    def __init__(self, metric: Metric, jacobian: MovingJacobian) -> None:
        self.jacobian = jacobian
        size, leading = jacobian.matrix.shape[1], jacobian.variables
        self.metric = np.zeros((size, size))
        self.metric[:leading, :leading] = metric.to_dense(leading)

    def factor(self, diagonal: Array, softness: Array) -> Solve:
        weights = 1 / softness
        normal = self._normal_matrix(diagonal, weights)
        cholesky, failed = lapack.dpotrf(normal.T, lower=True, clean=False)
        if failed or (cholesky.diagonal() ** 2 / normal.diagonal()).min() < LEAST_CHOLESKY_PIVOT:
            return self._factor_with_stiff_rows(diagonal, softness)

        def solve(force: Array, shift: Array) -> tuple[Array, Array]:
            total = force + self.jacobian.transposed_times(weights * shift)
            step = lapack.dpotrs(cholesky, total, lower=True)[0]
            return step, weights * (self.jacobian.times(step) - shift)

        return solve

    def _normal_matrix(self, diagonal: Array, weights: Array) -> Array:
        normal = self.jacobian.gram(weights)
        normal += self.metric
        normal.flat[:: diagonal.size + 1] += diagonal
        return normal

    def _factor_with_stiff_rows(self, diagonal: Array, softness: Array) -> Solve:
        size = diagonal.size
        hessian = self.metric.diagonal() + diagonal
        mobility = self.jacobian.mobility(hessian)
        stiff = np.flatnonzero(softness < PIVOT_BIAS * mobility)
        weights = 1 / softness
        weights[stiff] = 0
        normal = self._normal_matrix(diagonal, weights)
        rows = self.jacobian.dense_rows(stiff)
        augmented = np.zeros((size + stiff.size, size + stiff.size))
        augmented[:size, :size] = normal
        augmented[size:, :size] = rows
        augmented[:size, size:] = rows.T
        np.fill_diagonal(augmented[size:, size:], -(softness + LEAST_SOFTNESS * mobility)[stiff])
        solve_augmented = _factor_lu(augmented, _pivoting_scales(hessian, mobility[stiff]))

        def solve(force: Array, shift: Array) -> tuple[Array, Array]:
            total = force + self.jacobian.transposed_times(weights * shift)
            both = solve_augmented(np.concatenate([total, shift[stiff]]))
            multipliers = weights * (self.jacobian.times(both[:size]) - shift)
            multipliers[stiff] = both[size:]
            return both[:size], multipliers

        return solve


class BorderedSystem:
    """A diagonal or sparse core, with everything dense brought in by Woodbury's identity.

    The border holds the `long_rows`, the metric's low-rank term, and the rank-one part of the
    Jacobian. With a diagonal core, a factorisation takes time linear in the number of variables.
    """

    def __init__(self, metric: Metric, jacobian: MovingJacobian, long_rows: Array) -> None:
        self.jacobian = jacobian
        self.long, self.short = np.flatnonzero(long_rows), np.flatnonzero(~long_rows)
        self.size, leading = jacobian.matrix.shape[1], jacobian.variables
        self.scale = np.zeros(self.size)
        self.scale[:leading] = metric.scale
        self.core = None
        if self.short.size or metric.matrix is not None:
            self.core = _SparseCore(metric, jacobian, self.short)
        self.is_bent = jacobian.bend is not None and bool(jacobian.bend[self.short].any())

        weights, basis = np.zeros(0), np.zeros((0, leading))
        if metric.basis is not None and metric.weights is not None:
            weights, basis = metric.weights[metric.weights != 0], metric.basis[metric.weights != 0]
        self.basis_softness = 1 / weights
        count = self.long.size + weights.size
        self.border = np.zeros((count + 2 * self.is_bent, self.size + self.short.size))
        self.border[self.long.size : count, :leading] = basis

    def factor(self, diagonal: Array, softness: Array) -> Solve:
        size, long, short, border = self.size, self.long, self.short, self.border
        hessian = self.scale + diagonal
        solve_core = (
            (lambda right: right / hessian)
            if self.core is None
            else self.core.factor(hessian, softness[short])
        )
        if long.size:
            border[: long.size, :size] = self.jacobian.dense_rows(long)
        if self.is_bent and self.jacobian.bend is not None:
            border[-2, :size] = self.jacobian.step
            border[-1, size:] = self.jacobian.bend[short]
        spread = solve_core(border) if border.size else border
        solve_schur = self._factor_schur(spread @ border.T, softness[long])

        def solve(force: Array, shift: Array) -> tuple[Array, Array]:
            inner = solve_core(np.concatenate([force, shift[short]]))
            excess = border @ inner
            excess[: long.size] -= shift[long]
            outer = solve_schur(excess)
            inner -= outer @ spread
            multipliers = np.empty(shift.size)
            multipliers[long], multipliers[short] = outer[: long.size], inner[size:]
            return inner[:size], multipliers

        return solve

    def _factor_schur(self, schur: Array, softness: Array) -> Callable[[Array], Array]:
        mobility = np.abs(schur.diagonal())
        corner = np.concatenate([softness, self.basis_softness, np.zeros(2 * self.is_bent)])
        corner[: softness.size] += LEAST_SCHUR_SOFTNESS * mobility[: softness.size]
        schur.flat[:: corner.size + 1] += corner
        sizes = mobility + np.abs(corner)
        if self.is_bent:  # these two border rows u and v stand for u v' + v u'
            schur[-1, -2] += 1
            schur[-2, -1] += 1
            sizes[-2:] = np.where(sizes[-2:] > 0, sizes[-2:], 1)
        return _factor_lu(schur, 1 / np.sqrt(sizes))


class _SparseCore:
    """Sparse LU of the system with only `rows`, on a pattern that is sorted once."""

    def __init__(self, metric: Metric, jacobian: MovingJacobian, rows: Array) -> None:
        self.jacobian = jacobian
        size = jacobian.matrix.shape[1]
        total = size + rows.size
        matrix = sp.coo_array((size, size) if metric.matrix is None else metric.matrix)
        matrix.sum_duplicates()
        on_diagonal = matrix.row == matrix.col
        self.metric_diagonal = np.bincount(matrix.row[on_diagonal], matrix.data[on_diagonal], size)
        self.metric_entries = matrix.data[~on_diagonal]

        self.entries = self.entry_row = self.entry_column = np.zeros(0, int)
        if rows.size:
            position = np.full(jacobian.matrix.shape[0], -1)
            position[rows] = np.arange(rows.size)
            entry_row = position[entry_rows(jacobian.matrix)]
            self.entries = np.flatnonzero(entry_row >= 0)
            self.entry_row = entry_row[self.entries]
            self.entry_column = jacobian.matrix.indices[self.entries]
        below, every = size + self.entry_row, np.arange(total)
        row = np.concatenate([every, matrix.row[~on_diagonal], below, self.entry_column])
        column = np.concatenate([every, matrix.col[~on_diagonal], self.entry_column, below])
        self.order = np.argsort(column * total + row)
        self.row, self.column = row[self.order], column[self.order]
        starts = np.searchsorted(self.column, np.arange(total + 1))
        self.matrix = sp.csc_array(
            (np.ones(row.size), self.row.astype(np.intc), starts.astype(np.intc)), (total, total)
        )

    def factor(self, diagonal: Array, softness: Array) -> Callable[[Array], Array]:
        """A solver for one right-hand side, or for one in each row of a matrix."""
        hessian = self.metric_diagonal + diagonal
        entries = self.jacobian.matrix.data[self.entries] if softness.size else np.zeros(0)
        mobility = np.bincount(
            self.entry_row, entries**2 / hessian[self.entry_column], softness.size
        )
        softness = softness + LEAST_SOFTNESS * mobility
        scales = _pivoting_scales(hessian, mobility + softness)
        data = np.concatenate([hessian, -softness, self.metric_entries, entries, entries])
        self.matrix.data = data[self.order] * scales[self.row] * scales[self.column]
        try:
            lu = splu(self.matrix, diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        return lambda right: scales * lu.solve((scales * right).T).T


def _pivoting_scales(hessian: Array, row_sizes: Array) -> Array:
    """Symmetric scales that give rows of at most unit norm, and a Hessian of PIVOT_BIAS."""
    return np.sqrt(np.concatenate([PIVOT_BIAS / hessian, 1 / (PIVOT_BIAS * row_sizes)]))


def _factor_lu(matrix: Array, scales: Array) -> Callable[[Array], Array]:
    """Overwrites the symmetric `matrix`."""
    if not scales.size:
        return lambda right: right
    matrix *= scales
    matrix *= scales[:, None]
    lu, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("singular Newton system")
    return lambda right: scales * lapack.dgetrs(lu, pivots, scales * right)[0]
