"""The contract of a graph node's function, and the two shapes most of them share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import Array, Matrix, dense, largest, with_entries
from lcpg_model.linalg.patterns import Pattern

CONVEX, CONCAVE = 1, -1
# How a function moves with an argument. WITH_SIZE: it rises with |argument|.
RISES, FALLS, NEITHER, WITH_SIZE = 1, -1, 0, 2
# A difference of gradients moves each argument by this share of its size, which balances rounding
# against truncation. Smaller arguments count as being of the least size.
DIFFERENCE, LEAST_SIZE = 1e-7, 1e-2
# A Hessian-vector product: it takes a move of each argument to the change of the slope in each.
HessianProduct = Callable[[list[Array]], list[Array]]


class OpName(StrEnum):
    """Every function that a node can hold."""

    # Leaves, and maps too large to fold
    VARIABLES = "variables"
    PARAMETER = "parameter"
    MATRIX_TIMES = "data matrix product"
    MATRIX_PRODUCT = "matrix product"
    CUMSUM = "cumsum"
    # Entry by entry
    ABS = "abs"
    POS = "pos"
    SQUARE = "square"
    POWER = "power"
    ODD_POWER = "odd power"
    EXP = "exp"
    LOG = "log"
    LOG1P = "log1p"
    LOGISTIC = "logistic"
    LOG_EXPREL = "log exprel"
    ENTR = "entr"
    XEXP = "xexp"
    HUBER = "huber"
    SIN = "sin"
    COS = "cos"
    TAN = "tan"
    SINH = "sinh"
    TANH = "tanh"
    ASINH = "asinh"
    ATANH = "atanh"
    ATAN = "atan"
    ATAN2 = "atan2"
    ASIN = "asin"
    ACOS = "acos"
    NORMCDF = "normcdf"
    PRODUCT = "product"
    QUOTIENT = "quotient"
    REL_ENTR = "rel_entr"
    QUAD_OVER_LIN = "quad_over_lin"
    CONCAVE_PART = "penalty's concave part"
    SMOOTHED_INTERVAL = "smoothed"
    SMOOTH = "smooth"
    # Of segments
    SUM_SQUARES = "sum_squares"
    NORM = "norm"
    MAX = "max"
    DOTSORT = "dotsort"
    LOG_SUM_EXP = "log_sum_exp"
    GEO_MEAN = "geo_mean"
    PROD = "prod"
    QUAD_FORM = "quad_form"
    SMOOTHED_NORM = "smoothed norm"
    SMOOTHED_MAX = "smoothed max"
    # Of matrices
    EIGENVALUES = "eigenvalues"
    LAMBDA_MAX = "lambda_max"
    LAMBDA_SUM_LARGEST = "lambda_sum_largest"
    GEN_LAMBDA_MAX = "gen_lambda_max"
    PF_EIGENVALUE = "pf_eigenvalue"
    SIGMA_MAX = "sigma_max"
    NORM_NUC = "normNuc"
    LOG_DET = "log_det"
    TR_INV = "tr_inv"
    INVERSE = "inverse"
    MATRIX_FRAC = "matrix_frac"
    VON_NEUMANN_ENTR = "von_neumann_entr"
    QUANTUM_REL_ENTR = "quantum_rel_entr"
    # Known only by their code, and shown by their `title`
    CODE = "code"
    FOREIGN = "foreign"
    PROGRAM = "program"
    SAMPLED_MEAN = "sampled mean"


class Call(NamedTuple):
    """One evaluation of an op."""

    args: list[Array]
    value: Array
    saved: Any


@dataclass(eq=False, kw_only=True)
class Op:
    """A function from flat arrays to a flat array.

    A subclass must give `forward` and `pullback`. The other derivatives default to dense matrices
    and differences of gradients, which suits users' code and small matrix functions.
    """

    name: OpName
    title: str = ""  # for messages, where the name does not say which function it is
    curvature: int = 0
    monotone: tuple[int, ...] = (NEITHER,)  # the last entry stands for any further arguments
    kinked: bool = False  # convex, and not differentiable everywhere
    nonneg: bool = False
    keeps_sign: bool = False  # nonnegative wherever all its arguments are
    linear: bool = False
    quadratic: bool = False
    curvature_bounds: tuple[float, float] | None = None  # bounds on the Hessian's eigenvalues
    lipschitz: float | None = None  # the user's constant, in terms of the variables
    accuracy: float = 0.0  # how far above the function it smooths it may lie
    is_penalty: bool = False  # a concave cost in the objective, which a solve may soften
    has_pole: bool = False  # where its last argument changes sign
    heavy: bool = False  # worth a thread of its own
    uses_blas: bool = False  # may do dense algebra large enough for several threads
    expression: Callable[..., Any] | None = None  # the same function of flat CVXPY arguments
    constants: Hashable = None  # what tells it apart from other ops of its name

    @property
    def identity(self) -> Hashable:
        """Equal for ops that compute the same function."""
        return self.name, self.constants

    @property
    def family(self) -> Hashable:
        """Equal for ops whose nodes can run as one, with their arguments laid end to end."""
        return None

    @property
    def is_two_norm(self) -> bool:
        return self.name is OpName.NORM and self.constants == 2

    def direction(self, argument: int) -> int:
        return self.monotone[min(argument, len(self.monotone) - 1)]

    def merged(self, members: list["Op"]) -> "Op":
        return self

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        """The value, and whatever `pullback` needs. Outside the domain the value is not finite."""
        raise NotImplementedError

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        """`adjoint @ jacobian` for each argument, with a subgradient at a kink."""
        raise NotImplementedError

    def pushforward(self, call: Call, moves: list[Array]) -> Array:
        """`jacobian @ moves`."""
        if self.linear:
            return self.forward(moves)[0]
        size = call.value.size
        seeds = np.ones((1, 1)) if size == 1 else sp.eye_array(size, format="csr")
        return np.sum([a @ b for a, b in zip(self.pullback(seeds, call.saved), moves)], axis=0)

    def hessian(self, call: Call, adjoint: Array) -> HessianProduct:
        """That of `adjoint @ value`."""
        return partial(self._by_differences, call, adjoint)

    def in_single_precision(self) -> "Op":
        """A copy that is only good for Hessian products, if that would be quicker."""
        return self

    def _by_differences(self, call: Call, adjoint: Array, moves: list[Array]) -> list[Array]:
        pairs = zip(call.args, moves)
        longest = max(largest(move / np.maximum(np.abs(arg), LEAST_SIZE)) for arg, move in pairs)
        for sign in (1, -1) if longest and not self.linear else ():
            products = self.change_of_slopes(call, adjoint, moves, sign * DIFFERENCE / longest)
            if products is not None:
                return products
        return [np.zeros(move.size) for move in moves]

    def change_of_slopes(
        self, call: Call, adjoint: Array, moves: list[Array], length: float
    ) -> list[Array] | None:
        """Return the difference quotient of `adjoint @ jacobian` over `length * moves`.

        The result is None if the function is undefined there, or refuses the point.
        """
        try:
            value, saved = self.forward([arg + length * m for arg, m in zip(call.args, moves)])
            there = self.pullback(adjoint[None, :], saved)
        except Exception:  # a user's function may refuse a point that is no iterate
            return None
        here = self.pullback(adjoint[None, :], call.saved)
        products = [dense(a - b)[0] / length for a, b in zip(there, here)]
        is_finite = np.isfinite(value.sum() + sum(part.sum() for part in products))
        return products if is_finite else None

    def jacobian_pattern(self, size: int, widths: list[int]) -> Pattern:
        """Its columns are the arguments' entries, laid end to end."""
        return Pattern.of_blocks(1, size, sum(widths))

    def jacobian_entries(self, call: Call) -> Array:
        parts = self.pullback(np.eye(call.value.size), call.saved)
        return np.hstack([dense(part) for part in parts]).ravel()

    def hessian_pattern(self, size: int, widths: list[int]) -> Pattern:
        """Both triangles, over the arguments' entries and then the value's.

        An entry on the value stands for a term of rank one, the gradient times itself.
        """
        places = self.full_hessian_places(widths)
        if places is None:
            return Pattern.of_blocks(int(not self.linear), sum(widths), sum(widths))
        block = Pattern.of_blocks(1, places.size, places.size)
        return Pattern(places[block.rows], places[block.columns], (sum(widths),) * 2)

    def hessian_entries(self, call: Call, adjoint: Array) -> Array:
        ends = np.cumsum([arg.size for arg in call.args])
        hvp = self.hessian(call, adjoint)
        columns = [np.concatenate(hvp(np.split(unit, ends[:-1]))) for unit in np.eye(ends[-1])]
        return (np.add(columns, np.transpose(columns)) / 2).ravel()

    def full_hessian_places(self, widths: list[int]) -> Array | None:
        """Return the arguments' entries over which the Hessian is a full matrix, if it is one.

        `hessian_entries` then gives that matrix row by row.
        """
        return None

    def dense_block(self, size: int, widths: list[int]) -> tuple[int, int]:
        """The shape of a full block that it puts in a KKT matrix."""
        return 0, 0

    def work(self, size: int, widths: list[int]) -> int:
        """Roughly, the multiplications in one evaluation."""
        return size + sum(widths)

    @property
    def is_opaque(self) -> bool:
        """Whether it is known only by calling it, as users' code is."""
        return not self.linear and type(self).hessian is Op.hessian

    def hessian_calls(self, widths: list[int]) -> int:
        """Return how many further gradients a Newton step takes for its Hessian."""
        return sum(widths) if self.is_opaque else 0

    @property
    def learned_patterns(self) -> tuple[Any, ...]:
        """What its patterns rest on, if that is learned from calls and so may change."""
        return ()


@dataclass(eq=False, kw_only=True)
class Elementwise(Op):
    value: Callable[..., Array]
    partials: Callable[..., tuple[Array, ...]]  # of (value, *args)
    # Likewise the second derivatives that are not zero, by pair of arguments in rising order.
    seconds: dict[tuple[int, int], Callable[..., Any]]

    @property
    def family(self) -> Hashable:
        return self.identity, self.is_penalty

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        out = self.value(*args)
        return out, (out, *args)

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        partials = self.partials(*saved)
        if sp.issparse(adjoint):
            return [with_entries(adjoint, adjoint.data * p[adjoint.indices]) for p in partials]
        return [_finite_product(adjoint, slopes) for slopes in partials]

    def pushforward(self, call: Call, moves: list[Array]) -> Array:
        return reduce(np.add, map(_times, self.partials(*call.saved), moves))

    def hessian(self, call: Call, adjoint: Array) -> HessianProduct:
        rows: list[list[tuple[Any, int]]] = [[] for _ in call.args]
        for (i, j), second in self.seconds.items():
            weigh = _weighing(_times(second(*call.saved), adjoint))
            for row, column in {(i, j), (j, i)}:
                rows[row].append((weigh, column))
        return lambda moves: [
            reduce(np.add, (weigh(moves[j]) for weigh, j in row)) if row else np.zeros(adjoint.size)
            for row in rows
        ]

    def jacobian_pattern(self, size: int, widths: list[int]) -> Pattern:
        columns = np.arange(sum(widths))
        return Pattern(columns % size, columns, (size, columns.size))

    def jacobian_entries(self, call: Call) -> Array:
        partials = self.partials(*call.saved)
        return partials[0] if len(partials) == 1 else np.concatenate(partials)

    def hessian_pattern(self, size: int, widths: list[int]) -> Pattern:
        pairs = [pair for i, j in self.seconds for pair in sorted({(i, j), (j, i)})]
        firsts = size * np.array(pairs, dtype=int).reshape(-1, 2).T
        rows, columns = (firsts[:, :, None] + np.arange(size)).reshape(2, -1)
        return Pattern(rows, columns, (sum(widths), sum(widths)))

    def hessian_entries(self, call: Call, adjoint: Array) -> Array:
        parts = []
        for (i, j), second in self.seconds.items():
            parts += [adjoint * second(*call.saved)] * (1 + (i != j))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass(eq=False, kw_only=True)
class Reduction(Op):
    """Maps each segment of `length` entries to one number."""

    length: int
    value: Callable[[Array], Array]  # of a (segments, length) array
    gradient: Callable[[Array, Array], Array]  # of (value as a column, that array)
    # Each segment's Hessian is `diag(d) + c g g'`, with d and c of (value, array, gradient g),
    diagonal: Callable[[Array, Array, Array], Any] | None = None
    rank_one: Callable[[Array, Array, Array], Any] | None = None
    # or else it is full, and this is its Hessian-vector product, of (array, moves).
    hvp: Callable[[Array, Array], Array] | None = None

    @property
    def identity(self) -> Hashable:
        return self.name, self.length, self.constants

    @property
    def family(self) -> Hashable:
        return self.identity

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        segments = args[0].reshape(-1, self.length)
        out = self.value(segments)
        return out, (out[:, None], segments)

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        return [spread(adjoint, self.gradient(*saved))]

    def pushforward(self, call: Call, moves: list[Array]) -> Array:
        return _times(self.gradient(*call.saved), moves[0].reshape(-1, self.length)).sum(axis=1)

    def hessian(self, call: Call, adjoint: Array) -> HessianProduct:
        (value, segments), weights = call.saved, adjoint[:, None]
        shape = segments.shape
        if (full := self.hvp) is not None:
            return lambda moves: [_times(full(segments, moves[0].reshape(shape)), weights).ravel()]
        at = value, segments, self.gradient(value, segments)
        weigh = _weighing(_times(self.diagonal(*at) if self.diagonal else 0.0, weights))
        outer = self.rank_one and _times(self.rank_one(*at) * at[2], weights)

        def hvp(moves: list[Array]) -> list[Array]:
            own = weigh(move := moves[0].reshape(shape))
            if outer is not None:
                own += _times(outer, _times(at[2], move).sum(axis=1, keepdims=True))
            return [own.ravel()]

        return hvp

    def jacobian_pattern(self, size: int, widths: list[int]) -> Pattern:
        return Pattern.of_blocks(size, 1, self.length)

    def jacobian_entries(self, call: Call) -> Array:
        return self.gradient(*call.saved).ravel()

    def hessian_pattern(self, size: int, widths: list[int]) -> Pattern:
        if self.hvp is not None:
            return Pattern.of_blocks(size, self.length, self.length)
        count = widths[0] * (self.diagonal is not None) + size * (self.rank_one is not None)
        return Pattern.of_blocks(count, 1, 1)

    def hessian_entries(self, call: Call, adjoint: Array) -> Array:
        (value, segments), weights = call.saved, adjoint[:, None]
        if self.hvp is not None:
            units = (np.broadcast_to(unit, segments.shape) for unit in np.eye(self.length))
            return np.stack([weights * self.hvp(segments, unit) for unit in units], axis=2).ravel()
        assert self.diagonal is not None
        at = value, segments, self.gradient(value, segments)
        diagonal = np.multiply(weights, self.diagonal(*at), out=np.empty(segments.shape)).ravel()
        if self.rank_one is None:
            return diagonal
        return np.append(diagonal, weights * self.rank_one(*at))


def _times(derivative: Any, factor: Array) -> Array:
    """An infinite derivative counts for nothing where its factor is 0."""
    product = derivative * factor
    return product if np.isfinite(product.sum()) else np.where(factor == 0, 0.0, product)


def _weighing(derivative: Array) -> Callable[[Array], Array]:
    """`_times` for many factors. A single number keeps their precision."""
    if not np.isfinite(derivative.sum()):
        return partial(_times, derivative)
    return partial(np.multiply, derivative.item() if derivative.size == 1 else derivative)


def spread(adjoint: Matrix, gradients: Array) -> Matrix:
    """`adjoint @ jacobian`, where output j reads segment j alone, with gradient `gradients[j]`."""
    segments, length = gradients.shape
    if not sp.issparse(adjoint):
        return _finite_product(adjoint[:, :, None], gradients).reshape(adjoint.shape[0], -1)
    data = adjoint.data[:, None] * gradients[adjoint.indices]
    indices = adjoint.indices[:, None].astype(np.int64) * length + np.arange(length)
    return sp.csr_array(
        (data.ravel(), indices.ravel(), adjoint.indptr.astype(np.int64) * length),
        shape=(adjoint.shape[0], segments * length),
    )


def _finite_product(adjoint: Array, slopes: Array) -> Array:
    # One row's undefined derivative must not reach, as 0 * nan, the rows that do not read it.
    product = adjoint * slopes
    if adjoint.shape[0] > 1 and not np.isfinite(slopes.sum()):
        product[np.broadcast_to(adjoint == 0, product.shape)] = 0.0
    return product
