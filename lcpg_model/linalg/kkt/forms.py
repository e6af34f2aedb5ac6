"""Three ways to hold and factorise a KKT matrix."""

from typing import Protocol

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from lcpg_model.linalg.arrays import Array, Matrix, dense, scale_rows
from lcpg_model.linalg.patterns import Pattern, distinct

# A sparse product costs about this many times more for each multiplication than BLAS does.
SPARSE_PRODUCT_COST = 150
# Columns that LAPACK may factorise at a time. Given no room for them, it goes one by one.
BLOCK = 32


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


class Assembled:
    """The upper triangle, by columns."""

    def __init__(self, hessian: Pattern, links: Pattern, jacobian: Pattern) -> None:
        (m, n), k = jacobian.shape, links.shape[0]
        self.links, self._primal, total, own = k, n + k, n + 2 * k + m, np.arange(k)
        first = [np.arange(total), hessian.rows, links.columns, n + own, jacobian.columns]
        second = [first[0], hessian.columns, n + k + links.rows, n + k + own]
        second.append(n + 2 * k + jacobian.rows)
        keys, self._targets = distinct(np.concatenate(second) * total + np.concatenate(first))
        self._columns, self._rows = np.divmod(keys, total)
        starts = self._columns.searchsorted(np.arange(total + 1))
        identity = 1.0 * (self._rows == self._columns)
        self.upper = sp.csc_matrix((identity, self._rows, starts), shape=(total, total))
        self._lower, self._diagonal = self.upper.T, starts[1:] - 1  # they share their entries

    def load(self, hessian: Array, links: Array, jacobian: Array) -> None:
        parts = [np.zeros(self._diagonal.size), hessian, links, -np.ones(self.links), jacobian]
        self.upper.data[:] = np.bincount(self._targets, np.concatenate(parts))
        self._own = self.upper.data[self._diagonal]

    def _add(self, diagonal: Array) -> None:
        self.upper.data[self._diagonal] = self._whole = self._own + diagonal

    def times(self, vector: Array) -> Array:
        return self.upper @ vector + self._lower @ vector - self._whole * vector


class Pivoted(Assembled):
    """LAPACK's Bunch-Kaufman factorisation: the most accurate, for small systems."""

    regularisation = 1e-15, 1e-13

    def factor(self, diagonal: Array, scale: Array) -> bool:
        self._add(diagonal)
        self._full, self._scale = np.zeros(self.upper.shape), scale
        self._full[self._columns, self._rows] = self.upper.data
        scaled = (self._full * scale * scale[:, None]).T
        self._factor, self._pivots, singular = lapack.dsytrf(
            scaled, lwork=BLOCK * scale.size, overwrite_a=True
        )
        # Each 2 x 2 pivot, marked by two negative indices, has one eigenvalue of each sign.
        positive = np.where(self._pivots > 0, self._factor.diagonal() > 0, 0.5).sum()
        return not singular and positive == self._primal

    def solve(self, right: Array) -> Array:
        return self._scale * lapack.dsytrs(self._factor, self._pivots, self._scale * right)[0]

    def times(self, vector: Array) -> Array:
        return blas.dsymv(1.0, self._full.T, vector)


class SparseLdl(Assembled):
    """QDLDL, which orders once and never pivots. It relies on the regularisation instead."""

    regularisation = 1e-9, 1e-11
    _solver = None

    def analyse(self) -> Array:
        """The entries in each column of the factor. It takes as long as a factorisation."""
        self._solver = qdldl.Solver(self.upper, upper=True)
        return np.diff(self._solver.factors()[0].indptr)

    def load(self, hessian: Array, links: Array, jacobian: Array) -> None:
        self._solver = self._solver or qdldl.Solver(self.upper, upper=True)
        super().load(hessian, links, jacobian)

    def factor(self, diagonal: Array, scale: Array) -> bool:
        assert self._solver is not None
        self._add(diagonal)
        self._solver.update(self.upper, upper=True)  # it stops in silence at a zero pivot
        pivots = self._solver.factors()[1]
        positive, negative = np.count_nonzero(pivots > 0), np.count_nonzero(pivots < 0)
        return positive == self._primal == pivots.size - negative

    def solve(self, right: Array) -> Array:
        assert self._solver is not None
        return self._solver.solve(right)


class Condensed:
    """Eliminates the links and the rows, and leaves a dense matrix to LAPACK's Cholesky."""

    regularisation, links = (1e-14, 1e-10), 0

    def __init__(self, hessian: Pattern, links: Pattern, jacobian: Pattern) -> None:
        self._patterns, self._size = (hessian, links, jacobian), jacobian.shape[1]
        self._is_linked = hessian.columns >= self._size
        self._linked: list[Array] = [np.zeros(0), np.zeros(0)]
        self._through_links: Array | float = 0.0
        # Fresh arrays of this size cost as much in page faults as the arithmetic on them.
        self._hessian, self._sum, self._factor = (np.empty((self._size,) * 2) for _ in range(3))
        self._rows: Array | None = None

    def load(self, hessian: Array, links: Array, jacobian: Array) -> None:
        pattern, size, linked = self._patterns[0], self._size, [hessian[self._is_linked], links]
        if not all(map(np.array_equal, linked, self._linked)):
            upper = pattern.matrix(hessian * self._is_linked)
            factor, bends = self._patterns[1].matrix(links), upper[size:, size:]
            halves = upper[:size, size:].T + (bends - sp.diags_array(bends.diagonal() / 2)) @ factor
            half = _product(factor, sp.csr_array(halves))
            self._linked, self._through_links = linked, half + half.T
        self._hessian[:], own = self._through_links, ~self._is_linked
        self._hessian[pattern.columns[own], pattern.rows[own]] += hessian[own]  # the lower triangle
        self._jacobian, self._weights = self._patterns[2].matrix(jacobian), np.full(1, np.nan)
        self._transposed = self._jacobian.T

    def factor(self, diagonal: Array, scale: Array) -> bool:
        self._diagonal, size = diagonal, self._size
        if not np.array_equal(weights := -1 / diagonal[size:], self._weights):
            self._weights, self._sum[:] = weights, self._hessian
            self._add_gram(scale_rows(self._jacobian, np.sqrt(weights)))
        self._factor[:] = self._sum
        self._factor.flat[:: size + 1] += diagonal[:size]
        failed = lapack.dpotrf(self._factor.T, overwrite_a=True, clean=False)[1]
        return not failed

    def _add_gram(self, rows: Matrix) -> None:
        if not _prefers_blas(rows, rows):
            self._sum += dense(rows.T @ rows)
            return
        self._rows = np.zeros(rows.shape) if self._rows is None else self._rows
        self._rows[self._patterns[2].rows, rows.indices] = rows.data
        blas.dsyrk(1.0, self._rows.T, beta=1.0, c=self._sum.T, overwrite_c=True)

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


def _prefers_blas(first: Matrix, second: Matrix) -> bool:
    sparse, by_blas = product_work(np.diff(first.indptr), np.diff(second.indptr), first.shape[1])
    return by_blas < sparse


def _product(first: Matrix, second: Matrix) -> Array:
    return (
        dense(first).T @ dense(second) if _prefers_blas(first, second) else dense(first.T @ second)
    )
