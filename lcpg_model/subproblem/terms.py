"""The convex terms that a subproblem keeps exact, beyond weighted l1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lcpg_model.graph.op import OpName
from lcpg_model.linalg.arrays import Array, Matrix


@dataclass(frozen=True)
class Argument:
    """`value + jacobian @ step`, plus `weights @ change` for each inner term."""

    value: Array
    jacobian: Matrix
    inner: tuple[tuple["ConvexTerm", Matrix], ...] = ()
    # Where this is not 0, the term is convex only while the argument keeps this sign, and so reads
    # the positive part of their product.
    sign: int = 0

    def at(self, step: Array) -> Array:
        moved = self.value + self.jacobian @ step
        for term, weights in self.inner:
            moved = moved + weights @ term.change(step)
        return np.maximum(self.sign * moved, 0) if self.sign else moved


@dataclass(eq=False)
class ConvexTerm:
    """A vector of convex functions. `number` is the same at every iterate."""

    args: list[Argument]
    value: Array  # at the centre
    function: Callable[[list[Array]], Array]
    # ABS or POS of each entry, MAX or NORM of each segment, or else None.
    kind: OpName | None = None
    expression: Callable[..., Any] | None = None  # `function`, of flat CVXPY arguments
    number: int = -1
    _last: tuple[Array, Array] | None = field(default=None, repr=False)

    @property
    def needs_cvxpy(self) -> bool:
        return not self.kind or any(term.needs_cvxpy for arg in self.args for term, _ in arg.inner)

    def change(self, step: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], step):
            self.note(step, self.function([arg.at(step) for arg in self.args]))
        assert self._last is not None
        return self._last[1]

    def note(self, step: Array, value: Array) -> None:
        """The last value is remembered, since it may have cost a decomposition."""
        self._last = step.copy(), value - self.value


@dataclass(frozen=True)
class Spectrum:
    """Of the matrix `x[index] + shift`: its eigenvalues or singular values, in falling order.

    A term is `weights @ spectrum`. A cone demands `factor * (spectrum - limit) >= 0`.
    """

    index: Array
    shift: Array
    of_eigenvalues: bool
    weights: Array
    factor: float = 0.0
    limit: float = 0.0


@dataclass(frozen=True)
class SpectralMatrix:
    index: Array
    shift: Array
    limits: tuple[float, float]
    of_eigenvalues: bool
    members: dict[int, Spectrum]  # by their places in the list given

    @property
    def counts(self) -> Array:
        """How often each entry's variable occurs."""
        return np.bincount(self.index.ravel())[self.index]


def by_matrix(spectra: Sequence[Spectrum | None]) -> list[SpectralMatrix] | None:
    """None unless each matrix has a proximal map that one decomposition gives."""
    groups: dict[int, dict[int, Spectrum]] = {}
    for place, each in enumerate(spectra):
        if each is None:
            return None
        groups.setdefault(int(each.index.min()), {})[place] = each
    matrices = []
    for members in groups.values():
        first, *rest = own = members.values()
        least = max((each.limit for each in own if each.factor > 0), default=-np.inf)
        most = min((each.limit for each in own if each.factor < 0), default=np.inf)
        kinds = {each.of_eigenvalues for each in own}
        if (
            (len(kinds) > 1 and least < 0)
            or least > most
            or not all(
                np.array_equal(each.index, first.index) and np.array_equal(each.shift, first.shift)
                for each in rest
            )
        ):
            return None
        limits = (least, most) if any(kinds) else (0.0, np.inf)
        matrices.append(SpectralMatrix(first.index, first.shift, limits, any(kinds), members))
    if (
        len(matrices) > 1
        and np.bincount(np.concatenate([np.unique(m.index) for m in matrices])).max() > 1
    ):
        return None
    return matrices


@dataclass(frozen=True)
class ProxTerm:
    """`weights @ term.change(step)` is added to the objective, which is row 0, and to the rows.

    Where the entries are 2-norms of disjoint groups of variables, `groups` lists each one's.
    """

    weights: Matrix  # sparse and nonnegative
    term: ConvexTerm
    groups: Array | None = None
    spectrum: Spectrum | None = None

    def __call__(self, step: Array) -> Array:
        return self.weights @ self.term.change(step)
