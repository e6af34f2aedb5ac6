"""The contract of a graph node's function, and the two shapes most of them share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, Matrix, with_entries

CONVEX, CONCAVE = 1, -1
# How a function moves with an argument. WITH_SIZE: it rises with |argument|.
RISES, FALLS, NEITHER, WITH_SIZE = 1, -1, 0, 2


@dataclass(eq=False, kw_only=True)
class Op:
    """A function from flat arrays to a flat array."""

    name: str
    curvature: int = 0
    monotone: tuple[int, ...] = (NEITHER,)  # the last entry stands for any further arguments
    kinked: bool = False  # convex, and not differentiable everywhere
    kink_at_zero: bool = False  # only where its value is 0, so its square is smooth
    nonneg: bool = False
    keeps_sign: bool = False  # nonnegative wherever all its arguments are
    linear: bool = False
    quadratic: bool = False
    bend: tuple[float, float] | None = None  # bounds on the Hessian's eigenvalues
    lipschitz: float | None = None  # the user's constant, in terms of the variables
    accuracy: float = 0.0  # how far above the function it smooths it may lie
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
        return self.name == "norm" and self.constants == 2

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


@dataclass(eq=False, kw_only=True)
class Elementwise(Op):
    value: Callable[..., Array]
    partials: Callable[..., tuple[Array, ...]]  # of (value, *args)

    @property
    def family(self) -> Hashable:
        return self.identity

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        out = self.value(*args)
        return out, (out, *args)

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        partials = self.partials(*saved)
        if sp.issparse(adjoint):
            return [with_entries(adjoint, adjoint.data * p[adjoint.indices]) for p in partials]
        return [_finite_product(adjoint, partial) for partial in partials]


@dataclass(eq=False, kw_only=True)
class Reduction(Op):
    """Maps each run of `length` entries to one number."""

    length: int
    value: Callable[[Array], Array]  # of a (runs, length) array
    gradient: Callable[[Array, Array], Array]  # of (value as a column, that array)

    @property
    def identity(self) -> Hashable:
        return self.name, self.length, self.constants

    @property
    def family(self) -> Hashable:
        return self.identity

    def forward(self, args: list[Array]) -> tuple[Array, Any]:
        runs = args[0].reshape(-1, self.length)
        out = self.value(runs)
        return out, (out[:, None], runs)

    def pullback(self, adjoint: Matrix, saved: Any) -> list[Matrix]:
        return [spread(adjoint, self.gradient(*saved))]


def spread(adjoint: Matrix, gradients: Array) -> Matrix:
    """`adjoint @ jacobian`, where output j reads run j alone, with gradient `gradients[j]`."""
    runs, length = gradients.shape
    if not sp.issparse(adjoint):
        return _finite_product(adjoint[:, :, None], gradients).reshape(adjoint.shape[0], -1)
    data = adjoint.data[:, None] * gradients[adjoint.indices]
    indices = adjoint.indices[:, None].astype(np.int64) * length + np.arange(length)
    return sp.csr_array(
        (data.ravel(), indices.ravel(), adjoint.indptr.astype(np.int64) * length),
        shape=(adjoint.shape[0], runs * length),
    )


def _finite_product(adjoint: Array, partial: Array) -> Array:
    # One row's undefined derivative must not reach, as 0 * nan, the rows that do not read it.
    product = adjoint * partial
    if adjoint.shape[0] > 1 and not np.isfinite(partial.sum()):
        product[np.broadcast_to(adjoint == 0, product.shape)] = 0.0
    return product
