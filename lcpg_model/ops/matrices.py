"""Functions of a matrix argument, given flat in row-major order."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg, special

from lcpg_model.graph.op import CONCAVE, CONVEX, Call, HessianProduct, Op, OpName
from lcpg_model.linalg.arrays import Array, Matrix, dense
from lcpg_model.ops.elementwise import EDGE

# Eigenvalues this close, relatively, are equal: a divided difference would be mostly rounding.
TIE = 1e-8


@dataclass(eq=False, kw_only=True)
class MatrixFunction(Op):
    """`function(*matrices)` gives the value and a Jacobian for each matrix."""

    uses_blas: bool = True
    shapes: tuple[tuple[int, int], ...]
    function: Callable[..., tuple[Any, list[Array]]]
    size: int = 1

    @property
    def identity(self) -> Any:
        return self.name, self.shapes, self.constants

    @property
    def cone_side(self) -> int:
        """Of the semidefinite block in its conic form."""
        is_dilated = self.name in (OpName.NORM_NUC, OpName.SIGMA_MAX)
        return sum(self.shapes[0]) if is_dilated else self.shapes[0][0]

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        if all(np.isfinite(arg).all() for arg in args):
            try:
                value, jacobians = self.function(*map(np.reshape, args, self.shapes))
                return np.ravel(value), jacobians
            except np.linalg.LinAlgError:
                pass  # a singular or indefinite matrix is outside the domain
        return np.full(self.size, np.nan), [np.full((self.size, arg.size), np.nan) for arg in args]

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        return [adjoint @ jacobian.reshape(self.size, -1) for jacobian in saved]


def _of_matrices(atom: Callable[..., Any], *shapes: tuple[int, int]) -> Callable[..., Any]:
    def expression(*args: Any) -> Any:
        matrices = [cp.reshape(arg, shape, order="C") for arg, shape in zip(args, shapes)]
        return cp.hstack([atom(*matrices)])

    return expression


def _spectral_hvp(matrix: Array, of_eigenvalues: Callable[[Array], Any], move: Array) -> Array:
    """The Hessian of a separable function of the eigenvalues, times `move`. Ties add nothing."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    _, slopes, seconds = of_eigenvalues(eigenvalues)
    gaps = eigenvalues[:, None] - eigenvalues
    is_tie = np.abs(gaps) <= TIE * np.maximum.outer(np.abs(eigenvalues), np.abs(eigenvalues))
    divided = np.where(is_tie, seconds, (slopes[:, None] - slopes) / gaps)
    return vectors @ (divided * (vectors.T @ (move + move.T) @ vectors)) @ vectors.T / 2


@dataclass(eq=False, kw_only=True)
class Spectral(MatrixFunction):
    hvp: Callable[[Array, Array], Array]  # the Hessian-vector product, of (matrix, move)
    # Of a kinked one, which weighs the falling eigenvalues or singular values by these.
    sorted_weights: Array | None = None
    of_eigenvalues: bool = True

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        """A prox term needs no gradient, and the vectors would take most of the time."""
        if self.sorted_weights is None or not np.isfinite(args[0]).all():
            return super().forward(args)
        matrix = args[0].reshape(self.shapes[0])
        values = (
            np.linalg.eigvalsh(matrix)[::-1] if self.of_eigenvalues else np.linalg.svdvals(matrix)
        )
        return np.array([self.sorted_weights @ values]), cache(lambda: self.function(matrix)[1])

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        return super().pullback(adjoint, saved() if callable(saved) else saved)

    def hessian(self, call: Call, adjoint: Array) -> HessianProduct:
        matrix = call.args[0].reshape(self.shapes[0])
        return lambda moves: [adjoint * self.hvp(matrix, moves[0].reshape(matrix.shape)).ravel()]


def _spectral(
    name: OpName, side: int, of_eigenvalues: Callable[[Array], Any], atom: Any, **facts: Any
) -> MatrixFunction:
    """`of_eigenvalues` gives the value, and the first and second derivative in each eigenvalue."""

    def function(matrix: Array) -> tuple[Any, list[Array]]:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        value, slopes, _ = of_eigenvalues(eigenvalues)
        return value, [(vectors * slopes) @ vectors.T]

    return Spectral(
        name=name,
        shapes=((side, side),),
        function=function,
        hvp=lambda matrix, move: _spectral_hvp(matrix, of_eigenvalues, move),
        expression=_of_matrices(lambda matrix: atom(cp.symmetric_wrap(matrix)), (side, side)),
        **facts,
    )


def _sum_of_largest(side: int, count: float) -> Callable[[Array], Any]:
    weights = np.clip(count - np.arange(side), 0.0, 1.0)[::-1]
    return lambda w: (w @ weights, weights, 0.0)


def _dilation(matrix: Array) -> Array:
    """Symmetric, with the singular values and their negatives among its eigenvalues."""
    height, width = matrix.shape
    return np.block([[np.zeros((height, height)), matrix], [matrix.T, np.zeros((width, width))]])


def largest_eigenvalues(side: int, count: float) -> MatrixFunction:
    return _spectral(
        OpName.LAMBDA_MAX if count == 1 else OpName.LAMBDA_SUM_LARGEST,
        side,
        _sum_of_largest(side, count),
        cp.lambda_max if count == 1 else lambda matrix: cp.lambda_sum_largest(matrix, count),
        constants=count,
        sorted_weights=np.clip(count - np.arange(side), 0.0, 1.0),
        curvature=CONVEX,
        kinked=True,
    )


def log_det(side: int) -> MatrixFunction:
    return _spectral(
        OpName.LOG_DET,
        side,
        lambda w: (np.log(w).sum(), 1 / w, -1 / w**2),
        cp.log_det,
        curvature=CONCAVE,
    )


def trace_inverse(side: int) -> MatrixFunction:
    return _spectral(
        OpName.TR_INV,
        side,
        lambda w: ((1 / w).sum() if w[0] > 0 else np.nan, -1 / w**2, 2 / w**3),
        cp.tr_inv,
        curvature=CONVEX,
        nonneg=True,
    )


def _rounded_to_zero(eigenvalues: Array) -> Array:
    """Eigenvalues of a matrix that is semidefinite to a conic solver's tolerance."""
    return np.where(eigenvalues > -1e-9 * eigenvalues[-1], np.maximum(eigenvalues, EDGE), np.nan)


def entropy(side: int) -> MatrixFunction:
    def of_eigenvalues(w: Array) -> tuple[float, Array, Array]:
        w = _rounded_to_zero(w)
        return special.entr(w).sum(), -np.log(w) - 1, -1 / w

    return _spectral(
        OpName.VON_NEUMANN_ENTR, side, of_eigenvalues, cp.von_neumann_entr, curvature=CONCAVE
    )


def trace_times_log(side: int) -> MatrixFunction:
    """trace(X log Y), the cross term of quantum relative entropy."""

    def function(first: Array, second: Array) -> tuple[Any, list[Array]]:
        w, vectors = np.linalg.eigh(second)
        logarithm = (vectors * np.log(w)) @ vectors.T
        ratio = w[:, None] / w - 1
        divided = np.where(ratio == 0, 1.0, np.log1p(ratio) / ratio) / w
        slope = vectors @ (divided * (vectors.T @ first @ vectors)) @ vectors.T
        return (first * logarithm).sum(), [logarithm, slope]

    return MatrixFunction(
        name=OpName.QUANTUM_REL_ENTR, shapes=((side, side),) * 2, function=function
    )


def eigenvalues(side: int) -> MatrixFunction:
    def function(matrix: Array) -> tuple[Any, list[Array]]:
        w, vectors = np.linalg.eigh(matrix)
        return w, [np.einsum("ik,jk->kij", vectors, vectors)]

    return MatrixFunction(
        name=OpName.EIGENVALUES, shapes=((side, side),), function=function, size=side
    )


def singular_values(shape: tuple[int, int], nuclear: bool) -> MatrixFunction:
    count = min(shape) if nuclear else 1

    def hvp(matrix: Array, move: Array) -> Array:
        top = _sum_of_largest(sum(shape), count)
        return 2 * _spectral_hvp(_dilation(matrix), top, _dilation(move))[: shape[0], shape[0] :]

    def function(matrix: Array) -> tuple[Any, list[Array]]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return values[:count].sum(), [left[:, :count] @ right[:count]]

    return Spectral(
        name=OpName.NORM_NUC if nuclear else OpName.SIGMA_MAX,
        hvp=hvp,
        sorted_weights=1.0 * (np.arange(min(shape)) < count),
        of_eigenvalues=False,
        shapes=(shape,),
        function=function,
        curvature=CONVEX,
        kinked=True,
        nonneg=True,
        expression=_of_matrices(cp.normNuc if nuclear else cp.sigma_max, shape),
    )


def matrix_fraction(shape: tuple[int, int]) -> MatrixFunction:
    def function(matrix: Array, weight: Array) -> tuple[Any, list[Array]]:
        solved = linalg.cho_solve(linalg.cho_factor(weight), matrix)
        return (matrix * solved).sum(), [2 * solved, -solved @ solved.T]

    shapes = (shape, (shape[0], shape[0]))
    return MatrixFunction(
        name=OpName.MATRIX_FRAC,
        shapes=shapes,
        function=function,
        curvature=CONVEX,
        nonneg=True,
        expression=_of_matrices(cp.matrix_frac, *shapes),
    )


def generalised_eigenvalue(side: int) -> MatrixFunction:
    def function(matrix: Array, weight: Array) -> tuple[Any, list[Array]]:
        w, vector = linalg.eigh(matrix, weight, subset_by_index=(side - 1, side - 1))
        return w, [vector @ vector.T, -w * vector @ vector.T]

    return MatrixFunction(name=OpName.GEN_LAMBDA_MAX, shapes=((side, side),) * 2, function=function)


@dataclass(eq=False, kw_only=True)
class Inverse(Op):
    """Not a MatrixFunction, whose Jacobian would have side^4 entries."""

    name: OpName = OpName.INVERSE

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        matrix = args[0].reshape(math.isqrt(args[0].size), -1)
        try:
            inverted = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            inverted = np.full_like(matrix, np.nan)
        return inverted.ravel(), inverted

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        stacked = dense(adjoint).reshape(-1, *saved.shape)
        return [-(saved.T @ stacked @ saved.T).reshape(adjoint.shape)]

    def pushforward(self, call: Call, moves: list[Array]) -> Array:
        return -(call.saved @ moves[0].reshape(call.saved.shape) @ call.saved).ravel()


def perron_root(side: int) -> MatrixFunction:
    def function(matrix: Array) -> tuple[Any, list[Array]]:
        w, left, right = linalg.eig(matrix, left=True)
        top = np.abs(w).argmax()
        u, v = left[:, top].conj(), right[:, top]
        phase = np.exp(-1j * np.angle(w[top]))
        return np.abs(w[top]), [(phase * np.outer(u, v) / (u @ v)).real]

    return MatrixFunction(
        name=OpName.PF_EIGENVALUE, shapes=((side, side),), function=function, nonneg=True
    )
