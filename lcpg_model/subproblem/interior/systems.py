"""The linear algebra of an interior point step, chosen by the problem's shape.

Every system solves, for a positive `diagonal` and a positive `softness`,

    [ metric + diagonal    jacobian.T ] [ step        ]   [ force ]
    [ jacobian             -softness  ] [ multipliers ] = [ shift ]

`diagonal` may be longer than the metric, which then acts on the leading variables. Near a
solution, `diagonal` and `softness` each span fifty orders of magnitude. A row is stiff when its
softness is far below its mobility: eliminating it would then round the metric away.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from lcpg_model.linalg.arrays import Array, Matrix, scale_rows, with_entries
from lcpg_model.subproblem.data import Metric
from lcpg_model.subproblem.interior.jacobian import MovingJacobian

Solve = Callable[[Array, Array], tuple[Array, Array]]

# Shrinking the Hessian block by this makes partial pivoting take a stiff row's own entries as
# pivots, so that the row constrains the step exactly. It is also where stiffness begins.
PIVOT_BIAS = 1e-8
CROWDED_BIAS = 1e-6  # a variable in many rows pivots last, or it would fill the sparse factor
# Dependent rows need this much softness, relative to their mobility, to leave a nonzero pivot.
LEAST_SOFTNESS = 1e-22
LEAST_SCHUR_SOFTNESS = 1e-14
LEAST_CHOLESKY_PIVOT = 1e-11

SMALL_SIZE = 100  # variables for which a dense factorisation costs less than any bookkeeping
MEDIUM_SIZE = 220  # the same, against a sparse factorisation
LARGEST_DENSE_SIZE = 3000
DENSE_FILL = 0.15  # the share of a factor's entries beyond which dense is faster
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
    long_rows = _is_crowded(np.diff(jacobian.matrix.indptr), size)
    if long_rows.sum() >= size or (
        size <= min(rows, LARGEST_DENSE_SIZE)
        and _factor_entries(jacobian.matrix[~long_rows]) > DENSE_FILL * size**2
    ):
        return DenseSystem(metric, jacobian)
    return BorderedSystem(metric, jacobian, long_rows)


def _is_crowded(entries: Array, size: int) -> Array:
    return entries > 4 * np.sqrt(size)


def _factor_entries(rows: Matrix) -> int:
    """The size of a sparse factor of the normal matrix."""
    pattern = with_entries(rows, np.ones(rows.nnz))
    normal = pattern.T @ pattern + sp.eye_array(rows.shape[1])
    if normal.nnz > DENSE_FILL * rows.shape[1] ** 2:
        return normal.nnz
    return _sparse_lu(sp.csc_array(normal), is_definite=True).nnz


def metric_diagonal(metric: Metric, size: int) -> Array:
    diagonal = np.full(size, metric.scale, float)
    if metric.basis is not None:
        diagonal += metric.weights @ metric.basis**2
    if metric.matrix is not None:
        diagonal += metric.matrix.diagonal()
    return np.maximum(diagonal, 1e-16 * metric.scale)


class DenseSystem:
    """Cholesky on the variables; once that loses its pivots, LU with the stiff rows beside them."""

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

        return self._solver(
            weights, np.zeros(0, int), lambda right: lapack.dpotrs(cholesky, right, lower=True)[0]
        )

    def _solver(self, weights: Array, stiff: Array, reduced: Callable[[Array], Array]) -> Solve:
        jacobian = self.jacobian
        return _eliminating(jacobian.times, jacobian.transposed_times, weights, stiff, reduced)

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
        scales = _pivoting_scales(hessian, mobility[stiff])
        return self._solver(weights, stiff, _factor_lu(augmented, scales))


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
    """Sparse LU of the system with only `rows`, of which all but the stiff ones are eliminated."""

    def __init__(self, metric: Metric, jacobian: MovingJacobian, rows: Array) -> None:
        self.jacobian, self.rows = jacobian, rows
        size = jacobian.size
        self.metric = sp.coo_array((size, size) if metric.matrix is None else metric.matrix)
        self.metric.resize((size, size))
        self.metric_diagonal = self.metric.diagonal()

    def factor(self, diagonal: Array, softness: Array) -> Callable[[Array], Array]:
        """A solver for one stacked right-hand side, or for one in each row of a matrix."""
        size, rows = diagonal.size, self.jacobian.matrix
        if self.rows.size < rows.shape[0] or not self.jacobian.is_sparse:
            rows = sp.csr_array(rows[self.rows])
        transposed = rows.T
        hessian = self.metric_diagonal + diagonal
        mobility = with_entries(rows, rows.data**2) @ (1 / hessian)
        stiff = np.flatnonzero(softness < PIVOT_BIAS * mobility)
        weights = 1 / softness
        weights[stiff] = 0

        gram, kept = (transposed @ scale_rows(rows, weights)).tocoo(), rows[stiff].tocoo()
        every = np.arange(size + stiff.size)
        blocks = [
            (every, every, np.append(diagonal, -(softness + LEAST_SOFTNESS * mobility)[stiff])),
            (self.metric.row, self.metric.col, self.metric.data),
            (gram.row, gram.col, gram.data),
            (size + kept.row, kept.col, kept.data),
            (kept.col, size + kept.row, kept.data),
        ]
        row, column, data = map(np.concatenate, zip(*blocks))
        scales = _pivoting_scales(hessian, mobility[stiff])
        scales[_is_crowded(np.bincount(kept.col, minlength=every.size), size)] *= CROWDED_BIAS
        matrix = sp.csc_array((data * scales[row] * scales[column], (row, column)))
        lu = _sparse_lu(matrix, is_definite=not stiff.size)
        solve = _eliminating(
            rows.dot, transposed.dot, weights, stiff, lambda b: scales * lu.solve(scales * b)
        )

        def solve_stacked(right: Array) -> Array:
            if right.ndim == 2:
                return np.array([solve_stacked(each) for each in right])
            return np.concatenate(solve(right[:size], right[size:]))

        return solve_stacked


def _eliminating(
    times: Callable[[Array], Array],
    transposed_times: Callable[[Array], Array],
    weights: Array,
    stiff: Array,
    solve_reduced: Callable[[Array], Array],
) -> Solve:
    """The whole system's solver, from one for the variables and the `stiff` rows alone."""

    def solve(force: Array, shift: Array) -> tuple[Array, Array]:
        total = force + transposed_times(weights * shift)
        both = solve_reduced(np.concatenate([total, shift[stiff]]))
        step = both[: force.size]
        multipliers = weights * (times(step) - shift)
        multipliers[stiff] = both[force.size :]
        return step, multipliers

    return solve


def _sparse_lu(matrix: Matrix, is_definite: bool) -> Any:
    ordering, threshold = ("MMD_AT_PLUS_A", 0.0) if is_definite else ("COLAMD", 0.01)
    try:
        # Supernodes only slow down factors as sparse as these.
        return splu(
            matrix,
            ordering,
            threshold,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": is_definite},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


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
