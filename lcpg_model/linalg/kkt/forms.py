"""The contract of a factorised KKT matrix, and the forms of it that LAPACK factorises."""

import math
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from lcpg_model.linalg.arrays import Array, Matrix, dense, scale_rows
from lcpg_model.linalg.patterns import Pattern

# A sparse product costs about this many times more for each multiplication than BLAS does.
SPARSE_PRODUCT_COST = 150
# A Jacobian with this share of nonzeros is multiplied faster as a dense matrix.
DENSE_SHARE = 0.5
# Columns that LAPACK may factorise at a time. Given no room for them, it goes one by one.
PANEL_WIDTH = 32
# Of a Schur complement's diagonal. Added to it, this keeps the sign of a dependent row's pivot.
SCHUR_ROUNDING = 1e-14


class Form(Protocol):
    """Its unknowns are the variables, then two for each link, then the rows' multipliers."""

    links: int
    # Of the scaled diagonal, primal and dual, which keeps the pivots clear of rounding.
    regularisation: tuple[float, float]

    def load(self, hessian: Array, links: Array, jacobian: Array) -> None: ...

    def factor(self, diagonal: Array, scale: Array) -> bool:
        """With `diagonal` added. True if the inertia is that of a minimum."""

    def solve(self, right: Array) -> Array: ...

    def times(self, vector: Array) -> Array:
        """By the matrix last factorised."""


class Pivoted:
    """LAPACK's Bunch-Kaufman factorisation: the most accurate, for small systems."""

    regularisation = 1e-15, 1e-13

    def __init__(self, hessian: Pattern, links: Pattern, jacobian: Pattern) -> None:
        self.links, self._primal = links.shape[0], sum(links.shape)
        self._total = self._primal + self.links + jacobian.shape[0]
        self._keys = upper_keys(hessian, links, jacobian)
        self._minus_ones = np.full(self.links, -1.0)

    def load(self, hessian: Array, links: Array, jacobian: Array) -> None:
        entries, total = np.concatenate([hessian, links, self._minus_ones, jacobian]), self._total
        flat = np.bincount(self._keys, entries, total * total).astype(float, copy=False)
        self._upper, self._diagonal = flat.reshape(total, total).T, flat[:: total + 1]  # views
        self._own = self._diagonal.copy()

    def factor(self, diagonal: Array, scale: Array) -> bool:
        np.add(self._own, diagonal, out=self._diagonal)
        self._factor = _BunchKaufman(self._upper, scale)
        return self._factor.positive == self._primal

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def times(self, vector: Array) -> Array:
        return blas.dsymv(1.0, self._upper, vector)


class RowSchur:
    """Eliminates the variables, and pivots on the dense Schur complement of the links and rows."""

    regularisation = 1e-10, 1e-13

    @staticmethod
    def applies(hessian: Pattern, variables: int) -> bool:
        """Whether only links are coupled in the Hessian."""
        return bool(((hessian.rows == hessian.columns) | (hessian.rows >= variables)).all())

    def __init__(self, hessian: Pattern, links: Pattern, jacobian: Pattern) -> None:
        self._hessian, (self.links, self._size) = hessian, links.shape
        self._dense = [_Densifier(links), _Densifier(jacobian)]
        self._border = np.empty((self.links + jacobian.shape[0], self._size))
        self._scaled = np.empty_like(self._border)

    def load(self, hessian: Array, links: Array, jacobian: Array) -> None:
        pattern, size, k = self._hessian, self._size, self.links
        self._border[:k], self._border[k:] = self._dense[0](links), self._dense[1](jacobian)
        linked = pattern.rows >= size
        self._own = np.bincount(pattern.rows, hessian, size)[:size]
        self._corner = np.zeros((k + len(self._border),) * 2, order="F")  # its upper triangle
        self._corner[pattern.rows[linked] - size, pattern.columns[linked] - size] = hessian[linked]
        self._corner[:k, k : 2 * k] = -np.eye(k)

    def factor(self, diagonal: Array, scale: Array) -> bool:
        size, k = self._size, self.links
        self._pivots, self._added = self._own + diagonal[:size], diagonal[size:]
        scaled = np.divide(self._border, np.sqrt(np.abs(self._pivots)), out=self._scaled)
        gram, concave = scaled @ scaled.T, scaled[:, self._pivots < 0]
        gram.flat[:: len(gram) + 1] *= 1 + SCHUR_ROUNDING
        schur = self._corner + np.diag(self._added)
        schur[k:, k:] -= gram - 2 * concave @ concave.T if concave.size else gram
        self._factor = _BunchKaufman(schur, scale[size:])
        return self._factor.positive == k + concave.shape[1]

    def solve(self, right: Array) -> Array:
        of_x, rest = right[: self._size], right[self._size :].copy()
        rest[self.links :] -= self._border @ (of_x / self._pivots)
        rest = self._factor.solve(rest)
        return np.concatenate([(of_x - rest[self.links :] @ self._border) / self._pivots, rest])

    def times(self, vector: Array) -> Array:
        x, rest = vector[: self._size], vector[self._size :]
        of_rest = blas.dsymv(1.0, self._corner, rest) + self._added * rest
        of_rest[self.links :] += self._border @ x
        return np.concatenate([self._pivots * x + rest[self.links :] @ self._border, of_rest])


class Condensed:
    """Eliminates the links and the rows, and leaves a dense matrix to LAPACK's Cholesky."""

    regularisation, links = (1e-14, 1e-10), 0

    def __init__(self, hessian: Pattern, links: Pattern, jacobian: Pattern) -> None:
        self._patterns, self._size = (hessian, links, jacobian), jacobian.shape[1]
        self._is_linked = hessian.columns >= self._size
        self._linked: list[Array] = [np.zeros(0), np.zeros(0)]
        self._through_links: Array | float = 0.0
        self._given = np.full(1, np.nan)  # the Jacobian's entries, while their product is kept
        # Fresh arrays of this size cost as much in page faults as the arithmetic on them.
        self._hessian, self._gram, self._factor = (np.empty((self._size,) * 2) for _ in range(3))
        self._dense = _Densifier(jacobian)
        sparse, by_blas = product_work(jacobian.counts, jacobian.counts, self._size)
        self._by_blas = by_blas < sparse
        self._is_dense = jacobian.size >= DENSE_SHARE * math.prod(jacobian.shape)

    def load(self, hessian: Array, links: Array, jacobian: Array) -> None:
        pattern, size, linked = self._patterns[0], self._size, [hessian[self._is_linked], links]
        if not all(map(np.array_equal, linked, self._linked)):
            upper = pattern.matrix(hessian * self._is_linked)
            factor, among = self._patterns[1].matrix(links), upper[size:, size:]
            halves = upper[:size, size:].T + (among - sp.diags_array(among.diagonal() / 2)) @ factor
            half = _product(factor, sp.csr_array(halves))
            self._linked, self._through_links = [linked[0], links.copy()], half + half.T
        self._hessian[:], own = self._through_links, ~self._is_linked
        self._hessian[pattern.columns[own], pattern.rows[own]] += hessian[own]  # the lower triangle
        if not np.array_equal(jacobian, self._given):
            as_matrix = self._dense if self._is_dense else self._patterns[2].matrix
            self._given = jacobian.copy()
            self._jacobian = as_matrix(self._given)
            self._transposed, self._weights = self._jacobian.T, np.full(1, np.nan)

    def factor(self, diagonal: Array, scale: Array) -> bool:
        self._diagonal, size = diagonal, self._size
        if not np.array_equal(weights := -1 / diagonal[size:], self._weights):
            self._weights, self._gram[:] = weights, 0.0
            self._add_gram(scale_rows(self._jacobian, np.sqrt(weights)))
        np.add(self._hessian, self._gram, out=self._factor)
        self._factor.flat[:: size + 1] += diagonal[:size]
        failed = lapack.dpotrf(self._factor.T, overwrite_a=True, clean=False)[1]
        return not failed

    def _add_gram(self, rows: Matrix) -> None:
        if not (self._by_blas or self._is_dense):
            self._gram += dense(rows.T @ rows)
            return
        rows = self._dense(rows.data) if sp.issparse(rows) else rows
        blas.dsyrk(1.0, rows.T, beta=1.0, c=self._gram.T, overwrite_c=True)

    def solve(self, right: Array) -> Array:
        of_x, of_rows = right[: self._size], right[self._size :]
        reduced = of_x + self._transposed @ (self._weights * of_rows)
        x = blas.dtrsv(self._factor.T, blas.dtrsv(self._factor.T, reduced, trans=True))
        return np.concatenate([x, self._weights * (self._jacobian @ x - of_rows)])

    def times(self, vector: Array) -> Array:
        x, multipliers = vector[: self._size], vector[self._size :]
        of_x = blas.dsymv(1.0, self._hessian.T, x) + self._transposed @ multipliers
        return np.concatenate([of_x, self._jacobian @ x]) + self._diagonal * vector


def product_work(first_counts: Array, second_counts: Array, width: int) -> tuple[float, float]:
    """Of `first.T @ second`, as a sparse product and by BLAS, both in BLAS's multiplications."""
    sparse = SPARSE_PRODUCT_COST * float(first_counts.astype(float) @ second_counts)
    return sparse, float(first_counts.size) * width * width / 2


def _product(first: Matrix, second: Matrix) -> Array:
    sparse, by_blas = product_work(np.diff(first.indptr), np.diff(second.indptr), first.shape[1])
    return dense(first).T @ dense(second) if by_blas < sparse else dense(first.T @ second)


def upper_keys(hessian: Pattern, links: Pattern, jacobian: Pattern) -> Array:
    """Places by columns, of the Hessian, the links, each link's own -1, and the Jacobian."""
    (m, n), k = jacobian.shape, links.shape[0]
    rows = [hessian.rows, links.columns, np.arange(n, n + k), jacobian.columns]
    columns = [hessian.columns, n + k + links.rows, k + rows[2], n + 2 * k + jacobian.rows]
    return np.concatenate(columns) * (n + 2 * k + m) + np.concatenate(rows)


def is_full(pattern: Pattern) -> bool:
    """Whether its entries, which are sorted by row, are those of a dense matrix in order."""
    height, width = pattern.shape
    return pattern.size == height * width and bool(
        (pattern.columns.reshape(height, width) == np.arange(width)).all()
    )


class _Densifier:
    """From a pattern's entries to a dense matrix, which the next call may overwrite."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self.is_full = pattern, is_full(pattern)
        self._matrix: Array | None = None

    def __call__(self, entries: Array) -> Array:
        if self.is_full:
            return entries.reshape(self._pattern.shape)
        if self._matrix is None:
            self._matrix = np.zeros(self._pattern.shape)
        self._matrix[self._pattern.rows, self._pattern.columns] = entries
        return self._matrix


class _BunchKaufman:
    """Of a symmetric matrix, given by its upper triangle. `positive` counts its eigenvalues."""

    def __init__(self, upper: Array, scale: Array) -> None:
        scaled, self._scale = upper * scale, scale
        scaled *= scale[:, None]
        self._factor, self._pivots, singular = lapack.dsytrf(
            scaled, lwork=PANEL_WIDTH * scale.size, overwrite_a=True
        )
        # Each 2 x 2 pivot, marked by two negative indices, has one eigenvalue of each sign.
        paired = self._pivots < 0
        either = np.count_nonzero(paired | (self._factor.diagonal() > 0))
        self.positive = -1 if singular else either - np.count_nonzero(paired) // 2

    def solve(self, right: Array) -> Array:
        return self._scale * lapack.dsytrs(self._factor, self._pivots, self._scale * right)[0]
