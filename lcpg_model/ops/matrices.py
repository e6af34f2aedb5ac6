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
from lcpg_model.linalg.symmetric import congruence, triangle
from lcpg_model.ops.elementwise import EDGE

# Eigenvalues this close, relatively, are equal: a divided difference would be mostly rounding.
TIE = 1e-8
# The same for a second divided difference, which loses twice as many digits.
SECOND_TIE = 1e-5

MatrixMap = Callable[[Array], Array]
# Given the rising eigenvalues, it returns a function's value, and its first and second derivative
# in each of them.
SpectralDerivatives = Callable[[Array], Any]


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


def _divided_differences(matrix: Array, derivatives: SpectralDerivatives) -> tuple[Array, Array]:
    """Return the eigenvectors V, and the matrix D of the slopes' divided differences.

    The Hessian of a separable function of the eigenvalues takes a move E to V (D * (V' E V)) V'.
    """
    eigenvalues, vectors = np.linalg.eigh(matrix)
    _, slopes, seconds = derivatives(eigenvalues)
    gaps = eigenvalues[:, None] - eigenvalues
    is_tie = np.abs(gaps) <= TIE * np.maximum.outer(np.abs(eigenvalues), np.abs(eigenvalues))
    return vectors, np.where(is_tie, seconds, (slopes[:, None] - slopes) / gaps)


def _spectral_hessian(matrix: Array, derivatives: SpectralDerivatives) -> MatrixMap:
    vectors, divided = _divided_differences(matrix, derivatives)
    return lambda move: congruence(vectors.T, divided * congruence(vectors, move + move.T)) / 2


@dataclass(eq=False, kw_only=True)
class Spectral(MatrixFunction):
    """A function of one matrix's eigenvalues or singular values.

    Attributes:
        hessian_at: Given the matrix, it returns the map from a move to the change of the slope.
        sorted_weights: A kinked function weighs the falling eigenvalues or singular values so.
        of_eigenvalues: False for a function of singular values.
    """

    hessian_at: Callable[[Array], MatrixMap]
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
        shape = self.shapes[0]
        times = self.hessian_at(call.args[0].reshape(shape))
        return lambda moves: [adjoint * times(moves[0].reshape(shape)).ravel()]


@dataclass(eq=False, kw_only=True)
class OfEigenvalues(Spectral):
    """A separable function of the eigenvalues of a matrix, which is always given symmetric."""

    derivatives: SpectralDerivatives

    def full_hessian_places(self, widths: list[int]) -> Array:
        return triangle(self.shapes[0][0]).flat

    def hessian_entries(self, call: Call, adjoint: Array) -> Array:
        """An entry above the diagonal stands for its mirror image too."""
        matrix, layout = call.args[0].reshape(self.shapes[0]), triangle(self.shapes[0][0])
        if self.identity == (OpName.LOG_DET, self.shapes, None):
            packed = layout.packed_congruence(call.saved[0])  # The slope is the inverse.
            packed *= -adjoint
        else:
            vectors, divided = _divided_differences(matrix, self.derivatives)
            rotation = layout.packed_congruence(vectors)
            packed = (rotation * (adjoint * divided[layout.rows, layout.columns])) @ rotation.T
        packed *= layout.weights
        packed *= layout.weights[:, None]
        return packed.ravel()


def _spectral(
    name: OpName, side: int, derivatives: SpectralDerivatives, atom: Any, **facts: Any
) -> MatrixFunction:
    def function(matrix: Array) -> tuple[Any, list[Array]]:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        value, slopes, _ = derivatives(eigenvalues)
        return value, [(vectors * slopes) @ vectors.T]

    return OfEigenvalues(
        name=name,
        shapes=((side, side),),
        function=function,
        derivatives=derivatives,
        hessian_at=lambda matrix: _spectral_hessian(matrix, derivatives),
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


def log_det_above(side: int, knee: float) -> MatrixFunction:
    """log_det with the logarithm's tangent at the knee for each smaller eigenvalue."""

    def derivatives(eigenvalues: Array) -> tuple[float, Array, Array]:
        above = np.maximum(eigenvalues, knee)
        value = (np.log(above) + eigenvalues / above - 1).sum()
        return value, 1 / above, np.where(eigenvalues > knee, -1 / above**2, 0.0)

    return _spectral(OpName.LOG_DET, side, derivatives, None, curvature=CONCAVE, constants=knee)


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


def _divided_logarithms(eigenvalues: Array) -> Array:
    """Return (log w_i - log w_j) / (w_i - w_j), shape (side, side)."""
    ratio = eigenvalues[:, None] / eigenvalues - 1
    return np.where(ratio == 0, 1.0, np.log1p(ratio) / ratio) / eigenvalues


def _twice_divided_logarithms(eigenvalues: Array) -> Array:
    """Return the second divided differences of the logarithm, shape (side, side, side)."""
    # They are symmetric in their three points, so the outer two can be made the furthest apart.
    low, middle, high = np.sort(np.indices((eigenvalues.size,) * 3), axis=0)
    divided, spread = _divided_logarithms(eigenvalues), eigenvalues[high] - eigenvalues[low]
    apart = (divided[high, middle] - divided[middle, low]) / spread
    is_tie = spread <= SECOND_TIE * eigenvalues[high]
    return np.where(is_tie, -0.5 / eigenvalues[middle] ** 2, apart)


@dataclass(eq=False, kw_only=True)
class _TraceTimesLog(MatrixFunction):
    def hessian(self, call: Call, adjoint: Array) -> HessianProduct:
        shape = self.shapes[0]
        eigenvalues, vectors = np.linalg.eigh(call.args[1].reshape(shape))
        divided, twice = _divided_logarithms(eigenvalues), _twice_divided_logarithms(eigenvalues)

        def rotated(flat: Array) -> Array:
            matrix = flat.reshape(shape)
            return congruence(vectors, matrix + matrix.T) / 2

        def product(moves: list[Array]) -> list[Array]:
            first_move, second_move = map(rotated, moves)
            half = np.einsum("ikj,ik,kj->ij", twice, second_move, rotated(call.args[0]))
            changes = divided * second_move, divided * first_move + half + half.T
            return [adjoint * congruence(vectors.T, change).ravel() for change in changes]

        return product


def trace_times_log(side: int) -> MatrixFunction:
    """trace(X log Y), the cross term of quantum relative entropy."""

    def function(first: Array, second: Array) -> tuple[Any, list[Array]]:
        w, vectors = np.linalg.eigh(second)
        logarithm = (vectors * np.log(w)) @ vectors.T
        slope = congruence(vectors.T, _divided_logarithms(w) * congruence(vectors, first))
        return (first * logarithm).sum(), [logarithm, slope]

    shapes = ((side, side),) * 2
    return _TraceTimesLog(name=OpName.QUANTUM_REL_ENTR, shapes=shapes, function=function)


def eigenvalues(side: int) -> MatrixFunction:
    def function(matrix: Array) -> tuple[Any, list[Array]]:
        w, vectors = np.linalg.eigh(matrix)
        return w, [np.einsum("ik,jk->kij", vectors, vectors)]

    return MatrixFunction(
        name=OpName.EIGENVALUES, shapes=((side, side),), function=function, size=side
    )


def singular_values(shape: tuple[int, int], nuclear: bool) -> MatrixFunction:
    count = min(shape) if nuclear else 1

    def hessian_at(matrix: Array) -> MatrixMap:
        times = _spectral_hessian(_dilation(matrix), _sum_of_largest(sum(shape), count))
        return lambda move: 2 * times(_dilation(move))[: shape[0], shape[0] :]

    def function(matrix: Array) -> tuple[Any, list[Array]]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return values[:count].sum(), [left[:, :count] @ right[:count]]

    return Spectral(
        name=OpName.NORM_NUC if nuclear else OpName.SIGMA_MAX,
        hessian_at=hessian_at,
        sorted_weights=1.0 * (np.arange(min(shape)) < count),
        of_eigenvalues=False,
        shapes=(shape,),
        function=function,
        curvature=CONVEX,
        kinked=True,
        nonneg=True,
        expression=_of_matrices(cp.normNuc if nuclear else cp.sigma_max, shape),
    )


@dataclass(eq=False, kw_only=True)
class _MatrixFraction(MatrixFunction):
    """trace(X' W^-1 X). With Y = W^-1 X and E = dX - dW Y, its curvature is 2 trace(E' W^-1 E)."""

    def hessian(self, call: Call, adjoint: Array) -> HessianProduct:
        solved, inverse = call.saved[0] / 2, np.linalg.inv(call.args[1].reshape(self.shapes[1]))

        def product(moves: list[Array]) -> list[Array]:
            of_matrix, of_weight = map(np.reshape, moves, self.shapes)
            change = inverse @ (of_matrix - (of_weight + of_weight.T) @ solved / 2)
            half = change @ solved.T
            return [2 * adjoint * change.ravel(), -adjoint * (half + half.T).ravel()]

        return product

    def hessian_entries(self, call: Call, adjoint: Array) -> Array:
        solved, inverse = call.saved[0] / 2, np.linalg.inv(call.args[1].reshape(self.shapes[1]))
        side, width = solved.shape
        half = np.einsum("ia,bk->ikab", np.eye(side), solved / 2)
        of_weight = (half + half.swapaxes(2, 3)).reshape(solved.size, -1)
        to_error = np.hstack([np.eye(solved.size), -of_weight])
        weighted = (inverse @ to_error.reshape(side, -1)).reshape(side * width, -1)
        return (2 * adjoint * to_error.T @ weighted).ravel()


def matrix_fraction(shape: tuple[int, int]) -> MatrixFunction:
    def function(matrix: Array, weight: Array) -> tuple[Any, list[Array]]:
        solved = linalg.cho_solve(linalg.cho_factor(weight), matrix)
        return (matrix * solved).sum(), [2 * solved, -solved @ solved.T]

    shapes = (shape, (shape[0], shape[0]))
    return _MatrixFraction(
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

    def hessian(self, call: Call, adjoint: Array) -> HessianProduct:
        transposed = call.saved.T
        weighted = transposed @ adjoint.reshape(transposed.shape) @ transposed

        def product(moves: list[Array]) -> list[Array]:
            move = moves[0].reshape(transposed.shape).T
            return [(transposed @ move @ weighted + weighted @ move @ transposed).ravel()]

        return product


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
